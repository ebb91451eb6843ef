"""The kinds of prediction, each as a function from a scene to an array (outcomes, rows)."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import softmax

from skcmp._common import Floats, check_choice
from skcmp._model.system import System
from skcmp._prediction.events import Event, Restriction, Variable, check_range, combine, parse_event
from skcmp._prediction.expansion import Expansion, Measure
from skcmp._prediction.plan import Plan, make_plan
from skcmp._prediction.scene import Scene
from skcmp.equations import Tobit

KINDS = ("response", "linear", "linear_se", "truncated", "censored", "expected")


@dataclass(frozen=True, eq=False)
class Quantity:
    """`outcomes` labels the first axis where there are several; `classes` says that they are the
    probabilities of a discrete variable's labels."""

    plan: Plan
    function: Callable[[Scene], Floats]
    outcomes: np.ndarray | None = None
    classes: bool = False

    def __call__(self, scene: Scene) -> Floats:
        with np.errstate(all="ignore"):
            values = np.atleast_2d(self.function(scene))
        return np.where(scene.unknown, np.nan, values) if scene.unknown.any() else values

    def success_only(self) -> Quantity:
        """A binary outcome counts as one: its success."""
        if not self.classes or self.outcomes is None or len(self.outcomes) != 2:
            return self
        return Quantity(self.plan, lambda scene: self.function(scene)[1])


def _log_probability(scene: Scene, plan: Plan, event: Event) -> Floats:
    return Expansion(scene, plan, combine(plan.given, event)).total()[0]


def event_probability(system: System, event: Any, given: Any, columns: Collection[str]) -> Quantity:
    parsed = parse_event(system, event, "event")
    if not parsed:
        raise ValueError("event must name at least one outcome.")
    plan = make_plan(system, list(parsed), given, columns)

    def function(scene: Scene) -> Floats:
        return np.exp(
            np.minimum(_log_probability(scene, plan, parsed) - _log_probability(scene, plan, {}), 0)
        )

    return Quantity(plan, function)


def class_probabilities(plan: Plan, variable: Variable, classes: np.ndarray) -> Quantity:
    def function(scene: Scene) -> Floats:
        events = [{variable: Restriction(labels=(label,))} for label in classes.tolist()]
        return softmax([_log_probability(scene, plan, event) for event in events], axis=0)

    return Quantity(plan, function, classes, classes=True)


def _mean(plan: Plan, measure: Measure) -> Quantity:
    return Quantity(plan, lambda scene: Expansion(scene, plan, plan.given, measure).total()[1])


def response(system: System, plan: Plan, variable: Variable) -> Quantity:
    """The probabilities of a discrete variable's labels, or the mean of what is observed."""
    if variable.is_share(system):
        return class_probabilities(plan, variable, np.array([0, 1])).success_only()
    classes = variable.classes(system)
    if classes is None:
        return _mean(plan, Measure(variable, observed=True))
    every = class_probabilities(plan, variable, classes)
    return (
        every
        if variable.alternative is None
        else Quantity(plan, lambda scene: every(scene)[variable.alternative])
    )


def _linear(system: System, variable: Variable, columns: Collection[str]) -> Quantity:
    plan, outcome = (
        make_plan(system, [variable], (), columns),
        system.components[variable.members[0]].outcome,
    )
    every = (
        range(len(outcome.dimensions)) if variable.alternative is None else [variable.alternative]
    )

    def function(scene: Scene) -> Floats:
        return np.array(
            [
                Expansion(scene, plan, {}, Measure(variable, alternative=a), sampled=False).total()[
                    1
                ]
                for a in every
            ]
        )

    return Quantity(plan, function, outcome.labels if len(every) > 1 else None)


def _expected(system: System, plan: Plan, variable: Variable) -> Quantity:
    if not plan.given:
        raise ValueError("kind='expected' needs an event, such as given={'works': 1}.")
    inner = response(system, plan, variable)
    unconditional = replace(plan, given={})

    def function(scene: Scene) -> Floats:
        chance = _log_probability(scene, unconditional, plan.given) - _log_probability(
            scene, unconditional, {}
        )
        return np.where(chance == -np.inf, 0.0, inner(scene) * np.exp(chance))

    return replace(inner, function=function)


def _bounded(system: System, plan: Plan, variable: Variable, kind: str, bounds: Any) -> Quantity:
    equations = [system.specifications[k].equation for k in variable.members]
    if len(system.components[variable.members[0]].dimensions) > 1:
        raise ValueError(
            f"kind={kind!r} does not apply to {variable.name!r}: only differences of its "
            "utilities have a meaning."
        )
    if bounds is None and not all(isinstance(own, Tobit) or own.truncation for own in equations):
        raise ValueError(
            f"kind={kind!r} needs bounds=(lower, upper): {variable.name!r} has no limits of its "
            "own."
        )
    clip = None if bounds is None else check_range(bounds, "bounds")
    return _mean(plan, Measure(variable, clip, observed=True, within=kind == "truncated"))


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
    return (
        response(system, plan, variable)
        if kind == "response"
        else _bounded(system, plan, variable, kind, bounds)
    )
