"""From the columns that describe how a sample was drawn to its design."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skcmp._common import Floats, Integers, Mask, listing
from skcmp._data.column import Column
from skcmp._data.misread import marks_missing
from skcmp._model.sample import Sample
from skcmp._model.survey_designs import ClusterDesign, ReplicateDesign, SurveyDesign, TwoWayDesign
from skcmp._model.system import System

#: Sums of weights are compared with whole numbers to within this.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class SurveyColumns:
    """What `fit` was told of the design."""

    clusters: tuple[Column, ...] = ()
    strata: Column | None = None
    population: Column | None = None
    replicate_weights: tuple[Column, ...] = ()

    def __post_init__(self) -> None:
        if len(self.clusters) > 2:
            raise ValueError(
                f"clusters has {len(self.clusters)} columns, but takes one or two. For clusters "
                "that are nested, give the highest level alone."
            )
        if self.replicate_weights and len(self.given) > 1:
            raise ValueError(
                f"replicate_weights describe the whole design, so {self.given[0]} does not apply. "
                "Give one or the other."
            )
        if len(self.clusters) == 2 and len(self.given) > 1:
            raise ValueError(
                f"Two-way clusters cannot be combined with {self.given[1]}. For a survey of "
                "several stages, give the first stage's clusters alone."
            )

    @property
    def given(self) -> list[str]:
        """The keywords that were used."""
        return [keyword for keyword, columns in vars(self).items() if columns]


def read_survey_design(
    system: System, sample: Sample, columns: SurveyColumns, replicate_scale: Any = None
) -> SurveyDesign:
    if columns.replicate_weights:
        return _replicate_design(system, sample, columns.replicate_weights, replicate_scale)
    if len(columns.clusters) < 2:
        return read_cluster_design(system, sample, columns)
    rows = _design_rows(sample, columns)
    first, second = (_codes(column, sample, rows) for column in columns.clusters)
    ways = tuple(
        _cluster_design(system, sample, columns, rows, labels)
        for labels in (first, second, _crossed(first, second))
    )
    return TwoWayDesign(ways[0].weights, ways)


def read_cluster_design(system: System, sample: Sample, columns: SurveyColumns) -> ClusterDesign:
    """Without clusters, each unit of the likelihood was drawn by itself."""
    rows = _design_rows(sample, columns)
    if columns.clusters:
        labels = _codes(columns.clusters[0], sample, rows)
    else:
        labels = _units(system, sample)
    return _cluster_design(system, sample, columns, rows, labels)


def unit_scores(sample: Sample, row_scores: Floats) -> Floats:
    """The units' scores from the rows', (rows, k). A group's is the weighted sum of its rows'."""
    if sample.grouping is None:
        return row_scores
    used, top_weights = sample.used, sample.grouping.weights[0]
    groups = sample.grouping.codes[0][used]
    within = overall_weights(sample)[used] / top_weights[groups]
    return np.transpose([np.bincount(groups, within * score) for score in row_scores[used].T])


def overall_weights(sample: Sample) -> Floats:
    """Each row's weight times those of its groups; 0 for a row that is not used."""
    weights = sample.used * (1.0 if sample.weights is None else sample.weights)
    if sample.grouping is not None:
        for codes, of_groups in zip(sample.grouping.codes, sample.grouping.weights, strict=True):
            weights = weights * of_groups[codes]
    return weights


def _design_rows(sample: Sample, columns: SurveyColumns) -> Mask:
    """The rows that count toward the numbers of clusters.

    In a survey, the rows that the fit uses are a domain. The others were drawn too, whatever kept
    them out: a weight of 0, `where`, or a missing value. They count if they have their labels,
    unless their whole stratum lies outside the domain.
    """
    weighted_clusters = columns.clusters and sample.given_weights.kind != "frequency"
    if sample.used.all() or not (columns.strata or columns.population or weighted_clusters):
        return sample.used
    outside = ~sample.used
    for column in columns.clusters:
        outside &= ~column.missing
    if columns.strata is not None:
        outside &= np.isin(columns.strata.values, columns.strata.values[sample.used])
    return sample.used | outside


