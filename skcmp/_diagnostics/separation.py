"""Finding regressors that predict an outcome perfectly.

There is separation if some change d in an equation's coefficients lowers no row's likelihood and
raises some: it moves no row that is bounded on both sides, and others only away from their bound.
Rows that one such change predicts can be set aside, since a large multiple of it outweighs any
other change; so changes are sought until there is none. Those of one column, such as a rare
level's dummy, are found directly, and the rest by linear programming.

Reference: Konis (2007), "Linear programming algorithms for detecting separated data in binary
logistic regression models", D.Phil. thesis, Oxford.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from skcmp._common import Floats, Integers, Mask
from skcmp._model.sample import Sample
from skcmp._model.system import System

#: Changes of few columns name the culprits best, but come one at a time: after this many, the
#: rest are sought together.
_MOST_SPARSE_CHANGES = 25
#: A linear program starts from this many rows, and gains as many each time that it fails others.
_ROWS_ADDED = 400
#: With columns of unit mean square and a largest coefficient of 1: a row that moves toward its
#: bound by less than the first has not moved, and one that moves away by the second is predicted.
_UNMOVED, _PREDICTED = 1e-7, 1e-6
#: The solver's tolerance, well within those.
_FEASIBILITY = 1e-10
#: Keeps out changes so large that only rounding makes them separate.
_LARGEST_CHANGE = 1e3
#: The cost of moving a constant, beside a slope's 1: it is free, but for breaking ties.
_CONSTANTS_COST = 1e-3


class _Inequalities(NamedTuple):
    """A change d at `positions` must have ``slack @ d >= 0`` and ``rigid @ d = 0``.

    `source` is the row of the data behind each row of `slack`.
    """

    positions: Integers
    slack: Floats
    rigid: Floats
    source: Integers


def separated(system: System, sample: Sample, k: int, free: Mask) -> tuple[Integers, Integers]:
    """The positions of equation k's coefficients that diverge, and its rows that they predict."""
    positions, slack, rigid, source = _inequalities(system, sample, k, free)
    if not slack.size:
        return positions[:0], source[:0]
    diverging, predicted = np.zeros(len(positions), dtype=bool), np.zeros(len(slack), dtype=bool)
    for j in system.components[k].dimensions:
        slopes = np.flatnonzero(np.isin(positions, system.predictors[j].slopes))
        constant = np.isin(positions, _constants(system, j, free))
        columns = slack[:, slopes], rigid[:, slopes]
        shift = slack[:, constant].sum(axis=1), rigid[:, constant].sum(axis=1)
        diverging[slopes] |= _by_single_columns(*columns, *shift, predicted)
    cost = np.where(system.layout.of_kind("intercept", "cut")[positions], _CONSTANTS_COST, 1.0)
    diverging |= _by_linear_programs(slack, rigid, cost, predicted)
    return positions[diverging], np.unique(source[predicted])


def at_base_level(
    system: System, sample: Sample, k: int, positions: Integers, predicted: Integers
) -> Mask:
    """Which of equation k's `predicted` rows are zero in all the columns at `positions`."""
    rows = np.flatnonzero(sample.outcomes[k].rows.mask)[predicted]
    zero = np.ones(len(rows), dtype=bool)
    for j in system.components[k].dimensions:
        data, chosen = sample.predictors[j], np.isin(system.predictors[j].slopes, positions)
        reached = data.rows.mask[rows]
        centred = data.rows.pick(data.design, rows[reached])[1:][chosen]
        zero[reached] &= (centred == -data.means[chosen, None]).all(axis=0)
    return zero


def _constants(system: System, j: int, free: Mask) -> Integers:
    """The parameters that together can shift predictor j on all rows alike, if there are any."""
    predictor = system.predictors[j]
    if predictor.intercept >= 0 and free[predictor.intercept]:
        return np.array([predictor.intercept])
    locations = system.components[predictor.owner].locations
    return locations if free[locations].all() else locations[:0]


