"""A time to an event, which may be right-censored."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from skcmp._common import Floats, Mask, listing
from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp.equations._copula import CopulaEquation, PositiveFamily, Sloped, refuse_constant
from skcmp.equations._family import Family, Marginal, Parameter, Start
from skcmp.equations._labels import outcome_numbers
from skcmp.equations._observation import Observation
from skcmp.equations._special import LOG_MEDIAN_HAZARD, log_exponential_tail, log_hazard_at


class WeibullFamily(PositiveFamily):
    """F(t) = 1 - exp(-H), with log H = shape (log t - index). A second column is the event."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (self._parameter("shape"),)

    def observe(self, table: Table) -> Observation:
        times = self.read_positive(table, "Leave those rows out, or record them in a finer unit.")
        ended = read_events(table[self.columns[1]]) if len(self.columns) > 1 else True
        return Observation.between(times, np.where(ended, times, np.inf))

    def at_values(self, values: Floats) -> list[Column]:
        ended = np.where(np.isnan(values), np.nan, 1.0)
        events = (Column(name, ended, "integer") for name in self.columns[1:])
        return [Column(self.columns[0], values), *events]

    def is_high(self, values: Floats, index: Floats, parameters: Floats) -> Mask:
        return parameters[0] * (np.log(values) - index) > LOG_MEDIAN_HAZARD

    def log_tail(
        self, values: Floats, upper: Mask, index: Floats, parameters: Floats, derivatives: bool
    ) -> Sloped:
        log_hazard = parameters[0] * (np.log(values) - index)
        log_tail, slope = log_exponential_tail(log_hazard, upper)
        slopes = np.array([-parameters[0] * slope, log_hazard * slope]) if derivatives else None
        return Sloped(log_tail, slopes)

    def log_density(self, values: Floats, index: Floats, parameters: Floats) -> Sloped:
        shape, log_times = parameters[0], np.log(values)
        log_hazard = shape * (log_times - index)
        hazard = np.exp(log_hazard)
        slopes = np.array([shape * (hazard - 1), 1 + log_hazard * (1 - hazard)])
        return Sloped(np.log(shape) - log_times + log_hazard - hazard, slopes)

    def quantile(self, scores: Floats, index: Floats, parameters: Floats) -> Floats:
        return np.exp(index + log_hazard_at(scores) / parameters[0])

    def mean(self, marginal: Marginal) -> Floats:
        assert marginal.index is not None
        return np.exp(marginal.index + gammaln(1 + 1 / marginal.parameters[0]))

    def start(
        self, observation: Observation, weights: Floats, centre: float, spread: float
    ) -> Start:
        """The exponential distribution, whose scale is the time at risk for each event."""
        times = observation.lower
        ended = np.average(observation.has_kind("exact"), weights=weights) or 1.0
        return Start(np.log(0.5 * (times + np.average(times, weights=weights)) / ended), np.ones(1))


def read_events(column: Column) -> Mask:
    """Where a time ended in the event, from a column of 0 and 1."""
    numeric = column.labels is None or column.labels.dtype.kind in "biuf"
    if not numeric or not np.isin(outcome_numbers(column), (0, 1)).all():
        gaps = ", and is missing on some rows" if column.missing.any() else ""
        raise ValueError(
            f"The event column {column.name!r} must be 1 where the time ended in the event and 0 "
            f"where it is censored, but has {listing(column.distinct(), 4)}{gaps}. Recode it."
        )
    return column.numbers() == 1


@dataclass(frozen=True, repr=False, kw_only=True)
class Weibull(CopulaEquation):
    """A time t with ``P(T > t) = exp(-(t / exp(index)) ** shape)``.

    A coefficient is the change in the logarithm of the time, as in an accelerated failure time
    model; its log hazard ratio is ``-shape`` times that. The shape is ``shape.<name>`` in
    ``params_``. Predictions and simulations are of the time without censoring.

    {copula}

    Parameters
    ----------
    formula : str
        Such as ``"years ~ age + treated"``. Every time must be above zero.
    event : str, optional
        A column that is 1 where the time ended in the event, and 0 where it is right-censored. By
        default, no time is censored.
    {shared}
    """

    event: str | None = None

    _title = "Weibull"

    def __post_init__(self) -> None:
        self._check_text("event")
        super().__post_init__()

    @property
    def _outcomes(self) -> tuple[str, ...]:
        return super()._outcomes + (() if self.event is None else (self.event,))

    def _present(self, table: Table) -> Mask:
        return ~table[self._outcomes[0]].missing

    def _learn(self, table: Table) -> Family:
        refuse_constant(table[self._outcomes[0]])
        if self.event is not None and not read_events(table[self.event]).any():
            raise ValueError(
                f"Every time of equation {self._name!r} is censored: {self.event!r} is 0 on all "
                "the rows that it uses. It must be 1 where the event happened."
            )
        return WeibullFamily(columns=self._outcomes, dimensions=self._dimension(1.0))
