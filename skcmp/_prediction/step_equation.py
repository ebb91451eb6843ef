"""One equation within a prediction: from what is said of its outcome to constraints, and back.

Every bound comes from the equation's `Family`, at parameters that are read through the tape.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skcmp._common import Floats
from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp._model.system import Component
from skcmp._prediction.distribution import LatentDistribution
from skcmp._prediction.events import Restriction
from skcmp._prediction.moments import log_probability
from skcmp._prediction.region import Constraint, Region
from skcmp._prediction.tables import Scenario
from skcmp.equations._family import Family, Limit, Marginal, Role, Support, read_limits
from skcmp.equations._observation import Observation

ITSELF = np.ones((1, 1))
#: The latent range of a share's failure and of its success.
SHARE_SIDES: dict[object, tuple[Limit, Limit]] = {0: (None, 0.0), 1: (0.0, None)}


def is_function_of_latent(family: Family) -> bool:
    """Whether the outcome is a number that only its family can make from the latent variable."""
    is_latent = family.shows_latent or family.latent_only
    return not (is_latent or family.is_share or family.support is Support.LABELS)


@dataclass(frozen=True, eq=False)
class StepEquation:
    """The equation at position `equation`, in one scenario."""

    distribution: LatentDistribution
    equation: int
    scenario: Scenario

    @property
    def component(self) -> Component:
        return self.distribution.system.components[self.equation]

    @property
    def family(self) -> Family:
        return self.component.family

    @property
    def dimension(self) -> int:
        """The position of its latent variable, if it has only one."""
        return int(self.component.dimensions[0])

    def table(self, region: Region) -> Table:
        return region.tables.of(self.scenario)

    def marginal(self, region: Region) -> Marginal:
        """The family's parameters; for a copula, also its index with the region's effects."""
        tape, family = self.distribution.tape, self.family
        parameters = tape[self.component.parameters]
        if not family.is_copula:
            return Marginal(parameters)
        spreads = parameters[family.of_role(Role.SPREAD)]
        tape.note_unit(self.dimension, float(spreads[0]) if len(spreads) else 1.0)
        index = self.distribution.index(self.dimension, self.scenario, region)
        for constraint in region.constraints:
            if constraint.on_effects and constraint.equation == self.equation:
                index = index + constraint.lower
        return Marginal(parameters, index)

    def realise(self, region: Region, latent: Floats) -> list[Column]:
        """The outcome's columns, were the latent variable to have these values."""
        return self.family.realise(latent[None], self.marginal(region), self.table(region))

    def between(self, lower: Floats, upper: Floats, exact: bool = False) -> Constraint:
        return Constraint(self.equation, self.scenario, ITSELF, lower, upper, exact)

    def tails(self, left: Floats, right: Floats) -> Iterator[tuple[Floats, Constraint]]:
        """Each limit that is finite on some row, and the constraint of lying past it."""
        far = np.full(len(left), np.inf)
        for limit, lower, upper in ((left, -far, left), (right, right, far)):
            if np.isfinite(limit).any():
                yield limit, self.between(lower, upper)

    def range_bounds(self, region: Region, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The latent variable's bounds where ``lower < outcome <= upper``."""
        if not is_function_of_latent(self.family):
            return lower, upper
        observation = self.family.observe_range(lower, upper, self.table(region))
        return self.family.bounds(observation, self.marginal(region))[:2]

    def restriction_bounds(self, region: Region, restriction: Restriction) -> tuple[Floats, Floats]:
        """The latent variable's bounds within all the restriction's ranges."""
        table = self.table(region)
        ranges = [
            read_limits(limits, table) for limits in ((None, None), *restriction.latent_ranges)
        ]
        for limits in restriction.ranges:
            ranges.append(self.range_bounds(region, *read_limits(limits, table)))
        lowers, uppers = zip(*ranges, strict=True)
        return np.max(lowers, axis=0), np.min(uppers, axis=0)

    def narrow(self, region: Region, restriction: Restriction) -> Region:
        """The region within the restriction's ranges."""
        if not (restriction.ranges or restriction.latent_ranges) or not len(region):
            return region
        return region.constrain(self.between(*self.restriction_bounds(region, restriction)))

    def observed(self, region: Region, observation: Observation) -> Iterator[Region]:
        """The region split by the forms of an observation, under its bounds."""
        bounds = self.family.bounds(observation, self.marginal(region))
        for code, form in enumerate(observation.forms):
            if not (mask := observation.form == code).any():
                continue
            part, exact = region.select(mask), form.kind == "exact"
            if form.kind == "fraction" and observation.share is not None:
                yield from self._shares(part, observation.share[mask])
                continue
            if exact and bounds.log_jacobian is not None:
                part = part.weigh(bounds.log_jacobian[mask])
            constraint = self.between(bounds.lower[mask], bounds.upper[mask], exact)
            for transform in form.maps:
                yield part.constrain(constraint._replace(transform=transform))

    def _shares(self, region: Region, share: Floats) -> Iterator[Region]:
        """Mix the conditions above and below zero in the proportions of an observed share."""
        before = log_probability(self.distribution, region, region.constraints)
        for limits, weight in ((SHARE_SIDES[1], share), (SHARE_SIDES[0], 1 - share)):
            side = self.narrow(region, Restriction(latent_ranges=(limits,)))
            after = log_probability(self.distribution, side, side.constraints)
            yield side.weigh(np.log(weight) + before - after).select(weight > 0)