def _inequalities(system: System, sample: Sample, k: int, free: Mask) -> _Inequalities:
    """Those of equation k, on its free parameters, each of which gets one column."""
    component = system.components[k]
    by_predictor = (system.predictors[j].positions for j in component.dimensions)
    positions = np.concatenate([*by_predictor, component.locations])
    used = np.flatnonzero(free[positions] & (positions >= 0))
    unique, column = np.unique(positions[used], return_inverse=True)
    merge = sparse.csr_array((np.ones(len(used)), (used, column)), (len(positions), len(unique)))
    designs = [_design(system, sample, j, k, free) for j in component.dimensions]
    nothing = np.empty((0, len(positions)))
    slack, rigid, source = [nothing], [nothing], [np.empty(0, dtype=np.intp)]
    for rows, change, is_rigid in _bounds(system, sample, k, designs):
        if is_rigid:
            rigid.append(change)
        else:
            slack.append(change)
            source.append(rows)
    return _Inequalities(
        unique, np.vstack(slack) @ merge, np.vstack(rigid) @ merge, np.concatenate(source)
    )


def _design(system: System, sample: Sample, j: int, k: int, free: Mask) -> Floats:
    """Predictor j's derivative on equation k's rows, (rows, coefficients).

    Where a constant allows, a column is measured from one of its middle values: a year is then
    near zero, and a dummy mostly zero.
    """
    data, rows = sample.predictors[j], sample.outcomes[k].rows.mask
    reached = data.rows.mask[rows]
    values = data.rows.pick(data.design, np.flatnonzero(rows)[reached]).T
    if len(_constants(system, j, free)) and len(values):
        origins = np.quantile(values[:, 1:], 0.5, axis=0, method="lower")
    else:
        origins = -data.means
    design = np.zeros((len(reached), len(data.design)))
    design[reached] = values - np.append(0.0, origins)
    return design


def _bounds(
    system: System, sample: Sample, k: int, designs: list[Floats]
) -> Iterator[tuple[Integers, Floats, bool]]:
    """Rows, how a change moves them away from one of their bounds, and whether it must not."""
    component, observation = system.components[k], sample.outcomes[k].observation
    locations = np.eye(len(component.locations) + 1, len(component.locations))  # Row -1 is none.
    thresholds = component.family.thresholds(observation)
    for code, form in enumerate(observation.forms):
        rows = np.flatnonzero(observation.form == code)
        low_cut, high_cut = thresholds[:, rows]
        below = np.isfinite(observation.lower[rows]) | (low_cut >= 0)
        above = np.isfinite(observation.upper[rows]) | (high_cut >= 0)
        if form.kind == "fraction" and observation.share is not None:
            below, above = observation.share[rows] > 0, observation.share[rows] < 1
        both = below & above & (low_cut == high_cut)
        below, above = below & ~both, above & ~both
        design = np.hstack([part[rows] for part in designs])
        for weights in np.unique(np.vstack(form.maps), axis=0) if len(rows) else ():
            index = design * np.repeat(weights, [part.shape[1] for part in designs])
            from_low = np.hstack([index, -locations[low_cut]])
            from_high = np.hstack([-index, locations[high_cut]])
            yield rows[below], from_low[below], False
            yield rows[above], from_high[above], False
            yield rows[both], from_low[both], True


def _by_single_columns(
    slack: Floats, rigid: Floats, slack_shift: Floats, rigid_shift: Floats, predicted: Mask
) -> Mask:
    """The columns that separate with only a shift's help; their rows are added to `predicted`.

    A shift moves each row by 1, -1 or 0, so the arithmetic is exact.
    """
    fixed, fixed_shift = np.vstack([rigid, -rigid]), np.append(rigid_shift, -rigid_shift)
    found = np.zeros(slack.shape[1], dtype=bool)
    while (left := np.flatnonzero(~predicted)).size:
        columns, shift = np.vstack([slack[left], fixed]), np.append(slack_shift[left], fixed_shift)
        for signed in (columns, -columns):
            possible, amounts = _separating_shifts(signed, shift)
            moves = signed[: len(left), possible] + shift[: len(left), None] * amounts > 0
            found[possible] |= moves.any(axis=0)
            predicted[left] |= moves.any(axis=1)
        if not predicted[left].any():
            break
    return found


