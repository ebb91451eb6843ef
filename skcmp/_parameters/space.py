"""The coordinates z: standardised, and free of the constraints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcmp._common import Floats, Integers, Mask
from skcmp._parameters.constraints import Equalities, contradiction
from skcmp._parameters.matrices import Matrix, dense, inverse, like, row_norms, scale_rows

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
    basis: Matrix
    inverse: Matrix

    @classmethod
    def standardised(cls, origin: Floats, coordinates: Matrix, kept: Mask) -> Space:
        """`coordinates` is (parameters, kept), and invertible on the rows that are `kept`."""
        square = coordinates[np.flatnonzero(kept)]
        shrinkage = 1 / np.abs(square.diagonal())
        of_kept = scale_rows(shrinkage, inverse(scale_rows(shrinkage, square)).T)
        return cls(origin, coordinates, scale_rows(kept, of_kept[np.cumsum(kept) - 1]).T)

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    @cached_property
    def fixed(self) -> Mask:
        """The parameters that cannot move."""
        return (self.basis != 0).sum(axis=1) == 0

    @cached_property
    def column_of(self) -> Integers:
        """For a parameter that is its origin plus one entry of z, and that entry's only user, the
        entry's place; -1 for any other."""
        used = (self.basis != 0) * 1.0
        single = (used.sum(axis=1) == 1) & (self.basis.sum(axis=1) == 1)
        alone = used @ used.sum(axis=0) == 1
        return np.where(single & alone, used @ np.arange(self.size), -1).astype(np.intp)

    def working(self, z: Floats) -> Floats:
        return self.origin + self.basis @ z

    def locate(self, working: Floats) -> Floats:
        """The point of the space that is nearest to these parameters."""
        return self.inverse @ (working - self.origin)

    def contains(self, working: Floats) -> bool:
        gap = np.abs(self.working(self.locate(working)) - working)
        size = np.abs(working) + abs(self.basis).sum(axis=1)
        return bool((gap <= _MEMBERSHIP_TOLERANCE * size + _RANK_TOLERANCE).all())

    def holding(self, held: Mask, working: Floats) -> Space:
        """The subspace through `working`, a point of this space, in which `held` do not move."""
        others = np.setdiff1d(np.arange(self.size), self.column_of[held])
        space = Space(working, self.basis[:, others], self.inverse[others])
        rows = dense(space.basis[np.flatnonzero(held & ~space.fixed)])
        return space._subspace(working, _unit_rows(rows)[0]) if len(rows) else space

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
        return self._subspace(origin, rows)

    def _subspace(self, origin: Floats, rows: Floats) -> Space:
        """In which ``rows @ z`` does not change."""
        free = like(self.basis, _null_space(rows))
        basis = self.basis @ free
        moves = row_norms(basis) > _RANK_TOLERANCE * row_norms(self.basis)
        return Space(origin, scale_rows(moves, basis), like(basis, free.T @ self.inverse))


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
