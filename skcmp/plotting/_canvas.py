"""matplotlib, imported only when something is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from skcmp._common import label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "skcmp.plotting needs matplotlib. Install it with `pip install matplotlib`, or "
            "install skcmp with its `plot` extra."
        ) from error
    return plt


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    return pyplot().subplots(figsize=size, layout="compressed")[1] if ax is None else ax


def literal(label: Any) -> str:
    """A name that matplotlib will not read as mathematics; a date without its midnight."""
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        label = label.date()
    return label_text(label).replace("$", r"\$")


def with_overrides(defaults: dict[str, Any], style: dict[str, Any]) -> dict[str, Any]:
    """The caller's line properties over ours, whichever of their aliases the caller used."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    return defaults | normalize_kwargs(style, Line2D)


def add_legend(ax: Axes, artists: list[Any], labels: list[str]) -> None:
    """Labels are set afterwards, since matplotlib would hide one that begins with "_"."""
    if len(artists) < 2:
        return
    # Beside the axes it hides nothing, but only a layout engine makes room for it there.
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    figure: Any = ax.figure
    place: dict[str, Any] = beside if figure.get_layout_engine() else {}
    legend = ax.legend(artists, ["label"] * len(labels), **place)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(literal(label))
