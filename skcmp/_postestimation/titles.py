"""The words that say what a frame of effects, or a plot, is about."""

from __future__ import annotations

import html
from collections.abc import Mapping
from typing import Any

import pandas as pd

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
    "slope": "Effect on ",
    "level": "",
    "elasticity": "Elasticity of ",
    "semielasticity": "Semielasticity of ",
}


class TitledFrame(pd.DataFrame):
    """A DataFrame that prints ``attrs["title"]`` above itself, and is like any other in all else.

    A title as the columns' name would widen the frame until a terminal hid some of them.
    """

    @property
    def _constructor(self) -> type[TitledFrame]:
        return TitledFrame

    if pd.__version__ in ("2.2.0", "2.2.1"):
        # These hand a subclass's constructor their internals, and then warn that they did.
        def _constructor_from_mgr(self, mgr: Any, axes: Any) -> TitledFrame:
            return self._from_mgr(mgr, axes=axes)

    def to_string(self, *arguments: Any, **options: Any) -> Any:
        text, title = super().to_string(*arguments, **options), self.attrs.get("title")
        return f"{title}\n{text}" if text and title else text

    def _repr_html_(self) -> str | None:
        page, title = super()._repr_html_(), self.attrs.get("title")
        return f"<p>{html.escape(title)}</p>{page}" if page and title else page

    def __reduce__(self) -> tuple[Any, ...]:
        """It is pickled as a plain frame, which opens without this package."""
        plain = pd.DataFrame(self)
        plain.attrs = self.attrs
        return pd.DataFrame.copy, (plain,)


def with_title(frame: pd.DataFrame, title: str) -> pd.DataFrame:
    titled = TitledFrame(frame)
    titled.attrs["title"] = title[0].upper() + title[1:]
    return titled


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
