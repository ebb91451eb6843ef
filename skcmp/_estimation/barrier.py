"""What keeps correlation matrices positive definite, and sigmas above zero, during a search.

A quantity v that falls below its threshold t costs (t / v - 1)^3. That is exactly zero elsewhere,
so it does not touch an interior maximum, and it gives one at a boundary a finite place to stop.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp._parameters.layout import Covariance, correlation_matrix

#: The smallest sigma, as a share of its outcome's standard deviation.
_SIGMA_FLOOR = 1e-7
#: Steps are bent once an eigenvalue is below this.
_BEND_BELOW = 0.05


class Spectrum(NamedTuple):
    """The lowest eigenvalues, and their vectors, of the correlation matrix at `positions`."""

    values: Floats
    vectors: Floats
    positions: Integers

    def slopes(self, working: Floats) -> Floats:
        """The eigenvalues' derivatives by the working parameters, (eigenvalues, parameters)."""
        places, size = self.positions.ravel() + 1, len(working) + 1
        by_rho = [np.bincount(places, np.outer(v, v).ravel(), size)[1:] for v in self.vectors.T]
        return np.array(by_rho) * (1 - np.tanh(working) ** 2)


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
            for j, index in enumerate(system.predictors)
            for position in system.errors.sd_positions[system.errors_of(j)]
            if position >= 0
        }
        covariances = [own for own in system.covariances if own.pairs.size]
        sigmas = np.array(list(floors), dtype=np.intp)
        return cls(covariances, sigmas, np.array(list(floors.values())))

    def spectra(self, working: Floats, below: float) -> Iterator[Spectrum]:
        """One for each block that has an eigenvalue `below` some value."""
        rho = np.tanh(working)
        for covariance in self.covariances:
            whole = covariance.correlation(rho)
            if 2 - np.abs(whole).sum(axis=1).max() > below:  # Gershgorin's bound
                continue
            if len(covariance.blocks) > 2 and np.linalg.eigvalsh(whole)[0] > below:
                continue
            for part in (np.ix_(block, block) for block in covariance.blocks):
                values, vectors = np.linalg.eigh(whole[part])
                if (low := values < below).any():
                    yield Spectrum(values[low], vectors[:, low], covariance.rho_positions[part])

    def near(self, working: Floats, factor: float = 1.0) -> bool:
        """Whether an eigenvalue is below `factor` times the threshold."""
        return any(True for _ in self.spectra(working, factor * self.threshold))

    def cost(self, working: Floats) -> tuple[float, Floats]:
        """The cost, infinite outside the valid region, and its gradient."""
        ratios = np.maximum(self.floors * np.exp(-working[self.sigmas]), 1.0)
        cost, gradient = np.sum((ratios - 1) ** 3), np.zeros(len(working))
        gradient[self.sigmas] = -3 * (ratios - 1) ** 2 * ratios
        for spectrum in self.spectra(working, self.threshold):
            if not spectrum.values[0] > 1e-4 * self.threshold:
                return np.inf, gradient
            ratios = self.threshold / spectrum.values
            cost += np.sum((ratios - 1) ** 3)
            gradient -= 3 * (ratios - 1) ** 2 * ratios / spectrum.values @ spectrum.slopes(working)
        return cost, gradient

    def hessian(self, working: Floats, gradient: Floats) -> Floats:
        """By central differences, in the parameters that the cost depends on."""
        hessian, step = np.zeros((len(working), len(working))), 1e-4 * self.threshold
        active = np.flatnonzero(gradient)
        for position in active:
            move = step * (np.arange(len(working)) == position)
            change = self.cost(working + move)[1] - self.cost(working - move)[1]
            hessian[active, position] = change[active] / (2 * step)
        return 0.5 * (hessian + hessian.T)

    def bend(self, working: Floats, basis: Floats, step: Floats) -> Floats:
        """A step, in z, that follows the curve of a nearby boundary and does not run into it.

        It is corrected until each low eigenvalue is no less than the straight step's first-order
        change would make it. Without that, a search could only creep along the boundary.
        """
        targets = list(self._targets(working, basis @ step))
        for _ in range(6 if targets else 0):
            moved, slopes, gaps = working + basis @ step, [], []
            for positions, wanted in targets:
                values, vectors = np.linalg.eigh(correlation_matrix(np.tanh(moved), positions))
                slopes.append(Spectrum(values, vectors[:, : len(wanted)], positions).slopes(moved))
                gaps.append(np.maximum(wanted - values[: len(wanted)], 0))
            gap = np.concatenate(gaps)
            if gap.max() < 1e-3 * self.threshold:
                break
            step = step + np.linalg.lstsq(np.vstack(slopes) @ basis, gap, rcond=1e-6)[0]
        return step

    def _targets(self, working: Floats, change: Floats) -> Iterator[tuple[Integers, Floats]]:
        """The least that low eigenvalues may be: none falls tenfold, or far into the barrier."""
        linear = np.tanh(working) + (1 - np.tanh(working) ** 2) * change
        for values, vectors, positions in self.spectra(working, _BEND_BELOW):
            moved = correlation_matrix(linear, positions)
            first_order = np.linalg.eigvalsh(vectors.T @ moved @ vectors)
            floor = np.clip(0.9 * self.threshold, 0.1 * values, 0.9 * values)
            yield positions, np.maximum(np.minimum(first_order, self.threshold), floor)

    def make_feasible(self, working: Floats, least: float) -> Floats:
        """Move the correlations a step toward having no eigenvalue below `least`."""
        rho = np.append(np.tanh(working), 0.0)
        for values, vectors, positions in self.spectra(working, least):
            rho[positions] += (vectors * (1.2 * least - values)) @ vectors.T
        moved = rho[:-1] != np.tanh(working)
        return np.where(moved, np.arctanh(np.clip(rho[:-1], -0.9999, 0.9999)), working)
