"""Fitting, as all estimators do it."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, is_classifier
from sklearn.exceptions import DataConversionWarning, NotFittedError
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skcmp._common import Floats, listing
from skcmp._data.containers import check_aligned, read_features, read_targets
from skcmp._data.table import Table
from skcmp._estimation.maximum_likelihood import maximum_likelihood
from skcmp._estimation.results import Results, prediction_model
from skcmp._estimation.vcov import VcovEstimator
from skcmp._estimators.attributes import linear_attributes, public_attributes
from skcmp._estimators.callbacks import CallbackProgress, CallbackSupportMixin, with_callbacks
from skcmp._estimators.documentation import complete_docstring
from skcmp._estimators.inputs import Inputs, find_targets
from skcmp._estimators.nesting import with_nested_keywords
from skcmp._estimators.reading import (
    Columns,
    SurveyArguments,
    column_names,
    named_columns,
    read_like_fit,
    read_row_weights,
    renamed,
    warn_of_misspelling,
)
from skcmp._model.build import learn_system, read_sample
from skcmp._model.sample import Sample
from skcmp._model.specification import specify
from skcmp._model.system import System
from skcmp._model.weights import Weights
from skcmp._options import Options
from skcmp._parallel.workers import one_thread
from skcmp._postestimation.features import describe_features
from skcmp._postestimation.tables import parameter_table
from skcmp._prediction.distribution import Model
from skcmp._reporting.findings import Finding, announce
from skcmp._reporting.progress import Progress
from skcmp.equations._equation import Equation

#: Attributes that some fits lack, and that a refit must therefore not inherit.
_OPTIONAL_ATTRIBUTES = ("coef_", "intercept_", "feature_names_in_", "aic_", "bic_")


@dataclass(frozen=True, eq=False)
class Training:
    """The arguments of `fit`, read and checked."""

    options: Options
    system: System
    sample: Sample
    vcov: VcovEstimator
    inputs: Inputs


class _InformationCriterion:
    """Says why an estimator lacks this attribute; a fit that has it sets its own."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, estimator: Any, owner: type) -> Any:
        if estimator is None:
            return self
        raise AttributeError(
            f"{owner.__name__} has {self.name} only after a fit, and not by method='pairwise', "
            "which counts each row many times. Compare such fits by their held-out score."
        )


