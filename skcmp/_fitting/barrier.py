"""What keeps correlation matrices positive definite, and sigmas above zero, during a search.

A quantity v that falls below its threshold t costs (t / v - 1)^3. That is exactly zero elsewhere,
so it does not touch an interior maximum, and it gives one at a boundary a finite place to stop.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._model.layout import Covariance
from skcmp._model.sample import Sample
from skcmp._model.system import System

#: The smallest sigma, as a share of its outcome's standard deviation.
_SIGMA_FLOOR = 1e-7


@dataclass(frozen=True, eq=False)
class Barrier:
    """`threshold` is for the eigenvalues of correlation matrices."""

    covariances: list[Covariance]
    sigmas: Integers
    floors: Floats
    threshold: float = 1e-2

    @classmethod
    def of(cls, system: System, sample: Sample) -> Barrier:
        floors = {
            position: _SIGMA_FLOOR * sample.outcomes[index.owner].spread
            for j, index in enumerate(system.indices)
            for position in system.errors.sd_positions[system.errors_of(j)]
            if position >= 0
        }
        covariances = [own for own in system.covariances if own.pairs.size]
        return cls(
            covariances, np.array(list(floors), dtype=np.intp), np.array(list(floors.values()))
        )

    def low_eigenvalues(
        self, working: Floats, below: float
    ) -> Iterator[tuple[float, Floats, Integers]]:
        """Each one with its eigenvector, and the positions of its matrix's correlations."""
        rho = np.tanh(working)
        for covariance in self.covariances:
            correlation = covariance.correlation(rho)
            if 2 - np.abs(correlation).sum(axis=1).max() > below:
                continue
            for block in covariance.blocks:
                values, vectors = np.linalg.eigh(correlation[np.ix_(block, block)])
                for k in np.flatnonzero(values < below):
                    yield values[k], vectors[:, k], covariance.rho_positions[np.ix_(block, block)]

    def near(self, working: Floats, factor: float = 1.0) -> bool:
        """Whether an eigenvalue is below `factor` times the threshold."""
        return any(True for _ in self.low_eigenvalues(working, factor * self.threshold))

    def cost(self, working: Floats) -> tuple[float, Floats]:
        """The cost, infinite outside the valid region, and its gradient."""
        cost, gradient = 0.0, np.zeros(len(working) + 1)
        for value, vector, positions in self.low_eigenvalues(working, self.threshold):
            if not value > 1e-4 * self.threshold:
                return np.inf, gradient[:-1]
            ratio = self.threshold / value
            cost += (ratio - 1) ** 3
            np.add.at(
                gradient,
                positions,
                -3 * (ratio - 1) ** 2 * ratio / value * np.outer(vector, vector),
            )
        gradient = gradient[:-1] * (1 - np.tanh(working) ** 2)
        ratios = np.maximum(self.floors * np.exp(-working[self.sigmas]), 1.0)
        gradient[self.sigmas] = -3 * (ratios - 1) ** 2 * ratios
        return cost + np.sum((ratios - 1) ** 3), gradient

    def hessian(self, working: Floats, gradient: Floats) -> Floats:
        """By differences, in the parameters that the cost depends on."""
        hessian, step = np.zeros((len(working), len(working))), 1e-5 * self.threshold
        active = np.flatnonzero(gradient)
        for position in active:
            moved = working.copy()
            moved[position] += step
            hessian[active, position] = (self.cost(moved)[1] - gradient)[active] / step
        return 0.5 * (hessian + hessian.T)

    def make_feasible(self, working: Floats, least: float) -> Floats:
        """Move the correlations a step toward having no eigenvalue below `least`."""
        rho = np.append(np.tanh(working), 0.0)
        for value, vector, positions in self.low_eigenvalues(working, least):
            rho[positions] += (1.2 * least - value) * np.outer(vector, vector)
        moved = rho[:-1] != np.tanh(working)
        return np.where(moved, np.arctanh(np.clip(rho[:-1], -0.9999, 0.9999)), working)
