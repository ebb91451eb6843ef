"""The NumPy engine: the shared formulas, run on blocks of rows that fit the cache."""

import numpy as np
from numpy.typing import NDArray

from . import _ghk
from ._bivariate import bivariate_box
from ._elementwise import Array
from ._points import Points
from ._result import BoxResult, allocate, take
from ._trivariate import trivariate_box
from ._univariate import univariate_box

BLOCK = 8192
FORMULAS = {1: univariate_box, 2: bivariate_box, 3: trivariate_box}


@np.errstate(all="ignore")
def integrate(lower: Array, upper: Array, cov: Array, gradient: bool) -> tuple[BoxResult, bool]:
    """Evaluate boxes in up to three dimensions, and tell whether any `logp` was left NaN."""
    d, n = lower.shape
    result = allocate(d, n, gradient)
    for start in range(0, n, BLOCK):
        rows = slice(start, start + BLOCK)
        derivatives = (field[..., rows] for field in result[1:])
        result.logp[rows] = FORMULAS[d](*take(rows, lower, upper, cov), gradient, *derivatives)
    return result, bool(np.isnan(result.logp).any())


@np.errstate(all="ignore")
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
