"""One step of a plan: splitting a region by one outcome."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from skcmp._common import listing
from skcmp._prediction import applicability
from skcmp._prediction.distribution import LatentDistribution
from skcmp._prediction.events import Restriction
from skcmp._prediction.integrand import Integrand
from skcmp._prediction.plan import PlanStep
from skcmp._prediction.ranks import split_by_ranks
from skcmp._prediction.region import Region
from skcmp._prediction.step_equation import SHARE_SIDES, StepEquation
from skcmp._prediction.values import ValueSplitter
from skcmp.equations._family import Support, read_limits
from skcmp.equations._observation import Observation


@dataclass(frozen=True, eq=False, kw_only=True)
class Splitter:
    """Splits regions as far as the event, the integrand or later steps tell values apart.

    Attributes
    ----------
    restriction : what the event says of the step's variable.
    point_is_given : whether its `point` is a condition, which may have a density and no mass.
    gate_is_open : whether the event leaves it to chance if the variable's equation applies.
    integrand : what is averaged, if it is this variable.
    is_read : whether a later step reads the variable.
    is_last : whether no step follows.
    sampled : whether the variable lies within its truncation limits.
    """

    distribution: LatentDistribution
    values: ValueSplitter
    step: PlanStep
    restriction: Restriction
    point_is_given: bool
    gate_is_open: bool
    integrand: Integrand | None
    is_read: bool
    is_last: bool
    sampled: bool

    def split(self, regions: Iterable[Region]) -> Iterator[Region]:
        for region in regions:
            yield from filter(len, self._split(region))

    def _split(self, region: Region) -> Iterator[Region]:
        distribution, step = self.distribution, self.step
        applicability.warn_if_extended(distribution, region, step)
        if step.gated:
            region, outside = applicability.split_by_gate(distribution, region, step)
            if len(outside):
                yield outside if step.conditioned else self._outside(outside)
            if not len(region):
                return
        for rows, k in applicability.split_by_regime(distribution, region, step):
            equation = StepEquation(distribution, k, step.scenario)
            needs_effects = self.integrand is None or self.integrand.needs_effects
            for part in self.values.by_effects(rows, equation) if needs_effects else [rows]:
                yield from self._split_equation(part, equation)

    def _split_equation(self, region: Region, equation: StepEquation) -> Iterator[Region]:
        restriction, integrand = self._restriction_of(equation), self.integrand
        if (averaged := self._in_closed_form(region, equation, restriction)) is not None:
            yield averaged
            return
        limits = equation.component.specification.equation.truncation
        if limits and self.sampled:
            restriction &= Restriction(latent_ranges=(limits,))
            region = region.within(equation.between(*read_limits(limits, equation.table(region))))
        if self.step.conditioned:
            parts = self._conditioned(region, equation)
        else:
            parts = self._integrated(region, equation, restriction)
        for part in parts:
            if len(part := equation.narrow(part, restriction)):
                yield from [part] if integrand is None else integrand.measured(part, equation)

    def _restriction_of(self, equation: StepEquation) -> Restriction:
        """What the event and the integrand say, with a share's label as a latent range."""
        restriction, integrand = self.restriction, self.integrand
        labels = restriction.labels
        if equation.family.is_share and labels is not None and len(labels) < 2:
            side = SHARE_SIDES[labels[0]] if labels else (0.0, 0.0)
            restriction &= Restriction(latent_ranges=(side,))
        if integrand and integrand.within and integrand.clip and integrand.needs_values(equation):
            restriction &= Restriction(ranges=(integrand.clip,))
        return restriction

    def _in_closed_form(
        self, region: Region, equation: StepEquation, restriction: Restriction
    ) -> Region | None:
        """The region with the family's own mean, if nothing bears on the outcome's error."""
        integrand = self.integrand
        if integrand is None or not integrand.needs_values(equation) or integrand.clip:
            return None
        bound = any(
            constraint.binds.any() and not constraint.on_effects
            for constraint in region.constraints
        )
        if (
            bound
            or not self.is_last
            or restriction != Restriction()
            or not equation.family.is_copula
        ):
            return None
        mean = equation.family.mean(equation.marginal(region))
        return None if mean is None else replace(region, value=mean)

    def _outside(self, region: Region) -> Region:
        """The rows on which the equation does not apply, where the outcome has its fixed value."""
        variable, restriction = self.step.variable, self.restriction
        equation = StepEquation(self.distribution, variable.members[0], self.step.scenario)
        columns = applicability.values_outside(self.distribution.system, variable, len(region))
        region = region.with_constants(*columns)

        allowed = np.full(len(region), not restriction.ranks)
        if restriction.labels is not None:
            allowed &= len(columns) == 1 and columns[0].to_pandas()[0] in restriction.labels
        if restriction.point is not None:
            allowed &= columns[0].values == restriction.point
        for limits in restriction.ranges:
            lower, upper = read_limits(limits, equation.table(region))
            allowed &= (lower < columns[0].values) & (columns[0].values <= upper)
        region = region.select(allowed)
        region = equation.narrow(region, Restriction(latent_ranges=restriction.latent_ranges))
        if self.integrand is None or not len(region):
            return region
        return self.integrand.of_column(region, equation.table(region), columns[0].name)

    def _conditioned(self, region: Region, equation: StepEquation) -> Iterable[Region]:
        """Condition on the outcome as `X` shows it."""
        component, table = equation.component, region.tables.factual
        for column in component.family.columns:
            table.require(column, f"Conditioning on {component.name!r} (see given)")
        present = component.specification.equation._present(table)
        absent = region.positions[~present]
        self.distribution.gaps.lack(absent, component.name, "Conditioning (see given)")
        if len(region := region.select(present)):
            yield from equation.observed(region, component.family.observe(region.tables.factual))

    def _integrated(
        self, region: Region, equation: StepEquation, restriction: Restriction
    ) -> Iterable[Region]:
        family, integrand, source = equation.family, self.integrand, self.step.source
        if restriction.ranks:
            return split_by_ranks(region, equation, restriction)
        if restriction.point is not None:
            return self._at_point(region, equation, restriction.point)
        if family.support is Support.COUNTABLE and restriction.labels is not None:
            return self._at_counts(region, equation, restriction.labels)
        if family.support is Support.LABELS and (self.is_read or restriction.labels is not None):
            return self._by_label(region, equation, restriction.labels)
        if self.is_read and source is not None:
            return [region.solving(family.columns[0], source)]
        if self.is_read and (family.latent_only or family.is_share):
            raise _cannot_integrate(equation)
        if integrand is not None and integrand.needs_values(equation):
            return self.values.by_value(region, equation, restriction, integrand.clip)
        return self.values.by_value(region, equation, restriction) if self.is_read else [region]

    def _by_label(
        self, region: Region, equation: StepEquation, labels: tuple[object, ...] | None
    ) -> Iterator[Region]:
        family = equation.family
        assert family.labels is not None
        for level, label in enumerate(family.labels.tolist()):
            if labels is not None and label not in labels:
                continue
            if not len(part := region.select(family.possible(level, equation.table(region)))):
                continue
            columns = family.at_level(level, len(part)) if self.is_read else []
            if self.is_read and not columns:
                raise _cannot_integrate(equation)
            observation = family.observe_level(level, equation.table(part))
            yield from equation.observed(part.with_constants(*columns), observation)

    def _at_counts(
        self, region: Region, equation: StepEquation, counts: tuple[float, ...]
    ) -> Iterator[Region]:
        for count in counts:
            values = np.full(len(region), count)
            part = region.with_constants(*equation.family.at_values(values))
            observation = equation.family.observe_values(values, equation.table(part))
            yield from equation.observed(part, observation)

    def _at_point(self, region: Region, equation: StepEquation, point: float) -> Iterator[Region]:
        """One value of a continuous outcome: a mass at a limit, or else only a condition."""
        family = equation.family
        left, right = family.limits(equation.table(region))
        has_mass = (left == point) | (right == point)
        if self._has_mass_outside(point):
            # Beside that mass, a density at the same value counts for nothing.
            region = region.select(has_mass)
        elif ((point < left) | (point > right)).any() or not (
            self.point_is_given or has_mass.all()
        ):
            raise ValueError(
                f"The event that {self.step.variable.name!r} is exactly {point} has probability "
                "0. Give a range (lower, upper)."
            )
        if not len(region):
            return
        values = np.full(len(region), point)
        region = region.with_constants(*family.at_values(values))
        if family.latent_only:
            observation = Observation.between(values, values)
        else:
            observation = family.observe_values(values, equation.table(region))
        yield from equation.observed(region, observation)

    def _has_mass_outside(self, point: float) -> bool:
        """Whether the point is a gated outcome's fixed value, and is asked for as a mass."""
        if not self.step.gated or (self.point_is_given and not self.gate_is_open):
            return False
        fill = applicability.values_outside(self.distribution.system, self.step.variable, 1)
        return bool(fill[0].values[0] == point)


def _cannot_integrate(equation: StepEquation) -> ValueError:
    columns = listing(equation.family.columns)
    return ValueError(
        f"The regressor {columns} has no distribution to integrate over. Add it to X."
    )
