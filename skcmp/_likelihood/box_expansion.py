"""A simulated box's second-order expansion, which stands in for it while a Hessian is taken."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from skcmp._common import Floats, Integers
from skcmp.normal._result import BoxHessian, BoxResult


@dataclass(frozen=True, slots=True)
class BoxExpansion:
    """The gradient of log probabilities near these bounds (d, n) and shared covariance (d, d, 1).

    Each row's own second derivatives by the covariance would be too many to keep. So
    ``hessian.by_cov`` is their weighted mean, and the effect of a change in the covariance on the
    derivatives by it is right only in the weighted sum over the rows, which is all that is needed.
    """

    lower: Floats
    upper: Floats
    cov: Floats
    result: BoxResult
    hessian: BoxHessian

    @classmethod
    def in_shifts(
        cls, lower: Floats, upper: Floats, cov: Floats, result: BoxResult
    ) -> BoxExpansion:
        """One that serves only for shifts of whole intervals, and needs no more than `result`.

        A normal probability P obeys the heat equation, d2 P / d shift d shift' = 2 dP / d cov
        (Plackett 1954). The simulator obeys it only up to its error, which is a gradient's.
        """
        by_shift = result.d_lower + result.d_upper
        by_bounds = 2 * result.d_cov - by_shift[:, None] * by_shift
        return cls(
            lower, upper, cov, result, BoxHessian(by_bounds.swapaxes(1, 2), np.empty((0, 0)))
        )

    def at(self, lower: Floats, upper: Floats, cov: Floats, by_cov: bool) -> BoxResult:
        """The derivatives at a nearby box; `logp` stays, as does `d_cov` unless `by_cov`."""
        n_bounds, size = len(self.hessian.by_bounds), len(lower)
        change = self._change(lower, upper, cov, whole=by_cov)
        by_shift = change[:size]
        by_lower_alone = change[size:n_bounds] if n_bounds > size else 0.0
        by_lower = np.where(np.isfinite(upper), by_lower_alone, by_shift)
        logp, d_lower, d_upper, d_cov = self.result
        if by_cov:
            d_cov = self.square(change[n_bounds:])
            d_cov += self.result.d_cov
        return BoxResult(logp, d_lower + by_lower, d_upper + (by_shift - by_lower), d_cov)

    def cov_changes(self, lower: Floats, upper: Floats, weights: Floats) -> Floats:
        """Sums, with `weights` (k, n), of the changes in `d_cov` at nearby bounds: (d, d, k)."""
        by_bounds, moves = self.hessian.by_bounds, self._bound_moves(lower, upper)
        change = np.zeros((len(weights), by_bounds.shape[2]))
        for bound in np.flatnonzero(moves.any(axis=1)):
            change += (weights * moves[bound]) @ by_bounds[bound]
        return self.square(change.T[len(by_bounds) :])

    def square(self, by_entry: Floats) -> Floats:
        """Derivatives by the covariance, (d, d, k), from those by its lower triangle, (p, k)."""
        return by_entry[_entries(len(self.lower))]

    def _change(self, lower: Floats, upper: Floats, cov: Floats, whole: bool) -> Floats:
        """The change in the derivatives of `BoxHessian`, (b + p, n), or only in the first b."""
        by_bounds, by_cov = self.hessian
        count = None if whole else len(by_bounds)
        moves, change = self._bound_moves(lower, upper), np.zeros(by_bounds[0, :, :count].shape)
        for bound in np.flatnonzero(moves.any(axis=1)):
            change += by_bounds[bound, :, :count] * moves[bound, :, None]
        if (cov != self.cov).any():
            n_bounds = len(by_bounds)
            entry_moves = np.bincount(_entries(len(lower)).ravel(), (cov - self.cov).ravel())
            change[:, :n_bounds] += (by_bounds[:, :, n_bounds:] @ entry_moves).T
            if whole:
                change[:, n_bounds:] += by_cov @ entry_moves
        return np.ascontiguousarray(change.T)

    def _bound_moves(self, lower: Floats, upper: Floats) -> Floats:
        """The moves in the bounds of `BoxHessian`: shifts, then lower bounds alone, (b, n)."""
        moves = np.zeros((2, *lower.shape))
        for i in np.flatnonzero(((lower != self.lower) | (upper != self.upper)).any(axis=1)):
            shift, alone = moves[:, i]
            np.subtract(lower[i], self.lower[i], out=alone, where=np.isfinite(self.lower[i]))
            shift[:] = alone
            np.subtract(upper[i], self.upper[i], out=shift, where=np.isfinite(self.upper[i]))
            alone -= shift
        return moves.reshape(-1, lower.shape[1])[: len(self.hessian.by_bounds)]


@cache
def _entries(size: int) -> Integers:
    """The place of each entry of a symmetric matrix, (size, size), in its lower triangle."""
    entries, (row, column) = np.empty((size, size), dtype=np.intp), np.tril_indices(size)
    entries[row, column] = entries[column, row] = np.arange(len(row))
    return entries
