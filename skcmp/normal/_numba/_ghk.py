"""The GHK simulator of `.._ghk`, arranged for vectors of lanes.

Rows are taken `WIDTH` at a time. The matrix algebra before and after the draws has one row in
each lane; the sweeps take the rows in turn, with one draw in each lane. Half-lines are mirrored
to open downward, and only lower triangles of matrices are used.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._elementwise import anywhere, cdf, density, exp, finite_part, log, shared, sqrt, where
from .._ghk import LARGEST_TILT_EXPONENT, SMALLEST_LOGP, SMALLEST_WIDTH
from .._ghk_step import half_line_step, interval_step, step_below
from .._points import row_shift
from ._functions import multiply_add, total
from ._lanes import WIDTH
from ._memory import lane_numbers, read_uniforms, repeat, table, write

N_VECTORS, N_MATRICES = 18, 3  # tables in the two workspaces


class Rows(NamedTuple):
    """Tables with a row in each lane: the ordered problem, then the derivatives by it."""

    order: Any
    sign: Any
    low: Any
    high: Any
    tilt: Any
    scale: Any  # 1 / diag(L)
    mean_weight: Any  # one entry; NaN if it cannot be trusted
    first: Any  # Phi and phi of the first upper bound, which no draw moves
    by_low: Any
    by_high: Any
    slopes: Any  # holds the covariance at first
    by_slopes: Any  # holds the derivative by the covariance at last


class Draws(NamedTuple):
    """Tables with a draw in each lane: a `Step` for each dimension, and running sums."""

    draw: Any
    log_mass_by_low: Any
    log_mass_by_high: Any
    draw_by_low: Any
    draw_by_high: Any
    by_shift: Any
    by_low: Any
    by_high: Any
    by_slopes: Any


def simulate_rows(
    lower: Any,
    upper: Any,
    cov: Any,
    plan: Any,
    keys: Any,
    base: Any,
    mirror: Any,
    digital: bool,
    seed: Any,
    gradient: bool,
    vectors: Any,
    matrices: Any,
    shifts: Any,
    logp: Any,
    d_lower: Any,
    d_upper: Any,
    d_cov: Any,
) -> bool:
    """Fill in the result, and tell whether any `logp` was left NaN."""
    d, n = lower.shape
    rows, draws = make_tables(vectors, matrices, d)
    unfinished = False
    for start in range(0, n, WIDTH):
        count = min(WIDTH, n - start)
        gather(rows, lower, upper, cov, plan, start)
        factorise(rows, d)
        for lane in range(count):
            for k in range(d - 1):
                shifts[k] = row_shift(seed, keys[start + lane], np.uint64(k))
            _simulate_row(rows, draws, d, lane, (base, mirror, digital, shifts), gradient)
        values = log(rows.mean_weight[0])
        trusted = values > SMALLEST_LOGP
        write(logp, (start,), where(trusted, values, math.nan))
        unfinished |= anywhere(where(trusted, math.inf, lane_numbers()) < float(count))
        if gradient:
            _by_factor(rows, d)
            _by_covariance(rows, draws.by_slopes, d)
            _scatter(rows, draws, d_lower, d_upper, d_cov, start)
    return unfinished


@shared
def make_tables(vectors: Any, matrices: Any, d: int) -> tuple[Rows, Draws]:
    """Divide the workspaces among the tables."""
    v, m = vectors, matrices
    # fmt: off
    rows = Rows(
        table(v, 0, d), table(v, 1, d), table(v, 2, d), table(v, 3, d), table(v, 4, d),
        table(v, 5, d), table(v, 6, d), table(v, 7, d), table(v, 8, d), table(v, 9, d),
        table(m, 0, d), table(m, 1, d),
    )
    draws = Draws(
        table(v, 10, d), table(v, 11, d), table(v, 12, d), table(v, 13, d), table(v, 14, d),
        table(v, 15, d), table(v, 16, d), table(v, 17, d), table(m, 2, d),
    )
    # fmt: on
    return rows, draws


@shared
def gather(rows: Rows, lower: Any, upper: Any, cov: Any, plan: Any, start: int) -> None:
    """Read the rows from `start` on, in their planned order; the last row fills spare lanes."""
    d, n = lower.shape
    for lane in range(WIDTH):
        row = min(start + lane, n - 1)
        cov_row = min(row, cov.shape[2] - 1)
        for k in range(d):
            i = np.uintp(plan[k, row])
            low, high = lower[i, row], upper[i, row]
            sign = 1.0 - 2.0 * ((high == math.inf) & (low > -math.inf))
            rows.order[0, k, lane], rows.sign[0, k, lane] = plan[k, row], sign
            rows.low[0, k, lane], rows.high[0, k, lane] = low, high
            rows.tilt[0, k, lane] = sign * plan[d + k, row]
            for j in range(k + 1):
                entry = cov[i, np.uintp(rows.order[0, j, lane]), cov_row]
                rows.slopes[k, j, lane] = sign * rows.sign[0, j, lane] * entry


@shared
def factorise(rows: Rows, d: int) -> None:
    """Factor the covariance, scale each dimension, and move the tilt into the bounds."""
    slopes = rows.slopes
    start = repeat(0.0)
    for k in range(d):
        variance = slopes[k, k]
        for j in range(k):
            entry = slopes[k, j] * rows.scale[j]
            for i in range(j):
                entry = multiply_add(-slopes[k, i], slopes[j, i], entry)
            slopes[k, j] = entry
            variance -= entry * entry
        rows.scale[k] = scale = 1.0 / sqrt(variance)
        shift = rows.tilt[k]
        for j in range(k):
            slopes[k, j] *= scale
            shift = multiply_add(slopes[k, j], rows.tilt[j], shift)
        mirror = rows.sign[k] < 0.0
        low = where(mirror, -rows.high[k], rows.low[k]) * scale
        high = where(mirror, -rows.low[k], rows.high[k]) * scale
        rows.low[k], rows.high[k] = low - shift, high - shift
        start = where((high - low > SMALLEST_WIDTH) & (scale < math.inf), start, math.nan)
    rows.mean_weight[0] = start
    rows.first[0], rows.first[1] = cdf(rows.high[0]), density(rows.high[0])


@shared
def _simulate_row(rows: Rows, draws: Draws, d: int, lane: int, points: Any, gradient: bool) -> None:
    """Average one row's weights, and differentiate the logarithm of the average."""
    n_draws = len(points[1])
    weights = zero = repeat(0.0)
    for k in range(d):
        draws.by_low[k] = draws.by_high[k] = zero
        for j in range(k):
            draws.by_slopes[k, j] = zero
    for first in range(0, n_draws, WIDTH):
        weight = forward(rows, draws, d, lane, points, first)
        weight = where(lane_numbers() < float(n_draws - first), weight, 0.0)
        weights += weight
        if gradient:
            _reverse(rows, draws, d, lane, weight)
    rows.mean_weight[0, 0, lane] += total(weights) / n_draws
    if gradient:
        inverse = 1.0 / total(weights)
        for k in range(d):
            rows.by_low[0, k, lane] = total(draws.by_low[k]) * inverse
            rows.by_high[0, k, lane] = total(draws.by_high[k]) * inverse
            for j in range(k):
                rows.by_slopes[k, j, lane] = -total(draws.by_slopes[k, j]) * inverse


