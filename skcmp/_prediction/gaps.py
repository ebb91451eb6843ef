"""Rows that can have no prediction, because they lack a value that it needs."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from skcmp._common import Floats, Integers, Mask, listing
from skcmp._data.design import Design
from skcmp._data.table import Table
from skcmp._model.domains import Domain
from skcmp._model.system import Variants
from skcmp._prediction.region import Region
from skcmp._prediction.tables import Scenario
from skcmp._reporting.findings import Finding, announce


class Gaps:
    """Marks such rows as `unknown`, or refuses them under ``missing="raise"``.

    `user` is always what needs the value, in words that can open an error message.
    """

    def __init__(self, n_rows: int, missing: str) -> None:
        self.unknown = np.zeros(n_rows, dtype=bool)
        self._missing = missing
        self._warned: set[str] = set()

    def copy(self) -> Gaps:
        other = copy.copy(self)
        other.unknown = self.unknown.copy()
        return other

    def share_warnings(self, other: Gaps) -> None:
        """Do not repeat what `other` has said."""
        self._warned = other._warned

    def warn(self, message: str) -> None:
        """Warn once, however many copies of the prediction meet the same thing."""
        if message not in self._warned:
            self._warned.add(message)
            announce([Finding(UserWarning, message)])

    def unfitted(self, rows: Integers, category: str, user: str) -> None:
        """These rows have a level that the training data had only outside the equation."""
        self.unknown[rows] = True
        self.warn(
            f"{user} has no prediction for a level of {category} that was on none of its rows in "
            "the fit. Such rows get NaN, and averages leave them out. To predict for them, merge "
            "that level with another."
        )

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
        for category, rows in design.unfitted(table).items():
            self.unfitted(region.positions[rows], repr(category), user)
            explained |= rows
        if not explained.all():
            table = table.select(~explained)
            _refuse_undefined_outcomes(design, table, region.varying, user)
            design.matrix(table)
        return np.where(undefined, 0.0, values)

    def with_variant(
        self, region: Region, scenario: Scenario, variants: Variants, domain: Domain, user: str
    ) -> Region:
        """The region without the rows that lack a level of `errors_by`, or a fit at that level."""
        region = self.complete(region, scenario, list(variants.levels), user)
        if not domain.error_levels:
            return region
        table = region.tables.of(scenario)
        codes = np.array([table[c].positions(levels) for c, levels in variants.levels.items()])
        fitted = (codes.T[:, None] == variants.codes).all(axis=2).any(axis=1)
        seen = [table[c].positions(levels) >= 0 for c, levels in domain.error_levels.items()]
        unfitted = np.all(seen, axis=0) & ~fitted
        if unfitted.any():
            self.unfitted(region.positions[unfitted], listing(variants.levels), user)
        return region.select(~unfitted)

    def _incomplete(
        self, region: Region, scenario: Scenario, columns: Sequence[str], user: str
    ) -> Mask:
        table = region.tables.of(scenario)
        for column in columns:
            self.lack(region.positions[table[column].missing], column, user)
        return table.incomplete(columns)


def _refuse_undefined_outcomes(
    design: Design, table: Table, varying: frozenset[str], user: str
) -> None:
    """Outcomes that are integrated out or drawn have the model's values: no row is at fault."""
    for position, term in enumerate(design.terms):
        is_modelled = term.reads and term.reads <= varying
        if is_modelled and not np.isfinite(design.matrix_with_gaps(table, [position])).all():
            raise ValueError(
                f"{user} has the term {term.name!r}, which is infinite or undefined at values "
                f"that the model allows for {listing(sorted(term.reads))}, so it cannot be "
                "integrated out or simulated. Model that outcome on the term's scale, or with a "
                "type that keeps it in range, such as Tobit or Gamma."
            )
