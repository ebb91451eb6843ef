"""Each row's nodes: the distribution of its factors given its outcomes, as a discrete one.

A row gets a Gauss-Hermite rule about its mode (Liu and Pierce 1994), and a short one first if its
integrand is smooth, as it is with many outcomes. That fails where a small unique variance cuts the
integrand off at a sharp edge. Such a row gets a `lattice` instead.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import eval_hermitenorm, gammaln

from skcmp._common import Floats, Integers, Mask
from skcmp._likelihood.factors.integrand import FactorIntegrand, Terms, log_prior
from skcmp._likelihood.factors.lattice import lattice_rules
from skcmp._likelihood.factors.modes import find_modes, unit_axes, volumes
from skcmp._likelihood.quadrature import grid, points_per_dimension

#: The error that Gauss-Hermite may make on a row is (this / points)^6: 1e-5 for 12 points.
_TOLERANCE_SCALE, _TOLERANCE_POWER = 1.76, 6
#: A row is smooth if no outcome's mean has a posterior sd above the first, in sds of its unique
#: error. With two or three factors, `_errors` then overstates by more than the second, as measured.
_SMOOTH_SD, _OVERSTATEMENT = 0.75, 30
#: With more factors than this, a lattice has too many nodes.
_MOST_LATTICE_FACTORS = 3
#: Where all outcomes are exact the posterior is normal, and this order is exact for a Hessian.
_ORDER_IF_NORMAL = 3


class FactorPosterior(NamedTuple):
    """For some `rows` (n,): the logs of their integrals, their nodes' `factors` (n, Q, K), the
    nodes' `shares` of the integral (n, Q), and the `terms` there (n, Q, J)."""

    rows: Integers
    log_integrals: Floats
    factors: Floats
    shares: Floats
    terms: Terms

    def take(self, which: Mask) -> FactorPosterior:
        if which.all():
            return self
        terms = Terms(*(field[which] if field.size else field for field in self.terms))
        rows, log_integrals, factors, shares = (field[which] for field in self[:4])
        return FactorPosterior(rows, log_integrals, factors, shares, terms)

    @property
    def offsets(self) -> Floats:
        """Of the factors from their means, (n, Q, K)."""
        return self.factors - self.shares[:, None] @ self.factors

    @property
    def spread(self) -> Floats:
        """The factors' covariances, (n, K, K)."""
        offsets = self.offsets
        return (offsets.swapaxes(1, 2) * self.shares[:, None]) @ offsets

    @property
    def multipliers(self) -> Floats:
        """1 and then each factor, (n, 1 + K, Q)."""
        ones = np.ones_like(self.shares[:, None])
        return np.concatenate([ones, self.factors.swapaxes(1, 2)], axis=1)


def posteriors(
    integrand: FactorIntegrand, points: int, gradient: bool
) -> Iterator[FactorPosterior]:
    """Every row once, in batches. Without `gradient`, the terms have no derivatives."""
    rules, size = _Rules(integrand, gradient), integrand.slopes.shape[1]
    pending = np.ones(len(integrand.lower), dtype=bool)
    order = _ORDER_IF_NORMAL if integrand.is_normal else points_per_dimension(points, [size])
    if integrand.is_normal or size > _MOST_LATTICE_FACTORS:
        yield from rules.gauss_hermite(pending, order)
        return
    smooth = rules.smooth() & (size > 1)
    tolerance = (_TOLERANCE_SCALE / points) ** _TOLERANCE_POWER
    tolerances = tolerance * np.where(smooth, _OVERSTATEMENT, 1)
    if size == 2:  # One factor has few nodes as it is, and three already share the points.
        failed = yield from rules.within(tolerances, smooth, order // 2 + 1)
        pending = ~smooth | failed
    rough = yield from rules.within(tolerances, pending, order)
    if rough.any():
        yield from rules.lattice(rough, points)


class _Rules:
    """Each method integrates the `chosen` rows."""

    def __init__(self, integrand: FactorIntegrand, gradient: bool) -> None:
        self.integrand, self.gradient, self.modes = integrand, gradient, find_modes(integrand)
        self.axes = unit_axes(self.modes.precision)
        self.spread = self.axes.swapaxes(1, 2) @ self.axes

    def smooth(self) -> Mask:
        return self.integrand.sds_of_means(self.spread).max(axis=1) < _SMOOTH_SD

    def gauss_hermite(self, chosen: Mask, order: int) -> Iterator[FactorPosterior]:
        standard, weights = grid(self.axes.shape[1], order)
        log_weights = np.log(weights) - log_prior(standard)
        members, step = np.flatnonzero(chosen), self.integrand.rows_at_once(len(weights))
        for start in range(0, len(members), step):
            rows = members[start : start + step]
            factors = self.modes.factors[rows, None] + standard @ self.axes[rows]
            yield self._at(rows, factors, log_weights + np.log(volumes(self.axes[rows]))[:, None])

    def within(
        self, tolerances: Floats, chosen: Mask, order: int
    ) -> Generator[FactorPosterior, None, Mask]:
        """Gauss-Hermite where it is accurate enough. Returns the other rows, and learns their
        `spread`."""
        failed = np.zeros_like(chosen)
        for posterior in self.gauss_hermite(chosen, order):
            rows = posterior.rows
            failed[rows] = _errors(posterior, order) > tolerances[rows]
            if failed[rows].any():
                self.spread[rows] = posterior.spread
            if not failed[rows].all():
                yield posterior.take(~failed[rows])
        return failed

    def lattice(self, chosen: Mask, points: int) -> Iterator[FactorPosterior]:
        modes = self.modes.take(chosen)
        for rule in lattice_rules(self.integrand, modes, self.spread[chosen], points):
            yield self._at(*rule)

    def _at(self, rows: Integers, factors: Floats, log_weights: Floats) -> FactorPosterior:
        integrand, peak = self.integrand, self.modes.peak[rows]
        terms = integrand.terms(rows[:, None], factors @ integrand.slopes.T, self.gradient)
        masses = np.exp(log_prior(factors) + terms.log_product - peak[:, None] + log_weights)
        totals = masses.sum(axis=1)
        return FactorPosterior(
            rows, peak + np.log(totals), factors, masses / totals[:, None], terms
        )


def _errors(posterior: FactorPosterior, order: int) -> Floats:
    """An estimate of each row's relative error under Gauss-Hermite.

    In Hermite polynomials, the error is the integrand's coefficient of degree 2 `order`. While they
    fall geometrically, that is the square of the last ones that the rule can measure.
    """
    coefficients = posterior.shares @ _last_polynomials(posterior.factors.shape[2], order)
    return (coefficients**2).sum(axis=1)


@lru_cache(maxsize=16)
def _last_polynomials(size: int, order: int) -> Floats:
    """At the rule's nodes, the orthonormal polynomials of the two highest total degrees."""
    standard, degrees = grid(size, order)[0], np.indices((order,) * size).reshape(size, -1).T
    degrees = degrees[np.isin(degrees.sum(axis=1), (max(order - 2, 1), order - 1))]
    by_factor = eval_hermitenorm(degrees, standard[:, None]) * np.exp(-0.5 * gammaln(degrees + 1))
    return by_factor.prod(axis=2)
