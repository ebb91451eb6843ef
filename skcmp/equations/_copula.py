"""Outcomes that are not normal, joined to the others by a Gaussian copula.

Such an outcome is F^-1(Phi(e)), for its equation's standard normal error e and a distribution F
that the linear predictor and some positive parameters fix. So a value v has the *normal score*

    z(v) = Phi^-1(F(v)),

an interval (a, b] puts e between z(a) and z(b), and an exact value is e = z(v) with the Jacobian
f(v) / phi(z). A score is taken from the logarithm of the smaller tail, T, so that none overflows:

    z = +-Phi^-1(T),    dz = +-T dlog T / phi(z),    with - for the upper tail.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, ndtri_exp

from skcmp._common import Floats, Mask, listing
from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp._likelihood.bounds import Bounds, BoundsFunction
from skcmp.equations._equation import Equation
from skcmp.equations._family import Family, FamilyInput, Marginal, Parameter, Role, Start
from skcmp.equations._labels import outcome_numbers
from skcmp.equations._observation import BOX, EXACT, Form, Observation

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
#: Between these a tail keeps its digits without the logarithm, and is inverted twice as fast.
_LEAST_PLAIN, _MOST_PLAIN = 1e-300, 0.99


class Sloped(NamedTuple):
    """Values, (n,), and where asked for their derivatives, (1 + positive parameters, n): by the
    linear predictor, and then by the logarithm of each positive parameter."""

    value: Floats
    slopes: Floats | None = None


def log_normal_density(scores: Floats) -> Floats:
    return -0.5 * scores**2 - _LOG_ROOT_TWO_PI


def normal_scores(log_tail: Sloped, upper: Mask) -> Sloped:
    """The scores that have these tails: above them where `upper`, and below elsewhere."""
    sign, tail = 1.0 - 2.0 * upper, np.exp(log_tail.value)
    below = ndtri(tail)
    extreme = np.flatnonzero((tail < _LEAST_PLAIN) | (tail > _MOST_PLAIN))
    below[extreme] = ndtri_exp(log_tail.value[extreme])
    if log_tail.slopes is None:
        return Sloped(sign * below)
    ratio = np.exp(log_tail.value - log_normal_density(below))
    return Sloped(sign * below, np.where(np.isinf(below), 0.0, sign * ratio) * log_tail.slopes)


class CopulaFamily(Family):
    """A subclass is a distribution. Its methods take `values` and the linear predictor `index`,
    both (n,), and the natural values of its positive `parameters`, which all rows share."""

    is_copula = True

    @abstractmethod
    def is_high(self, values: Floats, index: Floats, parameters: Floats) -> Mask:
        """Where the upper tail is the smaller one, or nearly so."""

    @abstractmethod
    def log_tail(
        self, values: Floats, upper: Mask, index: Floats, parameters: Floats, derivatives: bool
    ) -> Sloped:
        """log(1 - F) where `upper`, and log F elsewhere, at finite values within the support."""

    def log_density(self, values: Floats, index: Floats, parameters: Floats) -> Sloped:
        """log f with its derivatives, for a family whose values can be seen exactly."""
        raise NotImplementedError

    @abstractmethod
    def quantile(self, scores: Floats, index: Floats, parameters: Floats) -> Floats:
        """The values that have these normal scores."""

    def scores(
        self, values: Floats, index: Floats, parameters: Floats, derivatives: bool = False
    ) -> Sloped:
        """The normal scores of `values`. An infinite value is its own score."""
        finite = np.isfinite(values)
        if finite.all():
            upper = self.is_high(values, index, parameters)
            log_tail = self.log_tail(values, upper, index, parameters, derivatives)
            return normal_scores(log_tail, upper)
        part = self.scores(values[finite], index[finite], parameters, derivatives)
        scores = values.copy()
        scores[finite] = part.value
        if part.slopes is None:
            return Sloped(scores)
        slopes = np.zeros((len(part.slopes), len(values)))
        slopes[:, finite] = part.slopes
        return Sloped(scores, slopes)

    def bounds(self, observation: Observation, marginal: Marginal) -> Bounds:
        assert marginal.index is not None
        lower, upper = super().bounds(observation, marginal)[:2]
        index, parameters = marginal.index, self._positive(marginal)
        exact = observation.has_kind("exact")
        with np.errstate(all="ignore"):
            low = self.scores(lower, index, parameters).value
            high = low if exact.all() else self.scores(upper, index, parameters).value
            if not exact.any():
                return Bounds(low, high)
            log_density = self.log_density(lower[exact], index[exact], parameters).value
            log_jacobian = np.zeros(len(low))
            log_jacobian[exact] = log_density - log_normal_density(low[exact])
        return Bounds(low, high, log_jacobian)

    def bounds_function(self, form: Form) -> BoundsFunction:
        return self._exact_bounds if form.kind == "exact" else self._interval_bounds

    def inputs(self, observation: Observation) -> list[FamilyInput]:
        """The logarithm of each positive parameter, on every row."""
        ones, zeros = np.ones(len(observation.form)), np.zeros(len(observation.form))
        picks = zip(np.eye(len(self.parameters)), self.parameters, strict=True)
        return [FamilyInput(np.outer(pick, ones), zeros, member.role) for pick, member in picks]

    def _interval_bounds(
        self, lower: Floats, upper: Floats, inputs: Floats, derivatives: bool
    ) -> Bounds:
        index, parameters = split_inputs(inputs)
        low = self.scores(lower, index, parameters, derivatives)
        high = self.scores(upper, index, parameters, derivatives)
        return Bounds(low.value, high.value, None, low.slopes, high.slopes)

    def _exact_bounds(
        self, lower: Floats, upper: Floats, inputs: Floats, derivatives: bool
    ) -> Bounds:
        index, parameters = split_inputs(inputs)
        scores, slopes = self.scores(lower, index, parameters, derivatives)
        log_density, by_input = self.log_density(lower, index, parameters)
        log_jacobian = log_density - log_normal_density(scores)
        if not derivatives:
            return Bounds(scores, scores, log_jacobian)
        return Bounds(scores, scores, log_jacobian, slopes, slopes, by_input + scores * slopes)

    def values_at(self, scores: Floats, marginal: Marginal) -> Floats:
        """The values at these errors; of a labelled outcome, those that its labels divide."""
        assert marginal.index is not None
        with np.errstate(all="ignore"):
            return self.quantile(scores, marginal.index, self._positive(marginal))

    def _positive(self, marginal: Marginal) -> Floats:
        return marginal.parameters[~self.of_role(Role.LOCATION)]

    def _parameter(self, prefix: str, role: Role = Role.SHAPE) -> Parameter:
        return Parameter(f"{prefix}.{self.dimensions[0].name}", role)


def split_inputs(inputs: Floats) -> tuple[Floats, Floats]:
    """The linear predictor, and the positive parameters from their logarithms on every row."""
    assert not (inputs[1:] > inputs[1:, :1]).any()
    return inputs[0], np.exp(inputs[1:, 0])


class LabelledCopulaFamily(CopulaFamily):
    """The labels divide a variable, the linear predictor plus an error that is not normal, as a
    probit's divide y*. A subclass takes that division from a second base class."""

    def realise(self, latent: Floats, marginal: Marginal, table: Table) -> list[Column]:
        values = self.values_at(latent[0], marginal)
        return super().realise(values[None], marginal, table)  # type: ignore[safe-super]

    def start(
        self, observation: Observation, weights: Floats, centre: float, spread: float
    ) -> Start:
        """The probit's, with its constant or its cuts at the same quantiles of this error."""
        probit = super().start(observation, weights, centre, spread)
        scores = np.append(-probit.index[:1], probit.parameters)
        errors = self.quantile(scores, np.zeros(len(scores)), np.empty(0))
        return Start(np.full(len(weights), -errors[0]), errors[1:])


