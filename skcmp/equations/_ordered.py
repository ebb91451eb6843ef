"""An outcome in ordered classes."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from skcmp._common import Floats, Integers
from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp._likelihood.bounds import Bounds, BoundsFunction
from skcmp.equations._equation import Equation
from skcmp.equations._family import (
    Family,
    FamilyInput,
    Marginal,
    Parameter,
    Role,
    Start,
    read_limits,
)
from skcmp.equations._labels import ordered_labels
from skcmp.equations._observation import CUTS, Form, Observation


class FamilyWithCuts(Family):
    """Rows of the form `CUTS` lie between the two cuts around their level."""

    @property
    @abstractmethod
    def n_cuts(self) -> int: ...

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        name = self.dimensions[0].name
        return tuple(Parameter(f"cut.{name}.{k + 1}", Role.LOCATION) for k in range(self.n_cuts))

    def thresholds(self, observation: Observation) -> Integers:
        level = observation.level
        if level is None:
            return super().thresholds(observation)
        return np.array([np.maximum(level - 1, -1), np.where(level < self.n_cuts, level, -1)])

    def bounds(self, observation: Observation, marginal: Marginal) -> Bounds:
        below, above = self.thresholds(observation)
        return Bounds(
            np.maximum(observation.lower, np.append(marginal.parameters, -np.inf)[below]),
            np.minimum(observation.upper, np.append(marginal.parameters, np.inf)[above]),
        )

    def bounds_function(self, form: Form) -> BoundsFunction | None:
        return between_cuts if form is CUTS else None

    def inputs(self, observation: Observation) -> list[FamilyInput]:
        """Each row's lower and upper cut: two inputs, however many cuts there are."""
        inputs = []
        for cut, absent in zip(self.thresholds(observation), (-np.inf, np.inf), strict=True):
            design = (np.arange(self.n_cuts)[:, None] == cut).astype(np.float64)
            inputs.append(FamilyInput(design, np.where(cut < 0, absent, 0.0), Role.LOCATION))
        return inputs

    def start(
        self, observation: Observation, weights: Floats, centre: float, spread: float
    ) -> Start:
        """The cuts that give each level its share of the rows."""
        assert observation.level is not None
        if not self.n_cuts:
            return Start(np.zeros(len(weights)), np.empty(0))
        counts = np.bincount(observation.level + 1, weights, self.n_cuts + 2)[1:]
        cuts = centre + spread * ndtri(counts.cumsum()[:-1] / counts.sum())
        return Start(np.zeros(len(weights)), cuts)


def between_cuts(lower: Floats, upper: Floats, inputs: Floats, derivatives: bool) -> Bounds:
    """The lower and upper cut in `inputs`, (2, n), within the limits of any truncation."""
    bounds = Bounds(np.maximum(lower, inputs[0]), np.minimum(upper, inputs[1]))
    if not derivatives:
        return bounds
    slopes = np.zeros((2, *inputs.shape))
    slopes[0, 0], slopes[1, 1] = inputs[0] > lower, inputs[1] < upper
    return bounds._replace(d_lower=slopes[0], d_upper=slopes[1])


class OrderedFamily(FamilyWithCuts):
    ordered = True
    origin_is_free = True

    @property
    def n_cuts(self) -> int:
        assert self.labels is not None
        return len(self.labels) - 1

    def observe(self, table: Table) -> Observation:
        assert self.labels is not None
        return self._at(table[self.columns[0]].encode(self.labels), table)

    def observe_level(self, level: int, table: Table) -> Observation:
        return self._at(np.full(table.n_rows, level), table)

    def _at(self, levels: Integers, table: Table) -> Observation:
        return Observation.of_one_form(CUTS, *read_limits((None, None), table), levels)

    def realise(self, latent: Floats, marginal: Marginal, table: Table) -> list[Column]:
        assert self.labels is not None
        level = np.searchsorted(marginal.parameters, latent[0])
        return [Column.of_labels(self.columns[0], self.labels, level)]


@dataclass(frozen=True, repr=False)
class OrderedProbit(Equation):
    """An ordered outcome: level k where ``cut[k - 1] < y* <= cut[k]``.

    There is no intercept, every cut is free, and the error has unit variance.

    Parameters
    ----------
    formula : str
        Such as ``"health ~ age + income"``. The outcome holds numbers or an ordered Categorical.
    {shared}
    """

    _title = "ordered probit"
    _has_labels = True

    def _learn(self, table: Table) -> Family:
        return OrderedFamily(
            columns=self._outcomes,
            dimensions=self._dimension(1.0, constant=False),
            labels=ordered_labels(table[self._outcomes[0]]),
        )
