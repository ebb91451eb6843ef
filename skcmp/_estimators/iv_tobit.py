"""A censored outcome with continuous endogenous regressors."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils import RegressorTags, Tags

from skcmp._common import Floats, check_choice, listing
from skcmp._data.table import Table
from skcmp._estimation.results import Results
from skcmp._estimators.base import Training
from skcmp._estimators.inferring import Estimator
from skcmp._estimators.reading import Columns
from skcmp._estimators.writing import default_features, formula, only_outcome
from skcmp._prediction.distribution import LatentDistribution
from skcmp._reporting.progress import Progress
from skcmp._twostep.estimate import two_step
from skcmp._twostep.method import refuse_options
from skcmp._twostep.newey import Newey
from skcmp.equations import Linear, Tobit
from skcmp.equations._equation import Equation


class IVTobit(Estimator):
    """A tobit model in which some regressors are endogenous.

    This is Stata's ``ivtobit`` and, without `endogenous`, ``tobit``. The outcome depends on every
    column of ``X`` but the instruments; each first stage on every column that is not endogenous.
    `predict` is the mean of the censored outcome, and `predict_proba` returns
    [censored, uncensored].

    Parameters
    ----------
    endogenous, instruments : list, optional
        Names or positions of columns of ``X``.
    left, right : float, str or None, default=0.0 and None
        The limits: numbers, or columns of ``X``, which are then not regressors.
    method : {"ml", "twostep"}, default="ml"
        Maximum likelihood, or Newey's minimum chi-squared estimator. After that,
        ``log_likelihood_``, ``aic_`` and ``bic_`` are NaN.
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

    def __init__(
        self,
        endogenous: Any = None,
        instruments: Any = None,
        left: float | str | None = 0.0,
        right: float | str | None = None,
        method: str = "ml",
        *,
        fit_intercept: bool = True,
        n_draws: int | str = "auto",
        integration: str = "auto",
        sequence: str = "sobol",
        antithetic: bool = False,
        random_state: Any = 0,
        cov_type: str | None = "auto",
        weight_type: str = "frequency",
        constraints: Any = None,
        covariance: Any = "unstructured",
        alpha: float = 0.0,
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
        self.fit_intercept = fit_intercept
        self._store_shared_options(locals())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags(poor_score=True)
        return tags

    def _equations(self, columns: Columns) -> list[Equation]:
        check_choice("method", self.method, ("ml", "twostep"))
        endogenous, instruments = self._endogenous_and_instruments(columns.features)
        limits = [limit for limit in (self.left, self.right) if isinstance(limit, str)]
        regressors = default_features(columns, [*instruments, *limits])
        exogenous = [name for name in regressors if name not in endogenous] + instruments
        stages = [Linear(formula(name, exogenous, self.fit_intercept)) for name in endogenous]
        outcome = only_outcome(columns.outcomes.names, "IVTobit")
        return [*stages, self._tobit(formula(outcome, regressors, self.fit_intercept))]

    def _tobit(self, formula: str) -> Tobit:
        return Tobit(formula, left=self.left, right=self.right)

    def _endogenous_and_instruments(self, features: Table) -> tuple[list[str], list[str]]:
        endogenous, instruments = (
            [] if value is None else features.resolve(value, option)
            for option, value in (
                ("endogenous", self.endogenous),
                ("instruments", self.instruments),
            )
        )
        if instruments and not endogenous:
            raise ValueError(
                "instruments does not apply without endogenous. Name the endogenous columns."
            )
        if both := set(endogenous) & set(instruments):
            raise ValueError(
                f"{listing(sorted(both))} is in both endogenous and instruments. An instrument "
                "must be exogenous."
            )
        return endogenous, instruments

    def _estimate(self, training: Training, progress: Progress) -> Results:
        """Without endogenous regressors there is only the tobit, and both methods are the same."""
        *stages, main = training.system.specifications
        if self.method == "ml" or not stages:
            return super()._estimate(training, progress)
        options = training.options
        refuse_options(options)
        columns = [*stages[0].regressors, *(stage.outcomes[0] for stage in stages)]
        conditional = self._tobit(formula(main.outcomes[0], columns, self.fit_intercept))
        method = Newey(training.system, training.sample, options, conditional)
        return two_step(method, options, training.vcov, getattr(self, "_results", None), progress)

    def _default_proba(self, table: Table, given: Any) -> Floats:
        main = self._model.system.specifications[-1]
        assert isinstance(main.equation, Tobit)
        event = {main.name: (main.equation.left, main.equation.right)}
        quantity = self._event_quantity(event, given, table)
        uncensored = quantity(LatentDistribution(self._model, table))[0]
        return np.column_stack([1 - uncensored, uncensored])