class NumericCopulaFamily(CopulaFamily):
    """The outcome is the value itself."""

    def realise(self, latent: Floats, marginal: Marginal, table: Table) -> list[Column]:
        return self.at_values(self.values_at(latent[0], marginal))


class PositiveFamily(NumericCopulaFamily):
    """A continuous outcome above zero, whose linear predictor is the logarithm of its scale."""

    least = 0.0

    def read_positive(self, table: Table, advice: str) -> Floats:
        values = outcome_numbers(table[self.columns[0]])
        if len(odd := values[values <= 0]):
            raise ValueError(
                f"The outcome {self.columns[0]!r} must be positive, but on {len(odd):,} rows it is "
                f"{listing(np.unique(odd), 3)}. {advice}"
            )
        return values

    def observe_values(self, values: Floats, table: Table) -> Observation:
        inside = np.where(values <= 0, -np.inf, values)
        return Observation((EXACT, BOX), (values <= 0).astype(np.intp), inside, inside)

    def observe_range(self, lower: Floats, upper: Floats, table: Table) -> Observation:
        lower, upper = (np.where(limit <= 0, -np.inf, limit) for limit in (lower, upper))
        return super().observe_range(lower, upper, table)


def refuse_constant(column: Column) -> None:
    """Refuse a continuous outcome without a spread, whose likelihood has no maximum."""
    values = outcome_numbers(column)
    if (values == values[0]).all():
        raise ValueError(
            f"The outcome {column.name!r} has only the value {listing(values[:1])} on the rows "
            f"that its equation uses (n_samples={len(values)}). It must vary."
        )


@dataclass(frozen=True, repr=False)
class CopulaEquation(Equation):
    """It has no normal latent outcome for others to read, to truncate or to rescale."""

    _is_copula = True
    _options_not_taken = ("truncation", "scale")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._refuse(*self._options_not_taken, reason="that needs a type whose error is normal")
