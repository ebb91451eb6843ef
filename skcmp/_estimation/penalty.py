"""What `alpha` and `correlation_alpha` take from the log likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp._model.whitening import pooled_sds
from skcmp._parameters.covariance import CovarianceStructure
from skcmp._parameters.layout import Layout

#: A step for differences in a correlation: far below the least margin, and half a float's digits.
_STEP = 1e-8


@dataclass(frozen=True, eq=False)
class Penalty:
    """``ridge @ working**2 / 2 - correlation_alpha * log det R``, for the `errors`' R.

    Where not all errors meet on a row, the determinant is taken of each largest set that does.
    """

    layout: Layout
    errors: CovarianceStructure
    ridge: Floats
    correlation_alpha: float = 0.0

    @classmethod
    def none(cls, system: System) -> Penalty:
        return cls(system.layout, system.errors, np.zeros(len(system.layout)))

    @classmethod
    def of(cls, system: System, sample: Sample, alpha: float, correlation_alpha: float) -> Penalty:
        ridge = alpha * _sd_ratios(system, sample) ** 2 if alpha else np.zeros(len(system.layout))
        if alpha and not ridge.any():
            raise ValueError("alpha does not apply: the model has no slope to penalise.")
        if correlation_alpha and not system.errors.pairs.size:
            raise ValueError("correlation_alpha does not apply: no two errors are correlated.")
        return cls(system.layout, system.errors, ridge, correlation_alpha)

    def times(self, factor: float) -> Penalty:
        return replace(
            self, ridge=factor * self.ridge, correlation_alpha=factor * self.correlation_alpha
        )

    def cost(self, working: Floats) -> tuple[float, Floats]:
        """The penalty, and its gradient by the working parameters."""
        gradient = self.ridge * working
        cost = 0.5 * gradient @ working
        if self.correlation_alpha:
            log_determinant, slopes = self._log_determinant(working)
            cost -= self.correlation_alpha * log_determinant
            gradient -= self.correlation_alpha * slopes
        return cost, gradient

    def correlation_hessian(self, working: Floats) -> tuple[Integers, Floats]:
        """The positions of the correlations' parameters, and the penalty's Hessian in them."""
        positions = self.errors.correlation_positions
        hessian = hessian_by_differences(self._log_determinant, working, positions)
        return positions, -self.correlation_alpha * hessian

    def _log_determinant(self, working: Floats) -> tuple[float, Floats]:
        errors, gradient = self.errors, np.zeros(len(working))
        values = errors.from_working(working[errors.positions])[1]
        total, gradient[errors.correlation_positions] = errors.log_determinant(values)
        return total, gradient


def hessian_by_differences(
    function: Callable[[Floats], tuple[float, Floats]], working: Floats, positions: Integers
) -> Floats:
    """Of a cheap function that returns its gradient, in the parameters at `positions`."""
    hessian = np.empty((len(positions), len(positions)))
    for row, position in zip(hessian, positions, strict=True):
        move = np.zeros(len(working))
        move[position] = _STEP
        row[:] = (function(working + move)[1] - function(working - move)[1])[positions]
    return (hessian + hessian.T) / (4 * _STEP)


def _sd_ratios(system: System, sample: Sample) -> Floats:
    """For each slope, the ratio of its regressor's sd to its outcome's; 0 for other parameters."""
    weights, ratios = sample.total_weights, np.zeros(len(system.layout))
    spreads = [
        1.0 if data.guess is None else _sd(data.guess, weights[data.rows.mask])
        for data in sample.outcomes
    ]
    for predictor, data in zip(system.predictors, sample.predictors, strict=True):
        spread = spreads[predictor.owner]
        ratios[predictor.slopes] = _sd(data.design[1:], weights[data.rows.mask]) / spread
        for source, position in predictor.structural_coefs.items():
            ratios[position] = spreads[system.predictors[source].owner] / spread
    for position, sd in pooled_sds(system, sample).items():
        ratios[position] = sd
    return ratios * system.layout.of_kind("slope", "link")


def _sd(values: Floats, weights: Floats) -> Floats:
    """Along the last axis."""
    shares = weights / weights.sum()
    return np.sqrt((values - (values @ shares)[..., None]) ** 2 @ shares)
