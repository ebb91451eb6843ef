"""The Wald tests under a summary: that slopes are zero, and that equations are uncorrelated."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, compress
from typing import NamedTuple

import numpy as np

from skcmp._estimation.results import Estimates, Results
from skcmp._model.system import System
from skcmp._parameters.layout import CORRELATIONS
from skcmp._postestimation.hypotheses import covariance_df, rejects_too_often, wald
from skcmp._postestimation.summary import formatting
from skcmp._postestimation.summary.restrictions import Restrictions


class StandardTest(NamedTuple):
    """`result` is the statistic, its degrees of freedom and p, unless a `remark` says why not."""

    hypothesis: str
    result: tuple[str, ...] = ("",) * 3
    remark: str = ""
    n_restrictions: int = 0


def standard_tests(results: Results, restrictions: Restrictions) -> list[StandardTest]:
    reported = results.reported
    if reported.cov is None:
        return []
    dropped = set(compress(reported.layout.names, reported.flagged("dropped")))
    settled = dropped | restrictions.fixed
    tests = []
    for hypothesis, names in (*_slopes(results), *_correlations(results, restrictions)):
        if free := [name for name in names if name not in settled]:
            scope = ", fixed ones aside" if restrictions.fixed.intersection(names) else ""
            tests.append(_test_zero(hypothesis + scope, free, reported))
    return tests


def _test_zero(hypothesis: str, names: list[str], estimates: Estimates) -> StandardTest:
    """Correlations are tested through atanh, as Stata tests them."""
    if flags := [estimates.flags[name] for name in names if name in estimates.flags]:
        return StandardTest(hypothesis, remark=f"(not available: {flags[0]})")
    layout, values = estimates.layout, estimates.values.copy()
    positions = np.array([layout.spellings[name] for name in names])
    selector = np.zeros((len(names), len(layout)))
    selector[np.arange(len(names)), positions] = 1.0
    correlations = positions[layout.of_kind(*CORRELATIONS)[positions]]
    # atanh(rho) over its standard error equals this over that of rho.
    values[correlations] = np.arctanh(values[correlations]) * (1 - values[correlations] ** 2)
    test = wald(replace(estimates, values=values), selector, np.zeros(len(names)))
    if test is None:
        return StandardTest(hypothesis, remark="(not available: singular covariance)")
    result = (formatting.statistic(test.statistic), str(test.df), formatting.p_value(test.pvalue))
    return StandardTest(hypothesis, result, n_restrictions=test.df)


def doubt_large_tests(results: Results, tests: list[StandardTest]) -> list[str]:
    """A note on the tests whose restrictions are too many for the covariance."""
    doubted = [
        repr(test.hypothesis) for test in tests if rejects_too_often(results, test.n_restrictions)
    ]
    if not doubted:
        return []
    return [
        f"Do not rely on the p-value of {' or '.join(doubted)}: it is too small, because the "
        f"covariance has only {covariance_df(results):,.0f} degrees of freedom for so many "
        "restrictions."
    ]


def _slopes(results: Results) -> Iterator[tuple[str, list[str]]]:
    layout, by_equation = results.reported.layout, {}
    slopes = list(
        compress(zip(layout.names, layout.owners, strict=True), layout.of_kind("slope", "link"))
    )
    for component in results.system.components:
        owners = {component.name, *(dimension.name for dimension in component.family.dimensions)}
        if names := [name for name, owner in slopes if owner in owners]:
            by_equation[f"Slopes of {component.name} are zero"] = names
    yield "All slopes are zero", [name for name, _ in slopes]
    if len(by_equation) > 1:
        yield from by_equation.items()


def _correlations(results: Results, restrictions: Restrictions) -> Iterator[tuple[str, list[str]]]:
    """Those within one choice are left out: their zero depends on the normalisation. So are a
    factor's loadings, which are not identified at zero."""
    system, reported = results.system, results.reported
    if lambdas := list(compress(reported.layout.names, reported.layout.of_kind("lambda"))):
        yield "No selection (lambda = 0)", lambdas
        return
    groups: dict[str, list[str]] = {"No selection": [], "Exogeneity": [], "": []}
    for first, second in combinations(range(len(system.components)), 2):
        groups[_relation(system, first, second)] += _names_between(system, first, second)
    if groups[""] or all(groups[relation] for relation in ("No selection", "Exogeneity")):
        groups["Independent equations"] = [name for names in groups.values() for name in names]
    pairs = zip(reported.layout.names, reported.values, strict=True)
    values = dict(compress(pairs, reported.layout.of_kind(*CORRELATIONS)))
    for relation, names in groups.items():
        excluded = any(values.get(name) for name in restrictions.fixed.intersection(names))
        if relation and values.keys() >= set(names) and not excluded:
            yield f"{relation} ({'rho = 0' if len(names) == 1 else 'correlations = 0'})", names


def _relation(system: System, first: int, second: int) -> str:
    """What it means that two equations' errors are uncorrelated, beyond independence."""
    if first in system.selectors[second] or second in system.selectors[first]:
        return "No selection"
    if first in system.upstream([second]) or second in system.upstream([first]):
        return "Exogeneity"
    return ""


def _names_between(system: System, first: int, second: int) -> list[str]:
    """The correlations between two equations' errors, and between their random effects."""
    positions = system.correlations_between(first, second).tolist()
    for level in system.levels:
        owners = np.array([system.predictors[effect.dimension].owner for effect in level.effects])
        across = level.covariance.correlation_parameters(owners == first, owners == second)
        positions += across.tolist()
    return [system.layout.names[position] for position in positions]
