"""A count whose variance is its mean."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from skcmp._common import Floats, Mask
from skcmp._data.table import Table
from skcmp.equations._copula import CopulaEquation, Sloped
from skcmp.equations._count import CountFamily, mean_count, rough_log_means
from skcmp.equations._family import Family, Start
from skcmp.equations._observation import Observation
from skcmp.equations._special import log_gamma_tail


class PoissonFamily(CountFamily):
    """F(k) = Q(k + 1, mean), the upper incomplete gamma, and dF(k) / d index = -mean f(k)."""

    def log_tail(
        self, values: Floats, upper: Mask, index: Floats, parameters: Floats, derivatives: bool
    ) -> Sloped:
        log_tail = log_gamma_tail(values + 1, index, ~upper)
        if not derivatives:
            return Sloped(log_tail)
        size = np.exp(index + self.log_density(values, index, parameters).value - log_tail)
        return Sloped(log_tail, np.where(upper, size, -size)[None])

    def log_density(self, values: Floats, index: Floats, parameters: Floats) -> Sloped:
        mean = np.exp(index)
        return Sloped(values * index - mean - gammaln(values + 1), (values - mean)[None])

    def start(
        self, observation: Observation, weights: Floats, centre: float, spread: float
    ) -> Start:
        return Start(rough_log_means(observation, weights), np.empty(0))


@dataclass(frozen=True, repr=False)
class Poisson(CopulaEquation):
    """A count with mean and variance ``exp(index)``.

    {copula}

    Parameters
    ----------
    formula : str
        Such as ``"claims ~ age + engine"``. The outcome holds whole numbers, 0 or more.
    {shared}
    """

    _title = "Poisson"

    def _learn(self, table: Table) -> Family:
        mean_count(table[self._outcomes[0]])  # For its errors.
        return PoissonFamily(columns=self._outcomes, dimensions=self._dimension(1.0))
