"""The sampling design: which units were drawn together, and in which strata."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from skcmp._common import Floats, Integers, Mask, listing
from skcmp._data.column import Column
from skcmp._model.sample import Sample


@dataclass(frozen=True, eq=False)
class Sampling:
    """The likelihood's units (rows, or top-level groups) gathered into primary sampling units.

    Attributes
    ----------
    weights : each unit's weight within its sampling unit; 0 for one that is not used.
    cluster : each unit's sampling unit.
    copies : how many times each sampling unit was drawn; above 1 only for frequency weights.
    stratum : each sampling unit's stratum.
    """

    weights: Floats
    cluster: Integers
    copies: Floats
    stratum: Integers

    @property
    def sizes(self) -> Floats:
        """The number of sampling units in each stratum."""
        return np.bincount(self.stratum, self.copies)

    def variance_of_total(self, scores: Floats) -> Floats:
        """The variance of the weighted sum of the units' scores, (units, k).

        With t a sampling unit's total and n a stratum's size, it is the sum over strata of
        n / (n - 1) * sum((t - mean t)(t - mean t)'): Stata's factor for robust and cluster alike.
        """
        totals = _sums(self.cluster, self.weights, len(self.copies)) @ scores
        sizes = self.sizes
        totals -= (_sums(self.stratum, self.copies, len(sizes)) @ totals / sizes[:, None])[
            self.stratum
        ]
        totals *= np.sqrt(self.copies * (sizes / (sizes - 1))[self.stratum])[:, None]
        return totals.T @ totals

    def bootstrap(self, rng: np.random.Generator) -> Floats:
        """Multipliers of the units' weights. In strata, Rao and Wu's: n - 1 draws, scaled up."""
        multipliers, sizes = np.empty(len(self.copies)), self.sizes
        for stratum, size in enumerate(sizes):
            own = self.stratum == stratum
            count = max(round(size) - (len(sizes) > 1), 1)
            multipliers[own] = (
                rng.multinomial(count, self.copies[own] / size) * size / count / self.copies[own]
            )
        return multipliers[self.cluster]

    def jackknife(self, left_out: int) -> Floats:
        """Multipliers that leave out one copy of a sampling unit, and scale up its stratum."""
        size = self.sizes[self.stratum[left_out]]
        multipliers = np.where(self.stratum == self.stratum[left_out], size / (size - 1), 1.0)
        multipliers[left_out] *= 1 - 1 / self.copies[left_out]
        return multipliers[self.cluster]


def _sums(codes: Integers, weights: Floats, size: int) -> sparse.csc_array:
    return sparse.csc_array((weights, codes, np.arange(len(codes) + 1)), shape=(size, len(codes)))


def read_sampling(sample: Sample, clusters: Column | None, strata: Column | None) -> Sampling:
    given, grouping = sample.given_weights, sample.grouping
    counted = sample.used
    survey = strata is not None or (clusters is not None and given.kind != "frequency")
    if survey and grouping is None and given.rows is not None:
        counted = counted | (given.rows == 0)
    weights: Floats
    if grouping is None:
        weights = sample.used * (1.0 if sample.weights is None else sample.weights)
        rows, members = np.flatnonzero(counted), counted
    else:
        weights, rows, members = (
            grouping.weights[0],
            grouping.examples[0],
            np.ones(len(grouping.weights[0]), dtype=bool),
        )
    stratum = (
        np.zeros(len(rows), dtype=np.intp)
        if strata is None
        else _codes(strata, sample, counted, rows)
    )
    cluster, copies, own = (
        np.zeros(len(weights), dtype=np.intp),
        np.ones(len(rows)),
        np.arange(len(rows)),
    )
    if clusters is not None:
        own = pd.factorize(
            stratum * len(rows) + _codes(clusters, sample, counted, rows), sort=True
        )[0]
        copies = np.ones(own.max() + 1)
    elif given.kind == "frequency":
        copies = np.where(weights[members] > 0, weights[members], 1.0)
        weights = np.sign(weights)
    cluster[members], by_cluster = own, np.zeros(len(copies), dtype=np.intp)
    by_cluster[own] = stratum
    sampling = Sampling(weights, cluster, copies, by_cluster)
    _check_sizes(sampling, strata, rows, stratum)
    return sampling


def _codes(column: Column, sample: Sample, counted: Mask, rows: Integers) -> Integers:
    if count := np.count_nonzero(column.missing & counted):
        raise ValueError(
            f"{column.name} is missing (NaN) on {count:,} rows. Give every row a label."
        )
    if (
        sample.grouping is not None
        and (column.values != column.values[rows][sample.grouping.codes[0]])[counted].any()
    ):
        raise ValueError(
            f"{column.name} must be constant within each top-level group of the random effects."
        )
    return pd.factorize(column.values[rows], sort=True)[0]


def _check_sizes(
    sampling: Sampling, strata: Column | None, rows: Integers, stratum: Integers
) -> None:
    lonely = np.flatnonzero(sampling.sizes <= 1 + 1e-9)
    if len(lonely) and strata is not None:
        labels = strata.take(rows[np.isin(stratum, lonely)]).distinct()
        raise ValueError(
            f"The stratum {listing(labels)} has only one cluster, so its variance cannot be "
            "estimated. Merge it with a similar stratum."
        )
    if len(lonely):
        raise ValueError(
            "This cov_type needs at least two clusters, or rows (n_samples=1). Frequency weights "
            "that sum to 1 or less count as one row: use weight_type='probability'."
        )
