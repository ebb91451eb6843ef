"""Reaching the skcmp estimator inside a Pipeline, a search or a FrozenEstimator."""

from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skcmp._estimators.inferring import Estimator


def unwrap(estimator: Any, X: Any) -> tuple[Estimator, Any]:
    """The fitted estimator at the end, and `X` as it reaches that."""
    while not isinstance(estimator, Estimator):
        if isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif isinstance(estimator, Pipeline):
            if len(estimator) > 1 and X is not None:
                X = estimator[:-1].transform(X)
            estimator = estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            raise ValueError(
                "This needs a fitted skcmp estimator, alone, frozen, or at the end of a Pipeline "
                f"or a search, not {type(estimator).__name__}."
            )
    return estimator, X
