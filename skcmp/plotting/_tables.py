"""Frames of estimates, and the words that label them."""

from __future__ import annotations

from typing import Any

import pandas as pd

from skcmp._common import label_text, listing

_COLUMNS = ("estimate", "ci_lower", "ci_upper")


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


def with_coverage(label: str, table: pd.DataFrame, alpha: float) -> str:
    """An axis label that says what the intervals are, if there are any."""
    if table["ci_lower"].isna().all():
        return label
    return f"{label} ({100 * (1 - alpha):g}% interval)"


def axis_label(table: pd.DataFrame, alpha: float) -> str:
    """From the title of a frame of margins."""
    return with_coverage(table.attrs["title"], table, alpha)
