"""A count whose variance exceeds its mean.

With the size r = 1 / dispersion, q = mean / (r + mean) and p = 1 - q:

    f(k) = Gamma(r + k) / (Gamma(r) k!) p^r q^k,    F(k) = I_p(r, k + 1),
    dF(k) / d index = -(r + k) q f(k)
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln

from skcmp._common import Floats, Integers, Mask
from skcmp._data.table import Table
from skcmp.equations._copula import CopulaEquation, Sloped
from skcmp.equations._count import CountFamily, mean_count, rough_log_means
from skcmp.equations._family import Family, Parameter, Start
from skcmp.equations._observation import Observation
from skcmp.equations._special import log_beta_tail, log_rising, slope_in_logarithm

#: Up to this count, adding up probabilities is quicker than the incomplete beta function.
_LONGEST_SUM = 64
#: One minus such a sum keeps 13 digits while it is above this.
_LEAST_COMPLEMENT = 1e-3
#: A sum below this may have lost terms to underflow.
_LEAST_SUM = 1e-200
#: Extra variance, as a share of the Poisson's at the mean count: the least that a search starts
#: from, and the most that is taken for none.
_LEAST_START, _NEGLIGIBLE = 0.1, 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class NegativeBinomialFamily(CountFamily):
    #: The mean of the counts in training.
    typical_count: float

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (self._parameter("dispersion"),)

    def log_density(self, values: Floats, index: Floats, parameters: Floats) -> Sloped:
        size, mean = 1 / parameters[0], np.exp(index)
        minus_log_p, q = np.log1p(mean / size), mean / (size + mean)
        coefficient, by_log_size = _log_coefficients(values, size)
        by_index = values - (size + values) * q
        by_dispersion = size * minus_log_p - by_log_size - (size + values) * q
        log_density = coefficient + values * index - (size + values) * minus_log_p
        return Sloped(log_density, np.array([by_index, by_dispersion]))

    def log_tail(
        self, values: Floats, upper: Mask, index: Floats, parameters: Floats, derivatives: bool
    ) -> Sloped:
        below, slopes = _summed(values, np.exp(index), 1 / parameters[0], derivatives)
        tail = np.where(upper, 1 - below, below)
        usable = (tail > np.where(upper, _LEAST_COMPLEMENT, _LEAST_SUM)) & (tail <= 1)
        rest = np.flatnonzero(~usable)
        tail[rest] = 1.0
        if slopes is not None:
            slopes /= np.where(upper, -tail, tail)
        log_tail = np.log(tail)
        if len(rest):
            part = self._from_beta(values[rest], upper[rest], index[rest], parameters, derivatives)
            log_tail[rest] = part.value
            if slopes is not None:
                slopes[:, rest] = part.slopes
        return Sloped(log_tail, slopes)

    def _from_beta(
        self, values: Floats, upper: Mask, index: Floats, parameters: Floats, derivatives: bool
    ) -> Sloped:
        def at(dispersion: float) -> Floats:
            size, log_odds = 1 / dispersion, index + np.log(dispersion)
            a, b = np.where(upper, values + 1, size), np.where(upper, size, values + 1)
            return log_beta_tail(a, b, np.where(upper, log_odds, -log_odds))

        log_tail = at(parameters[0])
        if not derivatives:
            return Sloped(log_tail)
        size, mean = 1 / parameters[0], np.exp(index)
        ratio = np.exp(self.log_density(values, index, parameters).value - log_tail)
        by_index = np.where(upper, ratio, -ratio) * (size + values) * mean / (size + mean)
        return Sloped(log_tail, np.array([by_index, slope_in_logarithm(at, parameters[0])]))

    def start(
        self, observation: Observation, weights: Floats, centre: float, spread: float
    ) -> Start:
        """The dispersion that matches the counts' variance, as if nothing explained them."""
        mean = np.average(observation.upper, weights=weights) or self.typical_count
        variance = np.average((observation.upper - mean) ** 2, weights=weights)
        dispersion = max(variance / mean - 1, _LEAST_START) / mean
        return Start(rough_log_means(observation, weights), np.array([min(dispersion, 1.0)]))

    def boundaries(self, parameters: Floats) -> dict[int, str]:
        if parameters[0] * self.typical_count > _NEGLIGIBLE:
            return {}
        return {
            0: "is at its boundary of 0: the counts vary no more than a Poisson's. Use Poisson."
        }


