"""One local search at a time: its coordinates, its steps against `max_iter`, and its record."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

from skcmp._common import Floats
from skcmp._estimation.objective import Objective
from skcmp._estimation.record import Record
from skcmp._estimation.settings import SETTINGS
from skcmp._optimise.function import Curvature, Point
from skcmp._optimise.model import model_of
from skcmp._optimise.trust_region import Goal, Search, Stop, maximise
from skcmp._reporting.progress import Progress

INVALID_START = "began where the likelihood is undefined"


@dataclass(frozen=True, eq=False)
class LocalOptimum:
    """Where a search ended, in the coordinates of its `objective`.

    `lineage` holds the numbers, in the record, of the stages that led here.
    """

    objective: Objective
    search: Search
    lineage: tuple[int, ...] = ()

    @property
    def point(self) -> Point:
        return self.search.point

    @property
    def value(self) -> float:
        return self.search.point.value

    @cached_property
    def working(self) -> Floats:
        return self.objective.parameters.working(self.point.u)

    @cached_property
    def at_boundary(self) -> bool:
        return self.objective.boundary.is_at(self.working)

    @property
    def settled(self) -> bool:
        """Whether it converged, and not on the boundary."""
        return self.search.converged and not self.at_boundary

    def onward(self) -> Iterator[Floats]:
        """Where to go on from, best first: after any step that was left on trust, or before it."""
        if (step := self.search.step_left) is not None:
            u = self.point.u
            yield self.objective.parameters.working(u + self.objective.bend(u, step))
        yield self.working


def begin_at(objective: Objective, working: Floats) -> tuple[Objective, Floats]:
    """The objective in coordinates that suit a new search from here, and its first u."""
    objective = objective.charted_at(working)
    return objective, objective.parameters.locate(working, SETTINGS.restart_margin)


def first_point(objective: Objective, u: Floats, with_curvature: bool) -> Point:
    point = objective.at(u, objective.usual_curvature if with_curvature else None)
    return point if point.valid or not with_curvature else objective.at(u)


class Searcher:
    """Runs the stages of one fit, each of which leaves a line in the `record`.

    A stage with a number of `steps` of its own works aside. The others are the search proper: their
    steps count against `max_iter`, and `progress` hears of each.
    """

    def __init__(self, record: Record, max_iter: int, progress: Progress) -> None:
        self.record, self.max_iter, self.progress = record, max_iter, progress
        self.count, self.stopped = 0, False

    @property
    def left(self) -> int:
        return 0 if self.stopped else self.max_iter - self.count

    def start(
        self,
        stage: str,
        objective: Objective,
        working: Floats,
        tol: float,
        steps: int | None = None,
        lineage: tuple[int, ...] = (),
        trusted: float = 0.0,
    ) -> LocalOptimum | None:
        """Search from these parameters. None, and recorded, if the objective is undefined there.

        A last step of up to `trusted` is left for `carry` to take.
        """
        self.record.begin(stage)
        objective, u = begin_at(objective, working)
        point = first_point(objective, u, with_curvature=True)
        goal = Goal(tol, self._allowed(steps), trusted_step=trusted)
        return self._run(objective, point, goal, lineage, aside=steps is not None)

    def evaluate(self, stage: str, objective: Objective, working: Floats) -> LocalOptimum:
        """A search of no steps, at exactly these parameters."""
        self.record.begin(stage)
        boundary = objective.boundary
        # A point on a chart's edge may lie a rounding error outside it.
        if boundary.margin(working) > (1 - 1e-9) * boundary.floor:
            objective = objective.charted_at(working)
        point = first_point(objective, objective.parameters.locate(working), with_curvature=True)
        return require(self._run(objective, point, Goal(SETTINGS.rough_tol, 0), ()))

    def resume(
        self,
        stage: str,
        optimum: LocalOptimum,
        tol: float,
        confirm: Curvature = None,
        steps: int | None = None,
        last: bool = False,
    ) -> LocalOptimum:
        """Go on with the same objective, and the curvature that was learned. After the `last`
        stage no finer objective will come."""
        self.record.begin(stage)
        objective, point, earlier = optimum.objective, optimum.point, optimum.search
        if confirm is not None and (better := self._in_a_better_chart(optimum, confirm)):
            objective, point = better
        trusted = trusted_step(objective, point) if confirm else 0.0
        # A simulated Hessian is a pass of its own, so nothing is saved by foreseeing it.
        foresee = trusted and not objective.likelihood.simulates_boxes(objective.accuracy)
        rate = earlier.rate if foresee else None
        goal = Goal(tol, self._allowed(steps), confirm, trusted, rate, persevere=last)
        information, aside = earlier.model.matrix, steps is not None
        return require(self._run(objective, point, goal, optimum.lineage, information, aside))

    def carry(
        self, stage: str, optimum: LocalOptimum, objective: Objective, tol: float, size: float = 1.0
    ) -> LocalOptimum | None:
        """Go on with a finer objective, which has `size` times the information. None, and recorded,
        if that is undefined here."""
        self.record.begin(stage)
        objective = objective.in_the_chart_of(optimum.objective)
        for working in optimum.onward():
            if (point := objective.at(objective.parameters.locate(working))).valid:
                break
        information = size * optimum.search.model.matrix
        carried = self._run(objective, point, Goal(tol, self.left), optimum.lineage, information)
        if carried is None or carried.search.n_iter:
            return carried
        return replace(carried, search=carried.search._replace(rate=optimum.search.rate))

    def with_hessian_of(self, stage: str, optimum: LocalOptimum, rough: Objective) -> LocalOptimum:
        """The same point, with a likeness's Hessian as its model if that is positive definite."""
        self.record.begin(stage)
        point = rough.at(optimum.point.u, "hessian")
        model = model_of(point.information) if point.valid else None
        if model is None or model.lowest is not None:
            self.record.end(0, point.log_likelihood, "not positive definite")
            return optimum
        number = self.record.end(0, point.log_likelihood, "taken")
        plain = optimum.point._replace(information=None, curvature=None)
        search = optimum.search._replace(point=plain, model=model)
        return LocalOptimum(optimum.objective, search, (*optimum.lineage, number))

    @staticmethod
    def _in_a_better_chart(
        optimum: LocalOptimum, curvature: Curvature
    ) -> tuple[Objective, Point] | None:
        """A chart was chosen for where its search began, and may be degenerate where it ended."""
        objective, working = optimum.objective, optimum.working
        if not (objective.parameters.chart.pieces and objective.boundary.is_near(working)):
            return None
        objective = objective.charted_at(working)
        point = objective.at(objective.parameters.locate(working), curvature)
        return (objective, point) if point.valid else None

    def _allowed(self, steps: int | None) -> int:
        return self.left if steps is None else min(steps, self.left)

    def _run(
        self,
        objective: Objective,
        point: Point,
        goal: Goal,
        lineage: tuple[int, ...],
        information: Floats | None = None,
        aside: bool = False,
    ) -> LocalOptimum | None:
        if not point.valid:
            self.record.end(0, point.log_likelihood, INVALID_START)
            return None
        report = None if aside else partial(self._report, objective)
        search = maximise(objective, point, goal, information, report)
        if self.stopped and not search.converged:
            search = search._replace(stop=Stop.CALLBACK)
        number = self.record.end(search.n_iter, search.point.log_likelihood, search.stop)
        return LocalOptimum(objective, search, (*lineage, number))

    def _report(self, objective: Objective, point: Point, decrement: float) -> bool:
        self.count += 1
        reported = partial(objective.parameters.reported, point.u)
        self.stopped |= self.progress.iteration(
            self.count, point.log_likelihood, decrement, reported
        )
        return self.stopped


def trusted_step(objective: Objective, point: Point) -> float:
    """How long a last step to leave unevaluated, where passes are dear and the surface smooth."""
    if not objective.is_dear:
        return 0.0
    near = objective.boundary.is_near(objective.parameters.working(point.u))
    return 0.0 if near else SETTINGS.trusted_step


def require(optimum: LocalOptimum | None) -> LocalOptimum:
    """For a stage that the fit cannot do without."""
    if optimum is None:
        raise ValueError(
            "The likelihood is zero or undefined at the starting values. Check start and "
            "constraints: cuts must increase, and a simultaneous system must have a solution."
        )
    return optimum
