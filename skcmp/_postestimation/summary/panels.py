"""The body of a summary: a panel for each equation, for the errors and for each random level."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from skcmp._common import label_text
from skcmp._estimation.results import Results
from skcmp._model.system import Component, System
from skcmp._parameters.layout import CORRELATIONS, DEVIATIONS, POSITIVE
from skcmp._postestimation.summary import formatting
from skcmp._postestimation.summary.restrictions import TIED_MARK, Restrictions
from skcmp._postestimation.tables import estimate_table, parameter_table

#: As in Stata, these get an interval but no test of zero.
_UNTESTED = ("cut", *POSITIVE, *CORRELATIONS)
_FIXED = "constrained"


class TableRow(NamedTuple):
    """`inference` is the standard error, z, p and the interval's ends, unless a `remark` says why
    there are none; `doubtful` is true where the reason is a fault of the fit."""

    label: str
    estimate: str
    inference: tuple[str, ...] = ("",) * 5
    remark: str = ""
    doubtful: bool = False


class Panel(NamedTuple):
    heading: str
    detail: str
    rows: list[TableRow]


def panels_of(results: Results, restrictions: Restrictions, alpha: float) -> list[Panel]:
    system, unplaced = results.system, _rows(results, restrictions, alpha)
    equations, levels = [], []
    for component, counts in zip(system.components, results.facts.counts, strict=True):
        rows = [unplaced.pop(name) for name in _names_in(component, results)]
        if len(component.dimensions) == 1:
            prefix = f"{component.name}."
            rows = [row._replace(label=row.label.removeprefix(prefix)) for row in rows]
        equations.append(Panel(component.name, _detail(component, counts), rows))
    for level in system.levels:
        names = [system.layout.names[k] for k in np.unique(level.covariance.positions)]
        groups = formatting.count(results.facts.n_groups[level.column], "group")
        rows = [unplaced.pop(name) for name in names]
        levels.append(Panel(f"Random effects by {level.column}", groups, rows))
    errors = [*unplaced.values(), *_lambdas(results, restrictions, alpha)]
    return equations + ([Panel("Errors", "", errors)] if errors else []) + levels


def _names_in(component: Component, results: Results) -> list[str]:
    layout = results.reported.layout
    owners = {component.name, *(dimension.name for dimension in component.family.dimensions)}
    return [
        name
        for name, owner, kind in zip(layout.names, layout.owners, layout.kinds, strict=True)
        if owner in owners and kind not in ("lambda", *DEVIATIONS, *CORRELATIONS)
    ]


def _detail(component: Component, counts: dict[str, float]) -> str:
    """Such as "tobit; 753 rows: 428 uncensored, 325 left-censored"."""
    equation = component.specification.equation
    parts = [equation._title + (f" where {equation.where}" if equation.where else "")]
    labels, success = component.family.labels, component.family.success
    if labels is not None and success is not None and labels.tolist() != [0, 1]:
        parts.append(f"success = {label_text(success)}")
    if component.specification.outcomes:
        parts += _row_counts(dict(counts))
    if len(component.dimensions) > 1:
        parts.append(f"base {component.family.base.name}")
    for option in ("left", "right", "offset", "exposure"):
        if (value := getattr(equation, option, None)) is not None:
            noun = f"{option} limit" if option in ("left", "right") else option
            parts.append(f"{noun} {label_text(value)}")
    if equation.truncation:
        lower, upper = (
            absent if limit is None else label_text(limit)
            for limit, absent in zip(equation.truncation, ("-inf", "inf"), strict=True)
        )
        parts.append(f"truncated to ({lower}, {upper})")
    return "; ".join(parts)


def _row_counts(counts: dict[str, float]) -> list[str]:
    total = formatting.count(counts.pop("rows"), "row")
    absent = {kind: counts.pop(kind, 0) for kind in ("not selected", "dropped")}
    kinds = ", ".join(f"{formatting.count(size)} {kind}" for kind, size in counts.items())
    outside = [f"{formatting.count(size)} {kind}" for kind, size in absent.items() if size]
    return [f"{total}: {kinds}" if kinds else total, *outside]


def _rows(results: Results, restrictions: Restrictions, alpha: float) -> dict[str, TableRow]:
    reported, rows = results.reported, {}
    table = parameter_table(reported, alpha)
    for name, kind in zip(reported.layout.names, reported.layout.kinds, strict=True):
        label = f"{name} {TIED_MARK}" if name in restrictions.tied else name
        remark = _FIXED if name in restrictions.fixed else reported.flags.get(name, "")
        rows[name] = _row(label, table.loc[name], remark, tested=kind not in _UNTESTED)
    return rows


def _row(label: str, values: pd.Series, remark: str, tested: bool) -> TableRow:
    estimate = formatting.number(values["estimate"])
    if remark:
        return TableRow(label, estimate, remark=f"({remark})", doubtful=remark != _FIXED)
    inference = (
        formatting.number(values["std_err"]),
        formatting.statistic(values["z"]) if tested else "",
        formatting.p_value(values["p_value"]) if tested else "",
        formatting.number(values["ci_lower"]),
        formatting.number(values["ci_upper"]),
    )
    return TableRow(label, estimate, inference)


def _lambdas(results: Results, restrictions: Restrictions, alpha: float) -> Iterator[TableRow]:
    """lambda = rho * sigma, whose gradient by (rho, sigma) is (sigma, rho)."""
    if results.is_two_step:
        return
    reported = results.reported
    cov = reported.shown_covariance()
    for label, positions in _selection_pairs(results.system):
        rho, sigma = reported.values[positions]
        gradient = np.array([sigma, rho])
        variance = np.maximum(gradient @ cov[np.ix_(positions, positions)] @ gradient, 0)
        table = estimate_table(
            np.array([rho * sigma]), np.sqrt([variance]), pd.Index([label]), alpha, reported.df
        )
        names = [reported.layout.names[k] for k in positions]
        fixed = restrictions.fixed.issuperset(names[:1] if rho == 0 else names)
        flag = next((reported.flags[name] for name in names if name in reported.flags), "")
        yield _row(label, table.loc[label], _FIXED if fixed else flag, tested=True)


def _selection_pairs(system: System) -> Iterator[tuple[str, list[int]]]:
    """Each lambda's label, with the positions of its rho and its sigma."""
    errors = system.errors
    for component, selectors in zip(system.components, system.selectors, strict=True):
        if len(component.dimensions) > 1 or component.scale is not None:
            continue
        switches = [
            error
            for k in sorted(selectors)
            if len(system.components[k].dimensions) == 1
            for error in system.errors_of(system.components[k].dimensions[0])
            if errors.fixed_sd[error] == 1
        ]
        for error in system.errors_of(component.dimensions[0]):
            for switch in switches:
                rho, sigma = errors.rho_parameter(error, switch), errors.sd_parameter(error)
                suffix = f".{errors.names[switch]}" if len(switches) > 1 else ""
                if rho is not None and sigma is not None:
                    yield f"lambda.{errors.names[error]}{suffix}", [rho, sigma]
