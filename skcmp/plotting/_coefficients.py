"""Coefficients with their intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skcmp._common import listing, nearest
from skcmp._estimators.inferring import Estimator
from skcmp._estimators.unwrapping import unwrap
from skcmp._postestimation.tables import parameter_table
from skcmp.plotting._forest import ForestDisplay
from skcmp.plotting._tables import with_coverage

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CoefficientDisplay(ForestDisplay):
    """Slopes with their confidence intervals: a row for each term, a colour for each equation.

    Make one with `from_estimator`.

    Parameters
    ----------
    table : DataFrame
        ``estimate``, ``ci_lower`` and ``ci_upper``, indexed by equation and term. Where an
        optional column ``flag`` is not empty, its text is drawn in place of the estimate.
    label : str, default="Estimate"
        Of the horizontal axis.

    Attributes
    ----------
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure
    errorbars_ : list of ErrorbarContainer
        One for each equation.

    Examples
    --------
    >>> from skcmp import MultivariateProbit
    >>> from skcmp.datasets import load_botswana
    >>> from skcmp.plotting import CoefficientDisplay
    >>> data = load_botswana()
    >>> model = MultivariateProbit().fit(data[["educ", "urban"]], data[["radio", "tv"]])
    >>> display = CoefficientDisplay.from_estimator(model)
    """

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        equation: str | list[str] | None = None,
        terms: str | list[str] | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        **style: Any,
    ) -> Self:
        """Plot the coefficients of a fitted model.

        Parameters
        ----------
        estimator : estimator
            A fitted skcmp estimator, alone or at the end of a Pipeline or a search.
        equation : str or list of str, optional
            By default, the targets. Equations in different units are best drawn apart.
        terms : str or list of str, optional
            The terms to draw, in order, such as ``["educ", "Intercept"]``. By default, all but
            the intercept.
        alpha : float, default=0.05
            One minus the intervals' coverage.
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.
        **style
            Passed to matplotlib's ``errorbar``.

        Returns
        -------
        CoefficientDisplay
        """
        model = unwrap(estimator, None)[0]
        check_is_fitted(model, "params_")
        table = _select(_coefficients(model, _owners(model, equation), alpha), terms)
        names = table.index.unique("equation")
        label = f"Coefficient in {names[0]}" if len(names) == 1 else "Coefficient"
        return cls(table, label=with_coverage(label, table, alpha)).plot(ax, **style)


def _owners(model: Estimator, equation: Any) -> list[str]:
    """The owners of these equations' coefficients: the latent variables, and the equations."""
    owners = []
    for name in equation if isinstance(equation, list | tuple) else [equation]:
        for variable in model._variables(name):
            for member in variable.members:
                component = model._model.system.components[member]
                names = [dimension.name for dimension in component.family.dimensions]
                owners += names if variable.alternative is None else [names[variable.alternative]]
                owners.append(component.name)
    return list(dict.fromkeys(owners))


def _coefficients(model: Estimator, owners: list[str], alpha: float) -> pd.DataFrame:
    """Indexed by equation and term. Each level of a split, as in ``y[1].x``, is an equation."""
    reported = model._results.reported
    layout, keys = reported.layout, {}
    for owner in owners:
        for name, its_owner, kind in zip(layout.names, layout.owners, layout.kinds, strict=True):
            if its_owner == owner and kind in ("intercept", "slope", "link"):
                rest = name.removeprefix(owner)
                end = len(owner) + (0 if rest.startswith(".") else rest.index("].") + 1)
                keys[name] = (name[:end], name[end + 1 :])
    if not keys:
        raise ValueError(f"There is no coefficient to draw in {listing(owners)}.")
    table = parameter_table(reported, alpha).loc[list(keys)]
    table["flag"] = [reported.flags.get(name, "") for name in keys]
    return table.set_axis(pd.MultiIndex.from_tuples(keys.values(), names=["equation", "term"]))


def _select(table: pd.DataFrame, terms: Any) -> pd.DataFrame:
    known = table.index.get_level_values("term")
    if terms is None:
        terms = [term for term in known if term != "Intercept"] or ["Intercept"]
    terms = [terms] if isinstance(terms, str) else list(dict.fromkeys(map(str, terms)))
    if not terms:
        raise ValueError("terms is empty. Name a term, or leave it out for all the slopes.")
    for term in terms:
        if term not in known:
            raise ValueError(
                f"terms names {term!r}, which these equations lack. {nearest(term, known.unique())}"
            )
    return pd.concat([table[known == term] for term in terms])
