"""A prediction against one regressor, with its band."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from skcmp.plotting._canvas import add_legend, axes_or_new, literal, pyplot, with_overrides
from skcmp.plotting._profile import Profile
from skcmp.plotting._tables import axis_label, split_series

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PredictionDisplay:
    """The average prediction as one column is set to each value, with pointwise intervals.

    This is Stata's ``margins, at()`` and ``marginsplot``. Make one with `from_estimator`.

    Parameters
    ----------
    table : DataFrame
        ``estimate``, ``ci_lower`` and ``ci_upper``. The last level of its index holds the
        column's values, and any others name the coloured series.
    label : str, default="Prediction"
        Of the vertical axis.
    categorical : bool, default=False
        Draw separate points even if the values are numbers. Two values are always drawn so.

    Attributes
    ----------
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure
    lines_ : list of matplotlib Line2D
        One for each series.
    bands_ : list of matplotlib Collection
        Their intervals.

    Examples
    --------
    >>> from skcmp import MultivariateProbit
    >>> from skcmp.datasets import load_mroz
    >>> from skcmp.plotting import PredictionDisplay
    >>> data = load_mroz()
    >>> X = data[["educ", "age", "kidslt6"]]
    >>> model = MultivariateProbit().fit(X, data["inlf"])
    >>> display = PredictionDisplay.from_estimator(model, X, "age", at={"kidslt6": [0, 1]})
    """

    def __init__(
        self, table: pd.DataFrame, *, label: str = "Prediction", categorical: bool = False
    ) -> None:
        self.table = table
        self.label = label
        self.categorical = categorical

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        feature: str | int,
        *,
        values: Any = None,
        grid_resolution: int = 20,
        equation: str | list[str] | None = None,
        kind: str = "response",
        bounds: Any = None,
        event: dict[str, Any] | None = None,
        given: Any = "auto",
        at: dict[str, Any] | None = None,
        sample_weight: Any = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        **style: Any,
    ) -> Self:
        """Compute a fitted model's prediction along one column, and plot it.

        Parameters
        ----------
        estimator : estimator
            A fitted skcmp estimator, alone or at the end of a Pipeline or a search.
        X : DataFrame or array
            The rows to average over. Their other columns stay as they are.
        feature : str or int
            The column of `X` to move, before any Pipeline transforms it. A square or an
            interaction moves with it if a formula or the Pipeline makes that term.
        values : list, optional
            Its values. By default, each level of a category or of a number with at most ten,
            and otherwise an even grid from the 5th to the 95th percentile.
        grid_resolution : int, default=20
            The number of points in that grid.
        equation, kind, bounds, event, given, sample_weight
            As in the estimator's ``margins``.
        at : dict, optional
            Values for other columns of `X`. A list gives a line for each of its values.
        alpha : float, default=0.05
            One minus the intervals' coverage.
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.
        **style
            Passed to matplotlib's ``plot``.

        Returns
        -------
        PredictionDisplay
        """
        pyplot()
        options: dict[str, Any] = {"equation": equation, "kind": kind, "bounds": bounds}
        options |= {"event": event, "given": given, "sample_weight": sample_weight, "alpha": alpha}
        profile = Profile(estimator, X, options)
        name, settings = _read_settings(profile, feature, at)
        grid = profile.grid(name, grid_resolution) if values is None else _read_values(values)
        table = profile.levels({**settings, name: grid})
        label = axis_label(table, alpha)
        known = None if profile.transformed else profile.model._inputs.features.get(name)
        categorical = known is not None and known.levels is not None
        return cls(table, label=label, categorical=categorical).plot(ax, **style)

    def plot(self, ax: Axes | None = None, **style: Any) -> Self:
        """Draw the predictions and their intervals.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.
        **style
            Passed to matplotlib's ``plot``.

        Returns
        -------
        self
        """
        series, values = split_series(self.table), self.table.index.get_level_values(-1).unique()
        ax = axes_or_new(ax, (6.4, 4.2))
        if self.categorical or len(values) <= 2 or values.dtype.kind not in "iuf":
            shifts = (np.arange(len(series)) - (len(series) - 1) / 2) * min(0.1, 0.6 / len(series))
            drawn = [
                _points(ax, table, values.get_indexer(table.index) + shift, style)
                for table, shift in zip(series.values(), shifts, strict=True)
            ]
            ax.set_xticks(range(len(values)), [literal(value) for value in values])
            ax.set_xlim(-0.5, len(values) - 0.5)
        else:
            drawn = [_curve(ax, table.sort_index(), style) for table in series.values()]
        self.lines_, self.bands_ = [line for line, _ in drawn], [band for _, band in drawn]
        ax.set(xlabel=literal(values.name or ""), ylabel=literal(self.label))
        add_legend(ax, self.lines_, list(series))
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _read_settings(profile: Profile, feature: Any, at: Any) -> tuple[str, dict[str, Any]]:
    """The name of the column to move, and the values of the others by name."""
    if np.ndim(feature):
        raise ValueError(f"feature must be one column, not {feature!r}. Set others through at.")
    if not isinstance(at, Mapping | None):
        raise ValueError(f"at must be a dict from columns to values, not {at!r}.")
    name = profile.table.resolve(feature, "feature")[0]
    settings = {profile.table.resolve(key, "at")[0]: value for key, value in (at or {}).items()}
    if name in settings:
        raise ValueError(f"at sets {name!r}, which is the feature. Give its values in values.")
    if not (profile.transformed or name in profile.model._inputs.features):
        raise ValueError(f"feature names {name!r}, which is a regressor of no equation.")
    return name, settings


def _read_values(values: Any) -> list[Any]:
    if np.ndim(values) != 1 or not len(values):
        raise ValueError(f"values must be a list of the feature's values, not {values!r}.")
    return list(dict.fromkeys(values))


def _curve(ax: Axes, table: pd.DataFrame, style: dict[str, Any]) -> tuple[Any, Any]:
    (line,) = ax.plot(table.index, table["estimate"], **style)
    lower, upper = table["ci_lower"], table["ci_upper"]
    return line, ax.fill_between(table.index, lower, upper, color=line.get_color(), alpha=0.2, lw=0)


def _points(
    ax: Axes, table: pd.DataFrame, places: np.ndarray, style: dict[str, Any]
) -> tuple[Any, Any]:
    properties = with_overrides({"marker": "o", "linestyle": "none"}, style)
    (line,) = ax.plot(places, table["estimate"], **properties)
    return line, ax.vlines(places, table["ci_lower"], table["ci_upper"], color=line.get_color())
