"""Fitting, as all estimators do it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, is_classifier
from sklearn.exceptions import DataConversionWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skcmp._common import Floats, listing
from skcmp._data.column import Column
from skcmp._data.table import Table, read_features, read_targets, read_vector
from skcmp._estimation.maximum_likelihood import maximum_likelihood
from skcmp._estimation.results import Results, prediction_model
from skcmp._estimation.vcov import VcovEstimator
from skcmp._estimators.attributes import linear_attributes, public_attributes
from skcmp._estimators.callbacks import CallbackProgress, CallbackSupportMixin, with_callbacks
from skcmp._estimators.documentation import complete_docstring
from skcmp._model.build import learn_system
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp._model.weights import Weights, check_weights
from skcmp._options import Options
from skcmp._parallel.workers import one_thread
from skcmp._postestimation.features import Feature, describe_features
from skcmp._prediction.distribution import Model
from skcmp._reporting.findings import Finding, announce
from skcmp._reporting.progress import Progress
from skcmp.equations._equation import Equation


@dataclass(frozen=True, eq=False)
class Inputs:
    """The training data's columns. `outcomes` is None where there was no y, and `targets` are the
    positions of the equations that are predicted and scored by default."""

    columns: list[str]
    named: bool
    outcomes: list[str] | None
    targets: tuple[int, ...]
    features: dict[str, Feature]


class SystemEstimator(CallbackSupportMixin, BaseEstimator, ABC):
    """A subclass writes its equations in `_equations`; everything else is shared."""

    __metadata_request__fit: ClassVar = {"clusters": True, "strata": True}

    n_jobs: int | None
    weight_type: str
    _model: Model
    _inputs: Inputs
    _results: Results

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__doc__ and "{parameters}" in cls.__doc__:
            cls.__doc__ = complete_docstring(cls.__doc__)

    def _store_shared_options(self, arguments: dict[str, Any]) -> None:
        """Keep the constructor's arguments that are options of every estimator, as they are."""
        self.__dict__.update(
            {own.name: arguments[own.name] for own in fields(Options) if own.name in arguments}
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = getattr(self, "missing", None) == "drop"
        return tags

    @abstractmethod
    def _equations(self, features: Table, outcomes: Table) -> Sequence[Equation]:
        """The system for these data. `outcomes` is y as `_outcome_columns` left it."""

    def _outcome_columns(self, features: Table, y: Table) -> Table:
        """The columns that the equations see in place of y."""
        return y

    def _remarks(self, system: System) -> list[Finding]:
        """What this estimator has to say about the system that it wrote."""
        return []

    def _estimate(
        self,
        system: System,
        sample: Sample,
        options: Options,
        vcov: VcovEstimator,
        progress: Progress,
    ) -> Results:
        return maximum_likelihood(
            system, sample, options, vcov, self._start(system, options), progress
        )

    @with_callbacks
    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, clusters: Any = None, strata: Any = None
    ) -> Self:
        """Estimate the parameters and their covariance.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            What is known when predicting: regressors, endogenous ones included.
        y : DataFrame, Series or array
            What is to be predicted; NaN where an outcome was not seen. Rows go with those of `X`
            by position.
        sample_weight : array of shape (n_rows,), optional
            Weights of the kind that `weight_type` says.
        clusters, strata : array of shape (n_rows,), optional
            Labels of the sampling design. A cluster's label is read within its stratum.

        Returns
        -------
        self
            The fitted estimator. If fitting fails, the estimator is left as it was.
        """
        with one_thread():
            return self._fit(X, y, sample_weight, clusters, strata)

    def _fit(self, X: Any, y: Any, sample_weight: Any, clusters: Any, strata: Any) -> Self:
        options, features = Options.of(self), read_features(X)
        given = self._read_training_y(y, features.n_rows)
        outcomes = self._outcome_columns(features, given)
        table = features.join(outcomes)
        row_weights = read_weights(sample_weight, table.n_rows)
        weights = Weights(row_weights, options.weight_type, dict(options.level_weights or {}))
        design = _read_design(clusters, strata, table.n_rows)
        equations = self._equations(features, outcomes)
        system, sample = learn_system(
            equations, table, weights, options.missing, options.covariance
        )
        inputs = Inputs(
            columns=features.names,
            named=features.named,
            outcomes=None if y is None else given.names,
            targets=_targets(system, given.names, weights.levels),
            features=describe_features(system, table),
        )
        vcov = VcovEstimator.choose(system, sample, options, *design)
        interim = partial(self._interim_attributes, system, options, inputs)
        progress = CallbackProgress(self, X, y, sample_weight, interim)
        results = self._estimate(system, sample, options, vcov, progress)
        results.findings[:0] = self._remarks(system)
        announce(results.findings if options.max_iter else [])
        return self._adopt(results, inputs, progress)

    def _adopt(self, results: Results, inputs: Inputs, progress: CallbackProgress) -> Self:
        """Take on the fitted attributes, all at once and after all that could fail."""
        attributes = self._prediction_attributes(results.model, inputs)
        attributes |= public_attributes(results) | {"_results": results}
        attributes |= linear_attributes(
            results, inputs.targets, inputs.columns, flat=not is_classifier(self)
        )
        progress.finish(attributes)
        self.__dict__.update(attributes)
        for name in {"coef_", "intercept_", "feature_names_in_"} - set(attributes):
            self.__dict__.pop(name, None)
        return self

    def _interim_attributes(
        self, system: System, options: Options, inputs: Inputs, natural: Floats
    ) -> dict[str, Any]:
        """Enough for a callback to predict during the search; an earlier fit's are blanked."""
        stale = dict.fromkeys(name for name in vars(self) if name.endswith("_"))
        params = pd.Series(natural, system.layout.names, name="estimate")
        fresh = self._prediction_attributes(prediction_model(system, natural, options), inputs)
        return stale | fresh | {"params_": params, "_results": None}

    def _read_training_y(self, y: Any, n_rows: int) -> Table:
        tags = self.__sklearn_tags__().target_tags
        if y is None and tags.required:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        given = Table({}, n_rows) if y is None else read_targets(y, n_rows)
        if (
            not tags.multi_output
            and not given.named
            and len(given.names) == 1
            and np.asarray(y).ndim == 2
        ):
            message = "A column-vector y was passed when a 1d array was expected. Pass y.ravel()."
            announce([Finding(DataConversionWarning, message)])
        return given

    def _prediction_attributes(self, model: Model, inputs: Inputs) -> dict[str, Any]:
        names = (
            {"feature_names_in_": np.array(inputs.columns, dtype=object)} if inputs.named else {}
        )
        return {"_model": model, "_inputs": inputs, "n_features_in_": len(inputs.columns), **names}

    def _start(self, system: System, options: Options) -> Mapping[str, Any]:
        start = {} if options.start is None else dict(options.start)
        if options.warm_start and hasattr(self, "_results"):
            last = self._results.predictive
            values = zip(last.layout.names, last.values, strict=True)
            start |= {
                name: value
                for name, value in values
                if name in system.layout.spellings and name not in last.flags
            }
        return start

    @property
    def classes_(self) -> np.ndarray:
        """A classifier's labels; for several outcomes, of shape (outcomes, 2)."""
        if not is_classifier(self):
            raise AttributeError(
                f"{type(self).__name__} is not a classifier, and has no classes_. For out-of-fold "
                "selection or treatment probabilities, use "
                "skcmp.model_selection.cross_val_proba: cross_val_predict would encode y as "
                "labels."
            )
        check_is_fitted(self)
        labels = [self._model.system.components[k].family.labels for k in self._classified()]
        mixed = len({np.asarray(own).dtype.kind in "biuf" for own in labels}) > 1
        return (
            np.asarray(labels[0])
            if len(labels) == 1
            else np.array(labels, dtype=object if mixed else None)
        )

    def _classified(self) -> tuple[int, ...]:
        return self._inputs.targets

    def _read_features(self, X: Any) -> Table:
        """Columns are found by name if both the fit and `X` have names, and else by position."""
        check_is_fitted(self)
        table, known = read_features(X), self._inputs.columns
        if table.named and (self._inputs.named or set(table.names) & set(known)):
            return table
        if len(table.names) != len(known):
            raise ValueError(
                f"X has {len(table.names)} features, but {type(self).__name__} is expecting "
                f"{len(known)} features as input."
            )
        return read_features(X, known)

    def _read_data(self, X: Any, y: Any) -> Table:
        """X and y as the equations see them."""
        features, outcomes = self._read_features(X), self._inputs.outcomes
        if y is None:
            if absent := [name for name in outcomes or () if name not in features]:
                raise ValueError(
                    f"y is needed here: the model was fitted with {listing(absent)} in y."
                )
            given = features.without(set(features.names) - set(outcomes or ()))
        else:
            given = read_targets(y, features.n_rows, outcomes)
        return features.join(self._outcome_columns(features, given))


