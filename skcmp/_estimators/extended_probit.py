"""A probit model with endogenous covariates, a treatment, selection and random effects."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils import ClassifierTags, Tags

from skcmp._common import check_flag, listing
from skcmp._data.column import Column
from skcmp._data.condition import equals
from skcmp._data.expression import Expression, quote, sum_of
from skcmp._data.table import Table
from skcmp._estimators.inferring import Estimator
from skcmp._estimators.reading import Columns
from skcmp._estimators.writing import default_features, formula, is_formula, only_outcome
from skcmp.equations import Linear, OrderedProbit, Probit, Tobit
from skcmp.equations._equation import Equation


@dataclass(frozen=True, repr=False, kw_only=True)
class PotentialProbit(Probit):
    """A probit with its own coefficients for each level of a treatment."""

    treatment: str | None

    @property
    def _coefficients_by(self) -> str | None:
        return self.treatment


class ExtendedProbit(Estimator):
    """Stata's ``eprobit`` and ``xteprobit``: a probit with any mix of auxiliary equations.

    The auxiliary outcomes are columns of ``X``. Without `selection` this is a classifier.
    `predict_proba` is for the main outcome, given the endogenous covariates and the treatment.

    Parameters
    ----------
    features : list or str, optional
        The main equation's exogenous columns, or a formula's right side. It is required once
        there are other equations, and otherwise all of ``X``.
    endogenous : equation or list of equations, default=()
        A `Linear`, `Probit` or `OrderedProbit` equation for each endogenous covariate. They join
        the main equation by themselves, ordered ones as dummies.
    treatment : equation, str or int, optional
        A `Probit` or `OrderedProbit` equation for an endogenous treatment; a column for an
        exogenous one.
    selection : equation, optional
        A `Probit` equation, whose successes are selected, or a `Tobit`, whose uncensored rows are.
        If the data lack a probit's outcome, the rows where ``y`` is present are selected.
    interact : bool, default=True
        Whether each treatment level has its own coefficients, such as ``y[1].x``.
    pocorrelation : bool or list of str, default=False
        Whether the main error's correlations differ by treatment level, or by these columns.
    random_effects : str or int, optional
        A grouping column. Each equation gets a random intercept, unless it has its own `random`;
        ``random={}`` gives it none.
    fit_intercept : bool, default=True
        Whether the main equation has an intercept.
    {parameters}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from skcmp import ExtendedProbit
    >>> from skcmp.datasets import load_catholic
    >>> from skcmp.equations import Probit
    >>> data = load_catholic().dropna(subset="hsgrad")
    >>> school = Probit("cathhs ~ parcath + lfaminc")
    >>> X = data[["cathhs", "parcath", "lfaminc"]]
    >>> model = ExtendedProbit(["lfaminc"], treatment=school).fit(X, data["hsgrad"])
    >>> list(model.treatment_effects(X, "cathhs").index)
    ['POM[0]', 'POM[1]', 'ATE[1]', 'ATET[1]']
    """

    def __init__(
        self,
        features: Any = None,
        endogenous: Any = (),
        treatment: Any = None,
        selection: Any = None,
        interact: bool = True,
        pocorrelation: Any = False,
        random_effects: Any = None,
        *,
        fit_intercept: bool = True,
        n_draws: int | str = "auto",
        integration: str = "auto",
        sequence: str = "sobol",
        antithetic: bool = False,
        random_state: Any = 0,
        cov_type: str | None = "auto",
        small_sample: bool = False,
        replicate_scale: Any = None,
        weight_type: str = "frequency",
        constraints: Any = None,
        covariance: Any = "unstructured",
        alpha: float = 0.0,
        correlation_alpha: float = 0.0,
        start: Any = None,
        warm_start: bool = False,
        max_iter: int = 500,
        tol: float = 1e-8,
        missing: str = "raise",
        handle_unknown: str = "error",
        n_jobs: int | None = None,
        engine: str = "auto",
        verbose: int = 0,
    ) -> None:
        self.features = features
        self.endogenous = endogenous
        self.treatment = treatment
        self.selection = selection
        self.interact = interact
        self.pocorrelation = pocorrelation
        self.random_effects = random_effects
        self.fit_intercept = fit_intercept
        self._store_shared_options(locals())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if self.selection is None:
            tags.estimator_type = "classifier"
            tags.classifier_tags = ClassifierTags(multi_class=False)
        return tags

    def _covariates(self) -> list[Equation]:
        given = () if self.endogenous is None else self.endogenous
        if isinstance(given, str) or not isinstance(given, Iterable):
            given = [given]
        return [_checked(item, "endogenous", (Linear, Probit, OrderedProbit)) for item in given]

    def _auxiliary(self) -> list[Equation]:
        equations = self._covariates()
        if self.selection is not None:
            equations.insert(0, _checked(self.selection, "selection", (Probit, Tobit)))
        if isinstance(self.treatment, Equation):
            equations.append(_checked(self.treatment, "treatment", (Probit, OrderedProbit)))
        return equations

    def _main_outcome(self, y: Table) -> str:
        auxiliary = {column for equation in self._auxiliary() for column in equation._outcomes}
        return only_outcome([name for name in y.names if name not in auxiliary], "ExtendedProbit")

    def _outcome_columns(self, features: Table, y: Table) -> Table:
        """y, and a selection probit's outcome if the data lack it: whether y is present."""
        if not isinstance(self.selection, Probit):
            return y
        switch = self.selection._outcomes[0]
        if switch in features or switch in y:
            return y
        seen = ~y[self._main_outcome(y)].missing
        return y.assign(Column(switch, 1.0 * seen, "integer"))

    def _equations(self, columns: Columns) -> list[Equation]:
        check_flag("interact", self.interact)
        table, treatment = columns.table, self._treatment(columns.features)
        groups = []
        if self.random_effects is not None:
            groups = columns.features.resolve(self.random_effects, "random_effects")
        if treatment is None and not self.interact:
            raise ValueError("interact does not apply without a treatment.")
        outcome = self._main_outcome(columns.outcomes)
        main = PotentialProbit(
            formula(outcome, self._right_side(columns, treatment, groups), self.fit_intercept),
            treatment=treatment if self.interact else None,
            where=self._selected(table, outcome),
            errors_by=self._errors_by(table, treatment),
        )
        random = dict.fromkeys(groups, "1") or None
        return [
            replace(equation, random=random) if equation.random is None else equation
            for equation in (*self._auxiliary(), main)
        ]

    def _treatment(self, features: Table) -> str | None:
        if isinstance(self.treatment, Equation):
            return self.treatment._outcomes[0]
        columns = [] if self.treatment is None else features.resolve(self.treatment, "treatment")
        if len(columns) > 1:
            raise ValueError(
                f"treatment must be one equation or one column, not {listing(columns)}."
            )
        return columns[0] if columns else None

    def _joining(self, table: Table, treatment: str | None) -> dict[str, bool]:
        """The columns that join the main equation by themselves, and whether each is dummies."""
        joining = {
            equation._outcomes[0]: isinstance(equation, OrderedProbit)
            for equation in self._covariates()
        }
        for column in (*joining, *([treatment] if treatment else [])):
            table.require(column, "ExtendedProbit")
        if treatment is not None and not self.interact:
            joining[treatment] = len(table[treatment].levels()) > 2
        return joining

    def _right_side(self, columns: Columns, treatment: str | None, groups: list[str]) -> str:
        table = columns.table
        joining = self._joining(table, treatment)
        if self.features is None and self._auxiliary():
            raise ValueError(
                "features is required once there are other equations, so that instruments stay "
                "out. Use [] for none."
            )
        if is_formula(self.features, columns.features):
            exogenous = self.features
            mentioned = Expression.parse(exogenous, table, "features").columns
        else:
            names = (
                default_features(columns, groups)
                if self.features is None
                else columns.features.resolve(self.features, "features")
            )
            exogenous = sum_of(name for name in names if name not in joining and name != treatment)
            mentioned = ()
        terms = [
            f"C({quote(name)})" if dummies and table[name].labels is None else quote(name)
            for name, dummies in joining.items()
            if not (dummies and name in mentioned)
        ]
        return " + ".join([exogenous, *terms])

    def _selected(self, table: Table, outcome: str) -> str | None:
        """The query for the selected rows."""
        if self.selection is None:
            return None
        column = self.selection._outcomes[0]
        table.require(column, "selection")
        if isinstance(self.selection, Probit):
            return _successes(table[column], table[outcome])
        return _uncensored(self.selection, table)

    def _errors_by(self, table: Table, treatment: str | None) -> list[str] | None:
        if not isinstance(self.pocorrelation, bool | np.bool_):
            return table.resolve(self.pocorrelation, "pocorrelation") or None
        if self.pocorrelation and treatment is None:
            raise ValueError(
                "pocorrelation=True does not apply without a treatment. List discrete covariates "
                "instead."
            )
        return [treatment] if self.pocorrelation and treatment else None


