"""One dimension of one GHK draw: a standard normal variable drawn within an interval.

Each function takes the bounds and a uniform ``u``, and solves
``Phi(draw) = (1 - u) Phi(low) + u Phi(high)``.
"""

import math
from typing import NamedTuple

import numpy as np

from ._elementwise import PEAK_DENSITY, Values, cdf, clip, density, exp, quantile, shared, where
from ._univariate import interval_quantile, log_interval

TINY = 1e-300  # keeps a draw finite where its weight has underflowed


class Step(NamedTuple):
    """The interval's probability and the draw, with derivatives by the bounds."""

    mass: Values  # its logarithm, from `log_step`
    draw: Values
    log_mass_by_low: Values
    log_mass_by_high: Values
    draw_by_low: Values
    draw_by_high: Values


@shared
def half_line_step(high: Values, u: Values) -> Step:
    """Draw below `high`."""
    mass, height = cdf(high), density(high)
    draw = quantile(clip(u * mass, TINY, math.inf))
    by_high = u * height * _inverse_density(draw)
    zero = 0.0 * mass
    return Step(mass, draw, zero, height / (mass + TINY), zero, by_high)


@shared
def interval_step(low: Values, high: Values, u: Values) -> Step:
    """Draw between `low` and `high`, from whichever tail is nearer."""
    sign = where(low > 0.0, -1.0, 1.0)
    low_tail, high_tail = cdf(sign * low), cdf(sign * high)
    mass = abs(high_tail - low_tail)
    draw = sign * quantile(clip((1.0 - u) * low_tail + u * high_tail, TINY, math.inf))
    low_height, high_height = density(low), density(high)
    inverse = _inverse_density(draw)
    return Step(
        mass,
        draw,
        -low_height / (mass + TINY),
        high_height / (mass + TINY),
        (1.0 - u) * low_height * inverse,
        u * high_height * inverse,
    )


def log_step(low: Values, high: Values, width: Values, u: Values) -> Step:
    """Draw on the log scale, which is slower but holds for any interval."""
    log_mass, by_low, by_high = log_interval(low, high, width)
    draw = interval_quantile(low, high, u)
    return Step(
        log_mass,
        draw,
        by_low,
        by_high,
        (1.0 - u) * np.exp(0.5 * (draw - low) * (draw + low)),
        u * np.exp(0.5 * (draw - high) * (draw + high)),
    )


@shared
def _inverse_density(x: Values) -> Values:
    return exp(0.5 * x * x) * (1.0 / PEAK_DENSITY)
