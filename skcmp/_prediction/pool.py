"""Designs with categories "at their means": as in Stata, each dummy is its level's share, and an
interaction of categories is the product of their shares."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skcmp._common import Floats
from skcmp._data.column import Column
from skcmp._data.design import Design
from skcmp._data.table import Table


class Shares(NamedTuple):
    """A category's levels, one to a row, and their shares."""

    levels: Column
    weights: Floats

    @classmethod
    def of(cls, column: Column, weights: Floats) -> Shares:
        rows = np.flatnonzero((weights > 0) & ~column.missing)
        _, first, codes = np.unique(column.values[rows], return_index=True, return_inverse=True)
        totals = np.bincount(codes, weights[rows])
        return cls(column.take(rows[first]), totals / totals.sum())


Pool = dict[str, Shares]


def pooled_matrix(design: Design, table: Table, pool: Pool) -> Floats:
    """The design's matrix, averaged over the levels of the pool's columns.

    It is computed once for each distinct combination of the other columns.
    """
    others = [table[column].values for column in design.columns if column not in pool]
    cases = np.nan_to_num([np.zeros(table.n_rows), *others], nan=np.inf)
    _, first, case = np.unique(cases, axis=1, return_index=True, return_inverse=True)
    pooled_by_term = [frozenset[str](), *(term.reads.intersection(pool) for term in design.terms)]
    matrix = np.empty((len(pooled_by_term), len(first)))
    for varied in set(pooled_by_term):
        terms = [pooled == varied for pooled in pooled_by_term]
        matrix[terms] = _average(design, table.take(first), pool, varied)[terms]
    return matrix[:, case.ravel()]


def _average(design: Design, table: Table, pool: Pool, varied: frozenset[str]) -> Floats:
    """Right for the terms that read just the `varied` categories; the rest stay at one level."""
    counts = [len(shares.weights) if name in varied else 1 for name, shares in pool.items()]
    codes = np.indices(counts).reshape(len(pool), -1)
    weights, columns = np.ones(codes.shape[1]), []
    for (name, shares), code in zip(pool.items(), codes, strict=True):
        if name in varied:
            weights = weights * shares.weights[code]
        columns.append(shares.levels.take(np.tile(code, table.n_rows)))
    crossed = table.take(np.repeat(np.arange(table.n_rows), len(weights))).assign(*columns)
    return design.matrix_with_gaps(crossed).reshape(-1, table.n_rows, len(weights)) @ weights
