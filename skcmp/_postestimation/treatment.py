"""Potential-outcome means and average treatment effects."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skcmp._common import Floats, Integers, check_limit, label_text, listing
from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp._model.system import System
from skcmp._postestimation.delta import Delta, Linearised
from skcmp._postestimation.features import Feature, usable_levels
from skcmp._postestimation.margins import tabulate
from skcmp._prediction.distribution import LatentDistribution, Model
from skcmp._prediction.events import Variable, variable_of_column
from skcmp._prediction.plan import columns_read, endogenous_regressors, parents_of, plan_for
from skcmp._prediction.quantities import Quantity, response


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
    table.require(treatment, "treatment_effects")
    downstream = [
        c for c in system.modelled if _depends_on(system, variable_of_column(system, c), treatment)
    ]
    table = table.without(downstream)
    levels = _levels(system, table, treatment, features)
    everyone, treated = _potential_outcomes(system, target, table, treatment)
    if treatment not in system.modelled and treatment in features:
        equations = everyone.plan.moved_equations(system)
        levels = usable_levels(system, equations, treatment, Feature(levels))
    base, received = (
        _control(control, levels, treatment),
        _received(model, table[treatment], levels),
    )
    arms = _Arms(model, delta, table, treatment, levels)
    weights = (received >= 0) * (1.0 if weights is None else weights)
    if not weights.any():
        raise ValueError(f"The treatment {treatment!r} is missing (NaN) on every row that counts.")
    means = arms.means(everyone, range(len(levels)), weights)
    names = {level: label_text(label) for level, label in enumerate(levels)}
    results = {(f"POM[{names[level]}]",): mean for level, mean in enumerate(means)}
    del names[base]
    results |= {(f"ATE[{name}]",): means[level] - means[base] for level, name in names.items()}
    for level, name in names.items():
        effect = Linearised(means[0].value * np.nan, means[0].gradient)
        if (own := weights * (received == level)).any():
            with_it, without = arms.means(treated, (level, base), own)
            effect = with_it - without
        results[f"ATET[{name}]",] = effect
    return tabulate(results, ["effect"], everyone, delta)


@dataclass(frozen=True, eq=False)
class _Arms:
    """The data with the treatment set to each of its levels."""

    model: Model
    delta: Delta
    table: Table
    treatment: str
    levels: np.ndarray

    def means(self, quantity: Quantity, codes: Iterable[int], weights: Floats) -> list[Linearised]:
        """The mean at each of these levels, over the rows that have a prediction at all of them."""
        table, weights = self.table.select(weights > 0), weights[weights > 0]
        observed = LatentDistribution(self.model, table, table)
        columns = [
            Column.of_labels(self.treatment, self.levels, np.full(table.n_rows, code))
            for code in codes
        ]
        for column in columns if self.model.missing != "raise" else ():
            quantity(probe := observed.moving(column))
            observed.unknown |= probe.unknown
        return [self.delta.linearise(quantity, observed.moving(own), weights) for own in columns]


def _control(control: Any, levels: np.ndarray, treatment: str) -> int:
    if control is not None and control not in levels.tolist():
        raise ValueError(
            f"control={control!r} is not a level of {treatment!r}, which has {listing(levels)}."
        )
    return 0 if control is None else levels.tolist().index(control)


def _received(model: Model, treatment: Column, levels: np.ndarray) -> Integers:
    """Each row's position in `levels`; -1 where the treatment is missing."""
    if model.missing == "raise" and (count := np.count_nonzero(treatment.missing)):
        raise ValueError(
            f"The treatment {treatment.name!r} is missing (NaN) on {count:,} rows. Leave them out."
        )
    return treatment.encode(levels)


def _levels(
    system: System, table: Table, treatment: str, features: Mapping[str, Feature]
) -> np.ndarray:
    if treatment in system.modelled:
        variable = variable_of_column(system, treatment)
        levels = variable.classes(system)
        if levels is None or len(system.specifications[variable.members[0]].outcomes) > 1:
            raise ValueError(
                f"The treatment {treatment!r} must be a discrete outcome in one column. For a "
                "continuous one, use margins."
            )
        return levels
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
    conditioned = [
        v
        for v in endogenous_regressors(system, [target, *assignment], table.names)
        if v not in assignment
    ]
    plans = [
        plan_for(system, [target], own, {}, table.names)
        for own in (conditioned, conditioned + assignment)
    ]
    plans[1].check_movable()
    everyone, treated = (response(system, plan, target).success_only() for plan in plans)
    return everyone, treated
