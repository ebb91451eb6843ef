"""The bootstrap, the jackknife and replicate weights: refits under new weights."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcmp._common import Floats, Integers, Mask, check_limit
from skcmp._estimation.estimates import root_of_squares
from skcmp._estimation.maximum import Maximum
from skcmp._estimation.objective import Objective
from skcmp._estimation.record import Record
from skcmp._estimation.settings import SETTINGS
from skcmp._model.survey_designs import ClusterDesign, ReplicateDesign, SurveyDesign
from skcmp._optimise.function import Curvature, Point
from skcmp._optimise.model import model_of
from skcmp._optimise.trust_region import Goal, maximise
from skcmp._options import Options
from skcmp._parallel.workers import Workers
from skcmp._parameters.layout import CORRELATIONS, POSITIVE
from skcmp._parameters.matrices import dense
from skcmp._reporting.findings import Finding
from skcmp._reporting.progress import Progress

#: A standard error is then good to about 3.5%.
BOOTSTRAP_REPLICATES = 400
#: Enough batches to share out and to report on, and few enough to be cheap to send.
_BATCHES = 40
#: A replicate takes about five steps, or some tens at a boundary.
_MOST_STEPS = 200
#: A replicate in which a coefficient's variance grows by this factor has lost it, as to separation.
_RUNAWAY = 1e4

#: Estimates under multipliers of the units' weights, or None if the fit fails.
Refit = Callable[[Floats], Floats | None]


@dataclass(frozen=True, eq=False)
class LikelihoodRefit:
    """A search from `u`, the fit's maximum, with its `information` as the first curvature.

    `watched` holds the derivatives by u of the coefficients that a replicate must still identify,
    and `ceiling` the variances at which it no longer does.
    """

    objective: Objective
    u: Floats
    information: Floats
    tol: float
    watched: Floats
    ceiling: Floats

    @classmethod
    def at(cls, maximum: Maximum, survey: SurveyDesign) -> LikelihoodRefit:
        objective, point = replace(maximum.objective, record=Record()), maximum.point
        parameters, layout = objective.parameters, objective.parameters.layout
        assert point.information is not None
        flagged = [name for finding in maximum.findings for name in finding.flagged]
        coefficients = ~layout.of_kind(*CORRELATIONS, *POSITIVE, "loading")
        watched = dense(parameters.working_jacobian(point.u))[
            coefficients & ~np.isin(layout.names, flagged)
        ]
        ceiling = _RUNAWAY * _variances(watched, point.information)
        # Leaving out one of n sampling units moves an estimate by 1 / sqrt(n) standard errors.
        tol = SETTINGS.comparison_tol / max(survey.facts.df + 1, 100)
        u = parameters.locate(maximum.working, SETTINGS.restart_margin)
        return cls(objective, u, point.information, tol, watched, ceiling)

    def __call__(self, multipliers: Floats) -> Floats | None:
        """The centred natural values."""
        likelihood = self.objective.likelihood.reweighted(multipliers)
        objective = replace(self.objective, likelihood=likelihood)
        if not (start := objective.at(self.u)).valid:
            return None
        search = maximise(objective, start, Goal(self.tol, _MOST_STEPS), self.information)
        u = search.point.u
        # The outer product is cheap, but it can be singular where the Hessian is not.
        kinds: tuple[Curvature, ...] = ("outer", "hessian")
        if search.converged and any(self._identifies(objective.at(u, kind)) for kind in kinds):
            return objective.parameters.centred(u)
        return None

    def _identifies(self, point: Point) -> bool:
        if not point.valid or point.information is None:
            return False
        return bool((_variances(self.watched, point.information) <= self.ceiling).all())


def _variances(derivatives: Floats, information: Floats) -> Floats:
    return ((derivatives @ model_of(information).inverse) * derivatives).sum(axis=1)


class Replication(ABC):
    """A way to weight the units anew, `count` times, and to make a covariance of the refits."""

    count: int

    @abstractmethod
    def multipliers(self, number: int) -> Floats: ...

    @abstractmethod
    def deviations(self, values: Floats, good: Mask, refit: Refit) -> Floats:
        """D such that the covariance is D'D, from the `good` replicates' estimates."""


class _Bootstrap(Replication):
    def __init__(self, design: ClusterDesign, seed: int) -> None:
        self.design, self.seed, self.count = design, seed, BOOTSTRAP_REPLICATES

    def multipliers(self, number: int) -> Floats:
        return self.design.bootstrap(np.random.default_rng([self.seed, number]))

    def deviations(self, values: Floats, good: Mask, refit: Refit) -> Floats:
        # Less the first replicate, a fixed parameter has a variance of exactly 0.
        values = values - values[0]
        return (values - values.mean(axis=0)) / np.sqrt(len(values) - 1)


class _Jackknife(Replication):
    def __init__(self, design: ClusterDesign) -> None:
        self.design, self.count = design, len(design.copies)

    def multipliers(self, number: int) -> Floats:
        return self.design.jackknife(number)

    def deviations(self, values: Floats, good: Mask, refit: Refit) -> Floats:
        """The sum over strata of (1 - n / N) (n - 1) / n * sum((v - mean v)(v - mean v)')."""
        copies, strata = self.design.copies[good], self.design.stratum[good]
        values, unsampled = values - values[0], self.design.unsampled
        for stratum in np.unique(strata):
            members = strata == stratum
            away = values[members] - np.average(values[members], axis=0, weights=copies[members])
            factor = unsampled[stratum] * (1 - 1 / copies[members].sum())
            values[members] = np.sqrt(factor * copies[members])[:, None] * away
        return values


class _GivenReplicates(Replication):
    def __init__(self, design: ReplicateDesign) -> None:
        self.design, self.count = design, len(design.scales)

    def multipliers(self, number: int) -> Floats:
        return self.design.multipliers[number]

    def deviations(self, values: Floats, good: Mask, refit: Refit) -> Floats:
        """The sum of scale * (v - full)(v - full)'. The others stand in for any that failed."""
        full, scales = refit(np.ones(len(self.design.weights))), self.design.scales
        if full is None or not scales[good].any():
            raise ValueError("The replicates have no estimate to vary about. Simplify the model.")
        return np.sqrt(scales[good] * scales.sum() / scales[good].sum())[:, None] * (values - full)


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


def resampled_root(
    kind: str, refit: Refit, survey: SurveyDesign, options: Options, progress: Progress
) -> tuple[Floats, list[Finding]]:
    """A root of the covariance over the replicates that succeed, and a report of how many did."""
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
    root = root_of_squares(replication.deviations(values, good, refit))
    if good.all():
        return root, [Finding(None, f"All {every} succeeded.")]
    message = f"{failed} and are left out, so the standard errors may be too small. {advice}."
    return root, [Finding(ConvergenceWarning, message)]
