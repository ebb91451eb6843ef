"""The outcomes' probabilities given the factors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers, Mask
from skcmp.normal._box import evaluate_box
from skcmp.normal._rule import Rule

#: Nodes times outcomes that are evaluated at once: the temporary arrays then fit the cache.
_CELLS = 32_768
_LOG_TWO_PI = np.log(2 * np.pi)
_UNIT_VARIANCE, _NO_KEYS = np.ones((1, 1, 1)), np.empty(0, dtype=np.uint64)


class Terms(NamedTuple):
    """At some nodes, the sum of the outcomes' log probabilities. And each one's derivatives by a
    shift of its interval, by its lower end and by its variance; `lower` is that end."""

    log_product: Floats
    by_shift: Floats
    by_lower_end: Floats
    by_variance: Floats
    lower: Floats

    @property
    def by_shift_twice(self) -> Floats:
        """By the heat equation. It lies between -1 and 0."""
        return 2 * self.by_variance - self.by_shift**2


@dataclass(frozen=True, eq=False)
class FactorIntegrand:
    """The bounds a and b, (n, J), and the `slopes` w, (J, K). An absent outcome is unbounded.

    Where an outcome is `exact`, its value is in `lower`.
    """

    lower: Floats
    upper: Floats
    exact: Mask
    slopes: Floats
    rule: Rule

    @cached_property
    def has_intervals(self) -> bool:
        """Whether any outcome has two ends."""
        return bool((np.isfinite(self.lower) & np.isfinite(self.upper) & ~self.exact).any())

    @cached_property
    def is_normal(self) -> bool:
        """Whether every outcome is exact or absent."""
        return bool((self.exact | (np.isinf(self.lower) & np.isinf(self.upper))).all())

    @cached_property
    def _has_exact(self) -> bool:
        return bool(self.exact.any())

    @cached_property
    def _squares(self) -> Floats:
        """Each outcome's w w', (J, K^2)."""
        return (self.slopes[:, :, None] * self.slopes[:, None]).reshape(len(self.slopes), -1)

    def rows_at_once(self, n_nodes: int) -> int:
        return max(_CELLS // (n_nodes * len(self.slopes)), 1)

    def sds_of_means(self, spread: Floats) -> Floats:
        """Of each w'f, (n, J), if f has the covariances `spread`."""
        return np.sqrt(spread.reshape(len(spread), -1) @ self._squares.T)

    def precision(self, curvatures: Floats) -> Floats:
        """I + sum_j curvature_j w_j w_j', (n, K, K)."""
        size = self.slopes.shape[1]
        return np.eye(size) + (np.clip(curvatures, 0, 1) @ self._squares).reshape(-1, size, size)

    def log_values(self, rows: Integers, factors: Floats) -> Floats:
        """The log of the whole integrand, (N,), for these rows (N,) at these factors (N, K)."""
        values, step = log_prior(factors), self.rows_at_once(1)
        for start in range(0, len(rows), step):
            batch = slice(start, start + step)
            means = factors[batch] @ self.slopes.T
            values[batch] += self.terms(rows[batch], means, gradient=False).log_product
        return values

    def terms(self, rows: Integers, means: Floats, gradient: bool = True) -> Terms:
        """Where the outcomes have the `means` w'f, (..., J), against which `rows` broadcast."""
        lower, upper = self.lower.take(rows, 0) - means, self.upper.take(rows, 0) - means
        if self._has_exact:
            exact = np.broadcast_to(self.exact[rows], means.shape)
            values = lower[exact]
            lower[exact], upper[exact] = -np.inf, np.inf
        bounds = lower.reshape(1, -1), upper.reshape(1, -1)
        box = evaluate_box(*bounds, _UNIT_VARIANCE, self.rule, _NO_KEYS, None, gradient)
        logp = box.logp.reshape(means.shape)
        if self._has_exact:
            logp[exact] = -0.5 * (values**2 + _LOG_TWO_PI)
        log_product = logp @ np.ones(len(self.slopes))
        if not gradient:
            return Terms(log_product, box.d_lower, box.d_lower, box.d_cov, lower)
        by_lower, by_upper, by_variance = (part.reshape(means.shape) for part in box[1:])
        by_shift = by_lower + by_upper
        if self._has_exact:
            by_shift[exact], by_variance[exact] = -values, 0.5 * (values**2 - 1)
        return Terms(log_product, by_shift, by_lower, by_variance, lower)


def log_prior(factors: Floats) -> Floats:
    """The standard normal log density of each of (..., K)."""
    size = factors.shape[-1]
    return -0.5 * (factors**2 @ np.ones(size) + size * _LOG_TWO_PI)
