"""The sampling design: which units were drawn together, and in which strata."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from skcmp._common import Floats, Integers, Mask, listing
from skcmp._data.column import Column
from skcmp._model.sample import Sample
from skcmp._model.system import System

#: Beyond this many draws, a bootstrap of frequencies does not make them one by one.
_MOST_SINGLE_DRAWS = 1_000_000


@dataclass(frozen=True, eq=False)
class SurveyDesign:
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
        sizes = self.sizes
        totals = _sums(self.cluster, self.weights, len(self.copies)) @ scores
        means = _sums(self.stratum, self.copies, len(sizes)) @ totals / sizes[:, None]
        totals -= means[self.stratum]
        totals *= np.sqrt(self.copies * (sizes / (sizes - 1))[self.stratum])[:, None]
        return totals.T @ totals

    def bootstrap(self, rng: np.random.Generator) -> Floats:
        """Multipliers of the units' weights. In strata, Rao and Wu's: n - 1 draws, scaled up."""
        sizes = self.sizes.astype(np.int64)
        counts = sizes - 1 if len(sizes) > 1 else sizes
        one_by_one = sizes.sum() <= max(_MOST_SINGLE_DRAWS, len(self.copies))
        drawn = (self._draw_singly if one_by_one else self._draw_in_bulk)(rng, sizes, counts)
        return (drawn * (sizes / counts)[self.stratum] / self.copies)[self.cluster]

    def _draw_singly(self, rng: np.random.Generator, sizes: Integers, counts: Integers) -> Integers:
        """How often each sampling unit is drawn: the same for frequencies as for repeated rows."""
        owners = np.argsort(self.stratum, kind="stable")
        owners = np.repeat(owners, self.copies[owners].astype(np.intp))
        firsts = np.repeat(np.cumsum(sizes) - sizes, counts)
        places = firsts + rng.integers(np.repeat(sizes, counts))
        return np.bincount(owners[places], minlength=len(self.copies))

    def _draw_in_bulk(
        self, rng: np.random.Generator, sizes: Integers, counts: Integers
    ) -> Integers:
        drawn = np.empty(len(self.copies), dtype=np.int64)
        for stratum, (size, count) in enumerate(zip(sizes, counts, strict=True)):
            own = self.stratum == stratum
            drawn[own] = rng.multinomial(count, self.copies[own] / size)
        return drawn

    def jackknife(self, left_out: int) -> Floats:
        """Multipliers that leave out one copy of a sampling unit, and scale up its stratum."""
        size = self.sizes[self.stratum[left_out]]
        multipliers = np.where(self.stratum == self.stratum[left_out], size / (size - 1), 1.0)
        multipliers[left_out] *= 1 - 1 / self.copies[left_out]
        return multipliers[self.cluster]


def _sums(codes: Integers, weights: Floats, size: int) -> sparse.csc_array:
    return sparse.csc_array((weights, codes, np.arange(len(codes) + 1)), shape=(size, len(codes)))


def read_survey_design(
    system: System, sample: Sample, clusters: Column | None, strata: Column | None
) -> SurveyDesign:
    """The design. Without `clusters`, each row or top-level group was drawn by itself."""
    frequencies = sample.given_weights.kind == "frequency"
    counted = sample.used
    if strata is not None or (clusters is not None and not frequencies):
        # A survey's rows of weight 0 are outside the subpopulation, but inside the design.
        counted = counted | ~sample.given_weights.active(sample.table)
    stratum = (
        np.zeros(sample.n_rows, np.intp) if strata is None else _codes(strata, sample, counted)
    )
    within = _units(system, sample) if clusters is None else _codes(clusters, sample, counted)
    cluster = np.zeros(sample.n_rows, dtype=np.intp)
    keys = (stratum * (within.max() + 1) + within)[counted]
    _, first, cluster[counted] = np.unique(keys, return_index=True, return_inverse=True)
    examples = np.flatnonzero(counted)[first]
    weights, rows = _weights_and_rows(sample)
    cluster, copies = cluster[rows], np.ones(len(examples))
    if clusters is None and frequencies:
        copies[cluster[weights > 0]] = weights[weights > 0]
        weights = np.sign(weights)
    survey = SurveyDesign(weights, cluster, copies, stratum[examples])
    _check_sizes(survey, strata, examples)
    return survey


def _weights_and_rows(sample: Sample) -> tuple[Floats, Integers]:
    """The weight of each of the likelihood's units, and one of its rows."""
    if sample.grouping is not None:
        return sample.grouping.weights[0], sample.grouping.examples[0]
    weights = sample.used * (1.0 if sample.weights is None else sample.weights)
    return weights, np.arange(sample.n_rows)


def _units(system: System, sample: Sample) -> Integers:
    """A code for each row's top-level group; a row without one stands alone."""
    alone = np.arange(sample.n_rows)
    if not system.levels:
        return alone
    codes, labels = pd.factorize(sample.table[system.levels[0].column].values, sort=True)
    return np.where(codes < 0, len(labels) + alone, codes)


def _codes(column: Column, sample: Sample, counted: Mask) -> Integers:
    """The labels as 0, 1, ... on the `counted` rows, and 0 on the rest."""
    if count := np.count_nonzero(column.missing & counted):
        raise ValueError(
            f"{column.name} is missing (NaN) on {count:,} rows. Give every row a label."
        )
    codes = np.zeros(sample.n_rows, dtype=np.intp)
    codes[counted] = pd.factorize(column.values[counted], sort=True)[0]
    if (grouping := sample.grouping) is not None:
        of_group = codes[grouping.examples[0]][grouping.codes[0]]
        if (codes != of_group)[sample.used].any():
            raise ValueError(
                f"{column.name} must be constant within each top-level group of the random effects."
            )
    return codes


def _check_sizes(survey: SurveyDesign, strata: Column | None, examples: Integers) -> None:
    """`examples` holds a row of each sampling unit."""
    lonely = np.flatnonzero(survey.sizes <= 1 + 1e-9)
    if len(lonely) and strata is not None:
        labels = strata.take(examples[np.isin(survey.stratum, lonely)]).distinct()
        raise ValueError(
            f"The stratum {listing(labels)} has only one cluster, so its variance cannot be "
            "estimated. Merge it with a similar stratum."
        )
    if len(lonely):
        raise ValueError(
            "This cov_type needs at least two clusters, or rows (n_samples=1). Frequency weights "
            "that sum to 1 or less count as one row: use weight_type='probability'."
        )
