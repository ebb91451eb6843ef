"""Rows whose likelihood is an integral over the factors, as a piece of work."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._likelihood.block import Accuracy, Block
from skcmp._likelihood.chunk import Total, Units, gather
from skcmp._likelihood.factors.integral import FactorIntegral, OutcomeBlocks

#: Measured in gradients, a Hessian takes this many, and one more for each so many squared
#: parameters for each outcome.
_HESSIAN_COST, _SQUARES_PER_GRADIENT = 3, 2500


@dataclass(frozen=True, eq=False)
class FactorChunk:
    rows: Integers
    weights: Floats
    outcomes: OutcomeBlocks

    @property
    def blocks(self) -> tuple[Block, ...]:
        return tuple(part.block for part in self.outcomes.parts)

    def total(self, parameters: Floats, accuracy: Accuracy) -> Total:
        values, scores = FactorIntegral(self.outcomes, parameters, accuracy).scores()
        return self._total(values, self.weights @ scores)

    def units(self, parameters: Floats, accuracy: Accuracy, order: int) -> Iterator[Units]:
        integral = FactorIntegral(self.outcomes, parameters, accuracy)
        values, scores = integral.scores() if order else (integral.values(), np.empty(0))
        yield Units(self.rows, self.weights, values, self.outcomes.positions, scores.T)

    def hessian(self, parameters: Floats, accuracy: Accuracy, basis: Floats) -> Total:
        """The Hessian in the parameters themselves; `basis` is not needed for that."""
        integral = FactorIntegral(self.outcomes, parameters, accuracy)
        values, gradient, hessian = integral.hessian(self.weights)
        hessian = gather(self.outcomes.positions, hessian, len(parameters))
        return self._total(values, gradient)._replace(matrix=hessian)

    def hessian_cost(self, n_directions: int, accuracy: Accuracy) -> float:
        squares = len(self.outcomes.positions) ** 2 / len(self.outcomes.loadings)
        return _HESSIAN_COST + squares / _SQUARES_PER_GRADIENT

    def reweighted(self, multipliers: Floats) -> FactorChunk:
        return replace(self, weights=self.weights * multipliers[self.rows])

    def _total(self, values: Floats, gradient: Floats) -> Total:
        outcomes, value = self.outcomes, float(self.weights @ values)
        return Total(value, gather(outcomes.positions, gradient, outcomes.n_parameters))
