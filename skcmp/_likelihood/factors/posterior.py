"""Each row's nodes: the distribution of its factors given its outcomes, as a discrete one.

A row first gets a Gauss-Hermite rule about its mode (Liu and Pierce 1994). That fails where a small
unique variance cuts the integrand off at a sharp edge. Such a row gets the trapezoid rule instead,
on a lattice fine enough for the edge, whose error falls exponentially (Trefethen and Weideman
2014). The integrand is log-concave, so it has one mode and each of its level sets is in one piece.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import eval_hermitenorm, gammaln

from skcmp._common import Floats, Integers
from skcmp._likelihood.factors.integrand import FactorIntegrand, log_prior
from skcmp._likelihood.quadrature import grid, points_per_dimension

#: A mode is found once its Newton decrement is below this. Even at an edge that takes few steps.
_MODE_TOL, _MOST_STEPS = 1e-8, 60
#: The error that Gauss-Hermite may make on a row is (this / points)^6: 1e-5 for 12 points.
_TOLERANCE_SCALE, _TOLERANCE_POWER = 1.76, 6
#: With more factors than this, a lattice has too many nodes.
_MOST_LATTICE_FACTORS = 3
#: The lattice's spacing is this over the root of the points, in widths of the sharpest feature. At
#: a spacing h, an edge is missed by exp(-2 pi^2 / h^2) of its own mass: 2e-4 for 12 points.
_SPACING = 5.2
#: The lattice reaches to where the log integrand has fallen by this, plus so much for each point.
_DEPTH, _DEPTH_PER_POINT, _GREATEST_DEPTH = 5.0, 0.6, 25.0
#: It is made coarser if it would have more nodes than this many Gauss-Hermite rules.
_MOST_RULES = 30
#: The bits for each of a node's coordinates on the lattice, in one integer with its row.
_BITS = 14
#: A node with less than this share of its row's integral is left out of expectations.
_NEGLIGIBLE_SHARE = 1e-11


class FactorPosterior(NamedTuple):
    """Each row's `log_integral` (n,), and N nodes in the order of their `rows`: their `factors`
    (N, K) and their `shares` of the integral."""

    log_integral: Floats
    rows: Integers
    factors: Floats
    shares: Floats


class _Modes(NamedTuple):
    """For each row, the mode (n, K), the log integrand there, and minus its Hessian (n, K, K)."""

    factors: Floats
    peak: Floats
    precision: Floats


class _Nodes(NamedTuple):
    """`masses` are weights times the integrand, relative to its peak."""

    rows: Integers
    factors: Floats
    masses: Floats


def posterior_of(integrand: FactorIntegrand, points: int) -> FactorPosterior:
    modes, (count, size) = _find_modes(integrand), (len(integrand.lower), integrand.slopes.shape[1])
    order = points_per_dimension(points, [size])
    nodes = _gauss_hermite(integrand, modes, order)
    if size <= _MOST_LATTICE_FACTORS:
        tolerance = (_TOLERANCE_SCALE / points) ** _TOLERANCE_POWER
        rough = _errors(nodes.masses.reshape(count, -1), size, order) > tolerance
        if rough.any():
            rows = np.flatnonzero(rough)
            axes = _lattice_axes(integrand, modes, nodes, rows, points)
            finer = _fill_lattice(integrand, modes, rows, axes, _depth(points))
            pairs = zip(nodes, finer, strict=True)
            nodes = _Nodes(*(np.concatenate([old[~rough[nodes.rows]], new]) for old, new in pairs))
    totals = np.bincount(nodes.rows, nodes.masses, count)
    shares = nodes.masses / totals[nodes.rows]
    kept = np.flatnonzero(~(shares < _NEGLIGIBLE_SHARE))
    kept = kept[np.argsort(nodes.rows[kept], kind="stable")]
    log_integral = modes.peak + np.log(totals)
    return FactorPosterior(log_integral, nodes.rows[kept], nodes.factors[kept], shares[kept])


def _find_modes(integrand: FactorIntegrand) -> _Modes:
    """By Newton's method from zero, halving a row's step while it leads downhill."""
    count, size = len(integrand.lower), integrand.slopes.shape[1]
    factors, steps = np.zeros((count, size)), np.zeros((count, size))
    peak, precision = np.full(count, -np.inf), np.tile(np.eye(size), (count, 1, 1))
    rows = np.arange(count)
    for _ in range(_MOST_STEPS):
        trial = factors[rows] + steps[rows]
        terms = integrand.terms(rows, trial @ integrand.slopes.T)
        value = log_prior(trial) + terms.logp.sum(axis=1)
        uphill = value > peak[rows]
        moved, halved = rows[uphill], rows[~uphill]
        factors[moved], peak[moved] = trial[uphill], value[uphill]
        precision[moved] = integrand.precision(-terms.by_shift_twice[uphill])
        gradient = -(trial + terms.by_shift @ integrand.slopes)[uphill]
        steps[moved] = np.linalg.solve(precision[moved], gradient[:, :, None])[:, :, 0]
        steps[halved] /= 2
        rows = rows[
            np.einsum("na,nab,nb->n", steps[rows], precision[rows], steps[rows]) > _MODE_TOL
        ]
        if not len(rows):
            break
    return _Modes(factors, peak, precision)


def _unit_axes(precision: Floats) -> Floats:
    """Rows that each have length 1 under the precision, and are orthogonal; (n, K, K)."""
    return np.linalg.inv(np.linalg.cholesky(precision))


def _volumes(axes: Floats) -> Floats:
    return np.diagonal(axes, axis1=1, axis2=2).prod(axis=1)


def _gauss_hermite(integrand: FactorIntegrand, modes: _Modes, order: int) -> _Nodes:
    count, size = modes.factors.shape
    (standard, weights), axes = grid(size, order), _unit_axes(modes.precision)
    rows = np.repeat(np.arange(count), len(weights))
    factors = (modes.factors[:, None] + standard @ axes).reshape(-1, size)
    heights = integrand.log_values(rows, factors).reshape(count, -1) - modes.peak[:, None]
    masses = np.exp(heights - log_prior(standard)) * weights * _volumes(axes)[:, None]
    return _Nodes(rows, factors, masses.ravel())


def _errors(masses: Floats, size: int, order: int) -> Floats:
    """An estimate of each row's relative error under Gauss-Hermite.

    In Hermite polynomials, the error is the integrand's coefficient of degree 2 `order`. While they
    fall geometrically, that is the square of the last ones that the rule can measure.
    """
    coefficients = masses @ _last_polynomials(size, order) / masses.sum(axis=1, keepdims=True)
    return (coefficients**2).sum(axis=1)


@lru_cache(maxsize=16)
def _last_polynomials(size: int, order: int) -> Floats:
    """At the rule's nodes, the orthonormal polynomials of the two highest total degrees."""
    standard, degrees = grid(size, order)[0], np.indices((order,) * size).reshape(size, -1).T
    degrees = degrees[np.isin(degrees.sum(axis=1), (max(order - 2, 1), order - 1))]
    by_factor = eval_hermitenorm(degrees, standard[:, None]) * np.exp(-0.5 * gammaln(degrees + 1))
    return by_factor.prod(axis=2)


