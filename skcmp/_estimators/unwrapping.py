"""Reaching the skcmp estimator inside a Pipeline or a search."""

from typing import Any

from sklearn.pipeline import Pipeline

from skcmp._estimators.inferring import Estimator


def unwrap(estimator: Any, X: Any) -> tuple[Estimator, Any]:
    """The fitted estimator at the end, and `X` as it reaches that."""
    while not isinstance(estimator, Estimator):
        if isinstance(estimator, Pipeline):
            X = estimator[:-1].transform(X) if len(estimator) > 1 and X is not None else X
            estimator = estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            raise ValueError(
                "This needs a fitted skcmp estimator, alone or at the end of a Pipeline or a "
                f"search, not {type(estimator).__name__}."
            )
    return estimator, X
