"""What the families of counts share. A count y is the interval (y - 1, y]."""

from __future__ import annotations

import numpy as np

from skcmp._common import Floats, Mask, listing
from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp._likelihood.bounds import Bounds
from skcmp.equations._copula import (
    NumericCopulaFamily,
    Sloped,
    normal_scores,
    split_inputs,
)
from skcmp.equations._family import Marginal, Support
from skcmp.equations._labels import outcome_numbers
from skcmp.equations._observation import BOX, Observation

#: Past this, floats do not tell one whole number from the next.
_LARGEST_COUNT = 2.0**53


class CountFamily(NumericCopulaFamily):
    """The linear predictor is the logarithm of the mean, and `log_density` that of a count's
    probability."""

    least = 0.0

    @property
    def support(self) -> Support:
        return Support.COUNTABLE

    def observe(self, table: Table) -> Observation:
        return self.observe_values(read_counts(table[self.columns[0]]), table)

    def observe_values(self, values: Floats, table: Table) -> Observation:
        lower, upper = (np.where(limit < 0, -np.inf, limit) for limit in (values - 1, values))
        return Observation.of_one_form(BOX, lower, upper)

    def is_high(self, values: Floats, index: Floats, parameters: Floats) -> Mask:
        return values + 1 > np.exp(index)

    def bounds(self, observation: Observation, marginal: Marginal) -> Bounds:
        counts = observation.upper
        is_single = (
            (counts >= 0) & np.isfinite(counts) & (np.maximum(observation.lower, -1) == counts - 1)
        )
        if marginal.index is None or not (len(counts) and is_single.all()):
            return super().bounds(observation, marginal)
        with np.errstate(all="ignore"):
            return self._around(counts, marginal.index, marginal.parameters, derivatives=False)

    def _interval_bounds(
        self, lower: Floats, upper: Floats, inputs: Floats, derivatives: bool
    ) -> Bounds:
        return self._around(upper, *split_inputs(inputs), derivatives)

    def _around(
        self, counts: Floats, index: Floats, parameters: Floats, derivatives: bool
    ) -> Bounds:
        """From the tail beyond each count, and that tail with the count's probability added.

        So the gap between the two scores keeps its digits, however narrow a large count makes it.
        """
        high = counts > np.exp(index)
        beyond = counts - ~high
        outer = self.log_tail(np.maximum(beyond, 0), high, index, parameters, derivatives)
        outer.value[beyond < 0] = -np.inf
        inner = _log_sum(outer, self.log_density(counts, index, parameters))
        far, near = normal_scores(outer, high), normal_scores(inner, high)
        bounds = Bounds(
            np.where(high, near.value, far.value), np.where(high, far.value, near.value)
        )
        if far.slopes is None or near.slopes is None:
            return bounds
        return bounds._replace(
            d_lower=np.where(high, near.slopes, far.slopes),
            d_upper=np.where(high, far.slopes, near.slopes),
        )

    def quantile(self, scores: Floats, index: Floats, parameters: Floats) -> Floats:
        """The least count whose score is no lower: bracketed by doubling, and then by halving."""
        below, above = np.full(len(scores), -1.0), np.full(len(scores), np.inf)
        trial = np.minimum(np.floor(np.exp(index)), _LARGEST_COUNT)
        rows = np.arange(len(scores))
        while len(rows):
            short = self.scores(trial[rows], index[rows], parameters).value < scores[rows]
            below[rows[short]], above[rows[~short]] = trial[rows[short]], trial[rows[~short]]
            trial = np.where(np.isinf(above), 2 * below + 2, np.floor(0.5 * (below + above)))
            rows = np.flatnonzero((below < trial) & (trial < above))
        return above

    def at_values(self, values: Floats) -> list[Column]:
        return [Column(self.columns[0], values, "integer")]

    def mean(self, marginal: Marginal) -> Floats:
        assert marginal.index is not None
        return np.exp(marginal.index)

    def counts(self, observation: Observation) -> dict[str, Mask]:
        return {"at 0": observation.upper == 0}


def rough_log_means(observation: Observation, weights: Floats) -> Floats:
    """The logarithm of each count, moved halfway to their mean so that a zero has one."""
    counts = observation.upper
    return np.log(0.5 * (counts + (np.average(counts, weights=weights) or 1.0)))


def read_counts(column: Column) -> Floats:
    """The column's values, which must be whole numbers, 0 or more."""
    counts = outcome_numbers(column)
    if len(odd := counts[(counts < 0) | (counts != np.floor(counts)) | (counts > _LARGEST_COUNT)]):
        raise ValueError(
            f"The count {column.name!r} must be a whole number, 0 or more, but on {len(odd):,} "
            f"rows it is {listing(np.unique(odd), 3)}. Set any code for a missing value to NaN. "
            "For a rate, give the count and exposure=; for an amount, use Gamma."
        )
    return counts


def mean_count(column: Column) -> float:
    """The mean of the counts in training, which must not all be zero."""
    mean = float(read_counts(column).mean())
    if mean == 0:
        raise ValueError(
            f"The count {column.name!r} is 0 on every row that its equation uses. It must vary."
        )
    return mean


def _log_sum(first: Sloped, second: Sloped) -> Sloped:
    """log(exp(first) + exp(second)), with derivatives if both have them."""
    larger = np.maximum(first.value, second.value)
    one, other = np.exp(first.value - larger), np.exp(second.value - larger)
    total = one + other
    if first.slopes is None or second.slopes is None:
        return Sloped(larger + np.log(total))
    return Sloped(larger + np.log(total), (one * first.slopes + other * second.slopes) / total)
