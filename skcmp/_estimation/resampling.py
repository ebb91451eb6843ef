"""The bootstrap and the jackknife: refits under new weights, from the fit's own maximum."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcmp._common import Floats, check_limit
from skcmp._estimation.local_search import LocalOptimum, local_search
from skcmp._estimation.objective import Objective
from skcmp._estimation.search import Maximum
from skcmp._estimation.survey import SurveyDesign
from skcmp._optimise.function import Curvature
from skcmp._optimise.trust_region import Quadratic
from skcmp._options import Options
from skcmp._parallel.workers import Workers
from skcmp._parameters.layout import CORRELATIONS, DEVIATIONS, Layout
from skcmp._reporting.findings import Finding
from skcmp._reporting.progress import Progress

BOOTSTRAP_REPLICATES = 400
_BATCHES = 40
_MOST_STEPS = 200
#: A replicate in which a coefficient's variance grows by this factor has lost it, as to separation.
_RUNAWAY = 1e4

#: Estimates under multipliers of the units' weights, or None if the fit fails.
Refit = Callable[[Floats], Floats | None]


@dataclass(frozen=True, eq=False)
class LikelihoodRefit:
    """A search from the fit's maximum `z`, with its `information` as the first curvature.

    `watched` holds the derivatives by z of the coefficients that a replicate must still identify,
    and `ceiling` the variances at which it no longer does.
    """

    objective: Objective
    z: Floats
    information: Floats
    layout: Layout
    tol: float
    watched: Floats
    ceiling: Floats

    @classmethod
    def at(cls, maximum: Maximum, layout: Layout, survey: SurveyDesign) -> LikelihoodRefit:
        objective, point = maximum.objective, maximum.point
        assert point.information is not None
        flagged = [name for finding in maximum.findings for name in finding.flagged]
        ignored = layout.of_kind(*CORRELATIONS, *DEVIATIONS) | np.isin(layout.names, flagged)
        watched = objective.space.basis[~ignored]
        ceiling = _RUNAWAY * _variances(watched, point.information)
        # Leaving out one of n sampling units moves an estimate by 1 / sqrt(n) standard errors.
        tol = 1e-4 / max(survey.copies.sum(), 100)
        return cls(objective, point.z, point.information, layout, tol, watched, ceiling)

    def __call__(self, multipliers: Floats) -> Floats | None:
        likelihood = self.objective.likelihood.reweighted(multipliers)
        objective = replace(self.objective, likelihood=likelihood)
        optimum = local_search(objective, self.z, _MOST_STEPS, self.tol, self.information)
        if optimum is None or not optimum.search.converged:
            return None
        # The outer product is cheap, but it can be singular where the Hessian is not.
        if not (self._identifies(optimum, "outer") or self._identifies(optimum, "hessian")):
            return None
        return self.layout.natural(optimum.working)

    def _identifies(self, optimum: LocalOptimum, curvature: Curvature) -> bool:
        point = optimum.objective.at(optimum.point.z, curvature)
        if not point.valid or point.information is None:
            return False
        return bool((_variances(self.watched, point.information) <= self.ceiling).all())


def _variances(derivatives: Floats, information: Floats) -> Floats:
    return ((derivatives @ Quadratic(information).inverse) * derivatives).sum(axis=1)


def check_replicates(kind: str, survey: SurveyDesign) -> None:
    if kind == "jackknife":
        check_limit(
            "jackknife replicates", len(survey.copies), "Give clusters, or use cov_type='robust'."
        )
    if kind in ("jackknife", "bootstrap") and (survey.copies % 1).any():
        raise ValueError(
            f"cov_type={kind!r} cannot resample fractional frequencies. Use "
            "weight_type='probability'."
        )


def _run_batch(
    numbers: np.ndarray, refit: Refit, survey: SurveyDesign, kind: str, seed: int
) -> list[Floats | None]:
    if kind == "jackknife":
        return [refit(survey.jackknife(number)) for number in numbers]
    return [refit(survey.bootstrap(np.random.default_rng([seed, number]))) for number in numbers]


def _replicates(
    kind: str, refit: Refit, survey: SurveyDesign, options: Options, progress: Progress
) -> list[Floats | None]:
    total = len(survey.copies) if kind == "jackknife" else BOOTSTRAP_REPLICATES
    numbers = np.array_split(np.arange(total), min(total, _BATCHES))
    workers = Workers(numbers, options.n_jobs, in_processes=True)
    replicates: list[Floats | None] = []
    with closing(workers.map(_run_batch, refit, survey, kind, options.random_state)) as batches:
        for batch in batches:
            for replicate in batch:
                replicates.append(replicate)
                progress.replicate(len(replicates), total)
    return replicates


def resampled_covariance(
    kind: str, refit: Refit, survey: SurveyDesign, options: Options, progress: Progress
) -> tuple[Floats, list[Finding]]:
    """The covariance over the replicates that succeed, with a report of how many did."""
    replicates = _replicates(kind, refit, survey, options, progress)
    total = len(replicates)
    good = np.array([replicate is not None for replicate in replicates])
    if good.sum() < 2:
        raise ValueError(
            f"{total - good.sum()} of {total} {kind} replicates failed. Simplify the model, or "
            "use cov_type='robust'."
        )
    values = np.array([replicate for replicate in replicates if replicate is not None])
    values -= values[0]  # So that a fixed parameter has a variance of exactly 0.
    covariance = (
        _jackknife(values, survey, good) if kind == "jackknife" else np.atleast_2d(np.cov(values.T))
    )
    if good.all():
        return covariance, [Finding(None, f"All {total} {kind} replicates succeeded.")]
    message = (
        f"{total - good.sum()} of {total} {kind} replicates failed and are left out, so the "
        "standard errors may be too small. Look for rare outcomes or categories, or use "
        "cov_type='robust'."
    )
    return covariance, [Finding(ConvergenceWarning, message)]


def _jackknife(values: Floats, survey: SurveyDesign, good: np.ndarray) -> Floats:
    """The sum over strata of (n - 1) / n * sum((v - mean v)(v - mean v)')."""
    copies, stratum = survey.copies[good], survey.stratum[good]
    covariance = np.zeros((values.shape[1],) * 2)
    for own in (stratum == label for label in np.unique(stratum)):
        away = values[own] - np.average(values[own], axis=0, weights=copies[own])
        size = copies[own].sum()
        covariance += (size - 1) / size * (away.T * copies[own]) @ away
    return covariance
