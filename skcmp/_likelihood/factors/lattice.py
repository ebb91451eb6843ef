"""The trapezoid rule, for rows whose integrand is cut off at a sharp edge.

On a lattice fine enough for the edge, its error falls exponentially (Trefethen and Weideman 2014).
The integrand is log-concave, so each of its level sets is in one piece.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._likelihood.factors.integrand import FactorIntegrand
from skcmp._likelihood.factors.modes import Modes, unit_axes, volumes
from skcmp._likelihood.quadrature import count_nodes

#: The lattice's spacing is this over the root of the points, in widths of the sharpest feature. At
#: a spacing h, an edge is missed by exp(-2 pi^2 / h^2) of its own mass: 2e-4 for 12 points.
_SPACING = 5.2
#: The lattice reaches to where the log integrand has fallen by this, plus so much for each point.
_DEPTH, _DEPTH_PER_POINT, _GREATEST_DEPTH = 5.0, 0.6, 25.0
#: It is made coarser if it would have more nodes than this many Gauss-Hermite rules.
_MOST_RULES = 30
#: The bits for each of a node's coordinates on the lattice, in one integer with its row.
_BITS = 14


def lattice_rules(
    integrand: FactorIntegrand, modes: Modes, spread: Floats, points: int
) -> Iterator[tuple[Integers, Floats, Floats]]:
    """Batches of rows (n,) with their nodes (n, Q, K) and log weights (n, Q), given roughly their
    posterior covariances, `spread`. A row with fewer nodes than Q has others of no weight."""
    axes = _axes(integrand, modes, spread, points)
    places, factors = _fill(integrand, modes, axes, _depth(points))
    factors, counts = factors.take(np.argsort(places, kind="stable"), 0), np.bincount(places)
    firsts, log_volumes = np.cumsum(counts) - counts, np.log(volumes(axes))
    left = np.argsort(-counts, kind="stable")
    while len(left):
        numbers = np.arange(counts[left[0]])
        batch, left = np.split(left, [integrand.rows_at_once(len(numbers))])
        real = numbers < counts[batch, None]
        log_weights = np.where(real, log_volumes[batch, None], -np.inf)
        yield modes.rows[batch], factors.take(firsts[batch, None] + numbers * real, 0), log_weights


def _depth(points: int) -> float:
    return min(_DEPTH + _DEPTH_PER_POINT * points, _GREATEST_DEPTH)


def _axes(integrand: FactorIntegrand, modes: Modes, spread: Floats, points: int) -> Floats:
    """The steps between each row's nodes, (n, K, K).

    They resolve each outcome's greatest curvature within the row's reach. The curvature at the
    mode is added, since an error in the bulk of the integrand counts in full.
    """
    size, radius = modes.factors.shape[1], math.sqrt(2 * _depth(points))
    means, reach = modes.factors @ integrand.slopes.T, radius * integrand.sds_of_means(spread)
    below, above = (-integrand.terms(modes.rows, means + s * reach).by_shift_twice for s in (-1, 1))
    sharpest = integrand.precision(np.maximum(below, above)) + modes.precision
    axes = unit_axes(sharpest) * _SPACING / math.sqrt(points)
    ball = (math.sqrt(math.pi) * radius) ** size / math.gamma(size / 2 + 1)
    expected = ball * np.sqrt(np.abs(np.linalg.det(spread))) / volumes(axes)
    excess = np.maximum(expected / (_MOST_RULES * count_nodes(points, [size])), 1)
    return axes * excess[:, None, None] ** (1 / size)


def _fill(
    integrand: FactorIntegrand, modes: Modes, axes: Floats, depth: float
) -> tuple[Integers, Floats]:
    """Outward from each mode, layer by layer, until the log integrand has fallen by `depth`.

    Returns each node's place among the `modes`, and its factors.
    """
    size, middle = axes.shape[1], 1 << (_BITS - 1)
    shifts = _BITS * np.arange(size, dtype=np.int64)
    moves = np.append(1 << shifts, -(1 << shifts))
    layer = (np.arange(len(axes), dtype=np.int64) << (_BITS * size)) + (middle << shifts).sum()
    previous, outside, places, nodes = layer[:0], layer[:0], list[Integers](), list[Floats]()
    while len(layer) and len(nodes) < middle:
        place = layer >> (_BITS * size)
        steps = ((layer[:, None] >> shifts) & (2 * middle - 1)) - float(middle)
        places.append(place)
        nodes.append(
            modes.factors.take(place, 0) + np.einsum("na,nak->nk", steps, axes.take(place, 0))
        )
        inside = integrand.log_values(modes.rows[place], nodes[-1]) > modes.peak[place] - depth
        outside = np.append(outside, layer[~inside])
        # A neighbour of this layer is new unless it is in the last one, or was found to be outside.
        known, previous = np.append(previous, outside), layer[inside]
        layer = _new((previous + moves[:, None]).ravel(), known)
    return np.concatenate(places), np.concatenate(nodes)


def _new(keys: Integers, known: Integers) -> Integers:
    """As `numpy.setdiff1d`, but far quicker where both are a few sorted runs."""
    tagged = np.sort(np.append(2 * known, 2 * keys + 1), kind="stable")
    merged = tagged >> 1
    return merged[(np.diff(merged, prepend=-1) > 0) & (tagged & 1 == 1)]
