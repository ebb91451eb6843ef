"""Any system of equations."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, Self

import pandas as pd
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if

from skcmp._common import Floats
from skcmp._data.table import Table
from skcmp._estimators.inferring import Estimator
from skcmp._estimators.writing import default_features, formula
from skcmp.equations import Linear, MultinomialProbit, OrderedProbit, Probit, RankOrderedProbit
from skcmp.equations._equation import Equation


def _has_discrete_equation(estimator: GeneralCMP) -> bool:
    if hasattr(estimator, "_model"):
        return any(own.family.labels is not None for own in estimator._model.system.components)
    discrete = (Probit, OrderedProbit, MultinomialProbit, RankOrderedProbit)
    return any(isinstance(own, discrete) for own in estimator._given_equations())


class GeneralCMP(Estimator):
    """Any system of equations with jointly normal errors: Stata's ``cmp``.

    An equation's outcome is looked up in ``y``, then in ``X``. The targets, which are predicted and
    scored, are the equations whose outcomes came in ``y``; or all, since ``y`` may be left out.
    `predict_proba` is for the first discrete equation, and exists only if there is one.

    Parameters
    ----------
    equations : list of equations, optional
        From `skcmp.equations`. By default, a `Linear` one per column of ``y``, on all of ``X``.
    quadrature_points : int, default=12
        Adaptive Gauss-Hermite points for random effects, to begin with: they are raised until more
        would change nothing.
    re_draws : int, optional
        Simulate each level's random effects with this many draws, in place of quadrature.
    level_weights : dict, optional
        By grouping column, a column of the groups' weights, of the kind that `weight_type` says.
    {parameters}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from skcmp import GeneralCMP
    >>> from skcmp.datasets import load_mroz
    >>> from skcmp.equations import Linear, Probit
    >>> work = Probit("inlf ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6")
    >>> wage = Linear("lwage ~ educ + exper + expersq", where="inlf == 1")
    >>> round(GeneralCMP([work, wage]).fit(load_mroz()).log_likelihood_, 3)
    -832.885
    """

    def __init__(
        self,
        equations: Any = None,
        quadrature_points: int = 12,
        re_draws: int | None = None,
        level_weights: Any = None,
        *,
        n_draws: int | str = "auto",
        integration: str = "auto",
        sequence: str = "sobol",
        antithetic: bool = False,
        random_state: Any = 0,
        cov_type: str | None = "auto",
        weight_type: str = "frequency",
        constraints: Any = None,
        covariance: Any = "unstructured",
        alpha: float = 0.0,
        start: Any = None,
        warm_start: bool = False,
        max_iter: int = 500,
        tol: float = 1e-8,
        missing: str = "raise",
        n_jobs: int | None = None,
        engine: str = "auto",
        verbose: int = 0,
    ) -> None:
        self.equations = equations
        self.quadrature_points = quadrature_points
        self.re_draws = re_draws
        self.level_weights = level_weights
        self._store_shared_options(locals())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required, tags.target_tags.multi_output = self.equations is None, True
        return tags

    def _given_equations(self) -> list[Any]:
        given = self.equations
        several = isinstance(given, Collection) and not isinstance(given, str)
        return list(given) if several else [given]

    def _equations(self, features: Table, outcomes: Table) -> list[Equation]:
        equations: list[Equation]
        if self.equations is None:
            equations = [
                Linear(formula(name, default_features(features, outcomes), True))
                for name in outcomes.names
            ]
        else:
            equations = self._given_equations()
        if not equations or not all(isinstance(own, Equation) for own in equations):
            raise ValueError(
                "equations must be a list such as [Probit('y ~ x')], from skcmp.equations, not "
                f"{self.equations!r}."
            )
        for option, default in (("quadrature_points", 12), ("re_draws", None)):
            if getattr(self, option) != default and not any(own.random for own in equations):
                raise ValueError(f"{option} does not apply: no equation has random effects.")
        if self.re_draws is not None and self.quadrature_points != 12:
            raise ValueError(
                "quadrature_points does not apply when re_draws is given. Set only one."
            )
        return equations

    def _default_proba(self, table: Table, given: Any) -> Floats:
        first = next(own for own in self._model.system.components if own.family.labels is not None)
        return self._class_proba(table, first.name, given)

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        clusters: Any = None,
        strata: Any = None,
    ) -> Self:
        return super().fit(X, y, sample_weight, clusters, strata)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        return super().score(X, y, sample_weight)

    def log_likelihoods(self, X: Any, y: Any = None) -> Floats:
        return super().log_likelihoods(X, y)

    def gradients(self, X: Any, y: Any = None) -> pd.DataFrame:
        return super().gradients(X, y)

    fit.__doc__ = Estimator.fit.__doc__
    score.__doc__ = Estimator.score.__doc__
    log_likelihoods.__doc__ = Estimator.log_likelihoods.__doc__
    gradients.__doc__ = Estimator.gradients.__doc__
    predict_proba = available_if(_has_discrete_equation)(Estimator.predict_proba)