def _log_coefficients(counts: Floats, size: float) -> tuple[Floats, Floats]:
    """log(Gamma(r + k) / (Gamma(r) r^k k!)), and its slope in log r; from a table where that is
    shorter than the counts."""
    largest = counts.max(initial=0.0)
    if largest + 1 < len(counts):
        table, slopes = _log_coefficients(np.arange(largest + 1), size)
        places = counts.astype(np.intp)
        return table[places], slopes[places]
    value, slope = log_rising(size, counts)
    return value - gammaln(counts + 1), slope


def _summed(counts: Floats, mean: Floats, size: float, derivatives: bool) -> Sloped:
    """F at counts up to `_LONGEST_SUM`, and NaN at greater ones.

    F(k) is p^r times the sum of c_j (r q)^j up to j = k, with the c_j of `_log_coefficients`. Its
    slopes take the same sum with the weights j, and -dlog c_j / dlog r.
    """
    n_terms = np.where(counts <= _LONGEST_SUM, counts + 1, 0).astype(np.int8)
    j = np.arange(n_terms.max(initial=0))
    c = np.cumprod(np.append(1.0, (1 + j / size) / (j + 1)))[:-1]
    weights = [c, c * j, c * (np.cumsum(j / (size + j)) - j / (size + j))] if derivatives else [c]
    q, minus_log_p = mean / (size + mean), np.log1p(mean / size)
    sums = _partial_sums(np.array(weights), size * q, n_terms) * np.exp(-size * minus_log_p)
    below = np.where(n_terms > 0, sums[0], np.nan)
    if not derivatives:
        return Sloped(below)
    shared = q * (size * below + sums[1])
    by_dispersion = size * minus_log_p * below + sums[2] - shared
    return Sloped(below, np.array([sums[1] - shared, by_dispersion]))


def _partial_sums(coefficients: Floats, x: Floats, n_terms: Integers) -> Floats:
    """Power series (any, terms) at each row's x, cut after its `n_terms`; shape (any, rows).

    By Horner's rule, on the rows sorted so that those which have a term are the first.
    """
    order = np.argsort(-n_terms, kind="stable")
    n_with_term = len(x) - np.cumsum(np.bincount(n_terms))[:-1]
    x, sums = x[order], np.zeros((len(coefficients), len(x)))
    for column, n_rows in zip(coefficients.T[::-1, :, None], n_with_term[::-1], strict=True):
        first = sums[:, :n_rows]
        first *= x[:n_rows]
        first += column
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    return sums.take(place, axis=1)


@dataclass(frozen=True, repr=False)
class NegativeBinomial(CopulaEquation):
    """A count with mean ``mu = exp(index)`` and variance ``mu + dispersion * mu**2``.

    The dispersion is ``dispersion.<name>`` in ``params_``.

    {copula}

    Parameters
    ----------
    formula : str
        Such as ``"visits ~ age + insured"``. The outcome holds whole numbers, 0 or more.
    {shared}
    """

    _title = "negative binomial"

    def _learn(self, table: Table) -> Family:
        return NegativeBinomialFamily(
            columns=self._outcomes,
            dimensions=self._dimension(1.0),
            typical_count=mean_count(table[self._outcomes[0]]),
        )

    def _outcome_facts(self, family: Family) -> dict[str, Any]:
        assert isinstance(family, NegativeBinomialFamily)
        return {"labels": None, "mean": family.typical_count}

    def _restore(self, labels: np.ndarray | None, mean: float = 1.0) -> Family:
        dimensions = self._dimension(1.0)
        return NegativeBinomialFamily(
            columns=self._outcomes, dimensions=dimensions, typical_count=mean
        )
