"""The coordinates that the search moves in: standardised, and free of the constraints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skcmp._common import Floats, Mask
from skcmp._parameters.constraints import Equalities, contradiction


@dataclass(frozen=True, eq=False)
class Space:
    """Working parameters are ``origin + basis @ z``; `inverse` maps a change in them to z."""

    origin: Floats
    basis: Floats
    inverse: Floats

    @classmethod
    def standardised(cls, origin: Floats, coordinates: Floats, kept: Mask) -> Space:
        inverse = np.zeros(coordinates.T.shape)
        size = np.abs(np.diag(coordinates[kept]))
        inverse[:, kept] = np.linalg.inv(coordinates[kept] / size[:, None]) / size
        return cls(origin, coordinates, inverse)

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    @property
    def fixed(self) -> Mask:
        """The parameters that cannot move."""
        return np.count_nonzero(self.basis, axis=1) == 0

    def working(self, z: Floats) -> Floats:
        return self.origin + self.basis @ z

    def locate(self, working: Floats) -> Floats:
        """The point of the space that is nearest to these parameters."""
        return self.inverse @ (working - self.origin)

    def contains(self, working: Floats) -> bool:
        gap = np.abs(self.working(self.locate(working)) - working)
        return bool(
            (gap <= 1e-6 * (np.abs(working) + np.abs(self.basis).sum(axis=1)) + 1e-12).all()
        )

    def holding(self, held: Mask, working: Floats) -> Space:
        """The subspace through `working`, a point of this space, in which `held` do not move."""
        free = _null_space(_unit_rows(self.basis[held & ~self.fixed])[0])
        return self._subspace(working, free)

    def constrained(self, equalities: Equalities, names: Sequence[str]) -> Space:
        matrix, values, texts = equalities
        if not len(matrix):
            return self
        rows, norms = _unit_rows(matrix @ self.basis)
        target = (values - matrix @ self.origin) / norms
        z = np.linalg.lstsq(rows, target, rcond=1e-11)[0]
        unmet = np.abs(rows @ z - target) > 1e-8 * (1 + np.abs(target).max())
        if unmet.any():
            involved = np.flatnonzero(matrix[unmet].any(axis=0)).tolist()
            raise contradiction(
                [texts[k] for k in np.flatnonzero(unmet)], [names[k] for k in involved]
            )
        origin = self.working(z)
        for row, value in zip(matrix, values, strict=True):
            if np.count_nonzero(row) == 1:
                origin[row != 0] = value / row.sum()
        return self._subspace(origin, _null_space(rows))

    def _subspace(self, origin: Floats, free: Floats) -> Space:
        basis = self.basis @ free
        basis[np.linalg.norm(basis, axis=1) <= 1e-11 * np.linalg.norm(self.basis, axis=1)] = 0.0
        return Space(origin, basis, free.T @ self.inverse)


def _unit_rows(matrix: Floats) -> tuple[Floats, Floats]:
    norms = np.linalg.norm(matrix, axis=1)
    norms[norms == 0] = 1.0
    return matrix / norms[:, None], norms


def _null_space(rows: Floats) -> Floats:
    """An orthonormal basis that leaves alone the coordinates that the rows do not involve."""
    involved = rows.any(axis=0)
    free = np.eye(rows.shape[1])[:, ~involved]
    if not involved.any():
        return free
    _, values, vectors = np.linalg.svd(rows[:, involved])
    rank = np.count_nonzero(values > 1e-11)
    rest = np.zeros((rows.shape[1], len(vectors) - rank))
    rest[involved] = vectors[rank:].T
    return np.hstack([free, rest])
