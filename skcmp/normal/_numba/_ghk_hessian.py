"""The Hessian of `.._ghk_hessian`, arranged for vectors of lanes.

Rows are taken one at a time. The sweeps have a draw in each lane, and the algebra after them a
column of the Hessian. Its directions are grouped by the interval that they move: interval k has

    its shift,    L[k, 0], ..., L[k, k],    and, if `sides` is 2, its lower bound.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._elementwise import shared, where
from .._ghk import SMALLEST_LOGP
from .._ghk_step import Step, bend
from .._points import row_shift
from ._functions import multiply_add, total
from ._ghk import Draws, Rows, factorise, forward, gather, make_tables
from ._lanes import WIDTH
from ._memory import lane_numbers, read, repeat, table, write

N_SWEEP_TABLES = 10
SMALLEST_PROBABILITY = math.exp(SMALLEST_LOGP)


class Sweep(NamedTuple):
    """Tables with a draw in each lane: a `Bend` for each dimension, then one bound's tangents."""

    by_shift: Any
    by_low: Any
    by_shift_shift: Any
    by_shift_low: Any
    by_low_low: Any
    x: Any  # 1, then -z
    x_moves: Any
    shift_moves: Any
    by_shift_moves: Any
    by_low_moves: Any


class Row(NamedTuple):
    """The row that is being worked on."""

    d: int
    sides: int
    lane: int
    hessian: Any  # (q, q)
    gradient: Any  # (q,)
    values: Any  # (q,)


def add_row_hessians(
    lower: Any,
    upper: Any,
    cov: Any,
    plan: Any,
    keys: Any,
    base: Any,
    mirror: Any,
    digital: bool,
    seed: Any,
    weights: Any,
    vectors: Any,
    matrices: Any,
    shifts: Any,
    sweeps: Any,
    square: Any,
    places: Any,
    by_bounds: Any,
    by_cov: Any,
    pending: Any,
) -> None:
    """Add the `pending` rows to `by_bounds` and `by_cov`, and strike off those that it can do."""
    d, n = lower.shape
    sides, size = by_bounds.shape[0] // d, by_bounds.shape[2]
    rows, draws = make_tables(vectors, matrices, d)
    sweep = _sweep_tables(sweeps, d)
    for start in range(0, n, WIDTH):
        gather(rows, lower, upper, cov, plan, start)
        factorise(rows, d)
        for lane in range(min(WIDTH, n - start)):
            if not pending[start + lane]:
                continue
            for k in range(d - 1):
                shifts[k] = row_shift(seed, keys[start + lane], np.uint64(k))
            row = Row(d, sides, lane, square[:size], square[size], square[size + 1])
            mass = _sum_over_draws(rows, draws, sweep, row, (base, mirror, digital, shifts))
            if not rows.mean_weight[0, 0, lane] + mass / len(mirror) > SMALLEST_PROBABILITY:
                continue
            _take_logarithm(row, mass)
            _add_diagonal(rows, row)
            _by_covariance(rows, row, draws.by_slopes)
            _find_places(rows, row, places)
            _scatter(row, places, weights[start + lane], by_bounds, by_cov, start + lane)
            pending[start + lane] = False
    _symmetrise(by_cov)


@shared
def _sweep_tables(w: Any, d: int) -> Sweep:
    # fmt: off
    return Sweep(
        table(w, 0, d), table(w, 1, d), table(w, 2, d), table(w, 3, d), table(w, 4, d),
        table(w, 5, d), table(w, 6, d), table(w, 7, d), table(w, 8, d), table(w, 9, d),
    )
    # fmt: on


@shared
def _first(row: Row, k: int) -> int:
    """Return the place of the first direction of interval k."""
    return (k * (k + 1) >> 1) + k * row.sides


@shared
def _sum_over_draws(rows: Rows, draws: Draws, sweep: Sweep, row: Row, points: Any) -> float:
    """Sum the weights, their gradients, and the lower triangles of their Hessians."""
    n_draws, mass = len(points[1]), 0.0
    for i in range(len(row.gradient)):
        row.gradient[i] = 0.0
        for j in range(len(row.gradient)):
            row.hessian[i, j] = 0.0
    for first in range(0, n_draws, WIDTH):
        weight = forward(rows, draws, row.d, row.lane, points, first)
        weight = where(lane_numbers() < float(n_draws - first), weight, 0.0)
        mass += total(weight)
        _bends(rows, draws, sweep, row)
        for k in range(row.d):
            for side in range(2 if rows.low[0, k, row.lane] > -math.inf else 1):
                _tangents(rows, draws, sweep, row, k, side)
                _add_columns(rows, sweep, row, k, side, weight)
    return mass


