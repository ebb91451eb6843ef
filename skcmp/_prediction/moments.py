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
from skcmp._prediction.distribution import Coordinates, Scene
from skcmp._prediction.region import Cell, Constraint, Latent


class Term(NamedTuple):
    """`rows` is None for all rows of the scene, in order."""

    rows: Integers | None
    log_mass: Floats
    mean: Floats


def _coordinates(
    scene: Scene, constraints: Iterable[Constraint], latent: Latent | None
) -> list[Coordinates]:
    identity, components = np.eye(len(scene.system.indices)), scene.system.components
    answer = [
        Coordinates(
            own.observed_world, own.transform @ identity[components[own.equation].dimensions]
        )
        for own in constraints
    ]
    if latent is not None:
        answer.append(Coordinates(latent.observed_world, identity[[latent.dimension]]))
    return answer


def _binding(cell: Cell) -> list[Constraint]:
    """The constraints that say something, the exact ones first."""
    kept = [
        c
        for c in cell.constraints
        if len(c.transform) and (np.isfinite(c.lower).any() or np.isfinite(c.upper).any())
    ]
    return sorted(kept, key=lambda constraint: not constraint.exact)


def evaluate(scene: Scene, cell: Cell, solved: dict[str, int]) -> Iterator[Term]:
    latent = cell.value if isinstance(cell.value, Latent) else None
    constraints = _binding(cell)
    reduced = scene.reduced(_coordinates(scene, constraints, latent), solved)
    if not constraints:
        mean = scene.means(cell, reduced)[0] if latent else cell.value
        yield _term(cell, np.zeros(len(cell)), mean)
        return
    places = [next(k for k, own in enumerate(cell.constraints) if own is c) for c in constraints]
    for part, errors in scene.by_variant(cell, reduced):
        own = [part.constraints[k] for k in places]
        lower, upper = (np.array([c[side] for c in own for _ in c.transform]) for side in (3, 4))
        size, n_exact = len(lower), sum(c.exact for c in own)
        mean, cov = scene.means(part, reduced), scene.covariance(part, reduced, errors)
        box = condition(mean[:size], cov[..., :size, :size], None, n_exact, lower, upper)
        result = _integrate(scene, box, with_gradient=latent is not None)
        if latent is None:
            yield _term(part, result.logp, part.value)
        else:
            shift = times(cov[..., size:, :size], result.d_mean)[0]
            yield _term(part, result.logp, mean[size] + shift)


def _integrate(scene: Scene, box: Conditioned, with_gradient: bool) -> Derivatives:
    """Every row gets the same points, so that none depends on its position; and a perturbed scene
    gets the plans of the original, so that differences are smooth."""
    scene.n_boxes += 1
    rule, key = scene.model.rule, (scene.n_boxes, box.lower.shape)
    if key not in scene.trace.plans:
        scene.trace.plans[key] = box.plan(rule)
    keys = np.zeros(box.lower.shape[1], dtype=np.uint64)
    return integrate(box, rule, keys, scene.trace.plans[key], int(with_gradient))


def _term(cell: Cell, logp: Floats, value: object) -> Term:
    log_mass = logp if cell.log_weight is None else logp + cell.log_weight
    return Term(
        cell.rows, log_mass, value if isinstance(value, np.ndarray) else np.zeros(len(cell))
    )


def conditional_normal(
    scene: Scene, cell: Cell, latent: Latent, solved: dict[str, int]
) -> Iterator[tuple[Cell, Floats, Floats]]:
    """Parts of the cell, with a latent outcome's mean and sd given the exact constraints."""
    places = [k for k, constraint in enumerate(cell.constraints) if constraint.exact]
    reduced = scene.reduced(
        _coordinates(scene, (cell.constraints[k] for k in places), latent), solved
    )
    for part, errors in scene.by_variant(cell, reduced):
        values = np.array([*(part.constraints[k].lower for k in places), np.zeros(len(part))])
        mean, cov = scene.means(part, reduced), scene.covariance(part, reduced, errors)
        rest = condition(mean, cov, None, len(places), values, values)
        yield part, -rest.lower[0], np.sqrt(rest.cov[..., 0, 0]) * np.ones(len(part))


def add_up(terms: list[Term], n_rows: int) -> tuple[Floats, Floats]:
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
