"""Finding regressors that predict an outcome perfectly, by linear programming.

There is separation if some change d in an equation's coefficients lowers no row's likelihood and
raises some: it moves no row that is bounded on both sides, and others only away from their bound.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import linprog

from skcmp._common import Floats, Integers, Mask
from skcmp._model.sample import Sample
from skcmp._model.system import System

_MOST_ROUNDS = 25
_ROWS_ADDED = 400
_TOLERANCE = 1e-7


def separated(system: System, sample: Sample, k: int, free: Mask) -> tuple[Integers, int]:
    """The positions of equation k's coefficients that diverge, and the rows that they predict."""
    positions, slack, rigid, row = _inequalities(system, sample, k)
    used = free[positions] & (positions >= 0)
    if not len(slack) or not used.any():
        return positions[:0], 0
    positions, slack, rigid = positions[used], slack[:, used], rigid[:, used]
    size = np.sqrt((slack**2).sum(axis=0) + (rigid**2).sum(axis=0)) + 1e-300
    slack = slack / size * np.sqrt(len(slack))
    rigid = np.asarray(np.linalg.qr(rigid / size, mode="r"))
    cost = np.where(system.layout.of_kind("intercept", "cut")[positions], 1e-3, 1.0)
    involved, open_rows = np.zeros(len(positions), dtype=bool), np.ones(len(slack), dtype=bool)
    for _ in range(_MOST_ROUNDS):
        direction = _sparsest_direction(slack[open_rows], rigid, cost)
        if direction is None:
            break
        involved |= np.abs(direction) > 1e-6
        open_rows &= slack @ direction <= 10 * _TOLERANCE
    return positions[involved], len(np.unique(row[~open_rows]))


def _inequalities(
    system: System, sample: Sample, k: int
) -> tuple[Integers, Floats, Floats, Integers]:
    """Positions, then A and B such that d must have A d >= 0 and B d = 0, then A's data rows."""
    component, data = system.components[k], sample.outcomes[k]
    observation, own_rows = data.observation, np.flatnonzero(data.rows.mask)
    positions = np.concatenate(
        [*(system.predictors[j].positions for j in component.dimensions), component.locations]
    )
    slack, rigid, source = (
        [np.empty((0, len(positions)))],
        [np.empty((0, len(positions)))],
        [own_rows[:0]],
    )
    locations = np.eye(len(component.locations) + 1, len(component.locations))
    thresholds = component.family.thresholds(observation)
    for code, form in enumerate(observation.forms):
        places = np.flatnonzero(observation.form == code)
        low_cut, high_cut = thresholds[:, places]
        below = np.isfinite(observation.lower[places]) | (low_cut >= 0)
        above = np.isfinite(observation.upper[places]) | (high_cut >= 0)
        if form.kind == "fraction" and observation.share is not None:
            below, above = observation.share[places] > 0, observation.share[places] < 1
        both = below & above & (low_cut == high_cut)
        for weights in np.unique(np.vstack(form.maps), axis=0) if len(places) else ():
            index = np.hstack(
                [
                    _design(system, sample, j, w, own_rows[places])
                    for j, w in zip(component.dimensions, weights, strict=True)
                ]
            )
            low, high = (
                np.hstack([index, -locations[low_cut]]),
                np.hstack([-index, locations[high_cut]]),
            )
            slack += [low[below & ~both], high[above & ~both]]
            source += [places[below & ~both], places[above & ~both]]
            rigid.append(low[both])
    return positions, np.vstack(slack), np.vstack(rigid), np.concatenate(source)


def _design(system: System, sample: Sample, j: int, weight: float, rows: Integers) -> Floats:
    """`weight` times an index's derivative, (rows, coefficients); centred if a constant allows."""
    data = sample.predictors[j]
    if not weight:
        return np.zeros((len(rows), len(data.design)))
    constant = system.has_constant(j)
    return weight * (
        data.rows.pick(data.design, rows).T + (0.0 if constant else np.append(0.0, data.means))
    )


def _sparsest_direction(slack: Floats, rigid: Floats, cost: Floats) -> Floats | None:
    """Minimise cost'|d| with A d >= 0, sum(A d) >= 1 and B d = 0, adding rows of A as they bind."""
    if not len(slack):
        return None
    total, active = slack.sum(axis=0), np.zeros(len(slack), dtype=bool)
    active[:: max(1, len(slack) // _ROWS_ADDED)] = True
    for _ in range(100):
        upper = -np.vstack([slack[active], total])
        solution = linprog(
            np.tile(cost, 2),
            np.hstack([upper, -upper]),
            np.append(np.zeros(len(upper) - 1), -1.0),
            np.hstack([rigid, -rigid]) if len(rigid) else None,
            np.zeros(len(rigid)) if len(rigid) else None,
            bounds=(0, 1e3),
            options={"primal_feasibility_tolerance": 1e-10},
        )
        if solution.status != 0:
            return None
        direction = solution.x[: len(cost)] - solution.x[len(cost) :]
        direction /= np.abs(direction).max()
        margin = slack @ direction
        if margin.min() > -_TOLERANCE:
            return direction if margin.max() > 10 * _TOLERANCE else None
        worst = np.argsort(np.where(active, np.inf, margin))[:_ROWS_ADDED]
        if margin[worst[0]] > -_TOLERANCE:
            return None
        active[worst] = True
    return None
