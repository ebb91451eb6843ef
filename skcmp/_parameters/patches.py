"""Coordinates in which a correlation matrix is valid wherever they go, boundary included.

A correlation matrix is C = L L' for an L whose rows have length 1. Each row is the stereographic
image of a free vector u, with v = u / 2 and s = v'v:

    l = (2 v, 1 - s) / (1 + s),        R = (1 - floor) C + floor I

So no eigenvalue of R is below `floor`. The boundary, where a row's last entry is 0, lies at the
finite |u| = 2, and R is quadratic in the distance from it. A maximum on the boundary is therefore
an ordinary stationary point, to which Newton's method converges as fast as to any other. See (8) in
docs/mathematics.md; the idea is that of Pinheiro and Bates (1996) and Burer and Monteiro (2003).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpstrf

from skcmp._common import Floats, Integers

#: A pivot of C below this is rounding error, so the rest of its factor is zero.
_NO_PIVOT = 1e-15


@dataclass(frozen=True, eq=False)
class Patch(ABC):
    """Free coordinates u, (q,), for the q parameters at `positions`, on their natural scale. They
    describe `size` variables, with no margin below `floor`."""

    positions: Integers
    size: int
    floor: float

    @abstractmethod
    def values(self, u: Floats) -> Floats: ...

    @abstractmethod
    def jacobian(self, u: Floats) -> Floats:
        """Shape (values, coordinates)."""

    @abstractmethod
    def curvature(self, u: Floats, gradient: Floats) -> Floats:
        """The Hessian of ``gradient @ values(u)``."""

    @abstractmethod
    def locate(self, values: Floats, margin: float) -> Floats:
        """The coordinates of these values, moved in until they are `margin` off the boundary."""


@dataclass(frozen=True, eq=False)
class UnitRows:
    """Rows of length 1 from the rows of `u` (m, k): k entries each in `head`, and the `last`."""

    u: Floats

    @staticmethod
    def locate(head: Floats, last: Floats) -> Floats:
        return 2 * head / (1 + last[:, None])

    @cached_property
    def _denominator(self) -> Floats:
        return 1 + 0.25 * (self.u**2).sum(axis=1)

    @cached_property
    def head(self) -> Floats:
        return self.u / self._denominator[:, None]

    @cached_property
    def last(self) -> Floats:
        return 2 / self._denominator - 1

    def slopes(self) -> tuple[Floats, Floats]:
        """The derivatives by u[i, a] of head[i], (m, a, k), and of last[i], (m, a)."""
        outer = self.head[:, :, None] * self.head[:, None, :]
        by_head = np.eye(self.u.shape[1]) / self._denominator[:, None, None] - 0.5 * outer
        return by_head, -self.head / self._denominator[:, None]

    def curvature(self, by_head: Floats, by_last: Floats) -> Floats:
        """For each row, the Hessian in u of f = by_head @ head + by_last * last, (m, k, k).

        With w = f + by_last and d = 1 + s, the gradient is g = (by_head - w u / 2) / d, and the
        Hessian is -(w I + u g' + g u') / 2d.
        """
        weight = (by_head * self.head).sum(axis=1) + by_last * (1 + self.last)
        gradient = (by_head - 0.5 * weight[:, None] * self.u) / self._denominator[:, None]
        outer = self.u[:, :, None] * gradient[:, None, :]
        hessian = weight[:, None, None] * np.eye(self.u.shape[1]) + outer + outer.swapaxes(1, 2)
        return -0.5 * hessian / self._denominator[:, None, None]


@dataclass(frozen=True, eq=False)
class CholeskyPatch(Patch):
    """For m variables with a parameter for each pair. L is lower triangular, and u fills the
    entries below its diagonal, row by row; `positions` are those of the same entries of R."""

    @classmethod
    def around(cls, correlation: Floats, positions: Integers, floor: float) -> CholeskyPatch:
        """The patch that suits this matrix; `positions` is (m, m).

        The variables are taken in the order of a pivoted Cholesky factor. A rank that is lost is
        then lost in the last columns, which leaves no coordinate without effect.
        """
        order = dpstrf(correlation, lower=True)[1] - 1
        below = np.tril_indices(len(order), -1)
        return cls(positions[np.ix_(order, order)][below], len(order), floor)

    @cached_property
    def _below(self) -> tuple[Integers, Integers]:
        rows, columns = np.tril_indices(self.size, -1)
        return rows, columns

    def _rows(self, u: Floats) -> tuple[UnitRows, Floats]:
        rows = UnitRows(self._lower(u))
        return rows, rows.head + np.diag(rows.last)

    def _lower(self, entries: Floats) -> Floats:
        matrix = np.zeros((self.size, self.size))
        matrix[self._below] = entries
        return matrix

    def _row_slopes(self, rows: UnitRows) -> Floats:
        """The derivative by each coordinate of the row of L that it belongs to, (q, m)."""
        by_head, by_last = rows.slopes()
        slopes = by_head[self._below]
        slopes[np.arange(len(slopes)), self._below[0]] = by_last[self._below]
        return slopes

    def values(self, u: Floats) -> Floats:
        factor = self._rows(u)[1]
        return (1 - self.floor) * (factor @ factor.T)[self._below]

    def jacobian(self, u: Floats) -> Floats:
        """dC_ij = dl_i . l_j + l_i . dl_j."""
        rows, factor = self._rows(u)
        products = factor @ self._row_slopes(rows).T
        first, second = self._below
        through_first = products[second] * (first[:, None] == first)
        through_second = products[first] * (second[:, None] == first)
        return (1 - self.floor) * (through_first + through_second)

    def curvature(self, u: Floats, gradient: Floats) -> Floats:
        """With the gradient as a symmetric matrix W, the function is trace(L' W L) / 2."""
        rows, factor = self._rows(u)
        weights = self._lower((1 - self.floor) * gradient)
        weights += weights.T
        slopes, (row, column) = self._row_slopes(rows), self._below
        between_rows = weights[np.ix_(row, row)] * (slopes @ slopes.T)
        pull = weights @ factor
        by_row = rows.curvature(np.tril(pull, -1), np.diag(pull))
        within_row = by_row[row[:, None], column[:, None], column] * (row[:, None] == row)
        return between_rows + within_row

    def locate(self, values: Floats, margin: float) -> Floats:
        lower = self._lower(values / (1 - self.floor))
        lowest = 1 + np.linalg.eigvalsh(lower + lower.T)[0]
        if lowest < margin:
            lower *= (1 - margin) / (1 - lowest)
        factor = _semidefinite_factor(lower + np.eye(self.size))
        factor /= np.linalg.norm(factor, axis=1, keepdims=True)
        return UnitRows.locate(np.tril(factor, -1), np.diag(factor))[self._below]


def _semidefinite_factor(lower: Floats) -> Floats:
    """The Cholesky factor of a matrix that may be singular, from its lower triangle."""
    factor = np.zeros_like(lower)
    for k in range(len(lower)):
        rest = lower[k:, k] - factor[k:, :k] @ factor[k, :k]
        if rest[0] > _NO_PIVOT:
            factor[k:, k] = rest / np.sqrt(rest[0])
    return factor
