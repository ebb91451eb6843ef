"""A prediction as a sum of cells: each step of a plan splits the cells by one outcome."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import roots_legendre

from skcmp._common import Floats, check_limit, listing
from skcmp._data.column import Column
from skcmp._model.system import Component
from skcmp._prediction.cell import Cell, Constraint, Latent
from skcmp._prediction.events import Event, Restriction, Variable
from skcmp._prediction.moments import Term, add_up, conditional_normal, evaluate
from skcmp._prediction.plan import Plan, Step
from skcmp._prediction.scene import Scene
from skcmp.equations._outcome import Limit, Observation, read_limits

#: A continuous regressor that the reduced form cannot take is integrated over +-7 sds.
_NODES, _REACH = 48, 7.0
_ITSELF = np.ones((1, 1))


class Measure(NamedTuple):
    """The mean of a variable's latent outcome: as it is, clipped to its own limits, or to `clip`.

    `within` adds the condition that it is not censored.
    """

    variable: Variable
    clip: tuple[Limit, Limit] | None = None
    observed: bool = False
    within: bool = False
    alternative: int = 0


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

    def total(self) -> tuple[Floats, Floats]:
        """Each row's log probability, and its mean."""
        scene, steps = self.scene, self._relevant_steps()
        zeros = [Column(name, np.zeros(scene.n_rows)) for name in self.plan.solved]
        cells: Iterable[Cell] = [Cell(None, scene.tables).assign(zeros, constant=True)]
        for step in steps:
            cells = self._split(cells, step, any(step.variable in other.parents for other in steps))
        terms: list[Term] = []
        with np.errstate(all="ignore"):
            for count, cell in enumerate(cells, 1):
                check_limit(
                    "combinations of outcomes in one prediction", count, "Put more outcomes in X."
                )
                terms += evaluate(scene, cell, self.plan.solved)
            return add_up(terms, scene.n_rows)

    def _relevant_steps(self) -> list[Step]:
        """Those that are restricted, held or measured, and what they read."""
        kept: list[Step] = []
        for step in reversed(self.plan.steps):
            equations = [
                self.scene.system.specifications[k].equation for k in step.variable.members
            ]
            truncated = self.sampled and any(equation.truncation for equation in equations)
            wanted = step.held or truncated or step.variable in self.event or self._measures(step)
            if wanted or any(step.variable in later.parents for later in kept):
                kept.insert(0, step)
        return kept

    def _measures(self, step: Step) -> bool:
        return self.measure is not None and self.measure.variable == step.variable

    def _split(self, cells: Iterable[Cell], step: Step, feeds: bool) -> Iterator[Cell]:
        for cell in cells:
            for part, k in self._regimes(cell, step):
                own = self._hold(part, step, k) if step.held else self._draw(part, step, k, feeds)
                for result in filter(len, own):
                    yield from filter(
                        len, self._measure(result, step, k) if self._measures(step) else [result]
                    )

    def _regimes(self, cell: Cell, step: Step) -> Iterator[tuple[Cell, int]]:
        """Each equation of the variable, with the rows on which its `where` holds."""
        members, world = step.variable.members, step.observed_world
        if len(members) == 1:
            yield cell, members[0]
            return
        specifications = [self.scene.system.specifications[k] for k in members]
        columns = sorted({column for own in specifications for column in own.where_columns})
        if any(own.where is None or set(own.outcomes) & set(columns) for own in specifications):
            raise ValueError(
                f"The regimes of {step.variable.name!r} are not told apart by other columns. Name "
                "one equation."
            )
        cell = self.scene.complete(cell, world, columns, f"The regime of {step.variable.name!r}")
        masks = np.array(
            [own.where.holds(cell.tables[world]) for own in specifications if own.where]
        )
        if (stray := masks.sum(axis=0) != 1).any():
            raise ValueError(
                f"On {stray.sum():,} rows, not exactly one of the equations "
                f"{listing(own.name for own in specifications)} has a where= that holds, so "
                f"{step.variable.name!r} has no prediction. Name one equation."
            )
        yield from (
            (cell.select(mask), k) for mask, k in zip(masks, members, strict=True) if mask.any()
        )

    def _hold(self, cell: Cell, step: Step, k: int) -> Iterator[Cell]:
        component, table = self.scene.system.components[k], cell.tables[True]
        present = component.specification.equation._present(table)
        if not present.all():
            self.scene.complete(
                cell.select(~present), True, component.outcome.columns, "Conditioning (see given)"
            )
            self.scene.unknown[cell.positions[~present]] = True
        cell = cell.select(present)
        for part in (
            self._observe(cell, step, k, component.outcome.observe(cell.tables[True]))
            if len(cell)
            else ()
        ):
            yield self._narrow(part, step, k, self._restriction(step, component))

    def _observe(self, cell: Cell, step: Step, k: int, observation: Observation) -> Iterator[Cell]:
        """The cell split by the forms of an observation, under its bounds."""
        lower, upper = observation.lower, observation.upper
        if len(cuts := self.scene.system.components[k].cuts) and observation.level is not None:
            edges, ordered = (
                np.concatenate([[-np.inf], self.scene.read(cuts), [np.inf]]),
                observation.has_kind("cuts"),
            )
            lower, upper = (
                np.where(ordered, edges[observation.level + up], own)
                for up, own in enumerate((lower, upper))
            )
        for code, form in enumerate(observation.forms):
            if not (mask := observation.form == code).any():
                continue
            part = cell.select(mask)
            if form.kind == "fraction" and observation.share is not None:
                yield from self._shares(part, step, k, observation.share[mask])
                continue
            for transform in form.maps:
                yield part.constrain(
                    Constraint(
                        k,
                        step.observed_world,
                        transform,
                        lower[mask],
                        upper[mask],
                        form.kind == "exact",
                    )
                )

    def _shares(self, cell: Cell, step: Step, k: int, share: Floats) -> Iterator[Cell]:
        """Mix the conditions above and below zero in the proportions of an observed share."""
        before = self._log_mass(cell)
        for limits, weight in (((0.0, None), share), ((None, 0.0), 1 - share)):
            side = self._narrow(cell, step, k, Restriction(ranges=(limits,)))
            yield side.weigh(np.log(weight) + before - self._log_mass(side)).select(weight > 0)

    def _log_mass(self, cell: Cell) -> Floats:
        return add_up(list(evaluate(self.scene, cell, self.plan.solved)), self.scene.n_rows)[0][
            cell.positions
        ]

    def _restriction(self, step: Step, component: Component) -> Restriction:
        restriction, limits = (
            self.event.get(step.variable, Restriction()),
            component.specification.equation.truncation,
        )
        if (
            component.outcome.is_share
            and restriction.labels is not None
            and len(restriction.labels) < 2
        ):
            sides: list[tuple[Limit, Limit]] = [
                (0.0, None) if label else (None, 0.0) for label in restriction.labels
            ] or [(0.0, 0.0)]
            restriction = restriction & Restriction(ranges=tuple(sides))
        return (
            restriction & Restriction(ranges=(limits,)) if limits and self.sampled else restriction
        )

    def _narrow(self, cell: Cell, step: Step, k: int, restriction: Restriction) -> Cell:
        if not restriction.ranges:
            return cell
        return cell.constrain(
            Constraint(
                k,
                step.observed_world,
                _ITSELF,
                *restriction.bounds(cell.tables[step.observed_world]),
            )
        )

    def _draw(self, cell: Cell, step: Step, k: int, feeds: bool) -> Iterator[Cell]:
        component = self.scene.system.components[k]
        outcome, restriction = component.outcome, self._restriction(step, component)
        feeds = feeds and outcome.columns[0] not in self.plan.solved
        if restriction.ranks:
            parts = self._ranks(cell, step, k, dict(restriction.ranks), restriction.labels)
        elif restriction.point is not None:
            parts = self._point(cell, step, k, restriction.point)
        elif outcome.labels is not None and (feeds or restriction.labels is not None):
            parts = self._levels(cell, step, k, restriction.labels, feeds)
        elif feeds:
            parts = self._values(cell, step, k, restriction)
        else:
            parts = iter([cell])
        return (self._narrow(part, step, k, restriction) for part in parts if len(part))

    def _levels(
        self, cell: Cell, step: Step, k: int, labels: tuple[object, ...] | None, feeds: bool
    ) -> Iterator[Cell]:
        outcome, world = self.scene.system.components[k].outcome, step.observed_world
        assert outcome.labels is not None
        for level, label in enumerate(outcome.labels.tolist()):
            part = cell.select(outcome.possible(level, cell.tables[world]))
            if len(part) and (labels is None or label in labels):
                columns = outcome.at_level(level, len(part)) if feeds else []
                if feeds and not columns:
                    raise self._cannot_integrate(k)
                observation = outcome.observe_level(level, part.tables[world])
                yield from self._observe(part.assign(columns, constant=True), step, k, observation)

    def _ranks(
        self, cell: Cell, step: Step, k: int, ranks: dict[str, float], labels: object
    ) -> Iterator[Cell]:
        outcome = self.scene.system.components[k].outcome
        if labels is not None or len(ranks) < len(self.event[step.variable].ranks):
            raise ValueError(
                f"Give the ranks of {step.variable.name!r} once, and without its best alternative."
            )
        cell = cell.assign(
            [Column(c, np.full(len(cell), ranks.get(c, np.nan))) for c in outcome.columns],
            constant=True,
        )
        return self._observe(cell, step, k, outcome.observe(cell.tables[step.observed_world]))

    def _point(self, cell: Cell, step: Step, k: int, point: float) -> Iterator[Cell]:
        outcome, values = self.scene.system.components[k].outcome, np.full(len(cell), point)
        cell = cell.assign([Column(name, values) for name in outcome.columns], constant=True)
        table = cell.tables[step.observed_world]
        observation = (
            outcome.observe(table) if outcome.shows_latent else Observation.between(values, values)
        )
        is_given = (
            step.variable in self.plan.given and self.plan.given[step.variable].point is not None
        )
        left, right = outcome.limits(table)
        if ((values < left) | (values > right)).any() or (
            observation.has_kind("exact").any() and not is_given
        ):
            raise ValueError(
                f"The event that {step.variable.name!r} is exactly {point} has probability 0. "
                "Give a range (lower, upper)."
            )
        return self._observe(cell, step, k, observation)

    def _values(self, cell: Cell, step: Step, k: int, restriction: Restriction) -> Iterator[Cell]:
        """A continuous regressor: its masses at the limits, and quadrature between them."""
        component, world = self.scene.system.components[k], step.observed_world
        if not component.outcome.shows_latent:
            raise self._cannot_integrate(k)
        name, (left, right) = (
            component.outcome.columns[0],
            component.outcome.limits(cell.tables[world]),
        )
        far = np.full(len(cell), np.inf)
        for limit, lower, upper in ((left, -far, left), (right, right, far)):
            yield cell.assign([Column(name, limit)], constant=False).constrain(
                Constraint(k, world, _ITSELF, lower, upper)
            )
        nodes, weights = roots_legendre(_NODES)
        for part, mean, sd in conditional_normal(
            self.scene, cell, Latent(component.dimensions[0], world), self.plan.solved
        ):
            (left, right), (lower, upper) = (
                component.outcome.limits(part.tables[world]),
                restriction.bounds(part.tables[world]),
            )
            lower, upper = np.maximum(lower, left), np.minimum(upper, right)
            reach = np.hypot(np.clip(mean, lower, upper) - mean, _REACH * sd)
            lower, upper = np.maximum(lower, mean - reach), np.minimum(upper, mean + reach)
            places = np.flatnonzero(lower < upper)
            middle, half = 0.5 * (lower + upper)[places], 0.5 * (upper - lower)[places]
            for batch in np.array_split(np.arange(_NODES), min(_NODES, 1 + len(places) // 2000)):
                values = (middle + half * nodes[batch, None]).ravel()
                spread = part.take(np.tile(places, len(batch))).weigh(
                    np.log(half * weights[batch, None]).ravel()
                )
                yield spread.assign([Column(name, values)], constant=False).constrain(
                    Constraint(k, world, _ITSELF, values, values, True)
                )

    def _cannot_integrate(self, k: int) -> ValueError:
        columns = self.scene.system.components[k].outcome.columns
        return ValueError(
            f"The regressor {listing(columns)} has no distribution to integrate over. Add it to X."
        )

    def _measure(self, cell: Cell, step: Step, k: int) -> Iterator[Cell]:
        """Set what is averaged, with cells of their own for the rows clipped at either end."""
        assert self.measure is not None
        component, world = self.scene.system.components[k], step.observed_world
        latent = Latent(int(component.dimensions[self.measure.alternative]), world)
        if self.measure.clip is None and not self.measure.observed:
            yield replace(cell, value=latent)
            return
        table, far = cell.tables[world], np.full(len(cell), np.inf)
        left, right = (
            read_limits(self.measure.clip, table)
            if self.measure.clip
            else component.outcome.limits(table)
        )
        yield replace(cell, value=latent).constrain(Constraint(k, world, _ITSELF, left, right))
        for limit, lower, upper in (
            () if self.measure.within else ((left, -far, left), (right, right, far))
        ):
            if np.isfinite(limit).any():
                yield replace(cell, value=limit).constrain(
                    Constraint(k, world, _ITSELF, lower, upper)
                )
