"""The rows of `diagnostics`: which tests apply to each equation."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from skcmp._diagnostics.first_stage import FirstStage, true_exclusions
from skcmp._model.survey import SurveyColumns, read_cluster_design
from skcmp._postestimation.assumptions.auxiliary import (
    Evidence,
    Regression,
    is_normal_type,
    is_singular,
)
from skcmp._postestimation.assumptions.normality import normality_test
from skcmp._postestimation.assumptions.reduced_forms import Instrumented, ReducedForms


class Diagnostic(NamedTuple):
    """A test about the equation `subject`, for the sake of the equation `user`."""

    subject: int
    user: int
    statistic: float
    df: int
    p_value: float


def diagnostics(evidence: Evidence) -> pd.DataFrame:
    """A subject that serves several equations has a row for each, such as ``first_stage[w, y]``."""
    names = [component.name for component in evidence.system.components]
    tests = {
        "first_stage": _first_stages,
        "exclusion": _exclusions,
        "overidentification": _overidentification,
        "normality": _normality,
    }
    rows = {}
    for title, test in tests.items():
        found = [row for k in range(len(names)) for row in test(evidence, k)]
        for subject, user, *numbers in found:
            shared = sum(other.subject == subject for other in found) > 1
            label = f"{names[subject]}, {names[user]}" if shared else names[subject]
            rows[f"{title}[{label}]"] = numbers
    types = {"statistic": float, "df": int, "p_value": float}
    return pd.DataFrame(list(rows.values()), list(rows), list(types)).astype(types)


def _chi_squared(
    evidence: Evidence, subject: int, user: int, statistic: float, df: int
) -> Diagnostic:
    return Diagnostic(subject, user, statistic, df, float(evidence.p_value(statistic, df)))


def _first_stages(evidence: Evidence, k: int) -> Iterator[Diagnostic]:
    """The effective F, which allows for unequal variances whatever the fit assumed."""
    system, sample = evidence.system, evidence.sample
    for source in evidence.roles.endogenous(k):
        stage = FirstStage.of_regressor(evidence.roles, sample, source, k)
        if stage is None:
            continue
        survey = evidence.survey or read_cluster_design(system, sample, SurveyColumns())
        if strength := stage.strength(sample, survey):
            p_value = evidence.p_value(strength.f * strength.effective_df, strength.effective_df)
            yield Diagnostic(source, k, strength.f, strength.df, float(p_value))


def _exclusions(evidence: Evidence, k: int) -> Iterator[Diagnostic]:
    """Wald's test of the excluded terms, in the selection equation fitted alone."""
    roles, sample = evidence.roles, evidence.sample
    for source in roles.selections(k):
        exclusions = true_exclusions(roles, sample, source, k)
        stage = FirstStage.of_selection(roles, sample, source, exclusions)
        if stage is None:
            continue
        controls, excluded = evidence.orthonormal(stage.rows, stage.controls, stage.excluded)
        if len(excluded):
            regression = Regression(source, stage.rows, np.vstack([excluded, controls]))
            statistic = _wald_of_leading(evidence, regression, len(excluded))
            yield _chi_squared(evidence, source, k, statistic, len(excluded))


def _wald_of_leading(evidence: Evidence, regression: Regression, count: int) -> float:
    """That the first `count` columns have no effect; NaN if one has no standard error."""
    fit = evidence.fit(regression)
    positions, names = fit.system.predictors[0].slopes[:count], fit.system.layout.names
    flagged = {name for finding in fit.maximum.findings for name in finding.flagged}
    jacobian = fit.jacobian[positions]
    if evidence.survey is None:
        covariance = jacobian @ fit.covariance @ jacobian.T
    else:
        covariance = evidence.variance_of_total(fit.influence() @ jacobian.T)
    unusable = any(names[position] in flagged for position in positions)
    if unusable or not fit.maximum.converged or is_singular(covariance):
        return np.nan
    return float(fit.values[positions] @ np.linalg.solve(covariance, fit.values[positions]))


def _overidentification(evidence: Evidence, k: int) -> Iterator[Diagnostic]:
    """Amemiya, Lee and Newey's minimum of ``(d - P b)' V^-1 (d - P b)``.

    For a linear outcome it is Basmann's statistic and, under a design, akin to Hansen's J.
    """
    model = Instrumented.of(evidence, k)
    if model is None or not (df := len(model.instruments) - len(model.endogenous)):
        return
    statistic = np.nan
    if forms := ReducedForms.estimate(evidence, model):
        combination, covariance = forms.minimum_distance()
        gap = combination @ forms.coefficients
        if not is_singular(covariance):
            statistic = float(gap @ np.linalg.solve(covariance, gap))
    yield _chi_squared(evidence, k, k, statistic, df)


def _normality(evidence: Evidence, k: int) -> Iterator[Diagnostic]:
    regressions = _regressions_for_normality(evidence, k)
    if regressions and (test := normality_test(evidence, *regressions)):
        yield _chi_squared(evidence, k, k, *test)


def _regressions_for_normality(evidence: Evidence, k: int) -> list[Regression]:
    """The outcome, and its selection if it has one; nothing where there is no valid test.

    A linear outcome that is not selected needs none: its coefficients do not rest on normality.
    """
    system, sample = evidence.system, evidence.sample
    if evidence.is_selected(k):
        selector, *others = system.selectors[k]
        binary = system.components[selector].family.success is not None
        if others or not binary or evidence.is_selected(selector):
            return []
        nested = not (sample.present[k] & ~sample.present[selector]).any()
        valid = nested and _is_exogenous(evidence, k) and _is_exogenous(evidence, selector)
        return [_as_written(evidence, k), _as_written(evidence, selector)] if valid else []
    if system.specifications[k].equation._is_linear:
        return []
    if _is_exogenous(evidence, k):
        return [_as_written(evidence, k)]
    model = Instrumented.of(evidence, k)
    return [] if model is None else [model.conditional()]


def _is_exogenous(evidence: Evidence, k: int) -> bool:
    """Whether it is a plain linear, probit or tobit equation, with exogenous regressors alone."""
    system = evidence.system
    endogenous = evidence.roles.endogenous(k) or system.specifications[k].refers_to
    return evidence.is_plain(k) and is_normal_type(system, k) and not endogenous


def _as_written(evidence: Evidence, k: int) -> Regression:
    rows = evidence.sample.present[k]
    return Regression(k, rows, *evidence.orthonormal(rows, evidence.roles.terms(k)))
