"""One local search, up to the boundary if need be, and the count of its steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats
from skcmp._estimation.objective import Objective
from skcmp._optimise.function import Curvature, Point
from skcmp._optimise.trust_region import Search, maximise
from skcmp._parameters.layout import Layout
from skcmp._reporting.progress import Progress

#: The decrement at which a search that only prepares another stops.
ROUGH_TOL = 1e-2
#: The smallest eigenvalue of a correlation matrix: the boundary. Simulation is rough nearer to 0.
_BOUNDARY, _SIMULATED_BOUNDARY = 1e-4, 1e-3


class LocalOptimum(NamedTuple):
    """A search's end, with the objective as it was by then."""

    objective: Objective
    search: Search

    @property
    def point(self) -> Point:
        return self.search.point

    @property
    def working(self) -> Floats:
        return self.objective.space.working(self.point.z)

    @property
    def at_boundary(self) -> bool:
        return self.objective.barrier.near(self.working, 1.5)


def local_search(
    objective: Objective,
    start: Point | Floats,
    max_iter: int,
    tol: float,
    information: Floats | None = None,
    confirm: Curvature = None,
    report: Callable[[Point, float], bool] | None = None,
    abandon_below: float = -np.inf,
) -> LocalOptimum | None:
    """Maximise from `start`, or return None if it is not a valid point.

    The barrier stands well off the boundary at first, since a search slides quickly along a soft
    one. It is moved back if it turns out to be in the way, unless the value is hopelessly low.
    """
    z = start.z if isinstance(start, Point) else start
    if (lowered := _without_obstacle(objective, z)) is not objective:
        objective, start = lowered, z
    if not isinstance(start, Point):
        start = objective.at(z, objective.usual_curvature if information is None else None)
        start = start if start.valid else objective.at(z)
    if not start.valid:
        return None
    search = maximise(objective, start, max_iter, tol, information, confirm, report)
    if _without_obstacle(objective, search.point.z) is objective:
        return LocalOptimum(objective, search)
    if search.point.value < abandon_below:
        return None
    further = local_search(
        objective, search.point.z, max_iter - search.n_iter, tol, None, confirm, report
    )
    return further or LocalOptimum(objective, search._replace(converged=False))


def _without_obstacle(objective: Objective, z: Floats) -> Objective:
    """The objective with its barrier at the boundary itself, if it is further out and acts at z."""
    simulated = objective.likelihood.simulates_boxes(objective.accuracy)
    barrier, lowest = objective.barrier, _SIMULATED_BOUNDARY if simulated else _BOUNDARY
    if barrier.threshold > lowest and barrier.near(objective.space.working(z)):
        return replace(objective, barrier=replace(barrier, threshold=lowest))
    return objective


class Steps:
    """Counts the steps on the real objective against `max_iter`, and reports each."""

    def __init__(
        self, objective: Objective, layout: Layout, max_iter: int, progress: Progress
    ) -> None:
        self.space, self.layout = objective.space, layout
        self.max_iter, self.progress = max_iter, progress
        self.count, self.stopped = 0, False

    @property
    def left(self) -> int:
        return 0 if self.stopped else self.max_iter - self.count

    def report(self, point: Point, decrement: float) -> bool:
        def natural() -> Floats:
            return self.layout.natural(self.space.working(point.z))

        self.count += 1
        self.stopped |= self.progress.iteration(
            self.count, point.log_likelihood, decrement, natural
        )
        return self.stopped

    def go_on(
        self,
        optimum: LocalOptimum,
        tol: float,
        confirm: Curvature = None,
        objective: Objective | None = None,
    ) -> LocalOptimum:
        """Continue from a peak, perhaps on another objective."""
        start = optimum.point if objective is None else optimum.point.z
        information = optimum.search.information
        return (
            local_search(
                objective or optimum.objective,
                start,
                self.left,
                tol,
                information,
                confirm,
                self.report,
            )
            or optimum
        )


def evaluate_start(objective: Objective, z: Floats, tol: float) -> LocalOptimum:
    """A search of no steps."""
    optimum = local_search(objective, z, 0, tol)
    if optimum is None:
        raise ValueError(
            "The likelihood is zero or undefined at the starting values. Check start and "
            "constraints: cuts must increase, and a simultaneous system must have a solution."
        )
    return optimum
