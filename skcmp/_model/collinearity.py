"""A triangular factor of a design's second moments, and the columns that earlier ones determine.

A column is collinear when the earlier ones leave next to none of its variance. But they leave next
to none of the cube of a year either, though what they do leave is exact. So a column that is known
to be exact is judged by a finer rule, on a factor that is computed to full precision.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf

from skcmp._common import Floats, Mask
from skcmp._data.design import Term

#: Collinear below this share of its variance: data that were stored in seven digits leave less.
_COLLINEAR = 1e-11
#: A factor of the second moments loses twice the digits that one of the columns themselves does.
#: It is trusted while every column keeps more than this share of its variance.
_TRUSTED = 1e-7
#: Rounding error in a sum of columns, relative to their sizes, with a margin of 500.
_ROUNDING = 1e-13
#: A column is constant if its sd is below this share of its mean.
_CONSTANT = 1e-14
#: Rounding to whole numbers cannot leave more than this.
_HALF_A_UNIT = 0.5
#: Under a ridge penalty no column is collinear, however small the penalty.
_LEAST_RIDGE = 1e-8
#: Rows that are factorised at once, which bounds the memory.
_ROWS_AT_ONCE = 16_384


class DesignColumns:
    """k columns, as the rows of `centred`, each divided by its `size`.

    `moments` (k, k) are about the mean if the model has a constant, and else about zero. They
    include the ridge, and have a diagonal of 1, or of 0 for a column that is nothing.
    """

    def __init__(
        self,
        centred: Floats,
        means: Floats,
        weights: Floats | None,
        has_constant: bool,
        ridge: float,
        terms: Sequence[Term],
    ) -> None:
        self.centred, self.means, self.terms = centred, means, terms
        self._rooted = centred if weights is None else centred * np.sqrt(weights)
        self._total = centred.shape[1] if weights is None else weights.sum()
        gram = self._rooted @ self._rooted.T / self._total
        self._varies = np.diag(gram) > (_CONSTANT * means) ** 2
        gram *= np.outer(self._varies, self._varies)
        self.sd = np.sqrt(np.diag(gram))
        self._extra_rows = np.empty((0, len(means))) if has_constant else means[None]
        if ridge:
            penalty = np.diag(self.sd * np.sqrt(max(ridge / self._total, _LEAST_RIDGE)))
            self._extra_rows = np.vstack([self._extra_rows, penalty])
        gram += self._extra_rows.T @ self._extra_rows
        self.size = np.sqrt(np.diag(gram))
        self.size[self.size == 0] = 1.0
        self.moments = gram / np.outer(self.size, self.size)

    def reduced(self) -> Floats:
        """At most k rows that have the same `moments`, by orthogonal transformations."""
        rows = self._extra_rows / self.size
        scale = self._varies / (self.size * np.sqrt(self._total))
        for start in range(0, self._rooted.shape[1], _ROWS_AT_ONCE):
            part = self._rooted[:, start : start + _ROWS_AT_ONCE].T * scale
            rows = np.asarray(np.linalg.qr(np.vstack([rows, part]), mode="r"))
        return rows

    def are_whole(self, k: int) -> bool:
        values = self.centred[k] + self.means[k]
        return bool((np.abs(values - values.round()) <= _ROUNDING * np.abs(values).max()).all())


class Triangle(NamedTuple):
    """``lower @ lower.T`` are the moments of the `independent` columns. For any other, `lower` has
    a row of the identity, and `dependence` has what its row would have been."""

    lower: Floats
    independent: Mask
    dependence: Floats

    def inverse(self) -> Floats:
        if not len(self.lower):
            return self.lower
        return solve_triangular(self.lower, np.eye(len(self.lower)), lower=True, check_finite=False)


def factorise(columns: DesignColumns) -> Triangle:
    """By Cholesky's method where that is precise enough, and else by orthogonalising."""
    moments, size = columns.moments, len(columns.moments)
    lower, failure = dpotrf(moments, lower=True) if size else (moments, 0)
    if not failure and lower.diagonal().min(initial=1.0) ** 2 > _TRUSTED:
        return Triangle(lower, np.ones(size, dtype=bool), np.zeros_like(lower))
    return _orthogonalise(columns)


def _orthogonalise(columns: DesignColumns) -> Triangle:
    """Gram and Schmidt's method, with each projection made twice, passing over collinear ones."""
    rows, size = columns.reduced(), len(columns.size)
    basis = np.zeros((len(rows), size))
    factor = Triangle(np.eye(size), np.zeros(size, dtype=bool), np.zeros((size, size)))
    for k in range(size):
        along, rest = np.zeros(size), rows[:, k]
        for _ in range(2):
            projection = rest @ basis
            along, rest = along + projection, rest - basis @ projection
        left = float(np.linalg.norm(rest))
        if left**2 > _COLLINEAR or _is_exact(columns, rows, factor, along, left, k):
            factor.independent[k], basis[:, k] = True, rest / left
            factor.lower[k, :k], factor.lower[k, k] = along[:k], left
        else:
            factor.dependence[k] = along
    return factor


def _is_exact(
    columns: DesignColumns, rows: Floats, factor: Triangle, along: Floats, left: float, k: int
) -> bool:
    """Whether the little that is `left` of column k is its own, and no one's rounding error.

    It is so for whole numbers that differ by more than rounding; and for a computed term, such as
    a power, if enough is left of what the terms made from the same columns leave.
    """
    coefficients = solve_triangular(factor.lower.T, along, check_finite=False)
    magnitudes = np.hypot(columns.means, columns.sd) / columns.size
    if left <= _ROUNDING * (magnitudes[k] + np.abs(coefficients) @ magnitudes):
        return False
    if left * columns.size[k] > _HALF_A_UNIT and columns.are_whole(k):
        return True
    if not columns.terms or columns.terms[k].plain:
        return False
    reads = columns.terms[k].reads
    related = factor.independent & [term.reads <= reads for term in columns.terms]
    basis = np.linalg.qr(rows[:, related])[0]
    beyond_related = rows[:, k] - basis @ (rows[:, k] @ basis)
    return bool(left**2 > _COLLINEAR * (beyond_related @ beyond_related))
