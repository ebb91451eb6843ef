"""The four kinds of weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from skcmp._common import Floats, Mask
from skcmp._data.column import Column
from skcmp._data.table import Table

#: The kinds that are rescaled, within a group, to sum to its number of members.
RESCALED = ("probability", "analytic")


@dataclass(frozen=True, eq=False)
class Weights:
    """The rows' weights as given, and the columns that hold groups' weights, by grouping column."""

    rows: Floats | None = None
    kind: str = "frequency"
    levels: Mapping[str, str] = field(default_factory=dict)

    @property
    def given(self) -> bool:
        return self.rows is not None or bool(self.levels)

    def active(self, table: Table) -> Mask:
        """The rows that have no weight of zero."""
        active = np.ones(table.n_rows, dtype=bool) if self.rows is None else self.rows > 0
        for column in self.levels.values():
            table.require(column, "level_weights")
            active &= table[column].numbers() != 0
        return active


def check_weights(column: Column) -> Floats:
    """The column's values, if they can be weights."""
    weights = column.numbers()
    for bad, fault in ((column.missing, "missing (NaN)"), (weights < 0, "negative")):
        if bad.any():
            raise ValueError(
                f"The weight {column.name!r} is {fault} on {bad.sum():,} rows. "
                "Give a row the weight 0 to leave it out."
            )
    if not weights.any():
        raise ValueError(
            f"The weights in {column.name!r} are all zero: at least one must be positive."
        )
    return weights
