"""A cell's probability, and the mean of its value within it.

For coordinates w ~ N(m, V) and any latent outcome v, with g the gradient of the log probability
(or density) in m:  E[v | the cell] = E[v] + Cov(v, w) g. See (6) in docs/mathematics.md.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._likelihood.gaussian import Conditioned, Derivatives, condition, integrate, times
from skcmp._prediction.distribution import Coordinates, LatentDistribution
from skcmp._prediction.region import Constraint, LatentMean, Region


class RegionIntegral(NamedTuple):
    """`rows` is None for all rows of the scene, in order."""

    rows: Integers | None
    log_mass: Floats
    mean: Floats


def _coordinates(
    distribution: LatentDistribution, constraints: Iterable[Constraint], latent: LatentMean | None
) -> list[Coordinates]:
    identity, components = (
        np.eye(len(distribution.system.predictors)),
        distribution.system.components,
    )
    answer = [
        Coordinates(own.factual, own.transform @ identity[components[own.equation].dimensions])
        for own in constraints
    ]
    if latent is not None:
        answer.append(Coordinates(latent.factual, identity[[latent.dimension]]))
    return answer


def _binding(region: Region) -> list[Constraint]:
    """The constraints that say something, the exact ones first."""
    kept = [
        c
        for c in region.constraints
        if len(c.transform) and (np.isfinite(c.lower).any() or np.isfinite(c.upper).any())
    ]
    return sorted(kept, key=lambda constraint: not constraint.exact)


def evaluate(
    distribution: LatentDistribution, region: Region, solved: dict[str, int]
) -> Iterator[RegionIntegral]:
    latent = region.value if isinstance(region.value, LatentMean) else None
    constraints = _binding(region)
    reduced = distribution.reduced(_coordinates(distribution, constraints, latent), solved)
    if not constraints:
        mean = distribution.means(region, reduced)[0] if latent else region.value
        yield _term(region, np.zeros(len(region)), mean)
        return
    places = [next(k for k, own in enumerate(region.constraints) if own is c) for c in constraints]
    for part, errors in distribution.by_variant(region, reduced):
        own = [part.constraints[k] for k in places]
        lower, upper = (np.array([c[side] for c in own for _ in c.transform]) for side in (3, 4))
        size, n_exact = len(lower), sum(c.exact for c in own)
        mean, cov = (
            distribution.means(part, reduced),
            distribution.covariance(part, reduced, errors),
        )
        box = condition(mean[:size], cov[..., :size, :size], None, n_exact, lower, upper)
        result = _integrate(distribution, box, with_gradient=latent is not None)
        if latent is None:
            yield _term(part, result.logp, part.value)
        else:
            shift = times(cov[..., size:, :size], result.d_mean)[0]
            yield _term(part, result.logp, mean[size] + shift)


def _integrate(
    distribution: LatentDistribution, box: Conditioned, with_gradient: bool
) -> Derivatives:
    """Every row gets the same points, so that none depends on its position; and a perturbed scene
    gets the plans of the original, so that differences are smooth."""
    distribution.n_boxes += 1
    rule, key = distribution.model.rule, (distribution.n_boxes, box.lower.shape)
    if key not in distribution.tape.plans:
        distribution.tape.plans[key] = box.plan(rule)
    keys = np.zeros(box.lower.shape[1], dtype=np.uint64)
    return integrate(box, rule, keys, distribution.tape.plans[key], int(with_gradient))


def _term(region: Region, logp: Floats, value: object) -> RegionIntegral:
    log_mass = logp if region.log_weight is None else logp + region.log_weight
    return RegionIntegral(
        region.rows, log_mass, value if isinstance(value, np.ndarray) else np.zeros(len(region))
    )


def conditional_normal(
    distribution: LatentDistribution, region: Region, latent: LatentMean, solved: dict[str, int]
) -> Iterator[tuple[Region, Floats, Floats]]:
    """Parts of the cell, with a latent outcome's mean and sd given the exact constraints."""
    places = [k for k, constraint in enumerate(region.constraints) if constraint.exact]
    reduced = distribution.reduced(
        _coordinates(distribution, (region.constraints[k] for k in places), latent), solved
    )
    for part, errors in distribution.by_variant(region, reduced):
        values = np.array([*(part.constraints[k].lower for k in places), np.zeros(len(part))])
        mean, cov = (
            distribution.means(part, reduced),
            distribution.covariance(part, reduced, errors),
        )
        rest = condition(mean, cov, None, len(places), values, values)
        yield part, -rest.lower[0], np.sqrt(rest.cov[..., 0, 0]) * np.ones(len(part))


def add_up(terms: list[RegionIntegral], n_rows: int) -> tuple[Floats, Floats]:
    """Each row's total log mass, and its mean over the terms."""
    if len(terms) == 1 and terms[0].rows is None:
        return terms[0].log_mass, terms[0].mean
    if not terms:
        return np.full(n_rows, -np.inf), np.full(n_rows, np.nan)
    rows = np.concatenate([np.arange(n_rows) if term.rows is None else term.rows for term in terms])
    log_mass, mean = (np.concatenate([term[part] for term in terms]) for part in (1, 2))
    peak = np.full(n_rows, -1e300)
    np.maximum.at(peak, rows, log_mass)
    mass = np.exp(log_mass - peak[rows])
    total = np.bincount(rows, mass, n_rows)
    weighted = np.bincount(rows, np.where(mass > 0, mass * mean, 0.0), n_rows)
    return peak + np.log(total), weighted / total
