"""Frames of estimates, and the words that label them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from skcmp._common import label_text, listing
from skcmp._estimators.inferring import Estimator
from skcmp._postestimation.tables import estimate_table

_COLUMNS = ("estimate", "ci_lower", "ci_upper")
_KINDS = {
    "linear": "linear index of {}",
    "truncated": "truncated mean of {}",
    "censored": "censored mean of {}",
    "expected": "expected {}",
}


def split_series(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """A frame for each combination of the index's levels but the last, which then indexes it."""
    if not (isinstance(table, pd.DataFrame) and len(table) and set(_COLUMNS) <= set(table)):
        raise ValueError(f"table must be a frame with rows, and the columns {listing(_COLUMNS)}.")
    labels = pd.Series([_series_label(table.index, key) for key in table.index])
    flat = table.set_axis(table.index.get_level_values(-1))
    return {label: flat[(labels == label).to_numpy()] for label in labels.unique()}


def _series_label(index: pd.Index, key: Any) -> str:
    if index.nlevels == 1:
        return ""
    return ", ".join(
        label_text(value) if name in (None, "equation") else f"{name} = {_value_text(value)}"
        for name, value in zip(index.names[:-1], key[:-1], strict=True)
    )


def _value_text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else label_text(value)


def at_coverage(table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Margins with intervals that cover 1 - alpha."""
    estimate, std_err = table["estimate"].to_numpy(), table["std_err"].to_numpy()
    return estimate_table(estimate, std_err, table.index, alpha)


def with_coverage(label: str, table: pd.DataFrame, alpha: float) -> str:
    """An axis label that says what the intervals are, if there are any."""
    if table["ci_lower"].isna().all():
        return label
    return f"{label} ({100 * (1 - alpha):g}% interval)"


def quantity_name(estimator: Estimator, options: Mapping[str, Any]) -> str:
    """What ``margins(**options)`` is about, such as "P(union = 1)" or "mean of wage"."""
    given = options["given"]
    condition = f" | {_event_text(given)}" if isinstance(given, Mapping) and given else ""
    if options["event"] is not None:
        return f"P({_event_text(options['event'])}{condition})"
    variable = estimator._variables(options["equation"])[-1]
    if options["kind"] in _KINDS:
        name = _KINDS[options["kind"]].format(variable.name)
        return name if options["kind"] == "linear" else name + condition
    classes = variable.classes(estimator._model.system)
    if classes is None:
        return f"mean of {variable.name}{condition}"
    binary = len(classes) == 2 and variable.alternative is None
    return f"P({variable.name}{f' = {label_text(classes[1])}' if binary else ''}{condition})"


def _event_text(event: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{name} {'in' if isinstance(value, list | tuple) else '='} {label_text(value)}"
        for name, value in event.items()
    )
