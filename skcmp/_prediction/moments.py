"""A region's probability, and the mean of its value within it.

For coordinates w ~ N(m, V) and any latent variable v, with g the gradient of the log probability
(or density) in m:  E[v | the region] = E[v] + Cov(v, w) g. See (6) in docs/mathematics.md.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._likelihood.gaussian import condition, integrate, times
from skcmp._model.patterns import split_by_pattern
from skcmp._prediction.distribution import LatentDistribution
from skcmp._prediction.joint import Coordinates, JointNormal
from skcmp._prediction.region import Constraint, LatentMean, Region

#: Stands in for the largest log mass of a row that has none, where -inf would give NaN.
_NO_MASS = -1e300
#: Integrals are merged when they hold this many rows, so that quadrature takes little memory.
_ROWS_KEPT = 2_000_000


class RegionIntegral(NamedTuple):
    """What a region adds to its rows, which are None for all rows in order."""

    rows: Integers | None
    log_mass: Floats
    mean: Floats


class Expectation(NamedTuple):
    """For each row of `X`, a log probability (or density), and the mean of a value under it."""

    log_mass: Floats
    mean: Floats


def evaluate(distribution: LatentDistribution, region: Region) -> Iterator[RegionIntegral]:
    """The region's integral, in parts.

    A row's box has only the constraints that bind on that row, whatever the other rows have.
    """
    binds = [constraint.binds for constraint in region.constraints]
    mixed = [mask.astype(np.intp) for mask in binds if mask.any() != mask.all()]
    for places in split_by_pattern(mixed, len(region)):
        part = region.take(places) if mixed else region
        binding = [c for c, mask in zip(part.constraints, binds, strict=True) if mask[places[0]]]
        yield from _evaluate_box(distribution, part, binding)


def _evaluate_box(
    distribution: LatentDistribution, region: Region, binding: list[Constraint]
) -> Iterator[RegionIntegral]:
    """The integral over these constraints, in one part for each variant of the errors."""
    latent = None
    if isinstance(region.value, LatentMean):
        latent = Coordinates.of_dimension(region.value.dimension, region.value.scenario)
    if not binding:
        if latent is not None:
            mean = _joint(distribution, region, [], latent).mean(region)[0]
            region = replace(region, value=mean)
        yield _integral(region, np.zeros(len(region)))
        return

    exact_first = sorted(binding, key=lambda constraint: not constraint.exact)
    region = replace(region, constraints=tuple(exact_first))
    joint = _joint(distribution, region, exact_first, latent)
    n_exact = sum(constraint.exact for constraint in binding)
    for part, errors in joint.by_variant(region):
        lower = np.array([c.lower for c in part.constraints for _ in c.transform])
        upper = np.array([c.upper for c in part.constraints for _ in c.transform])
        size, mean, cov = len(lower), joint.mean(part), joint.covariance(part, errors)
        box = condition(mean[:size], cov[..., :size, :size], None, n_exact, lower, upper)
        # Every row gets the same points, so that none depends on its place in the batch.
        keys = np.zeros(len(part), dtype=np.uint64)
        plan = distribution.simulation_plan(box)
        result = integrate(box, distribution.rule, keys, plan, order=0 if latent is None else 1)
        if latent is not None:
            shift = times(cov[..., size:, :size], result.d_mean)[0]
            part = replace(part, value=mean[size] + shift)
        yield _integral(part, result.logp)


def _joint(
    distribution: LatentDistribution,
    region: Region,
    constraints: Iterable[Constraint],
    latent: Coordinates | None,
) -> JointNormal:
    """The constraints' coordinates, and then the latent variable."""
    components = distribution.system.components
    coordinates = [
        Coordinates(c.scenario, components[c.equation].dimensions, c.transform, c.on_effects)
        for c in constraints
    ]
    if latent is not None:
        coordinates.append(latent)
    return JointNormal(distribution, coordinates, region.solved)


def _integral(region: Region, log_probability: Floats) -> RegionIntegral:
    if region.log_weight is not None:
        log_probability = log_probability + region.log_weight
    mean = region.value if isinstance(region.value, np.ndarray) else np.zeros(len(region))
    return RegionIntegral(region.rows, log_probability, mean)


def log_probability(
    distribution: LatentDistribution, region: Region, constraints: Sequence[Constraint]
) -> Floats:
    """The log probability of these constraints alone, on each of the region's rows."""
    # A row that comes several times is told apart by its place, which rides along as the value.
    places = np.arange(len(region), dtype=np.float64)
    bare = replace(region, constraints=tuple(constraints), log_weight=None, value=places)
    answer = np.zeros(len(region))
    for integral in evaluate(distribution, bare):
        answer[integral.mean.astype(np.intp)] = integral.log_mass
    return answer


def conditional_normal(
    distribution: LatentDistribution, region: Region, latent: Coordinates
) -> Iterator[tuple[Region, Floats, Floats]]:
    """Parts of the region, with a latent variable's mean and sd given the exact constraints."""
    exact = [constraint for constraint in region.constraints if constraint.exact]
    joint = _joint(distribution, region, exact, latent)
    for part, errors in joint.by_variant(region):
        seen = [constraint.lower for constraint in part.constraints if constraint.exact]
        values = np.array([*seen, np.zeros(len(part))])
        mean, cov = joint.mean(part), joint.covariance(part, errors)
        rest = condition(mean, cov, None, len(seen), values, values)
        yield part, -rest.lower[0], np.sqrt(rest.cov[..., 0, 0]) * np.ones(len(part))


def add_up(integrals: Iterable[RegionIntegral], n_rows: int) -> Expectation:
    """Each row's total log mass, and its mean over the regions."""
    pending, size = list[RegionIntegral](), 0
    for integral in integrals:
        pending.append(integral)
        size += len(integral.log_mass)
        if size > _ROWS_KEPT + n_rows:
            pending, size = [RegionIntegral(None, *_merge(pending, n_rows))], 0
    return _merge(pending, n_rows)


def _merge(integrals: list[RegionIntegral], n_rows: int) -> Expectation:
    if len(integrals) == 1 and integrals[0].rows is None:
        return Expectation(integrals[0].log_mass, integrals[0].mean)
    if not integrals:
        return Expectation(np.full(n_rows, -np.inf), np.full(n_rows, np.nan))
    every_row = np.arange(n_rows)
    rows = np.concatenate([every_row if part.rows is None else part.rows for part in integrals])
    log_mass = np.concatenate([part.log_mass for part in integrals])
    mean = np.concatenate([part.mean for part in integrals])

    largest = np.full(n_rows, _NO_MASS)
    np.maximum.at(largest, rows, log_mass)
    mass = np.exp(log_mass - largest[rows])
    total = np.bincount(rows, mass, n_rows)
    # Summed about the likeliest value, a mean far from zero keeps the digits that slopes need.
    centre, likeliest = np.zeros(n_rows), mass == 1
    centre[rows[likeliest]] = mean[likeliest]
    weighted = np.bincount(rows, np.where(mass > 0, mass * (mean - centre[rows]), 0.0), n_rows)
    return Expectation(largest + np.log(total), centre + weighted / total)
