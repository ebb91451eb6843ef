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
        return self._total(FactorIntegral(self.outcomes, parameters, accuracy))

    def units(self, parameters: Floats, accuracy: Accuracy, order: int) -> Iterator[Units]:
        integral = FactorIntegral(self.outcomes, parameters, accuracy)
        scores = integral.scores().T if order else np.empty(0)
        yield Units(self.rows, self.weights, integral.values, self.outcomes.positions, scores)

    def hessian(self, parameters: Floats, accuracy: Accuracy, basis: Floats) -> Total:
        """The Hessian in the parameters themselves; `basis` is not needed for that."""
        integral = FactorIntegral(self.outcomes, parameters, accuracy)
        hessian = gather(self.outcomes.positions, integral.hessian(self.weights), len(parameters))
        return self._total(integral)._replace(matrix=hessian)

    def hessian_cost(self, n_directions: int, accuracy: Accuracy) -> float:
        squares = len(self.outcomes.positions) ** 2 / len(self.outcomes.loadings)
        return _HESSIAN_COST + squares / _SQUARES_PER_GRADIENT

    def reweighted(self, multipliers: Floats) -> FactorChunk:
        return replace(self, weights=self.weights * multipliers[self.rows])

    def _total(self, integral: FactorIntegral) -> Total:
        outcomes, gradient = self.outcomes, self.weights @ integral.scores()
        value = float(self.weights @ integral.values)
        return Total(value, gather(outcomes.positions, gradient, outcomes.n_parameters))
