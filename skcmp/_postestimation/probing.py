"""Evaluating terms on made-up rows, to learn their shape from their values and not their text."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np

from skcmp._data.column import Column
from skcmp._data.design import Design
from skcmp._data.table import Table
from skcmp._postestimation.features import Feature

#: Varied rows reach this many spreads either side of a column's centre.
_REACH = 3.0


def typical_rows(designs: Iterable[Design], features: Mapping[str, Feature], n_rows: int) -> Table:
    """The designs' columns, each at one ordinary value. None is made until it is read."""

    def typical(name: str, levels: np.ndarray | None) -> Column:
        if levels is not None:
            return Column.of_labels(name, levels, np.full(n_rows, len(levels) - 1))
        return Column(name, np.full(n_rows, features[name].centre + features[name].spread))

    columns = _columns(designs, features)
    return Table({name: partial(typical, name, columns[name]) for name in columns}, n_rows)


def varied_rows(designs: Iterable[Design], features: Mapping[str, Feature], n_rows: int) -> Table:
    """The designs' columns, scattered over their ordinary values; the same on every call."""
    generator, columns = np.random.default_rng(0), {}
    for name, levels in _columns(designs, features).items():
        if levels is None:
            spreads = generator.uniform(-_REACH, _REACH, n_rows)
            columns[name] = Column(name, features[name].centre + features[name].spread * spreads)
        else:
            codes = generator.integers(len(levels), size=n_rows)
            columns[name] = Column.of_labels(name, levels, codes)
    return Table(columns, n_rows)


def _columns(
    designs: Iterable[Design], features: Mapping[str, Feature]
) -> dict[str, np.ndarray | None]:
    """Each column that the designs read, with the levels that the last of them saw, if any."""
    return {
        name: design.levels.get(name, features[name].levels)
        for design in designs
        for name in design.columns
    }
