"""The rows that effects are averaged over: their weights, and their groups."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from skcmp._common import Floats, Mask
from skcmp._data.table import Table
from skcmp._reporting.findings import Finding, announce

#: A column with more values than this is taken for a number that was named by mistake.
_MOST_GROUPS = 1_000


class Population(NamedTuple):
    """Rows of X, with their `weights` in an average, or None if nothing is averaged. Each level of
    the column `over` has an average of its own."""

    table: Table
    weights: Floats | None
    over: str | None = None
    drops_missing: bool = False

    def select(self, rows: Mask) -> Population:
        return Population(
            self.table.select(rows), None if self.weights is None else self.weights[rows]
        )

    def groups(self) -> Iterator[tuple[tuple[Any, ...], Population]]:
        """Each level of `over` that has weight, as a key, with its rows; or else all rows."""
        if (over := self.over) is None or self.weights is None:
            yield (), self
            return
        counted = self.select(self.weights > 0)
        column = counted.table[over]
        if count := np.count_nonzero(column.missing):
            problem = f"over={over!r} is missing (NaN) on {count:,} rows"
            if not self.drops_missing or column.missing.all():
                raise ValueError(f"{problem}. Give them a level of their own, or leave them out.")
            announce([Finding(UserWarning, f"{problem}, which are in no group's average.")])
        levels = column.distinct()
        if len(levels) > _MOST_GROUPS:
            raise ValueError(
                f"over={over!r} has {len(levels):,} values, and the limit is {_MOST_GROUPS:,}. "
                "Group them, as with pandas.cut."
            )
        codes = column.positions(levels)
        for code, level in enumerate(levels):
            yield (level,), counted.select(codes == code)
