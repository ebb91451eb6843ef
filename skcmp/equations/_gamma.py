"""A positive amount, such as a cost, whose standard deviation is in proportion to its mean."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from skcmp._common import Floats, Mask
from skcmp._data.table import Table
from skcmp.equations._copula import CopulaEquation, PositiveFamily, Sloped, refuse_constant
from skcmp.equations._family import Family, Marginal, Parameter, Start
from skcmp.equations._observation import EXACT, Observation
from skcmp.equations._special import log_gamma_tail, slope_in_logarithm


class GammaFamily(PositiveFamily):
    """With x = shape y / mean, F(y) = P(shape, x), and y f(y) = x^shape exp(-x) / Gamma(shape),
    which is also -dF / d index."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (self._parameter("shape"),)

    def observe(self, table: Table) -> Observation:
        advice = "Model the zeros with a Probit, and keep them out of this equation with where=."
        values = self.read_positive(table, advice)
        return Observation.of_one_form(EXACT, values, values)

    def is_high(self, values: Floats, index: Floats, parameters: Floats) -> Mask:
        return values > np.exp(index)

    def log_tail(
        self, values: Floats, upper: Mask, index: Floats, parameters: Floats, derivatives: bool
    ) -> Sloped:
        log_values = np.log(values)

        def at(shape: float) -> Floats:
            return log_gamma_tail(shape, np.log(shape) + log_values - index, upper)

        log_tail = at(parameters[0])
        if not derivatives:
            return Sloped(log_tail)
        size = np.exp(log_values + self.log_density(values, index, parameters).value - log_tail)
        by_shape = slope_in_logarithm(at, parameters[0])
        return Sloped(log_tail, np.array([np.where(upper, size, -size), by_shape]))

    def log_density(self, values: Floats, index: Floats, parameters: Floats) -> Sloped:
        shape, log_values = parameters[0], np.log(values)
        log_x = np.log(shape) + log_values - index
        x = np.exp(log_x)
        log_density = shape * log_x - x - special.gammaln(shape) - log_values
        by_shape = shape * (log_x + 1 - special.psi(shape)) - x
        return Sloped(log_density, np.array([x - shape, by_shape]))

    def quantile(self, scores: Floats, index: Floats, parameters: Floats) -> Floats:
        shape, high, x = parameters[0], scores > 0, special.ndtr(-np.abs(scores))
        x[high] = special.gammainccinv(shape, x[high])
        x[~high] = special.gammaincinv(shape, x[~high])
        return np.exp(index) * x / shape

    def mean(self, marginal: Marginal) -> Floats:
        assert marginal.index is not None
        return np.exp(marginal.index)

    def start(
        self, observation: Observation, weights: Floats, centre: float, spread: float
    ) -> Start:
        """The gap between the log of the mean and the mean of the logs is about 1 / (2 shape)."""
        values = observation.lower
        mean = np.average(values, weights=weights)
        gap = np.log(mean) - np.average(np.log(values), weights=weights)
        return Start(np.log(0.5 * (values + mean)), np.array([0.5 / gap if gap > 0 else 1.0]))


@dataclass(frozen=True, repr=False)
class Gamma(CopulaEquation):
    """A positive outcome with mean ``mu = exp(index)`` and variance ``mu**2 / shape``.

    The shape is ``shape.<name>`` in ``params_``.

    {copula}

    Parameters
    ----------
    formula : str
        Such as ``"spending ~ age + insured"``. Every value must be above zero.
    {shared}
    """

    _title = "gamma"

    def _learn(self, table: Table) -> Family:
        refuse_constant(table[self._outcomes[0]])
        return GammaFamily(columns=self._outcomes, dimensions=self._dimension(1.0))
