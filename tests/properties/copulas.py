"""Outcomes that are not normal: each is F^-1(Phi(e)), where F depends on the index.

Their latent variable is the error e alone.
"""

import functools

import numpy as np
from scipy import special, stats

from properties.outcomes import Dimension, Measured, OrderedProbit, Outcome

#: Quantiles that are slow to find are interpolated between these errors, to about 1e-6.
GRID = np.linspace(-8, 8, 4001)


class Copula(Outcome):
    is_copula = True

    def dimensions(self, regressors):
        return [Dimension(self.name, regressors, self.has_intercept)]

    def parameter(self, world, key):
        return world.model.params[f"{key}.{self.name}"]

    def realise(self, world):
        return self.quantile(world, world.predictor(self.name), world.latent(self.name))

    def quantile(self, world, index, error):
        raise NotImplementedError

    def ranged(self, world):
        return self.realise(world)


class Logit(Copula):
    levels = 2

    def quantile(self, world, index, error):
        return 1.0 * (special.ndtr(-error) < special.expit(index))


class Cloglog(Copula):
    levels = 2
    is_symmetric = False

    def quantile(self, world, index, error):
        return 1.0 * (special.ndtr(error) > np.exp(-np.exp(index)))


class OrderedLogit(Copula):
    levels = 3
    has_intercept = False
    true_parameters = OrderedProbit.true_parameters

    def quantile(self, world, index, error):
        cuts = [world.model.params[f"cut.{self.name}.{k}"] for k in (1, 2)]
        return np.searchsorted(cuts, index + special.logit(special.ndtr(error)))


class Poisson(Copula):
    ranges = ((0, np.inf), (-np.inf, 1), (1, 3))
    has_log_link = True

    def dispersion(self, world):
        return 0.0

    def quantile(self, world, index, error):
        """Add up the probabilities of 0, 1, ... until they pass Phi(e)."""
        a, (mean, left) = (
            self.dispersion(world),
            np.broadcast_arrays(np.exp(index), special.ndtr(error)),
        )
        mass = (1 + a * mean) ** (-1 / a) if a else np.exp(-mean)
        counts, rows, k = np.zeros(len(left)), np.arange(len(left)), 0
        while len(rows):
            beyond = left > mass
            rows, mean, left, mass = (each[beyond] for each in (rows, mean, left - mass, mass))
            mass = mass * mean * (1 + a * k) / ((1 + a * mean) * (k + 1))
            counts[rows] = k = k + 1
        return counts


class NegativeBinomial(Poisson):
    typical = (("dispersion", 0.6),)

    def dispersion(self, world):
        return self.parameter(world, "dispersion")


@functools.lru_cache(maxsize=8)
def standard_quantiles(distribution, shape):
    lower = distribution.ppf(special.ndtr(GRID), shape)
    return np.where(GRID < 0, lower, distribution.isf(special.ndtr(-GRID), shape))


class Continuous(Copula):
    """A SciPy distribution with one shape."""

    distribution = None

    def arguments(self, world, index):
        """Its shape, location and scale."""
        raise NotImplementedError

    def quantile(self, world, index, error):
        shape, location, scale = self.arguments(world, index)
        return location + scale * np.interp(
            error, GRID, standard_quantiles(self.distribution, shape)
        )

    def is_exact(self, value):
        return not np.isnan(value)

    def latent_at(self, world, value):
        arguments = self.arguments(world, np.ravel(world.predictor(self.name))[0])
        error = special.ndtri(self.distribution.cdf(value, *arguments))
        return error, self.distribution.pdf(value, *arguments) / stats.norm.pdf(error)


class StudentT(Continuous, Measured):
    distribution = stats.t
    typical = (("sigma", 0.8), ("df", 4.5))

    def arguments(self, world, index):
        return self.parameter(world, "df"), index, self.parameter(world, "sigma")


class Gamma(Continuous):
    distribution = stats.gamma
    typical = (("shape", 2.5),)
    has_log_link = True
    origins = (0.0,)
    ranges = ((1.0, np.inf), (-np.inf, 1.5), (0.4, 2.0))

    def arguments(self, world, index):
        shape = self.parameter(world, "shape")
        return shape, 0.0, np.exp(index) / shape


class Weibull(Gamma):
    """A time that is followed only so far."""

    distribution = stats.weibull_min
    typical = (("shape", 1.6),)
    followed = 2.5

    def arguments(self, world, index):
        return self.parameter(world, "shape"), 0.0, np.exp(index)

    def time(self, world):
        return super().realise(world)

    ranged = simulated = time

    def realise(self, world):
        return np.minimum(self.time(world), self.followed)

    def response(self, world):
        return [self.time(world)]

    def is_exact(self, value):
        return value < self.followed

    def formula(self, right_side, style):
        return super().formula(right_side, style) | {"event": f"{self.name}_ended"}

    def write(self, values, style):
        ended = np.where(np.isnan(values), np.nan, values < self.followed)
        return super().write(values, style) | {f"{self.name}_ended": ended}