@shared
def forward(rows: Rows, draws: Draws, d: int, lane: int, points: Any, first: int) -> Any:
    """Draw one dimension after another, and return the weights."""
    base, mirror, digital, shifts = points
    weight, exponent = repeat(1.0), repeat(0.0)
    for k in range(d):
        mean = repeat(0.0)
        for j in range(k):
            mean = multiply_add(rows.slopes[k, j, lane], draws.draw[j], mean)
        u = repeat(0.5)
        if k < d - 1:
            u = read_uniforms(base, mirror, digital, (k, first), shifts[k])
        low, high, tilt = rows.low[0, k, lane], rows.high[0, k, lane], rows.tilt[0, k, lane]
        if low > -math.inf:
            step = interval_step(low - mean, high - mean, u, k == d - 1)
        elif k == 0:
            mass, height = repeat(rows.first[0, 0, lane]), repeat(rows.first[0, 1, lane])
            step = step_below(mass, height, u, k == d - 1)
        else:
            step = half_line_step(high - mean, u, k == d - 1)
        weight *= step.mass
        exponent = multiply_add(-tilt, step.draw + 0.5 * tilt, exponent)
        draws.draw[k] = step.draw
        draws.log_mass_by_low[k], draws.draw_by_low[k] = step.log_mass_by_low, step.draw_by_low
        draws.log_mass_by_high[k], draws.draw_by_high[k] = step.log_mass_by_high, step.draw_by_high
    return where(exponent < LARGEST_TILT_EXPONENT, weight * exp(exponent), math.nan)