def _depth(points: int) -> float:
    return min(_DEPTH + _DEPTH_PER_POINT * points, _GREATEST_DEPTH)


def _lattice_axes(
    integrand: FactorIntegrand, modes: _Modes, nodes: _Nodes, rows: Integers, points: int
) -> Floats:
    """The steps between these rows' nodes, (rows, K, K), given their Gauss-Hermite `nodes`.

    They resolve each outcome's greatest curvature within the row's reach. The curvature at the
    mode is added, since an error in the bulk of the integrand counts in full.
    """
    count, size = modes.factors.shape
    masses = nodes.masses.reshape(count, -1)[rows]
    offsets = nodes.factors.reshape(count, -1, size)[rows] - modes.factors[rows, None]
    spread = (
        (offsets.swapaxes(1, 2) * masses[:, None]) @ offsets / masses.sum(axis=1)[:, None, None]
    )
    radius = math.sqrt(2 * _depth(points))
    reach = radius * np.sqrt(spread.reshape(len(rows), -1) @ integrand.squares.T)
    means = modes.factors[rows] @ integrand.slopes.T
    below, above = (-integrand.terms(rows, means + s * reach).by_shift_twice for s in (-1, 1))
    sharpest = integrand.precision(np.maximum(below, above)) + modes.precision[rows]
    axes = _unit_axes(sharpest) * _SPACING / math.sqrt(points)
    ball = (math.sqrt(math.pi) * radius) ** size / math.gamma(size / 2 + 1)
    expected = ball * np.sqrt(np.abs(np.linalg.det(spread))) / _volumes(axes)
    excess = np.maximum(expected / (_MOST_RULES * masses.shape[1]), 1)
    return axes * excess[:, None, None] ** (1 / size)


def _fill_lattice(
    integrand: FactorIntegrand, modes: _Modes, rows: Integers, axes: Floats, depth: float
) -> _Nodes:
    """Outward from each mode, layer by layer, until the log integrand has fallen by `depth`."""
    size, middle = axes.shape[1], 1 << (_BITS - 1)
    shifts = _BITS * np.arange(size, dtype=np.int64)
    moves, volumes = np.append(1 << shifts, -(1 << shifts)), _volumes(axes)
    layer = (np.arange(len(rows), dtype=np.int64) << (_BITS * size)) + (middle << shifts).sum()
    previous, outside, found = layer[:0], layer[:0], list[_Nodes]()
    while len(layer) and len(found) < middle:
        place = layer >> (_BITS * size)
        steps, owners = (layer[:, None] >> shifts) % (2 * middle) - middle, rows[place]
        factors = modes.factors[owners] + np.einsum("na,nak->nk", steps, axes[place])
        heights = integrand.log_values(owners, factors) - modes.peak[owners]
        found.append(_Nodes(owners, factors, np.exp(heights) * volumes[place]))
        inside = heights > -depth
        outside = np.append(outside, layer[~inside])
        # A neighbour of this layer is new unless it is in the last one, or was found to be outside.
        neighbours = np.unique(layer[inside, None] + moves)
        known, previous = np.append(previous, outside), layer[inside]
        layer = np.setdiff1d(neighbours, known, assume_unique=True)
    return _Nodes(*(np.concatenate(part) for part in zip(*found, strict=True)))
