"""The covariance of the estimates, of every `cov_type`."""

from __future__ import annotations

from dataclasses import dataclass

from skcmp._common import Floats
from skcmp._data.column import Column
from skcmp._diagnostics.weight_checks import doubt_frequencies, doubt_rescaling, refuse_weights
from skcmp._estimation.resampling import LikelihoodRefit, check_replicates, resampled_covariance
from skcmp._estimation.search import Maximum
from skcmp._estimation.survey import SurveyDesign
from skcmp._model.sample import Sample
from skcmp._model.survey import SurveyColumns, read_cluster_design
from skcmp._model.system import System
from skcmp._optimise.trust_region import Quadratic
from skcmp._options import Options
from skcmp._parameters.layout import Layout
from skcmp._reporting.findings import Finding
from skcmp._reporting.progress import Progress


@dataclass(frozen=True, eq=False)
class VcovEstimator:
    """The kind of covariance that the options and the data call for, checked before any fitting."""

    kind: str | None
    survey: SurveyDesign | None
    clustered: bool
    findings: list[Finding]

    @classmethod
    def choose(
        cls,
        system: System,
        sample: Sample,
        options: Options,
        clusters: Column | None,
        strata: Column | None,
    ) -> VcovEstimator:
        refuse_weights(sample)
        designed = clusters is not None or strata is not None
        kind, survey = _kind(system, options, designed), None
        if kind is not None and kind not in ("oim", "opg"):
            columns = SurveyColumns(() if clusters is None else (clusters,), strata)
            survey = read_cluster_design(system, sample, columns)
            check_replicates(kind, survey)
        doubts = doubt_frequencies(system, sample, clusters is not None) if kind else []
        return cls(kind, survey, designed, doubts + doubt_rescaling(sample))

    @property
    def needs_hessian(self) -> bool:
        return self.kind not in ("opg", None)

    def estimate(
        self, maximum: Maximum, layout: Layout, options: Options, progress: Progress
    ) -> tuple[Floats | None, list[Finding]]:
        """The covariance on the natural scale."""
        objective, z = maximum.objective, maximum.point.z
        if self.kind is None:
            return None, []
        if self.kind in ("bootstrap", "jackknife"):
            assert self.survey is not None
            refit = LikelihoodRefit.at(maximum, layout, self.survey)
            return resampled_covariance(self.kind, refit, self.survey, options, progress)
        inverse = _inverse_outer_product(maximum) if self.kind == "opg" else maximum.inverse
        covariance = inverse / objective.weight
        if self.survey is not None:
            scores = objective.likelihood.scores(
                objective.parameters(z), objective.accuracy, objective.basis
            )
            covariance = covariance @ self.survey.variance_of_total(scores) @ covariance
        slopes = layout.slopes(layout.natural(maximum.working))[:, None] * objective.space.basis
        covariance = slopes @ covariance @ slopes.T
        return 0.5 * (covariance + covariance.T), []


def _kind(system: System, options: Options, designed: bool) -> str | None:
    kind, sampled = options.cov_type, options.weight_type == "probability"
    if designed and kind in ("oim", "opg"):
        raise ValueError(
            f"cov_type={kind!r} makes no use of clusters or strata. Use 'auto', or leave them out."
        )
    if sampled and kind in ("oim", "opg"):
        raise ValueError(
            f"cov_type={kind!r} is not valid under weight_type='probability'. Use 'robust'."
        )
    if kind == "cluster" and not (designed or system.levels):
        raise ValueError("cov_type='cluster' needs clusters: call fit(X, y, clusters=...).")
    if designed and kind in ("auto", "robust"):
        return "cluster"
    if kind != "auto":
        return kind
    quasi = any(component.family.quasi for component in system.components)
    return "robust" if sampled or quasi else "oim"


def _inverse_outer_product(maximum: Maximum) -> Floats:
    point, informed = maximum.point, maximum.informed
    outer = (
        point.information
        if point.curvature == "outer"
        else maximum.objective.at(point.z, "outer").information
    )
    assert outer is not None
    model = Quadratic(informed.T @ outer @ informed)
    if model.raw.min(initial=1.0) <= 1e-12 * model.raw.max(initial=0.0):
        raise ValueError(
            "cov_type='opg' fails here: there are too few rows or groups for so many parameters, "
            "or a coefficient rests on a single row. Use 'oim'."
        )
    return informed @ model.inverse @ informed.T
