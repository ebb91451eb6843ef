"""What a fit remembers of its rows: counts for the summary, and sums that tell samples apart."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, label_text
from skcmp._model.sample import Sample
from skcmp._model.survey import overall_weights
from skcmp._model.system import System


class Fingerprint(NamedTuple):
    """Sums over the rows of one outcome column, which two fits to the same data have in common.

    Attributes
    ----------
    n_rows, n_exact : the rows that have the outcome, and those on which it is not censored.
    values : the sum of the values, and of their squares.
    order : the sum of the values, each times its position.
    weights : the sum of the weights; times the values; and times both values and positions.
    truncation : the number of finite truncation limits, and their sum.
    """

    n_rows: int
    values: tuple[float, float]
    order: float
    weights: tuple[float, float, float]
    n_exact: int
    truncation: tuple[int, float]

    @classmethod
    def of(cls, sample: Sample, column: str, members: list[int], weights: Floats) -> Fingerprint:
        """`members` are the equations that model the column."""
        rows, outcomes = sample.present[members].any(axis=0), [sample.outcomes[k] for k in members]
        values = sample.table[column].values
        if not rows.all():
            values, weights = values[rows], weights[rows]
        if not np.isfinite(values.sum()):
            values = np.where(np.isfinite(values), values, 0.0)
        placed = np.arange(len(values), dtype=float)
        placed *= values
        limits = [limit[np.isfinite(limit)] for data in outcomes for limit in data.truncation or ()]
        return cls(
            n_rows=len(values),
            values=(float(values.sum()), float(values @ values)),
            order=float(placed.sum()),
            weights=(float(weights.sum()), float(weights @ values), float(weights @ placed)),
            n_exact=sum(int(data.observation.has_kind("exact").sum()) for data in outcomes),
            truncation=(sum(map(len, limits)), float(sum(limit.sum() for limit in limits))),
        )


class SampleFacts(NamedTuple):
    """Counts are of rows, or sums of frequency weights.

    Attributes
    ----------
    n_dropped : the rows that left every equation because a regressor was missing.
    counts : for each equation, its "rows" and then those of each kind.
    fingerprints : by outcome column.
    """

    n_observations: float
    n_dropped: float
    counts: list[dict[str, float]]
    n_groups: dict[str, int]
    weighted: bool
    fingerprints: dict[str, Fingerprint]

    @classmethod
    def of(cls, system: System, sample: Sample) -> SampleFacts:
        weights, given = overall_weights(sample), sample.given_weights
        if given.kind == "frequency":
            copies = np.where(sample.used, weights, 1.0 if given.rows is None else given.rows)
        else:
            copies = np.ones(sample.n_rows)
        groups = zip(system.levels, sample.grouping.weights if sample.grouping else (), strict=True)
        return cls(
            n_observations=float(copies @ sample.used),
            n_dropped=float(copies[sample.dropped.any(axis=0) & ~sample.used].sum()),
            counts=[_counts(system, sample, k, copies) for k in range(len(system.components))],
            n_groups={level.column: len(of_groups) for level, of_groups in groups},
            weighted=given.given,
            fingerprints={
                column: Fingerprint.of(sample, column, members, weights)
                for column, members in system.modelled.items()
            },
        )


def _counts(system: System, sample: Sample, k: int, copies: Floats) -> dict[str, float]:
    family, data = system.components[k].family, sample.outcomes[k]
    of_rows, level = copies[data.rows.mask], data.observation.level
    counts = {"rows": float(of_rows.sum())}
    if family.labels is not None and level is not None:
        by_level = np.bincount(level, of_rows, len(family.labels))
        for label, count in zip(family.labels, by_level, strict=True):
            counts[f"at {label_text(label)}"] = float(count)
    for kind, mask in family.counts(data.observation).items():
        if mask.any():
            counts[kind] = float(of_rows @ mask)
    if system.selectors[k] and len(system.modelled[family.columns[0]]) == 1:
        in_selection = sample.present[sorted(system.selectors[k])].any(axis=0)
        unselected = in_selection & ~data.rows.mask & ~sample.dropped[k]
        counts["not selected"] = float(copies @ unselected)
    if sample.dropped[k].any():
        counts["dropped"] = float(copies @ sample.dropped[k])
    return counts
