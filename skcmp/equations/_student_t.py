"""A continuous outcome with heavy tails."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtrit

from skcmp._common import Floats, Mask
from skcmp._data.table import Table
from skcmp.equations._copula import CopulaEquation, NumericCopulaFamily, Sloped
from skcmp.equations._family import Family, Marginal, Parameter, Role, Start
from skcmp.equations._linear import ExactFamily
from skcmp.equations._observation import Observation
from skcmp.equations._special import log_rising, log_student_tail, slope_in_logarithm

#: Degrees of freedom: where a search starts, and past which no sample tells a t from a normal.
_FIRST_DF, _NORMAL_DF = 5.0, 1e3


class StudentFamily(NumericCopulaFamily, ExactFamily):
    """F(y) is Student's distribution function at t = (y - index) / sigma."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self._parameter("sigma", Role.SPREAD), self._parameter("df")

    def is_high(self, values: Floats, index: Floats, parameters: Floats) -> Mask:
        return values > index

    def log_tail(
        self, values: Floats, upper: Mask, index: Floats, parameters: Floats, derivatives: bool
    ) -> Sloped:
        (sigma, df), residual = parameters, values - index
        distance = np.abs(residual) / sigma
        log_tail = log_student_tail(df, distance)
        if not derivatives:
            return Sloped(log_tail)
        size = np.exp(self.log_density(values, index, parameters).value - log_tail)
        by_index = np.where(upper, size, -size)
        by_df = slope_in_logarithm(lambda moved: log_student_tail(moved, distance), df)
        return Sloped(log_tail, np.array([by_index, by_index * residual, by_df]))

    def log_density(self, values: Floats, index: Floats, parameters: Floats) -> Sloped:
        sigma, df = parameters
        t = (values - index) / sigma
        constant, by_log_df = log_rising(df / 2, np.array([0.5]))
        kernel, weight = np.log1p(t**2 / df), (df + 1) / (df + t**2)
        log_density = constant - np.log(np.sqrt(2 * np.pi) * sigma) - (df + 1) / 2 * kernel
        by_df = by_log_df + (weight * t**2 - df * kernel) / 2
        return Sloped(log_density, np.array([weight * t / sigma, weight * t**2 - 1, by_df]))

    def quantile(self, scores: Floats, index: Floats, parameters: Floats) -> Floats:
        sigma, df = parameters
        return index + sigma * np.copysign(stdtrit(df, ndtr(-np.abs(scores))), scores)

    def mean(self, marginal: Marginal) -> Floats:
        assert marginal.index is not None
        self._require_mean(marginal)
        return marginal.index

    def reach(self, marginal: Marginal) -> float:
        """Far out the outcome grows as exp(e^2 / (2 df)), which offsets 1 / df of the density."""
        self._require_mean(marginal)
        return float(1 / np.sqrt(1 - 1 / marginal.parameters[1]))

    def _require_mean(self, marginal: Marginal) -> None:
        if (df := marginal.parameters[1]) <= 1:
            raise ValueError(
                f"{self.columns[0]!r} has no mean: its t distribution has {df:.2f} degrees of "
                "freedom, and a mean needs more than 1. Use kind='linear' for its median."
            )

    def start(
        self, observation: Observation, weights: Floats, centre: float, spread: float
    ) -> Start:
        return Start(np.zeros(len(weights)), np.array([spread, _FIRST_DF]))

    def boundaries(self, parameters: Floats) -> dict[int, str]:
        if parameters[1] < _NORMAL_DF:
            return {}
        return {1: "grows without bound: the tails are no heavier than a normal's. Use Linear."}


@dataclass(frozen=True, repr=False)
class StudentT(CopulaEquation):
    """A continuous outcome: ``index + sigma * t``, where t has Student's distribution.

    Its parameters are ``sigma.<name>`` and ``df.<name>`` in ``params_``. Sigma is a scale: the
    standard deviation is ``sigma * sqrt(df / (df - 2))``.

    {copula}

    Parameters
    ----------
    formula : str
        Such as ``"lwage ~ educ + exper"``.
    {shared}
    """

    _title = "Student's t"

    def _learn(self, table: Table) -> Family:
        return StudentFamily(columns=self._outcomes, dimensions=self._dimension(1.0))
