"""The exact Hessian of the GHK simulator's log probability, in one pass over the draws, in NumPy.

Louis's identity would give a Hessian as a difference of terms in the inverse covariance, which is
all noise where that is nearly singular. This differentiates the simulator itself, draws and all.

Scale each dimension so that ``L`` has a unit diagonal. A draw's weight w then depends on bound k
and on ``L[k, j]`` only through the shift ``bound[k] - sum_j L[k, j] z[j]`` of interval k. So with
``x = (1, -z)``, and a pair (k, j) for a bound or an entry of ``L``,

    d2 w / d(i, j) d(k, m) = (w_ik x[j] + w_i dx[j] / d shift[k]) x[m],        i >= k,

where w_i and w_ik are derivatives by the shifts: a forward and a reverse sweep for each k give
them. The rest is done once for a row, not for each draw:

    1. the logarithm of the mean weight takes off the gradient's outer product;
    2. ``L[k, k]`` divides all that belongs to interval k;
    3. ``cov = L L'`` is curved, which takes off ``2 G[i, k]`` at ((i, j), (k, j)), with G the
       gradient by the covariance;
    4. derivatives by ``L`` become those by the covariance, on each side in turn.

Reference: Griewank and Walther (2008), "Evaluating Derivatives", 2nd edition, chapter 5.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import _ghk
from ._elementwise import Array, finite_part, ignoring_float_errors
from ._ghk import Arrangement, Simulation
from ._ghk_step import Bend, Step, bend
from ._points import Points, uniforms
from ._result import BoxHessian, take

BLOCK = 2**17  # rows times directions times draws held at once
DRAWS_AT_ONCE = 256  # bounds the memory for one row


class Directions(NamedTuple):
    """What the Hessian is by, in the order of `BoxHessian`: b bounds, then the triangle of L."""

    dimension: NDArray[np.intp]  # the interval that it moves
    bound: NDArray[np.intp]  # the one of the b bounds through which it acts
    multiplier: NDArray[np.intp]  # its place in x
    entry: NDArray[np.intp]  # (d, d): the direction that is L[i, j], or L[j, i]

    @classmethod
    def of(cls, d: int, n_bounds: int) -> "Directions":
        bounds, (row, column) = np.arange(n_bounds), np.tril_indices(d)
        entry = np.empty((d, d), dtype=np.intp)
        entry[row, column] = entry[column, row] = n_bounds + np.arange(len(row))
        multiplier = np.append(np.zeros_like(bounds), 1 + column)
        return cls(np.append(bounds % d, row), np.append(bounds, row), multiplier, entry)


@ignoring_float_errors
def add_hessians(
    lower: Array,
    upper: Array,
    cov: Array,
    plan: Array,
    keys: NDArray[np.uint64],
    points: Points,
    weights: Array,
    hessian: BoxHessian,
    pending: NDArray[np.bool_],
    log_scale: bool = False,
) -> None:
    """Add the `pending` rows that this scale serves to `hessian`, and strike them off."""
    wanted = np.flatnonzero(pending)
    if not wanted.size:
        return
    n_bounds, _, size = hessian.by_bounds.shape
    directions = Directions.of(len(lower), n_bounds)
    count = max(1, BLOCK // (size * max(size, min(len(points.mirror), DRAWS_AT_ONCE))))
    for start in range(0, len(wanted), count):
        rows = wanted[start : start + count]
        problem, arrangement = _ghk.arrange(*take(rows, lower, upper, cov), plan[:, rows])
        logp, gradient, matrix = _average(problem, keys[rows], points, directions, log_scale)
        _add_diagonal(problem, directions, gradient, matrix)
        matrix = _by_covariance(problem.slopes, directions, gradient, matrix)
        matrix = _in_original_order(arrangement, directions, matrix)
        if not log_scale:
            trusted = _ghk.is_trusted(problem, logp)
            rows, matrix = rows[trusted], matrix[trusted]
        hessian.by_bounds[:, rows] = matrix[:, :n_bounds].swapaxes(0, 1)
        hessian.by_cov[:] += np.tensordot(weights[rows], matrix[:, n_bounds:, n_bounds:], 1)
        pending[rows] = False


def _average(
    problem: Simulation,
    keys: NDArray[np.uint64],
    points: Points,
    directions: Directions,
    log_scale: bool,
) -> tuple[Array, Array, Array]:
    """Return log P (n,), its gradient (n, q) and Hessian (n, q, q), but for the diagonal of L."""
    n_draws, size = len(points.mirror), len(directions.bound)
    log_total = _ghk.sum_over_draws(problem, keys, points, False, log_scale).log_total
    gradient, half = np.zeros((len(keys), size)), np.zeros((len(keys), size, size))
    for start in range(0, n_draws, DRAWS_AT_ONCE):
        u = uniforms(points, keys, slice(start, start + DRAWS_AT_ONCE))
        steps, draws = _ghk.forward(problem, u, log_scale)
        log_part, shares = _ghk.weigh(problem.tilt, steps, draws, log_scale)
        shares *= np.exp(log_part - log_total)[:, None]
        _add_draws(problem, steps, draws, shares, directions, gradient, half)
    matrix = half + half.swapaxes(1, 2) - gradient[:, :, None] * gradient[:, None, :]
    return log_total - np.log(n_draws), gradient, matrix


def _add_draws(
    problem: Simulation,
    steps: list[Step],
    draws: Array,
    shares: Array,
    directions: Directions,
    gradient: Array,
    half: Array,
) -> None:
    """Add the draws' w'/w to `gradient`, and to `half` a matrix whose symmetric part is w''/2w."""
    bound, multiplier = directions.bound, directions.multiplier
    n_bounds = directions.entry[0, 0]
    bends = _bends(problem, steps, draws)
    slopes = np.stack([b.by_shift for b in bends] + [b.by_low for b in bends], axis=1)[:, :n_bounds]
    moves, second = _tangents(problem, steps, bends, n_bounds)
    second += slopes[:, :, None] * slopes[:, None]
    x = np.concatenate([np.ones_like(draws[:, :1]), -(draws + problem.tilt[:, :, None])], axis=1)
    x, slopes = x[:, multiplier], slopes[:, bound]
    weighted = x * shares[:, None]
    gradient += (weighted * slopes).sum(axis=2)
    for k in range(n_bounds):
        change = 0.5 * second[:, bound, k] * x + slopes * moves[:, multiplier, k]
        half[:, :, bound == k] += change @ weighted[:, bound == k].swapaxes(1, 2)


def _bends(problem: Simulation, steps: list[Step], draws: Array) -> list[Bend]:
    """Differentiate the log weight by each step's bounds, last dimension first."""
    means = problem.slopes @ draws
    by_shift, bends = np.empty(draws.shape), []
    for k, step in reversed(list(enumerate(steps))):
        later = (problem.slopes[:, None, k + 1 :, k] @ by_shift[:, k + 1 :])[:, 0]
        low, high = problem.low[:, k, None] - means[:, k], problem.high[:, k, None] - means[:, k]
        bends.append(bend(step, low, high, -problem.tilt[:, k, None] - later))
        by_shift[:, k] = bends[-1].by_shift
    return bends[::-1]


