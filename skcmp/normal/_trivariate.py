"""Boxes in three dimensions, by Plackett's identity.

Reference: Genz (2004), "Numerical computation of rectangular bivariate and trivariate normal and
t probabilities", Statistics and Computing 14.
"""

import math

from ._bivariate import rectangle
from ._elementwise import FAR, Values, anywhere, cdf, clip, density, exp, shared, sqrt, where
from ._plackett import NODES, WEIGHTS, path_panels, trusted_log
from ._standardise import Side, standardise, unstandardise
from ._univariate import interval_mass


@shared
def trivariate_box(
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
    z = standardise(lower[2], upper[2], cov[2, 2])
    xy = cov[0, 1] * x.scale * y.scale
    xz = cov[0, 2] * x.scale * z.scale
    yz = cov[1, 2] * y.scale * z.scale
    probability, magnitude = _cuboid(x, y, z, xy, xz, yz)
    if gradient:
        inverse = 1.0 / probability
        by_xy = _by_correlation(x, y, z, xy, xz, yz) * inverse
        by_xz = _by_correlation(x, z, y, xz, xy, yz) * inverse
        by_yz = _by_correlation(y, z, x, yz, xy, xz) * inverse
        d_cov[0, 1] = d_cov[1, 0] = 0.5 * by_xy * x.scale * y.scale
        d_cov[0, 2] = d_cov[2, 0] = 0.5 * by_xz * x.scale * z.scale
        d_cov[1, 2] = d_cov[2, 1] = 0.5 * by_yz * y.scale * z.scale
        low, high = _faces(x, y, z, xy, xz, yz, inverse)
        d_lower[0], d_upper[0], d_cov[0, 0] = unstandardise(x, low, high, xy * by_xy + xz * by_xz)
        low, high = _faces(y, x, z, xy, yz, xz, inverse)
        d_lower[1], d_upper[1], d_cov[1, 1] = unstandardise(y, low, high, xy * by_xy + yz * by_yz)
        low, high = _faces(z, x, y, xz, yz, xy, inverse)
        d_lower[2], d_upper[2], d_cov[2, 2] = unstandardise(z, low, high, xz * by_xz + yz * by_yz)
    return trusted_log(probability, magnitude)


@shared
def _cuboid(x: Side, y: Side, z: Side, xy: Values, xz: Values, yz: Values) -> tuple[Values, Values]:
    """Return the probability, and the size of the terms summed to get it.

    The path starts with X independent of (Y, Z) and scales both its correlations by ``t``, up
    to 1. Its multiple correlation with (Y, Z) is then ``t * multiple = tanh(s)``.
    """
    base, magnitude = rectangle(y, z, yz)
    partial = (xz - xy * yz) / sqrt((1.0 - yz) * (1.0 + yz))
    multiple = clip(sqrt(xy * xy + partial * partial), 1e-8, math.inf)
    count, length = path_panels(multiple)
    total = 0.0 * (x.high + base)
    panel = 0.0
    while anywhere(count > panel):
        part = 0.0 * (x.high + base)
        for node in range(len(NODES)):
            tanh = 1.0 - 2.0 / (1.0 + exp(2.0 * (panel + NODES[node]) * length))
            t = tanh / multiple
            slope = xy * _by_correlation(x, y, z, t * xy, t * xz, yz)
            slope = slope + xz * _by_correlation(x, z, y, t * xz, t * xy, yz)
            part = part + slope * (WEIGHTS[node] * (1.0 - tanh) * (1.0 + tanh))
        total = total + where(count > panel, part, 0.0)
        panel += 1.0
    dependence = total * (length / multiple)
    probability = interval_mass(x.low, x.high) * base + dependence
    return probability, cdf(x.high) * magnitude + abs(dependence)


@shared
def _by_correlation(x: Side, y: Side, z: Side, xy: Values, xz: Values, yz: Values) -> Values:
    """Return the probability's derivative by `xy`: a signed sum over the edges along Z."""
    precision = 1.0 / sqrt((1.0 - xy) * (1.0 + xy))
    partial = (yz - xy * xz) * precision
    factor = (xy, precision, xz, partial, 1.0 / sqrt((1.0 - xz) * (1.0 + xz) - partial * partial))
    total = _edge(x.high, y.high, z, factor)
    x_closed, y_closed = anywhere(x.low > -FAR), anywhere(y.low > -FAR)
    if x_closed:
        total = total - _edge(x.low, y.high, z, factor)
    if y_closed:
        total = total - _edge(x.high, y.low, z, factor)
    if x_closed and y_closed:
        total = total + _edge(x.low, y.low, z, factor)
    return total


@shared
def _edge(h: Values, k: Values, z: Side, factor: tuple[Values, ...]) -> Values:
    """Integrate the joint density along the edge ``X = h, Y = k``.

    `factor` is the Cholesky factor below its first row, with the diagonal inverted.
    """
    xy, y_precision, xz, partial, z_precision = factor
    h, k = clip(h, -FAR, FAR), clip(k, -FAR, FAR)
    residual = (k - xy * h) * y_precision
    mean = xz * h + partial * residual
    mass = interval_mass((z.low - mean) * z_precision, (z.high - mean) * z_precision)
    return exp(-0.5 * (h * h + residual * residual)) * mass * (y_precision / (2.0 * math.pi))


@shared
def _faces(
    x: Side, y: Side, z: Side, xy: Values, xz: Values, yz: Values, factor: Values
) -> tuple[Values, Values]:
    """Return `factor` times the probability's derivatives by `x.low` and `x.high`."""
    by_high = _face(x.high, y, z, xy, xz, yz)
    by_low = 0.0 * by_high
    if anywhere(x.low > -FAR):
        by_low = _face(clip(x.low, -FAR, FAR), y, z, xy, xz, yz)
    return -by_low * factor, by_high * factor


@shared
def _face(at: Values, y: Side, z: Side, xy: Values, xz: Values, yz: Values) -> Values:
    """Integrate the joint density over the face ``X = at``."""
    y = standardise(y.low - xy * at, y.high - xy * at, (1.0 - xy) * (1.0 + xy))
    z = standardise(z.low - xz * at, z.high - xz * at, (1.0 - xz) * (1.0 + xz))
    return density(at) * rectangle(y, z, (yz - xy * xz) * y.scale * z.scale)[0]