@shared
def _reverse(rows: Rows, draws: Draws, d: int, lane: int, weight: Any) -> None:
    """Add the weights' derivatives to the running sums, last dimension first."""
    for k in range(d - 1, -1, -1):
        by_draw = -rows.tilt[0, k, lane] * weight
        draw = draws.draw[k]
        for i in range(d - 1, k, -1):
            later = draws.by_shift[i]
            by_draw = multiply_add(-rows.slopes[i, k, lane], later, by_draw)
            draws.by_slopes[i, k] = multiply_add(later, draw, draws.by_slopes[i, k])
        by_shift = multiply_add(by_draw, draws.draw_by_high[k], weight * draws.log_mass_by_high[k])
        draws.by_high[k] += by_shift
        if rows.low[0, k, lane] > -math.inf:
            by_low = multiply_add(by_draw, draws.draw_by_low[k], weight * draws.log_mass_by_low[k])
            draws.by_low[k] += by_low
            by_shift += by_low
        draws.by_shift[k] = by_shift


@shared
def _by_factor(rows: Rows, d: int) -> None:
    """Turn `by_slopes` into the derivative by ``L``, each row times the diagonal of ``L``."""
    for k in range(d):
        by_low, by_high = rows.by_low[k], rows.by_high[k]
        stretch = finite_part(rows.low[k]) * by_low + finite_part(rows.high[k]) * by_high
        for j in range(k):
            stretch = multiply_add(rows.slopes[k, j], rows.by_slopes[k, j], stretch)
            rows.by_slopes[k, j] -= (by_low + by_high) * rows.tilt[j]
        rows.by_slopes[k, k] = -stretch - (by_low + by_high) * rows.tilt[k]
        mirror, scale = rows.sign[k] < 0.0, rows.scale[k]
        rows.by_low[k] = where(mirror, -by_high, by_low) * scale
        rows.by_high[k] = where(mirror, -by_low, by_high) * scale


@shared
def _by_covariance(rows: Rows, work: Any, d: int) -> None:
    """Turn `by_slopes` into the derivative by the covariance, as `.._ghk._chain` does.

    The three passes form ``S``, then solve with ``L'`` on the left and with ``L`` on the right.
    """
    slopes, result = rows.slopes, rows.by_slopes
    for k in range(d):
        for j in range(k + 1):
            entry = result[k, j]
            for i in range(k + 1, d):
                entry = multiply_add(slopes[i, k], result[i, j], entry)
            work[k, j] = work[j, k] = entry
    for k in range(d - 1, -1, -1):
        for j in range(d):
            entry = work[k, j]
            for i in range(k + 1, d):
                entry = multiply_add(-slopes[i, k], work[i, j], entry)
            work[k, j] = entry
    for k in range(d):
        for j in range(d - 1, k - 1, -1):
            entry = work[k, j]
            for i in range(j + 1, d):
                entry = multiply_add(-slopes[i, j], work[k, i], entry)
            work[k, j] = entry
            signs = 0.5 * rows.sign[k] * rows.sign[j]
            result[j, k] = entry * rows.scale[k] * rows.scale[j] * signs


@shared
def _scatter(rows: Rows, spare: Draws, d_lower: Any, d_upper: Any, d_cov: Any, start: int) -> None:
    """Write the derivatives in the original order of the dimensions."""
    d = len(d_lower)
    for lane in range(WIDTH):
        for k in range(d):
            i = int(rows.order[0, k, lane])
            spare.by_low[0, i, lane] = rows.by_low[0, k, lane]
            spare.by_high[0, i, lane] = rows.by_high[0, k, lane]
            for j in range(k + 1):
                other = int(rows.order[0, j, lane])
                spare.by_slopes[max(i, other), min(i, other), lane] = rows.by_slopes[k, j, lane]
    for i in range(d):
        write(d_lower, (i, start), spare.by_low[i])
        write(d_upper, (i, start), spare.by_high[i])
        for j in range(d):
            write(d_cov, (i, j, start), spare.by_slopes[max(i, j), min(i, j)])