def _tangents(
    problem: Simulation, steps: list[Step], bends: list[Bend], n_bounds: int
) -> tuple[Array, Array]:
    """Return dx / d bound, (n, 1 + d, b, draws), and the log weight's Hessian, (n, b, b, draws)."""
    (n, d), n_draws = problem.low.shape, bends[0].by_shift.shape[1]
    seeds = np.eye(2 * d, n_bounds)[:, :, None]
    moves, shifts = np.zeros((n, 1 + d, n_bounds, n_draws)), []
    for k, step in enumerate(steps):
        shifts.append(seeds[k] + _combine(problem.slopes[:, k, :k], moves[:, 1 : 1 + k]))
        by_low, by_high = step.draw_by_low[:, None], step.draw_by_high[:, None]
        moves[:, 1 + k] = -(by_low + by_high) * shifts[k] - by_low * seeds[d + k]
    second = np.empty((n, n_bounds, n_bounds, n_draws))
    for k in reversed(range(d)):
        _, _, shift_shift, shift_low, low_low = (field[:, None] for field in bends[k])
        by_low, by_high = steps[k].draw_by_low[:, None], steps[k].draw_by_high[:, None]
        by_draw = -_combine(problem.slopes[:, k + 1 :, k], second[:, k + 1 : d])
        second[:, k] = shift_shift * shifts[k] + (by_low + by_high) * by_draw
        if n_bounds > d:
            second[:, k] += shift_low * seeds[d + k]
            second[:, d + k] = shift_low * shifts[k] + low_low * seeds[d + k] + by_low * by_draw
    return moves, second


