"""Named columns of equal length, converted only when something reads them."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skcmp._common import (
    PANDAS_LOCK,
    Integers,
    Mask,
    check_limit,
    is_integer,
    label_text,
    listing,
    nearest,
)
from skcmp._data.column import Column, read_column
from skcmp._reporting.findings import Finding, announce

_MISREAD_HEADERS = (
    (r"[;\t,|\x00ï»\ufeff]", "a wrong separator or encoding"),
    (r"^Unnamed: [1-9]|^sep=", "lines above the file's header"),
    (r"^\s|\s$", "spaces around the names"),
)


class Table:
    """An immutable view of the caller's data. `named` is false where the names are made up."""

    def __init__(
        self, sources: Mapping[str, Column | Callable[[], Column]], n_rows: int, named: bool = True
    ) -> None:
        self._sources = dict(sources)
        self.n_rows = n_rows
        self.named = named
        self._whole: Table | None = None
        self._preface = ""

    @classmethod
    def of_names(cls, names: Iterable[str]) -> Table:
        """Columns without rows, against which formulas can be parsed."""
        return cls({name: Column(name, np.empty(0)) for name in names}, 0)

    def _derived(self, sources: Mapping[str, Column | Callable[[], Column]], n_rows: int) -> Table:
        table = Table(sources, n_rows, self.named)
        table._preface = self._preface
        return table

    def prefaced(self, text: str) -> Table:
        """The same table, whose error about an absent column starts with `text`."""
        table = self._derived(self._shared(), self.n_rows)
        table._preface = text
        return table

    @property
    def whole(self) -> Table:
        """The table that these rows were taken from, or else this one."""
        return self if self._whole is None else self._whole

    @property
    def names(self) -> list[str]:
        return list(self._sources)

    def __contains__(self, name: object) -> bool:
        return name in self._sources

    def __getitem__(self, name: str) -> Column:
        self.require(name)
        source = self._sources[name]
        if not isinstance(source, Column):
            source = self._sources[name] = source()
        return source

    def require(self, name: str, user: str = "The model") -> None:
        """Raise an error with advice unless the column exists."""
        if name in self._sources:
            return
        raise ValueError(
            f"{self._preface}{user} needs the column {name!r}, which is not in the data. "
            f"{self._advice(name)}"
        )

    def _advice(self, name: str) -> str:
        """Why a column may be absent."""
        if not self.named and not re.fullmatch(r"x\d+|y\d*", name):
            return (
                "X came as an array without names: give positions (x0, x1, ... in a formula), or, "
                'in a Pipeline, call set_output(transform="pandas").'
            )
        advice = nearest(name, self._sources)
        for sign, cause in _MISREAD_HEADERS:
            if odd := [other for other in self._sources if re.search(sign, other)]:
                return f"{advice} A name like {odd[0][:60]!r} suggests {cause}."
        return advice

    def take(self, rows: Integers) -> Table:
        sources = {name: partial(self._taken, name, rows) for name in self._sources}
        part = self._derived(sources, len(rows))
        part._whole = self.whole
        return part

    def _taken(self, name: str, rows: Integers) -> Column:
        return self[name].take(rows)

    def select(self, mask: Mask) -> Table:
        return self if mask.all() else self.take(np.flatnonzero(mask))

    def assign(self, *columns: Column) -> Table:
        sources = {**self._shared(), **{column.name: column for column in columns}}
        return self._derived(sources, self.n_rows)

    def join(self, other: Table) -> Table:
        """Both tables' columns; `other` wins where they share a name."""
        return self._derived({**self._shared(), **other._shared()}, self.n_rows)

    def without(self, names: Iterable[str]) -> Table:
        dropped = set(names)
        kept = {name: source for name, source in self._shared().items() if name not in dropped}
        return self._derived(kept, self.n_rows)

    def _shared(self) -> dict[str, Column | Callable[[], Column]]:
        """Sources for a derived table, such that a column is still converted only once."""
        return {
            name: source if isinstance(source, Column) else partial(self.__getitem__, name)
            for name, source in self._sources.items()
        }

    def incomplete(self, names: Iterable[str]) -> Mask:
        """The rows on which any of these columns is missing."""
        missing = np.zeros(self.n_rows, dtype=bool)
        for name in names:
            missing |= self[name].missing
        return missing

    def resolve(self, features: Any, option: str) -> list[str]:
        """Column names for a name or position, or a list of them; integer names come first."""
        single = isinstance(features, str) or not isinstance(features, Iterable)
        items = [features] if single else list(features)
        if isinstance(features, Mapping) or any(isinstance(i, bool | np.bool_) for i in items):
            raise ValueError(f"{option} must be a list of column names or positions.")
        by_name = all(str(item) in self for item in items if is_integer(item))
        names = [
            self._at(item, option) if is_integer(item) and not by_name else label_text(item)
            for item in items
        ]
        for name in names:
            if self.named and name not in self and re.search(r" [+*] |\w\(", name):
                raise ValueError(
                    f"{option} needs the column {name!r}, which is not in the data. This option "
                    "takes a list of columns; where it takes a formula too, that is one string."
                )
            self.require(name, option)
        _refuse_repeats(names, option)
        return names

    def _at(self, position: int, option: str) -> str:
        if not -len(self._sources) <= position < len(self._sources):
            raise ValueError(
                f"{option} has position {position}, but X has {len(self._sources)} columns."
            )
        return self.names[position]


