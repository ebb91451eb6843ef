"""Linear coefficients from normal equations, in whitened coordinates and under constraints."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from skcmp._common import Floats, Mask, listing
from skcmp._data.design import Term
from skcmp._model.whitening import whiten
from skcmp._parameters.constraints import Equalities
from skcmp._parameters.space import Space

#: An eigenvalue of normal equations with a unit diagonal that is under this is rounding error.
_SINGULAR = 1e-13


class Regressors(NamedTuple):
    """One equation's regressors, orthonormal under its weights.

    Attributes
    ----------
    design : (kept, rows).
    coordinates : (coefficients, kept), from the coefficients of `design` to the natural ones.
    kept : the natural coefficients, any intercept first, whose columns are not collinear.
    """

    design: Floats
    coordinates: Floats
    kept: Mask

    @classmethod
    def of(
        cls,
        columns: Floats,
        shift: Floats,
        terms: Sequence[Term],
        weights: Floats,
        intercept: bool,
        protected: Mask,
    ) -> Regressors:
        """The values are ``columns + shift``, (terms, rows). A `protected` one is always kept."""
        means = columns @ weights / weights.sum()
        centred, means = columns - means[:, None], means + shift
        white = whiten(centred, means, weights, intercept, protected, terms=terms)
        matrix = white.matrix[:, white.kept]
        if not intercept:
            return cls(matrix.T @ (centred + means[:, None]), matrix, white.kept)
        coordinates = block_diag(1.0, matrix)
        coordinates[0, 1:] = -means @ matrix
        design = np.vstack([np.ones(len(weights)), matrix.T @ centred])
        return cls(design, coordinates, np.append(True, white.kept))


class Solution(NamedTuple):
    """The solution of ``A c = b``: as c, and as natural `values` with their derivative by b."""

    whitened: Floats
    values: Floats
    response: Floats


class Coefficients:
    """The coefficients of some equations, one equation after another, and their constraints."""

    def __init__(
        self, regressors: Sequence[Regressors], equalities: Equalities, names: Sequence[str]
    ) -> None:
        self.names = names
        self.kept = np.concatenate([equation.kept for equation in regressors])
        coordinates = block_diag(*(equation.coordinates for equation in regressors))
        whole = Space.standardised(np.zeros(len(names)), coordinates, self.kept)
        self.space = whole.constrained(equalities, names)
        self._origin = whole.locate(self.space.origin)
        self._basis = (
            np.eye(whole.size) if self.space is whole else whole.inverse @ self.space.basis
        )

    def solve(self, matrix: Floats, vector: Floats) -> Solution:
        """Minimise ``c' A c / 2 - b' c`` over the whitened coefficients that are allowed."""
        reduced = self._basis.T @ matrix @ self._basis
        size = np.sqrt(np.maximum(np.diag(reduced), np.finfo(np.float64).tiny))
        curvatures, vectors = np.linalg.eigh(reduced / np.outer(size, size))
        if not (curvatures > _SINGULAR).all():
            raise ValueError(
                f"The second step cannot tell apart the coefficients {listing(self.names)}. "
                "Add an instrument or an exclusion, or use method='ml'."
            )
        vectors /= size[:, None]
        inverse = (vectors / curvatures) @ vectors.T @ self._basis.T
        z = inverse @ (vector - matrix @ self._origin)
        return Solution(
            self._origin + self._basis @ z, self.space.working(z), self.space.basis @ inverse
        )
