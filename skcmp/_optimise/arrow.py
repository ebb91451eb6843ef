"""The local model for a sparse information, most of whose coordinates do not meet each other.

With those coordinates last, as the *tail*, it has the shape of an arrow: a small dense *core* A, a
diagonal D, and B between them. All that is needed follows from the complement S = A - B D^-1 B':

    H^-1 = E S^-1 E' + (0 in the core, D^-1 in the tail),        E = (I over -D^-1 B')
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skcmp._common import Floats, Mask
from skcmp._optimise.quadratic import LEAST_CURVATURE, Quadratic, Solver, damped_step


@dataclass(frozen=True, eq=False)
class ArrowInverse:
    """``root @ root.T + diag(diagonal)``, which is multiplied by without being formed."""

    root: Floats
    diagonal: Floats

    #: NumPy then leaves ``array @ inverse`` to this class.
    __array_ufunc__ = None

    def __matmul__(self, right: Floats) -> Floats:
        return self.__rmatmul__(right.T).T

    def __rmatmul__(self, left: Floats) -> Floats:
        return (left @ self.root) @ self.root.T + left * self.diagonal


class Arrow:
    """As `Quadratic`, with the entries of D and the eigenvalues of S replaced by their sizes."""

    #: A saddle is not looked for.
    lowest = None

    def __init__(self, information: Any) -> None:
        self.matrix = information = information.tocsr()
        self._tail = _independent_set(information)
        core, tail = np.flatnonzero(~self._tail), np.flatnonzero(self._tail)
        self._core = information[core][:, core].toarray()
        self._between = information[core][:, tail].toarray()
        self._diagonal = information.diagonal()[tail]
        self._sizes = np.maximum(np.abs(self._diagonal), LEAST_CURVATURE)
        self._complement = Quadratic(self._core - self._eliminated(1 / self._sizes))

    def _eliminated(self, reciprocals: Floats) -> Floats:
        return (self._between * reciprocals) @ self._between.T

    def _extension(self, reciprocals: Floats) -> Floats:
        """E, (coordinates, core)."""
        extension = np.empty((len(self._tail), len(self._core)))
        extension[~self._tail] = np.eye(len(self._core))
        extension[self._tail] = -(self._between * reciprocals).T
        return extension

    def _solver(self, damping: float) -> Solver:
        """What multiplies by (H + damping I)^-1."""
        reciprocals, complement = 1 / (self._sizes + damping), self._complement
        if damping:
            freed = self._eliminated(1 / self._sizes - reciprocals)
            complement = Quadratic(complement.matrix + freed + damping * np.eye(len(freed)))

        def solve(vector: Floats) -> Floats:
            answer, in_tail = np.empty(len(vector)), reciprocals * vector[self._tail]
            in_core = complement.solve(vector[~self._tail] - self._between @ in_tail)
            answer[~self._tail] = in_core
            answer[self._tail] = in_tail - reciprocals * (in_core @ self._between)
            return answer

        return solve

    def solve(self, vector: Floats) -> Floats:
        return self._solver(0.0)(vector)

    def decrement(self, gradient: Floats) -> float:
        return float(gradient @ self.solve(gradient))

    def step(self, gradient: Floats, radius: float) -> tuple[Floats, float]:
        return damped_step(self._solver, gradient, radius)

    def updated(self, step: Floats, fall: Floats) -> Arrow:
        """An update would fill the matrix in, so it stays as it is until it is taken afresh."""
        return self

    @cached_property
    def inverse(self) -> ArrowInverse:
        return self.without_flat(-np.inf)[1]

    def is_below(self, least: float) -> bool:
        """Whether the curvature in some direction is below `least`."""
        if (self._diagonal < least).any():
            return True
        complement = self._core - self._eliminated(1 / self._sizes)
        return bool((np.linalg.eigvalsh(complement) < least).any())

    def without_flat(self, least: float) -> tuple[Floats, ArrowInverse]:
        """Directions whose curvature is below `least`, (size, any), and the inverse across them."""
        flat_tail = self._diagonal < least
        reciprocals = ~flat_tail / self._sizes
        values, vectors = np.linalg.eigh(self._core - self._eliminated(reciprocals))
        directions, flat_core = self._extension(reciprocals) @ vectors, values < least
        sizes = np.maximum(np.abs(values[~flat_core]), LEAST_CURVATURE)
        diagonal, tail = np.zeros(len(self._tail)), np.flatnonzero(self._tail)
        diagonal[tail] = reciprocals
        inverse = ArrowInverse(directions[:, ~flat_core] / np.sqrt(sizes), diagonal)
        axes = np.zeros((len(diagonal), np.count_nonzero(flat_tail)))
        axes[tail[flat_tail], np.arange(axes.shape[1])] = 1.0
        mixed = directions[:, flat_core]
        return np.hstack([mixed / np.linalg.norm(mixed, axis=0), axes]), inverse


def _independent_set(matrix: Any) -> Mask:
    """Coordinates of which no two share an entry, greedily from those that have the fewest."""
    chosen, barred = np.zeros((2, matrix.shape[0]), dtype=bool)
    for k in np.argsort(np.diff(matrix.indptr), kind="stable"):
        if not barred[k]:
            chosen[k] = True
            barred[matrix.indices[matrix.indptr[k] : matrix.indptr[k + 1]]] = True
    return chosen
