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
from skcmp._prediction.distribution import Scene
from skcmp._prediction.events import Event, Restriction, Variable
from skcmp._prediction.moments import Term, add_up, conditional_normal, evaluate
from skcmp._prediction.plan import Plan, Step
from skcmp._prediction.region import Cell, Constraint, Latent
from skcmp.equations._outcome import Limit, Observation, read_limits

_ITSELF = np.ones((1, 1))
_SIDES: dict[object, tuple[Limit, Limit]] = {0: (None, 0.0), 1: (0.0, None)}


class Measure(NamedTuple):
    """The mean of a variable's latent outcome: as it is, clipped to its own limits, or to `clip`.

    `within` adds the condition that it is not censored.
    """

    variable: Variable
    clip: tuple[Limit, Limit] | None = None
    observed: bool = False
    within: bool = False
    alternative: int = 0


class Total(NamedTuple):
    """For each row, a log probability (or density) and the mean of what was measured."""

    log_mass: Floats
    mean: Floats


class Part(NamedTuple):
    """One equation of a step's variable: the only one, or one of its regimes."""

    step: Step
    equation: int
    component: Component

    @property
    def world(self) -> bool:
        return self.step.observed_world

    def between(self, lower: Floats, upper: Floats, exact: bool = False) -> Constraint:
        return Constraint(self.equation, self.world, _ITSELF, lower, upper, exact)

    def tails(self, left: Floats, right: Floats) -> Iterator[tuple[Floats, Constraint]]:
        """Each limit that is finite on some row, and the condition of lying past it."""
        far = np.full(len(left), np.inf)
        for limit, lower, upper in ((left, -far, left), (right, right, far)):
            if np.isfinite(limit).any():
                yield limit, self.between(lower, upper)


