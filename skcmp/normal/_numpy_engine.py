"""The NumPy engine: the shared formulas, run on blocks of rows that fit the cache."""

import numpy as np
from numpy.typing import NDArray

from . import _ghk
from ._elementwise import Array, BoxFormula, ignoring_float_errors
from ._ghk_hessian import add_hessians
from ._plan import make_plan
from ._points import Points
from ._result import BoxResult, allocate, take

__all__ = ["add_hessians", "integrate", "make_plan", "simulate"]

BLOCK = 8192  # rows whose temporary arrays fit the cache


@ignoring_float_errors
def integrate(
    formula: BoxFormula, lower: Array, upper: Array, cov: Array, gradient: bool
) -> tuple[BoxResult, bool]:
    """Run a formula on the boxes, and tell whether any `logp` was left NaN."""
    d, n = lower.shape
    result = allocate(d, n, gradient)
    for start in range(0, n, BLOCK):
        rows = slice(start, start + BLOCK)
        derivatives = (field[..., rows] for field in result[1:])
        result.logp[rows] = formula(*take(rows, lower, upper, cov), gradient, *derivatives)
    return result, bool(np.isnan(result.logp).any())


def simulate(
    lower: Array,
    upper: Array,
    cov: Array,
    plan: Array,
    keys: NDArray[np.uint64],
    points: Points,
    gradient: bool,
) -> tuple[BoxResult, bool]:
    """Simulate boxes on the linear scale, and tell whether any `logp` was left NaN."""
    result = _ghk.simulate(lower, upper, cov, plan, keys, points, gradient)
    return result, bool(np.isnan(result.logp).any())
