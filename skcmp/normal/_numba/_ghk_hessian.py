"""The Hessian of `.._ghk_hessian`, arranged for vectors of lanes.

Rows are taken one at a time. The sweeps here have a draw in each lane; `_row_hessian` has the
algebra after them, and says how the directions are laid out.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._elementwise import shared, where
from .._ghk import SMALLEST_LOGP
from .._ghk_step import Step, bend
from .._points import row_shift
from . import _row_hessian as algebra
from ._functions import dot, multiply_add, total
from ._ghk import Draws, Rows, factorise, forward, gather, make_tables
from ._lanes import WIDTH
from ._memory import lane_numbers, repeat, table
from ._row_hessian import Row, at, first_direction

N_SWEEP_TABLES, N_SQUARES, N_STRIPS = 10, 2, 3  # tables in the three workspaces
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
    squares: Any,
    strips: Any,
    sources: Any,
    by_bounds: Any,
    by_cov: Any,
    pending: Any,
) -> None:
    """Add the `pending` rows to `by_bounds` and `by_cov`, and strike off those that it can do.

    `squares` and `strips`, the memory for matrices of panels and for single ones, start at zero.
    """
    d, n = lower.shape
    sides, size = by_bounds.shape[0] // d, by_bounds.shape[2]
    n_panels = -(-size // WIDTH)
    rows, draws = make_tables(vectors, matrices, d)
    sweep = _sweep_tables(sweeps, d)
    hessian, sums = table(squares, 0, n_panels * WIDTH), table(squares, 1, n_panels * WIDTH)
    gradient, values, work = table(strips, 0, 0), table(strips, 1, 0), table(strips, 2, 0)
    for start in range(0, n, WIDTH):
        gather(rows, lower, upper, cov, plan, start)
        factorise(rows, d)
        for lane in range(min(WIDTH, n - start)):
            number = start + lane
            if not pending[number]:
                continue
            for k in range(d - 1):
                shifts[k] = row_shift(seed, keys[number], np.uint64(k))
            row = Row(d, sides, size, n_panels, lane, hessian, gradient, values, work)
            mass = _sum_over_draws(rows, draws, sweep, row, (base, mirror, digital, shifts))
            if not rows.mean_weight[0, 0, lane] + mass / len(mirror) > SMALLEST_PROBABILITY:
                continue
            algebra.take_logarithm(row, mass)
            algebra.add_diagonal(rows, row)
            algebra.rows_by_covariance(rows, row)
            algebra.find_sources(rows, row, sources)
            for panel in range(n_panels):
                algebra.columns_by_covariance(rows, row, sources, panel)
                algebra.write_by_bounds(row, sources, panel, by_bounds, number)
                algebra.add_by_covariance(row, sources, panel, weights[number], sums)
            pending[number] = False
    for i in range(len(by_cov)):
        for j in range(len(by_cov)):
            by_cov[i, j] += sums[at(sides * d + max(i, j), sides * d + min(i, j))]


@shared
def _sweep_tables(w: Any, d: int) -> Sweep:
    # fmt: off
    return Sweep(
        table(w, 0, d), table(w, 1, d), table(w, 2, d), table(w, 3, d), table(w, 4, d),
        table(w, 5, d), table(w, 6, d), table(w, 7, d), table(w, 8, d), table(w, 9, d),
    )
    # fmt: on


@shared
def _sum_over_draws(rows: Rows, draws: Draws, sweep: Sweep, row: Row, points: Any) -> float:
    """Sum the weights, their gradients, and the lower triangles of their Hessians."""
    n_draws, mass = len(points[1]), 0.0
    for panel in range(row.n_panels):
        row.gradient[panel] = repeat(0.0)
        for i in range(panel * WIDTH, row.size):
            row.hessian[panel, i] = repeat(0.0)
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
    column, count = first_direction(row, seed), 1 + seed
    by_seed = weight * sweep.by_shift[seed]
    if side:
        column, count, by_seed = column + seed + 2, 1, weight * sweep.by_low[seed]
    for m in range(count):
        row.gradient[0, 0, column + m] += dot(by_seed, sweep.x[m])
    for i in range(seed, row.d):
        first = first_direction(row, i)
        slope = weight * sweep.by_shift[i]
        second = multiply_add(by_seed, sweep.by_shift[i], weight * sweep.by_shift_moves[i])
        for j in range(1 + i):
            change = multiply_add(second, sweep.x[j], slope * sweep.x_moves[j])
            _add_products(row.hessian, first + j, column, change, sweep.x, count)
        if rows.low[0, i, row.lane] > -math.inf:
            change = multiply_add(by_seed, sweep.by_low[i], weight * sweep.by_low_moves[i])
            _add_products(row.hessian, first + i + 2, column, change, sweep.x, count)


@shared
def _add_products(hessian: Any, i: int, column: int, vector: Any, x: Any, count: int) -> None:
    for m in range(count):
        hessian[at(i, column + m)] += dot(vector, x[m])