def read_features(X: Any, names: Sequence[str] | None = None) -> Table:
    """Wrap `X`. Unnamed columns are ``x0, x1, ...``; `names` renames columns by position."""
    labels, columns, n_rows = _split(X, "X")
    if not columns:
        raise ValueError(
            f"X has 0 feature(s) (shape=({n_rows}, 0)) while a minimum of 1 is required."
        )
    found = labels or [f"x{position}" for position in range(len(columns))]
    return _table(names or found, columns, n_rows, labels is not None)


def read_targets(y: Any, n_rows: int, names: Sequence[str] | None = None) -> Table:
    """Wrap `y`. Unnamed columns are ``y``, or ``y0, y1, ...``, or else `names` by position."""
    labels, columns, length = _split(y, "y")
    if length != n_rows:
        raise ValueError(
            f"X and y have inconsistent numbers of samples: X has {n_rows:,} rows and y has "
            f"{length:,}. They must have the same length; mark an unseen outcome with NaN."
        )
    if names is not None and not set(names) <= set(labels or ()):
        if len(names) != len(columns) or (labels and len(labels) > 1 and set(names) & set(labels)):
            raise ValueError(f"y must have the columns that it had in fit: {listing(names)}.")
        labels = list(names)
    unnamed = ["y"] if len(columns) == 1 else [f"y{position}" for position in range(len(columns))]
    return _table(labels or unnamed, columns, n_rows, labels is not None)


def read_vector(name: str, data: Any, n_rows: int) -> Column:
    """One value for each row, such as a weight or a cluster."""
    if isinstance(data, str) or np.isscalar(data):
        raise ValueError(
            f"{name} must hold one value for each row, such as a column of the frame, not {data!r}."
        )
    _, columns, length = _split(data, name)
    if len(columns) != 1 or length != n_rows:
        raise ValueError(
            f"{name} must hold one value for each of the {n_rows:,} rows, but has shape "
            f"({length}, {len(columns)})."
        )
    return read_column(name, columns[0]())


def check_aligned(**arguments: Any) -> None:
    """Warn if pandas objects have the same row labels in different orders.

    Rows are matched by position, so one of them was probably sorted or shuffled by itself.
    """
    indexed = [item for item in arguments.items() if isinstance(item[1], pd.Series | pd.DataFrame)]
    for name, data in indexed[1:]:
        first, index = indexed[0][0], indexed[0][1].index
        if (
            len(index) == len(data)
            and not index.equals(data.index)
            and _same_labels(index, data.index)
        ):
            message = (
                f"{first} and {name} have the same index in different orders, but their rows are "
                f"matched by position. Put them in one order, as with {name}.loc[{first}.index]; "
                "if the positions are right, use reset_index(drop=True)."
            )
            announce([Finding(UserWarning, message)])


