"""The correlations of errors or of random effects, as a heat map."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skcmp._common import check_choice
from skcmp._estimators.unwrapping import unwrap
from skcmp._postestimation.correlations import correlations
from skcmp.plotting._canvas import axes_or_new, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: With more rows than this, the cells are too small for numbers.
_MOST_ANNOTATED = 12


class CorrelationDisplay:
    """The lower triangle of a correlation matrix, with standard errors in parentheses.

    Make one with `from_estimator`. A pair that has no correlation, as two regimes have none, is
    marked "n/a".

    Parameters
    ----------
    correlation : DataFrame
        A square matrix, labelled by equation.
    std_err : DataFrame, optional
        Of the same shape, with NaN where there is none.
    flags : DataFrame, optional
        Of the same shape: text to show in place of a standard error, or "".

    Attributes
    ----------
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure
    im_ : matplotlib AxesImage
    text_ : list of matplotlib Text
        The cells' labels, row by row; none for more than 12 equations.

    Examples
    --------
    >>> from skcmp import MultivariateProbit
    >>> from skcmp.datasets import load_botswana
    >>> from skcmp.plotting import CorrelationDisplay
    >>> data = load_botswana()
    >>> model = MultivariateProbit().fit(data[["educ"]], data[["radio", "tv", "bicycle"]])
    >>> display = CorrelationDisplay.from_estimator(model)
    """

    def __init__(
        self,
        correlation: pd.DataFrame,
        *,
        std_err: pd.DataFrame | None = None,
        flags: pd.DataFrame | None = None,
    ) -> None:
        self.correlation = correlation
        self.std_err = std_err
        self.flags = flags

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        level: str = "residual",
        colorbar: bool = True,
        ax: Axes | None = None,
        **style: Any,
    ) -> Self:
        """Plot the correlations of a fitted model.

        Parameters
        ----------
        estimator : estimator
            A fitted skcmp estimator, alone or at the end of a Pipeline or a search.
        level : str, default="residual"
            "residual" for the errors, or a grouping column for its random effects.
        colorbar : bool, default=True
            Whether to add a colour scale.
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.
        **style
            Passed to matplotlib's ``imshow``.

        Returns
        -------
        CorrelationDisplay
        """
        model = unwrap(estimator, None)[0]
        check_is_fitted(model, "params_")
        system = model._results.system
        levels = {"residual": system.errors}
        levels |= {random.column: random.covariance for random in system.levels}
        check_choice("level", level, list(levels))
        covariance, names = levels[level], pd.Index(levels[level].names)
        # The base of a choice has no error of its own.
        shown = names[covariance.fixed_sd != 0]

        def frame(values: np.ndarray) -> pd.DataFrame:
            return pd.DataFrame(values, names, names).loc[shown, shown]

        values, std_err, flags = correlations(
            covariance, system.layout.names, model._results.reported
        )
        display = cls(frame(values), std_err=frame(std_err), flags=frame(flags))
        return display.plot(ax, colorbar=colorbar, **style)

    def plot(self, ax: Axes | None = None, *, colorbar: bool = True, **style: Any) -> Self:
        """Draw the heat map.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.
        colorbar : bool, default=True
            Whether to add a colour scale.
        **style
            Passed to matplotlib's ``imshow``.

        Returns
        -------
        self
        """
        names, size = [literal(name) for name in self.correlation.index], len(self.correlation)
        if size < 2:
            raise ValueError("There is no correlation to draw: that takes two errors or effects.")
        side = min(1.8 + 0.7 * size, 10)
        ax = axes_or_new(ax, (side + 1, side))
        below = np.where(np.tri(size, k=-1, dtype=bool), self.correlation, np.nan)[1:, :-1]
        limits: dict[str, Any] = {} if "norm" in style else {"vmin": -1, "vmax": 1}
        properties: dict[str, Any] = {"cmap": "RdBu_r"} | limits | style
        self.im_ = ax.imshow(below, **properties)
        pairs = np.argwhere(np.tri(size, k=-1)).tolist() if size <= _MOST_ANNOTATED else ()
        self.text_ = [self._annotate(ax, row, column) for row, column in pairs]
        ax.set_xticks(range(size - 1), names[:-1])
        ax.set_yticks(range(size - 1), names[1:])
        if size > _MOST_ANNOTATED or max(map(len, names[:-1])) > 9:
            ax.set_xticklabels(names[:-1], rotation=45, ha="right", rotation_mode="anchor")
        ax.tick_params(length=0)
        ax.spines[:].set_visible(False)
        if colorbar:
            ax.figure.colorbar(self.im_, ax=ax, label="Correlation", shrink=0.8)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _annotate(self, ax: Axes, row: int, column: int) -> Any:
        value = self.correlation.iloc[row, column]
        if np.isnan(value):
            return ax.text(column, row - 1, "n/a", color="0.5", ha="center", va="center")
        std_err = np.nan if self.std_err is None else self.std_err.iloc[row, column]
        remark = "" if self.flags is None else self.flags.iloc[row, column]
        if not (remark or np.isnan(std_err)):
            remark = f"{std_err:.3f}" if std_err else "fixed"
        text = f"{value:.3f}\n({remark})" if remark else f"{value:.3f}"
        brightness = np.dot(self.im_.cmap(self.im_.norm(value))[:3], (0.3, 0.59, 0.11))
        colour = "white" if brightness < 0.5 else "black"
        return ax.text(column, row - 1, text, color=colour, ha="center", va="center")