def _combine(coefficients: Array, arrays: Array) -> Array:
    """Return each row's linear combination, (n, a, b), of `arrays`, (n, k, a, b)."""
    n, k, a, b = arrays.shape
    return (coefficients[:, None] @ arrays.reshape(n, k, a * b)).reshape(n, a, b)


def _add_diagonal(
    problem: Simulation, directions: Directions, gradient: Array, matrix: Array
) -> None:
    """Fill in the derivatives by ``L[k, k]``, which divides the values v that belong to k."""
    d, diagonal = problem.low.shape[1], np.diag(directions.entry)
    high = problem.high + problem.tilt + (problem.slopes @ problem.tilt[:, :, None])[:, :, 0]
    bounds = finite_part(np.hstack([high, -problem.width]))[:, : diagonal[0]]
    values = np.hstack([bounds, problem.slopes[:, *np.tril_indices(d)]])
    belongs = directions.dimension == np.arange(d)[:, None]
    belongs[:, diagonal] = False
    slopes = -values[:, None] * belongs  # dv / dL[k, k]
    gradient[:, diagonal] = (slopes @ gradient[:, :, None])[:, :, 0]
    matrix[:, diagonal] = slopes @ matrix - gradient[:, None] * belongs
    matrix[:, :, diagonal] = matrix[:, diagonal].swapaxes(1, 2)
    corner = slopes @ matrix[:, :, diagonal] - gradient[:, diagonal, None] * np.eye(d)
    matrix[:, diagonal[:, None], diagonal] = corner


def _by_covariance(slopes: Array, directions: Directions, gradient: Array, matrix: Array) -> Array:
    """Turn the Hessian by the bounds and L into that by the bounds and the covariance."""
    entry = directions.entry
    _solve(slopes, entry, gradient[:, :, None])
    for j in range(len(entry)):
        column = entry[j:, j]
        matrix[:, column[:, None], column] -= gradient[:, entry[j:, j:]]
    _solve(slopes, entry, matrix)
    matrix = matrix.swapaxes(1, 2).copy()
    _solve(slopes, entry, matrix)
    return matrix


def _solve(slopes: Array, entry: NDArray[np.intp], vectors: Array) -> None:
    """Replace derivatives by L, (n, q, k), which are tril(2 G L), with the symmetric 2 G."""
    for j in reversed(range(len(entry) - 1)):
        below = slopes[:, j + 1 :, j]
        vectors[:, entry[j + 1 :, j]] -= _combine(below, vectors[:, entry[j + 1 :, j + 1 :]])
        vectors[:, entry[j, j]] -= (below[:, None] @ vectors[:, entry[j + 1 :, j]])[:, 0]


def _in_original_order(arrangement: Arrangement, directions: Directions, matrix: Array) -> Array:
    """Undo the scaling, the mirroring and the ordering."""
    order, sign, factor = arrangement
    (n, d), n_bounds = order.shape, directions.entry[0, 0]
    row, column = np.tril_indices(d)
    scale = sign / np.einsum("nii->ni", factor)
    scales = np.hstack([np.tile(scale, n_bounds // d), 0.5 * scale[:, row] * scale[:, column]])
    matrix = matrix * scales[:, :, None] * scales[:, None, :]
    rank = np.argsort(order, axis=1)
    bounds = np.hstack([rank, d + rank])[:, :n_bounds]
    source = np.hstack([bounds, directions.entry[rank[:, row], rank[:, column]]])
    return matrix[np.arange(n)[:, None, None], source[:, :, None], source[:, None, :]]