def _same_labels(first: pd.Index, second: pd.Index) -> bool:
    """Whether each label occurs as often in one as in the other."""
    codes, labels = pd.factorize(first.append(second), use_na_sentinel=False)
    counts = [np.bincount(half, minlength=len(labels)) for half in np.split(codes, 2)]
    return np.array_equal(counts[0], counts[1])


def _table(
    names: Sequence[str], columns: list[Callable[[], Any]], n_rows: int, named: bool
) -> Table:
    sources = {
        name: partial(_read, name, column) for name, column in zip(names, columns, strict=False)
    }
    return Table(sources, n_rows, named)


def _read(name: str, column: Callable[[], Any]) -> Column:
    with PANDAS_LOCK:
        return read_column(name, column())


def _split(data: Any, role: str) -> tuple[list[str] | None, list[Callable[[], Any]], int]:
    """The names, if any, a getter for each column, and the number of rows."""
    if sparse.issparse(data):
        data = _dense(data, role)
    if hasattr(type(data), "collect_schema") and not hasattr(type(data), "__len__"):
        raise ValueError(f"{role} is a lazy frame. Pass {role}.collect().")
    labels: list[Any] | None
    columns: list[Callable[[], Any]]
    if isinstance(data, pd.Categorical | pd.Index | pd.api.extensions.ExtensionArray):
        data = pd.Series(data)
    if hasattr(data, "columns"):
        is_arrow = hasattr(type(data), "column_names")
        labels = list(data.column_names if is_arrow else data.columns)
        columns = [partial(data.__getitem__, label) for label in labels]
        if labels == list(range(len(labels))):
            labels = None
    elif hasattr(data, "to_pylist") and role != "X":
        labels, columns = None, [lambda: data]
    elif hasattr(data, "to_list") and role != "X":
        labels, columns = (None if data.name in (None, "") else [data.name]), [lambda: data]
    else:
        data = _as_matrix(data, role)
        labels, columns = None, [partial(data.T.__getitem__, j) for j in range(data.shape[1])]
    if len(data) == 0:
        raise ValueError(f"{role} has no rows: found 0 sample(s) while a minimum of 1 is required.")
    names = None if labels is None else [label_text(label) for label in labels]
    _refuse_repeats(names or [], role)
    return names, columns, len(data)


def _dense(data: Any, role: str) -> np.ndarray:
    """Designs are dense, so a sparse matrix is too, unless it would not fit in memory."""
    check_limit(
        "cells of a sparse matrix",
        math.prod(data.shape),
        f"{role} has shape {data.shape}, and skcmp would have to make it dense. Use fewer rows or "
        f"columns, as with OneHotEncoder(min_frequency=...), or pass {role}.toarray() if it fits.",
    )
    return data.toarray(order="F")


def _as_matrix(data: Any, role: str) -> np.ndarray:
    array = np.asarray(data)
    if np.ma.is_masked(data):
        array = np.where(data.mask, np.nan, array if array.dtype.kind == "f" else array.astype("O"))
    if array.dtype.kind in "US" and not isinstance(data, np.ndarray):
        array = np.asarray(data, dtype=object)
    if array.ndim == 1 and role != "X":
        return array[:, None]
    if array.ndim != 2:
        raise ValueError(
            f"Expected a 2D array for {role}, got a {array.ndim}D array instead. Reshape your "
            "data, with reshape(-1, 1) for one column or reshape(1, -1) for one row."
        )
    return array


def _refuse_repeats(names: list[str], role: str) -> None:
    if len(set(names)) < len(names):
        repeated = sorted(name for name, count in Counter(names).items() if count > 1)
        raise ValueError(f"{role} has the column {listing(repeated)} more than once. Keep one.")