def read_weights(sample_weight: Any, n_rows: int) -> Floats | None:
    return (
        None
        if sample_weight is None
        else check_weights(read_vector("sample_weight", sample_weight, n_rows))
    )


def _read_design(clusters: Any, strata: Any, n_rows: int) -> list[Column | None]:
    named = {"clusters": clusters, "strata": strata}
    return [None if own is None else read_vector(name, own, n_rows) for name, own in named.items()]


def row_index(X: Any, n_rows: int) -> pd.Index:
    return X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(n_rows)


def _targets(system: System, in_y: list[str], level_weights: Mapping[str, str]) -> tuple[int, ...]:
    used = set(level_weights.values())
    for own in system.specifications:
        used |= {
            *own.outcomes,
            *own.regressors,
            *own.where_columns,
            *own.random,
            getattr(own.equation, "indicator", ""),
        }
    if unused := [name for name in in_y if name not in used]:
        raise ValueError(
            f"y has the column {listing(unused)}, which no equation uses. Drop it, or give it an "
            "equation."
        )
    targets = tuple(
        k
        for k, own in enumerate(system.specifications)
        if set(own.outcomes) & set(in_y or own.outcomes)
    )
    if not targets:
        raise ValueError(f"No equation has its outcome in y, whose columns are {listing(in_y)}.")
    return targets
