"""A prediction as a sum of cells: each step of a plan splits the cells by one outcome."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Mask, check_limit, listing
from skcmp._data.column import Column
from skcmp._model.system import Component
from skcmp._prediction import quadrature
from skcmp._prediction.distribution import LatentDistribution
from skcmp._prediction.events import Event, Restriction, Variable
from skcmp._prediction.moments import (
    Expectation,
    RegionIntegral,
    add_up,
    conditional_normal,
    evaluate,
    log_probability,
)
from skcmp._prediction.plan import Plan, PlanStep
from skcmp._prediction.region import Constraint, LatentMean, Region
from skcmp._prediction.tables import Scenario
from skcmp.equations._family import Limit, Marginal, read_limits
from skcmp.equations._observation import Observation

_ITSELF = np.ones((1, 1))
_SIDES: dict[object, tuple[Limit, Limit]] = {0: (None, 0.0), 1: (0.0, None)}


class Integrand(NamedTuple):
    """The mean of a variable's latent outcome: as it is, clipped to its own limits, or to `clip`.

    `within` adds the condition that it is not censored.
    """

    variable: Variable
    clip: tuple[Limit, Limit] | None = None
    observed: bool = False
    within: bool = False
    alternative: int = 0


class Part(NamedTuple):
    """One equation of a step's variable: the only one, or one of its regimes."""

    step: PlanStep
    equation: int
    component: Component

    @property
    def scenario(self) -> Scenario:
        return self.step.scenario

    def between(self, lower: Floats, upper: Floats, exact: bool = False) -> Constraint:
        return Constraint(self.equation, self.scenario, _ITSELF, lower, upper, exact)

    def tails(self, left: Floats, right: Floats) -> Iterator[tuple[Floats, Constraint]]:
        """Each limit that is finite on some row, and the condition of lying past it."""
        far = np.full(len(left), np.inf)
        for limit, lower, upper in ((left, -far, left), (right, right, far)):
            if np.isfinite(limit).any():
                yield limit, self.between(lower, upper)


