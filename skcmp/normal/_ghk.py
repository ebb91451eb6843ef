"""The GHK simulator and its exact gradient, in NumPy.

With ``cov = L L'`` and ``X = L z``, the box bounds each ``z[k]`` given the earlier ones. A draw
takes ``z[k] = tilt[k] + y[k]``, with ``y[k]`` standard normal within its interval, and has

    weight = prod_k P(interval k) exp(-tilt[k] y[k] - tilt[k]^2 / 2).

The mean weight is unbiased for the probability, whatever the order and the tilt. One reverse
sweep over the same draws gives the derivatives of its logarithm. See (4) in docs/mathematics.md.

Arrays in this module have rows first, which suits batched matrix products.

References: Genz (1992), "Numerical computation of multivariate normal probabilities", J. Comput.
Graph. Stat. 1; Hajivassiliou, McFadden and Ruud (1996), "Simulation of multivariate normal
rectangle probabilities and their derivatives", J. Econometrics 72.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._elementwise import Array, finite_part, ignoring_float_errors
from ._ghk_step import Step, half_line_step, interval_step, log_step
from ._points import Points, uniforms
from ._result import BoxResult, allocate, assign, take

BLOCK = 8192  # rows times draws held at once

# Beyond these limits the linear scale loses accuracy, and a row is left to the log scale.
SMALLEST_LOGP = -340.0  # with the next, keeps a weight's masses clear of underflow, near -708
LARGEST_TILT_EXPONENT = 300.0
SMALLEST_WIDTH = 1e-4  # a narrower interval's mass, a difference, keeps under 12 digits


class Simulation(NamedTuple):
    """Ordered boxes, as ``low < y + slopes @ y < high`` for independent standard normal y."""

    low: Array  # (n, d)
    high: Array  # (n, d)
    width: Array  # (n, d)
    slopes: Array  # (n, d, d), strictly lower triangular
    tilt: Array  # (n, d)


class Arrangement(NamedTuple):
    """How each row's box was turned into a `Simulation`."""

    order: NDArray[np.intp]  # (n, d)
    sign: Array  # (n, d), -1 where a dimension was mirrored
    factor: Array  # (n, d, d), L


class Estimate(NamedTuple):
    """The log of summed weights, and its derivatives by the fields of a `Simulation`."""

    log_total: Array
    by_low: Array
    by_high: Array
    by_slopes: Array


