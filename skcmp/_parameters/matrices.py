"""What is written differently for dense and sparse matrices.

A pairwise fit has thousands of correlations, each its own coordinate, so its matrices are sparse.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skcmp._common import Floats

#: A NumPy array, or a SciPy ``csr_array``.
Matrix: TypeAlias = Any
#: So many columns of a basis at a time keep BLAS at full speed, and span only an equation or two.
_PANEL = 128


def like(model: Matrix, matrix: Matrix) -> Matrix:
    """The matrix, sparse if the `model` is."""
    return sparse.csr_array(matrix) if sparse.issparse(model) else matrix


def identity(model: Matrix, size: int) -> Matrix:
    return sparse.csr_array(sparse.identity(size)) if sparse.issparse(model) else np.eye(size)


def dense(matrix: Matrix) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def row_norms(matrix: Matrix) -> Floats:
    return np.sqrt((matrix * matrix).sum(axis=1))


def scale_rows(factors: Floats, matrix: Matrix) -> Matrix:
    return like(matrix, matrix * factors[:, None])


def in_basis(matrix: Floats, basis: Floats) -> Floats:
    """``basis.T @ matrix @ basis``. A wide basis is nearly block diagonal, so zeros are skipped."""
    if basis.shape[1] <= _PANEL:
        return basis.T @ matrix @ basis
    panels = np.split(basis, range(_PANEL, basis.shape[1], _PANEL), axis=1)
    used = [np.flatnonzero(panel.any(axis=1)) for panel in panels]
    pairs = [(panel[rows], rows) for panel, rows in zip(panels, used, strict=True)]
    half = np.vstack([panel.T @ matrix[rows] for panel, rows in pairs])
    return np.hstack([half.take(rows, axis=1) @ panel for panel, rows in pairs])


def inverse(matrix: Matrix) -> Matrix:
    """A sparse one is inverted in each set of rows that are joined to each other."""
    if not sparse.issparse(matrix):
        return np.linalg.inv(matrix)
    labels = connected_components(matrix, directed=False)[1]
    alone = np.bincount(labels)[labels] == 1
    sets = [np.flatnonzero(labels == label) for label in np.unique(labels[~alone])]
    blocks = [np.linalg.inv(matrix[members][:, members].toarray()) for members in sets]
    diagonal = sparse.diags_array(1 / matrix.diagonal()[alone], shape=(alone.sum(),) * 2)
    place = np.argsort(np.concatenate([*sets, np.flatnonzero(alone)]))
    return sparse.csr_array(sparse.block_diag([*blocks, diagonal]))[place][:, place]
