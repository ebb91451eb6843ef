"""Which equation of a variable applies on each row, if any: its gate, and then its regimes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from skcmp._common import Mask, listing
from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp._model.system import System
from skcmp._prediction.causes import switch_columns, where_columns
from skcmp._prediction.distribution import LatentDistribution
from skcmp._prediction.events import Variable
from skcmp._prediction.plan import PlanStep
from skcmp._prediction.region import Region


def where_holds(system: System, variable: Variable, table: Table) -> Mask:
    """The rows on which one of the variable's equations applies."""
    holds = np.zeros(table.n_rows, dtype=bool)
    for k in variable.members:
        where = system.specifications[k].where
        holds |= True if where is None else where.holds(table)
    return holds


def split_by_gate(
    distribution: LatentDistribution, region: Region, step: PlanStep
) -> tuple[Region, Region]:
    """The rows on which a gated variable's equation applies, and those outside."""
    system, variable = distribution.system, step.variable
    table, user = region.tables.of(step.scenario), f"The where= of {variable.name!r}"
    columns = sorted(where_columns(system, variable))
    for column in columns:
        table.require(column, user)
    gappy = system.domains[variable.members[0]].gappy
    complete = [column for column in columns if column not in gappy]
    region = distribution.gaps.complete(region, step.scenario, complete, user)
    holds = where_holds(system, variable, region.tables.of(step.scenario))
    return region.select(holds), region.select(~holds)


def values_outside(system: System, variable: Variable, n_rows: int) -> list[Column]:
    """A gated variable's columns, on rows where its equation does not apply."""
    fill = system.domains[variable.members[0]].fill
    assert fill is not None
    return [column.take(np.zeros(n_rows, dtype=np.intp)) for column in fill]


def warn_if_extended(distribution: LatentDistribution, region: Region, step: PlanStep) -> None:
    """Say so if an equation stands for rows on which the fit showed that it does not apply."""
    if not step.extended:
        return
    system, name, table = distribution.system, step.variable.name, region.tables.of(step.scenario)
    decidable = all(column in table for column in where_columns(system, step.variable))
    if not (decidable and where_holds(system, step.variable, table).all()):
        distribution.gaps.warn(
            f"{name!r} is taken to follow its equation on every row, although it was fitted only "
            "where its where= holds, and is a regressor on other rows too, where it has no single "
            "value. Give those rows an equation of their own."
        )


def split_by_regime(
    distribution: LatentDistribution, region: Region, step: PlanStep
) -> Iterator[tuple[Region, int]]:
    """Each equation of the variable, with the rows on which it is the one."""
    members = step.variable.members
    if len(members) == 1:
        yield region, members[0]
        return
    system, name, user = (
        distribution.system,
        step.variable.name,
        f"The regime of {step.variable.name!r}",
    )
    columns = switch_columns(system, step.variable)
    outcomes = system.specifications[members[0]].outcomes
    if not all(system.domains[k].switch for k in members) or set(outcomes) & set(columns):
        raise ValueError(
            f"The regimes of {name!r} are not told apart by other columns. Name one equation."
        )
    masks = regime_masks(system, step.variable, region.tables.of(step.scenario))
    undecided = region.select(masks.sum(axis=0) != 1)
    if stray := len(distribution.gaps.complete(undecided, step.scenario, columns, user)):
        raise ValueError(
            f"On {stray:,} rows, not exactly one of the equations "
            f"{listing(system.components[k].name for k in members)} has a where= that holds, so "
            f"{name!r} has no prediction. Name one equation."
        )
    for mask, k in zip(masks, members, strict=True):
        if mask.any():
            yield region.select(mask), k


def regime_masks(system: System, variable: Variable, table: Table) -> Mask:
    """Where each regime's switch holds, (regimes, rows)."""
    for column in switch_columns(system, variable):
        table.require(column, f"The regime of {variable.name!r}")
    masks = np.ones((len(variable.members), table.n_rows), dtype=bool)
    for mask, k in zip(masks, variable.members, strict=True):
        for condition in system.domains[k].switch:
            mask &= condition.holds(table)
    return masks
