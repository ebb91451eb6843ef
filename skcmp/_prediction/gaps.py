"""Rows that can have no prediction, because they lack a value that it needs."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from skcmp._common import Floats, Integers, Mask
from skcmp._data.design import Design
from skcmp._prediction.region import Region
from skcmp._prediction.tables import Scenario


class Gaps:
    """Marks such rows as `unknown`, or refuses them under ``missing="raise"``.

    `user` is always what needs the value, in words that can open an error message.
    """

    def __init__(self, n_rows: int, missing: str) -> None:
        self.unknown = np.zeros(n_rows, dtype=bool)
        self._missing = missing

    def copy(self) -> Gaps:
        other = copy.copy(self)
        other.unknown = self.unknown.copy()
        return other

    def lack(self, rows: Integers, column: str, user: str) -> None:
        """These rows, as positions in `X`, have no value in the column."""
        if len(rows) and self._missing == "raise":
            raise ValueError(
                f"{user} needs the column {column!r}, which is missing (NaN) on "
                f"{len(np.unique(rows)):,} rows. Fill it in, or set missing='drop' to get NaN for "
                "those rows."
            )
        self.unknown[rows] = True

    def complete(
        self, region: Region, scenario: Scenario, columns: Sequence[str], user: str
    ) -> Region:
        """The region without the rows on which one of these columns is missing."""
        for column in columns:
            region.tables.of(scenario).require(column, user)
        return region.select(~self._incomplete(region, scenario, columns, user))

    def filled(
        self, values: Floats, design: Design, region: Region, scenario: Scenario, user: str
    ) -> Floats:
        """Values from a design, with 0 where it gave no number; or the error that says why."""
        undefined = ~np.isfinite(values)
        if not undefined.any():
            return values
        region = region.select(undefined)
        table = region.tables.of(scenario)
        columns = [column for column in design.columns if column in table]
        explained = self._incomplete(region, scenario, columns, user)
        if not explained.all():
            design.matrix(table.select(~explained))
        return np.where(undefined, 0.0, values)

    def _incomplete(
        self, region: Region, scenario: Scenario, columns: Sequence[str], user: str
    ) -> Mask:
        table = region.tables.of(scenario)
        for column in columns:
            self.lack(region.positions[table[column].missing], column, user)
        return table.incomplete(columns)
