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
from skcmp._estimation.settings import SETTINGS
from skcmp._model.system import System
from skcmp._optimise.function import Point
from skcmp._optimise.quadratic import Quadratic

#: A Newton step on the other parameters is no longer than the optimiser's first.
_RADIUS = 2.0
#: The shares of such a step that are tried, until one leads to a valid point.
_SHARES = (1.0, 0.5, 0.2)
#: A stop's height is corrected, so many times at most, until what is left to gain is below this
#: much plus this share of its depth under the maximum.
_MOST_CORRECTIONS, _CLEAR_GAIN, _CLEAR_SHARE = 6, 0.05, 0.1


def prone_correlations(system: System) -> list[int]:
    """Those between an equation and its selection, or a discrete or censored regressor of it."""
    positions: list[int] = []
    for k, specification in enumerate(system.specifications):
        for i in sorted(system.selectors[k] | system.modelling(specification.regressors)):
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
    """The objective, maximised over all parameters but one. It must have no chart."""

    def __init__(self, objective: Objective, position: int) -> None:
        self.objective, self.position = objective, position
        row = objective.parameters.space.basis[position]
        self.direction = row / (row @ row)
        self.others = np.linalg.svd(row[None])[2][1:].T

    def promising(self, top: Point) -> Iterator[Floats]:
        """Starts from which a search may reach another maximum, at most one on each side."""
        first = self._stop(top)
        n_units = self.objective.likelihood.n_used
        hopeless = SETTINGS.profile_depth + SETTINGS.profile_depth_per_row * n_units
        stops = np.array(SETTINGS.profile_stops)
        for sign in (1.0, -1.0):
            last, grid = first, sign * np.concatenate([-stops[::-1], stops])
            for place in grid[sign * (grid - first.place) > SETTINGS.profile_first_step]:
                stop = self._move(last, place, top.value)
                if stop is None or stop.height < top.value - hopeless:
                    break
                turned = sign * stop.slope > 0 or (last is not first and _rises(last, stop))
                if turned or stop.height > top.value:
                    yield self.objective.parameters.working(stop.point.u)
                    break
                last = stop

    def _model(self, point: Point) -> Quadratic:
        assert point.information is not None
        return Quadratic(self.others.T @ point.information @ self.others)

    def _stop(self, point: Point) -> _Stop:
        assert point.information is not None
        step, gain = self._model(point).step(point.gradient @ self.others, _RADIUS)
        slope = (point.gradient - point.information @ self.others @ step) @ self.direction
        place = self.objective.parameters.working(point.u)[self.position]
        return _Stop(point, place, point.value + gain, slope, gain)

    def _move(self, last: _Stop, place: float, top: float) -> _Stop | None:
        """Predict the other parameters at `place`, and correct them until the height is clear."""
        stop = self._step(last.point, place - last.place, -np.inf)
        for _ in range(_MOST_CORRECTIONS):
            if stop is None or stop.unsettled < _CLEAR_GAIN + _CLEAR_SHARE * abs(top - stop.height):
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
        step = along + self.others @ self._model(point).step(pull, _RADIUS)[0]
        for share in _SHARES:
            trial = self.objective.at(point.u + share * step, self.objective.usual_curvature)
            if trial.valid and trial.value > least:
                return self._stop(trial)
        return None


def _rises(first: _Stop, second: _Stop) -> bool:
    """Whether the cubic through two stops climbs anywhere between them."""
    width, t = second.place - first.place, np.linspace(0.1, 0.9, 9)
    rise = 6 * t * (1 - t) * (second.height - first.height)
    rise += width * ((1 - t) * (1 - 3 * t) * first.slope + t * (3 * t - 2) * second.slope)
    return bool((rise > 0).any())
