"""The rotation that makes a matrix lower triangular, and its derivatives.

With A the first K rows of L (m, K), Q is the rotation for which T = A Q is lower triangular. A
change in A keeps it so if dQ = Q W, where W is skew and cancels what X has above its diagonal:

    X = T^-1 dA Q,        W = above(X)' - above(X)

A second change b moves the X of a first change a by X_a W_b - (X_b + W_b) X_a.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcmp._common import Floats


@dataclass(frozen=True, eq=False)
class Rotation:
    """The diagonal of T has these `signs`, but for its last entry, which is free to pass zero.

    Derivatives are by the entries of `loadings`, row by row.
    """

    loadings: Floats
    signs: Floats

    @cached_property
    def matrix(self) -> Floats:
        """Q, (K, K)."""
        orthogonal, upper = np.linalg.qr(self.loadings[: len(self.signs)].T)
        orthogonal = orthogonal * np.where(np.diagonal(upper) * self.signs < 0, -1, 1)
        orthogonal[:, -1] *= np.sign(np.linalg.det(orthogonal))
        return orthogonal

    @cached_property
    def turned(self) -> Floats:
        """L Q."""
        return self.loadings @ self.matrix

    @cached_property
    def _changes(self) -> Floats:
        """X for each entry of A, (K^2, K, K). Its last row has no effect, and is left at zero."""
        size = len(self.signs)
        inverse = np.zeros((size, size))
        inverse[:-1, :-1] = np.linalg.inv(self.turned[: size - 1, :-1])
        return inverse @ np.eye(size * size).reshape(-1, size, size) @ self.matrix

    def jacobian(self) -> Floats:
        """Of L Q, (m K, m K)."""
        jacobian = np.kron(np.eye(len(self.loadings)), self.matrix.T)
        by_turning = self.turned @ _skew(self._changes)
        jacobian[:, : len(by_turning)] += by_turning.reshape(len(by_turning), -1).T
        return jacobian

    def curvature(self, weights: Floats) -> Floats:
        """The Hessian of ``sum(weights * L Q)``, (m K, m K)."""
        changes, count = self._changes, len(self._changes)
        turns = _skew(changes)
        hessian = np.zeros((self.loadings.size, self.loadings.size))
        hessian[:count] = (weights @ (self.matrix @ turns).swapaxes(1, 2)).reshape(count, -1)
        hessian = hessian + hessian.T
        moved = changes[:, None] @ turns - (changes + turns) @ changes[:, None]
        second = turns @ turns[:, None] + _skew(moved)
        hessian[:count, :count] += (second * (self.turned.T @ weights)).sum(axis=(2, 3))
        return hessian


def _skew(changes: Floats) -> Floats:
    above = np.triu(changes, 1)
    return above.swapaxes(-1, -2) - above
