"""Several binary outcomes with correlated errors."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import ClassifierTags, Tags

from skcmp._common import Floats, check_limit
from skcmp._data.table import Table
from skcmp._estimators.inferring import Estimator
from skcmp._estimators.reading import Columns, row_index
from skcmp._estimators.writing import formula, right_sides_by_outcome
from skcmp._prediction.distribution import LatentDistribution
from skcmp._prediction.events import Variable
from skcmp.equations import Probit


class MultivariateProbit(Estimator):
    """Probit equations for one or more binary outcomes, whose errors are correlated.

    This is Stata's ``probit``, ``biprobit`` and ``mvprobit``, and a multilabel classifier. A row
    counts for the outcomes that it has. `predict` thresholds each marginal probability, and
    `predict_proba` returns them, (n_rows, n_outcomes); for one outcome, (n_rows, 2).

    Parameters
    ----------
    features : list, str or dict, optional
        Names or positions of columns, or a formula's right side: one for all outcomes, or a dict
        by outcome, in which other outcomes make a recursive system. By default, all of ``X``.
    fit_intercept : bool, default=True
        Whether each equation has an intercept.
    method : {"ml", "pairwise"}, default="ml"
        "pairwise" maximises the sum, over pairs of equations, of their joint log likelihood. It
        needs no simulation, and suits up to 100 outcomes. Standard errors are the sandwich.
    n_factors : int, default=1
        With ``covariance="factor"``, the errors' correlation matrix is L L' plus a diagonal, for
        loadings L on this many factors. That suits up to 300 outcomes. L is reported as lower
        triangular, with a positive diagonal.
    {parameters}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from skcmp import MultivariateProbit
    >>> from skcmp.datasets import make_multivariate_probit
    >>> X, y, _ = make_multivariate_probit(n_outcomes=3, random_state=0)
    >>> MultivariateProbit().fit(X, y).correlation_.shape
    (3, 3)
    """

    _methods = ("ml", "pairwise")

    def __init__(
        self,
        features: Any = None,
        *,
        fit_intercept: bool = True,
        method: str = "ml",
        n_factors: int = 1,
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
        self.features = features
        self.fit_intercept = fit_intercept
        self._store_shared_options(locals())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "classifier"
        tags.classifier_tags = ClassifierTags(multi_class=False, multi_label=True)
        tags.target_tags.multi_output = True
        return tags

    def _equations(self, columns: Columns) -> list[Probit]:
        outcomes = columns.outcomes.names
        each = right_sides_by_outcome(self.features, "features", columns, outcomes)
        return [
            Probit(formula(outcome, right_side, self.fit_intercept))
            for outcome, right_side in zip(outcomes, each, strict=True)
        ]

    def _classified(self) -> list[Variable]:
        return self._target_variables()

    def _default_proba(self, table: Table, given: Any) -> Floats:
        return self._marginal_proba(table, [target.name for target in self._classified()], given)

    def predict_pattern_proba(self, X: Any) -> pd.DataFrame:
        """Predict the probability of every combination of outcomes.

        Parameters
        ----------
        X : DataFrame or array
            As in `predict`.

        Returns
        -------
        DataFrame of shape (n_rows, 2 ** n_outcomes)
            Its columns are a MultiIndex with a level for each outcome, and each row sums to 1.
        """
        table = self._read_features(X)
        components = self._model.system.components
        check_limit(
            "combinations of outcomes in one prediction",
            2 ** len(components),
            "Use predict_event_proba.",
        )
        names = [component.name for component in components]
        labels = [np.asarray(component.family.labels).tolist() for component in components]
        patterns = list(itertools.product(*labels))
        events = (
            self._event_quantity(dict(zip(names, pattern, strict=True)), (), table)
            for pattern in patterns
        )
        values = np.array([event(LatentDistribution(self._model, table))[0] for event in events])
        columns = pd.MultiIndex.from_tuples(patterns, names=names)
        return pd.DataFrame((values / values.sum(axis=0)).T, row_index(X, table.n_rows), columns)
