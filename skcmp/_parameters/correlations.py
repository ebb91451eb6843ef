"""Algebra of correlation matrices."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from skcmp._common import Floats, Integers, Mask

#: Correlations that were estimated one by one are used as a matrix with no eigenvalue below this.
LEAST_EIGENVALUE = 0.01
#: Both iterations below converge linearly, mostly within a hundred sweeps.
_MOST_SWEEPS = 2000
#: How closely a completion must reproduce the correlations that are known.
_COMPLETION_TOLERANCE = 1e-9
#: How closely the nearest matrix's diagonal must be 1: a few times the rounding error.
_DIAGONAL_TOLERANCE = 1e-13


def complete(partial: Floats, known: Mask, blocks: Sequence[Integers]) -> Floats:
    """The matrix of greatest determinant that has the `known` entries, which `blocks` cover.

    By iterative proportional scaling (Speed and Kiiveri 1986).
    """
    precision = np.eye(len(partial))
    for _ in range(_MOST_SWEEPS):
        for block in map(np.unique, blocks):
            part = np.ix_(block, block)
            current = np.linalg.inv(precision)[part]
            precision[part] += np.linalg.inv(partial[part]) - np.linalg.inv(current)
        completed = np.linalg.inv(precision)
        if np.abs(completed - partial)[known].max() < _COMPLETION_TOLERANCE:
            return completed
    raise ValueError(
        "No single normal distribution has all the fitted correlations, which come from "
        "different rows. Constrain some of them."
    )


def raise_eigenvalues(matrix: Floats, least: float) -> Floats:
    """The nearest symmetric matrix with no eigenvalue under `least`."""
    values, vectors = np.linalg.eigh(matrix)
    return matrix if values[0] >= least else (vectors * np.maximum(values, least)) @ vectors.T


def nearest_correlation(target: Floats, least: float) -> Floats:
    """The nearest such matrix with a unit diagonal, by alternating projections (Higham 2002)."""
    if np.linalg.eigvalsh(target)[0] >= least:
        return target
    current, correction = target, np.zeros_like(target)
    for _ in range(_MOST_SWEEPS):
        raised = raise_eigenvalues(current - correction, least)
        correction = raised - (current - correction)
        current = raised.copy()
        np.fill_diagonal(current, 1.0)
        if np.abs(np.diag(raised) - 1).max() < _DIAGONAL_TOLERANCE:
            break
    return current
