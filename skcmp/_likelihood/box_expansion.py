"""A simulated box's second-order expansion, which stands in for it while a Hessian is taken."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from skcmp._common import Floats
from skcmp.normal._result import BoxHessian, BoxResult

_triangle = cache(np.tril_indices)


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

    def at(self, lower: Floats, upper: Floats, cov: Floats) -> BoxResult:
        """The derivatives at a nearby box; `logp` is left as it was."""
        n_bounds, size = len(self.hessian.by_bounds), len(lower)
        change = self._change(lower, upper, cov)
        by_shift = change[:size]
        by_lower_alone = change[size:n_bounds] if n_bounds > size else 0.0
        by_lower = np.where(np.isfinite(upper), by_lower_alone, by_shift)
        logp, d_lower, d_upper, d_cov = self.result
        if len(change) > n_bounds:
            entry, (row, column) = np.empty((size, size), dtype=np.intp), _triangle(size)
            entry[row, column] = entry[column, row] = np.arange(n_bounds, len(change))
            d_cov = change[entry]
            d_cov += self.result.d_cov
        return BoxResult(logp, d_lower + by_lower, d_upper + (by_shift - by_lower), d_cov)

    def _change(self, lower: Floats, upper: Floats, cov: Floats) -> Floats:
        """The change in the derivatives by the bounds and entries of `BoxHessian`, (b + p, n)."""
        by_bounds, by_cov = self.hessian
        n_bounds, (row, column) = len(by_bounds), _triangle(len(lower))
        moves = self._bound_moves(lower, upper)[:n_bounds]
        change = np.zeros(by_bounds.shape[1:])
        for bound in np.flatnonzero(moves.any(axis=1)):
            change += by_bounds[bound] * moves[bound, :, None]
        entry_moves = (cov - self.cov)[row, column, 0] * np.where(row == column, 1, 2)
        if entry_moves.any():
            change[:, :n_bounds] += (by_bounds[:, :, n_bounds:] @ entry_moves).T
            change[:, n_bounds:] += by_cov @ entry_moves
        return np.ascontiguousarray(change.T)

    def _bound_moves(self, lower: Floats, upper: Floats) -> Floats:
        """The moves in the bounds of `BoxHessian`: shifts, then lower bounds alone, (2 d, n)."""
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        lower_move = np.subtract(lower, self.lower, out=np.zeros(lower.shape), where=below)
        shift = np.subtract(upper, self.upper, out=lower_move.copy(), where=above)
        return np.vstack([shift, lower_move - shift])

    def summed(self, weights: Floats) -> BoxExpansion:
        """One unbounded row, whose derivatives by the covariance are the rows' weighted sum."""
        size, n_entries = len(self.lower), len(self.hessian.by_cov)
        zero = np.zeros((size, 1))
        result = BoxResult(np.zeros(1), zero, zero, (self.result.d_cov @ weights)[:, :, None])
        by_cov = self.hessian.by_cov * weights.sum()
        hessian = BoxHessian(np.zeros((size, 1, size + n_entries)), by_cov)
        return BoxExpansion(zero - np.inf, zero + np.inf, self.cov, result, hessian)
