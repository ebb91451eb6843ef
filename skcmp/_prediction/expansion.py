"""A prediction as a sum over regions: each step of a plan splits the regions by one outcome."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np

from skcmp._common import Floats, Mask, check_limit
from skcmp._prediction import quadrature
from skcmp._prediction.distribution import LatentDistribution
from skcmp._prediction.events import Event, Restriction
from skcmp._prediction.integrand import Integrand
from skcmp._prediction.moments import Expectation, add_up, evaluate
from skcmp._prediction.plan import Plan, PlanStep
from skcmp._prediction.region import Region
from skcmp._prediction.splitting import Splitter
from skcmp._prediction.truncation import (
    is_truncated,
    refuse_truncated_effects,
    weigh_for_truncation,
)
from skcmp._prediction.values import ValueSplitter


@dataclass(frozen=True, eq=False)
class Expansion:
    """The probability of `event` and the plan's conditions, and the mean of `integrand` in it.

    With `sampled`, every outcome involved also lies within its truncation limits.
    """

    distribution: LatentDistribution
    plan: Plan
    event: Event
    integrand: Integrand | None = None
    sampled: bool = True

    def total(self) -> Expectation:
        """The sum, with finer rules on the rows that take quadrature until two of them agree."""
        distribution, steps = self.distribution, self._relevant_steps()
        if self.sampled:
            refuse_truncated_effects(distribution.system, steps)
        coarsest = ValueSplitter(distribution, quadrature.NODES[0], self._key)
        total = self._sum(steps, np.ones(distribution.n_rows, dtype=bool), coarsest)
        unsettled = coarsest.approximate & ~distribution.unknown
        for n_nodes in quadrature.NODES[1:]:
            if not unsettled.any():
                return total
            values = ValueSplitter(distribution, n_nodes, self._key)
            finer = self._sum(steps, unsettled, values)
            error = self._difference(total, finer)
            total = Expectation(*np.where(unsettled, finer, total))
            differing = unsettled & values.approximate & (error > quadrature.SETTLED)
            unsettled = distribution.planned((self._key, n_nodes), differing.copy)
        if (error[unsettled] > quadrature.UNUSABLE).any():
            raise coarsest.inaccuracy()
        return total

    @property
    def _key(self) -> Hashable:
        """What is summed, by which a replay finds the rules that were chosen for it."""
        return self.plan, tuple(self.event.items()), self.integrand, self.sampled

    def _relevant_steps(self) -> list[PlanStep]:
        """Those that are restricted, conditioned on or averaged, and what they read."""
        kept: list[PlanStep] = []
        for step in reversed(self.plan.steps):
            truncated = self.sampled and is_truncated(self.distribution.system, step)
            restricted = step.conditioned or step.variable in self.event or truncated
            if restricted or _is_read(step, kept) or self._integrand_of(step) is not None:
                kept.append(step)
        return kept[::-1]

    def _integrand_of(self, step: PlanStep) -> Integrand | None:
        is_averaged = self.integrand is not None and self.integrand.variable == step.variable
        return self.integrand if is_averaged else None

    def _sum(self, steps: list[PlanStep], rows: Mask, values: ValueSplitter) -> Expectation:
        distribution = self.distribution
        regions: Iterable[Region] = [Region(distribution.tables).select(rows)]
        for step in steps:
            regions = self._splitter(step, steps, values).split(regions)
        integrals = (
            integral
            for region in _within_limit(regions)
            for integral in evaluate(
                distribution, weigh_for_truncation(distribution, region, steps)
            )
        )
        with np.errstate(all="ignore"):
            return add_up(integrals, distribution.n_rows)

    def _splitter(self, step: PlanStep, steps: list[PlanStep], values: ValueSplitter) -> Splitter:
        given = self.plan.given.get(step.variable, Restriction())
        return Splitter(
            distribution=self.distribution,
            values=values,
            step=step,
            restriction=self.event.get(step.variable, Restriction()),
            point_is_given=given.point is not None,
            gate_is_open=not step.selectors.issubset(self.plan.given),
            integrand=self._integrand_of(step),
            is_read=_is_read(step, steps),
            is_last=step is steps[-1],
            sampled=self.sampled,
        )

    def _difference(self, first: Expectation, second: Expectation) -> Floats:
        """The relative difference on each row; NaN where neither has any mass."""
        with np.errstate(all="ignore"):
            error = np.abs(first.log_mass - second.log_mass)
            if self.integrand is None:
                return error
            # A mean that may cancel to 0 is measured against the error's standard deviation.
            component = self.distribution.system.components[self.integrand.variable.members[0]]
            unit = self.distribution.tape.error_sd(int(component.dimensions[-1]))
            unit = 0.0 if self.integrand.observed and component.family.least >= 0 else unit
            return np.fmax(error, np.abs(first.mean - second.mean) / (np.abs(second.mean) + unit))


def _is_read(step: PlanStep, steps: list[PlanStep]) -> bool:
    return any(step.variable in other.parents for other in steps)


def _within_limit(regions: Iterable[Region]) -> Iterable[Region]:
    for count, region in enumerate(regions, 1):
        check_limit("combinations of outcomes in one prediction", count, "Put more outcomes in X.")
        yield region
