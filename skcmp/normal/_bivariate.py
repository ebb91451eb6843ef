"""Rectangles in two dimensions, by Plackett's identity.

Reference: Drezner and Wesolowsky (1990), "On the computation of the bivariate normal integral",
J. Stat. Comput. Simul. 35, who integrate along the correlation; `_plackett` has our quadrature.
"""

import math

from ._elementwise import FAR, Values, anywhere, cdf, clip, density, exp, shared, sqrt, where
from ._plackett import NODES, WEIGHTS, path_panels, trusted_log
from ._standardise import Side, standardise, unstandardise
from ._univariate import interval_mass


@shared
def bivariate_box(
    lower: Values,
    upper: Values,
    cov: Values,
    gradient: bool,
    d_lower: Values,
    d_upper: Values,
    d_cov: Values,
) -> Values:
    """Return the log probability and fill in its derivatives; NaN where it cannot be trusted."""
    x = standardise(lower[0], upper[0], cov[0, 0])
    y = standardise(lower[1], upper[1], cov[1, 1])
    r = cov[0, 1] * x.scale * y.scale
    probability, magnitude = rectangle(x, y, r)
    if gradient:
        inverse = 1.0 / probability
        x_low, x_high, by_r = _edges(x, y, r, inverse)
        y_low, y_high, _ = _edges(y, x, r, inverse)
        d_lower[0], d_upper[0], d_cov[0, 0] = unstandardise(x, x_low, x_high, r * by_r)
        d_lower[1], d_upper[1], d_cov[1, 1] = unstandardise(y, y_low, y_high, r * by_r)
        d_cov[0, 1] = d_cov[1, 0] = 0.5 * by_r * x.scale * y.scale
    return trusted_log(probability, magnitude)


@shared
def rectangle(x: Side, y: Side, r: Values) -> tuple[Values, Values]:
    """Return the probability at correlation `r`, and the size of the terms summed to get it."""
    count, length = path_panels(r)
    x_mass, y_mass = cdf(x.high), cdf(y.high)
    dependence = _corner(x.high, y.high, count, length)
    magnitude = x_mass * y_mass + abs(dependence)
    x_closed, y_closed = anywhere(x.low > -FAR), anywhere(y.low > -FAR)
    if x_closed:
        x_mass = x_mass - cdf(x.low)
        dependence = dependence - _corner(x.low, y.high, count, length)
    if y_closed:
        y_mass = y_mass - cdf(y.low)
        dependence = dependence - _corner(x.high, y.low, count, length)
    if x_closed and y_closed:
        dependence = dependence + _corner(x.low, y.low, count, length)
    return x_mass * y_mass + dependence, magnitude


@shared
def _corner(h: Values, k: Values, count: Values, length: Values) -> Values:
    """Return ``P(X < h, Y < k) - Phi(h) Phi(k)``: the integral from 0 to ``atanh(r)``."""
    h, k = clip(h, -FAR, FAR), clip(k, -FAR, FAR)
    apart, together = 0.125 * (h - k) * (h - k), 0.125 * (h + k) * (h + k)
    return along_path(apart, together, -(apart + together), 1.0, count, length)


@shared
def along_path(
    apart: Values, together: Values, offset: Values, start: Values, count: Values, length: Values
) -> Values:
    """Integrate over `count` panels in ``s``, from ``e^s = start``, the function

        exp(offset - apart e^(2s) - together e^(-2s)) / (2 pi cosh(s)).

    With ``apart = (h - k)^2 / 8``, ``together = (h + k)^2 / 8`` and minus their sum as the
    offset, it is the derivative of ``P(X < h, Y < k)`` at the correlation ``tanh(s)``.
    """
    total = 0.0 * apart
    panel = 0.0
    while anywhere(count > panel):
        part = 0.0 * apart
        for node in range(len(NODES)):
            growth = start * exp((panel + NODES[node]) * length)
            square = growth * growth
            exponent = offset - apart * square - together / square
            part = part + exp(exponent) * (WEIGHTS[node] * growth / (1.0 + square))
        total = total + where(count > panel, part, 0.0)
        panel += 1.0
    return total * (length / math.pi)


@shared
def _edges(x: Side, y: Side, r: Values, factor: Values) -> tuple[Values, Values, Values]:
    """Return `factor` times the probability's derivatives by `x.low`, `x.high` and `r`."""
    by_high, by_r = _edge(x.high, y, r)
    by_low = 0.0 * by_high
    if anywhere(x.low > -FAR):
        by_low, at_low = _edge(clip(x.low, -FAR, FAR), y, r)
        by_r = by_r - at_low
    return -by_low * factor, by_high * factor, by_r * factor


@shared
def _edge(at: Values, y: Side, r: Values) -> tuple[Values, Values]:
    """Return the joint density's integral along the edge ``X = at``, and its rise along it."""
    precision = 1.0 / sqrt((1.0 - r) * (1.0 + r))
    low, high = (y.low - r * at) * precision, (y.high - r * at) * precision
    rise = density(high)
    if anywhere(y.low > -math.inf):
        rise = rise - density(low)
    weight = density(at)
    return weight * interval_mass(low, high), weight * rise * precision
