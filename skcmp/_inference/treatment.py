"""Potential-outcome means and average treatment effects."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skcmp._common import Floats, check_limit, label_text, listing
from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp._inference.delta import Delta, Linearised
from skcmp._inference.features import Feature
from skcmp._inference.margins import tabulate
from skcmp._model.system import System
from skcmp._prediction.events import Variable, variable_of_column
from skcmp._prediction.plan import columns_read, endogenous_regressors, parents_of, plan_for
from skcmp._prediction.quantities import Quantity, response
from skcmp._prediction.scene import Model, Scene


def treatment_effects(
    model: Model,
    delta: Delta,
    target: Variable,
    table: Table,
    treatment: str,
    features: Mapping[str, Feature],
    control: Any,
    weights: Floats | None,
) -> pd.DataFrame:
    """Set the treatment on every row, holding the errors of the endogenous covariates."""
    system = model.system
    levels = _levels(system, table, treatment, features)
    if control is not None and control not in levels.tolist():
        raise ValueError(
            f"control={control!r} is not a level of {treatment!r}, which has {listing(levels)}."
        )
    base = 0 if control is None else levels.tolist().index(control)
    table = table.without(
        c for c in system.modelled if _depends_on(system, variable_of_column(system, c), treatment)
    )
    received = table[treatment].encode(levels)
    if model.missing == "raise" and (received < 0).any():
        raise ValueError(
            f"The treatment {treatment!r} is missing (NaN) on {(received < 0).sum():,} rows. "
            "Leave them out."
        )
    weights = (received >= 0) * (1.0 if weights is None else weights)
    everyone, treated = _potential_outcomes(system, target, table, treatment)

    def mean(quantity: Quantity, level: int, rows: np.ndarray) -> Linearised:
        own = table.select(rows)
        chosen = Column.of_labels(treatment, levels, np.full(own.n_rows, level))
        return delta.linearise(quantity, Scene(model, own.assign(chosen), own), weights[rows])

    means = [mean(everyone, level, weights > 0) for level in range(len(levels))]
    others = [level for level in range(len(levels)) if level != base]
    names = [label_text(level) for level in levels]
    results = {(f"POM[{name}]",): own for name, own in zip(names, means, strict=True)}
    results |= {(f"ATE[{names[level]}]",): means[level] - means[base] for level in others}
    for level in others:
        rows, unknown = (
            (received == level) & (weights > 0),
            Linearised(means[0].value * np.nan, means[0].gradient),
        )
        results[f"ATET[{names[level]}]",] = (
            mean(treated, level, rows) - mean(treated, base, rows) if rows.any() else unknown
        )
    return tabulate(results, ["effect"], everyone, delta)


def _levels(
    system: System, table: Table, treatment: str, features: Mapping[str, Feature]
) -> np.ndarray:
    table.require(treatment, "treatment_effects")
    if treatment in system.modelled:
        variable = variable_of_column(system, treatment)
        levels = variable.classes(system)
        if levels is None:
            raise ValueError(
                f"The treatment {treatment!r} must be binary or ordered. For a continuous one, "
                "use margins."
            )
        return (
            levels
            if len(system.specifications[variable.members[0]].outcomes) == 1
            else np.array([0, 1])
        )
    known = features[treatment].levels if treatment in features else None
    levels = table[treatment].distinct() if known is None else known
    if len(levels) < 2:
        raise ValueError(f"The treatment {treatment!r} has only the value {listing(levels)} in X.")
    check_limit(
        "levels of one outcome", len(levels), f"For a continuous {treatment!r}, use margins."
    )
    return levels


def _depends_on(
    system: System, variable: Variable, column: str, seen: frozenset[Variable] = frozenset()
) -> bool:
    parents = parents_of(system, variable) - seen
    return column in columns_read(system, variable) or any(
        _depends_on(system, v, column, seen | {variable}) for v in parents
    )


def _potential_outcomes(
    system: System, target: Variable, table: Table, treatment: str
) -> tuple[Quantity, Quantity]:
    """The outcome given the endogenous covariates; and given the treatment's own error too."""
    if not _depends_on(system, target, treatment):
        raise ValueError(
            f"The treatment {treatment!r} does not enter equation {target.name!r}. For switching "
            "regimes, let equation name their outcome."
        )
    assignment = [variable_of_column(system, treatment)] if treatment in system.modelled else []
    held = [
        v
        for v in endogenous_regressors(system, [target, *assignment], table.names)
        if v not in assignment
    ]
    plans = [plan_for(system, [target], own, {}, table.names) for own in (held, held + assignment)]
    plans[1].check_movable()
    everyone, treated = (response(system, plan, target).success_only() for plan in plans)
    return everyone, treated