def _successes(switch: Column, outcome: Column) -> str | None:
    """The query for the rows that a probit selects. Without two labels, its equation objects."""
    labels = switch.distinct()
    if len(labels) == 2:
        level = switch.positions(labels)
        on_failures, on_successes = (
            len(outcome.take(np.flatnonzero(level == k)).distinct()) for k in (0, 1)
        )
        if on_successes < 2 <= on_failures:
            raise ValueError(
                f"The selected rows are those where {switch.name!r} is {listing(labels[1:])}, the "
                f"greater or later of its labels, but {outcome.name!r} varies only where it is "
                f"{listing(labels[:1])}. Make {switch.name!r} True on the selected rows."
            )
    return equals(switch.name, labels[-1]) if len(labels) else None


def _uncensored(selection: Tobit, table: Table) -> str:
    """The query for the rows that a tobit selects."""
    column, conditions = selection._outcomes[0], []
    for sign, limit in ((">", selection.left), ("<", selection.right)):
        if isinstance(limit, str):
            _require_limit(table, limit, column)
            conditions.append(f"{quote(column)} {sign} {quote(limit)}")
        elif limit is not None and np.isfinite(limit):
            conditions.append(f"{quote(column)} {sign} {float(limit)}")
    return " and ".join(conditions)


def _require_limit(table: Table, limit: str, column: str) -> None:
    """A query does not hold where a column is missing, so those rows would pass as unselected."""
    table.require(limit, "selection")
    if count := np.count_nonzero(table[limit].missing & ~table[column].missing):
        raise ValueError(
            f"The selection limit {limit!r} is missing (NaN) on {count:,} rows. Where there is no "
            "limit, give one that is never reached."
        )


def _checked(equation: Any, option: str, types: tuple[type[Equation], ...]) -> Equation:
    if not isinstance(equation, types):
        names = listing(valid.__name__ for valid in types)
        raise ValueError(f"{option} takes equations of the types {names}, not {equation!r}.")
    return equation
