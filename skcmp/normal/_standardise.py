"""To and from unit variances, for the formulas in two and three dimensions."""

import math
from typing import NamedTuple

from ._elementwise import FAR, Values, clip, finite_part, shared, sqrt, where


class Side(NamedTuple):
    """The bounds of ``scale * X``, which has unit variance.

    The sign of `scale` puts the interval mostly below zero. Then a half-line has
    ``low = -inf``, and differences of probabilities cancel as little as they can.
    """

    low: Values
    high: Values
    scale: Values


@shared
def standardise(lower: Values, upper: Values, variance: Values) -> Side:
    """Standardise one dimension; an empty interval gets a NaN bound."""
    mirror = lower + upper > 0.0
    scale = where(mirror, -1.0, 1.0) / sqrt(variance)
    low = where(mirror, upper, lower) * scale
    high = where(mirror, lower, upper) * scale
    return Side(
        where(low < -FAR, -math.inf, low),
        where(lower < upper, clip(high, -FAR, FAR), math.nan),
        scale,
    )


@shared
def unstandardise(
    side: Side, by_low: Values, by_high: Values, through_correlations: Values
) -> tuple[Values, Values, Values]:
    """Return derivatives by the original lower bound, upper bound and variance.

    `through_correlations` is the sum, over this dimension's correlations, of each one times
    the derivative by it.
    """
    mirror = side.scale < 0.0
    stretch = finite_part(side.low) * by_low + side.high * by_high + through_correlations
    return (
        where(mirror, by_high, by_low) * side.scale,
        where(mirror, by_low, by_high) * side.scale,
        -0.5 * stretch * side.scale * side.scale,
    )
