"""The estimators' methods that come with standard errors."""

from __future__ import annotations

from typing import Any

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skcmp._data.table import Table
from skcmp._estimation.results import Results
from skcmp._estimators.base import SystemEstimator, read_weights, row_index
from skcmp._estimators.predicting import PredictingEstimator
from skcmp._model.build import read_sample
from skcmp._model.weights import Weights
from skcmp._postestimation.delta import Delta
from skcmp._postestimation.hypotheses import ChiSquareTest, wald_test
from skcmp._postestimation.likelihood_ratio import lr_test
from skcmp._postestimation.margins import Margins
from skcmp._postestimation.reduced_form import reduced_form
from skcmp._postestimation.summary import Summary
from skcmp._postestimation.tables import parameter_table
from skcmp._postestimation.treatment import treatment_effects
from skcmp._prediction.events import Variable, find_variable
from skcmp._prediction.scoring import gradients


def _results_of(estimator: SystemEstimator) -> Results:
    check_is_fitted(estimator, "params_")
    return estimator._results


def _one_column(table: Table, treatment: Any) -> str:
    names = table.resolve(treatment, "treatment")
    if len(names) != 1:
        raise ValueError(f"treatment must be one column, not {treatment!r}.")
    return names[0]


class Estimator(PredictingEstimator):
    def summary(self) -> Summary:
        """The table of results, which prints well in a terminal and in a notebook.

        Returns
        -------
        Summary
            With the methods ``to_frame()`` and ``to_latex()``.
        """
        return Summary(type(self).__name__, _results_of(self))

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

    def wald_test(self, constraints: str | list[str]) -> ChiSquareTest:
        """Test linear equalities among the parameters, on the natural scale.

        Parameters
        ----------
        constraints : str or list of str
            Such as ``["wage.educ = 0", "a.x = 2 * b.x"]``.

        Returns
        -------
        ChiSquareTest
            With ``statistic``, ``df`` and ``pvalue``.
        """
        return wald_test(_results_of(self).reported, constraints)

    def lr_test(self, restricted: SystemEstimator) -> ChiSquareTest:
        """Test a nested model against this one by their likelihood ratio.

        It is refused for different samples, probability weights, clusters, a penalty, a
        quasi-likelihood and two-step fits.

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
        if results.reported is not results.predictive:
            raise ValueError(
                "A two-step fit maximises no likelihood, so it has no gradients. Use method='ml'."
            )
        system = results.system
        sample = read_sample(system, table, Weights(), self._model.missing)
        index = (
            row_index(X, table.n_rows)
            if sample.grouping is None
            else sample.grouping.labels([system.levels[0].column], table)
        )
        return pd.DataFrame(
            gradients(self._model, sample, results.accuracy, self.n_jobs),
            index,
            system.layout.names,
        )

    def reduced_form(self) -> pd.DataFrame:
        """The coefficients with every ``latent()`` term solved out.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``z``, ``p_value``, ``ci_lower`` and ``ci_upper``, by names
            like those of ``params_``.
        """
        results = _results_of(self)
        return reduced_form(results.system, results.predictive)

    def margins(
        self,
        X: Any,
        *,
        equation: str | None = None,
        kind: str = "response",
        bounds: Any = None,
        event: dict[str, Any] | None = None,
        given: Any = "auto",
        at: Any = "overall",
        effect: str = "slope",
        features: Any = None,
        sample_weight: Any = None,
    ) -> pd.DataFrame:
        """Effects of the columns of `X` on a prediction, by the delta method.

        A column is followed through every term and equation that it enters. Numbers get slopes;
        booleans and categories get contrasts with their first level. Errors that `given`
        conditions on stay where they were observed, and a modelled regressor in `X` stays fixed.

        Parameters
        ----------
        X : DataFrame or array
            The rows to average over, taken as fixed.
        equation : str, optional
            By default, the last target. For a discrete one, the effects are on probabilities.
        kind, bounds, given
            As in `predict`.
        event : dict, optional
            In place of `equation`, an event as in `predict_event_proba`.
        at : {"overall", "mean", "rows"} or dict, default="overall"
            Average over the rows; take the columns' means; or do not average. A dict sets columns
            to values, or to each of a list of values, before averaging.
        effect : {"slope", "level"}, default="slope"
            "level" gives the prediction itself.
        features : list, optional
            The columns whose effects are wanted. By default, all that the model reads.
        sample_weight : array of shape (n_rows,), optional
            Weights of the average.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``z``, ``p_value``, ``ci_lower`` and ``ci_upper``, indexed
            by feature; before that by outcome, row and listed values, where there are several.
        """
        results, table = _results_of(self), self._read_features(X)
        if kind == "linear_se":
            raise ValueError(
                "margins has no kind='linear_se'. Use kind='linear', which comes with standard "
                "errors."
            )
        if event is None:
            quantity = self._quantity(
                self._variables(equation)[-1], kind, given, bounds, table
            ).success_only()
        elif equation is None and kind == "response" and bounds is None:
            quantity = self._event_quantity(event, given, table)
        else:
            raise ValueError(
                "With an event, equation, kind and bounds do not apply. Leave them out."
            )
        weights = read_weights(sample_weight, table.n_rows)
        margins = Margins(
            self._model,
            Delta(results.predictive),
            quantity,
            self._inputs.features,
            table,
            row_index(X, table.n_rows),
            weights,
        )
        return margins.compute(
            at, effect, None if features is None else table.resolve(features, "features")
        )

    def treatment_effects(
        self,
        X: Any,
        treatment: str | int,
        *,
        equation: str | None = None,
        control: Any = None,
        sample_weight: Any = None,
    ) -> pd.DataFrame:
        """Potential-outcome means and average effects of a binary or ordered treatment.

        They condition on the errors of the endogenous covariates in `X`, and integrate out what
        lies downstream of the treatment.

        Parameters
        ----------
        X : DataFrame or array
            The rows to average over, with the treatment that each received.
        treatment : str or int
            Its column, exogenous or modelled.
        equation : str, optional
            By default, the last target; for switching regimes, their shared outcome.
        control : label, optional
            The level to compare with. By default, the lowest.
        sample_weight : array of shape (n_rows,), optional
            Weights of the averages.

        Returns
        -------
        DataFrame
            Rows ``POM[j]``, ``ATE[j]`` and ``ATET[j]``, with the columns of `margins`. ``ATET[j]``
            also conditions on treatment j, over the rows that had it.
        """
        results, table = _results_of(self), self._read_features(X)
        weights = read_weights(sample_weight, table.n_rows)
        name = _one_column(table, treatment)
        target = self._treated_outcome(equation)
        return treatment_effects(
            self._model,
            Delta(results.predictive),
            target,
            table,
            name,
            self._inputs.features,
            control,
            weights,
        )

    def _treated_outcome(self, equation: str | None) -> Variable:
        system, target = self._model.system, self._variables(equation)[-1]
        outcomes = system.specifications[target.members[0]].outcomes
        shared = equation is None and len(system.modelled[outcomes[0]]) > 1
        return find_variable(system, outcomes[0], "equation") if shared else target
