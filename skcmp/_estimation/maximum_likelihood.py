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
from skcmp._estimation.problem import Problem
from skcmp._estimation.results import Estimates, Results, flags_of
from skcmp._estimation.search import Fit, Maximum
from skcmp._estimation.vcov import VcovEstimator
from skcmp._likelihood.block import Accuracy
from skcmp._likelihood.likelihood import Likelihood
from skcmp._model.chunks import whole_likelihood
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp._options import Options
from skcmp._reporting.findings import Finding
from skcmp._reporting.progress import Progress


def maximum_likelihood(
    system: System,
    sample: Sample,
    options: Options,
    vcov: VcovEstimator,
    start: Mapping[str, Any],
    progress: Progress,
) -> Results:
    problem = Problem(system, sample, options, vcov.survey)
    maximum = Fit(problem, progress, vcov.needs_hessian).run(start)
    layout, recentring = system.layout, problem.recentring
    objective, centred = maximum.objective, layout.natural(maximum.working)
    likelihood, accuracy = objective.likelihood, objective.accuracy
    recentring.check_representable(centred)
    natural = recentring.original(centred)
    if options.max_iter == 0:
        natural[[layout.spellings[name] for name in start]] = list(start.values())
    cov, about_replicates = vcov.estimate(maximum, layout, options, progress)
    findings = [*maximum.findings, *about_replicates]
    anchor, effects_from = problem.anchor, (likelihood, objective.parameters(maximum.point.z))
    by_z = layout.slopes(centred)[:, None] * objective.space.basis
    if recentring.shifts:
        jacobian = recentring.jacobian(centred)
        by_z, cov = jacobian @ by_z, None if cov is None else jacobian @ cov @ jacobian.T
        anchor = layout.working(recentring.original(layout.natural(anchor)))
    if recentring.shifts and system.levels:
        effects_from = whole_likelihood(system, sample, natural, options.n_jobs)
    estimates = Estimates(layout, natural, cov, flags_of(findings), by_z @ maximum.flat)
    simulation_se, about_draws = _simulation_error(maximum, by_z, estimates, options)
    quadrature = likelihood.approximates_effects() and accuracy.effect_draws is None
    return assemble_results(
        system,
        sample,
        options,
        vcov,
        estimates,
        accuracy=replace(accuracy, anchor=anchor),
        log_likelihood=float(maximum.point.log_likelihood),
        n_free=objective.space.size,
        n_iter=maximum.n_iter,
        converged=bool(maximum.converged),
        findings=findings + about_draws,
        n_draws=_count_draws(likelihood, accuracy),
        quadrature_points=accuracy.points if quadrature else None,
        simulation_se=simulation_se,
        random_effects=_random_effects(system, sample, *effects_from, accuracy),
    )


def _count_draws(likelihood: Likelihood, accuracy: Accuracy) -> int:
    if likelihood.simulates_boxes(accuracy):
        return int(accuracy.rule.n_draws)
    return int(accuracy.effect_draws or 0) if likelihood.simulates(accuracy) else 0


def _simulation_error(
    maximum: Maximum, basis: Floats, estimates: Estimates, options: Options
) -> tuple[Floats | None, list[Finding]]:
    """Each estimate's sd over randomisations, and a note if that and the bias are not small.

    `basis` is the derivative of the estimates by z.
    """
    if maximum.simulation_error is None:
        return None, []
    bias, noise = maximum.simulation_error.in_parameters(basis, maximum.inverse)
    se = np.sqrt(
        np.diag(basis @ maximum.inverse @ basis.T if estimates.cov is None else estimates.cov)
    )
    automatic = options.auto_draws and options.re_draws is None
    tolerated = 0.1 if automatic else TOLERATED_SIMULATION_ERROR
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
