"""Intervals of one normal variable."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ._elementwise import (
    PEAK_DENSITY,
    Array,
    Values,
    anywhere,
    cdf,
    clip,
    density,
    exp,
    finite_part,
    log,
    shared,
    sqrt,
    tail_ratio,
    where,
)

NARROW = 0.05  # below this width * (1 + |midpoint|), a series replaces the difference of tails
LARGEST_BOUND = 1e150  # its square is still finite


@shared
def univariate_box(
    lower: Values,
    upper: Values,
    cov: Values,
    gradient: bool,
    d_lower: Values,
    d_upper: Values,
    d_cov: Values,
) -> Values:
    """Return log P(lower < X < upper) and fill in its derivatives; NaN for unusable input."""
    scale = 1.0 / sqrt(cov[0, 0])
    low, high = lower[0] * scale, upper[0] * scale
    logp, by_low, by_high = log_interval(low, high, (upper[0] - lower[0]) * scale)
    if gradient:
        d_lower[0] = by_low * scale
        d_upper[0] = by_high * scale
        stretch = finite_part(low) * by_low + finite_part(high) * by_high
        d_cov[0, 0] = -0.5 * stretch * scale * scale
    usable = (lower[0] < upper[0]) & (scale > 0.0) & (scale < math.inf)
    return where(usable, logp, math.nan)


@shared
def log_interval(low: Values, high: Values, width: Values) -> tuple[Values, Values, Values]:
    """Return log P(low < Z < high) and its derivatives by `low` and `high`.

    `width` is ``high - low``, which the caller may know better than a subtraction would tell.
    The interval is mirrored to lie mostly below zero, and everything is computed relative to
    ``exp(-peak**2 / 2)``, with `peak` its point nearest to zero, so that nothing underflows.
    """
    mirror = low + high > 0.0
    near = clip(where(mirror, -low, high), -LARGEST_BOUND, LARGEST_BOUND)
    far = where(mirror, -high, low)
    in_tail = near < 0.0
    peak = where(in_tail, near, 0.0)

    near_density = density(near - peak)
    beyond = near_density * tail_ratio(abs(near))
    mass = where(in_tail, beyond, 1.0 - beyond)
    rounding = where(in_tail, 0.0, (1.0 - mass) - beyond)  # keeps log(1 - tiny) from being 0
    far_density = 0.0 * mass
    if anywhere(far > -math.inf):
        gap = where(in_tail, width, -far)
        far_density = PEAK_DENSITY * exp(gap * (peak - 0.5 * gap))
        mass = mass - far_density * tail_ratio(abs(far))
        narrow = width * (1.0 - far) < NARROW
        if anywhere(narrow):
            mass = where(narrow, _narrow_mass(near, width, near_density), mass)

    logp = log(mass) + rounding - 0.5 * peak * peak
    inverse = 1.0 / mass
    by_low = -where(mirror, near_density, far_density) * inverse
    by_high = where(mirror, far_density, near_density) * inverse
    return logp, by_low, by_high


@shared
def _narrow_mass(high: Values, width: Values, high_density: Values) -> Values:
    """Integrate the density over ``(high - width, high)`` by its series about the midpoint."""
    middle = high - 0.5 * width
    m, w = middle * middle, width * width
    sixth = (((m - 15.0) * m + 45.0) * m - 15.0) / 322560.0
    series = 1.0 + w * ((m - 1.0) / 24.0 + w * (((m - 6.0) * m + 3.0) / 1920.0 + w * sixth))
    return high_density * exp(0.25 * width * (high + middle)) * width * series


@shared
def interval_mass(low: Values, high: Values) -> Values:
    """Return P(low < Z < high) as a difference of the two smaller tails."""
    if not anywhere(low > -math.inf):
        return cdf(high)
    mirror = low > 0.0
    return cdf(where(mirror, -low, high)) - cdf(where(mirror, -high, low))


def interval_quantile(lower: ArrayLike, upper: ArrayLike, u: ArrayLike) -> Array:
    """Return the `u` quantile of the standard normal truncated to ``(lower, upper)``.

    Solves ``Phi(z) = (1 - u) Phi(lower) + u Phi(upper)`` on the log scale, mirrored where
    ``z > 0``, so it holds far into either tail. The arguments broadcast.
    """
    lower, upper, u = (np.asarray(values, dtype=float) for values in (lower, upper, u))
    with np.errstate(all="ignore"):
        sign = np.where((1 - u) * cdf(lower) + u * cdf(upper) > 0.5, -1.0, 1.0)
        log_tail = np.logaddexp(
            np.log1p(-u) + special.log_ndtr(sign * lower),
            np.log(u) + special.log_ndtr(sign * upper),
        )
        return np.clip(sign * special.ndtri_exp(log_tail), lower, upper)
