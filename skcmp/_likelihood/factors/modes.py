"""The peak of each row's integrand, which is log-concave and so has only one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers, Mask
from skcmp._likelihood.factors.integrand import FactorIntegrand, log_prior

#: A mode is found once its Newton decrement is below this. Even at an edge that takes few steps.
_MODE_TOL, _MOST_STEPS = 1e-8, 60


class Modes(NamedTuple):
    """For each of the `rows`, the mode (n, K), the log integrand there, and minus its Hessian
    (n, K, K)."""

    rows: Integers
    factors: Floats
    peak: Floats
    precision: Floats

    def take(self, which: Mask) -> Modes:
        return Modes(*(field[which] for field in self))


def find_modes(integrand: FactorIntegrand) -> Modes:
    """By Newton's method from zero, halving a row's step while it leads downhill."""
    count, size = len(integrand.lower), integrand.slopes.shape[1]
    factors, steps = np.zeros((count, size)), np.zeros((count, size))
    peak, precision = np.full(count, -np.inf), np.tile(np.eye(size), (count, 1, 1))
    rows = np.arange(count)
    for _ in range(_MOST_STEPS):
        trial = factors[rows] + steps[rows]
        terms = integrand.terms(rows, trial @ integrand.slopes.T)
        value = log_prior(trial) + terms.log_product
        uphill = value > peak[rows]
        moved, halved = rows[uphill], rows[~uphill]
        factors[moved], peak[moved] = trial[uphill], value[uphill]
        precision[moved] = integrand.precision(-terms.by_shift_twice[uphill])
        gradient = -(trial + terms.by_shift @ integrand.slopes)[uphill]
        steps[moved] = np.linalg.solve(precision[moved], gradient[:, :, None])[:, :, 0]
        steps[halved] /= 2
        rows = rows[
            np.einsum("na,nab,nb->n", steps[rows], precision[rows], steps[rows]) > _MODE_TOL
        ]
        if not len(rows):
            break
    return Modes(np.arange(count), factors, peak, precision)


def unit_axes(precision: Floats) -> Floats:
    """Rows that each have length 1 under the precision, and are orthogonal; (n, K, K)."""
    return np.linalg.inv(np.linalg.cholesky(precision))


def volumes(axes: Floats) -> Floats:
    return np.diagonal(axes, axis1=1, axis2=2).prod(axis=1)
