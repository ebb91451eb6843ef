"""From a system and its sample to results, by maximum likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skcmp._common import Floats
from skcmp._estimation.assembly import (
    TOLERATED_SIMULATION_ERROR,
    assemble_results,
    note_simulation_error,
)
from skcmp._estimation.estimates import Centred, Estimates, flags_of, root_of
from skcmp._estimation.maximum import Maximum
from skcmp._estimation.pairwise import check_pairwise, with_valid_correlations
from skcmp._estimation.problem import Problem
from skcmp._estimation.results import MAXIMUM_LIKELIHOOD, PAIRWISE, Results
from skcmp._estimation.search import search
from skcmp._estimation.vcov import VcovEstimator
from skcmp._likelihood.block import Accuracy
from skcmp._likelihood.likelihood import Likelihood
from skcmp._model.chunks import whole_likelihood
from skcmp._model.factor_chunks import check_factors
from skcmp._model.recentring import check_representable
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp._options import Options
from skcmp._reporting.findings import Finding
from skcmp._reporting.progress import Progress

#: Automatic draws promise 0.05 of a standard error, so twice that is worth a note.
_TOLERATED_WHEN_AUTOMATIC = 0.1


def maximum_likelihood(
    system: System,
    sample: Sample,
    options: Options,
    vcov: VcovEstimator,
    start: Mapping[str, Any],
    progress: Progress,
) -> Results:
    about_pairs = check_pairwise(system, options) if options.pairwise else []
    check_factors(system, sample, options.integration)
    problem = Problem(system, sample, options, progress, vcov.survey)
    maximum = search(problem, start, progress, vcov.needs_hessian)
    objective, u = maximum.objective, maximum.point.u
    parameters, likelihood, accuracy = (
        objective.parameters,
        objective.likelihood,
        objective.accuracy,
    )
    check_representable(parameters.shifts, system.layout, parameters.centred(u))
    root, about_covariance = vcov.estimate(maximum, options, progress)
    findings = [*about_pairs, *maximum.findings, *about_covariance]
    estimates = _estimates(problem, maximum, root, findings)
    if options.max_iter == 0:
        estimates.values[[system.layout.spellings[name] for name in start]] = list(start.values())
    simulation_se, about_draws = _simulation_error(maximum, estimates, options)
    predictive, about_matrix = None, list[Finding]()
    if options.pairwise:
        predictive, about_matrix = with_valid_correlations(system, estimates)
    effects_from = likelihood, parameters.theta(u)
    if parameters.shifts and system.levels:
        effects_from = whole_likelihood(system, sample, estimates.values, options.n_jobs)
    quadrature = likelihood.approximates_effects() and accuracy.effect_draws is None
    return assemble_results(
        system,
        sample,
        options,
        vcov,
        estimates,
        accuracy=replace(accuracy, anchor=parameters.uncentred(problem.anchor)),
        log_likelihood=float(maximum.point.log_likelihood),
        n_free=parameters.size,
        n_iter=maximum.n_iter,
        converged=maximum.converged,
        optimization=maximum.optimization,
        predictive=predictive,
        method=PAIRWISE if options.pairwise else MAXIMUM_LIKELIHOOD,
        findings=findings + about_draws + about_matrix,
        n_draws=_count_draws(likelihood, accuracy),
        quadrature_points=accuracy.points if quadrature else None,
        simulation_se=simulation_se,
        random_effects=_random_effects(system, sample, *effects_from, accuracy),
    )


def _estimates(
    problem: Problem, maximum: Maximum, root: Floats | None, findings: list[Finding]
) -> Estimates:
    """The reported values, with every direction pushed forward from the centred ones."""
    parameters, u = maximum.objective.parameters, maximum.point.u
    layout, shifts, centred = parameters.layout, parameters.shifts, parameters.centred(u)
    return Estimates(
        layout,
        parameters.reported(u),
        None if root is None else shifts.push_forward(centred, root),
        flags_of(findings),
        flat=shifts.push_forward(centred, parameters.push_to_centred(u, maximum.flat)),
        aliased=shifts.push_forward(centred, layout.slopes(centred)[:, None] * problem.aliased),
        centred=Centred(centred, root, shifts) if shifts and root is not None else None,
    )


def _count_draws(likelihood: Likelihood, accuracy: Accuracy) -> int:
    if likelihood.simulates_boxes(accuracy):
        return int(accuracy.rule.n_draws)
    return int(accuracy.effect_draws or 0) if likelihood.simulates(accuracy) else 0


def _simulation_error(
    maximum: Maximum, estimates: Estimates, options: Options
) -> tuple[Floats | None, list[Finding]]:
    """Each estimate's sd over randomisations, and a note if that and the bias are not small."""
    if maximum.simulation_error is None:
        return None, []
    jacobian = maximum.objective.parameters.reported_jacobian(maximum.point.u)
    bias, noise = maximum.simulation_error.in_parameters(jacobian, maximum.inverse)
    root = jacobian @ root_of(maximum.inverse) if estimates.root is None else estimates.root
    se = np.linalg.norm(root, axis=1)
    automatic = options.auto_draws and options.re_draws is None
    tolerated = _TOLERATED_WHEN_AUTOMATIC if automatic else TOLERATED_SIMULATION_ERROR
    option = "n_draws" if options.re_draws is None else "re_draws"
    return noise, note_simulation_error(np.hypot(bias, noise), se, estimates, tolerated, option)


def _random_effects(
    system: System, sample: Sample, likelihood: Likelihood, parameters: Floats, accuracy: Accuracy
) -> dict[str, pd.DataFrame]:
    if sample.grouping is None:
        return {}
    columns = [level.column for level in system.levels]
    by_chunk = likelihood.effects(parameters, replace(accuracy, anchor=None))
    frames = {}
    for depth, level in enumerate(system.levels):
        ids, means, sds = (
            np.concatenate([chunk[depth][part] for chunk in by_chunk]) for part in range(3)
        )
        names = [f"{what}.{name}" for what in ("mean", "sd") for name in level.covariance.names]
        labels = sample.grouping.labels(columns[: depth + 1], sample.table)[ids]
        frame = pd.DataFrame(np.hstack([means, sds]), labels, names)
        frames[level.column] = frame[pd.notna(labels.get_level_values(-1))]
    return frames
