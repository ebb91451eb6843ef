"""Nodes and weights for expectations over a standard normal vector.

References: Smolyak (1963), in the form of Heiss and Winschel (2008), "Likelihood approximation by
numerical integration on sparse grids", J. Econometrics 144; for the cubic rule, Stroud (1971),
"Approximate Calculation of Multiple Integrals".
"""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from skcmp._common import Floats
from skcmp.normal._points import make_points, uniforms
from skcmp.normal._rule import Rule

#: In four or five dimensions a product rule is far more accurate than a sparse one of its size.
_SPARSE_FROM = 6
#: Nodes this far out, some 13 sds, add nothing even where the posterior is skewed.
_NEGLIGIBLE_WEIGHT = 1e-40
#: Three or more effects share this many times the points asked for: 12 become 6 each for three.
_SHARED_POINTS = 1.5


def points_per_dimension(points: int, sizes: Sequence[int]) -> int:
    """All `points` for one or two effects; with more, fewer each, to keep the grid in reach."""
    return points if sum(sizes) <= 2 else max(2, math.ceil(_SHARED_POINTS * points / sum(sizes)))


def count_nodes(points: int, sizes: Sequence[int]) -> int:
    """How many times each row is evaluated, at most, for levels with these numbers of effects."""
    order = points_per_dimension(points, sizes)
    return math.prod(
        order**size if size < _SPARSE_FROM else math.comb(2 * size + order - 1, order - 1)
        for size in sizes
    )


@lru_cache(maxsize=64)
def grid(size: int, order: int) -> tuple[Floats, Floats]:
    """Nodes (K, size) and weights (K,), exact for polynomials of degree below 2 `order`.

    Below six dimensions this is a product of Gauss-Hermite rules; from there on, Smolyak's sparse
    combination of such products, some of whose weights are negative.
    """
    if size < _SPARSE_FROM:
        nodes, weights = _product([order] * size)
    else:
        nodes, weights = _smolyak(size, order)
    kept = np.abs(weights) > _NEGLIGIBLE_WEIGHT
    return nodes[kept], weights[kept]


def _product(orders: Sequence[int]) -> tuple[Floats, Floats]:
    rules = [roots_hermitenorm(order) for order in orders]
    nodes = np.array(list(itertools.product(*(nodes for nodes, _ in rules))))
    weights = np.prod(list(itertools.product(*(weights for _, weights in rules))), axis=1)
    return nodes, weights / weights.sum()


def _smolyak(size: int, order: int) -> tuple[Floats, Floats]:
    """Sum the products whose points exceed one in each dimension by `excess` in all, each times

    (-1)^(order - 1 - excess) C(size - 1, order - 1 - excess).
    """
    all_nodes, all_weights = [], []
    for excess in range(max(0, order - size), order):
        sign = (-1) ** (order - 1 - excess) * math.comb(size - 1, order - 1 - excess)
        for raised in itertools.combinations_with_replacement(range(size), excess):
            nodes, weights = _product([1 + raised.count(axis) for axis in range(size)])
            all_nodes.append(nodes)
            all_weights.append(sign * weights)
    nodes, place = np.unique(np.vstack(all_nodes).round(14) + 0.0, axis=0, return_inverse=True)
    return nodes, np.bincount(place.ravel(), np.concatenate(all_weights))


def cubic_rule(size: int) -> tuple[Floats, Floats]:
    """The 2 `size` nodes that are exact for cubics: enough where the integrand is itself normal."""
    nodes = np.sqrt(size) * np.vstack([np.eye(size), -np.eye(size)])
    return nodes, np.full(2 * size, 0.5 / size)


def draws(size: int, count: int, rule: Rule, keys: np.ndarray) -> tuple[Floats, Floats]:
    """Antithetic draws (size, K, groups), rescaled so that each group's covariance is exact."""
    pairs = max((count + 1) // 2, size + 1)
    points = make_points(Rule(pairs, sequence=rule.sequence, seed=rule.seed), size)
    half = ndtri(uniforms(points, keys, slice(0, pairs)))
    root = np.linalg.cholesky(half @ half.swapaxes(1, 2) / pairs)
    half = np.linalg.solve(root, half).transpose(1, 2, 0)
    return np.concatenate([half, -half], axis=1), np.full(2 * pairs, 0.5 / pairs)
