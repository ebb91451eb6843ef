"""Any system of equations."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, Self

import pandas as pd
from sklearn.utils import ClassifierTags, RegressorTags, Tags
from sklearn.utils.metaestimators import available_if

from skcmp._common import Floats, listing
from skcmp._data.expression import sum_of
from skcmp._data.table import Table
from skcmp._estimators.inferring import Estimator
from skcmp._estimators.reading import Columns
from skcmp._estimators.writing import default_features, formula
from skcmp._options import Options
from skcmp._reporting.findings import Finding, announce
from skcmp.equations import Linear
from skcmp.equations._equation import Equation


def _has_labels(equation: Any) -> bool:
    return isinstance(equation, Equation) and equation._has_labels


def _outcomes_of(equations: list[Equation]) -> list[str]:
    return list(dict.fromkeys(name for equation in equations for name in equation._outcomes))


def _has_probabilities(estimator: GeneralCMP) -> bool:
    if hasattr(estimator, "_model"):
        components = estimator._model.system.components
        return any(component.family.labels is not None for component in components)
    return any(map(_has_labels, estimator._given_equations()))


class GeneralCMP(Estimator):
    """Any system of equations with jointly normal errors: Stata's ``cmp``.

    An equation's outcome is looked up in ``y``, then in ``X``. The targets, which are predicted and
    scored, are the equations whose outcomes came in ``y``; or all, since ``y`` may be left out.
    `predict_proba` exists if an equation is discrete, and is for `target`, or else for the first.

    Parameters
    ----------
    equations : list of equations, optional
        From `skcmp.equations`. By default, a `Linear` one per column of ``y``, on all of ``X``.
    quadrature_points : int, default=12
        Adaptive Gauss-Hermite points for random effects or common factors, to begin with: they are
        raised until more would change nothing.
    re_draws : int, optional
        Simulate each level's random effects with this many draws, in place of quadrature.
    level_weights : dict, optional
        By grouping column, a column of the groups' weights, of the kind that `weight_type` says.
    target : str, optional
        The outcome, or equation, that `predict`, `predict_proba`, ``classes_``, ``coef_`` and
        `margins` mean by default; regimes of one outcome give one column. With it, this is a
        regressor for a continuous outcome, and a classifier for a discrete one without selection.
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
    >>> from skcmp import GeneralCMP
    >>> from skcmp.datasets import load_mroz
    >>> from skcmp.equations import Linear, Probit
    >>> work = Probit("inlf ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6")
    >>> wage = Linear("lwage ~ educ + exper + expersq", where="inlf == 1")
    >>> round(GeneralCMP([work, wage]).fit(load_mroz()).log_likelihood_, 3)
    -832.885
    """

    _drop_rule = "drop"

    _methods = ("ml", "pairwise")

    def __init__(
        self,
        equations: Any = None,
        quadrature_points: int = 12,
        re_draws: int | None = None,
        level_weights: Any = None,
        *,
        target: str | None = None,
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
        self.equations = equations
        self.quadrature_points = quadrature_points
        self.re_draws = re_draws
        self.level_weights = level_weights
        self.target = target
        self._store_shared_options(locals())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = self.equations is None
        tags.target_tags.multi_output = True
        tags.estimator_type = self._type_of_target()
        if tags.estimator_type == "classifier":
            tags.classifier_tags = ClassifierTags()
        elif tags.estimator_type == "regressor":
            tags.regressor_tags = RegressorTags(poor_score=True)
        return tags

    def _type_of_target(self) -> str | None:
        """What scikit-learn calls an estimator of the target, which must be one column."""
        if not isinstance(self.target, str):
            return None
        if self.equations is None:
            return "regressor"
        regimes = self._target_equations()
        if not regimes or any(len(regime._outcomes) != 1 for regime in regimes):
            return None
        if not any(map(_has_labels, regimes)):
            return "regressor"
        is_selected = len(regimes) == 1 and regimes[0].where and len(self._given_equations()) > 1
        return "classifier" if all(map(_has_labels, regimes)) and not is_selected else None

    def _given_equations(self) -> list[Any]:
        given = self.equations
        several = isinstance(given, Collection) and not isinstance(given, str)
        return list(given) if several else [given]

    def _checked_equations(self) -> list[Equation]:
        equations = self._given_equations()
        if not equations or not all(isinstance(equation, Equation) for equation in equations):
            raise ValueError(
                "equations must be a list such as [Probit('y ~ x')], from skcmp.equations, not "
                f"{self.equations!r}."
            )
        return equations

    def _target_equations(self) -> list[Equation]:
        return [
            equation
            for equation in self._given_equations()
            if isinstance(equation, Equation)
            and self.target in (equation._name, *equation._outcomes)
        ]

    def _chosen_target(self) -> str | None:
        if not isinstance(self.target, str | None):
            raise ValueError(f"target must be the name of one outcome, not {self.target!r}.")
        return self.target

    def _name_outcomes(self, unnamed: Columns) -> list[str]:
        """One column without a name is the outcome that X lacks, or else the target."""
        made_up, target = unnamed.outcomes.names, self._chosen_target()
        if self.equations is None:
            return [target] if target and len(made_up) == 1 else super()._name_outcomes(unnamed)
        outcomes = _outcomes_of(self._checked_equations())
        if set(made_up) & set(outcomes):
            return made_up
        absent = [name for name in outcomes if name not in unnamed.features]
        candidates = absent or _outcomes_of(self._target_equations()) or outcomes
        if len(candidates) == len(made_up) == 1:
            return candidates
        raise ValueError(
            f"y came without names, so it is unclear which of {listing(candidates)} it holds. Pass "
            f"a named Series or a frame, or write {listing(made_up)} in the equations. In place of "
            "cross_val_predict, which drops the names, use skcmp.model_selection.cross_val_proba."
        )

    def _equations(self, columns: Columns) -> Sequence[Equation]:
        equations: Sequence[Equation]
        if self.equations is None:
            features = sum_of(default_features(columns))
            equations = [Linear(formula(name, features, True)) for name in columns.outcomes.names]
        else:
            equations = self._checked_equations()
        self._check_integration(any(equation.random for equation in equations))
        return equations

    def _check_integration(self, has_random_effects: bool) -> None:
        """Refuse options for integrating random effects that would have no effect."""
        changed = [
            option
            for option in ("quadrature_points", "re_draws")
            if getattr(self, option) != getattr(Options, option)
        ]
        for_factors = changed == ["quadrature_points"] and Options.of(self).has_factors
        if changed and not (has_random_effects or for_factors):
            raise ValueError(f"{changed[-1]} does not apply: no equation has random effects.")
        if len(changed) > 1:
            raise ValueError(
                "quadrature_points does not apply when re_draws is given. Set only one."
            )

    def _default_proba(self, table: Table, given: Any) -> Floats:
        if self._inputs.target is not None:
            return super()._default_proba(table, given)
        components = self._model.system.components
        discrete = [k for k, part in enumerate(components) if part.family.labels is not None]
        first = components[discrete[0]].name
        in_y = [components[k].name for k in discrete if k in self._inputs.targets]
        if in_y and first not in in_y:
            message = (
                f"predict_proba is for {first!r}, the first discrete equation, and not for "
                f"{listing(in_y)} in y. Pass target={in_y[-1]!r} to GeneralCMP, or name an "
                "equation= here."
            )
            announce([Finding(UserWarning, message)])
        return self._class_proba(table, first, given)

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        clusters: Any = None,
        strata: Any = None,
        *,
        population: Any = None,
        replicate_weights: Any = None,
    ) -> Self:
        survey = {"population": population, "replicate_weights": replicate_weights}
        return super().fit(X, y, sample_weight, clusters, strata, **survey)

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
    predict_proba = available_if(_has_probabilities)(Estimator.predict_proba)