def _cluster_design(
    system: System, sample: Sample, columns: SurveyColumns, rows: Mask, labels: Integers
) -> ClusterDesign:
    """The design over these rows. A cluster's label is read within its stratum."""
    stratum = np.zeros(sample.n_rows, dtype=np.intp)
    if columns.strata is not None:
        stratum = _codes(columns.strata, sample, rows)
    cluster = np.zeros(sample.n_rows, dtype=np.intp)
    keys = _crossed(stratum, labels)[rows]
    _, first, cluster[rows] = np.unique(keys, return_index=True, return_inverse=True)
    examples = np.flatnonzero(rows)[first]
    weights, unit_rows = _unit_weights_and_rows(sample)
    copies = np.ones(len(examples))
    if not columns.clusters and sample.given_weights.kind == "frequency":
        copies = _given_weights(system, sample)[examples]
        copies[cluster[unit_rows[weights > 0]]] = weights[weights > 0]
        weights = np.sign(weights)
    population = _population(columns.population, sample, stratum)
    design = ClusterDesign(weights, cluster[unit_rows], copies, stratum[examples], population)
    _check_sizes(design, columns, examples)
    return design


def _crossed(first: Integers, second: Integers) -> Integers:
    """A code for each pair of codes."""
    return first * (second.max() + 1) + second


def _unit_weights_and_rows(sample: Sample) -> tuple[Floats, Integers]:
    """The weight of each of the likelihood's units, and one of its rows."""
    if sample.grouping is not None:
        return sample.grouping.weights[0], sample.grouping.examples[0]
    return overall_weights(sample), np.arange(sample.n_rows)


def _given_weights(system: System, sample: Sample) -> Floats:
    """For each row, the weight of its unit before any rescaling; 1 where it has none, or 0."""
    weights = sample.given_weights.rows
    if system.levels:
        column = sample.given_weights.levels.get(system.levels[0].column)
        weights = None if column is None else sample.table[column].numbers()
    return np.ones(sample.n_rows) if weights is None else np.where(weights > 0, weights, 1.0)


def _units(system: System, sample: Sample) -> Integers:
    """A code for each row's top-level group; a row without one stands alone."""
    alone = np.arange(sample.n_rows)
    if not system.levels:
        return alone
    codes, labels = pd.factorize(sample.table[system.levels[0].column].values, sort=True)
    return np.where(codes < 0, len(labels) + alone, codes)


def _codes(column: Column, sample: Sample, rows: Mask) -> Integers:
    """The labels as 0, 1, ... on these rows, and 0 on the rest."""
    if count := np.count_nonzero(column.missing & rows):
        raise ValueError(
            f"{column.name} is missing (NaN) on {count:,} rows. Give every row a label."
        )
    _refuse_blanks(column.take(np.flatnonzero(rows)))
    codes = np.zeros(sample.n_rows, dtype=np.intp)
    codes[rows] = pd.factorize(column.values[rows], sort=True)[0]
    _check_constant_in_groups(column.name, codes, sample)
    return codes


def _refuse_blanks(column: Column) -> None:
    """Even as a category, a blank would make one cluster of all the rows that have none."""
    texts = (
        [label for label in column.distinct() if isinstance(label, str)]
        if column.labels is not None
        else []
    )
    if blanks := [text for text in texts if marks_missing(text)]:
        raise ValueError(
            f"{column.name} has the label {listing(blanks)}, which looks like a missing value. "
            "Give every row a label."
        )


def _check_constant_in_groups(name: str, values: np.ndarray, sample: Sample) -> None:
    if (grouping := sample.grouping) is None:
        return
    of_group = values[grouping.examples[0]][grouping.codes[0]]
    if (values != of_group)[sample.used].any():
        raise ValueError(
            f"{name} must be constant within each top-level group of the random effects."
        )


def _population(column: Column | None, sample: Sample, stratum: Integers) -> Floats:
    """The number of clusters in each stratum of the population."""
    population = np.full(stratum.max() + 1, np.inf)
    if column is None:
        return population
    counts, stratum = column.numbers(allow_infinite=True)[sample.used], stratum[sample.used]
    if count := np.count_nonzero(np.isnan(counts)):
        raise ValueError(
            f"{column.name} is missing (NaN) on {count:,} rows. Give each the number of clusters "
            "in its stratum of the population, or inf for no correction."
        )
    population[stratum] = counts
    if (population[stratum] != counts).any():
        raise ValueError(
            f"{column.name} must be the same on all rows of a stratum, or without strata on all "
            "rows: it is the number of clusters in that stratum of the population."
        )
    return population


