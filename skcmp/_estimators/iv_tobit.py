"""A censored outcome with continuous endogenous regressors."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils import RegressorTags, Tags

from skcmp._common import Floats, listing
from skcmp._data.expression import Expression, sum_of
from skcmp._data.formula import read_terms
from skcmp._data.table import Table
from skcmp._diagnostics.sample_checks import doubt_censoring_at_zero
from skcmp._estimation.results import Results
from skcmp._estimators.base import Training
from skcmp._estimators.inferring import Estimator
from skcmp._estimators.reading import Columns
from skcmp._estimators.writing import (
    columns_of,
    default_features,
    formula,
    is_formula,
    only_outcome,
    parse_right_side,
    plus,
    right_side,
    written_terms,
)
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp._prediction.distribution import LatentDistribution
from skcmp._reporting.findings import Finding
from skcmp._reporting.progress import Progress
from skcmp._twostep.estimate import two_step
from skcmp._twostep.method import refuse_options
from skcmp._twostep.newey import Newey
from skcmp.equations import Linear, Tobit
from skcmp.equations._equation import Equation


class IVTobit(Estimator):
    """A tobit model in which some regressors are endogenous.

    This is Stata's ``ivtobit`` and, without `endogenous`, ``tobit``. The outcome depends on the
    features and the endogenous columns; each first stage on the exogenous features and the
    instruments.
    `predict` is the mean of the censored outcome, and `predict_proba` returns
    [censored, uncensored].

    Parameters
    ----------
    endogenous : list or str, optional
        Names or positions of columns of ``X``, or their sum as in a formula.
    instruments : list or str, optional
        Names or positions of columns of ``X``, or a formula's right side.
    left, right : float, str or None, default=0.0 and None
        The limits: numbers, or columns of ``X``, which are then not regressors.
    method : {"ml", "twostep"}, default="ml"
        Maximum likelihood, or Newey's minimum chi-squared estimator. After that,
        ``log_likelihood_``, ``aic_`` and ``bic_`` are NaN.
    features : list or str, optional
        The outcome's columns, or a formula's right side; the endogenous columns join them by
        themselves. A term that reads an endogenous column stays out of the first stages. By
        default, all of ``X`` but the instruments.
    fit_intercept : bool, default=True
        Whether each equation has an intercept.
    {parameters}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from skcmp import IVTobit
    >>> from skcmp.datasets import load_mroz
    >>> data = load_mroz()
    >>> X = data[["nwifeinc", "educ", "exper", "expersq", "age", "kidslt6", "kidsge6", "huseduc"]]
    >>> model = IVTobit(["nwifeinc"], ["huseduc"]).fit(X, data["hours"])
    >>> round(model.log_likelihood_, 3)
    -6648.351
    """

    _methods = ("ml", "twostep")

    def __init__(
        self,
        endogenous: Any = None,
        instruments: Any = None,
        left: float | str | None = 0.0,
        right: float | str | None = None,
        method: str = "ml",
        *,
        features: Any = None,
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
        self.endogenous = endogenous
        self.instruments = instruments
        self.left = left
        self.right = right
        self.method = method
        self.features = features
        self.fit_intercept = fit_intercept
        self._store_shared_options(locals())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags(poor_score=True)
        return tags

    def _equations(self, columns: Columns) -> list[Equation]:
        outcome = only_outcome(columns.outcomes.names, "IVTobit")
        endogenous = self._endogenous(columns)
        instruments = self._instruments(columns, endogenous)
        features = self._features(columns, endogenous, instruments)
        intercept = "1" if () in read_terms(features) else "0"
        exogenous = written_terms(features, without=endogenous) + written_terms(instruments)
        first_stage = " + ".join([intercept, *exogenous])
        stages = [Linear(formula(name, first_stage, self.fit_intercept)) for name in endogenous]
        return [*stages, self._tobit(outcome, plus(features.text, endogenous))]

    def _tobit(self, outcome: str, regressors: str) -> Tobit:
        text = formula(outcome, regressors, self.fit_intercept)
        return Tobit(text, left=self.left, right=self.right)

    def _endogenous(self, columns: Columns) -> list[str]:
        if self.endogenous is None:
            return []
        if not is_formula(self.endogenous, columns.features):
            return columns.features.resolve(self.endogenous, "endogenous")
        expression = parse_right_side(self.endogenous, "endogenous", columns.features)
        terms = [term for term in read_terms(expression) if term]
        if terms != [(expression.alias(name),) for name in expression.columns]:
            raise ValueError(
                "endogenous takes columns, each of which gets a first stage, not the terms "
                f"{self.endogenous!r}. Write terms made from them in features, or add a "
                "transformed column to X."
            )
        return list(expression.columns)

    def _instruments(self, columns: Columns, endogenous: list[str]) -> Expression:
        given = [] if self.instruments is None else self.instruments
        text = right_side(given, "instruments", columns)
        instruments = Expression.parse(text, columns.table, "instruments")
        if instruments.columns and not endogenous:
            raise ValueError(
                "instruments does not apply without endogenous. Name the endogenous columns."
            )
        if both := set(endogenous) & set(instruments.columns):
            raise ValueError(
                f"{listing(sorted(both))} is in both endogenous and instruments. An instrument "
                "must be exogenous."
            )
        return instruments

    def _features(
        self, columns: Columns, endogenous: list[str], instruments: Expression
    ) -> Expression:
        """The outcome's right side, which need not have the endogenous columns yet."""
        if self.features is not None:
            text = right_side(self.features, "features", columns)
        elif any(len(columns_of(term, instruments)) > 1 for term in read_terms(instruments)):
            raise ValueError(
                f"A term of instruments={self.instruments!r} reads several columns, so it is "
                "unclear which of them the outcome depends on. Name those in features."
            )
        else:
            limits = [limit for limit in (self.left, self.right) if isinstance(limit, str)]
            text = sum_of(default_features(columns, [*instruments.columns, *limits]))
        features = Expression.parse(text, columns.table, "features")
        if self.method == "twostep":
            _require_plain(features, endogenous)
        return features

    def _estimate(self, training: Training, progress: Progress) -> Results:
        """Without endogenous regressors there is only the tobit, and both methods are the same."""
        *stages, main = training.system.specifications
        if self.method == "ml" or not stages:
            return super()._estimate(training, progress)
        options = training.options
        refuse_options(options)
        endogenous = [stage.outcomes[0] for stage in stages]
        conditional = self._tobit(main.outcomes[0], plus(stages[0].right_sides[0].text, endogenous))
        method = Newey(training.system, training.sample, options, conditional)
        return two_step(method, options, training.vcov, getattr(self, "_results", None), progress)

    def _remarks(self, system: System, sample: Sample) -> list[Finding]:
        return doubt_censoring_at_zero(system, sample, len(system.components) - 1)

    def _default_proba(self, table: Table, given: Any) -> Floats:
        main = self._model.system.specifications[-1]
        assert isinstance(main.equation, Tobit)
        event = {main.name: (main.equation.left, main.equation.right)}
        quantity = self._event_quantity(event, given, table)
        uncensored = quantity(LatentDistribution(self._model, table))[0]
        return np.column_stack([1 - uncensored, uncensored])


def _require_plain(features: Expression, endogenous: list[str]) -> None:
    """Newey's estimator is for an outcome that is linear in the endogenous columns."""
    for name in set(endogenous) & set(features.columns):
        reading = [term for term in read_terms(features) if name in columns_of(term, features)]
        if set(reading) - {(features.alias(name),)}:
            raise ValueError(
                f"With method='twostep', the endogenous {name!r} can enter only as itself, but "
                f"features={features.text!r} transforms or interacts it. Use method='ml'."
            )
