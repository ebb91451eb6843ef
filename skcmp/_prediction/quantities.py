"""The kinds of prediction, each as a function from a distribution to an array (outcomes, rows)."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skcmp._common import Floats, check_choice, listing
from skcmp._model.system import System
from skcmp._prediction.distribution import LatentDistribution
from skcmp._prediction.events import Event, Restriction, Variable, check_range, combine, parse_event
from skcmp._prediction.expansion import Expansion
from skcmp._prediction.integrand import Integrand
from skcmp._prediction.plan import Plan, make_plan
from skcmp.equations._family import Limit

KINDS = ("response", "linear", "linear_se", "truncated", "censored", "expected")


@dataclass(frozen=True, eq=False)
class Quantity:
    """`outcomes` labels the first axis where there are several; `classes` says that they are the
    probabilities of a discrete variable's labels. `ranges` are those of its bounds or event."""

    plan: Plan
    function: Callable[[LatentDistribution], Floats]
    outcomes: np.ndarray | None = None
    classes: bool = False
    ranges: tuple[tuple[Limit, Limit], ...] = ()

    @property
    def limits(self) -> set[str]:
        """The columns that bounds, the event or the condition name as limits."""
        ranges = self.ranges + _ranges(self.plan.given)
        return {limit for limits in ranges for limit in limits if isinstance(limit, str)}

    def columns(self, system: System) -> set[str]:
        """The columns of X that can move the prediction."""
        read = self.limits.union(*(step.reads for step in self.plan.steps if not step.factual))
        return read - self.plan.integrated_out_columns(system)

    def __call__(self, distribution: LatentDistribution) -> Floats:
        with np.errstate(all="ignore"):
            values = np.atleast_2d(self.function(distribution))
        return (
            np.where(distribution.unknown, np.nan, values) if distribution.unknown.any() else values
        )

    def success_only(self) -> Quantity:
        """A binary outcome counts as one: its success."""
        if not self.classes or self.outcomes is None or len(self.outcomes) != 2:
            return self
        return Quantity(self.plan, lambda distribution: self.function(distribution)[1])


def _ranges(event: Event) -> tuple[tuple[Limit, Limit], ...]:
    return tuple(limits for said in event.values() for limits in said.ranges + said.latent_ranges)


def _log_probability(distribution: LatentDistribution, plan: Plan, event: Event) -> Floats:
    """Of the event together with the plan's conditions."""
    return Expansion(distribution, plan, combine(plan.given, event)).total().log_mass


def _probability(distribution: LatentDistribution, plan: Plan, event: Event) -> Floats:
    """Of the event given the plan's conditions."""
    joint = _log_probability(distribution, plan, event)
    condition = _log_probability(distribution, plan, {})
    return np.exp(np.minimum(joint - condition, 0))


def event_probability(system: System, event: Any, given: Any, columns: Collection[str]) -> Quantity:
    parsed = parse_event(system, event, "event")
    if not parsed:
        raise ValueError("event must name at least one outcome.")
    plan = make_plan(system, list(parsed), given, columns)
    return Quantity(
        plan, lambda distribution: _probability(distribution, plan, parsed), ranges=_ranges(parsed)
    )


def class_probabilities(plan: Plan, variable: Variable, classes: np.ndarray) -> Quantity:
    def function(distribution: LatentDistribution) -> Floats:
        events = [{variable: Restriction(labels=(label,))} for label in classes.tolist()]
        # In place: SciPy's softmax takes as long as the integrals, for the arrays that it makes.
        shares = np.array([_log_probability(distribution, plan, event) for event in events])
        shares -= shares.max(axis=0)
        np.exp(shares, out=shares)
        shares /= shares.sum(axis=0)
        return shares

    return Quantity(plan, function, classes, classes=True)


def _mean(plan: Plan, integrand: Integrand) -> Quantity:
    def function(distribution: LatentDistribution) -> Floats:
        return Expansion(distribution, plan, plan.given, integrand).total().mean

    return Quantity(plan, function, ranges=(integrand.clip,) if integrand.clip else ())


