"""The bootstrap, the jackknife and replicate weights: refits under new weights."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcmp._common import Floats, Integers, Mask, check_limit
from skcmp._estimation.local_search import LocalOptimum, local_search
from skcmp._estimation.objective import Objective
from skcmp._estimation.search import Maximum
from skcmp._model.survey_designs import ClusterDesign, ReplicateDesign, SurveyDesign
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
        tol = 1e-4 / max(survey.facts.df + 1, 100)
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


class Replication(ABC):
    """A way to weight the units anew, `count` times, and to make a covariance of the refits."""

    count: int

    @abstractmethod
    def multipliers(self, number: int) -> Floats: ...

    @abstractmethod
    def covariance(self, values: Floats, good: Mask, refit: Refit) -> Floats:
        """From the estimates of the `good` replicates, (good, parameters)."""


class _Bootstrap(Replication):
    def __init__(self, design: ClusterDesign, seed: int) -> None:
        self.design, self.seed, self.count = design, seed, BOOTSTRAP_REPLICATES

    def multipliers(self, number: int) -> Floats:
        return self.design.bootstrap(np.random.default_rng([self.seed, number]))

    def covariance(self, values: Floats, good: Mask, refit: Refit) -> Floats:
        # Less the first replicate, a fixed parameter has a variance of exactly 0.
        return np.atleast_2d(np.cov((values - values[0]).T))


class _Jackknife(Replication):
    def __init__(self, design: ClusterDesign) -> None:
        self.design, self.count = design, len(design.copies)

    def multipliers(self, number: int) -> Floats:
        return self.design.jackknife(number)

    def covariance(self, values: Floats, good: Mask, refit: Refit) -> Floats:
        """The sum over strata of (1 - n / N) (n - 1) / n * sum((v - mean v)(v - mean v)')."""
        copies, strata = self.design.copies[good], self.design.stratum[good]
        values, unsampled = values - values[0], self.design.unsampled
        covariance = np.zeros((values.shape[1],) * 2)
        for stratum in np.unique(strata):
            members = strata == stratum
            away = values[members] - np.average(values[members], axis=0, weights=copies[members])
            factor = unsampled[stratum] * (1 - 1 / copies[members].sum())
            covariance += factor * (away.T * copies[members]) @ away
        return covariance


class _GivenReplicates(Replication):
    def __init__(self, design: ReplicateDesign) -> None:
        self.design, self.count = design, len(design.scales)

    def multipliers(self, number: int) -> Floats:
        return self.design.multipliers[number]

    def covariance(self, values: Floats, good: Mask, refit: Refit) -> Floats:
        """The sum of scale * (v - full)(v - full)'. The others stand in for any that failed."""
        full, scales = refit(np.ones(len(self.design.weights))), self.design.scales
        if full is None or not scales[good].any():
            raise ValueError("The replicates have no estimate to vary about. Simplify the model.")
        away = values - full
        return (away.T * scales[good]) @ away * (scales.sum() / scales[good].sum())


def check_replicates(kind: str, survey: SurveyDesign) -> None:
    if kind not in ("jackknife", "bootstrap"):
        return
    assert isinstance(survey, ClusterDesign)
    if kind == "jackknife":
        check_limit(
            "jackknife replicates", len(survey.copies), "Give clusters, or use cov_type='robust'."
        )
    if (survey.copies % 1).any():
        raise ValueError(
            f"cov_type={kind!r} cannot resample fractional frequencies. Use "
            "weight_type='probability'."
        )


def _replication(kind: str, survey: SurveyDesign, seed: int) -> Replication:
    if isinstance(survey, ReplicateDesign):
        return _GivenReplicates(survey)
    assert isinstance(survey, ClusterDesign)
    return _Jackknife(survey) if kind == "jackknife" else _Bootstrap(survey, seed)


def _run_batch(numbers: Integers, refit: Refit, replication: Replication) -> list[Floats | None]:
    return [refit(replication.multipliers(number)) for number in numbers]


def _replicates(
    refit: Refit, replication: Replication, options: Options, progress: Progress
) -> list[Floats | None]:
    total = replication.count
    numbers = np.array_split(np.arange(total), min(total, _BATCHES))
    workers = Workers(numbers, options.n_jobs, in_processes=True)
    replicates: list[Floats | None] = []
    with closing(workers.map(_run_batch, refit, replication)) as batches:
        for batch in batches:
            for replicate in batch:
                replicates.append(replicate)
                progress.replicate(len(replicates), total)
    return replicates


def resampled_covariance(
    kind: str, refit: Refit, survey: SurveyDesign, options: Options, progress: Progress
) -> tuple[Floats, list[Finding]]:
    """The covariance over the replicates that succeed, with a report of how many did."""
    replication = _replication(kind, survey, options.random_state)
    replicates = _replicates(refit, replication, options, progress)
    good = np.array([replicate is not None for replicate in replicates])
    given = kind == "replicate"
    every = f"{len(good)} replicates" if given else f"{len(good)} {kind} replicates"
    advice = "Look for rare outcomes or categories" + (
        "" if given else ", or use cov_type='robust'"
    )
    failed = f"{np.count_nonzero(~good)} of {every} failed"
    if good.sum() < 2:
        raise ValueError(f"{failed}. {advice}.")
    values = np.array([replicate for replicate in replicates if replicate is not None])
    covariance = replication.covariance(values, good, refit)
    if good.all():
        return covariance, [Finding(None, f"All {every} succeeded.")]
    message = f"{failed} and are left out, so the standard errors may be too small. {advice}."
    return covariance, [Finding(ConvergenceWarning, message)]
