"""The covariance of the estimates, of every `cov_type`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skcmp._common import Floats
from skcmp._diagnostics.survey_checks import doubt_design, doubt_indefinite
from skcmp._diagnostics.weight_checks import doubt_frequencies, doubt_rescaling, refuse_weights
from skcmp._estimation.estimates import root_of
from skcmp._estimation.flatness import inverse_across
from skcmp._estimation.maximum import Maximum
from skcmp._estimation.resampling import LikelihoodRefit, check_replicates, resampled_root
from skcmp._estimation.sample_facts import SampleFacts
from skcmp._model.sample import Sample
from skcmp._model.survey import SurveyColumns, read_survey_design
from skcmp._model.survey_designs import SurveyDesign, SurveyFacts
from skcmp._model.system import System
from skcmp._options import Options
from skcmp._reporting.findings import Finding
from skcmp._reporting.progress import Progress

#: The kinds that come from refits, and not from derivatives.
RESAMPLED = ("bootstrap", "jackknife", "replicate")
#: With fewer degrees of freedom than the first of these, a normal 95% interval covers under 90%
#: even if the variance is unbiased. With fewer than the second, it covers under 94%.
_VERY_FEW_DF, _FEW_DF = 5, 30
#: An eigenvalue below this share of the largest is rounding error.
_SINGULAR = 1e-12


@dataclass(frozen=True, eq=False)
class VcovEstimator:
    """The kind of covariance that the options and the data call for, checked before any fitting.

    `survey` is None for a kind that rests on the model alone. `clustered` says that its units are
    more than single rows, or that `fit` was given a design.
    """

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
        columns: SurveyColumns,
    ) -> VcovEstimator:
        refuse_weights(sample)
        _refuse_misfits(system, options, columns)
        kind, survey = _kind(system, options, columns), None
        findings = doubt_rescaling(sample)
        if kind is not None and kind not in ("oim", "opg"):
            survey = read_survey_design(system, sample, columns, options.replicate_scale)
            check_replicates(kind, survey)
            findings += doubt_design(sample, columns, survey)
        if kind is not None and not columns.replicate_weights:
            findings += doubt_frequencies(system, sample, bool(columns.clusters))
        return cls(kind, survey, bool(columns.given or system.levels), findings)

    @property
    def facts(self) -> SurveyFacts | None:
        return self.survey.facts if self.survey is not None and self.clustered else None

    def degrees_of_freedom(self, facts: SampleFacts) -> float:
        """Those of the design. Without one, each row or top-level group is a cluster."""
        if self.survey is not None:
            return self.survey.facts.df
        return max(next(iter(facts.n_groups.values()), facts.n_observations) - 1, 1)

    def doubt_few_clusters(self, n_free: int, options: Options) -> list[Finding]:
        """A covariance from one way of clustering has no more rank than degrees of freedom."""
        facts = self.facts
        if facts is None or facts.df >= max(_FEW_DF, n_free):
            return []
        singular = facts.df < n_free and len(facts.n_clusters) < 2
        sentences = [f"The standard errors rest on {facts} (degrees of freedom: {facts.df:,})."]
        if singular:
            sentences.append(
                f"That is fewer than the {n_free:,} parameters, so their covariance is singular, "
                f"and at most {facts.df:,} can be tested together."
            )
        if facts.df < _FEW_DF and not options.small_sample:
            sentences.append("Intervals are too short with so few; small_sample=True widens them.")
        if facts.df < _VERY_FEW_DF and facts.n_clusters and facts.n_strata == 1:
            sentences.append("If a survey numbers its clusters within strata, pass those too.")
        serious = facts.df < (_FEW_DF if singular else _VERY_FEW_DF)
        finding = Finding(UserWarning if serious else None, " ".join(sentences))
        return [finding] if len(sentences) > 1 else []

    @property
    def needs_hessian(self) -> bool:
        return self.kind not in ("opg", None)

    def estimate(
        self, maximum: Maximum, options: Options, progress: Progress
    ) -> tuple[Floats | None, list[Finding]]:
        """A root of the covariance of the centred natural values."""
        objective, u = maximum.objective, maximum.point.u
        if self.kind is None:
            return None, []
        if self.kind in RESAMPLED:
            assert self.survey is not None
            refit = LikelihoodRefit.at(maximum, self.survey)
            return resampled_root(self.kind, refit, self.survey, options, progress)
        inverse = _inverse_outer_product(maximum) if self.kind == "opg" else maximum.inverse
        findings: list[Finding] = []
        if self.survey is None:
            root = root_of(inverse / objective.weight)
        else:
            scores = objective.scores(u)
            findings = doubt_indefinite(self.survey, scores)
            root = inverse @ (_root_of_variance(self.survey, scores) / objective.weight)
        return objective.parameters.push_to_centred(u, root), findings


def _root_of_variance(survey: SurveyDesign, scores: Floats) -> Floats:
    root = survey.narrow_root(scores)
    return root_of(survey.variance_of_total(scores)) if root is None else root


def _refuse_misfits(system: System, options: Options, columns: SurveyColumns) -> None:
    """Refuse a `cov_type` that would ignore the design, or that is not valid under it."""
    kind = options.cov_type
    if columns.given and kind in ("oim", "opg"):
        raise ValueError(
            f"cov_type={kind!r} makes no use of {' or '.join(columns.given)}. Use 'auto', or pass "
            "no design to fit."
        )
    if options.weight_type == "probability" and kind in ("oim", "opg"):
        raise ValueError(
            f"cov_type={kind!r} is not valid under weight_type='probability'. Use 'robust'."
        )
    if options.pairwise and kind in ("oim", "opg"):
        raise ValueError(
            f"cov_type={kind!r} is not valid under method='pairwise', which counts each row many "
            "times. Use 'auto', which is the sandwich."
        )
    if kind == "cluster" and not (columns.given or system.levels):
        raise ValueError("cov_type='cluster' needs clusters: call fit(X, y, clusters=...).")
    if kind in RESAMPLED and (columns.replicate_weights or len(columns.clusters) == 2):
        design = "replicate_weights" if columns.replicate_weights else "two-way clusters"
        raise ValueError(f"cov_type={kind!r} does not apply to {design}. Use 'auto'.")
    if kind is not None and options.replicate_scale is not None and not columns.replicate_weights:
        raise ValueError("replicate_scale does not apply: fit was given no replicate_weights.")


def _kind(system: System, options: Options, columns: SurveyColumns) -> str | None:
    kind = options.cov_type
    if columns.given and kind in ("auto", "robust", "cluster"):
        return "replicate" if columns.replicate_weights else "cluster"
    if kind != "auto":
        return kind
    quasi = options.pairwise or any(component.family.quasi for component in system.components)
    return "robust" if options.weight_type == "probability" or quasi else "oim"


def _inverse_outer_product(maximum: Maximum) -> Floats:
    point = maximum.point
    outer = (
        point if point.curvature == "outer" else maximum.objective.at(point.u, "outer")
    ).information
    assert outer is not None
    values = np.linalg.eigvalsh(outer)
    if np.count_nonzero(values <= _SINGULAR * values.max(initial=0.0)) > maximum.flat.shape[1]:
        raise ValueError(
            "cov_type='opg' fails here: there are too few rows or groups for so many parameters, "
            "or a coefficient rests on a single row. Use 'oim'."
        )
    return inverse_across(outer, maximum.flat)