def _check_sizes(design: ClusterDesign, columns: SurveyColumns, examples: Integers) -> None:
    """`examples` holds a row of each cluster."""
    sizes = design.sizes
    if (design.copies != 1).any() and (design.population <= sizes + _ROUNDING).any():
        raise ValueError(
            "The weights add up to the population, but weight_type='frequency' takes their sum "
            "for the size of the sample. Use weight_type='probability'."
        )
    if len(small := np.flatnonzero(design.population < sizes - _ROUNDING)):
        raise ValueError(
            f"population is {design.population[small[0]]:g} where the sample has "
            f"{sizes[small[0]]:,.0f} clusters, or rows. Give the number in the population, not "
            "the share that was sampled."
        )
    if (design.population <= sizes + _ROUNDING).all():
        raise ValueError(
            "population equals the size of the sample, so there is no sampling error. Leave it "
            "out, for standard errors about the process that made the population."
        )
    lonely = np.flatnonzero((sizes <= 1 + _ROUNDING) & (design.population > sizes))
    if len(lonely) and columns.strata is not None:
        labels = columns.strata.take(examples[np.isin(design.stratum, lonely)]).distinct()
        raise ValueError(
            f"The stratum {listing(labels)} has only one cluster, so its variance cannot be "
            "estimated. Merge it with a similar stratum. If these rows are part of a survey, pass "
            "all of its rows, and give the others a weight of 0."
        )
    if len(lonely) and columns.clusters:
        raise ValueError("clusters has only one label, but there must be at least two clusters.")
    if len(lonely):
        raise ValueError(
            "This cov_type needs at least two clusters, or rows (n_samples=1). Frequency weights "
            "that sum to 1 or less count as one row: use weight_type='probability'."
        )


def _replicate_design(
    system: System, sample: Sample, columns: tuple[Column, ...], scale: Any
) -> ReplicateDesign:
    """Under random effects, replicate weights take the place of the top-level groups' weights."""
    if len(columns) < 2:
        raise ValueError("replicate_weights needs a column for each of at least two replicates.")
    scales = _replicate_scales(scale, len(columns))
    weights, rows = _unit_weights_and_rows(sample)
    given = _given_weights(system, sample)
    multipliers = np.array([(_replicate(column, sample) / given)[rows] for column in columns])
    return ReplicateDesign(weights, multipliers, scales)


def _replicate_scales(scale: Any, count: int) -> Floats:
    if scale is None:
        raise ValueError(
            "replicate_weights needs the estimator's replicate_scale, which the survey's guide "
            "gives. For R replicates it is usually (R - 1) / R for a jackknife, 1 / R for balanced "
            "half-samples, 4 / R for successive differences, and 1 / (R - 1) for a bootstrap."
        )
    scales = np.asarray(scale)
    valid = scales.dtype.kind in "iuf" and scales.shape in ((), (count,))
    if not (valid and np.isfinite(scales).all() and (scales >= 0).all() and scales.any()):
        raise ValueError(
            f"replicate_scale must be a positive number, or one for each of the {count:,} columns "
            f"of replicate_weights, not {scale!r}."
        )
    return np.full(count, scales, dtype=np.float64)


def _replicate(column: Column, sample: Sample) -> Floats:
    """One replicate's weights; 0 on the rows that the fit does not use."""
    weights = np.where(sample.used, column.numbers(), 0.0)
    for bad, fault in ((np.isnan(weights), "missing (NaN)"), (weights < 0, "negative")):
        if bad.any():
            raise ValueError(
                f"The replicate weight {column.name!r} is {fault} on {bad.sum():,} rows. Give a "
                "row that the replicate leaves out the weight 0."
            )
    _check_constant_in_groups(f"The replicate weight {column.name!r}", weights, sample)
    return weights
