"""Outcomes that are seen only on selected rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import RegressorTags, Tags

from skcmp._common import Floats, Mask, check_choice, is_number, listing
from skcmp._data.column import Column
from skcmp._data.expression import quote
from skcmp._data.table import Table
from skcmp._estimation.results import Results
from skcmp._estimators.base import Training
from skcmp._estimators.inferring import Estimator
from skcmp._estimators.reading import Columns
from skcmp._estimators.writing import formula, right_sides_by_outcome
from skcmp._model.sample import Sample
from skcmp._model.specification import Specification
from skcmp._model.system import System
from skcmp._prediction.events import Variable
from skcmp._prediction.quantities import Quantity
from skcmp._reporting.findings import Finding
from skcmp._reporting.progress import Progress
from skcmp._twostep.estimate import two_step
from skcmp._twostep.method import refuse_options
from skcmp._twostep.selection import Selection
from skcmp.equations import (
    Gamma,
    Linear,
    Logit,
    NegativeBinomial,
    OrderedProbit,
    Poisson,
    Probit,
    StudentT,
)
from skcmp.equations._equation import Equation
from skcmp.exceptions import IdentificationWarning

_OUTCOME_TYPES: dict[str, type[Equation]] = {
    "linear": Linear,
    "probit": Probit,
    "ordered": OrderedProbit,
    "logit": Logit,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "t": StudentT,
    "gamma": Gamma,
}
#: Consecutive whole numbers, up to this many, look like the answers on a rating scale,
_MOST_SCALE_POINTS = 7
#: provided that there are this many rows for each, so that the sample is not merely small.
_ROWS_PER_POINT = 10
#: So many rows show that a continuous outcome has more values, without a look at all the others.
_FIRST_ROWS = 1000


def _selection_names(outcomes: list[str]) -> list[str]:
    return ["selection"] if len(outcomes) == 1 else [f"selection_{name}" for name in outcomes]


def _holds_marker(column: Column, marker: Any) -> Mask:
    """A float32 column is compared at its own precision."""
    if pd.isna(marker):
        return column.missing
    if column.single and is_number(marker):
        marker = float(np.float32(marker))
    return column.positions(np.array([marker], dtype=object)) == 0


def _outcome_equations(system: System) -> list[Specification]:
    """They follow the selection equations, of which there is one for each `where`."""
    n_selections = sum(equation.where is not None for equation in system.specifications)
    return system.specifications[n_selections:]


def _type_for(n_labels: int) -> str:
    """The option for an outcome with so many labels, as a message spells it."""
    return "outcome='probit'" if n_labels == 2 else "outcome='ordered'"


def _refuse_labels(outcome: Column, option: str) -> None:
    """Labels that are not numbers make no numeric outcome. Text may be numbers misread, though."""
    labels = outcome.distinct()
    categorical = outcome.kind in ("category", "ordered")
    if labels.dtype.kind in "biuf" or len(labels) < 2:
        return
    if categorical or (outcome.kind == "text" and len(labels) <= _MOST_SCALE_POINTS):
        raise ValueError(
            f"The outcome {outcome.name!r} has the labels {listing(labels)}, but "
            f"outcome={option!r} needs numbers. Pass {_type_for(len(labels))}, or convert it to "
            "numbers."
        )


def _doubt_linearity(outcome: Column) -> list[Finding]:
    """A warning where the selected rows of a linear outcome look binary or ordered."""
    numbers = outcome.numbers()
    if outcome.kind != "ordered" and len(pd.unique(numbers[:_FIRST_ROWS])) > _MOST_SCALE_POINTS:
        return []
    values = np.sort(pd.unique(numbers))
    is_scale = len(values) <= _MOST_SCALE_POINTS and (np.diff(values) == 1).all()
    is_repeated = len(outcome.values) >= _ROWS_PER_POINT * len(values)
    if not (outcome.kind == "ordered" or (is_repeated and (len(values) == 2 or is_scale))):
        return []
    message = (
        f"The outcome {outcome.name!r} has only the values {listing(values)}, but is fitted as "
        "linear with a normal error, on which the correction for selection rests. Pass "
        f"{_type_for(len(values))}, with method='ml'."
    )
    return [Finding(UserWarning, message)]


class HeckmanSelection(Estimator):
    """An outcome that is seen only where a probit equation selects the row.

    This is Stata's ``heckman``, ``heckprobit`` and ``heckoprobit``. The equations are named after
    ``y`` and ``selection``. With a 2-D ``y``, each outcome has its own ``selection_<outcome>``.

    `predict` is for the whole population; pass ``given={"selection": 1}`` for the selected.
    `predict_proba` returns [unselected, selected] or, for several outcomes, each one's chance of
    selection.

    Parameters
    ----------
    outcome_features, selection_features : list, str or dict, optional
        Names or positions of columns, or a formula's right side: one for all outcomes, or a dict
        by outcome. By default, all of ``X``. Selection should have a column that the outcome has
        not.
    outcome : str, default="linear"
        The type of the outcome: "linear", "probit" or "ordered"; or, joined to the selection by a
        Gaussian copula, "logit", "poisson", "negative_binomial", "t" or "gamma". Unless the outcome
        has classes, this is a regressor.
    method : {"ml", "twostep"}, default="ml"
        Maximum likelihood, or Heckman's two steps; for several outcomes, Tauchmann's. A two-step
        fit adds ``lambda`` to ``params_``; its ``log_likelihood_``, ``aic_`` and ``bic_`` are NaN.
    correction : {"pattern", "equation"}, default="pattern"
        Whether the second step conditions on all selection outcomes, or on its own alone.
        "equation" is consistent only with ``weighting="ols"``, and otherwise warns.
    weighting : {"auto", "ols", "sur", "gls"}, default="auto"
        The second step's weights. "auto" is "ols" for one outcome, and otherwise "gls".
    unselected_value : scalar, default=NaN
        The value of ``y`` on rows that were not selected. If it is not NaN, then NaN means that
        even selection is unknown.
    fit_intercept : bool, default=True
        Whether each equation has an intercept.
    {parameters}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from skcmp import HeckmanSelection
    >>> from skcmp.datasets import load_mroz
    >>> data = load_mroz()
    >>> wage = ["educ", "exper", "expersq"]
    >>> work = [*wage, "nwifeinc", "age", "kidslt6", "kidsge6"]
    >>> model = HeckmanSelection(wage, work).fit(data[work], data["lwage"])
    >>> round(model.log_likelihood_, 3)
    -832.885
    """

    _methods = ("ml", "twostep")

    def __init__(
        self,
        outcome_features: Any = None,
        selection_features: Any = None,
        outcome: str = "linear",
        method: str = "ml",
        correction: str = "pattern",
        weighting: str = "auto",
        unselected_value: Any = np.nan,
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
        self.outcome_features = outcome_features
        self.selection_features = selection_features
        self.outcome = outcome
        self.method = method
        self.correction = correction
        self.weighting = weighting
        self.unselected_value = unselected_value
        self.fit_intercept = fit_intercept
        self._store_shared_options(locals())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        kind = _OUTCOME_TYPES.get(self.outcome) if isinstance(self.outcome, str) else None
        if kind is not None and not kind._has_labels:
            tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags(poor_score=True)
        return tags

    def _outcome_columns(self, features: Table, y: Table) -> Table:
        """Each outcome, missing where it is unselected, and then each selection indicator."""
        marker, names = self.unselected_value, _selection_names(y.names)
        if not pd.api.types.is_scalar(marker):
            raise ValueError(
                f"unselected_value must be one value, such as NaN or 0, not {marker!r}."
            )
        if taken := [name for name in names if name in y]:
            raise ValueError(
                f"{listing(taken)} is the name of a selection equation. Rename that column of y."
            )
        outcomes, selections = [], []
        for outcome, name in zip(y.names, names, strict=True):
            column = y[outcome]
            unselected = _holds_marker(column, marker)
            outcomes.append(replace(column, values=np.where(unselected, np.nan, column.values)))
            selected = np.where(column.missing & ~unselected, np.nan, ~unselected)
            selections.append(Column(name, selected, "integer"))
        return y.assign(*outcomes, *selections)

    def _equations(self, columns: Columns) -> list[Equation]:
        y = columns.outcomes
        n_outcomes = len(y.names) // 2
        self._check_options(n_outcomes)
        outcomes, switches = y.names[:n_outcomes], y.names[n_outcomes:]
        explaining = right_sides_by_outcome(
            self.outcome_features, "outcome_features", columns, outcomes
        )
        selecting = right_sides_by_outcome(
            self.selection_features, "selection_features", columns, outcomes
        )
        selections: list[Equation] = []
        mains: list[Equation] = []
        for k, (outcome, switch) in enumerate(zip(outcomes, switches, strict=True)):
            self._check_outcome(y[outcome], y[switch])
            where = None
            if (y[switch].values == 0).any():
                selections.append(Probit(formula(switch, selecting[k], self.fit_intercept)))
                where = f"{quote(switch)} == 1"
            main = formula(outcome, explaining[k], self.fit_intercept)
            mains.append(_OUTCOME_TYPES[self.outcome](main, where=where))
        return selections + mains

    def _check_outcome(self, outcome: Column, selected: Column) -> None:
        if not (selected.values == 1).any():
            raise ValueError(
                f"No row is selected: {outcome.name!r} is "
                f"unselected_value={self.unselected_value!r} on every one."
            )
        if outcome.labels is not None and not _OUTCOME_TYPES[self.outcome]._has_labels:
            _refuse_labels(outcome, self.outcome)

    def _check_options(self, n_outcomes: int) -> None:
        check_choice("outcome", self.outcome, list(_OUTCOME_TYPES))
        check_choice("correction", self.correction, ("pattern", "equation"))
        check_choice("weighting", self.weighting, ("auto", "ols", "sur", "gls"))
        for option, default, plural in (
            ("correction", "pattern", "equation"),
            ("weighting", "auto", "sur"),
        ):
            value = getattr(self, option)
            if self.method == "ml" and value != default:
                raise ValueError(
                    f"{option} does not apply to method='ml'; it is for method='twostep'."
                )
            if n_outcomes == 1 and value == plural:
                raise ValueError(
                    f"{option}={value!r} does not apply to one outcome, where it is the same as "
                    "the default. Leave it out."
                )
        if self.method == "twostep" and self.outcome != "linear":
            raise ValueError(
                f"method='twostep' is not consistent for outcome={self.outcome!r}: the correction "
                "is for a linear outcome. Use method='ml'."
            )

    def _estimate(self, training: Training, progress: Progress) -> Results:
        """Without any selection there is no first step, and both methods are the same."""
        system, options = training.system, training.options
        selective = np.array([main.where is not None for main in _outcome_equations(system)])
        if self.method == "ml" or not selective.any():
            return super()._estimate(training, progress)
        refuse_options(options)
        weighting = self.weighting
        if weighting == "auto":
            weighting = "gls" if len(selective) > 1 else "ols"
        selectors = np.where(selective, np.cumsum(selective) - 1, -1)
        method = Selection(system, training.sample, options, selectors, self.correction, weighting)
        return two_step(method, options, training.vcov, getattr(self, "_results", None), progress)

    def _remarks(self, system: System, sample: Sample) -> list[Finding]:
        outcomes, findings = _outcome_equations(system), []
        if self.outcome == "linear":
            for main, rows in zip(outcomes, sample.present[-len(outcomes) :], strict=True):
                selected = sample.table[main.outcomes[0]].take(np.flatnonzero(rows))
                findings += _doubt_linearity(selected)
        unselective = [main.name for main in outcomes if main.where is None]
        if unselective:
            message = (
                f"Every row of {listing(unselective)} is selected, so it is fitted without a "
                f"selection equation: none is unselected_value={self.unselected_value!r}. Pass the "
                "value that marks the unselected rows, such as 0, or mark them with this one."
            )
            findings.append(Finding(IdentificationWarning, message))
        across = self.correction == "equation" and self.weighting != "ols"
        if across and len(unselective) < len(outcomes):
            message = (
                f"correction='equation' with weighting={self.weighting!r} is inconsistent, unless "
                "each selection error is unrelated to the other outcomes and their selection "
                "(Tauchmann 2009). Use correction='pattern' or weighting='ols'."
            )
            findings.append(Finding(UserWarning, message))
        return findings

    def _selections(self) -> dict[str, str]:
        """The name of each outcome's selection equation, whether or not it has one."""
        outcomes = self._inputs.outcomes or []
        return dict(zip(outcomes, _selection_names(outcomes), strict=True))

    def _without_certainties(self, event: Any) -> Any:
        """An event or condition, less the selections that always happen."""
        certain = set(self._selections().values()) - set(self._model.system.modelled)
        if not isinstance(event, Mapping):
            return event
        return {
            name: value for name, value in event.items() if not (name in certain and value == 1)
        }

    def _quantity(
        self, variable: Variable, kind: str, given: Any, bounds: Any, table: Table
    ) -> Quantity:
        is_automatic = isinstance(given, str) and given == "auto"
        if kind == "expected" and is_automatic and variable.name in self._selections():
            given = {self._selections()[variable.name]: 1}
        remaining = self._without_certainties(given)
        certain = kind == "expected" and isinstance(given, Mapping) and given and not remaining
        return super()._quantity(
            variable, "response" if certain else kind, remaining, bounds, table
        )

    def _event_quantity(self, event: Any, given: Any, table: Table) -> Quantity:
        return super()._event_quantity(
            self._without_certainties(event), self._without_certainties(given), table
        )

    def _class_proba(self, table: Table, equation: str, given: Any) -> Floats:
        if equation in self._selections().values() and equation not in self._model.system.modelled:
            return np.tile([0.0, 1.0], (table.n_rows, 1))
        return super()._class_proba(table, equation, given)

    def _default_proba(self, table: Table, given: Any) -> Floats:
        return self._marginal_proba(table, list(self._selections().values()), given)

    def _shape_simulated(self, frame: pd.DataFrame) -> pd.DataFrame:
        if pd.isna(self.unselected_value):
            return frame
        for outcome, switch in self._selections().items():
            if switch in frame:
                values = frame[outcome].astype(object)
                marked = values.mask(frame[switch] == 0, self.unselected_value)
                frame[outcome] = marked.infer_objects()
        return frame
