"""One dimension of one GHK draw: a standard normal variable drawn within an interval.

Each function takes the bounds and a uniform ``u``, and solves
``Phi(draw) = (1 - u) Phi(low) + u Phi(high)``. Nothing depends on the `last` dimension's
draw, so it may be left at zero.
"""

from typing import NamedTuple

import numpy as np

from ._elementwise import (
    PEAK_DENSITY,
    Values,
    cdf,
    density,
    exp,
    finite_part,
    quantile,
    shared,
    where,
)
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


class Bend(NamedTuple):
    """Derivatives of a draw's log weight by one step's bounds, the later draws following.

    A `shift` moves both bounds, and `low` the lower one alone. The second derivatives are the
    step's own part: they hold the derivative by its draw fixed.
    """

    by_shift: Values
    by_low: Values
    by_shift_shift: Values
    by_shift_low: Values
    by_low_low: Values


@shared
def half_line_step(high: Values, u: Values, last: bool) -> Step:
    """Draw below `high`."""
    return step_below(cdf(high), density(high), u, last)


@shared
def step_below(mass: Values, height: Values, u: Values, last: bool) -> Step:
    """Draw below a bound, at which the distribution function and the density are these."""
    zero = 0.0 * mass
    draw, by_level = (zero, zero) if last else _draw(u * mass)
    return Step(mass, draw, zero, height / (mass + TINY), zero, u * height * by_level)


@shared
def interval_step(low: Values, high: Values, u: Values, last: bool) -> Step:
    """Draw between `low` and `high`, working in whichever tail is nearer."""
    sign = where(low > 0.0, -1.0, 1.0)
    low_tail, high_tail = cdf(sign * low), cdf(sign * high)
    low_height, high_height = density(sign * low), density(sign * high)
    mass = abs(high_tail - low_tail)
    zero = 0.0 * mass
    draw, by_level = (zero, zero) if last else _draw((1.0 - u) * low_tail + u * high_tail)
    return Step(
        mass,
        sign * draw,
        -low_height / (mass + TINY),
        high_height / (mass + TINY),
        (1.0 - u) * low_height * by_level,
        u * high_height * by_level,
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
def bend(step: Step, low: Values, high: Values, by_draw: Values) -> Bend:
    """Differentiate ``log(mass) + by_draw * draw`` twice.

    With m = log(mass), y the draw, and subscripts for derivatives by the bounds s and t:

        m_st = -[s = t] s m_s - m_s m_t,        y_st = -[s = t] s y_s + y y_s y_t
    """
    mass_low, draw_low = step.log_mass_by_low, step.draw_by_low
    mass_shift, draw_shift = mass_low + step.log_mass_by_high, draw_low + step.draw_by_high
    by_low = mass_low + by_draw * draw_low
    by_high = step.log_mass_by_high + by_draw * step.draw_by_high
    at_low, at_high = finite_part(low) * by_low, finite_part(high) * by_high
    turn = by_draw * step.draw
    return Bend(
        by_low + by_high,
        by_low,
        turn * draw_shift * draw_shift - mass_shift * mass_shift - at_low - at_high,
        turn * draw_shift * draw_low - mass_shift * mass_low - at_low,
        turn * draw_low * draw_low - mass_low * mass_low - at_low,
    )


@shared
def _draw(level: Values) -> tuple[Values, Values]:
    """Return the normal quantile and its derivative."""
    draw = quantile(level + TINY)
    return draw, exp(0.5 * draw * draw) * (1.0 / PEAK_DENSITY)
