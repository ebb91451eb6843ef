"""The error of both steps as a linear function of sums over rows, and so their covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skcmp._common import Floats
from skcmp._estimation.estimates import root_of
from skcmp._model.survey_designs import SurveyDesign

#: The share of an argument's size that a central difference steps: the cube root of rounding.
_STEP = 1e-5
#: Standardised moments with less independent variance than this repeat others.
_REDUNDANT = 1e-10


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The estimates' error is ``jacobian @ (weights @ moments)``.

    Attributes
    ----------
    moments : (rows, k), each row's own and unweighted.
    jacobian : (parameters, k).
    modelled : the covariance that the model gives the sums of the leading moments. The others
        are squares and products of residuals.
    """

    moments: Floats
    jacobian: Floats
    modelled: Floats

    def root(self, weights: Floats, survey: SurveyDesign | None) -> Floats:
        """A root of the covariance: under the sampling design, or without one under the model."""
        inner = (
            self._completed(weights) if survey is None else survey.variance_of_total(self.moments)
        )
        return self.jacobian @ root_of(inner)

    def _completed(self, weights: Floats) -> Floats:
        """`modelled`, extended to all moments by the rest's regression on the leading ones.

        With M = `modelled`, B the regression's slopes and S its residuals' sum of squares:

            [[M, M B], [B'M, B'M B + S]]

        Unlike a patchwork of modelled and empirical blocks, this is positive semi-definite.
        """
        known = len(self.modelled)
        outer = (self.moments.T * weights) @ self.moments
        size = np.sqrt(np.diag(outer))[:known, None]
        size[size == 0] = 1.0
        leading = outer[:known, :known] / size / size.T
        slopes = np.linalg.lstsq(leading, outer[:known, known:] / size, rcond=_REDUNDANT)[0] / size
        loadings = np.vstack([np.eye(known), slopes.T])
        completed = loadings @ self.modelled @ loadings.T
        completed[known:, known:] += outer[known:, known:] - outer[known:, :known] @ slopes
        return completed


def differentiate(function: Callable[[Floats], Floats], point: Floats, units: Floats) -> Floats:
    """The Jacobian by central differences, where `units` are the arguments' natural sizes."""
    steps = _STEP * units
    changes = [function(point + move) - function(point - move) for move in np.diag(steps)]
    return np.transpose(changes) / (2 * steps)
