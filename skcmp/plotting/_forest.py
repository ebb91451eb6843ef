"""Estimates as points with intervals, one row for each label."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from skcmp.plotting._canvas import add_legend, axes_or_new, literal, with_overrides
from skcmp.plotting._tables import split_series

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ForestDisplay:
    """The last level of the table's index names the rows, and the others the coloured series."""

    def __init__(self, table: pd.DataFrame, *, label: str = "Estimate") -> None:
        self.table = table
        self.label = label

    def plot(self, ax: Axes | None = None, **style: Any) -> Self:
        """Draw the estimates and their intervals.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.
        **style
            Passed to matplotlib's ``errorbar``.

        Returns
        -------
        self
        """
        series = split_series(self.table)
        rows = self.table.index.get_level_values(-1).unique()
        ax = axes_or_new(ax, (6.4, min(1.2 + len(rows) * (0.25 + 0.1 * len(series)), 40)))
        ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
        shifts = (np.arange(len(series)) - (len(series) - 1) / 2) * min(0.2, 0.7 / len(series))
        self.errorbars_ = [
            _draw(ax, table, rows.get_indexer(table.index) + shift, style)
            for table, shift in zip(series.values(), shifts, strict=True)
        ]
        ax.set_yticks(range(len(rows)), [literal(row) for row in rows])
        ax.set_ylim(len(rows) - 0.5, -0.5)
        ax.set_xlabel(literal(self.label))
        ax.set_yticks(np.arange(len(rows) - 1) + 0.5, minor=True)
        ax.tick_params(axis="y", which="both", length=0)
        ax.grid(axis="y", which="minor", color="0.5", alpha=0.2)
        add_legend(ax, self.errorbars_, list(series))
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _draw(ax: Axes, table: pd.DataFrame, heights: np.ndarray, style: dict[str, Any]) -> Any:
    """A flagged estimate can be of any size, so its reason is written in its place."""
    flags = np.asarray(table["flag"] if "flag" in table else [""] * len(table))
    estimate = np.where(flags == "", table["estimate"], np.nan)
    reach = np.abs([estimate - table["ci_lower"], table["ci_upper"] - estimate])
    properties = with_overrides({"marker": "o", "markersize": 5, "linestyle": "none"}, style)
    bars = ax.errorbar(estimate, heights, xerr=reach, **properties)
    for flag, height in zip(flags[flags != ""], heights[flags != ""], strict=True):
        ax.text(
            0.02,
            height,
            f"({flag})",
            transform=ax.get_yaxis_transform(),
            color=bars.lines[0].get_color(),
            fontsize="small",
            verticalalignment="center",
        )
    return bars
