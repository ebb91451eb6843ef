"""From correlations that were estimated one by one to those of a normal distribution."""

from __future__ import annotations

import numpy as np

from skcmp._common import Floats

LEAST_EIGENVALUE = 0.01


def raise_eigenvalues(matrix: Floats, least: float) -> Floats:
    """The nearest symmetric matrix with no eigenvalue under `least`."""
    values, vectors = np.linalg.eigh(matrix)
    return matrix if values[0] >= least else (vectors * np.maximum(values, least)) @ vectors.T


def nearest_correlation(target: Floats, least: float = LEAST_EIGENVALUE) -> Floats:
    """The nearest such matrix with a unit diagonal, by Higham's alternating projections."""
    if np.linalg.eigvalsh(target)[0] >= least:
        return target
    current, correction = target, np.zeros_like(target)
    for _ in range(2000):
        raised = raise_eigenvalues(current - correction, least)
        correction = raised - (current - correction)
        current = raised.copy()
        np.fill_diagonal(current, 1.0)
        if np.abs(np.diag(raised) - 1).max() < 1e-13:
            break
    return current


def complete_correlation(partial: Floats, n_leading: int) -> Floats:
    """Fill in the NaNs, none of which is among the leading variables.

    Each later variable is taken as independent of the others, given the leading ones that it has
    a correlation with.
    """
    if not np.isnan(partial).any():
        return partial
    leading = partial[:n_leading, :n_leading]
    loadings = np.eye(len(partial), n_leading)
    for own, row in zip(loadings[n_leading:], partial[n_leading:, :n_leading], strict=True):
        known = ~np.isnan(row)
        own[known] = np.linalg.solve(leading[np.ix_(known, known)], row[known])
    return np.where(np.isnan(partial), loadings @ leading @ loadings.T, partial)
