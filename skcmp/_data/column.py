"""One column of data in the single form that the rest of the package reads."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from skcmp._common import PANDAS_LOCK, Floats, Integers, Mask, check_limit, listing
from skcmp._data import misread
from skcmp._data.levels import level_positions

_LARGEST_EXACT_INTEGER = 2**53
_NUMBER_TYPES = {"number": np.float64, "integer": np.int64, "boolean": np.bool_}
#: From pandas' `infer_dtype`.
_CONTENTS = {
    **dict.fromkeys(["integer", "floating", "mixed-integer-float", "boolean"], "numbers"),
    **dict.fromkeys(["date", "datetime", "datetime64"], "dates"),
    **dict.fromkeys(["timedelta", "timedelta64"], "durations"),
    "string": "text",
}


@dataclass(frozen=True, eq=False)
class Column:
    """Floats with NaN for missing: the numbers themselves, or positions in `labels`.

    `kind` is "number", "integer" or "boolean" without labels, and "text", "category", "ordered",
    "date" or "identifier" (integers too long for a float) with them. `single` says that the
    numbers came as float32, in which 0.1 is another number. `anchor` holds the values from which
    the column was moved a little: the step functions of a formula read those, so no move jumps.
    """

    name: str
    values: Floats
    kind: str = "number"
    labels: np.ndarray | None = None
    single: bool = False
    anchor: Floats | None = None

    @classmethod
    def of_labels(cls, name: str, labels: np.ndarray, codes: np.ndarray) -> Column:
        """The column that holds ``labels[codes]``; a negative code is missing."""
        if labels.dtype.kind in "biuf":
            kind = {"b": "boolean", "f": "number"}.get(labels.dtype.kind, "integer")
            return cls(name, np.where(codes < 0, np.nan, labels[codes]), kind)
        return cls(name, np.where(codes < 0, np.nan, codes), "ordered", labels)

    @cached_property
    def missing(self) -> Mask:
        return np.isnan(self.values)

    @property
    def content(self) -> str:
        """What its values are, whatever type holds them: see `content_of`."""
        return "numbers" if self.labels is None else content_of(self.labels)

    def take(self, rows: Integers) -> Column:
        anchor = None if self.anchor is None else self.anchor[rows]
        return replace(self, values=self.values[rows], anchor=anchor)

    def numbers(self, allow_infinite: bool = False) -> Floats:
        """The values as numbers, or an error that says why they are not."""
        values = self.values if self.labels is None else self._labels_as_numbers()
        if not allow_infinite and (count := np.count_nonzero(np.isinf(values))):
            raise ValueError(
                f"Column {self.name!r} has {count:,} infinite values (inf). "
                "Remove those rows, or set the values to NaN."
            )
        return values

    def _labels_as_numbers(self) -> Floats:
        assert self.labels is not None
        if self.missing.all():
            return self.values
        if self.kind == "identifier" or content_of(self.distinct()) != "numbers":
            misread.refuse_as_numbers(self)
        return np.where(self.missing, np.nan, self.labels[self.codes()]).astype(np.float64)

    def codes(self) -> Integers:
        """Each row's position in `labels`; -1 where it is missing."""
        return np.where(self.missing, -1, self.values).astype(np.intp)

    def distinct(self) -> np.ndarray:
        """The labels that occur, in order, in the type that they came in."""
        values = np.sort(pd.unique(self.values))
        values = values[~np.isnan(values)]
        if self.labels is not None:
            return self.labels[values.astype(np.intp)]
        self.numbers()
        return values.astype(_NUMBER_TYPES[self.kind])

    def levels(self) -> np.ndarray:
        """As `distinct`, for labels that each get parameters of their own, and so are limited."""
        labels = self.distinct()
        check_limit("levels of one outcome", len(labels), f"Group the values of {self.name!r}.")
        return labels

    def positions(self, levels: np.ndarray) -> Integers:
        """Each row's position in `levels`; -1 where it is missing or not among them."""
        if self.labels is None and levels.dtype.kind in "biuf" and len(levels) == 2:
            return (self.values == levels[0]) + 2 * (self.values == levels[1]) - 1
        codes, values = pd.factorize(self.values)
        labels = values if self.labels is None else self.labels[values.astype(np.intp)]
        return np.append(level_positions(labels, levels), -1)[codes]

    def encode(self, levels: np.ndarray) -> Integers:
        """As `positions`, but a value that is not among `levels` is an error."""
        positions = self.positions(levels)
        unseen = np.flatnonzero((positions < 0) & ~self.missing)
        if len(unseen):
            raise ValueError(
                f"Column {self.name!r} has the value {listing(self.take(unseen).distinct(), 5)}, "
                f"which the fit did not see. It saw {listing(levels)}."
            )
        return positions

    def refuse_unclean_labels(self) -> None:
        """Refuse text in which a mark for missing, or a variant spelling, would be a level."""
        misread.refuse_missing_marks(self)
        misread.refuse_variant_spellings(self)

    def refuse_missing_marks(self) -> None:
        """Refuse text labels such as "" and ".", which programs write for a missing value."""
        misread.refuse_missing_marks(self)

    def to_pandas(self) -> Any:
        """The values in a type that pandas compares and prints as the caller would expect."""
        if self.single:
            return self.values.astype(np.float32)
        if self.labels is None:
            whole = self.kind != "number" and not self.missing.any()
            return self.values.astype(_NUMBER_TYPES[self.kind]) if whole else self.values
        with PANDAS_LOCK:
            if self.kind == "ordered":
                return pd.Categorical.from_codes(self.codes(), self.labels, ordered=True)
            return pd.api.extensions.take(self.labels, self.codes(), allow_fill=True)