def response(system: System, plan: Plan, variable: Variable) -> Quantity:
    """The probabilities of a discrete variable's labels, or the mean of what is observed."""
    if variable.is_share(system):
        return class_probabilities(plan, variable, np.array([0, 1])).success_only()
    classes = variable.classes(system)
    if classes is None:
        return _mean(plan, Integrand(variable, observed=True))
    every = class_probabilities(plan, variable, classes)
    if variable.alternative is None:
        return every
    return Quantity(plan, lambda distribution: every(distribution)[variable.alternative])


def _linear(system: System, variable: Variable, columns: Collection[str]) -> Quantity:
    plan = make_plan(system, [variable], (), columns)
    outcome = system.components[variable.members[0]].family
    integrands = [
        Integrand(variable, observed=False, alternative=a)
        for a in range(len(outcome.dimensions))
        if variable.alternative in (None, a)
    ]

    def function(distribution: LatentDistribution) -> Floats:
        expansions = (Expansion(distribution, plan, {}, one, sampled=False) for one in integrands)
        return np.array([expansion.total().mean for expansion in expansions])

    return Quantity(plan, function, outcome.labels if len(integrands) > 1 else None)


def _expected(system: System, plan: Plan, variable: Variable) -> Quantity:
    if not plan.given:
        raise ValueError("kind='expected' needs an event, such as given={'works': 1}.")
    if points := [other.name for other, said in plan.given.items() if said.point is not None]:
        raise ValueError(
            f"kind='expected' multiplies by the probability of given, so {listing(points)} cannot "
            "be one value. Give a range (lower, upper); for a tobit at a limit of 0, (None, 0)."
        )
    inner, unconditional = _numeric_mean(system, plan, variable), replace(plan, given={})

    def function(distribution: LatentDistribution) -> Floats:
        chance = _probability(distribution, unconditional, plan.given)
        return np.where(chance == 0, 0.0, inner(distribution) * chance)

    return replace(inner, function=function)


def _numeric_mean(system: System, plan: Plan, variable: Variable) -> Quantity:
    """The response as one number: a binary outcome's success, or the mean of numeric labels."""
    quantity = response(system, plan, variable)
    if not system.components[variable.members[0]].family.ordered:
        quantity = quantity.success_only()
    labels = quantity.outcomes
    if not quantity.classes or labels is None:
        return quantity
    if labels.dtype.kind not in "biuf":
        raise ValueError(
            f"kind='expected' needs numeric labels, which {variable.name!r} lacks. Ask for the "
            "probability of an event instead."
        )
    return Quantity(plan, lambda distribution: labels @ quantity.function(distribution))


def _bounded(system: System, plan: Plan, variable: Variable, kind: str, bounds: Any) -> Quantity:
    components = [system.components[k] for k in variable.members]
    if len(components[0].dimensions) > 1:
        raise ValueError(
            f"kind={kind!r} does not apply to {variable.name!r}: only differences of its "
            "utilities have a meaning."
        )
    if components[0].family.is_copula and components[0].family.labels is not None:
        raise ValueError(f"kind={kind!r} does not apply to {variable.name!r}, which has labels.")
    limited = (c.family.censoring or c.specification.equation.truncation for c in components)
    if bounds is None and not all(limited):
        raise ValueError(
            f"kind={kind!r} needs bounds=(lower, upper): {variable.name!r} has no limits of its "
            "own."
        )
    clip = None if bounds is None else check_range(bounds, "bounds")
    return _mean(plan, Integrand(variable, observed=True, clip=clip, within=kind == "truncated"))


def prediction(
    system: System, variable: Variable, kind: str, given: Any, bounds: Any, columns: Collection[str]
) -> Quantity:
    """The quantity that `predict` and `margins` call `kind`."""
    check_choice("kind", kind, KINDS)
    if bounds is not None and kind not in ("truncated", "censored"):
        raise ValueError(
            f"bounds does not apply to kind={kind!r}; it is for 'truncated' and 'censored'."
        )
    plan = make_plan(system, [variable], given, columns)
    if kind in ("linear", "linear_se"):
        return _linear(system, variable, columns)
    if kind == "expected":
        return _expected(system, plan, variable)
    if kind == "response":
        return response(system, plan, variable)
    return _bounded(system, plan, variable, kind, bounds)
