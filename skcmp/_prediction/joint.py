"""The joint normal distribution of some linear combinations of the latent variables.

With ``y* = G y* + index + shock``, the coordinates ``w = T y*`` have

    mean = A index,    cov = (A D) S (A D)',    A = T (I - G)^-1

S is the covariance of the errors and then of the random effects, and D holds what multiplies each
on a row. Each block of coordinates takes its indices and D from its own scenario.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from skcmp._common import Floats, Integers, listing
from skcmp._model.dependence import reachable
from skcmp._model.patterns import split_by_pattern
from skcmp._model.system import Effect
from skcmp._parameters.covariance import CovarianceStructure
from skcmp._prediction.distribution import LatentDistribution
from skcmp._prediction.region import Region
from skcmp._prediction.tables import Scenario


class Coordinates(NamedTuple):
    """``transform @ y*[dimensions]`` in one scenario; `transform` is (coordinates, dimensions).

    A copula equation's latent variable is its error alone. With `on_effects`, the coordinate is
    the sum of its random effects.
    """

    scenario: Scenario
    dimensions: Integers
    transform: Floats
    on_effects: bool = False

    @classmethod
    def of_dimension(
        cls, dimension: int, scenario: Scenario, on_effects: bool = False
    ) -> Coordinates:
        return cls(scenario, np.array([dimension]), np.ones((1, 1)), on_effects)


class ReducedCoordinates(NamedTuple):
    """A block of coordinates by structural equation: each one's column of A, if it is needed."""

    scenario: Scenario
    size: int
    columns: dict[int, Floats]
    has_index: bool
    has_errors: bool
    has_effects: bool