def content_of(values: Any) -> str:
    """One of "numbers", "text", "dates", "durations", and "labels" for others or a mixture."""
    return _CONTENTS.get(pd.api.types.infer_dtype(values), "labels")


def read_column(name: str, data: Any) -> Column:
    """Convert a 1-D array or a pandas or polars Series, without changing it."""
    with PANDAS_LOCK:
        return _convert(name, data)


def _convert(name: str, data: Any) -> Column:
    if hasattr(getattr(data, "type", None), "ordered"):  # An Arrow dictionary.
        data = data.to_pandas()
    elif hasattr(getattr(getattr(data, "dtype", None), "pyarrow_dtype", None), "ordered"):
        data = data.array.__arrow_array__().to_pandas()
    elif not isinstance(data, np.ndarray | pd.Series):
        data = _from_polars(data) if hasattr(data, "to_list") else np.asarray(data)
    dtype = data.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        kind = "ordered" if dtype.ordered else "category"
        return _coded(name, data.array.codes, dtype.categories.to_numpy(), kind)
    if dtype.kind == "c":
        raise ValueError(f"Complex data not supported, and column {name!r} is complex.")
    if dtype.kind in "biuf":
        return _numeric(name, data)
    if dtype.kind in "mM":
        return _factorised(name, pd.Series(data), "date")
    return _from_objects(name, pd.Series(np.asarray(data, dtype=object), dtype=object))


def _from_polars(data: Any) -> Any:
    if type(data.dtype).__name__ == "Enum":
        categories = list(data.dtype.categories)
        return pd.Series(pd.Categorical(data.to_list(), categories, ordered=True))
    if type(data.dtype).__name__ == "Categorical":
        return pd.Series(pd.Categorical(data.to_list()))
    if getattr(data.dtype, "time_zone", None):
        return pd.Series(data.to_list())
    return data.to_numpy()


def _numeric(name: str, data: Any) -> Column:
    kind = {"b": "boolean", "f": "number"}.get(data.dtype.kind, "integer")
    if isinstance(data.dtype, np.dtype):
        values = np.asarray(data, dtype=np.float64)
    else:
        values = data.to_numpy(dtype=np.float64, na_value=np.nan)
    if kind == "integer" and (np.abs(values) >= _LARGEST_EXACT_INTEGER).any():
        return _factorised(name, pd.Series(data), "identifier")
    return Column(name, values, kind, single=kind == "number" and _is_single(data.dtype))


def _is_single(dtype: Any) -> bool:
    return bool(getattr(dtype, "numpy_dtype", dtype) == np.float32)


def _from_objects(name: str, series: pd.Series) -> Column:
    present = series.dropna()
    found = pd.api.types.infer_dtype(present)
    if found.startswith("mixed"):
        # read_stata(convert_missing=True) gives these objects for ., .a, .b and so on.
        extended = np.array([isinstance(value, StataMissingValue) for value in series])
        if extended.any():
            return _from_objects(name, series.mask(extended, None))
    if found in ("boolean", "integer"):
        whole = pd.Series(pd.array(series.where(series.notna(), None).tolist()))
        too_long = whole.dtype.kind == "O"
        return _factorised(name, series, "identifier") if too_long else _numeric(name, whole)
    if found in ("floating", "mixed-integer-float", "decimal", "empty"):
        return Column(name, series.where(series.notna(), np.nan).to_numpy(dtype=np.float64))
    if found in ("date", "datetime", "datetime64", "timedelta", "timedelta64", "period", "time"):
        return _factorised(name, series, "date")
    if found == "string":
        return _factorised(name, series, "text")
    for value in present:
        if isinstance(value, dict | list | set | np.ndarray):
            raise TypeError(
                f"In column {name!r}, each argument must be a string or a number, "
                f"not {type(value).__name__}."
            )
    return _factorised(name, series.map(str, na_action="ignore"), "text")


def _factorised(name: str, series: pd.Series, kind: str) -> Column:
    codes, labels = pd.factorize(series, sort=True)
    return _coded(name, codes, labels.to_numpy(), kind)


def _coded(name: str, codes: np.ndarray, labels: np.ndarray, kind: str) -> Column:
    return Column(name, np.where(codes < 0, np.nan, codes), kind, labels)
