"""From a system and its sample to results, by maximum likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skcmp._common import Floats
from skcmp._fitting.findings import Finding
from skcmp._fitting.options import Options
from skcmp._fitting.problem import Problem
from skcmp._fitting.progress import Progress
from skcmp._fitting.search import Fit, Maximum
from skcmp._inference.results import Estimates, Results, SampleFacts, flags_of
from skcmp._inference.variance import Variance
from skcmp._model.sample import Sample
from skcmp._model.system import System


def maximum_likelihood(
    system: System,
    sample: Sample,
    options: Options,
    variance: Variance,
    start: Mapping[str, Any],
    progress: Progress,
) -> Results:
    problem = Problem(system, sample, options)
    maximum = Fit(problem, progress, variance.needs_hessian).run(start)
    layout, objective = system.layout, maximum.objective
    likelihood, accuracy = objective.likelihood, objective.accuracy
    natural = layout.natural(maximum.working)
    if options.max_iter == 0:
        natural[[layout.spellings[name] for name in start]] = list(start.values())
    cov, about_replicates = variance.estimate(maximum, layout, options, progress)
    findings = [*variance.findings, *maximum.findings, *about_replicates]
    estimates = Estimates(layout, natural, cov, flags_of(findings))
    simulation_se, about_draws = _simulation_error(maximum, estimates, options)
    quadrature = likelihood.approximates_effects() and accuracy.effect_draws is None
    n_draws = (
        accuracy.rule.n_draws
        if likelihood.simulates_boxes(accuracy)
        else accuracy.effect_draws
        if likelihood.simulates(accuracy)
        else 0
    )
    design = variance.sampling if variance.clustered or system.levels else None
    return Results(
        system=system,
        options=options,
        reported=estimates,
        predictive=estimates,
        facts=SampleFacts.of(system, sample),
        accuracy=replace(accuracy, anchor=problem.anchor),
        log_likelihood=float(maximum.point.log_likelihood),
        n_free=objective.space.size,
        n_iter=maximum.n_iter,
        converged=bool(maximum.converged),
        findings=findings + about_draws,
        cov_type=variance.kind,
        n_clusters=None if design is None else round(design.copies.sum()),
        n_strata=None if design is None else len(design.sizes),
        n_draws=int(n_draws or 0),
        quadrature_points=accuracy.points if quadrature else None,
        simulation_se=simulation_se,
        random_effects=_random_effects(system, sample, maximum),
    )


def _simulation_error(
    maximum: Maximum, estimates: Estimates, options: Options
) -> tuple[Floats | None, list[Finding]]:
    """Each estimate's sd over randomisations, and a note if that and the bias are not small."""
    if maximum.simulation_error is None:
        return None, []
    basis = estimates.layout.slopes(estimates.values)[:, None] * maximum.objective.space.basis
    bias, noise = maximum.simulation_error.in_parameters(basis, maximum.inverse)
    se = np.sqrt(
        np.diag(basis @ maximum.inverse @ basis.T if estimates.cov is None else estimates.cov)
    )
    share = np.where(estimates.flagged() | (se == 0), 0.0, np.hypot(bias, noise) / (se + 1e-300))
    automatic = options.auto_draws and options.re_draws is None
    if share.max() <= (0.1 if automatic else 1 / 3):
        return noise, []
    option = "n_draws" if options.re_draws is None else "re_draws"
    message = (
        f"Simulation error is {share.max():.0%} of the standard error of "
        f"{estimates.layout.names[share.argmax()]!r}. Raise {option}."
    )
    return noise, [Finding(None, message)]


def _random_effects(system: System, sample: Sample, maximum: Maximum) -> dict[str, pd.DataFrame]:
    if sample.grouping is None:
        return {}
    objective, columns = maximum.objective, [level.column for level in system.levels]
    by_chunk = objective.likelihood.effects(
        objective.parameters(maximum.point.z), objective.accuracy
    )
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
