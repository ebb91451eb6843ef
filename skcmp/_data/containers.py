"""From the caller's frames, series, arrays and sparse matrices to tables and columns."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skcmp._common import (
    PANDAS_LOCK,
    check_limit,
    label_text,
    listing,
)
from skcmp._data.column import Column, read_column
from skcmp._data.table import Table, refuse_repeats
from skcmp._reporting.findings import Finding, announce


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
    refuse_repeats(names or [], role)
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
