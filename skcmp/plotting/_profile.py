"""The average prediction as one column of X is set to each of several values."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skcmp._common import is_integer, listing
from skcmp._data.containers import read_features
from skcmp._data.table import Table
from skcmp._estimators.inferring import Estimator
from skcmp._estimators.unwrapping import unwrap
from skcmp._postestimation.features import meaningful_rows

#: A number with no more distinct values than this is evaluated at each of them.
_FEW_VALUES = 10


class Profile:
    """`table` is X as the caller gave it, and `inputs` as it reaches the skcmp `model`."""

    def __init__(self, estimator: Any, X: Any, options: Mapping[str, Any]) -> None:
        self.estimator, self.X, self.options = estimator, X, options
        self.model, self.inputs = unwrap(estimator, X)
        self.transformed = self.inputs is not X
        self.table = read_features(X) if self.transformed else self.model._read_features(X)

    def grid(self, name: str, resolution: int) -> list[Any]:
        """A category's levels, or numbers between the 5th and the 95th percentile."""
        if not (is_integer(resolution) and resolution >= 2):
            raise ValueError(f"grid_resolution must be an integer of at least 2: {resolution!r}.")
        feature = None if self.transformed else self.model._inputs.features.get(name)
        if feature is not None and feature.levels is not None:
            return pd.Index(feature.levels).tolist()
        column = self.table[name]
        rows = (
            None if feature is None else meaningful_rows(self.model._model.system, self.table, name)
        )
        column = column if rows is None else column.take(np.flatnonzero(rows))
        distinct = column.distinct()
        if len(distinct) <= _FEW_VALUES or distinct.dtype.kind not in "iuf":
            return pd.Index(distinct).tolist()
        lower, upper = np.nanpercentile(column.numbers(), [5, 95])
        ends = (lower, upper) if lower < upper else (distinct[0], distinct[-1])
        return np.linspace(ends[0], ends[1], resolution).tolist()

    def levels(self, at: Mapping[str, Any]) -> pd.DataFrame:
        """As ``margins(effect="level", at=at)``, but `at` sets the caller's columns."""
        if not self.transformed:
            return self.model.margins(self.X, effect="level", at=at, **self.options)
        varied = [name for name, value in at.items() if np.ndim(value)]
        frames = {
            key: self._through_pipeline({**at, **dict(zip(varied, key, strict=True))})
            for key in itertools.product(*(at[name] for name in varied))
        }
        table = pd.concat(frames, names=varied)
        table.attrs = next(iter(frames.values())).attrs
        if table.index.names[-1] is None:
            return table.droplevel(-1)
        return table.reorder_levels([*range(len(varied), table.index.nlevels), *range(len(varied))])

    def _through_pipeline(self, setting: Mapping[str, Any]) -> pd.DataFrame:
        moved = unwrap(self.estimator, self._assign(setting))[1]
        before, after = self.model._read_features(self.inputs), self.model._read_features(moved)
        if not any(name in before for name in self.model._model.system.modelled):
            return self.model.margins(moved, effect="level", **self.options)
        # Errors that are conditioned on must stay as observed, which takes the original rows.
        at = _constant_changes(self.model, before, after)
        return self.model.margins(self.inputs, effect="level", at=at or "overall", **self.options)

    def _assign(self, setting: Mapping[str, Any]) -> Any:
        """A copy of X, of the same kind, with these columns set."""
        if isinstance(self.X, pd.DataFrame):
            frame = self.X.copy()
            for name, value in setting.items():
                position = self.table.names.index(name)
                dtype = frame.dtypes.iloc[position]
                kept = None if pd.api.types.is_numeric_dtype(dtype) else dtype
                frame.isetitem(position, pd.Series(value, frame.index, kept).array)
            return frame
        if hasattr(self.X, "with_columns"):
            import polars

            return self.X.with_columns(**{name: polars.lit(v) for name, v in setting.items()})
        array = np.array(self.X)
        array = array.astype(float if array.dtype.kind in "biuf" else object)
        for name, value in setting.items():
            array[:, self.table.names.index(name)] = value
        return array


def _constant_changes(model: Estimator, before: Table, after: Table) -> dict[str, Any]:
    """The model's columns that differ between two tables, each with its one new value."""
    changes = {}
    for name in filter(model._inputs.features.__contains__, after.names):
        old, new = before[name], after[name]
        same_levels = np.array_equal(old.distinct(), new.distinct())
        if not (same_levels and np.array_equal(old.values, new.values, equal_nan=True)):
            changes[name] = pd.Index(new.distinct()).tolist()
    if mixed := [name for name, values in changes.items() if len(values) != 1]:
        raise ValueError(
            f"The Pipeline mixes this feature with others in {listing(mixed)}, so it cannot be "
            "moved while the errors of endogenous regressors stay fixed. Write the interaction "
            "in a formula."
        )
    return {name: values[0] for name, values in changes.items()}
