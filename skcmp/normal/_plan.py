"""Choices that lower the variance of GHK, made once for each row.

A plan has shape (2 d, n): the order in which to draw the dimensions, then the tilt of each draw.
Any plan leaves the simulator unbiased, so it can be kept while the boxes move.
"""

import numpy as np

from ._elementwise import Array
from ._result import take
from ._univariate import log_interval

BLOCK = 2**17  # rows times d^2 held at once
NEWTON_STEPS = 3


@np.errstate(all="ignore")
def make_plan(lower: Array, upper: Array, cov: Array) -> Array:
    """Order and tilt each row's dimensions."""
    d, n = lower.shape
    plan = np.empty((2 * d, n))
    size = max(1, BLOCK // d**2)
    for start in range(0, n, size):
        rows = slice(start, start + size)
        plan[:d, rows] = _order(*take(rows, lower, upper, cov))
        plan[d:, rows] = 0.0
    return plan


def _order(lower: Array, upper: Array, cov: Array) -> Array:
    """Put next the least likely interval, given earlier variables at their truncated means."""
    d, n = lower.shape
    rows = np.arange(n)
    cov = np.broadcast_to(cov, (d, d, n))
    variance, mean = np.einsum("iin->in", cov).copy(), np.zeros((d, n))
    order, columns = np.empty((d, n), dtype=np.intp), np.zeros((d, d, n))
    taken = np.zeros((d, n), dtype=bool)
    unbounded = np.isinf(lower) & np.isinf(upper)
    for k in range(d):
        scale = 1 / np.sqrt(variance)
        logp, by_low, by_high = log_interval(
            (lower - mean) * scale, (upper - mean) * scale, (upper - lower) * scale
        )
        order[k] = best = np.where(taken, np.inf, np.fmin(logp, 0) + unbounded).argmin(axis=0)
        taken[best, rows] = True
        column = cov[:, best, rows]
        for earlier in columns[:k]:
            column -= earlier * earlier[best, rows]
        columns[k] = column * scale[best, rows]
        mean -= columns[k] * (by_low + by_high)[best, rows]
        variance -= columns[k] ** 2
    return order
