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
