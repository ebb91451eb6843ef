"""Choices that lower the variance of GHK, made once for each row.

A plan has shape (2 d, n): the order in which to draw the dimensions, then the tilt of each draw
(zero for the last). Any plan leaves the simulator unbiased, so it can be kept while the boxes
move. Ranks and tilts are rounded, so a tiny change in a box almost never changes a fresh plan,
even where dimensions tie.

References: for the order, Gibson, Glasbey and Elston (1994), as given in Genz and Bretz (2009),
"Computation of Multivariate Normal and t Probabilities"; for the tilt, Botev (2017), "The normal
law under linear restrictions: simulation and estimation via minimax tilting", JRSS B 79.
"""

import numpy as np
from numpy.typing import NDArray

from ._elementwise import (
    FAR,
    Array,
    Values,
    anywhere,
    cdf,
    ceil,
    clip,
    finite_part,
    ignoring_float_errors,
    quantile,
    shared,
    where,
)
from ._result import take
from ._univariate import LARGEST_BOUND, log_interval

BLOCK = 2**18  # rows times d^2 held at once
MAX_NEWTON_STEPS = 30  # two or three are usual; a row that needs more than this is not tilted
NEWTON_TOLERANCE = 0.2  # in standard deviations; the variance is flat near the best tilt
SMALLEST_VARIANCE = 1e-10  # below it a truncated variance is rounding error
LARGEST_COUPLING = 1e11  # beyond it the covariance is all but singular, and so is Newton's system
DISTANT = 8.0  # an interval whose nearer bound is this far from zero ranks as a half-line
GRID = 1 / 64  # too fine to matter to the variance, and exact in binary


@ignoring_float_errors
def make_plan(lower: Array, upper: Array, cov: Array) -> Array:
    """Order and tilt each row's dimensions."""
    d, n = lower.shape
    plan = np.empty((2 * d, n))
    size = max(1, BLOCK // d**2)
    for start in range(0, n, size):
        rows = slice(start, start + size)
        order, factor, means = _order(*take(rows, lower, upper, cov))
        low, high = (np.take_along_axis(bound[:, rows].T, order, 1) for bound in (lower, upper))
        plan[:d, rows] = order.T
        plan[d:, rows] = to_grid(_tilt(low, high, factor, means).T)
    return plan


def _order(lower: Array, upper: Array, cov: Array) -> tuple[NDArray[np.intp], Array, Array]:
    """Put next the least likely interval, given earlier variables at their truncated means.

    Returns the order (n, d), its Cholesky factor (n, d, d), and the standardised means (n, d).
    """
    d, n = lower.shape
    rows = np.arange(n)
    cov = np.broadcast_to(cov, (d, d, n)).T
    lower, upper = lower.T, upper.T
    variance, mean = np.einsum("nii->ni", cov).copy(), np.zeros((n, d))
    order, means, columns = np.empty((n, d), dtype=np.intp), np.empty((n, d)), np.empty((n, d, d))
    taken = np.zeros((n, d), dtype=bool)
    for k in range(d):
        scale = 1 / np.sqrt(variance)
        low, high = (lower - mean) * scale, (upper - mean) * scale
        order[:, k] = best = np.where(taken, np.inf, rank(low, high)).argmin(axis=1)
        chosen = rows, best
        taken[chosen] = True
        means[:, k] = truncated_moments(low[chosen], high[chosen])[0]
        explained = (columns[rows, None, :k, best] @ columns[:, :k])[:, 0]
        columns[:, k] = (cov[chosen] - explained) * scale[chosen][:, None]
        mean += columns[:, k] * means[:, k, None]
        variance -= columns[:, k] ** 2
    return order, np.tril(columns[rows[:, None], :, order]), means


@shared
def rank(low: Values, high: Values) -> Values:
    """Return the bound of the half-line that is as likely as an interval, rounded and finite."""
    mirror = low + high > 0.0
    near, far = where(mirror, -low, high), where(mirror, -high, low)
    closed = (far > -FAR) & (abs(near) < DISTANT)
    if anywhere(closed):
        near = where(closed, quantile(cdf(near) - cdf(far)), near)
    near = where(near < LARGEST_BOUND, to_grid(near), LARGEST_BOUND)  # NaN ranks last
    return clip(near, -LARGEST_BOUND, LARGEST_BOUND)


@shared
def to_grid(values: Values) -> Values:
    """Round to a multiple of `GRID`."""
    return ceil(values / GRID - 0.5) * GRID


@shared
def truncated_moments(low: Values, high: Values) -> tuple[Values, Values]:
    """Return the mean and variance of the standard normal within an interval."""
    _, by_low, by_high = log_interval(low, high, high - low)
    mean = -(by_low + by_high)
    variance = 1.0 - finite_part(low) * by_low - finite_part(high) * by_high - mean * mean
    return mean, clip(variance, SMALLEST_VARIANCE, 1.0)


def _tilt(lower: Array, upper: Array, factor: Array, means: Array) -> Array:
    """Return Botev's minimax tilt, or zeros for a row where Newton's method does not find it.

    Let ``I + S`` be the factor scaled to a unit diagonal, and ``m(t)`` the truncated means when
    the scaled bounds are lowered by ``t``. The tilt is ``S' m`` at the solution of
    ``t = (S S' + S + S') m(t)``.
    """
    n, d = lower.shape
    scale = 1 / np.einsum("nii->ni", factor)
    low, high, slopes = lower * scale, upper * scale, np.tril(factor * scale[:, :, None], -1)
    coupling = slopes @ slopes.swapaxes(1, 2) + slopes + slopes.swapaxes(1, 2)
    shift = (slopes @ means[:, :, None])[:, :, 0]
    solution = np.zeros((n, d))
    active = np.flatnonzero(np.abs(coupling).max(axis=(1, 2)) < LARGEST_COUPLING)
    shift = shift[active]
    for _ in range(MAX_NEWTON_STEPS):
        mean, variance = truncated_moments(low[active] - shift, high[active] - shift)
        jacobian = np.eye(d) + (1 - variance)[:, :, None] * coupling[active]
        mean = np.linalg.solve(jacobian, (mean + (1 - variance) * shift)[:, :, None])
        previous, shift = shift, (coupling[active] @ mean)[:, :, 0]
        change = np.abs(shift - previous).max(axis=1)
        converged, moving = change <= NEWTON_TOLERANCE, change > NEWTON_TOLERANCE
        solution[active[converged]] = mean[converged, :, 0]
        active, shift = active[moving], shift[moving]
        if not active.size:
            break
    return np.nan_to_num((solution[:, None, :] @ slopes)[:, 0], posinf=0.0, neginf=0.0)
