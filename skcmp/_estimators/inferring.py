"""The estimators' methods that come with standard errors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from sklearn.utils.validation import check_is_fitted

from skcmp._common import listing
from skcmp._data.table import Table
from skcmp._estimation.results import Results
from skcmp._estimators.base import SystemEstimator
from skcmp._estimators.diagnosing import DiagnosingEstimator
from skcmp._estimators.reading import row_index
from skcmp._postestimation.delta import Delta
from skcmp._postestimation.frames import EffectFrame, Subject
from skcmp._postestimation.functions import delta_method
from skcmp._postestimation.hypotheses import ChiSquareTest, FTest, wald_test
from skcmp._postestimation.likelihood_ratio import lr_test
from skcmp._postestimation.margins import MarginsRequest, Request
from skcmp._postestimation.population import Population
from skcmp._postestimation.reduced_form import reduced_form
from skcmp._postestimation.residuals import residuals
from skcmp._postestimation.summary import Summary
from skcmp._postestimation.tables import parameter_table
from skcmp._postestimation.titles import EFFECTS, event_title, prediction_title
from skcmp._postestimation.treatment import TreatmentEffects
from skcmp._prediction.causes import depends_on
from skcmp._prediction.events import Variable, find_variable
from skcmp._prediction.scoring import gradients
from skcmp._reporting.findings import Finding, announce


def _results_of(estimator: SystemEstimator) -> Results:
    check_is_fitted(estimator, "params_")
    return estimator._results


def _one_column(table: Table, column: Any, option: str) -> str:
    names = table.resolve(column, option)
    if len(names) != 1:
        raise ValueError(f"{option} must be one column, not {column!r}.")
    return names[0]


def _is_several(equation: Any) -> bool:
    """Whether `equation` asks for a level of the index, even if that is to have one label."""
    return is_list_like(equation) or (isinstance(equation, str) and equation == "*")


class Estimator(DiagnosingEstimator):
    def summary(self, *, alpha: float = 0.05) -> Summary:
        """The table of results, which prints well in a terminal and in a notebook.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the intervals' coverage.

        Returns
        -------
        Summary
            With the methods ``to_frame()`` and ``to_latex()``.
        """
        return Summary(type(self).__name__, _results_of(self), alpha)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals; those of sigma and rho come through log and atanh.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the coverage.

        Returns
        -------
        DataFrame
            ``ci_lower`` and ``ci_upper``, indexed like ``params_``.
        """
        reported = _results_of(self).reported
        reported.covariance()
        return parameter_table(reported, alpha)[["ci_lower", "ci_upper"]]

    def wald_test(self, constraints: str | list[str]) -> ChiSquareTest | FTest:
        """Test linear equalities among the parameters, on the natural scale.

        Parameters
        ----------
        constraints : str or list of str
            Such as ``["wage.educ = 0", "a.x = 2 * b.x"]``. The name of a term, such as
            ``"wage.C(race)"``, says that all its coefficients are zero.

        Returns
        -------
        ChiSquareTest
            With ``statistic``, ``df`` and ``pvalue``. Under ``small_sample=True`` the statistic is
            F, and there is also ``df_denominator``.

        Warns
        -----
        UserWarning
            If a sandwich or resampling covariance has too few rows or clusters for so many
            restrictions, which makes the p-value too small.
        """
        return wald_test(_results_of(self), constraints)

    def delta_method(
        self, function: Callable[[pd.Series], Any], *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Any smooth function of the parameters, with its standard error: Stata's ``nlcom``.

        Parameters
        ----------
        function : callable
            Takes a Series like ``params_``, and returns a number or a Series.
        alpha : float, default=0.05
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            With the columns of `margins`, and a row for each result. One that depends on a
            parameter without a standard error has none.
        """
        return delta_method(_results_of(self).reported, function, alpha)

    def lr_test(self, restricted: SystemEstimator) -> ChiSquareTest:
        """Test a nested model against this one by their likelihood ratio.

        It is refused for different samples, probability weights, clusters, a penalty, a
        quasi-likelihood, two-step fits, and a restriction that removes a common factor.

        Parameters
        ----------
        restricted : estimator
            The nested model, fitted to the same rows.

        Returns
        -------
        ChiSquareTest
            With ``statistic``, ``df`` and ``pvalue``.
        """
        if not isinstance(restricted, SystemEstimator):
            raise ValueError(
                f"restricted must be a fitted skcmp estimator, not {type(restricted).__name__}."
            )
        return lr_test(_results_of(self), _results_of(restricted))

    def gradients(self, X: Any, y: Any) -> pd.DataFrame:
        """The derivatives of each row's joint log likelihood by the parameters, unweighted.

        Parameters
        ----------
        X, y : DataFrame or array
            As in `fit`.

        Returns
        -------
        DataFrame
            A column for each parameter, and a row for each row or, under random effects, for each
            top-level group.
        """
        results, table = _results_of(self), self._read_data(X, y)
        if results.options.pairwise:
            raise ValueError("gradients is not built for method='pairwise'. Use method='ml'.")
        if results.is_two_step:
            raise ValueError(
                "A two-step fit maximises no likelihood, so it has no gradients. Use method='ml'."
            )
        system = results.system
        sample = self._read_sample(table)
        index = (
            row_index(X, table.n_rows)
            if sample.grouping is None
            else sample.grouping.labels([system.levels[0].column], table)
        )
        by_boxes = results.options.integration == "ghk"
        values = gradients(self._model, sample, results.accuracy, by_boxes, self.n_jobs)
        return pd.DataFrame(values, index, system.layout.names)

    def residuals(self, X: Any, y: Any = None, *, equation: str | None = None) -> np.ndarray:
        """Generalised residuals: an error's mean, given what the row shows of its equation.

        For a linear equation that is the outcome less its index, and for a selection equation the
        inverse Mills ratio. The error includes random effects and those of ``latent()`` terms.
        For an outcome that is not normal it is the standard normal error, with any random effects
        integrated out.

        Parameters
        ----------
        X, y : DataFrame or array
            As in `fit`.
        equation : str, optional
            An equation, or an outcome that several regimes share. By default, the targets.

        Returns
        -------
        ndarray of shape (n_rows,) or (n_rows, n_errors)
            NaN on the rows that an equation does not use. A choice has a column for each
            alternative.
        """
        table = self._read_data(X, y)
        present = self._read_sample(table).present
        variables = self._inputs.predicted(self._model.system)
        variables = variables if equation is None else [self._main_variable(equation)]
        values = np.vstack([residuals(self._model, v, table, present) for v in variables])
        return values[0] if len(values) == 1 else values.T

    def reduced_form(self) -> pd.DataFrame:
        """The coefficients with every ``latent()`` term solved out.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``z``, ``p_value``, ``ci_lower`` and ``ci_upper``, by names
            like those of ``params_``.
        """
        results = _results_of(self)
        return reduced_form(results.system, results.predictive, self._inputs.features)

    def margins(
        self,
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
        return_cov: bool = False,
    ) -> Any:
        """Effects of the columns of `X` on a prediction, by the delta method.

        A column is followed through every term and equation that it enters. Numbers get slopes;
        booleans and categories get contrasts with their first level. Errors that `given`
        conditions on stay where they were observed, and a modelled regressor in `X` stays fixed.

        Parameters
        ----------
        X : DataFrame or array
            The rows to average over, taken as fixed.
        equation : str or list of str, optional
            By default, the last target. For a discrete one, the effects are on probabilities.
            A list, or "*" for every target, adds a level to the index.
        kind, bounds, given
            As in `predict`.
        event : dict, optional
            In place of `equation`, an event as in `predict_event_proba`.
        at : {"overall", "mean", "rows"} or dict, default="overall"
            Average over the rows; take the columns' means; or do not average. A dict sets columns
            to values, or to each of a list of values, before averaging.
        effect : {"slope", "level", "elasticity", "semielasticity"}, default="slope"
            "level" gives the prediction itself. "semielasticity" divides each row's slope by its
            prediction, and "elasticity" also multiplies by the column. For a category, both are
            the contrast in the prediction's logarithm.
        features : list, optional
            The columns whose effects are wanted. By default, all that the model reads.
        sample_weight : array of shape (n_rows,) or str, optional
            Weights of the average, or their column. By default, the column that `fit` named.
        over : str or int, optional
            A column of `X`. Each of its levels gets an average of its own rows.
        alpha : float, default=0.05
            One minus the intervals' coverage.
        return_cov : bool, default=False
            Whether to return the covariance of the effects too.

        Returns
        -------
        table : DataFrame
            ``estimate``, ``std_err``, ``z``, ``p_value``, ``ci_lower`` and ``ci_upper``, indexed
            by feature; before that by group, equation, outcome, row and listed values, where there
            are several. It prints what the effects are on, which is ``table.attrs["title"]``.
        cov : DataFrame
            Only with `return_cov`. Its rows and columns are the table's rows.
        """
        results, table = _results_of(self), self._read_features(X)
        system, delta = results.system, Delta(results.predictive)
        names = None if features is None else table.resolve(features, "features")
        request = Request(at, effect, names)
        if kind == "linear_se":
            raise ValueError(
                "margins has no kind='linear_se'. Use kind='linear', which comes with standard "
                "errors."
            )
        if event is None:
            predictions = {
                variable.name: (
                    self._quantity(variable, kind, given, bounds, table).success_only(),
                    prediction_title(system, variable, kind, given),
                )
                for variable in self._chosen_variables(equation)
            }
        elif equation is None and kind == "response" and bounds is None:
            quantity = self._event_quantity(event, given, table)
            predictions = {"event": (quantity, event_title(event, given))}
        else:
            raise ValueError(
                "With an event, equation, kind and bounds do not apply. Leave them out."
            )
        subjects = []
        for name, (quantity, title) in predictions.items():
            margins = MarginsRequest(self._model, delta, quantity, self._inputs.features, request)
            subjects.append(Subject(name, title, quantity.outcomes, margins.compute))
        if not request.by_row:
            population, rows = self._population(X, table, sample_weight, over), None
        elif sample_weight is None and over is None:
            population, rows = Population(table, None), row_index(X, table.n_rows)
        else:
            option = "over" if sample_weight is None else "sample_weight"
            raise ValueError(f"{option} does not apply with at='rows': nothing is averaged.")
        frame = EffectFrame(delta, request.keys, _is_several(equation), rows, alpha, return_cov)
        return frame.tabulate(subjects, population, EFFECTS[effect])

    def treatment_effects(
        self,
        X: Any,
        treatment: str | int,
        *,
        equation: str | list[str] | None = None,
        control: Any = None,
        sample_weight: Any = None,
        over: str | int | None = None,
        alpha: float = 0.05,
        return_cov: bool = False,
    ) -> Any:
        """Potential-outcome means and average effects of a binary or ordered treatment.

        They condition on the errors of the endogenous covariates in `X`, and integrate out what
        lies downstream of the treatment.

        Parameters
        ----------
        X : DataFrame or array
            The rows to average over, with the treatment that each received.
        treatment : str or int
            Its column, exogenous or modelled.
        equation : str or list of str, optional
            By default, the last target; for switching regimes, their shared outcome. A list, or
            "*" for every target that the treatment moves, adds a level to the index.
        control : label, optional
            The level to compare with. By default, the lowest.
        sample_weight, over, alpha, return_cov
            As in `margins`.

        Returns
        -------
        table : DataFrame
            Rows ``POM[j]``, ``ATE[j]`` and ``ATET[j]``, with the columns of `margins`. ``ATET[j]``
            also conditions on treatment j, over the rows that had it.
        cov : DataFrame
            Only with `return_cov`. Its rows and columns are the table's rows.
        """
        results, table = _results_of(self), self._read_features(X)
        system, delta = results.system, Delta(results.predictive)
        name, subjects = _one_column(table, treatment, "treatment"), []
        for target in self._treated_outcomes(equation, name):
            effects = TreatmentEffects(
                self._model, delta, target, table, name, self._inputs.features, control
            )
            title = prediction_title(system, target)
            subjects.append(Subject(target.name, title, effects.quantity.outcomes, effects.compute))
        frame = EffectFrame(delta, ["effect"], _is_several(equation), None, alpha, return_cov)
        return frame.tabulate(subjects, self._population(X, table, sample_weight, over))

    def _chosen_variables(self, equation: Any) -> list[Variable]:
        """One equation, those in a list, or every target."""
        if not _is_several(equation):
            return [self._main_variable(equation)]
        if isinstance(equation, str):
            return self._whole_outcomes(self._target_variables())
        names = list(dict.fromkeys(equation))
        if not names:
            raise ValueError("equation is empty. Name one, or pass '*' for every target.")
        return [find_variable(self._model.system, name, "equation") for name in names]

    def _whole_outcomes(self, variables: list[Variable]) -> list[Variable]:
        """With the outcome that they share in place of regimes."""
        system, whole = self._model.system, []
        for variable in variables:
            column = system.specifications[variable.members[0]].outcomes[0]
            is_shared = len(system.modelled[column]) > 1
            whole.append(find_variable(system, column, "equation") if is_shared else variable)
        return list(dict.fromkeys(whole))

    def _treated_outcomes(self, equation: Any, treatment: str) -> list[Variable]:
        variables = self._chosen_variables(equation)
        if equation is None:
            return self._whole_outcomes(variables)
        if isinstance(equation, str) and equation == "*":
            system = self._model.system
            return [v for v in variables if depends_on(system, v, treatment)] or variables
        return variables

    def _population(self, X: Any, table: Table, sample_weight: Any, over: Any) -> Population:
        weights = self._averaging_weights(X, table, sample_weight)
        if weights is None and _results_of(self).facts.weighted:
            message = (
                "The model was fitted with weights, but this average over the rows of X has none, "
                "so it is of the sample and not of the population. Pass sample_weight; for equal "
                "weights, pass ones."
            )
            announce([Finding(UserWarning, message)])
        elif sample_weight is None and (levels := self._inputs.weights.levels):
            message = (
                f"This average is weighted by {self._inputs.weight_column!r} alone, and not by the "
                f"level_weights {listing(levels.values())}. For the population's, pass their "
                "product as sample_weight."
            )
            announce([Finding(UserWarning, message)])
        return Population(
            table,
            np.ones(table.n_rows) if weights is None else weights,
            None if over is None else _one_column(table, over, "over"),
            drops_missing=self._model.missing != "raise",
        )
