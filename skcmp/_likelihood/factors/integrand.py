"""The outcomes' probabilities given the factors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers, Mask
from skcmp.normal._box import evaluate_box
from skcmp.normal._rule import Rule

#: Nodes times outcomes that are evaluated at once: the temporary arrays then fit the cache.
_CELLS = 16_384
_LOG_TWO_PI = np.log(2 * np.pi)
_UNIT_VARIANCE, _NO_KEYS = np.ones((1, 1, 1)), np.empty(0, dtype=np.uint64)


class Terms(NamedTuple):
    """Each outcome's log probability at some nodes, and its derivatives by a shift of its interval
    and by its lower end; `lower` is that end."""

    logp: Floats
    by_shift: Floats
    by_lower_end: Floats
    by_variance: Floats
    lower: Floats

    @property
    def by_shift_twice(self) -> Floats:
        """By the heat equation. It lies between -1 and 0."""
        return 2 * self.by_variance - self.by_shift**2

    def second_by_lower_end(self) -> tuple[Floats, Floats]:
        """The derivatives of `by_lower_end` by a shift, and by the lower end."""
        slope, lower = self.by_lower_end, np.where(np.isfinite(self.lower), self.lower, 0.0)
        return -slope * (lower + self.by_shift), -slope * (lower + slope)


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
    def _has_exact(self) -> bool:
        return bool(self.exact.any())

    @cached_property
    def squares(self) -> Floats:
        """Each outcome's w w', (J, K^2)."""
        return (self.slopes[:, :, None] * self.slopes[:, None]).reshape(len(self.slopes), -1)

    def batches(self, count: int) -> Iterator[slice]:
        size = _CELLS // len(self.slopes)
        return (slice(start, start + size) for start in range(0, count, size))

    def precision(self, curvatures: Floats) -> Floats:
        """I + sum_j curvature_j w_j w_j', (n, K, K)."""
        size = self.slopes.shape[1]
        return np.eye(size) + (np.clip(curvatures, 0, 1) @ self.squares).reshape(-1, size, size)

    def log_values(self, rows: Integers, factors: Floats) -> Floats:
        """The log of the whole integrand, (N,), for these rows (N,) at these factors (N, K)."""
        values = log_prior(factors)
        for batch in self.batches(len(rows)):
            means = factors[batch] @ self.slopes.T
            values[batch] += self.terms(rows[batch], means, gradient=False).logp.sum(axis=1)
        return values

    def terms(self, rows: Integers, means: Floats, gradient: bool = True) -> Terms:
        """Where the outcomes have the `means` w'f, (N, J)."""
        lower, upper = self.lower[rows] - means, self.upper[rows] - means
        if self._has_exact:
            exact = self.exact[rows]
            values = lower[exact]
            lower[exact], upper[exact] = -np.inf, np.inf
        bounds = lower.reshape(1, -1), upper.reshape(1, -1)
        box = evaluate_box(*bounds, _UNIT_VARIANCE, self.rule, _NO_KEYS, None, gradient)
        logp = box.logp.reshape(means.shape)
        if self._has_exact:
            logp[exact] = -0.5 * (values**2 + _LOG_TWO_PI)
        if not gradient:
            return Terms(logp, box.d_lower, box.d_lower, box.d_cov, lower)
        by_lower, by_upper, by_variance = (part.reshape(means.shape) for part in box[1:])
        by_shift = by_lower + by_upper
        if self._has_exact:
            by_shift[exact], by_variance[exact] = -values, 0.5 * (values**2 - 1)
        return Terms(logp, by_shift, by_lower, by_variance, lower)


def log_prior(factors: Floats) -> Floats:
    """The standard normal log density of each of (N, K)."""
    return -0.5 * (np.einsum("nk,nk->n", factors, factors) + factors.shape[1] * _LOG_TWO_PI)
