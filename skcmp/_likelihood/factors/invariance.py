"""The likelihood does not change when the loadings turn. Make its derivatives agree exactly.

For a skew A, the gradient G by the loadings L is orthogonal to L A, and so the Hessian takes L A to
G A. Quadrature keeps to that only roughly. That matters where the first outcomes fix the rotation
badly: small changes in them then turn L far, which would magnify the error without limit.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from skcmp._common import Floats

#: A turn that moves the loadings by less than this share of another is between empty factors.
_NO_TURN = 1e-6


class Invariance:
    """Derivatives are by `size` parameters, of which the last are the `loadings` (J, K)."""

    def __init__(self, loadings: Floats, size: int) -> None:
        self.shape, self.size = loadings.shape, size
        self.turns = self._turned(loadings)
        self.inverse = np.linalg.pinv(self.turns, _NO_TURN)

    def _turned(self, matrix: Floats) -> Floats:
        """`matrix` A for each plane's A, (size, planes)."""
        planes = list(combinations(range(self.shape[1]), 2))
        turned = np.zeros((*self.shape, len(planes)))
        for plane, (first, second) in enumerate(planes):
            turned[:, first, plane], turned[:, second, plane] = -matrix[:, second], matrix[:, first]
        others = np.zeros((self.size - matrix.size, len(planes)))
        return np.vstack([others, turned.reshape(matrix.size, len(planes))])

    def gradients(self, gradients: Floats) -> Floats:
        """Along the last axis."""
        return gradients - gradients @ self.turns @ self.inverse

    def hessian(self, gradient: Floats, hessian: Floats) -> Floats:
        """The nearest that agrees with `gradient`, one of `gradients`."""
        by_loading = gradient[-np.prod(self.shape) :].reshape(self.shape)
        error = hessian @ self.turns - self._turned(by_loading)
        half = (error - self.inverse.T @ (self.turns.T @ error) / 2) @ self.inverse
        return hessian - half - half.T
