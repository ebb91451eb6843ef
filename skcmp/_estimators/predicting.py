"""The estimators' methods that predict, score and simulate."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from sklearn.utils.validation import check_is_fitted

from skcmp._common import Floats, Integers, Mask
from skcmp._data.table import Table
from skcmp._estimators.reading import row_index
from skcmp._estimators.tabulating import TabulatedEstimator
from skcmp._model.sample import Sample
from skcmp._options import random_generator
from skcmp._postestimation.delta import Delta
from skcmp._postestimation.estimability import check_estimable
from skcmp._prediction.distribution import LatentDistribution
from skcmp._prediction.events import Variable, find_variable
from skcmp._prediction.quantities import Quantity, event_probability, prediction
from skcmp._prediction.scoring import log_likelihoods
from skcmp._prediction.simulation import simulate
from skcmp._reporting.findings import Finding, announce


class PredictingEstimator(TabulatedEstimator):
    __metadata_request__predict: ClassVar = dict.fromkeys(
        ["equation", "kind", "given", "bounds"], True
    )
    __metadata_request__predict_proba: ClassVar = dict.fromkeys(["equation", "given"], True)

    def _target_variables(self) -> list[Variable]:
        """Every target, in the order of y's columns."""
        return self._inputs.target_variables(self._model.system)

    def _variables(self, equation: Any) -> list[Variable]:
        """The named equation; else the chosen target; else all targets, in the equations' order."""
        if equation is not None:
            return [self._main_variable(equation)]
        predicted = self._inputs.predicted(self._model.system)
        return sorted(predicted, key=lambda variable: variable.members)

    def _main_variable(self, equation: Any) -> Variable:
        """The named equation; else the chosen target; else the last target."""
        if equation is None:
            return self._inputs.main(self._model.system)
        return find_variable(self._model.system, equation, "equation")

    def _classified(self) -> list[Variable]:
        """The outcomes that a classifier's `classes_` are of."""
        return [self._main_variable(None)]

    @property
    def classes_(self) -> np.ndarray:
        """A classifier's labels, sorted. For several outcomes, a row (failure, success) of each."""
        if not is_classifier(self):
            raise AttributeError(
                f"{type(self).__name__} is not a classifier, and has no classes_. For out-of-fold "
                "selection or treatment probabilities, use "
                "skcmp.model_selection.cross_val_proba: cross_val_predict would encode y as "
                "labels."
            )
        check_is_fitted(self)
        each = [np.asarray(outcome.classes(self._model.system)) for outcome in self._classified()]
        if len(each) == 1:
            return each[0][_sorting(each[0])]
        mixed = len({labels.dtype.kind in "biuf" for labels in each}) > 1
        return np.array(each, dtype=object if mixed else None)

    def _quantity(
        self, variable: Variable, kind: str, given: Any, bounds: Any, table: Table
    ) -> Quantity:
        return prediction(self._model.system, variable, kind, given, bounds, table.names)

    def _event_quantity(self, event: Any, given: Any, table: Table) -> Quantity:
        return event_probability(self._model.system, event, given, table.names)

    def _evaluate(self, quantity: Quantity, table: Table) -> Floats:
        """Shape (outcomes, rows)."""
        distribution = LatentDistribution(self._model, table)
        values = quantity(distribution)
        if self._results is not None:  # A callback predicts before there are results.
            announce(check_estimable(self._results.predictive, quantity, distribution, values))
        return values

    def predict(
        self,
        X: Any,
        *,
        equation: str | None = None,
        kind: str = "response",
        given: Any = "auto",
        bounds: Any = None,
    ) -> np.ndarray:
        """Predict the targets, or one equation.

        Parameters
        ----------
        X : DataFrame or array
            Only the columns that the prediction needs are read. A modelled regressor that is
            absent is integrated out, and so are random effects.
        equation : str, optional
            An equation, or an outcome that several regimes share. By default, the targets, in the
            order of the columns of ``y``.
        kind : str, default="response"
            "response": the most likely label, or the mean of the observed outcome. "linear" and
            "linear_se": the reduced-form index and its standard error, whatever `given` is.
            "truncated" and "censored": the latent outcome's mean within, or clipped to, `bounds`.
            "expected": the mean given an event, times the event's probability.
        given : "auto", list or dict, default="auto"
            Whose errors to condition on. "auto": the modelled outcomes in `X` that are regressors
            of the equation, or of those. ``()``: none. A list: these outcomes, as `X` has them.
            A dict: an event, as in `predict_event_proba`.
        bounds : tuple, optional
            ``(lower, upper)``, each a number, a column or None. By default, a tobit's limits.

        Returns
        -------
        ndarray of shape (n_rows,) or (n_rows, n_targets)
        """
        table = self._read_features(X)
        variables = (
            self._inputs.predicted(self._model.system)
            if equation is None
            else [self._main_variable(equation)]
        )
        columns = [
            column
            for variable in variables
            for column in self._predict(variable, kind, given, bounds, table)
        ]
        if len(columns) == 1:
            return columns[0]
        if not all(column.dtype.kind in "biuf" for column in columns):
            columns = [column.astype(object) for column in columns]
        return np.column_stack(columns)

    def _predict(
        self, variable: Variable, kind: str, given: Any, bounds: Any, table: Table
    ) -> list[np.ndarray]:
        quantity = self._quantity(variable, kind, given, bounds, table)
        if kind == "linear_se":
            distribution = LatentDistribution(self._model, table)
            delta = Delta(self._results.predictive, required=True)
            return list(delta.standard_errors(delta.linearise(quantity, distribution, None)))
        values = self._evaluate(quantity, table)
        if not quantity.classes or quantity.outcomes is None:
            return list(values)
        best = np.where(np.isnan(values).any(axis=0), -1, values.argmax(axis=0))
        return [pd.api.extensions.take(quantity.outcomes, best, allow_fill=True)]

    def predict_proba(self, X: Any, *, equation: str | None = None, given: Any = "auto") -> Floats:
        """Predict the probability of each label.

        Parameters
        ----------
        X : DataFrame or array
            As in `predict`.
        equation : str, optional
            A discrete equation. The estimator's own description says what the default is.
        given : "auto", list or dict, default="auto"
            As in `predict`.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            In the order of ``classes_``, for the outcome that it is of. Other labels are ascending,
            or in the order of their Categorical.
        """
        table = self._read_features(X)
        if equation is None:
            probabilities = self._default_proba(table, given)
        else:
            probabilities = self._class_proba(table, equation, given)
        if is_classifier(self) and self._classified() == [self._main_variable(equation)]:
            labels = self._main_variable(equation).classes(self._model.system)
            assert labels is not None
            return probabilities[:, _sorting(labels)]
        return probabilities

    def _default_proba(self, table: Table, given: Any) -> Floats:
        return self._class_proba(table, self._main_variable(None).name, given)

    def _marginal_proba(self, table: Table, equations: list[str], given: Any) -> Floats:
        """Both probabilities of one binary equation, or each one's success for several."""
        each = [self._class_proba(table, equation, given) for equation in equations]
        return each[0] if len(each) == 1 else np.column_stack([both[:, 1] for both in each])

    def _class_proba(self, table: Table, equation: str, given: Any) -> Floats:
        variable = self._main_variable(equation)
        quantity = self._quantity(variable, "response", given, None, table)
        if not (
            quantity.classes
            or variable.alternative is not None
            or variable.is_share(self._model.system)
        ):
            raise ValueError(
                f"Equation {variable.name!r} is not discrete. For the probability of a range, use "
                f"predict_event_proba(X, {{{variable.name!r}: (lower, upper)}})."
            )
        values = self._evaluate(quantity, table)
        return (values if quantity.classes else np.vstack([1 - values, values])).T

    def predict_event_proba(self, X: Any, event: dict[str, Any], *, given: Any = ()) -> Floats:
        """Predict the joint probability of an event.

        Parameters
        ----------
        X : DataFrame or array
            As in `predict`. An outcome in the event takes the event's value in later equations.
        event : dict
            By equation: a label, a list of labels, or a tuple ``(lower, upper)`` for a range of
            the latent outcome. For example, ``{"a": 1, "b": 0, "wage": (10, None)}``.
        given : "auto", list or dict, default=()
            As in `predict`.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        table = self._read_features(X)
        return self._evaluate(self._event_quantity(event, given, table), table)[0]

    def _row_scores(self, sample: Sample) -> tuple[Floats, Mask]:
        """Each row's log likelihood, and whether it has a target."""
        return log_likelihoods(self._model, sample, self._inputs.targets, self.n_jobs)

    def _scoring_weights(self, X: Any, table: Table, sample_weight: Any) -> Floats | None:
        weights = self._averaging_weights(X, table, sample_weight)
        if weights is None and (column := self._inputs.weight_column) is not None:
            message = (
                f"The fit was weighted by {column!r}, which X lacks, so this score is unweighted. "
                "Add that column, or pass sample_weight."
            )
            announce([Finding(UserWarning, message)])
        return weights

    def log_likelihoods(self, X: Any, y: Any) -> Floats:
        """Each row's log probability of the targets and their selection, given other outcomes.

        Parameters
        ----------
        X, y : DataFrame or array
            As in `fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
            0 for a row that has no target. Under random effects, each row has an equal share of
            its top-level group's value.
        """
        return self._row_scores(self._read_sample(self._read_data(X, y)))[0]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean of `log_likelihoods` over the rows that have a target; greater is better.

        It is integrated at one high accuracy whatever `n_draws` is, so that a search over draws
        compares the fits, and not the biases of their scores.

        Parameters
        ----------
        X, y : DataFrame or array
            As in `fit`.
        sample_weight : array of shape (n_rows,) or str, optional
            Weights of the mean. By default, the column of `X` that the fit named as its weights.
            They are multiplied by any ``level_weights``.

        Returns
        -------
        float
        """
        table = self._read_data(X, y)
        sample = self._read_sample(table, self._scoring_weights(X, table, sample_weight))
        values, informs = self._row_scores(sample)
        if not informs.any():
            raise ValueError("No row has a target to score: each is missing or left out by where.")
        return float(np.average(values[informs], weights=_total_weights(sample)[informs]))

    def simulate(self, X: Any, random_state: Any = None) -> pd.DataFrame:
        """Draw every outcome from the fitted model.

        Parameters
        ----------
        X : DataFrame or array
            The exogenous columns; modelled ones are drawn anew. Rows of one group share their
            random effects.
        random_state : int, Generator or RandomState, optional
            Seeds the draws.

        Returns
        -------
        DataFrame
            A column for each outcome; NaN where another outcome deselects it through `where`.
        """
        table = self._read_features(X)
        frame = pd.DataFrame(simulate(self._model, table, random_generator(random_state)))
        return self._shape_simulated(frame).set_axis(row_index(X, table.n_rows))

    def _shape_simulated(self, frame: pd.DataFrame) -> pd.DataFrame:
        return frame


def _total_weights(sample: Sample) -> Floats:
    """Each row's weight as it was given, times those of all its groups."""
    given, grouping = sample.given_weights.rows, sample.grouping
    weights = np.ones(sample.n_rows) if given is None else given
    if grouping is not None:
        for codes, group_weights in zip(grouping.codes, grouping.weights, strict=True):
            weights = weights * group_weights[codes]
    return weights


def _sorting(labels: np.ndarray) -> Integers:
    """The order in which scikit-learn's metrics expect the labels, if they have one."""
    try:
        return np.argsort(labels)
    except TypeError:  # Categories of mixed types, which those metrics refuse.
        return np.arange(len(labels))
