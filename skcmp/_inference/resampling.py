"""The bootstrap and the jackknife: refits under new weights, from the fit's own maximum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcmp._common import Floats, check_limit
from skcmp._fitting.findings import Finding
from skcmp._fitting.objective import Objective
from skcmp._fitting.optimiser import Quadratic
from skcmp._fitting.options import Options
from skcmp._fitting.progress import Progress
from skcmp._fitting.search import climb
from skcmp._inference.sampling import Sampling
from skcmp._likelihood.parallel import Workers
from skcmp._model.layout import CORRELATIONS, DEVIATIONS, Layout

BOOTSTRAP_REPLICATES = 400
_BATCHES = 40
#: A replicate in which a coefficient's variance grows by this factor has lost it, as to separation.
_RUNAWAY = 1e4

#: Estimates under multipliers of the units' weights, or None if the fit fails.
Refit = Callable[[Floats], Floats | None]


@dataclass(frozen=True, eq=False)
class LikelihoodRefit:
    objective: Objective
    z: Floats
    information: Floats
    layout: Layout

    def __call__(self, multipliers: Floats) -> Floats | None:
        objective = replace(
            self.objective, likelihood=self.objective.likelihood.reweighted(multipliers)
        )
        peak = climb(
            objective, self.z, 200, 1e-4 / max(objective.likelihood.n_used, 100), self.information
        )
        if peak is None or not peak.search.converged:
            return None
        inverse, basis = Quadratic(peak.search.metric).inverse, objective.space.basis
        coefficients = basis[~self.layout.of_kind(*CORRELATIONS, *DEVIATIONS)]
        before, after = (
            ((coefficients @ own) * coefficients).sum(axis=1)
            for own in (Quadratic(self.information).inverse, inverse)
        )
        return None if (after > _RUNAWAY * before).any() else self.layout.natural(peak.working)


def check_replicates(kind: str, sampling: Sampling) -> None:
    if kind == "jackknife":
        check_limit(
            "jackknife replicates", len(sampling.copies), "Give clusters, or use cov_type='robust'."
        )
    if kind in ("jackknife", "bootstrap") and (sampling.copies % 1).any():
        raise ValueError(
            f"cov_type={kind!r} cannot resample fractional frequencies. Use "
            "weight_type='probability'."
        )


def _run_batch(
    numbers: np.ndarray, refit: Refit, sampling: Sampling, kind: str, seed: int
) -> list[Floats | None]:
    if kind == "jackknife":
        return [refit(sampling.jackknife(number)) for number in numbers]
    return [refit(sampling.bootstrap(np.random.default_rng([seed, number]))) for number in numbers]


def resampled_covariance(
    kind: str, refit: Refit, sampling: Sampling, options: Options, progress: Progress
) -> tuple[Floats, list[Finding]]:
    """The covariance over the replicates that succeed, with a report of how many did."""
    total = len(sampling.copies) if kind == "jackknife" else BOOTSTRAP_REPLICATES
    workers = Workers(
        np.array_split(np.arange(total), min(total, _BATCHES)), options.n_jobs, in_processes=True
    )
    replicates: list[Floats | None] = []
    for batch in workers.map(_run_batch, refit, sampling, kind, options.random_state):
        for replicate in batch:
            replicates.append(replicate)
            progress.replicate(len(replicates), total)
    good = np.array([replicate is not None for replicate in replicates])
    if good.sum() < 2:
        raise ValueError(
            f"{total - good.sum()} of {total} {kind} replicates failed. Simplify the model, or "
            "use cov_type='robust'."
        )
    values = np.array([replicate for replicate in replicates if replicate is not None])
    values -= values[0]
    covariance = (
        _jackknife(values, sampling, good)
        if kind == "jackknife"
        else np.atleast_2d(np.cov(values.T))
    )
    if good.all():
        return covariance, [Finding(None, f"All {total} {kind} replicates succeeded.")]
    message = (
        f"{total - good.sum()} of {total} {kind} replicates failed and are left out, so the "
        "standard errors may be too small. Look for rare outcomes or categories, or use "
        "cov_type='robust'."
    )
    return covariance, [Finding(ConvergenceWarning, message)]


def _jackknife(values: Floats, sampling: Sampling, good: np.ndarray) -> Floats:
    """The sum over strata of (n - 1) / n * sum((v - mean v)(v - mean v)')."""
    copies, stratum = sampling.copies[good], sampling.stratum[good]
    covariance = np.zeros((values.shape[1],) * 2)
    for own in (stratum == label for label in np.unique(stratum)):
        away, size = (
            values[own] - np.average(values[own], axis=0, weights=copies[own]),
            copies[own].sum(),
        )
        covariance += (size - 1) / size * (away.T * copies[own]) @ away
    return covariance
