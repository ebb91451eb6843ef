"""The order of the grouping columns, where equations list different ones."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from graphlib import CycleError, TopologicalSorter

import numpy as np
import pandas as pd

from skcmp._common import listing
from skcmp._data.table import Table


def order_levels(chains: Iterable[Sequence[str]], table: Table) -> list[str]:
    """The grouping columns, highest first, from each equation's own list of them.

    Levels that no equation puts in order must be nested in the data.
    """
    ancestors = _ancestors(chains)
    for column in ancestors:
        table[column].refuse_missing_marks()
    if len(ancestors) < 2:
        return list(ancestors)
    sizes = {column: _count_groups([*above, column], table) for column, above in ancestors.items()}
    order = sorted(ancestors, key=lambda column: (sizes[column], len(ancestors[column])))
    for upper, lower in itertools.combinations(order, 2):
        path = [*ancestors[lower], lower]
        rows = table.select(~table.incomplete([*path, upper]))
        if upper not in path and _count_groups([*path, upper], rows) > _count_groups(path, rows):
            raise ValueError(
                f"The groups {upper!r} and {lower!r} are crossed, which is not supported. If "
                "they are nested, list both in one equation's random=, the highest first."
            )
    return order


def _ancestors(chains: Iterable[Sequence[str]]) -> dict[str, set[str]]:
    """For each column, those that the equations put above it, directly or not."""
    parents: dict[str, list[str]] = {}
    for chain in chains:
        for depth, column in enumerate(chain):
            parents.setdefault(column, []).extend(chain[:depth])
    try:
        order = list(TopologicalSorter(parents).static_order())
    except CycleError as error:
        raise ValueError(
            f"The equations' random= list {listing(sorted(set(error.args[1])))} in different "
            "orders. List the highest level first in each."
        ) from error
    ancestors: dict[str, set[str]] = {}
    for column in order:
        ancestors[column] = set(parents[column]).union(*(ancestors[p] for p in parents[column]))
    return ancestors


def _count_groups(columns: Sequence[str], table: Table) -> int:
    frame = pd.DataFrame({column: table[column].values for column in columns})
    return int(np.count_nonzero(~frame.duplicated()))
