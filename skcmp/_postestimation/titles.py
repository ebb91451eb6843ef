"""The words that say what a frame of effects, or a plot, is about."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from skcmp._common import label_text
from skcmp._model.system import System
from skcmp._prediction.events import Variable

_KINDS = {
    "truncated": "truncated mean of {}",
    "censored": "censored mean of {}",
    "expected": "expected {}",
}
#: What goes before the name of a prediction, for each value of `effect`.
EFFECTS = {
    "slope": "effect on ",
    "level": "",
    "elasticity": "elasticity of ",
    "semielasticity": "semielasticity of ",
}


def prediction_title(
    system: System, variable: Variable, kind: str = "response", given: Any = ()
) -> str:
    """Such as "P(union = 1)" or "mean of wage | works = 1"."""
    if kind == "linear":
        return f"linear index of {variable.name}"
    if kind in _KINDS:
        return _KINDS[kind].format(variable.name) + _condition(given)
    classes = variable.classes(system)
    if classes is None:
        return f"mean of {variable.name}{_condition(given)}"
    is_binary = len(classes) == 2 and variable.alternative is None
    success = f" = {label_text(classes[1])}" if is_binary else ""
    return f"P({variable.name}{success}{_condition(given)})"


def event_title(event: Mapping[str, Any], given: Any) -> str:
    return f"P({_event_text(event)}{_condition(given)})"


def _condition(given: Any) -> str:
    return f" | {_event_text(given)}" if isinstance(given, Mapping) and given else ""


def _event_text(event: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{name} {'in' if isinstance(value, list | tuple) else '='} {label_text(value)}"
        for name, value in event.items()
    )
