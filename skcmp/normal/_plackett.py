"""The quadrature behind Plackett's identity, and when to trust its result.

The derivative of a normal probability by a correlation is a density, so the probability is its
value under independence plus an integral along a path of correlations. With the correlation
written as ``tanh(s)``, the integrand is analytic in a strip about the real axis however close
the path comes to a singular matrix. So Gauss-Legendre panels of a fixed length in ``s`` reach
rounding error, and their number grows only as ``atanh`` of the correlation.

Reference: Plackett (1954), "A reduction formula for normal multivariate integrals", Biometrika 41.
"""

import math

import numpy as np

from ._elementwise import Values, ceil, clip, log, shared, where

PANEL_LENGTH = 0.8
SMALLEST_PROBABILITY = 1e-12  # below it the integrand is too peaked for the panels
SMALLEST_SHARE = 1e-5  # of the terms that were summed; below it too many digits have cancelled


def unit_gauss_legendre(n_nodes: int) -> tuple[Values, Values]:
    """Return Gauss-Legendre nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
    return (nodes + 1) / 2, weights / 2


NODES, WEIGHTS = unit_gauss_legendre(12)


@shared
def path_panels(correlation: Values) -> tuple[Values, Values]:
    """Return the number and signed length of the panels from 0 to ``atanh(correlation)``.

    The length is NaN unless ``|correlation| < 1``.
    """
    valid = abs(correlation) < 1.0
    span = 0.5 * log(where(valid, (1.0 + correlation) / (1.0 - correlation), 1.0))
    count = clip(ceil(abs(span) / PANEL_LENGTH), 1.0, math.inf)
    return count, where(valid, span / count, math.nan)


@shared
def trusted_log(probability: Values, magnitude: Values) -> Values:
    """Return the logarithm of a sum of terms of size `magnitude`, or NaN if it is inaccurate."""
    trusted = (probability > SMALLEST_PROBABILITY) & (probability > SMALLEST_SHARE * magnitude)
    return where(trusted, log(clip(probability, 0.0, 1.0)), math.nan)
