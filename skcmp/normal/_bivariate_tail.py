"""Rectangles far in a tail, by Plackett's identity on the log scale.

Starting the path from a correlation of -1, and not from 0, makes every term of a quadrant's
probability positive:

    P(X < h, Y < k) = P(-k < Z < h) + the integral of `_bivariate.along_path` up to atanh(r).

The integrand's peak, and the window around it that matters, have closed forms.
"""

import math

from ._bivariate import along_path
from ._elementwise import (
    LOG_PEAK_DENSITY,
    Values,
    anywhere,
    ceil,
    clip,
    exp,
    finite_part,
    log,
    shared,
    sqrt,
    where,
)
from ._plackett import PANEL_LENGTH, SMALLEST_SHARE
from ._standardise import Side, unstandardise
from ._univariate import log_interval

DEPTH = 30.0  # the window ends where the integrand's logarithm has fallen by this
FEWEST_PANELS, MOST_PANELS = 4.0, 80.0  # enough to resolve the peak; a bound on the work


@shared
def bivariate_tail_box(
    lower: Values,
    upper: Values,
    cov: Values,
    gradient: bool,
    d_lower: Values,
    d_upper: Values,
    d_cov: Values,
) -> Values:
    """Return the log probability and fill in its derivatives; NaN for a box that is too thin."""
    x = _facing_mass(lower[0], upper[0], cov[0, 0], lower[1], upper[1], cov[1, 1], cov[0, 1])
    y = _facing_mass(lower[1], upper[1], cov[1, 1], lower[0], upper[0], cov[0, 0], cov[0, 1])
    r = cov[0, 1] * x.scale * y.scale
    logp = _log_rectangle(x, y, where(abs(r) < 1.0, r, math.nan))
    if gradient:
        x_low, x_high, by_r = _edges(x, y, r, logp)
        y_low, y_high, _ = _edges(y, x, r, logp)
        d_lower[0], d_upper[0], d_cov[0, 0] = unstandardise(x, x_low, x_high, r * by_r)
        d_lower[1], d_upper[1], d_cov[1, 1] = unstandardise(y, y_low, y_high, r * by_r)
        d_cov[0, 1] = d_cov[1, 0] = 0.5 * by_r * x.scale * y.scale
    return where((lower[0] < upper[0]) & (lower[1] < upper[1]), logp, math.nan)


@shared
def _facing_mass(
    lower: Values,
    upper: Values,
    variance: Values,
    other_lower: Values,
    other_upper: Values,
    other_variance: Values,
    covariance: Values,
) -> Side:
    """Standardise a dimension so that `high` is the bound nearer to the box's most likely point."""
    other = clip(clip(0.0, lower, upper) * covariance / variance, other_lower, other_upper)
    mirror = lower + upper > 2.0 * other * covariance / other_variance
    scale = where(mirror, -1.0, 1.0) / sqrt(variance)
    return Side(where(mirror, upper, lower) * scale, where(mirror, lower, upper) * scale, scale)


@shared
def _log_rectangle(x: Side, y: Side, r: Values) -> Values:
    """Take the other corners' quadrants from the largest one, unless too little is left."""
    largest = _log_quadrant(x.high, y.high, r)
    share = 1.0 - _share(x.low, y.high, r, largest) - _share(x.high, y.low, r, largest)
    share = share + _share(x.low, y.low, r, largest)
    trusted = share > SMALLEST_SHARE * (1.0 - largest)
    return where(trusted, largest + log(share), math.nan)


@shared
def _share(h: Values, k: Values, r: Values, log_whole: Values) -> Values:
    """Return a quadrant's probability relative to `log_whole`."""
    present = (h > -math.inf) & (k > -math.inf)
    if not anywhere(present):
        return where(present, r, 0.0)
    return where(present, exp(_log_quadrant(h, k, r) - log_whole), 0.0)


@shared
def _log_quadrant(h: Values, k: Values, r: Values) -> Values:
    """Return ``log P(X < h, Y < k)``, for finite bounds.

    In ``w = e^(2s)``, the part of the exponent that varies is ``-(apart w + together / w)``.
    """
    apart, together = 0.125 * (h - k) * (h - k) + 1e-100, 0.125 * (h + k) * (h + k) + 1e-100
    end = (1.0 + r) / (1.0 - r)
    peak = clip(end, 0.0, sqrt(together / apart))
    least = apart * peak + together / peak
    level = least + DEPTH
    root = level + sqrt(level * level - 4.0 * apart * together)
    last = clip(end, 0.0, 0.5 * root / apart)
    first = clip(2.0 * together / root, 1e-28 * clip(last, 0.0, 1.0), math.inf)
    span = 0.5 * log(last / first)
    count = clip(ceil(span / PANEL_LENGTH), FEWEST_PANELS, MOST_PANELS)
    path = log(along_path(apart, together, least, sqrt(first), count, span / count))
    path = path - (apart + together + least)
    if not anywhere(h + k > 0.0):
        return path
    start = log_interval(-k, h, h + k)[0]
    larger = where(start > path, start, path)
    return where(h + k > 0.0, larger + log(1.0 + exp(-abs(start - path))), path)


@shared
def _edges(x: Side, y: Side, r: Values, logp: Values) -> tuple[Values, Values, Values]:
    """Return the derivatives of `logp` by `x.low`, `x.high` and `r`."""
    by_low, at_low = _edge(x.low, y, r, logp)
    by_high, at_high = _edge(x.high, y, r, logp)
    return -by_low, by_high, at_high - at_low


@shared
def _edge(at: Values, y: Side, r: Values, logp: Values) -> tuple[Values, Values]:
    """Return what `_bivariate._edge` does, relative to the box's probability."""
    precision = 1.0 / sqrt((1.0 - r) * (1.0 + r))
    mean = r * finite_part(at)
    log_mass, by_low, by_high = log_interval(
        (y.low - mean) * precision, (y.high - mean) * precision, (y.high - y.low) * precision
    )
    weight = exp(LOG_PEAK_DENSITY - 0.5 * at * at + log_mass - logp)
    return weight, weight * (by_low + by_high) * precision
