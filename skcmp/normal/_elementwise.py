"""The vocabulary of the formulas that both engines share.

A shared formula is written with arithmetic, comparisons and the functions below. NumPy runs it
as it stands, on whole arrays. numba compiles the same source for short vectors of values, taking
its own versions of these functions from `_numba`. So a formula chooses with `where`, and
branches on `anywhere` only to skip work that would leave every value as it is.
"""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray
from scipy import special

Array: TypeAlias = NDArray[np.float64]
Values: TypeAlias = Any  # an array under NumPy, a vector of lanes under numba
# Takes (lower, upper, cov, gradient, d_lower, d_upper, d_cov), fills the last three, returns logp.
BoxFormula: TypeAlias = Callable[..., Values]
Function = TypeVar("Function", bound=Callable[..., Any])

PEAK_DENSITY = 1 / math.sqrt(2 * math.pi)
LOG_PEAK_DENSITY = math.log(PEAK_DENSITY)
FAR = 40.0  # the normal density and tail probability underflow to zero before this

SHARED_FORMULAS: list[Callable[..., Any]] = []


def shared(formula: Function) -> Function:
    """Mark a formula as one that compiled kernels may call."""
    SHARED_FORMULAS.append(formula)
    return formula


def ignoring_float_errors(function: Function) -> Function:
    """Like ``@np.errstate(all="ignore")``, which before NumPy 2 mixes up threads' settings."""

    @wraps(function)
    def quiet(*arguments: Any, **keywords: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*arguments, **keywords)

    return cast(Function, quiet)


def where(condition: Values, if_true: Values, if_false: Values) -> Values:
    """Choose between two values, element by element."""
    return np.where(condition, if_true, if_false)


def anywhere(condition: Values) -> bool:
    """Tell whether the condition holds for any element."""
    return bool(condition.any())


def clip(x: Values, low: Values, high: Values) -> Values:
    """Limit `x` to a range; NaN stays NaN."""
    return np.minimum(np.maximum(x, low), high)


def ceil(x: Values) -> Values:
    """Round up."""
    return np.ceil(x)


def sqrt(x: Values) -> Values:
    """Return the square root."""
    return np.sqrt(x)


def exp(x: Values) -> Values:
    """Return the exponential."""
    return np.exp(x)


def log(x: Values) -> Values:
    """Return the natural logarithm."""
    return np.log(x)


def tail_ratio(x: Values) -> Values:
    """Return ``Phi(-x) / phi(x)`` for ``x >= 0``."""
    return math.sqrt(math.pi / 2) * special.erfcx(x * math.sqrt(0.5))


def cdf(x: Values) -> Values:
    """Return ``Phi(x)``, the standard normal distribution function."""
    return special.ndtr(x)


def quantile(p: Values) -> Values:
    """Return the inverse of `cdf`."""
    return special.ndtri(p)


@shared
def density(x: Values) -> Values:
    """Return ``phi(x)``, the standard normal density."""
    return PEAK_DENSITY * exp(-0.5 * x * x)


@shared
def finite_part(x: Values) -> Values:
    """Replace infinities by zero, for a bound that multiplies its own vanishing derivative."""
    return where(abs(x) < math.inf, x, 0.0)
