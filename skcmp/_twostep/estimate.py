"""From a two-step method to results."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skcmp._common import Floats, Mask
from skcmp._diagnostics.survey_checks import doubt_indefinite
from skcmp._estimation.assembly import (
    TOLERATED_SIMULATION_ERROR,
    assemble_results,
    note_simulation_error,
)
from skcmp._estimation.estimates import Estimates, flags_of
from skcmp._estimation.resampling import LikelihoodRefit, resampled_root
from skcmp._estimation.results import Results
from skcmp._estimation.vcov import RESAMPLED, VcovEstimator
from skcmp._model.survey import SurveyColumns, read_cluster_design
from skcmp._options import Options
from skcmp._parameters.constraints import parse_equalities
from skcmp._reporting.findings import Finding
from skcmp._reporting.progress import Progress, Relay
from skcmp._twostep.first_step import FirstStep
from skcmp._twostep.method import Method, SecondStep
from skcmp._twostep.predictive import Predictive
from skcmp._twostep.start import read_start

#: These give the simulation error to within a quarter, at the cost of as many second steps.
_RERANDOMISATIONS = 8
#: The default of `max_iter`.
_USUAL_ITERATIONS = 500


def two_step(
    method: Method, options: Options, vcov: VcovEstimator, last: Results | None, progress: Progress
) -> Results:
    """Run both steps. `last` is the estimator's previous fit, if any.

    No joint likelihood is maximised, so the log likelihood is NaN.
    """
    vcov, predictive = _valid_variance(method, options, vcov), Predictive(method)
    start = read_start(method, options, last)
    first = _first_step(method, options, start, progress)
    second = method.second_step(first)
    values = second.values
    root, about_covariance = _covariance(method, first, second, options, vcov, progress)
    converged = first.maximum.converged
    if options.max_iter == 0 and not start.keys() <= method.first_names:
        values = np.array([start[name] for name in method.layout.names], dtype=np.float64)
        converged = converged and np.allclose(values, second.values, rtol=1e-5, atol=1e-10)
    findings = [*method.left_out, *second.findings(vcov.survey), *about_covariance]
    reported = Estimates(method.layout, values, root, flags_of(findings))
    simulation_se, accuracy = _simulation_se(method, first, options), first.objective.accuracy
    return assemble_results(
        method.system,
        method.sample,
        options,
        vcov,
        reported,
        predictive=predictive.estimates(reported),
        findings=findings + predictive.findings(values) + _about_draws(simulation_se, reported),
        n_free=_count_free(reported, options),
        accuracy=replace(accuracy, anchor=None),
        log_likelihood=np.nan,
        n_iter=min(first.maximum.n_iter, options.max_iter),
        converged=bool(converged),
        optimization=first.maximum.optimization,
        method=method.name,
        n_draws=0 if simulation_se is None else accuracy.rule.n_draws,
        simulation_se=simulation_se,
    )


def _valid_variance(method: Method, options: Options, vcov: VcovEstimator) -> VcovEstimator:
    sample = method.sample
    if vcov.survey is not None and sample.given_weights.kind == "analytic":
        # These are scaled to the rows that are used, which can be fewer than the system's.
        weights = sample.used * np.asarray(sample.weights)
        return replace(vcov, survey=replace(vcov.survey, weights=weights))
    if vcov.kind != "oim" or method.has_modelled_covariance:
        return vcov
    if options.cov_type == "oim":
        raise ValueError(
            "cov_type='oim' does not apply to correction='equation', which does not model how the "
            "equations' errors go together. Use 'robust'."
        )
    survey = read_cluster_design(method.system, method.sample, SurveyColumns())
    return replace(vcov, kind="robust", survey=survey)


def _first_step(
    method: Method, options: Options, start: Mapping[str, Any], progress: Progress
) -> FirstStep:
    def finish(natural: Floats) -> Floats:
        here = dict(zip(method.first_layout.names, natural, strict=True))
        first = method.first_step(replace(options, max_iter=0), here, Progress())
        return Predictive(method).values(method.second_step(first).values)

    first_start = method.first_start(start)
    if options.max_iter == 0 and not method.first_names:
        # A first step that is not reported cannot be restored; the covariance needs its maximum.
        return method.first_step(
            replace(options, max_iter=_USUAL_ITERATIONS), first_start, Progress()
        )
    return method.first_step(options, first_start, Relay(progress, finish))


@dataclass(frozen=True, eq=False)
class _Refit:
    """Both steps under new weights. A replicate fails if it loses a coefficient."""

    method: Method
    first: FirstStep
    search: LikelihoodRefit
    kept: Mask

    def __call__(self, multipliers: Floats) -> Floats | None:
        first = self.first.reweighted(self.search, multipliers)
        try:
            second = None if first is None else self.method.second_step(first)
        except ValueError:
            return None
        return second.values if second is not None and (second.kept == self.kept).all() else None


def _covariance(
    method: Method,
    first: FirstStep,
    second: SecondStep,
    options: Options,
    vcov: VcovEstimator,
    progress: Progress,
) -> tuple[Floats | None, list[Finding]]:
    if vcov.kind is None:
        return None, []
    if vcov.kind in RESAMPLED:
        assert vcov.survey is not None
        search = LikelihoodRefit.at(first.maximum, vcov.survey)
        refit = _Refit(method, first, search, second.kept)
        return resampled_root(vcov.kind, refit, vcov.survey, options, progress)
    linear, survey = second.linearise(), vcov.survey
    doubts = [] if survey is None else doubt_indefinite(survey, linear.moments)
    return linear.root(first.weights, survey), doubts


def _count_free(reported: Estimates, options: Options) -> int:
    """A lambda is not counted, since it repeats a rho."""
    layout = reported.layout
    matrix = parse_equalities(options.constraints, layout.spellings, layout.names).matrix
    count = np.count_nonzero(~layout.of_kind("lambda") & ~reported.flagged("dropped"))
    return int(count - (np.linalg.matrix_rank(matrix) if len(matrix) else 0))


def _about_draws(simulation_se: Floats | None, reported: Estimates) -> list[Finding]:
    if simulation_se is None or reported.cov is None:
        return []
    std_err = np.sqrt(np.maximum(np.diag(reported.covariance()), 0))
    return note_simulation_error(
        simulation_se, std_err, reported, TOLERATED_SIMULATION_ERROR, "n_draws"
    )


def _simulation_se(method: Method, first: FirstStep, options: Options) -> Floats | None:
    """Each estimate's sd over a few randomisations of both steps' draws."""
    if first.maximum.simulation_error is None:
        return None
    generator = np.random.default_rng(options.random_state)
    values = [
        method.second_step(first.rerandomised(generator)).values for _ in range(_RERANDOMISATIONS)
    ]
    return np.std(values, axis=0, ddof=1)
