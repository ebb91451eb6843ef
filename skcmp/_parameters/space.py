"""The coordinates z: standardised, and free of the constraints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcmp._common import Floats, Integers, Mask
from skcmp._parameters.constraints import Equalities, contradiction

#: Constraints are rows of length 1 in z, so a singular value below this is rounding error.
_RANK_TOLERANCE = 1e-11
#: How far, in z and relative to their targets, constraints may miss before they contradict.
_CONSTRAINT_TOLERANCE = 1e-8
#: How far a point may lie off the space, relative to its size, and still count as in it.
_MEMBERSHIP_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Space:
    """Working parameters are ``origin + basis @ z``; `inverse` maps a change in them to z."""

    origin: Floats
    basis: Floats
    inverse: Floats

    @classmethod
    def standardised(cls, origin: Floats, coordinates: Floats, kept: Mask) -> Space:
        """`coordinates` is (parameters, kept), and invertible on the rows that are `kept`."""
        inverse = np.zeros(coordinates.T.shape)
        size = np.abs(np.diag(coordinates[kept]))
        inverse[:, kept] = np.linalg.inv(coordinates[kept] / size[:, None]) / size
        return cls(origin, coordinates, inverse)

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    @cached_property
    def fixed(self) -> Mask:
        """The parameters that cannot move."""
        return np.count_nonzero(self.basis, axis=1) == 0

    @cached_property
    def column_of(self) -> Integers:
        """For a parameter that is its origin plus one entry of z, and that entry's only user, the
        entry's place; -1 for any other."""
        if not self.size:
            return np.full(len(self.origin), -1)
        used = self.basis != 0
        column = used.argmax(axis=1)
        alone = (used.sum(axis=1) == 1) & (used.sum(axis=0) == 1)[column]
        return np.where(alone & (self.basis[np.arange(len(column)), column] == 1), column, -1)

    def working(self, z: Floats) -> Floats:
        return self.origin + self.basis @ z

    def locate(self, working: Floats) -> Floats:
        """The point of the space that is nearest to these parameters."""
        return self.inverse @ (working - self.origin)

    def contains(self, working: Floats) -> bool:
        gap = np.abs(self.working(self.locate(working)) - working)
        size = np.abs(working) + np.abs(self.basis).sum(axis=1)
        return bool((gap <= _MEMBERSHIP_TOLERANCE * size + _RANK_TOLERANCE).all())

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
        z = np.linalg.lstsq(rows, target, rcond=_RANK_TOLERANCE)[0]
        unmet = np.abs(rows @ z - target) > _CONSTRAINT_TOLERANCE * (1 + np.abs(target).max())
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
        before, after = np.linalg.norm(self.basis, axis=1), np.linalg.norm(basis, axis=1)
        basis[after <= _RANK_TOLERANCE * before] = 0.0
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
    rank = np.count_nonzero(values > _RANK_TOLERANCE)
    rest = np.zeros((rows.shape[1], len(vectors) - rank))
    rest[involved] = vectors[rank:].T
    return np.hstack([free, rest])
