"""Out-of-fold probabilities."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.model_selection import check_cv

from skcmp._common import Floats
from skcmp._data.containers import check_aligned, read_features, read_targets
from skcmp._data.table import Table
from skcmp._estimators.inferring import Estimator
from skcmp._estimators.reading import column_names, named_columns, read_row_values
from skcmp._estimators.unwrapping import unwrap


def cross_val_proba(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    equation: str | None = None,
    cv: Any = None,
    groups: Any = None,
) -> Floats:
    """Out-of-fold probabilities of selection, of a treatment, or of any discrete outcome.

    Use this in place of ``cross_val_predict(method="predict_proba")``, which encodes `y` as labels
    and so destroys a continuous outcome.

    Parameters
    ----------
    estimator : estimator
        An skcmp estimator, alone or at the end of a Pipeline or a search. It is cloned.
    X, y : DataFrame or array
        As in ``fit``; `y` may be None where it may there.
    equation : str, optional
        As in ``predict_proba``.
    cv : int, splitter or iterable of (train, test), optional
        As in scikit-learn; five folds by default. Each row must be in exactly one test fold.
    groups : array of shape (n_rows,) or str, optional
        Labels, or the column of `X` that holds them, for a splitter such as ``GroupKFold``.

    Returns
    -------
    ndarray
        What ``predict_proba`` gives, each row from the fit that did not see it.
    """
    check_aligned(X=X, y=y, groups=groups)
    folds = _folds(estimator, X, y, cv, groups)
    y_is_names = bool(column_names(y, read_features(X)))
    parts, labels = [], []
    for train, test in folds:
        whole = clone(estimator).fit(_rows(X, train), y if y_is_names else _rows(y, train))
        fitted, rows = unwrap(whole, _rows(X, test))
        parts.append(fitted.predict_proba(rows, equation=equation))
        labels.append(_possible_columns(fitted, parts[-1].shape[1]))
    same_width = len({part.shape[1] for part in parts}) == 1
    if not (same_width and all(_agree(labels[0], fold) for fold in labels)):
        raise ValueError(
            "Some training folds lack a class of the outcome. Give cv stratified folds."
        )
    tested = np.concatenate([test for _, test in folds])
    return np.concatenate(parts)[np.argsort(tested)]


def _folds(estimator: Any, X: Any, y: Any, cv: Any, groups: Any) -> list[tuple[Any, Any]]:
    """The splits, stratified by default where scikit-learn's would be and no label is missing."""
    features = read_features(X)
    values = _outcome_values(y, features)
    stratify = values is not None and is_classifier(estimator) and not pd.isna(values).any()
    splitter = check_cv(cv, values, classifier=stratify)
    grouping = read_row_values("groups", groups, features)
    if grouping is not None and grouping.missing.any():
        raise ValueError(f"groups is missing (NaN) on {grouping.missing.sum():,} rows.")
    labels = None if grouping is None else np.asarray(grouping.to_pandas())
    folds = list(splitter.split(X, values, labels))
    tested = np.concatenate([test for _, test in folds])
    if not np.array_equal(np.sort(tested), np.arange(features.n_rows)):
        raise ValueError("cv must put each row in exactly one test fold, as KFold does.")
    return folds


def _outcome_values(y: Any, features: Table) -> np.ndarray | None:
    """y as an array for a splitter, whatever it came as."""
    if y is None:
        return None
    names = column_names(y, features)
    table = named_columns("y", names, features) if names else read_targets(y, features.n_rows)
    columns = [np.asarray(table[name].to_pandas()) for name in table.names]
    return columns[0] if len(columns) == 1 else np.column_stack(columns)


def _possible_columns(fitted: Estimator, width: int) -> dict[str, list[Any]]:
    """The labels of each equation that has as many as the probabilities have columns."""
    found = {}
    for component in fitted._model.system.components:
        labels = component.family.labels
        if labels is not None and len(labels) == width:
            found[component.name] = list(labels)
    return found


def _agree(first: dict[str, list[Any]], second: dict[str, list[Any]]) -> bool:
    return all(first[name] == second[name] for name in first.keys() & second.keys())


def _rows(data: Any, rows: np.ndarray) -> Any:
    if data is None:
        return None
    if isinstance(data, list | tuple):
        return [data[row] for row in rows]
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.iloc[rows]
    if sparse.issparse(data):
        return data.tocsr()[rows]
    is_arrow = type(data).__module__.startswith("pyarrow")
    return data.take(rows) if is_arrow else data[rows]
