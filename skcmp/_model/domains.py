"""What an equation's `where` means after the fit, learned from the rows that it left out.

An outcome that is read only where its equation was fitted, such as a wage among workers, has a
potential value on every row, and predictions ignore its `where`. An outcome that is read elsewhere
too, such as a treatment that is 0 for the ineligible, has its equation only where `where` holds.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from skcmp._common import Mask
from skcmp._data.column import Column
from skcmp._data.condition import Condition
from skcmp._data.table import Table
from skcmp._model.dependence import Dependence, reachable


@dataclass(frozen=True, eq=False)
class Domain:
    """The rows on which an equation applies. Regimes of one outcome differ only in `switch`.

    The rows *outside* are those on which no equation of the outcome has a `where` that holds.

    Attributes
    ----------
    switch : the conditions in a regime's `where` that tell it from the others. One that holds in
        all the regimes, such as a selection, is not among them.
    wider : the equations that were fitted on some rows outside.
    readers : those of them that read the outcome.
    fill : the outcome's columns outside, as one row, which may be NaN. None if they varied there,
        or if `where` depends on the outcome itself, so that it cannot be evaluated beforehand.
    gappy : the columns of `where` that were missing on some rows, which makes it false.
    error_levels : the levels of its `errors_by` columns in all the data, if it left rows out.
    """

    switch: tuple[Condition, ...] = ()
    wider: frozenset[int] = frozenset()
    readers: frozenset[int] = frozenset()
    fill: tuple[Column, ...] | None = None
    gappy: frozenset[str] = frozenset()
    error_levels: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def switch_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for part in self.switch for name in part.columns))

    @property
    def has_value_outside(self) -> bool:
        """Whether the outcome is one value outside, such as 0, and not merely unseen."""
        return self.fill is not None and not all(column.missing[0] for column in self.fill)


def learn_domains(graph: Dependence, table: Table, needed: Mask) -> tuple[Domain, ...]:
    """Each equation's domain. `needed` is (equations, rows): where the fit uses its index."""
    switches = [_switch(graph, k, table, needed) for k in range(len(needed))]
    return tuple(_domain(graph, k, table, needed, switches) for k in range(len(needed)))


def _regimes(graph: Dependence, k: int) -> list[int]:
    """The equations that model this one's outcome, itself included."""
    outcomes = graph.specifications[k].outcomes
    return graph.modelled[outcomes[0]] if outcomes else [k]


def _switch(graph: Dependence, k: int, table: Table, needed: Mask) -> tuple[Condition, ...]:
    where, regimes = graph.specifications[k].where, _regimes(graph, k)
    if where is None or len(regimes) == 1:
        return ()
    rows = table.select(needed[regimes].any(axis=0) & _inside(graph, regimes, table))
    return tuple(part for part in where.conjuncts() if not part.holds(rows).all())


def _inside(graph: Dependence, regimes: Sequence[int], table: Table) -> Mask:
    inside = np.zeros(table.n_rows, dtype=bool)
    for k in regimes:
        where = graph.specifications[k].where
        inside |= True if where is None else where.holds(table)
    return inside


def _domain(
    graph: Dependence,
    k: int,
    table: Table,
    needed: Mask,
    switches: Sequence[tuple[Condition, ...]],
) -> Domain:
    specifications, regimes = graph.specifications, _regimes(graph, k)
    errors_by = () if needed[k].all() else specifications[k].equation._errors_by
    error_levels = {name: table[name].distinct() for name in errors_by}
    if specifications[k].where is None:
        return Domain(error_levels=error_levels)
    outcomes, outside = specifications[k].outcomes, ~_inside(graph, regimes, table)
    wider = np.flatnonzero((needed & outside).any(axis=1)).tolist()
    readers = []
    for i in wider:
        switching = (name for part in switches[i] for name in part.columns)
        if not {*specifications[i].regressors, *switching}.isdisjoint(outcomes):
            readers.append(i)

    fill = None
    if not _decides_itself(graph, regimes):
        rows = outside & needed[readers].any(axis=0) if readers else outside
        fill = _single_value(outcomes, table.select(rows)) if rows.any() else None
    columns = {name for i in regimes for name in specifications[i].where_columns}
    gappy = frozenset(name for name in columns if table[name].missing.any())
    return Domain(switches[k], frozenset(wider), frozenset(readers), fill, gappy, error_levels)


def _decides_itself(graph: Dependence, regimes: Sequence[int]) -> bool:
    """Whether `where` reads the outcome, or one that depends on it."""
    read = graph.modelling(name for k in regimes for name in graph.specifications[k].where_columns)
    return not reachable(read, lambda k: graph.causes(k) | graph.switches(k)).isdisjoint(regimes)


def _single_value(names: Sequence[str], table: Table) -> tuple[Column, ...] | None:
    """The one value that each column has, beside any missing ones; None if one has several."""
    columns = []
    for name in names:
        values = table[name].values[~table[name].missing]
        if (values != values[:1]).any():
            return None
        if len(values) and table[name].labels is not None:
            columns.append(Column.of_labels(name, table[name].distinct(), np.zeros(1, np.intp)))
        else:
            value = values[:1] if len(values) else np.full(1, np.nan)
            columns.append(Column(name, value, table[name].kind if len(values) else "number"))
    return tuple(columns)
