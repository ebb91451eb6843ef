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
    among,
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
    probability. Both it and `log_tail` are smooth in a count that is not whole."""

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

    def _interval_bounds(
        self, lower: Floats, upper: Floats, inputs: Floats, derivatives: bool
    ) -> Bounds:
        """The tail beyond each count, and that tail with the count's own probability added.

        So the gap between the two scores keeps its digits, however narrow a large count makes it.
        """
        index, parameters = split_inputs(inputs)
        high = upper > np.exp(index)
        beyond = np.where(high, upper, lower)
        some = np.isfinite(beyond)
        outer = self.log_tail(beyond[some], high[some], index[some], parameters, derivatives)
        outer = among(outer, some, beyond)
        inner = _log_sum(outer, self.log_density(upper, index, parameters))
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
        whole = (np.nan_to_num(values) % 1 == 0).all()
        return [Column(self.columns[0], values, "integer" if whole else "number")]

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
    total = np.logaddexp(first.value, second.value)
    if first.slopes is None or second.slopes is None:
        return Sloped(total)
    slopes = np.exp(first.value - total) * first.slopes
    return Sloped(total, slopes + np.exp(second.value - total) * second.slopes)