@shared
def _bends(rows: Rows, draws: Draws, sweep: Sweep, row: Row) -> None:
    """Differentiate the log weight by each step's bounds, last dimension first."""
    lane = row.lane
    sweep.x[0] = repeat(1.0)
    for k in range(row.d - 1, -1, -1):
        mean, by_draw = repeat(0.0), repeat(-rows.tilt[0, k, lane])
        for j in range(k):
            mean = multiply_add(rows.slopes[k, j, lane], draws.draw[j], mean)
        for i in range(row.d - 1, k, -1):
            by_draw = multiply_add(-rows.slopes[i, k, lane], sweep.by_shift[i], by_draw)
        mass_by_low, mass_by_high = draws.log_mass_by_low[k], draws.log_mass_by_high[k]
        draw_by_low, draw_by_high = draws.draw_by_low[k], draws.draw_by_high[k]
        step = Step(0.0, draws.draw[k], mass_by_low, mass_by_high, draw_by_low, draw_by_high)
        found = bend(step, rows.low[0, k, lane] - mean, rows.high[0, k, lane] - mean, by_draw)
        sweep.by_shift[k], sweep.by_low[k] = found.by_shift, found.by_low
        sweep.by_shift_shift[k], sweep.by_shift_low[k] = found.by_shift_shift, found.by_shift_low
        sweep.by_low_low[k] = found.by_low_low
        sweep.x[1 + k] = -(step.draw + rows.tilt[0, k, lane])


@shared
def _tangents(rows: Rows, draws: Draws, sweep: Sweep, row: Row, seed: int, side: int) -> None:
    """Follow a unit move of the shift of interval `seed`, or on `side` 1 of its lower bound."""
    lane, zero = row.lane, repeat(0.0)
    for j in range(1 + seed):
        sweep.x_moves[j] = zero
    sweep.shift_moves[seed] = repeat(1.0 - side)
    sweep.x_moves[1 + seed] = -(draws.draw_by_low[seed] + (1.0 - side) * draws.draw_by_high[seed])
    for k in range(seed + 1, row.d):
        shift = zero
        for j in range(seed, k):
            shift = multiply_add(rows.slopes[k, j, lane], sweep.x_moves[1 + j], shift)
        sweep.shift_moves[k] = shift
        sweep.x_moves[1 + k] = -shift * (draws.draw_by_low[k] + draws.draw_by_high[k])
    for k in range(row.d - 1, seed - 1, -1):
        by_draw, shift = zero, sweep.shift_moves[k]
        for i in range(row.d - 1, k, -1):
            by_draw = multiply_add(-rows.slopes[i, k, lane], sweep.by_shift_moves[i], by_draw)
        through_draw = by_draw * (draws.draw_by_low[k] + draws.draw_by_high[k])
        sweep.by_shift_moves[k] = multiply_add(shift, sweep.by_shift_shift[k], through_draw)
        if row.sides == 2:
            sweep.by_low_moves[k] = shift * sweep.by_shift_low[k] + by_draw * draws.draw_by_low[k]
    if side:
        sweep.by_shift_moves[seed] += sweep.by_shift_low[seed]
        sweep.by_low_moves[seed] += sweep.by_low_low[seed]


@shared
def _add_columns(rows: Rows, sweep: Sweep, row: Row, seed: int, side: int, weight: Any) -> None:
    """Add to the columns of the directions that act through the bound of `_tangents`."""
    column, count = _first(row, seed), 1 + seed
    by_seed = weight * sweep.by_shift[seed]
    if side:
        column, count, by_seed = column + seed + 2, 1, weight * sweep.by_low[seed]
    _add_products(row.gradient, column, by_seed, sweep.x, count)
    for i in range(seed, row.d):
        first = _first(row, i)
        slope = weight * sweep.by_shift[i]
        second = multiply_add(by_seed, sweep.by_shift[i], weight * sweep.by_shift_moves[i])
        for j in range(1 + i):
            change = multiply_add(second, sweep.x[j], slope * sweep.x_moves[j])
            _add_products(row.hessian[first + j], column, change, sweep.x, count)
        if rows.low[0, i, row.lane] > -math.inf:
            change = multiply_add(by_seed, sweep.by_low[i], weight * sweep.by_low_moves[i])
            _add_products(row.hessian[first + i + 2], column, change, sweep.x, count)


@shared
def _add_products(target: Any, start: int, vector: Any, x: Any, count: int) -> None:
    for m in range(count):
        target[np.uintp(start + m)] += total(vector * x[m])


@shared
def _take_logarithm(row: Row, mass: float) -> None:
    """Turn the sums into the whole Hessian of the logarithm of the mean weight."""
    gradient, hessian, inverse = row.gradient, row.hessian, 1.0 / mass
    for i in range(len(gradient)):
        gradient[i] *= inverse
        for j in range(i + 1):
            hessian[i, j] = hessian[j, i] = hessian[i, j] * inverse - gradient[i] * gradient[j]


@shared
def _find_values(rows: Rows, row: Row) -> None:
    """Write into `values` where each direction stands; 0 for the diagonal and for no bound."""
    lane = row.lane
    for k in range(row.d):
        first, low, high = _first(row, k), rows.low[0, k, lane], rows.high[0, k, lane]
        if row.sides == 2:
            row.values[first + k + 2] = low - high if low > -math.inf else 0.0
        high += rows.tilt[0, k, lane]
        for j in range(k):
            row.values[first + 1 + j] = rows.slopes[k, j, lane]
            high += rows.slopes[k, j, lane] * rows.tilt[0, j, lane]
        row.values[first] = high if high < math.inf else 0.0
        row.values[first + 1 + k] = 0.0


