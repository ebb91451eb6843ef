"""Looking for other maxima along the correlations that are prone to them.

From the maximum, one correlation is walked outward over a coarse grid, and at each stop a Newton
step or two fits the other parameters. Where this profile turns upward, a full search is due.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats
from skcmp._estimation.objective import Objective
from skcmp._model.system import System
from skcmp._optimise.function import Point
from skcmp._optimise.trust_region import Quadratic

#: Stops, in atanh rho: rho is 0.24, 0.66, 0.89, 0.97 and 0.993.
_GRID = np.array([0.25, 0.8, 1.4, 2.1, 2.8])
_NEAREST_STOP = 0.3


def prone_correlations(system: System) -> list[int]:
    """Those between an equation and its selection, or a discrete or censored regressor of it."""
    positions: list[int] = []
    for k, own in enumerate(system.specifications):
        for i in sorted(system.selectors[k] | system.modelling(own.regressors)):
            if not system.specifications[i].equation._is_linear:
                positions += system.correlations_between(k, i).tolist()
    return list(dict.fromkeys(positions))


class _Stop(NamedTuple):
    """A point, with the profile's estimated height and slope at its value of the correlation."""

    point: Point
    place: float
    height: float
    slope: float
    unsettled: float


class ProfileLikelihood:
    """The objective, maximised over all parameters but one."""

    def __init__(self, objective: Objective, position: int) -> None:
        self.objective, self.position = objective, position
        row = objective.space.basis[position]
        self.direction = row / (row @ row)
        self.others = np.linalg.svd(row[None])[2][1:].T

    def promising(self, top: Point) -> Iterator[Floats]:
        """Points from which a search may reach another maximum, at most one on each side."""
        first = self._stop(top)
        hopeless = 12 + 0.02 * self.objective.likelihood.n_used
        for sign in (1.0, -1.0):
            last, grid = first, sign * np.concatenate([-_GRID[::-1], _GRID])
            for place in grid[sign * (grid - first.place) > _NEAREST_STOP]:
                stop = self._move(last, place, top.value)
                if stop is None or stop.height < top.value - hopeless:
                    break
                turned = sign * stop.slope > 0 or (last is not first and _rises(last, stop))
                if turned or stop.height > top.value:
                    yield stop.point.z
                    break
                last = stop

    def _model(self, point: Point) -> Quadratic:
        assert point.information is not None
        return Quadratic(self.others.T @ point.information @ self.others)

    def _stop(self, point: Point) -> _Stop:
        assert point.information is not None
        step, gain = self._model(point).step(point.gradient @ self.others, 2.0)
        slope = (point.gradient - point.information @ self.others @ step) @ self.direction
        place = self.objective.space.working(point.z)[self.position]
        return _Stop(point, place, point.value + gain, slope, gain)

    def _move(self, last: _Stop, place: float, top: float) -> _Stop | None:
        """Predict the other parameters at `place`, and correct them until the height is clear."""
        stop = self._step(last.point, place - last.place, -np.inf)
        for _ in range(6):
            if stop is None or stop.unsettled < 0.05 + 0.1 * abs(top - stop.height):
                break
            better = self._step(stop.point, 0.0, stop.point.value)
            if better is None:
                break
            stop = better
        return stop

    def _step(self, point: Point, distance: float, least: float) -> _Stop | None:
        assert point.information is not None
        along = distance * self.direction
        pull = (point.gradient - point.information @ along) @ self.others
        step = along + self.others @ self._model(point).step(pull, 2.0)[0]
        for share in (1.0, 0.5, 0.2):
            trial = self.objective.at(point.z + share * step, self.objective.usual_curvature)
            if trial.valid and trial.value > least:
                return self._stop(trial)
        return None


def _rises(first: _Stop, second: _Stop) -> bool:
    """Whether the cubic through two stops climbs anywhere between them."""
    width, t = second.place - first.place, np.linspace(0.1, 0.9, 9)
    rise = 6 * t * (1 - t) * (second.height - first.height)
    rise += width * ((1 - t) * (1 - 3 * t) * first.slope + t * (3 * t - 2) * second.slope)
    return bool((rise > 0).any())
