"""Which rows each equation uses, and what becomes of a row that lacks a regressor.

`missing` is one of:

    "raise"      such a row is an error
    "drop"       it leaves the equation that needs the regressor
    "cascade"    it also leaves the equations that depend on that one: a named estimator's "drop"
    "listwise"   it leaves every equation
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skcmp._common import Mask, listing
from skcmp._data.table import Table
from skcmp._model.dependence import Dependence
from skcmp._model.specification import Specification
from skcmp.equations._alternatives import read_available


class RowSelection(NamedTuple):
    """Both are (equations, rows). An equation uses the rows that are `present`, and would have
    used those that are `dropped` had no regressor been missing."""

    present: Mask
    dropped: Mask


def select_rows(graph: Dependence, table: Table, active: Mask, missing: str) -> RowSelection:
    """Each equation's rows, among the `active` ones."""
    meant = np.array([_meant(equation, table, active) for equation in graph.specifications])
    dropped = np.array(
        [_incomplete(graph, k, table, rows, missing) for k, rows in enumerate(meant)]
    )
    if missing == "listwise":
        dropped = meant & dropped.any(axis=0)
    elif missing == "cascade":
        dropped = _cascaded(graph, meant, dropped)
    present = meant & ~dropped
    _refuse_overlap(graph, present)
    return RowSelection(present, dropped)


def _meant(specification: Specification, table: Table, active: Mask) -> Mask:
    """The active rows on which `where` holds and the outcome is present."""
    rows = active & specification.where.holds(table) if specification.where else active.copy()
    rows[rows.copy()] = specification.equation._present(table.select(rows))
    return rows


def _incomplete(graph: Dependence, k: int, table: Table, rows: Mask, missing: str) -> Mask:
    """Those of `rows` that lack a column which equation k needs there."""
    incomplete = np.zeros(table.n_rows, dtype=bool)
    for column, needed in _required(graph, k, table, rows):
        gaps = table[column].missing & needed
        if missing == "raise" and gaps.any():
            raise ValueError(
                f"Column {column!r} is missing (NaN) on {gaps.sum():,} of the {rows.sum():,} rows "
                f"that equation {graph.specifications[k].name!r} uses. Fill it in, or pass "
                "missing='drop' to take those rows out of the equation, or missing='listwise' to "
                "take them out of the whole fit."
            )
        incomplete |= gaps
    return incomplete


def _required(graph: Dependence, k: int, table: Table, rows: Mask) -> Iterator[tuple[str, Mask]]:
    """Each column that equation k needs, with those of `rows` on which it does."""
    yield from ((column, rows) for column in graph.specifications[k].equation._availability)
    for i in sorted(graph.latent_closure(k)):
        member = graph.specifications[i]
        for expression, available in zip(member.right_sides, member.availability, strict=True):
            needed = rows
            if available is not None and i == k:
                needed = rows & ~table[available].missing
                needed[needed.copy()] = read_available(available, table.select(needed))
            yield from ((column, needed) for column in expression.columns)
        yield from ((column, rows) for column in (*member.side_columns, *member.random))


def _cascaded(graph: Dependence, meant: Mask, dropped: Mask) -> Mask:
    """`dropped`, with each row also out of every equation that depends on one that it left.

    Were it to stay, nothing would correct its selection, or the endogeneity of its regressor.
    """
    if not dropped.any():
        return dropped
    parents = [sorted(graph.causes(k) | graph.switches(k)) for k in range(len(meant))]
    while True:
        inherited = meant & np.array([dropped[members].any(axis=0) for members in parents])
        if not (inherited & ~dropped).any():
            return dropped
        dropped = dropped | inherited


def _refuse_overlap(graph: Dependence, present: Mask) -> None:
    for column, members in graph.modelled.items():
        if len(members) > 1 and (count := np.count_nonzero(present[members].sum(axis=0) > 1)):
            names = listing(graph.specifications[k].name for k in members)
            raise ValueError(
                f"The equations {names} all model {column!r}, and share {count:,} rows. Give each "
                "a where= that the others exclude."
            )
