"""Rules for integrating over a continuous outcome, and for summing over a count.

A rule covers seven standard deviations of the latent variable on either side, in pieces between
the points at which the integrand may jump. A row gets more nodes until two rules agree.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import roots_legendre

from skcmp._common import Floats, Integers
from skcmp._model.system import System

#: The number of nodes in each successive rule.
NODES = (48, 64, 192, 512)
#: Relative differences between successive rules: enough to stop, and too much for the last.
SETTLED, UNUSABLE = 1e-6, 1e-3
#: The nodes for a run of whole numbers; one with up to twice as many is summed term by term.
NODES_IN_A_RUN = 16

#: Standard deviations on either side, beyond which lies a probability of 1e-12.
_REACH = 7.0
#: Nodes evaluated at once, which bounds the memory that the designs take.
_NODES_IN_A_BATCH = 100_000
_legendre = cache(roots_legendre)


class WeightedNodes(NamedTuple):
    """Each node's row, value and weight."""

    rows: Integers
    values: Floats
    weights: Floats

    def batches(self) -> Iterator[WeightedNodes]:
        for start in range(0, len(self.rows), _NODES_IN_A_BATCH):
            yield WeightedNodes(*(array[start : start + _NODES_IN_A_BATCH] for array in self))


def thresholds(system: System, column: str) -> list[float]:
    """The numbers with which a formula or a `where` compares the column, in order."""
    readers = [
        *(predictor.design for predictor in system.predictors),
        *(component.scale for component in system.components),
        *(specification.where for specification in system.specifications),
    ]
    return sorted({limit for reader in readers if reader for limit in reader.thresholds(column)})


def likely_range(mean: Floats, sd: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The part of an interval that holds all but a negligible share of its normal mass."""
    reach = np.hypot(np.clip(mean, lower, upper) - mean, _REACH * sd)
    return np.maximum(lower, mean - reach), np.minimum(upper, mean + reach)


def interval_nodes(lower: Floats, upper: Floats, count: int) -> Iterator[WeightedNodes]:
    """Gauss-Legendre nodes, in batches. A row with an empty interval has none."""
    nodes, weights = _legendre(count)
    every = np.flatnonzero(lower < upper)
    size = max(1, _NODES_IN_A_BATCH // count)
    for start in range(0, len(every), size):
        rows = every[start : start + size]
        middle, half = 0.5 * (lower[rows] + upper[rows]), 0.5 * (upper[rows] - lower[rows])
        yield WeightedNodes(
            np.tile(rows, count),
            (middle + half * nodes[:, None]).ravel(),
            (half * weights[:, None]).ravel(),
        )


def run_nodes(below: Floats, last: Floats, longest_exact: int) -> Iterator[WeightedNodes]:
    """Nodes for each row's sum over the whole numbers in ``(below, last]``, in batches.

    A run of up to `longest_exact` numbers has them all as nodes.
    """
    length = np.where(last > below, last - below, 0.0)
    is_long = length > max(longest_exact, 2 * NODES_IN_A_RUN)

    counts = np.where(is_long, 0, length).astype(np.intp)
    rows = np.repeat(np.arange(len(counts)), counts)
    place = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    yield from WeightedNodes(rows, below[rows] + 1 + place, np.ones(len(rows))).batches()

    if len(rows := np.flatnonzero(is_long)):
        lengths, which = np.unique(length[rows], return_inverse=True)
        places, weights = summation_rule(lengths)
        values = below[rows, None] + 1 + places[which]
        nodes = WeightedNodes(
            np.repeat(rows, NODES_IN_A_RUN), values.ravel(), weights[which].ravel()
        )
        yield from nodes.batches()


def summation_rule(lengths: Floats) -> tuple[Floats, Floats]:
    """Whole nodes and weights, (lengths, n), for a sum over 0, ..., N - 1 for each length N.

    The polynomials that are orthogonal on those numbers, scaled to x in (-1, 1), satisfy

        p_(k+1) = x p_k - b_k p_(k-1),    b_k = k^2 (1 - k^2 / N^2) / (4 k^2 - 1)

    The nodes are the roots of p_n, which would make a Gauss rule, rounded to whole numbers. The
    weights then make the rule exact below degree n: they sum p_0 to N, and the others to 0.
    """
    n, size = NODES_IN_A_RUN, lengths[:, None]
    k = np.arange(1, n)
    b = k**2 * (1 - (k / size) ** 2) / (4 * k**2 - 1)
    jacobi = np.zeros((len(lengths), n, n))
    jacobi[:, k, k - 1] = np.sqrt(b)
    nodes = np.round(0.5 * (np.linalg.eigvalsh(jacobi) * size + size - 1))

    x = (2 * nodes - size + 1) / size
    polynomials = [np.ones_like(x), x]
    for degree in range(1, n - 1):
        polynomials.append(x * polynomials[-1] - b[:, [degree - 1]] * polynomials[-2])
    sums = np.zeros((len(lengths), n, 1))
    sums[:, 0] = size
    return nodes, np.linalg.solve(np.stack(polynomials, axis=1), sums)[..., 0]