class SystemEstimator(CallbackSupportMixin, BaseEstimator, ABC):
    """A subclass writes its equations in `_equations`; everything else is shared."""

    __metadata_request__fit: ClassVar = dict.fromkeys(
        ["clusters", "strata", "population", "replicate_weights"], True
    )

    #: What ``missing="drop"`` means: as in Stata's named commands, a row that leaves a selection,
    #: a treatment or a first stage also leaves the equations that depend on it.
    _drop_rule: ClassVar[str] = "cascade"

    aic_, bic_ = _InformationCriterion(), _InformationCriterion()
    n_jobs: int | None
    _model: Model
    _inputs: Inputs
    _results: Results

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__doc__ and "{parameters}" in cls.__doc__:
            cls.__doc__ = complete_docstring(cls.__doc__)

    def _store_shared_options(self, arguments: dict[str, Any]) -> None:
        """Keep the constructor's arguments that are options of every estimator, as they are."""
        for option in fields(Options):
            if option.name in arguments:
                setattr(self, option.name, arguments[option.name])

    def set_params(self, **params: Any) -> Self:
        """Set options. ``treatment__formula`` sets a keyword of an option that is one equation.

        Parameters
        ----------
        **params
            The options, by name.

        Returns
        -------
        self
        """
        return super().set_params(**with_nested_keywords(params, self.get_params(deep=False)))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = getattr(self, "missing", None) in ("drop", "listwise")
        return tags

    @abstractmethod
    def _equations(self, columns: Columns) -> Sequence[Equation]:
        """The system for these data."""

    def _outcome_columns(self, features: Table, y: Table) -> Table:
        """The columns that the equations see in place of y."""
        return y

    def _chosen_target(self) -> str | None:
        """The outcome that predictions mean by default, if the user has named one."""
        return None

    def _remarks(self, system: System, sample: Sample) -> list[Finding]:
        """What this estimator has to say about the system that it wrote."""
        return []

    def _estimate(self, training: Training, progress: Progress) -> Results:
        system, options = training.system, training.options
        start = self._start(system, options)
        return maximum_likelihood(system, training.sample, options, training.vcov, start, progress)

    @with_callbacks
    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        clusters: Any = None,
        strata: Any = None,
        *,
        population: Any = None,
        replicate_weights: Any = None,
    ) -> Self:
        """Estimate the parameters and their covariance.

        Each argument after `X` may be the name of a column of `X`, which is then no default
        feature.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            What is known when predicting: regressors, endogenous ones included.
        y : DataFrame, Series, array, str or list of str
            What is to be predicted; NaN where an outcome was not seen. Rows go with those of `X`
            by position.
        sample_weight : array of shape (n_rows,) or str, optional
            Weights of the kind that `weight_type` says. `score`, `margins` and `treatment_effects`
            read a named column from their own `X`.
        clusters : array of shape (n_rows,) or (n_rows, 2), str or list of str, optional
            Labels of the sampled units, each read within its stratum. Two columns give two-way
            clustering.
        strata : array of shape (n_rows,) or str, optional
            Labels of the strata.
        population : array of shape (n_rows,) or str, optional
            The number of clusters in the population of the row's stratum, for the
            finite-population correction.
        replicate_weights : array of shape (n_rows, n_replicates) or list of str, optional
            A survey's replicate weights, in place of clusters and strata. They need
            `replicate_scale`.

        Returns
        -------
        self
            The fitted estimator. If fitting fails, the estimator is left as it was.
        """
        design = SurveyArguments(clusters, strata, population, replicate_weights)
        with one_thread():
            training = self._read_training(X, y, sample_weight, design)
            interim = partial(self._interim_attributes, training)
            progress = CallbackProgress(self, X, y, sample_weight, interim)
            results = self._estimate(training, progress)
            results.findings[:0] = self._remarks(training.system, training.sample)
            announce(results.findings if training.options.max_iter else [])
            attributes = self._fitted_attributes(results, training.inputs)
            progress.finish(attributes)
        return self._adopt(attributes)

    def _read_training(
        self, X: Any, y: Any, sample_weight: Any, design: SurveyArguments
    ) -> Training:
        options, features = Options.of(self), read_features(X)
        arguments = {"y": y, "sample_weight": sample_weight, **design._asdict()}
        check_aligned(X=X, **arguments)
        reserved = frozenset(
            name for given in arguments.values() for name in column_names(given, features)
        )
        in_y = self._read_training_y(y, features, reserved)
        columns = Columns(features, self._outcome_columns(features, in_y), reserved)
        weights = Weights(
            read_row_weights(sample_weight, features),
            options.weight_type,
            dict(options.level_weights or {}),
        )
        survey = design.read(features)
        table = columns.table
        missing = self._drop_rule if options.missing == "drop" else options.missing
        system, sample = learn_system(
            self._equations(columns),
            table,
            weights,
            missing,
            options.covariance,
            options.handle_unknown,
            options,
        )
        inputs = Inputs(
            columns=features.names,
            named=features.named,
            outcomes=None if y is None else in_y.names,
            targets=find_targets(system, in_y.names, weights.levels),
            target=self._chosen_target(),
            features=describe_features(system, table),
            missing=missing,
            weights=replace(weights, rows=None),
            design={
                keyword: column_names(given, features)
                for keyword, given in arguments.items()
                if keyword != "y" and given is not None
            },
        )
        inputs.main(system)  # A target that names no outcome is refused before the search.
        vcov = VcovEstimator.choose(system, sample, options, survey)
        return Training(options, system, sample, vcov, inputs)

    def _read_training_y(self, y: Any, features: Table, reserved: frozenset[str]) -> Table:
        tags = self.__sklearn_tags__().target_tags
        if y is None and tags.required:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        if y is None:
            return Table({}, features.n_rows)
        if names := column_names(y, features):
            return named_columns("y", names, features)
        given = read_targets(y, features.n_rows)
        if given.named:
            return given
        if not tags.multi_output and len(given.names) == 1 and np.asarray(y).ndim == 2:
            message = "A column-vector y was passed when a 1d array was expected. Pass y.ravel()."
            announce([Finding(DataConversionWarning, message)])
        return renamed(given, self._name_outcomes(Columns(features, given, reserved)))

    def _name_outcomes(self, unnamed: Columns) -> list[str]:
        """Names for the columns of a y that came without, as meta-estimators hand it over.

        They are the made-up ones, unless the model reads another column of that name from X.
        """
        features, y = unnamed.features, unnamed.outcomes
        taken = {
            name
            for name in y.names
            if name in features
            and not np.array_equal(features[name].values, y[name].values, equal_nan=True)
        }
        if not taken:
            return y.names
        names = [_free_name(name, features) for name in y.names]
        trial = replace(unnamed, outcomes=self._outcome_columns(features, renamed(y, names)))
        limit = Options.of(self).equation_limit
        specifications = specify(self._equations(trial), trial.table, limit=limit)
        read = {column for specification in specifications for column in specification.regressors}
        return names if taken & read else y.names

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

    def _fitted_attributes(self, results: Results, inputs: Inputs) -> dict[str, Any]:
        return {
            **_prediction_attributes(results.model, inputs),
            **public_attributes(results),
            **linear_attributes(results, inputs, flat=not is_classifier(self)),
            "_results": results,
        }

    def _interim_attributes(self, training: Training, natural: Floats) -> dict[str, Any]:
        """Enough for a callback to predict during the search; an earlier fit's are blanked."""
        stale = dict.fromkeys(name for name in vars(self) if name.endswith("_"))
        model = prediction_model(training.system, natural, training.options)
        params = pd.Series(natural, training.system.layout.names, name="estimate")
        fresh = _prediction_attributes(model, training.inputs)
        return stale | fresh | {"params_": params, "_results": None}

    def _adopt(self, attributes: dict[str, Any]) -> Self:
        """Take on a fit in one assignment, so that no interrupt can leave parts of two."""
        kept = {key: value for key, value in vars(self).items() if key not in _OPTIONAL_ATTRIBUTES}
        self.__dict__ = kept | attributes
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a JSON file, which `skcmp.load` reads in this and any later release.

        The file holds no rows of the data. If saving fails, a file that was there is left whole.

        Parameters
        ----------
        path : str or path-like
            The file to write or replace.
        """
        from skcmp._estimators.saving.file import save_fit  # It imports every estimator.

        if getattr(self, "_results", None) is None:
            raise NotFittedError(f"This {type(self).__name__} cannot be saved until it is fitted.")
        save_fit(self, path)

    @property
    def pvalues_(self) -> pd.Series:
        """Of the two-sided tests that each parameter is 0, indexed like ``params_``."""
        if getattr(self, "_results", None) is None:
            raise NotFittedError(f"This {type(self).__name__} has no pvalues_ until it is fitted.")
        return parameter_table(self._results.reported)["p_value"]

    def _read_features(self, X: Any) -> Table:
        """X under the names that the fit gave its columns."""
        check_is_fitted(self)
        known, system = self._inputs.columns, self._model.system
        table = read_like_fit(X, known, self._inputs.named, type(self).__name__)
        if table.names != known:
            read = {name for equation in system.specifications for name in equation.regressors}
            warn_of_misspelling(table.names, known, sorted(read & set(system.modelled)))
        return table

    def _read_data(self, X: Any, y: Any) -> Table:
        """X and y as the equations see them."""
        features = self._read_features(X)
        check_aligned(X=X, y=y)
        return features.join(self._outcome_columns(features, self._read_y(y, features)))

    def _read_y(self, y: Any, features: Table) -> Table:
        """y under the names, and in the order, that it had in the fit."""
        outcomes = self._inputs.outcomes
        if y is None:
            if absent := [name for name in outcomes or () if name not in features]:
                raise ValueError(
                    f"y is needed here: the model was fitted with {listing(absent)} in y."
                )
            return named_columns("y", outcomes or [], features)
        names = column_names(y, features)
        if not names:
            return read_targets(y, features.n_rows, outcomes)
        given = named_columns("y", names, features)
        if outcomes is None or set(outcomes) <= set(names):
            return given
        if len(names) == len(outcomes) == 1:
            return renamed(given, outcomes)
        raise ValueError(f"y must have the columns that it had in fit: {listing(outcomes)}.")

    def _averaging_weights(self, X: Any, table: Table, sample_weight: Any) -> Floats | None:
        """The weights given; by default the column that the fit named, if X has it."""
        check_aligned(X=X, sample_weight=sample_weight)
        column = self._inputs.weight_column
        if sample_weight is None and column in table:
            sample_weight = column
        return read_row_weights(sample_weight, table)

    def _read_sample(self, table: Table, weights: Floats | None = None) -> Sample:
        """Other rows as the fit read its own, under these weights and the groups' weights."""
        fitted = self._inputs.weights
        levels = {level: name for level, name in fitted.levels.items() if name in table}
        if absent := [name for name in fitted.levels.values() if name not in table]:
            message = (
                f"The fit had the level_weights {listing(absent)}, which X lacks, so those groups "
                "count equally here. Add the column to weight them."
            )
            announce([Finding(UserWarning, message)])
        weighted = replace(fitted, rows=weights, levels=levels)
        return read_sample(self._model.system, table, weighted, self._inputs.missing)


def _prediction_attributes(model: Model, inputs: Inputs) -> dict[str, Any]:
    attributes = {"_model": model, "_inputs": inputs, "n_features_in_": len(inputs.columns)}
    if inputs.named:
        attributes["feature_names_in_"] = np.array(inputs.columns, dtype=object)
    return attributes


def _free_name(name: str, features: Table) -> str:
    while name in features:
        name += "_"
    return name
