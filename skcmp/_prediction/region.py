"""One term of a prediction's sum: some rows, values for drawn outcomes, and a box."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers, Mask
from skcmp._data.column import Column
from skcmp._data.table import Table


class Constraint(NamedTuple):
    """``lower <= transform @ y* <= upper`` for an equation's latent outcomes, in one world."""

    equation: int
    factual: bool
    transform: Floats
    lower: Floats
    upper: Floats
    exact: bool = False


class LatentMean(NamedTuple):
    """A latent outcome whose mean is wanted."""

    dimension: int
    factual: bool


@dataclass(frozen=True, eq=False)
class Region:
    """A cell adds ``exp(log_weight)`` times its box's probability to each of its rows.

    Attributes
    ----------
    rows : positions in X, or None for all; under quadrature a row comes several times.
    tables : the rows' data as predicted for, and as observed.
    assigned : the columns that were set: to one value for all rows, or (None) to many.
    value : what is averaged: a number for each row, or a latent outcome.
    """

    rows: Integers | None
    tables: tuple[Table, Table]
    log_weight: Floats | None = None
    constraints: tuple[Constraint, ...] = ()
    assigned: dict[str, Column | None] = field(default_factory=dict)
    value: Floats | LatentMean | None = None

    def __len__(self) -> int:
        return self.tables[0].n_rows

    @property
    def positions(self) -> Integers:
        return np.arange(len(self)) if self.rows is None else self.rows

    def select(self, mask: Mask) -> Region:
        return self if mask.all() else self.take(np.flatnonzero(mask))

    def take(self, places: Integers) -> Region:
        return Region(
            self.positions[places],
            (self.tables[0].take(places), self.tables[1].take(places)),
            None if self.log_weight is None else self.log_weight[places],
            tuple(
                c._replace(lower=c.lower[places], upper=c.upper[places]) for c in self.constraints
            ),
            self.assigned,
            self.value[places] if isinstance(self.value, np.ndarray) else self.value,
        )

    def assign(self, columns: list[Column], constant: bool) -> Region:
        if not columns or not len(self):
            return self
        first = np.zeros(1, dtype=np.intp)
        assigned = {column.name: column.take(first) if constant else None for column in columns}
        tables = (self.tables[0].assign(*columns), self.tables[1].assign(*columns))
        return replace(self, tables=tables, assigned=self.assigned | assigned)

    def weigh(self, log_weight: Floats) -> Region:
        return replace(
            self, log_weight=log_weight if self.log_weight is None else self.log_weight + log_weight
        )

    def constrain(self, new: Constraint) -> Region:
        """Add a constraint, or narrow the last if it is on the same latent outcome; rows for which
        that leaves nothing go."""
        kept = self.constraints
        if kept and kept[-1].equation == new.equation:
            kept, old = kept[:-1], kept[-1]
            if old.exact:
                return self.select((new.lower < old.lower) & (old.lower <= new.upper))
            new = new._replace(
                lower=np.maximum(old.lower, new.lower), upper=np.minimum(old.upper, new.upper)
            )
        region = replace(self, constraints=(*kept, new))
        return region if new.exact else region.select(new.lower < new.upper)
