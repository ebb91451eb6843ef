"""The edge of the parameter space: whether a point is at it, and a barrier where no chart is.

A margin v that falls below its floor t costs (t / v - 1)^3. That is exactly zero elsewhere, so it
does not touch an interior maximum, and it gives one on the boundary a finite place to stop.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._estimation.settings import SETTINGS
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp._parameters.covariance import CovarianceStructure, Margins
from skcmp._parameters.each_pair import EachPair
from skcmp._parameters.layout import Layout

#: Below this share of the floor the cost is above 1e12, and the point counts as outside.
_OUTSIDE = 1e-4
#: A bent step meets its targets to this share of the floor, in at most so many corrections.
_BEND_TOLERANCE, _MOST_BENDS = 1e-3, 6
#: A repair aims this far past the margin that is wanted, since it restores the diagonal after.
_OVERSHOOT = 1.2


@dataclass(frozen=True, eq=False)
class Boundary:
    """Attributes
    ----------
    structures : those that have correlations. `guarded` are the ones that the barrier acts on.
    floor : the least margin of a correlation matrix.
    sigmas, sigma_floors : the positions of the errors' sds, and their least values.
    """

    layout: Layout
    structures: Sequence[CovarianceStructure]
    guarded: Sequence[CovarianceStructure]
    floor: float
    sigmas: Integers
    sigma_floors: Floats

    @classmethod
    def of(cls, system: System, sample: Sample, simulated: bool, pairwise: bool) -> Boundary:
        floors = {
            position: SETTINGS.sigma_floor * sample.outcomes[predictor.owner].spread
            for j, predictor in enumerate(system.predictors)
            for position in system.errors.sd_parameters(system.errors_of(j))
        }
        structures = [structure for structure in system.covariances if structure.pairs.size]
        if pairwise:
            structures = [EachPair.of(structure) for structure in structures]
        floor = SETTINGS.simulated_floor if simulated else SETTINGS.floor
        sigmas = np.array(list(floors), dtype=np.intp)
        return cls(
            system.layout, structures, structures, floor, sigmas, np.array([*floors.values()])
        )

    def guarding(self, structures: Sequence[CovarianceStructure]) -> Boundary:
        return replace(self, guarded=structures)

    @cached_property
    def curved(self) -> list[CovarianceStructure]:
        """The guarded structures whose boundary is curved; that of one correlation is not."""
        return [structure for structure in self.guarded if max(map(len, structure.blocks)) > 2]

    # Where a point is.

    def margin(self, working: Floats) -> float:
        """The least margin of any structure; `near_boundary` if that is less."""
        low = self._margins(self.structures, working, SETTINGS.near_boundary)
        return min((float(margins.values[0]) for _, margins in low), default=SETTINGS.near_boundary)

    def is_at(self, working: Floats) -> bool:
        return self.margin(working) < SETTINGS.at_boundary * self.floor

    def is_near(self, working: Floats) -> bool:
        return self.margin(working) < SETTINGS.near_boundary

    def is_outside(self, working: Floats) -> bool:
        return self.margin(working) <= _OUTSIDE * self.floor

    def _margins(
        self, structures: Sequence[CovarianceStructure], working: Floats, below: float
    ) -> Iterator[tuple[CovarianceStructure, Margins]]:
        natural = self.layout.natural(working) if structures else working
        for structure in structures:
            yield from ((structure, margins) for margins in structure.margins(natural, below))

    def _slopes(self, structure: CovarianceStructure, margins: Margins, working: Floats) -> Floats:
        """The margins' derivatives by all the working parameters, (margins, parameters)."""
        slopes = np.zeros((len(margins.values), len(working)))
        by_value = structure.margin_slopes(self.layout.natural(working), margins)
        slopes[:, structure.correlation_positions] = by_value.T
        return slopes

    # The barrier.

    def cost(self, working: Floats) -> tuple[float, Floats]:
        """The cost, infinite outside the valid region, and its gradient."""
        ratios = np.maximum(self.sigma_floors * np.exp(-working[self.sigmas]), 1.0)
        cost, gradient = np.sum((ratios - 1) ** 3), np.zeros(len(working))
        gradient[self.sigmas] = -3 * (ratios - 1) ** 2 * ratios
        for structure, margins in self._margins(self.guarded, working, self.floor):
            if not margins.values[0] > _OUTSIDE * self.floor:
                return np.inf, gradient
            ratios = self.floor / margins.values
            cost += np.sum((ratios - 1) ** 3)
            by_margin = -3 * (ratios - 1) ** 2 * ratios / margins.values
            gradient += by_margin @ self._slopes(structure, margins, working)
        return cost, gradient

    def bend(self, working: Floats, jacobian: Floats, step: Floats) -> Floats:
        """A step that follows the curve of a nearby boundary and does not run into it.

        It is corrected until each low margin is no less than the straight step's first-order
        change would make it, and none falls tenfold or far into the barrier. Without that, a
        search could only creep along the boundary. `jacobian` is that of `working` by the step.
        """
        targets = []
        for structure, margins in self._margins(self.curved, working, SETTINGS.start_margin):
            change = self._slopes(structure, margins, working) @ jacobian @ step
            first_order = np.minimum(np.sort(margins.values + change), self.floor)
            least = np.clip(0.9 * self.floor, 0.1 * margins.values, 0.9 * margins.values)
            targets.append((structure, margins.block, np.maximum(first_order, least)))
        for _ in range(_MOST_BENDS if targets else 0):
            moved = working + jacobian @ step
            shortfalls = [self._shortfall(moved, *target) for target in targets]
            gaps, slopes = (np.concatenate(parts) for parts in zip(*shortfalls, strict=True))
            if gaps.max() < _BEND_TOLERANCE * self.floor:
                break
            step = step + np.linalg.lstsq(slopes @ jacobian, gaps, rcond=1e-6)[0]
        return step

    def _shortfall(
        self, working: Floats, structure: CovarianceStructure, block: int, wanted: Floats
    ) -> tuple[Floats, Floats]:
        """How far a block's lowest margins are below those `wanted`, and their slopes."""
        every = structure.margins(self.layout.natural(working), np.inf)
        _, values, vectors = next(margins for margins in every if margins.block == block)
        lowest = Margins(block, values[: len(wanted)], vectors[:, : len(wanted)])
        return np.maximum(wanted - lowest.values, 0), self._slopes(structure, lowest, working)

    def moved_in(self, working: Floats, least: float) -> Floats:
        """One step toward correlations that have no margin below `least`."""
        natural, working = self.layout.natural(working), working.copy()
        for structure in self.structures:
            if next(structure.margins(natural, least), None) is not None:
                moved = structure.moved_in(natural, _OVERSHOOT * least)
                working[structure.correlation_positions] = moved
        return working
