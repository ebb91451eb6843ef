"""One term of a prediction's sum: some rows, values for integrated outcomes, and a box."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers, Mask
from skcmp._data.column import Column
from skcmp._prediction.tables import Scenario, Tables


class Constraint(NamedTuple):
    """``lower <= transform @ y* <= upper`` for one equation's latent variables.

    The bounds are (rows,), and serve each row of `transform`. They are equal if it is `exact`.
    With `on_effects`, it bounds the sum of a copula equation's random effects instead.
    """

    equation: int
    scenario: Scenario
    transform: Floats
    lower: Floats
    upper: Floats
    exact: bool = False
    on_effects: bool = False

    @property
    def binds(self) -> Mask:
        """The rows on which it rules anything out."""
        return (np.isfinite(self.lower) | np.isfinite(self.upper)) & bool(len(self.transform))

    def take(self, places: Integers) -> Constraint:
        return self._replace(lower=self.lower[places], upper=self.upper[places])


class LatentMean(NamedTuple):
    """A latent variable whose mean is wanted."""

    dimension: int
    scenario: Scenario


@dataclass(frozen=True, eq=False)
class Region:
    """A region adds ``exp(log_weight)`` times its box's probability to each of its rows.

    Attributes
    ----------
    tables : the rows' data, with the values that the region gives to outcomes.
    rows : positions in `X`, or None for all; under quadrature a row comes several times.
    constraints : the box.
    limits : the truncation limits that apply, which are also part of the box.
    constants : the outcomes that were set to one value on all rows, as columns of one row.
    varying : the outcomes that were set to a value for each row.
    solved : the linear outcomes that the reduced form integrates out, with their dimensions.
    value : what is averaged: a number for each row, or a latent variable.
    """

    tables: Tables
    rows: Integers | None = None
    log_weight: Floats | None = None
    constraints: tuple[Constraint, ...] = ()
    limits: tuple[Constraint, ...] = ()
    constants: Mapping[str, Column] = field(default_factory=dict)
    varying: frozenset[str] = frozenset()
    solved: Mapping[str, int] = field(default_factory=dict)
    value: Floats | LatentMean | None = None

    def __len__(self) -> int:
        return self.tables.factual.n_rows

    @property
    def positions(self) -> Integers:
        """The rows' positions in `X`."""
        return np.arange(len(self)) if self.rows is None else self.rows

    def select(self, mask: Mask) -> Region:
        return self if mask.all() else self.take(np.flatnonzero(mask))

    def take(self, places: Integers) -> Region:
        return replace(
            self,
            tables=self.tables.take(places),
            rows=self.positions[places],
            log_weight=None if self.log_weight is None else self.log_weight[places],
            constraints=tuple(constraint.take(places) for constraint in self.constraints),
            limits=tuple(limit.take(places) for limit in self.limits),
            value=self.value[places] if isinstance(self.value, np.ndarray) else self.value,
        )

    def with_constants(self, *columns: Column) -> Region:
        """Set outcomes that have the same value on every row."""
        if not columns or not len(self):
            return self
        first = np.zeros(1, dtype=np.intp)
        constants = {column.name: column.take(first) for column in columns}
        return replace(
            self,
            tables=self.tables.assign(*columns),
            constants={**self.constants, **constants},
            varying=self.varying.difference(constants),
        )

    def with_values(self, *columns: Column) -> Region:
        """Set outcomes that have a value for each row."""
        varying = self.varying.union(column.name for column in columns)
        return replace(self, tables=self.tables.assign(*columns), varying=varying)

    def solving(self, column: str, dimension: int) -> Region:
        """Move a linear outcome out of the indices, by setting it to 0, and into ``G y*``."""
        region = self.with_constants(Column(column, np.zeros(len(self))))
        return replace(region, solved={**self.solved, column: dimension})

    def within(self, limit: Constraint) -> Region:
        """Note that these truncation limits apply."""
        return replace(self, limits=(*self.limits, limit))

    def weigh(self, log_weight: Floats) -> Region:
        if self.log_weight is not None:
            log_weight = self.log_weight + log_weight
        return replace(self, log_weight=log_weight)

    def constrain(self, new: Constraint) -> Region:
        """Add a constraint, or narrow the last if it is on the same latent variable.

        Rows for which that leaves nothing go.
        """
        kept = self.constraints
        if kept and kept[-1].equation == new.equation and not kept[-1].on_effects:
            kept, old = kept[:-1], kept[-1]
            if old.exact:
                return self.select((new.lower < old.lower) & (old.lower <= new.upper))
            new = new._replace(
                lower=np.maximum(old.lower, new.lower), upper=np.minimum(old.upper, new.upper)
            )
        region = replace(self, constraints=(*kept, new))
        return region if new.exact else region.select(new.lower < new.upper)
