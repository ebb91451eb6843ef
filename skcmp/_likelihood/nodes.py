"""Adaptive quadrature's nodes: a standard rule, moved to each group's posterior.

A group's path u, its ancestors' standardised effects and then its level's, is an affine function of
standard nodes z. Where all groups share those, a sum over the nodes is a matrix product.

References: Naylor and Smith (1982), "Applications of a method for the efficient computation of
posterior distributions", Applied Statistics 31; for nested levels, Pinheiro and Chao (2006),
"Efficient Laplacian and adaptive Gaussian quadrature algorithms for multilevel generalized linear
mixed models", J. Comput. Graph. Stat. 15.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._likelihood.hierarchy import Level, Posterior


class Nodes(NamedTuple):
    """``u = affine @ (1, z)`` at K nodes, for G groups (or their rows) and Q effects.

    `standard` is (1, z), of shape (1 + Q, K, G), or (1 + Q, K, 1) if shared, and `affine` is
    (Q, 1 + Q, G).
    """

    standard: Floats
    affine: Floats

    def take(self, groups: Integers) -> Nodes:
        standard = self.standard if self._shared else self.standard.take(groups, axis=2)
        return Nodes(standard, self.affine.take(groups, axis=2))

    def evaluate(self, coefficients: Floats, nodes: slice = slice(None)) -> Floats:
        """Affine functions of z, with `coefficients` (any, 1 + Q, G), as (any, K, G)."""
        if self._shared:
            return self.standard[:, nodes, 0].T @ coefficients
        return np.einsum("rkg,arg->akg", self.standard[:, nodes], coefficients)

    def paths(self, last: int = 0) -> Floats:
        """u, (Q, K, G), or only its `last` effects."""
        return self.evaluate(self.affine[-last:])

    def sum_times_paths(self, values: Floats) -> Floats:
        """The sum over the nodes of `values` (any, K, G) times u, as (any, Q, G)."""
        if self._shared:
            moments = self.standard[:, :, 0] @ values
        else:
            moments = np.einsum("rkg,akg->arg", self.standard, values)
        return np.einsum("qrg,arg->aqg", self.affine, moments)

    @property
    def _shared(self) -> bool:
        return self.standard.shape[2] == 1


class LevelRule(NamedTuple):
    """One level's nodes, each of its ancestors' combined with each of its k standard ones.

    `weights` is (k,), and `log_ratio` (ancestors' nodes, k, G) is the log of the prior's density
    over that of the normal approximation to the posterior.
    """

    nodes: Nodes
    weights: Floats
    log_ratio: Floats


def adapted_rules(
    levels: Sequence[Level],
    posteriors: Sequence[Posterior],
    standard_rules: Sequence[tuple[Floats, Floats]],
) -> list[LevelRule]:
    """Move each level's standard nodes, (effects, k, G or 1), which come with their weights."""
    rules, nodes = [], Nodes(np.ones((1, 1, 1)), np.zeros((0, 1, 1)))
    for level, posterior, (z, weights) in zip(levels, posteriors, standard_rules, strict=True):
        nodes = _extended(nodes.take(level.parent), posterior, z)
        root, u = posterior.root, nodes.paths(last=len(z))
        log_root = np.linalg.slogdet(root)[1] if len(z) > 1 else np.log(root[:, 0, 0])
        squares = np.einsum("qkg,qkg->kg", u, u).reshape(-1, len(weights), len(root))
        rules.append(LevelRule(nodes, weights, 0.5 * ((z * z).sum(axis=0) - squares) + log_root))
    return rules


def _extended(above: Nodes, posterior: Posterior, z: Floats) -> Nodes:
    """Append a level: u = mode + gain @ (the ancestors' u less their modes) + root @ z."""
    (n_above, width, n_groups), size = above.affine.shape, len(z)
    affine = np.zeros((n_above + size, width + size, n_groups))
    affine[:n_above, :width] = above.affine
    affine[n_above:, 0] = posterior.mode.T
    affine[n_above:, 1:width] = np.einsum("gqa,arg->qrg", posterior.gain, above.affine[:, 1:])
    affine[n_above:, width:] = posterior.root.transpose(1, 2, 0)
    n_columns = max(above.standard.shape[2], z.shape[2])
    standard = np.empty((width + size, above.standard.shape[1], z.shape[1], n_columns))
    standard[:width], standard[width:] = above.standard[:, :, None], z[:, None]
    return Nodes(standard.reshape(width + size, -1, n_columns), affine)