@dataclass(frozen=True, eq=False)
class Expansion:
    """The probability of `event` and the plan's held outcomes, and the mean of `measure` in it.

    With `sampled`, every outcome involved also lies within its truncation limits.
    """

    scene: Scene
    plan: Plan
    event: Event
    measure: Measure | None = None
    sampled: bool = True
    n_nodes: int = quadrature.NODES[0]

    def total(self) -> Total:
        steps, unsettled = self._relevant_steps(), np.ones(self.scene.n_rows, dtype=bool)
        self._refuse_truncated_effects(steps)
        total = self._sum(steps, unsettled)
        if not (integrated := self._integrated(steps)):
            return total
        for n_nodes in quadrature.NODES[1:]:
            finer = replace(self, n_nodes=n_nodes)._sum(steps, unsettled)
            error = np.where(unsettled, self._difference(total, finer), 0.0)
            total = Total(*np.where(unsettled, finer, total))
            if not (unsettled := (error > quadrature.SETTLED) & ~self.scene.unknown).any():
                return total
        if (error[unsettled] > quadrature.UNUSABLE).any():
            raise ValueError(
                f"The regressor {listing(integrated)} cannot be integrated out accurately: the "
                "prediction jumps, or changes too sharply, with it. Add it to X."
            )
        return total

    def _refuse_truncated_effects(self, steps: list[Step]) -> None:
        """A fit truncates given the random effects, which a scene has already integrated out."""
        system = self.scene.system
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

    def _sum(self, steps: list[Step], rows: Mask) -> Total:
        scene = self.scene
        zeros = [Column(name, np.zeros(scene.n_rows)) for name in self.plan.solved]
        cells: Iterable[Cell] = [Cell(None, scene.tables).assign(zeros, constant=True).select(rows)]
        for step in steps:
            cells = self._split(cells, step, self._feeds(step, steps))
        terms: list[Term] = []
        with np.errstate(all="ignore"):
            for count, cell in enumerate(cells, 1):
                check_limit(
                    "combinations of outcomes in one prediction", count, "Put more outcomes in X."
                )
                terms += evaluate(scene, cell, self.plan.solved)
            return Total(*add_up(terms, scene.n_rows))

    def _difference(self, first: Total, second: Total) -> Floats:
        """The relative difference on each row; NaN where neither has any mass."""
        with np.errstate(all="ignore"):
            error = np.abs(first.log_mass - second.log_mass)
            if self.measure is None:
                return error
            component = self.scene.system.components[self.measure.variable.members[0]]
            unit = self.scene.trace.units.get(int(component.dimensions[-1]), 0.0)
            return np.fmax(error, np.abs(first.mean - second.mean) / (np.abs(second.mean) + unit))

    def _relevant_steps(self) -> list[Step]:
        """Those that are restricted, held or measured, and what they read."""
        specifications = self.scene.system.specifications
        kept: list[Step] = []
        for step in reversed(self.plan.steps):
            limited = any(specifications[k].equation.truncation for k in step.variable.members)
            restricted = step.variable in self.event or (self.sampled and limited)
            read = any(step.variable in later.parents for later in kept)
            if step.held or restricted or read or self._measures(step):
                kept.insert(0, step)
        return kept

    def _feeds(self, step: Step, steps: list[Step]) -> bool:
        """Whether later steps need this one's value as a column."""
        columns = self.scene.system.components[step.variable.members[0]].outcome.columns
        read = any(step.variable in other.parents for other in steps)
        return read and columns[0] not in self.plan.solved

    def _integrated(self, steps: list[Step]) -> list[str]:
        """The names of the variables that take quadrature."""
        return [
            step.variable.name
            for step in steps
            if self._feeds(step, steps)
            and step.variable.classes(self.scene.system) is None
            and self.event.get(step.variable, Restriction()).point is None
        ]

    def _measures(self, step: Step) -> bool:
        return self.measure is not None and self.measure.variable == step.variable

    def _split(self, cells: Iterable[Cell], step: Step, feeds: bool) -> Iterator[Cell]:
        for whole in cells:
            for cell, k in self._regimes(whole, step):
                part = Part(step, k, self.scene.system.components[k])
                restriction = self._restriction(part)
                own = self._hold(cell, part) if step.held else self._draw(cell, part, feeds)
                for result in filter(len, own):
                    yield from filter(len, self._measure(_narrow(result, part, restriction), part))

    def _regimes(self, cell: Cell, step: Step) -> Iterator[tuple[Cell, int]]:
        """Each equation of the variable, with the rows on which its `where` holds."""
        members, world, name = step.variable.members, step.observed_world, step.variable.name
        if len(members) == 1:
            yield cell, members[0]
            return
        regimes = [self.scene.system.specifications[k] for k in members]
        columns = sorted({column for own in regimes for column in own.where_columns})
        if any(own.where is None or set(own.outcomes) & set(columns) for own in regimes):
            raise ValueError(
                f"The regimes of {name!r} are not told apart by other columns. Name one equation."
            )
        cell = self.scene.complete(cell, world, columns, f"The regime of {name!r}")
        masks = np.array([own.where.holds(cell.tables[world]) for own in regimes if own.where])
        if (stray := masks.sum(axis=0) != 1).any():
            raise ValueError(
                f"On {stray.sum():,} rows, not exactly one of the equations "
                f"{listing(own.name for own in regimes)} has a where= that holds, so "
                f"{name!r} has no prediction. Name one equation."
            )
        for mask, k in zip(masks, members, strict=True):
            if mask.any():
                yield cell.select(mask), k

    def _hold(self, cell: Cell, part: Part) -> Iterator[Cell]:
        """Condition on the outcome as `X` shows it."""
        component = part.component
        for column in component.outcome.columns:
            cell.tables[True].require(column, f"Conditioning on {component.name!r} (see given)")
        present = component.specification.equation._present(cell.tables[True])
        self.scene.lack(cell.positions[~present], component.name, "Conditioning (see given)")
        if len(cell := cell.select(present)):
            yield from self._observe(cell, part, component.outcome.observe(cell.tables[True]))

    def _observe(self, cell: Cell, part: Part, observation: Observation) -> Iterator[Cell]:
        """The cell split by the forms of an observation, under its bounds."""
        lower, upper = self._bounds(part.component, observation)
        for code, form in enumerate(observation.forms):
            if not (mask := observation.form == code).any():
                continue
            own = cell.select(mask)
            if form.kind == "fraction" and observation.share is not None:
                yield from self._shares(own, part, observation.share[mask])
                continue
            constraint = part.between(lower[mask], upper[mask], form.kind == "exact")
            for transform in form.maps:
                yield own.constrain(constraint._replace(transform=transform))

    def _bounds(self, component: Component, observation: Observation) -> tuple[Floats, Floats]:
        """An observation's bounds, with the cuts filled in."""
        if not len(component.cuts) or observation.level is None:
            return observation.lower, observation.upper
        edges = np.concatenate([[-np.inf], self.scene.read(component.cuts), [np.inf]])
        ordered = observation.has_kind("cuts")
        return (
            np.where(ordered, edges[observation.level], observation.lower),
            np.where(ordered, edges[observation.level + 1], observation.upper),
        )

    def _shares(self, cell: Cell, part: Part, share: Floats) -> Iterator[Cell]:
        """Mix the conditions above and below zero in the proportions of an observed share."""
        before = self._log_mass(cell)
        for limits, weight in ((_SIDES[1], share), (_SIDES[0], 1 - share)):
            side = _narrow(cell, part, Restriction(ranges=(limits,)))
            yield side.weigh(np.log(weight) + before - self._log_mass(side)).select(weight > 0)

    def _log_mass(self, cell: Cell) -> Floats:
        terms = list(evaluate(self.scene, cell, self.plan.solved))
        return add_up(terms, self.scene.n_rows)[0][cell.positions]

    def _restriction(self, part: Part) -> Restriction:
        """What the event says, with a share's label and the truncation limits as ranges."""
        restriction = self.event.get(part.step.variable, Restriction())
        labels, limits = restriction.labels, part.component.specification.equation.truncation
        if part.component.outcome.is_share and labels is not None and len(labels) < 2:
            restriction &= Restriction(ranges=(_SIDES[labels[0]] if labels else (0.0, 0.0),))
        if limits and self.sampled:
            restriction &= Restriction(ranges=(limits,))
        return restriction

    def _draw(self, cell: Cell, part: Part, feeds: bool) -> Iterator[Cell]:
        """Split by the outcome's values, as far as the event or later steps tell them apart."""
        restriction = self._restriction(part)
        if restriction.ranks:
            return self._ranks(cell, part, restriction)
        if restriction.point is not None:
            return self._point(cell, part, restriction.point)
        if part.component.outcome.labels is not None and (feeds or restriction.labels is not None):
            return self._levels(cell, part, restriction.labels, feeds)
        return self._values(cell, part, restriction) if feeds else iter([cell])

    def _levels(
        self, cell: Cell, part: Part, labels: tuple[object, ...] | None, feeds: bool
    ) -> Iterator[Cell]:
        outcome = part.component.outcome
        assert outcome.labels is not None
        for level, label in enumerate(outcome.labels.tolist()):
            own = cell.select(outcome.possible(level, cell.tables[part.world]))
            if not len(own) or (labels is not None and label not in labels):
                continue
            columns = outcome.at_level(level, len(own)) if feeds else []
            if feeds and not columns:
                raise _cannot_integrate(part)
            observation = outcome.observe_level(level, own.tables[part.world])
            yield from self._observe(own.assign(columns, constant=True), part, observation)

    def _ranks(self, cell: Cell, part: Part, restriction: Restriction) -> Iterator[Cell]:
        outcome, ranks = part.component.outcome, dict(restriction.ranks)
        if restriction.labels is not None or len(ranks) < len(restriction.ranks):
            raise ValueError(
                f"Give the ranks of {part.component.name!r} once, and without its best alternative."
            )
        columns = [Column(c, np.full(len(cell), ranks.get(c, np.nan))) for c in outcome.columns]
        cell = cell.assign(columns, constant=True)
        for level, column in enumerate(outcome.columns):
            if column in ranks:
                cell = cell.select(outcome.possible(level, cell.tables[part.world]))
        if len(cell):
            yield from self._observe(cell, part, outcome.observe(cell.tables[part.world]))

    def _point(self, cell: Cell, part: Part, point: float) -> Iterator[Cell]:
        """One value of a continuous outcome: a mass at a limit, or else only a condition."""
        outcome, variable = part.component.outcome, part.step.variable
        values = np.full(len(cell), point)
        cell = cell.assign([Column(name, values) for name in outcome.columns], constant=True)
        table = cell.tables[part.world]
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
        return self._observe(cell, part, observation)

    def _values(self, cell: Cell, part: Part, restriction: Restriction) -> Iterator[Cell]:
        """A continuous regressor: its masses at the limits, and quadrature between them."""
        outcome = part.component.outcome
        if not outcome.shows_latent:
            raise _cannot_integrate(part)
        for limit, beyond in part.tails(*outcome.limits(cell.tables[part.world])):
            yield cell.assign([Column(outcome.columns[0], limit)], constant=False).constrain(beyond)
        latent = Latent(part.component.dimensions[0], part.world)
        for own, mean, sd in conditional_normal(self.scene, cell, latent, self.plan.solved):
            left, right = outcome.limits(own.tables[part.world])
            lower, upper = restriction.bounds(own.tables[part.world])
            lower, upper = np.maximum(lower, left), np.minimum(upper, right)
            yield from self._nodes(own, part, *quadrature.likely_range(mean, sd, lower, upper))

    def _nodes(self, cell: Cell, part: Part, lower: Floats, upper: Floats) -> Iterator[Cell]:
        name = part.component.outcome.columns[0]
        edges = [-np.inf, *quadrature.thresholds(self.scene.system, name), np.inf]
        for start, end in itertools.pairwise(edges):
            piece = np.maximum(lower, start), np.minimum(upper, end)
            for rows, values, log_weight in quadrature.batches(*piece, self.n_nodes):
                spread = cell.take(rows).weigh(log_weight)
                spread = spread.assign([Column(name, values)], constant=False)
                yield spread.constrain(part.between(values, values, exact=True))

    def _measure(self, cell: Cell, part: Part) -> Iterator[Cell]:
        """Set what is averaged, with cells of their own for the rows clipped at either end."""
        measure, component = self.measure, part.component
        if measure is None or not self._measures(part.step) or not len(cell):
            yield cell
            return
        latent = Latent(int(component.dimensions[measure.alternative]), part.world)
        if measure.clip is None and not measure.observed:
            yield replace(cell, value=latent)
            return
        table = cell.tables[part.world]
        limits = (
            read_limits(measure.clip, table) if measure.clip else component.outcome.limits(table)
        )
        if count := np.count_nonzero(limits[0] >= limits[1]):
            raise ValueError(f"In bounds, the lower is not below the upper on {count:,} rows.")
        yield replace(cell, value=latent).constrain(part.between(*limits))
        for limit, beyond in () if measure.within else part.tails(*limits):
            yield replace(cell, value=limit).constrain(beyond)


def _narrow(cell: Cell, part: Part, restriction: Restriction) -> Cell:
    if not restriction.ranges:
        return cell
    return cell.constrain(part.between(*restriction.bounds(cell.tables[part.world])))


def _cannot_integrate(part: Part) -> ValueError:
    columns = listing(part.component.outcome.columns)
    return ValueError(
        f"The regressor {columns} has no distribution to integrate over. Add it to X."
    )
