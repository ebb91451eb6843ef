"""A stock scorer, applied to the selected rows or to the selection itself."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.metrics import get_scorer
from sklearn.utils import ClassifierTags, Tags
from sklearn.utils.metadata_routing import MetadataRequest

from skcmp._common import Mask
from skcmp._data.table import Table
from skcmp._estimators.inferring import Estimator
from skcmp._estimators.unwrapping import unwrap
from skcmp._model.row_selection import select_rows
from skcmp._prediction.distribution import LatentDistribution
from skcmp._prediction.events import Variable
from skcmp._prediction.plan import endogenous_regressors


class _Part(NamedTuple):
    """An equation to score, the equations to condition on, and its rows."""

    equation: int
    given: list[int]
    rows: Mask


class _Predictions(BaseEstimator):
    """Predictions already made, dressed as an estimator for a stock scorer to call."""

    def __init__(self, values: np.ndarray, classes: np.ndarray | None) -> None:
        self.values, self.classes = values, classes

    @property
    def classes_(self) -> np.ndarray | None:
        return self.classes

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if self.classes is not None:
            tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags()
        return tags

    def predict(self, X: Any) -> np.ndarray:
        return self.values[0] if self.classes is None else self.classes[self.values.argmax(axis=0)]

    def predict_proba(self, X: Any) -> np.ndarray:
        if self.classes is None:
            raise ValueError(
                "This scoring needs a discrete outcome. Try 'r2' or 'neg_mean_squared_error'."
            )
        return self.values.T


@dataclass(frozen=True)
class _Scorer:
    scoring: Any
    of_selection: bool

    def __post_init__(self) -> None:
        if not (isinstance(self.scoring, str) or callable(self.scoring)):
            raise ValueError(f"{self!r} needs a scoring: one name, such as 'r2', or one scorer.")
        get_scorer(self.scoring)

    def __repr__(self) -> str:
        return f"{'selection' if self.of_selection else 'selected'}_scorer({self.scoring!r})"

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=True)
        return request

    def _accept_sample_weight(self) -> bool:
        """A search with weights and several scorers asks this of each, even of a plain callable."""
        return True

    def __call__(self, estimator: Any, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        fitted, X = unwrap(estimator, X)
        table = fitted._read_data(X, y)
        weights = fitted._scoring_weights(X, table, sample_weight)
        scores = []
        for part in self._parts(fitted, table):
            keywords = {} if weights is None else {"sample_weight": weights[part.rows]}
            predictions, truth = _predict(fitted, part, table.select(part.rows))
            scores.append(get_scorer(self.scoring)(predictions, truth[:, None], truth, **keywords))
        if not scores:
            raise ValueError(
                f"{self!r} needs a model with a selection equation, and this has none."
            )
        return float(np.mean(scores))

    def _parts(self, fitted: Estimator, table: Table) -> Iterator[_Part]:
        system, targets = fitted._model.system, fitted._inputs.targets
        active = np.ones(table.n_rows, dtype=bool)
        present = select_rows(system.graph, table, active, fitted._inputs.missing).present
        selections = {i for k in targets for i in system.selectors[k]}
        for k in sorted(selections if self.of_selection else set(targets) - selections):
            yield _Part(k, sorted(system.selectors[k]), present[k])


def _predict(fitted: Estimator, part: _Part, table: Table) -> tuple[_Predictions, np.ndarray]:
    """Predictions for one equation given its selection and endogenous regressors; and the truth."""
    system = fitted._model.system
    component = system.components[part.equation]
    if len(component.family.columns) > 1 or not table.n_rows:
        raise ValueError(
            f"Equation {component.name!r} has no single observed outcome to score on these rows."
        )
    variable = Variable((part.equation,), component.name)
    given = [cause.name for cause in endogenous_regressors(system, [variable], table.names)]
    given += [system.components[k].name for k in part.given]
    quantity = fitted._quantity(variable, "response", given, None, table)
    values = quantity(LatentDistribution(fitted._model, table))
    column, labels = table[component.family.columns[0]], component.family.labels
    if labels is None:
        return _Predictions(values, None), column.numbers()
    return _Predictions(values, np.arange(len(labels))), column.encode(labels)


def selected_scorer(scoring: Any = "r2") -> Callable[..., float]:
    """Make a scorer of the outcome's predictions given selection, on the selected rows.

    Parameters
    ----------
    scoring : str or scorer, default="r2"
        Any of scikit-learn's. Discrete outcomes reach it as 0, 1, ...; with several outcomes, their
        scores are averaged.

    Returns
    -------
    callable
        For ``scoring=`` in ``cross_val_score`` or a search.
    """
    return _Scorer(scoring, of_selection=False)


def selection_scorer(scoring: Any = "roc_auc") -> Callable[..., float]:
    """Make a scorer of the predicted probabilities of selection.

    Parameters
    ----------
    scoring : str or scorer, default="roc_auc"
        Any of scikit-learn's for a binary classifier. With several selection equations, their
        scores are averaged.

    Returns
    -------
    callable
        For ``scoring=`` in ``cross_val_score`` or a search.
    """
    return _Scorer(scoring, of_selection=True)