class JointNormal:
    """The blocks of `coordinates`, stacked. `solved` are the linear outcomes that count in G."""

    def __init__(
        self,
        distribution: LatentDistribution,
        coordinates: Sequence[Coordinates],
        solved: Mapping[str, int],
    ) -> None:
        self.distribution, self.system = distribution, distribution.system
        self.blocks = [self._reduce(block, solved) for block in coordinates]

    def _reduce(self, block: Coordinates, solved: Mapping[str, int]) -> ReducedCoordinates:
        system, named = self.system, block.transform.any(axis=0)
        dimensions, transform = block.dimensions[named].tolist(), block.transform[:, named]

        def sources(j: int) -> set[int]:
            predictor = system.predictors[j]
            return {*predictor.structural_coefs, *predictor.linear_terms(solved)}

        needed = sorted(reachable(dimensions, sources))
        terms = system.structural_terms(solved, needed)
        if len(terms.positions):
            reduced_form = terms.solve(self.distribution.tape[terms.positions])
            transform = transform @ reduced_form[np.ix_(dimensions, needed)]
        is_copula = system.components[system.predictors[dimensions[0]].owner].family.is_copula
        return ReducedCoordinates(
            block.scenario,
            len(transform),
            dict(zip(needed, transform.T, strict=True)),
            has_index=not is_copula,
            has_errors=not block.on_effects,
            has_effects=block.on_effects or not is_copula,
        )

    def mean(self, region: Region) -> Floats:
        """Shape (coordinates, the region's rows)."""
        indices: dict[tuple[int, Scenario], Floats] = {}
        means = []
        for block in self.blocks:
            mean, scenario = np.zeros((block.size, len(region))), block.scenario
            for j, column in block.columns.items() if block.has_index else ():
                if (j, scenario) not in indices:
                    indices[j, scenario] = self.distribution.index(j, scenario, region)
                mean += column[:, None] * indices[j, scenario]
            means.append(mean)
        return means[0] if len(means) == 1 else np.concatenate(means)

    def by_variant(self, region: Region) -> Iterator[tuple[Region, dict[int, int]]]:
        """The region's rows in parts, each with one error for every latent variable needed.

        Under `errors_by`, an equation that is needed in both scenarios has its factual error.
        """
        system = self.system
        scenarios: dict[int, Scenario] = {}
        for block in self.blocks:
            for j in block.columns:
                if scenarios.get(j) is not Scenario.FACTUAL:
                    scenarios[j] = block.scenario
        variants = {j: system.components[system.predictors[j].owner].variants for j in scenarios}
        varied = [j for j in scenarios if variants[j].levels]
        for j in varied:
            user = self.distribution.user(j, scenarios[j])
            domain = system.domains[system.predictors[j].owner]
            gaps = self.distribution.gaps
            region = gaps.with_variant(region, scenarios[j], variants[j], domain, user)
        if not len(region):
            return
        codes = {j: variants[j].of(region.tables.of(scenarios[j])) for j in varied}
        for places in split_by_pattern(codes.values(), len(region)):
            errors = {j: int(system.first_error[j]) for j in sorted(scenarios)}
            for j, code in codes.items():
                errors[j] += code[places[0]]
            yield (region if len(places) == len(region) else region.take(places)), errors

    def covariance(self, region: Region, errors: dict[int, int]) -> Floats:
        """Shape (coordinates, coordinates), with the region's rows in front if it differs by row.

        `errors` are those that `by_variant` gave with this region.
        """
        matrices = [self._known_covariance(self.system.errors, list(errors.values()))]
        sds = dict(zip(errors, np.sqrt(np.diag(matrices[0])), strict=True))
        effects: list[Effect] = []
        for level in self.system.levels:
            members = [a for a, effect in enumerate(level.effects) if effect.dimension in errors]
            matrices.append(self._known_covariance(level.covariance, members))
            effects += [level.effects[a] for a in members]
        shocks = block_diag(*matrices) if effects else matrices[0]

        loadings = [self._loading(region, block, sds, effects) for block in self.blocks]
        if any(loading.ndim == 3 for loading in loadings):
            loadings = [np.broadcast_to(x, (len(region), *x.shape[-2:])) for x in loadings]
        loading = np.concatenate(loadings, axis=-2)
        return loading @ shocks @ loading.swapaxes(-1, -2)

    def _loading(
        self,
        region: Region,
        block: ReducedCoordinates,
        sds: dict[int, float],
        effects: list[Effect],
    ) -> Floats:
        """A D for one block: (coordinates, shocks), with the rows in front if it differs by row."""
        distribution, system, multipliers = self.distribution, self.distribution.system, {}
        for place, (j, sd) in enumerate(sds.items()):
            if block.has_errors and j in block.columns:
                scale = distribution.scale(j, block.scenario, region)
                # A copula's error is not in the units of its index; its marginal notes those.
                if not system.components[system.predictors[j].owner].family.is_copula:
                    distribution.tape.note_unit(j, float(np.mean(scale) * (sd or 1.0)))
                multipliers[place] = j, scale
        for place, effect in enumerate(effects, len(sds)):
            if block.has_effects and effect.dimension in block.columns:
                regressor = distribution.effect_regressor(effect, block.scenario, region)
                multipliers[place] = effect.dimension, regressor

        by_row = any(np.ndim(multiplier) for _, multiplier in multipliers.values())
        shape = (block.size, len(sds) + len(effects))
        loading = np.zeros((len(region), *shape) if by_row else shape)
        for place, (j, multiplier) in multipliers.items():
            loading[..., place] = np.multiply.outer(multiplier, block.columns[j])
        return loading

    def _known_covariance(self, structure: CovarianceStructure, members: list[int]) -> Floats:
        """The covariance of some errors or random effects, if the fit identified it."""
        marginal = structure.marginal(np.array(members, dtype=np.intp))
        unknown = ~marginal.known.all(axis=1)
        if len(members) > 2 and len(structure.blocks) > 1:
            # Correlations that come from different rows need not fit in one distribution.
            unknown |= np.linalg.eigvalsh(marginal.correlation(self.distribution.tape))[0] <= 0
        if unknown.any():
            names = listing(marginal.names[k] for k in np.flatnonzero(unknown).tolist())
            raise ValueError(
                f"This prediction needs the joint distribution of {names}, which share no rows, "
                "so their correlation is not identified. Predict each on its own."
            )
        return marginal.matrix(self.distribution.tape)