def _separating_shifts(columns: Floats, shift: Floats) -> tuple[Mask, Floats]:
    """The columns with some c for which ``column + c * shift >= 0``, and the middle such c."""
    least = -columns[shift > 0].min(axis=0, initial=np.inf)
    most = columns[shift < 0].min(axis=0, initial=np.inf)
    possible = (least <= most) & (columns[shift == 0] >= 0).all(axis=0)
    # Where the shift is unbounded it separates alone, and no column is to blame.
    possible &= np.isfinite(least) == np.isfinite(most)
    least, most = (np.where(np.isfinite(end), end, 0.0)[possible] for end in (least, most))
    return possible, 0.5 * (least + most)


def _by_linear_programs(slack: Floats, rigid: Floats, cost: Floats, predicted: Mask) -> Mask:
    """The columns of the changes that are left; their rows are added to `predicted`.

    Each change is independent of those before it, so there are no more of them than columns.
    """
    size = np.sqrt((slack**2).sum(axis=0) + (rigid**2).sum(axis=0))
    size[size == 0] = 1.0
    slack = slack * (np.sqrt(len(slack)) / size)
    rigid = np.asarray(np.linalg.qr(rigid / size, mode="r"))
    found = np.zeros(len(cost), dtype=bool)
    for n_changes in range(len(cost)):
        left = slack[~predicted]
        live = left.any(axis=0) | rigid.any(axis=0)
        sparse_cost = cost[live] if n_changes < _MOST_SPARSE_CHANGES else None
        change = _separating_change(left[:, live], rigid[:, live], sparse_cost)
        if change is None:
            break
        found[live] |= np.abs(change) > _PREDICTED
        predicted |= slack[:, live] @ change > _PREDICTED
    return found


def _separating_change(slack: Floats, rigid: Floats, cost: Floats | None) -> Floats | None:
    """Solve `_program` on a few rows, adding others as they are found to bind."""
    if not slack.size:
        return None
    total, active = slack.sum(axis=0), np.zeros(len(slack), dtype=bool)
    active[:: max(1, len(slack) // _ROWS_ADDED)] = True
    active[slack.argmin(axis=0)] = active[slack.argmax(axis=0)] = True
    while (change := _program(slack[active], rigid, total, cost)) is not None and change.any():
        change /= np.abs(change).max()
        margin = slack @ change
        if margin.min() > -_UNMOVED:
            return change if margin.max() > _PREDICTED else None
        if not (margin[~active] <= -_UNMOVED).any():
            return None
        active[np.argsort(np.where(active, np.inf, margin))[:_ROWS_ADDED]] = True
    return None


def _program(slack: Floats, rigid: Floats, total: Floats, cost: Floats | None) -> Floats | None:
    """A change d with ``slack @ d >= 0`` and ``rigid @ d = 0``, as its positive less negative part.

    With a `cost` it minimises ``cost @ |d|`` given ``total @ d >= 1``. Without, it maximises
    ``total @ d`` given that and ``|d| <= 1``.
    """
    at_least, equal = sparse.csc_array(np.vstack([slack, total])), sparse.csc_array(rigid)
    solution = linprog(
        np.append(-total, total) if cost is None else np.tile(cost, 2),
        A_ub=sparse.hstack([-at_least, at_least]),
        b_ub=np.append(np.zeros(len(slack)), -1.0),
        A_eq=sparse.hstack([equal, -equal]),
        b_eq=np.zeros(len(rigid)),
        bounds=(0, 1 if cost is None else _LARGEST_CHANGE),
        options={"primal_feasibility_tolerance": _FEASIBILITY},
    )
    return np.subtract(*np.split(solution.x, 2)) if solution.status == 0 else None
