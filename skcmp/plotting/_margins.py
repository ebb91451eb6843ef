"""Average marginal effects with their intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

from skcmp._estimators.unwrapping import unwrap
from skcmp.plotting._canvas import pyplot
from skcmp.plotting._forest import ForestDisplay
from skcmp.plotting._tables import axis_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MarginsDisplay(ForestDisplay):
    """Effects with their confidence intervals: a row for each feature, a colour for each outcome.

    Make one with `from_estimator`, or from a frame of ``margins`` or ``treatment_effects``.

    Parameters
    ----------
    table : DataFrame
        ``estimate``, ``ci_lower`` and ``ci_upper``. The last level of its index names the rows,
        and any others the coloured series.
    label : str, default="Estimate"
        Of the horizontal axis.

    Attributes
    ----------
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure
    errorbars_ : list of ErrorbarContainer
        One for each series.

    Examples
    --------
    >>> from skcmp import MultivariateProbit
    >>> from skcmp.datasets import load_mroz
    >>> from skcmp.plotting import MarginsDisplay
    >>> data = load_mroz()
    >>> X = data[["educ", "age", "kidslt6"]]
    >>> display = MarginsDisplay.from_estimator(MultivariateProbit().fit(X, data["inlf"]), X)
    """

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        *,
        equation: str | list[str] | None = None,
        kind: str = "response",
        bounds: Any = None,
        event: dict[str, Any] | None = None,
        given: Any = "auto",
        at: Any = "overall",
        effect: str = "slope",
        features: Any = None,
        sample_weight: Any = None,
        over: str | int | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        **style: Any,
    ) -> Self:
        """Compute a fitted model's margins, and plot them.

        Parameters
        ----------
        estimator : estimator
            A fitted skcmp estimator, alone or at the end of a Pipeline or a search. Behind a
            Pipeline, the effects are those of the transformed columns, in their units.
        X : DataFrame or array
            The rows to average over.
        equation, kind, bounds, event, given, at, effect, features, sample_weight, over
            As in the estimator's ``margins``, except that `at` cannot be "rows".
        alpha : float, default=0.05
            One minus the intervals' coverage.
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.
        **style
            Passed to matplotlib's ``errorbar``.

        Returns
        -------
        MarginsDisplay
        """
        pyplot()
        if isinstance(at, str) and at == "rows":
            raise ValueError("at='rows' gives too many effects to draw. Use 'overall' or 'mean'.")
        model, X = unwrap(estimator, X)
        options: dict[str, Any] = {"equation": equation, "kind": kind, "bounds": bounds}
        options |= {"event": event, "given": given, "sample_weight": sample_weight}
        options |= {"at": at, "effect": effect, "features": features, "over": over}
        table = model.margins(X, alpha=alpha, **options)
        return cls(table, label=axis_label(table, alpha)).plot(ax, **style)
