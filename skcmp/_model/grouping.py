"""Which rows belong to which nested groups, and what each group weighs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skcmp._common import Floats, Integers, Mask
from skcmp._data.table import Table
from skcmp._model.weights import RESCALED, check_weights


@dataclass(frozen=True, eq=False)
class Grouping:
    """Groups are numbered so that those of one parent are adjacent.

    `codes[l]` is each row's group at level l, or -1 for a row that is not used; `examples[l]` is
    one row of each group, and `weights[l]` each group's weight.
    """

    codes: list[Integers]
    examples: list[Integers]
    weights: list[Floats]

    def labels(self, columns: Sequence[str], table: Table) -> pd.Index:
        """The groups at the last of these levels, each under its ancestors' labels."""
        rows = table.take(self.examples[len(columns) - 1])
        by_level = [rows[name].to_pandas() for name in columns]
        index = pd.MultiIndex.from_arrays(by_level, names=columns)
        return index if len(columns) > 1 else index.get_level_values(0)


def group_rows(
    columns: Sequence[str], table: Table, used: Mask, level_weights: Mapping[str, str], kind: str
) -> Grouping:
    """A label is read within its parent; a row that has none, and needs none, stands alone."""
    rows = np.flatnonzero(used)
    parent = np.zeros(len(rows), dtype=np.intp)
    grouping = Grouping([], [], [])
    for depth, column in enumerate(columns):
        first, code = _groups_within(parent, table[column].values[rows])
        weights = np.ones(len(first))
        if column in level_weights:
            weights = _group_weights(table.take(rows), level_weights[column], column, code, first)
            if kind in RESCALED and (depth or kind == "analytic"):
                weights = rescale_within(weights, parent[first])
        codes = np.full(table.n_rows, -1)
        codes[rows] = parent = code
        grouping.codes.append(codes)
        grouping.examples.append(rows[first])
        grouping.weights.append(weights)
    return grouping


def _groups_within(parent: Integers, values: Floats) -> tuple[Integers, Integers]:
    """The first row of each group, and each row's group, in the order of parents and labels."""
    label, distinct = pd.factorize(values, sort=True)
    label = np.where(label < 0, len(distinct) + np.arange(len(values)), label)
    pairs = parent * (label.max() + 1) + label
    return np.unique(pairs, return_index=True, return_inverse=True)[1:]


def _group_weights(table: Table, name: str, level: str, code: Integers, first: Integers) -> Floats:
    weights = check_weights(table[name])
    if (weights != weights[first][code]).any():
        raise ValueError(
            f"The level weight {name!r} must be constant within each group of {level!r}."
        )
    return weights[first]


def rescale_within(weights: Floats, parent: Integers) -> Floats:
    """Weights that sum, within each parent, to their number."""
    return weights * (np.bincount(parent)[parent] / np.bincount(parent, weights)[parent])
