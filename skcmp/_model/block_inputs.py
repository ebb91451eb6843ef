"""The inputs of one block: all the ways in which the parameters reach its rows."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from skcmp._common import Integers
from skcmp._likelihood.block import EffectDesign, LinearInput
from skcmp._likelihood.errors import Errors
from skcmp._likelihood.structure import StructuralTerms
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp.equations._family import Role


class BlockInputs:
    """For `rows` that share a pattern, and the latent variables `dimensions` that it involves.

    `moving` are the equations whose bounds depend on parameters. A latent variable's *place* is its
    position in `dimensions`.

    Attributes
    ----------
    linear : the linear predictors by place, then what bounds read, then the log scales.
    read_by_bounds : for each equation in `moving`, the positions in `linear` of what it reads.
    """

    def __init__(
        self,
        system: System,
        sample: Sample,
        rows: Integers,
        dimensions: list[int],
        moving: Iterable[int],
    ) -> None:
        self._system, self._sample, self._rows = system, sample, rows
        self.dimensions = dimensions
        self._owners = np.array([system.predictors[j].owner for j in dimensions])
        self.linear = [self._predictor(place) for place in range(len(dimensions))]
        self.read_by_bounds = {k: self._add_family(k) for k in moving}
        self._scales = tuple(
            (self._add_scale(k), np.flatnonzero(self._owners == k))
            for k in dict.fromkeys(self._owners.tolist())
            if sample.outcomes[k].scale is not None
        )

    def _predictor(self, place: int) -> LinearInput:
        """Its constant is the likelihood's parameter that follows the working ones by as many
        places as the latent variable's position in the system."""
        j = self.dimensions[place]
        predictor, data = self._system.predictors[j], self._sample.predictors[j]
        positions = np.append(len(self._system.layout) + j, predictor.slopes)
        design = data.rows.pick(data.likelihood_design, self._rows)
        if predictor.absorbed:
            kept = ~np.isin(positions, list(predictor.absorbed.values()))
            positions, design = positions[kept], design[kept]
        offset = None if data.offset is None else data.rows.pick(data.offset, self._rows)
        is_copula = self._system.components[predictor.owner].family.is_copula
        unit = self._sample.outcomes[predictor.owner].spread if is_copula else 1.0
        return LinearInput(positions, design, offset, place, unit)

    def _add_family(self, k: int) -> Integers:
        """Add what equation k's bounds read of its family's parameters. Locations are centred as
        its outcome is."""
        component, data = self._system.components[k], self._sample.outcomes[k]
        place, first = self.dimensions.index(component.dimensions[0]), len(self.linear)
        observation = data.observation.subset(lambda array: data.rows.pick(array, self._rows))
        for design, offset, role in component.family.inputs(observation):
            if role is Role.LOCATION:
                added = LinearInput(component.parameters, design, offset - data.centre, place)
            else:
                added = LinearInput(component.parameters, design, offset, None)
            self.linear.append(added)
        predictor = [place] if component.family.is_copula else []
        return np.array([*predictor, *range(first, len(self.linear))])

    def _add_scale(self, k: int) -> int:
        data, positions = self._sample.outcomes[k], self._system.components[k].scale_positions
        assert data.scale is not None
        design = data.needed.pick(data.scale, self._rows)
        self.linear.append(LinearInput(positions, design, None, None))
        return len(self.linear) - 1

    def errors(self) -> Errors:
        """The covariance of the rows' variants of the errors, and G, by place."""
        system, example = self._system, self._rows[:1]
        outcomes = (self._sample.outcomes[k] for k in self._owners)
        variants = [data.needed.pick(data.variant, example)[0] for data in outcomes]
        covariance = system.errors.marginal(system.first_error[self.dimensions] + variants)
        terms = []
        for place, predictor in enumerate(system.predictors[j] for j in self.dimensions):
            for source, position in (predictor.structural_coefs | predictor.absorbed).items():
                terms.append((place, self.dimensions.index(source), position))
        structure = StructuralTerms.of(len(self.dimensions), terms)
        positions = np.append(covariance.positions, structure.positions)
        return Errors(covariance, structure, positions, self._scales)

    def effects(self) -> EffectDesign | None:
        """The random effects that move these latent variables, if any do."""
        sample = self._sample
        moved = [effect.dimension for level in self._system.levels for effect in level.effects]
        columns = [column for column, j in enumerate(moved) if j in self.dimensions]
        if not columns:
            return None
        design = [
            sample.predictors[moved[column]].rows.pick(sample.effects[column], self._rows)
            for column in columns
        ]
        places = [self.dimensions.index(moved[column]) for column in columns]
        return EffectDesign(np.array(columns), np.array(places), np.array(design))
