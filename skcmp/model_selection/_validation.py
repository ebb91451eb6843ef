"""Out-of-fold probabilities."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier
from sklearn.model_selection import check_cv

from skcmp._common import Floats
from skcmp._estimators.inferring import Estimator
from skcmp._estimators.unwrapping import unwrap


def cross_val_proba(
    estimator: Any, X: Any, y: Any, *, equation: str | None = None, cv: Any = None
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

    Returns
    -------
    ndarray
        What ``predict_proba`` gives, each row from the fit that did not see it.
    """
    stratify = is_classifier(estimator) and not pd.isna(np.asarray(y)).any()
    folds = list(check_cv(cv, y, classifier=stratify).split(X, y))
    tested = np.concatenate([test for _, test in folds])
    if not np.array_equal(np.sort(tested), np.arange(len(X))):
        raise ValueError("cv must put each row in exactly one test fold, as KFold does.")
    parts, labels = [], []
    for train, test in folds:
        whole = clone(estimator).fit(_rows(X, train), _rows(y, train))
        fitted, rows = unwrap(whole, _rows(X, test))
        parts.append(fitted.predict_proba(rows, equation=equation))
        labels.append(_possible_columns(fitted, parts[-1].shape[1]))
    if len({part.shape[1] for part in parts}) > 1 or not all(
        own[name] == labels[0][name] for own in labels for name in own.keys() & labels[0].keys()
    ):
        raise ValueError(
            "Some training folds lack a class of the outcome. Give cv stratified folds."
        )
    return np.concatenate(parts)[np.argsort(tested)]


def _possible_columns(fitted: Estimator, width: int) -> dict[str, list[Any]]:
    """The labels of each equation that has as many as the probabilities have columns."""
    labels = {own.name: own.family.labels for own in fitted._model.system.components}
    return {
        name: list(own) for name, own in labels.items() if own is not None and len(own) == width
    }


def _rows(data: Any, rows: np.ndarray) -> Any:
    if data is None:
        return None
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.iloc[rows]
    return [data[row] for row in rows] if isinstance(data, list | tuple) else data[rows]