@shared
def _add_diagonal(rows: Rows, row: Row) -> None:
    """Fill in the derivatives by ``L[k, k]``, which divides the values that belong to k."""
    _find_values(rows, row)
    gradient, hessian, values = row.gradient, row.hessian, row.values
    for k in range(row.d):
        first, last = _first(row, k), _first(row, k + 1)
        diagonal = first + 1 + k
        for column in range(0, len(gradient), WIDTH):
            entries = repeat(0.0)
            for i in range(first, last):
                entries = multiply_add(-values[i], read(hessian, (i, column)), entries)
            write(hessian, (diagonal, column), entries)
        slope = corner = 0.0
        for i in range(first, last):
            hessian[diagonal, i] -= gradient[i]
            slope -= values[i] * gradient[i]
            corner -= values[i] * hessian[diagonal, i]
        gradient[diagonal], hessian[diagonal, diagonal] = slope, corner - slope
        for i in range(len(gradient)):
            hessian[i, diagonal] = hessian[diagonal, i]


@shared
def _by_covariance(rows: Rows, row: Row, work: Any) -> None:
    """Turn the Hessian by the bounds and L into the lower triangle of that by the covariance."""
    hessian = row.hessian
    for i in range(row.d):
        for j in range(i + 1):
            work[i, j] = repeat(row.gradient[_first(row, i) + 1 + j])
    _solve(rows, row, work, 0)
    for i in range(row.d):
        for k in range(row.d):
            top, left = _first(row, i) + 1, _first(row, k) + 1
            for j in range(min(i, k) + 1):
                hessian[top + j, left + j] -= work[max(i, k), min(i, k), 0]
    for column in range(0, len(hessian), WIDTH):
        _solve_columns(rows, row, work, column, 0)
    for i in range(len(hessian)):
        for j in range(i):
            hessian[i, j], hessian[j, i] = hessian[j, i], hessian[i, j]
    interval = 0
    for column in range(0, len(hessian), WIDTH):
        while _first(row, interval + 1) <= column:
            interval += 1
        _solve_columns(rows, row, work, column, interval)


@shared
def _solve_columns(rows: Rows, row: Row, work: Any, column: int, start: int) -> None:
    for i in range(start, row.d):
        for j in range(i + 1):
            work[i, j] = read(row.hessian, (_first(row, i) + 1 + j, column))
    _solve(rows, row, work, start)
    for i in range(start, row.d):
        for j in range(i + 1):
            write(row.hessian, (_first(row, i) + 1 + j, column), work[i, j])


@shared
def _solve(rows: Rows, row: Row, work: Any, start: int) -> None:
    """Replace derivatives by L, which are tril(2 G L), with tril(2 G), from row `start` on."""
    for j in range(row.d - 2, -1, -1):
        for i in range(row.d - 1, max(j, start) - 1, -1):
            entry, below = work[i, j], repeat(0.0)
            for k in range(j + 1, i + 1):
                entry = multiply_add(-rows.slopes[k, j, row.lane], work[i, k], entry)
            for k in range(i + 1, row.d):
                below = multiply_add(rows.slopes[k, j, row.lane], work[k, i], below)
            work[i, j] = entry - below


@shared
def _find_places(rows: Rows, row: Row, places: Any) -> None:
    """Find each direction's place in a `BoxHessian`, and write its scale into `values`."""
    lane, d = row.lane, row.d
    for k in range(d):
        first, i = _first(row, k), int(rows.order[0, k, lane])
        scale = rows.sign[0, k, lane] * rows.scale[0, k, lane]
        places[first], row.values[first] = i, scale
        if row.sides == 2:
            places[first + k + 2], row.values[first + k + 2] = d + i, scale
        for j in range(k + 1):
            other = int(rows.order[0, j, lane])
            larger, smaller = max(i, other), min(i, other)
            places[first + 1 + j] = row.sides * d + (larger * (larger + 1) >> 1) + smaller
            row.values[first + 1 + j] = 0.5 * scale * rows.sign[0, j, lane] * rows.scale[0, j, lane]


@shared
def _scatter(row: Row, places: Any, weight: float, by_bounds: Any, by_cov: Any, at: int) -> None:
    """Write the row's Hessian in the original order; `by_cov` gets one of each pair of entries."""
    n_bounds, scales = len(by_bounds), row.values
    for i in range(len(places)):
        line = row.hessian[i]
        if places[i] < n_bounds:
            target, scale = by_bounds[places[i], at], scales[i]
            for j in range(len(places)):
                entry = line[j] if j <= i else row.hessian[j, i]
                target[np.uintp(places[j])] = entry * scale * scales[j]
            continue
        target, scale = by_cov[places[i] - n_bounds], weight * scales[i]
        for j in range(i + 1):
            if places[j] >= n_bounds:
                target[np.uintp(places[j] - n_bounds)] += line[j] * scale * scales[j]


@shared
def _symmetrise(matrix: Any) -> None:
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = matrix[i, j] + matrix[j, i]