@dataclass(frozen=True, eq=False)
class Expansion:
    """The probability of `event` and the plan's held outcomes, and the mean of `integrand` in it.

    With `sampled`, every outcome involved also lies within its truncation limits.
    """

    distribution: LatentDistribution
    plan: Plan
    event: Event
    integrand: Integrand | None = None
    sampled: bool = True
    n_nodes: int = quadrature.NODES[0]

    def total(self) -> Expectation:
        steps, unsettled = self._relevant_steps(), np.ones(self.distribution.n_rows, dtype=bool)
        self._refuse_truncated_effects(steps)
        total = self._sum(steps, unsettled)
        if not (integrated := self._integrated(steps)):
            return total
        for n_nodes in quadrature.NODES[1:]:
            finer = replace(self, n_nodes=n_nodes)._sum(steps, unsettled)
            error = np.where(unsettled, self._difference(total, finer), 0.0)
            total = Expectation(*np.where(unsettled, finer, total))
            if not (unsettled := (error > quadrature.SETTLED) & ~self.distribution.unknown).any():
                return total
        if (error[unsettled] > quadrature.UNUSABLE).any():
            raise ValueError(
                f"The regressor {listing(integrated)} cannot be integrated out accurately: the "
                "prediction jumps, or changes too sharply, with it. Add it to X."
            )
        return total

    def _refuse_truncated_effects(self, steps: list[PlanStep]) -> None:
        """A fit truncates given the random effects, which a scene has already integrated out."""
        system = self.distribution.system
        if not (self.sampled and system.levels):
            return
        for k in (k for step in steps for k in step.variable.members):
            own = system.specifications[k]
            related = (system.specifications[i] for i in system.upstream([k]))
            if own.equation.truncation and any(other.random for other in related):
                raise ValueError(
                    f"Equation {own.name!r} has both truncation and random effects, for which "
                    "only kind='linear' is offered. For other predictions, average simulate()."
                )

    def _sum(self, steps: list[PlanStep], rows: Mask) -> Expectation:
        distribution = self.distribution
        whole = Region(distribution.tables)
        for column, dimension in self.plan.solved.items():
            whole = whole.solving(column, dimension)
        regions: Iterable[Region] = [whole.select(rows)]
        for step in steps:
            regions = self._split(regions, step, self._feeds(step, steps))
        terms: list[RegionIntegral] = []
        with np.errstate(all="ignore"):
            for count, region in enumerate(regions, 1):
                check_limit(
                    "combinations of outcomes in one prediction", count, "Put more outcomes in X."
                )
                terms += evaluate(distribution, region)
            return add_up(terms, distribution.n_rows)

    def _difference(self, first: Expectation, second: Expectation) -> Floats:
        """The relative difference on each row; NaN where neither has any mass."""
        with np.errstate(all="ignore"):
            error = np.abs(first.log_mass - second.log_mass)
            if self.integrand is None:
                return error
            component = self.distribution.system.components[self.integrand.variable.members[0]]
            unit = self.distribution.tape.unit(int(component.dimensions[-1]))
            return np.fmax(error, np.abs(first.mean - second.mean) / (np.abs(second.mean) + unit))

    def _relevant_steps(self) -> list[PlanStep]:
        """Those that are restricted, held or measured, and what they read."""
        specifications = self.distribution.system.specifications
        kept: list[PlanStep] = []
        for step in reversed(self.plan.steps):
            limited = any(specifications[k].equation.truncation for k in step.variable.members)
            restricted = step.variable in self.event or (self.sampled and limited)
            read = any(step.variable in later.parents for later in kept)
            if step.conditioned or restricted or read or self._measures(step):
                kept.insert(0, step)
        return kept

    def _feeds(self, step: PlanStep, steps: list[PlanStep]) -> bool:
        """Whether later steps need this one's value as a column."""
        columns = self.distribution.system.components[step.variable.members[0]].family.columns
        read = any(step.variable in other.parents for other in steps)
        return read and columns[0] not in self.plan.solved

    def _integrated(self, steps: list[PlanStep]) -> list[str]:
        """The names of the variables that take quadrature."""
        return [
            step.variable.name
            for step in steps
            if self._feeds(step, steps)
            and step.variable.classes(self.distribution.system) is None
            and self.event.get(step.variable, Restriction()).point is None
        ]

    def _measures(self, step: PlanStep) -> bool:
        return self.integrand is not None and self.integrand.variable == step.variable

    def _split(self, regions: Iterable[Region], step: PlanStep, feeds: bool) -> Iterator[Region]:
        for whole in regions:
            for region, k in self._regimes(whole, step):
                part = Part(step, k, self.distribution.system.components[k])
                restriction = self._restriction(part)
                own = (
                    self._hold(region, part)
                    if step.conditioned
                    else self._draw(region, part, feeds)
                )
                for result in filter(len, own):
                    yield from filter(len, self._measure(_narrow(result, part, restriction), part))

    def _regimes(self, region: Region, step: PlanStep) -> Iterator[tuple[Region, int]]:
        """Each equation of the variable, with the rows on which its `where` holds."""
        members, scenario, name = step.variable.members, step.scenario, step.variable.name
        if len(members) == 1:
            yield region, members[0]
            return
        regimes = [self.distribution.system.specifications[k] for k in members]
        columns = sorted({column for own in regimes for column in own.where_columns})
        if any(own.where is None or set(own.outcomes) & set(columns) for own in regimes):
            raise ValueError(
                f"The regimes of {name!r} are not told apart by other columns. Name one equation."
            )
        region = self.distribution.gaps.complete(
            region, scenario, columns, f"The regime of {name!r}"
        )
        masks = np.array(
            [own.where.holds(region.tables.of(scenario)) for own in regimes if own.where]
        )
        if (stray := masks.sum(axis=0) != 1).any():
            raise ValueError(
                f"On {stray.sum():,} rows, not exactly one of the equations "
                f"{listing(own.name for own in regimes)} has a where= that holds, so "
                f"{name!r} has no prediction. Name one equation."
            )
        for mask, k in zip(masks, members, strict=True):
            if mask.any():
                yield region.select(mask), k

    def _hold(self, region: Region, part: Part) -> Iterator[Region]:
        """Condition on the outcome as `X` shows it."""
        component = part.component
        for column in component.family.columns:
            region.tables.factual.require(column, f"Conditioning on {component.name!r} (see given)")
        present = component.specification.equation._present(region.tables.factual)
        self.distribution.gaps.lack(
            region.positions[~present], component.name, "Conditioning (see given)"
        )
        if len(region := region.select(present)):
            yield from self._observe(region, part, component.family.observe(region.tables.factual))

    def _observe(self, region: Region, part: Part, observation: Observation) -> Iterator[Region]:
        """The cell split by the forms of an observation, under its bounds."""
        lower, upper = self._bounds(part.component, observation)
        for code, form in enumerate(observation.forms):
            if not (mask := observation.form == code).any():
                continue
            own = region.select(mask)
            if form.kind == "fraction" and observation.share is not None:
                yield from self._shares(own, part, observation.share[mask])
                continue
            constraint = part.between(lower[mask], upper[mask], form.kind == "exact")
            for transform in form.maps:
                yield own.constrain(constraint._replace(transform=transform))

    def _bounds(self, component: Component, observation: Observation) -> tuple[Floats, Floats]:
        """An observation's bounds, with the cuts filled in."""
        marginal = Marginal(self.distribution.tape[component.parameters])
        return component.family.bounds(observation, marginal)[:2]

    def _shares(self, region: Region, part: Part, share: Floats) -> Iterator[Region]:
        """Mix the conditions above and below zero in the proportions of an observed share."""
        before = self._log_mass(region)
        for limits, weight in ((_SIDES[1], share), (_SIDES[0], 1 - share)):
            side = _narrow(region, part, Restriction(ranges=(limits,)))
            yield side.weigh(np.log(weight) + before - self._log_mass(side)).select(weight > 0)

    def _log_mass(self, region: Region) -> Floats:
        return log_probability(self.distribution, region, region.constraints)

    def _restriction(self, part: Part) -> Restriction:
        """What the event says, with a share's label and the truncation limits as ranges."""
        restriction = self.event.get(part.step.variable, Restriction())
        labels, limits = restriction.labels, part.component.specification.equation.truncation
        if part.component.family.is_share and labels is not None and len(labels) < 2:
            restriction &= Restriction(ranges=(_SIDES[labels[0]] if labels else (0.0, 0.0),))
        if limits and self.sampled:
            restriction &= Restriction(ranges=(limits,))
        return restriction

    def _draw(self, region: Region, part: Part, feeds: bool) -> Iterator[Region]:
        """Split by the outcome's values, as far as the event or later steps tell them apart."""
        restriction = self._restriction(part)
        if restriction.ranks:
            return self._ranks(region, part, restriction)
        if restriction.point is not None:
            return self._point(region, part, restriction.point)
        if part.component.family.labels is not None and (feeds or restriction.labels is not None):
            return self._levels(region, part, restriction.labels, feeds)
        return self._values(region, part, restriction) if feeds else iter([region])

    def _levels(
        self, region: Region, part: Part, labels: tuple[object, ...] | None, feeds: bool
    ) -> Iterator[Region]:
        outcome = part.component.family
        assert outcome.labels is not None
        for level, label in enumerate(outcome.labels.tolist()):
            own = region.select(outcome.possible(level, region.tables.of(part.scenario)))
            if not len(own) or (labels is not None and label not in labels):
                continue
            columns = outcome.at_level(level, len(own)) if feeds else []
            if feeds and not columns:
                raise _cannot_integrate(part)
            observation = outcome.observe_level(level, own.tables.of(part.scenario))
            yield from self._observe(own.with_constants(*columns), part, observation)

    def _ranks(self, region: Region, part: Part, restriction: Restriction) -> Iterator[Region]:
        outcome, ranks = part.component.family, dict(restriction.ranks)
        if restriction.labels is not None or len(ranks) < len(restriction.ranks):
            raise ValueError(
                f"Give the ranks of {part.component.name!r} once, and without its best alternative."
            )
        columns = [Column(c, np.full(len(region), ranks.get(c, np.nan))) for c in outcome.columns]
        region = region.with_constants(*columns)
        for level, column in enumerate(outcome.columns):
            if column in ranks:
                region = region.select(outcome.possible(level, region.tables.of(part.scenario)))
        if len(region):
            yield from self._observe(region, part, outcome.observe(region.tables.of(part.scenario)))

    def _point(self, region: Region, part: Part, point: float) -> Iterator[Region]:
        """One value of a continuous outcome: a mass at a limit, or else only a condition."""
        outcome, variable = part.component.family, part.step.variable
        values = np.full(len(region), point)
        region = region.with_constants(*(Column(name, values) for name in outcome.columns))
        table = region.tables.of(part.scenario)
        left, right = outcome.limits(table)
        inside = (left < values) & (values < right)
        is_given = self.plan.given.get(variable, Restriction()).point is not None
        if ((values < left) | (values > right)).any() or (inside.any() and not is_given):
            raise ValueError(
                f"The event that {variable.name!r} is exactly {point} has probability 0. "
                "Give a range (lower, upper)."
            )
        shown = outcome.shows_latent
        observation = outcome.observe(table) if shown else Observation.between(values, values)
        return self._observe(region, part, observation)

    def _values(self, region: Region, part: Part, restriction: Restriction) -> Iterator[Region]:
        """A continuous regressor: its masses at the limits, and quadrature between them."""
        outcome = part.component.family
        if not outcome.shows_latent:
            raise _cannot_integrate(part)
        for limit, beyond in part.tails(*outcome.limits(region.tables.of(part.scenario))):
            yield region.with_values(Column(outcome.columns[0], limit)).constrain(beyond)
        latent = LatentMean(part.component.dimensions[0], part.scenario)
        for own, mean, sd in conditional_normal(self.distribution, region, latent):
            left, right = outcome.limits(own.tables.of(part.scenario))
            lower, upper = restriction.bounds(own.tables.of(part.scenario))
            lower, upper = np.maximum(lower, left), np.minimum(upper, right)
            yield from self._nodes(own, part, *quadrature.likely_range(mean, sd, lower, upper))

    def _nodes(self, region: Region, part: Part, lower: Floats, upper: Floats) -> Iterator[Region]:
        name = part.component.family.columns[0]
        edges = [-np.inf, *quadrature.thresholds(self.distribution.system, name), np.inf]
        for start, end in itertools.pairwise(edges):
            piece = np.maximum(lower, start), np.minimum(upper, end)
            for rows, values, log_weight in quadrature.batches(*piece, self.n_nodes):
                spread = region.take(rows).weigh(log_weight)
                spread = spread.with_values(Column(name, values))
                yield spread.constrain(part.between(values, values, exact=True))

    def _measure(self, region: Region, part: Part) -> Iterator[Region]:
        """Set what is averaged, with cells of their own for the rows clipped at either end."""
        integrand, component = self.integrand, part.component
        if integrand is None or not self._measures(part.step) or not len(region):
            yield region
            return
        latent = LatentMean(int(component.dimensions[integrand.alternative]), part.scenario)
        if integrand.clip is None and not integrand.observed:
            yield replace(region, value=latent)
            return
        table = region.tables.of(part.scenario)
        limits = (
            read_limits(integrand.clip, table) if integrand.clip else component.family.limits(table)
        )
        if count := np.count_nonzero(limits[0] >= limits[1]):
            raise ValueError(f"In bounds, the lower is not below the upper on {count:,} rows.")
        yield replace(region, value=latent).constrain(part.between(*limits))
        for limit, beyond in () if integrand.within else part.tails(*limits):
            yield replace(region, value=limit).constrain(beyond)


def _narrow(region: Region, part: Part, restriction: Restriction) -> Region:
    if not restriction.ranges:
        return region
    return region.constrain(part.between(*restriction.bounds(region.tables.of(part.scenario))))


def _cannot_integrate(part: Part) -> ValueError:
    columns = listing(part.component.family.columns)
    return ValueError(
        f"The regressor {columns} has no distribution to integrate over. Add it to X."
    )