@ignoring_float_errors
def simulate(
    lower: Array,
    upper: Array,
    cov: Array,
    plan: Array,
    keys: NDArray[np.uint64],
    points: Points,
    gradient: bool,
    log_scale: bool = False,
) -> BoxResult:
    """Simulate boxes; on the linear scale, `logp` is NaN where it cannot be trusted."""
    d, n = lower.shape
    result = allocate(d, n, gradient)
    size = max(1, BLOCK // max(len(points.mirror), d))
    for start in range(0, n, size):
        rows = slice(start, start + size)
        box = take(rows, lower, upper, cov)
        part = _simulate_rows(*box, plan[:, rows], keys[rows], points, gradient, log_scale)
        assign(result, rows, part)
    return result


@ignoring_float_errors
def cholesky(cov: Array) -> Array:
    """Factor matrices of shape (n, d, d); one that is not positive definite ends in NaN."""
    factor = np.zeros(cov.shape)
    for k in range(cov.shape[1]):
        column = cov[:, k:, k] - (factor[:, k:, :k] * factor[:, k, None, :k]).sum(axis=2)
        factor[:, k:, k] = column / np.sqrt(column[:, :1])
    return factor


def _simulate_rows(
    lower: Array,
    upper: Array,
    cov: Array,
    plan: Array,
    keys: NDArray[np.uint64],
    points: Points,
    gradient: bool,
    log_scale: bool,
) -> BoxResult:
    """Arrange the boxes, simulate them, and put the derivatives back in the original order."""
    d, n = lower.shape
    problem, (order, sign, factor) = arrange(lower, upper, cov, plan)
    estimate = sum_over_draws(problem, keys, points, gradient, log_scale)
    result = allocate(d, n, gradient)
    result.logp[:] = estimate.log_total - np.log(len(points.mirror))
    if not log_scale:
        result.logp[~is_trusted(problem, result.logp)] = np.nan
    if gradient:
        by_lower, by_upper, by_cov = _chain(problem, estimate, factor)
        rows, mirror = np.arange(n)[:, None], sign < 0
        result.d_lower[order, rows] = np.where(mirror, -by_upper, by_lower)
        result.d_upper[order, rows] = np.where(mirror, -by_lower, by_upper)
        pairs = order[:, :, None], order[:, None, :], rows[:, :, None]
        result.d_cov[pairs] = by_cov * sign[:, :, None] * sign[:, None, :]
    return result


def arrange(lower: Array, upper: Array, cov: Array, plan: Array) -> tuple[Simulation, Arrangement]:
    """Order the dimensions as planned, and mirror them so that half-lines open downward."""
    d, n = lower.shape
    order, rows = plan[:d].T.astype(np.intp), np.arange(n)[:, None]
    pairs = order[:, :, None], order[:, None, :], rows[:, :, None]
    lower, upper = lower[order, rows], upper[order, rows]
    mirror = (upper == np.inf) & (lower > -np.inf)
    sign = np.where(mirror, -1.0, 1.0)
    factor = cholesky(np.broadcast_to(cov, (d, d, n))[pairs] * sign[:, :, None] * sign[:, None, :])
    lower, upper = np.where(mirror, -upper, lower), np.where(mirror, -lower, upper)
    # One layout, however the plan was sliced: a matrix product's last bit depends on it.
    tilt = np.ascontiguousarray(plan[d:].T * sign)
    return _problem(lower, upper, factor, tilt), Arrangement(order, sign, factor)


def is_trusted(problem: Simulation, logp: Array) -> NDArray[np.bool_]:
    """Tell which rows the linear scale serves."""
    return (logp > SMALLEST_LOGP) & (problem.width > SMALLEST_WIDTH).all(axis=1)


def _problem(lower: Array, upper: Array, factor: Array, tilt: Array) -> Simulation:
    """Scale each dimension by its conditional deviation, and move the tilt into the bounds."""
    scale = 1 / np.einsum("nii->ni", factor)
    slopes = np.tril(factor * scale[:, :, None], -1)
    shift = tilt + (slopes * tilt[:, None, :]).sum(axis=2)
    width = (upper - lower) * scale
    return Simulation(lower * scale - shift, upper * scale - shift, width, slopes, tilt)


def sum_over_draws(
    problem: Simulation, keys: NDArray[np.uint64], points: Points, gradient: bool, log_scale: bool
) -> Estimate:
    """Sum over the draws, a block at a time."""
    blocks = []
    for start in range(0, len(points.mirror), BLOCK):
        u = uniforms(points, keys, slice(start, start + BLOCK))
        steps, draws = forward(problem, u, log_scale)
        log_total, shares = weigh(problem.tilt, steps, draws, log_scale)
        derivatives = _reverse(problem, steps, draws, shares) if gradient else (log_total,) * 3
        blocks.append(Estimate(log_total, *derivatives))
    log_totals, *fields = (np.stack(field, axis=-1) for field in zip(*blocks, strict=True))
    log_total = np.logaddexp.reduce(log_totals, axis=-1)
    shares = np.exp(log_totals - log_total[:, None])
    return Estimate(log_total, *(np.einsum("n...b,nb->n...", field, shares) for field in fields))


def forward(problem: Simulation, u: Array, log_scale: bool) -> tuple[list[Step], Array]:
    """Draw one dimension after another; the draws have shape (n, d, draws)."""
    n, d = problem.low.shape
    draws = np.empty((n, d, u.shape[2]))
    steps = []
    for k in range(d):
        mean = (problem.slopes[:, k, None, :k] @ draws[:, :k])[:, 0] if k else 0.0
        low, high = problem.low[:, k, None], problem.high[:, k, None] - mean
        last = k == d - 1
        uniform = 0.5 if last else u[:, k]
        if log_scale:
            step = log_step(low - mean, high, problem.width[:, k, None], uniform)
        elif (low > -np.inf).any():
            step = interval_step(low - mean, high, uniform, last)
        else:
            step = half_line_step(high, uniform, last)
        draws[:, k] = step.draw
        steps.append(step)
    return steps, draws


def weigh(tilt: Array, steps: list[Step], draws: Array, log_scale: bool) -> tuple[Array, Array]:
    """Return the log of each row's summed weights, and each draw's share of the sum."""
    exponent = -(tilt[:, None, :] @ draws)[:, 0] - 0.5 * (tilt * tilt).sum(axis=1, keepdims=True)
    if log_scale:
        exponent += sum(step.mass for step in steps)
        offset = exponent.max(axis=1)
        weights = np.exp(exponent - offset[:, None])
    else:
        offset = np.where(exponent.max(axis=1) < LARGEST_TILT_EXPONENT, 0.0, np.nan)
        weights = np.exp(exponent)
        for step in steps:
            weights *= step.mass
    total = weights.sum(axis=1)
    return offset + np.log(total), weights / total[:, None]


def _reverse(
    problem: Simulation, steps: list[Step], draws: Array, shares: Array
) -> tuple[Array, Array, Array]:
    """Return the derivatives by `low`, `high` and `slopes`, last dimension first."""
    by_low, by_high = np.empty(problem.low.shape), np.empty(problem.low.shape)
    by_shift = np.empty(draws.shape)  # by moving both bounds of a draw's interval
    for k, step in reversed(list(enumerate(steps))):
        later = (problem.slopes[:, None, k + 1 :, k] @ by_shift[:, k + 1 :])[:, 0]
        by_draw = -problem.tilt[:, k, None] * shares - later
        low = shares * step.log_mass_by_low + by_draw * step.draw_by_low
        high = shares * step.log_mass_by_high + by_draw * step.draw_by_high
        by_shift[:, k] = low + high
        by_low[:, k], by_high[:, k] = low.sum(axis=1), high.sum(axis=1)
    return by_low, by_high, -np.tril(by_shift @ draws.swapaxes(1, 2), -1)


def _chain(problem: Simulation, estimate: Estimate, factor: Array) -> tuple[Array, Array, Array]:
    """Carry the derivatives back to the bounds and the covariance.

    With ``G`` the derivative by ``L``, that by the covariance is ``inv(L') S inv(L) / 2``, where
    ``S`` is the symmetric matrix that has the lower triangle of ``L' G``.
    """
    _, by_low, by_high, by_slopes = estimate
    identity = np.eye(factor.shape[1])
    scale = 1 / np.einsum("nii->ni", factor)
    stretch = finite_part(problem.low) * by_low + finite_part(problem.high) * by_high
    stretch += (problem.slopes * by_slopes).sum(axis=2)
    by_tilt = np.tril((by_low + by_high)[:, :, None] * problem.tilt[:, None, :])
    scaled = by_slopes - by_tilt - stretch[:, :, None] * identity  # G, each row times L's diagonal
    inner = np.tril((problem.slopes + identity).swapaxes(1, 2) @ scaled)
    inner += np.tril(inner, -1).swapaxes(1, 2)
    inverse = _unit_inverse(problem.slopes) * scale[:, None, :]
    by_cov = inverse.swapaxes(1, 2) @ inner @ inverse
    return by_low * scale, by_high * scale, 0.25 * (by_cov + by_cov.swapaxes(1, 2))


def _unit_inverse(slopes: Array) -> Array:
    """Invert ``I + slopes`` by forward substitution."""
    inverse = np.zeros(slopes.shape) + np.eye(slopes.shape[1])
    for k in range(1, slopes.shape[1]):
        inverse[:, k] -= (slopes[:, k, None, :k] @ inverse[:, :k])[:, 0]
    return inverse
