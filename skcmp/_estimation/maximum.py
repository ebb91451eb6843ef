"""The end of a search: its point, the inverse of its information, and what is wrong with it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch

from skcmp._common import Floats
from skcmp._diagnostics.optimum import EndPoint, diagnose
from skcmp._estimation.accuracy import SimulationError
from skcmp._estimation.flatness import flat_and_inverse, inverse_across, is_suspect
from skcmp._estimation.local_search import LocalOptimum, Searcher, trusted_step
from skcmp._estimation.objective import Objective
from skcmp._estimation.problem import Problem
from skcmp._estimation.settings import SETTINGS
from skcmp._optimise.function import Point
from skcmp._optimise.trust_region import Stop
from skcmp._parameters.matrices import Matrix
from skcmp._reporting.findings import Finding

#: After a search with a looser tolerance than this, separation can look like any maximum.
_LOOSE_TOL = 1e-5

_ADVICE = {
    Stop.MAX_ITER: "Raise max_iter, give start, or simplify the model",
    Stop.CALLBACK: "Let it run longer",
    Stop.STALLED: "Give start, or simplify the model",
    Stop.ASTRAY: "Give start, simplify the model, or raise GeneralCMP's quadrature_points",
}


@dataclass(frozen=True, eq=False)
class Maximum:
    """All arrays are in the coordinates u of `objective`.

    Attributes
    ----------
    flat : (size, any), an orthonormal basis of the directions that the data say nothing about.
    inverse : of the information across those directions; it is zero along them. In a pairwise
        fit it can only be multiplied by.
    optimization : the record of the search.
    """

    objective: Objective
    point: Point
    flat: Floats
    inverse: Matrix
    n_iter: int
    converged: bool
    simulation_error: SimulationError | None
    findings: list[Finding]
    optimization: Bunch

    @property
    def working(self) -> Floats:
        return self.objective.parameters.working(self.point.u)


def conclude(
    problem: Problem,
    searcher: Searcher,
    optimum: LocalOptimum,
    simulation_error: SimulationError | None,
    findings: list[Finding],
) -> Maximum:
    objective, point, search = optimum.objective, optimum.point, optimum.search
    assert point.information is not None
    suspect = is_suspect(objective, point)
    flat, inverse = flat_and_inverse(objective, point, suspect)
    if problem.options.cov_type and (smoother := _smoother_information(optimum)) is not None:
        inverse = inverse_across(smoother, flat)
    if not search.converged:
        findings = [*findings, _not_converged(optimum, searcher.max_iter)]
    may_be_separated = (suspect or problem.options.tol > _LOOSE_TOL) and not problem.options.alpha
    findings = [*findings, *diagnose(_end_point(problem, optimum, flat), may_be_separated)]
    if optimum.settled and searcher.left > 0:
        # A search that left this step on trust has a better model than the outer product.
        by_model = point.curvature == "outer" and trusted_step(objective, point) and not suspect
        point = _after_last_step(objective, point, search.model.inverse if by_model else inverse)
    return Maximum(
        objective,
        point,
        flat,
        inverse,
        min(max(searcher.count, 1), searcher.max_iter),
        search.converged,
        simulation_error,
        findings,
        searcher.record.summary(search.stop, optimum.lineage),
    )


def _smoother_information(optimum: LocalOptimum) -> Floats | None:
    """For a simulated maximum at the boundary, the Hessian a little inside it.

    At the boundary itself it rests on the few draws that pass near a bound, and moves standard
    errors by 30% from seed to seed. With the same u at a wider floor, and the simulation planned
    there, they stay within a few percent of those from thirty times the draws.
    """
    objective, point, chart = optimum.objective, optimum.point, optimum.objective.parameters.chart
    simulated = objective.likelihood.simulates_boxes(objective.accuracy)
    if not (simulated and chart.pieces and point.curvature == "hessian" and optimum.at_boundary):
        return None
    objective.record.begin("curvature inside the boundary")
    parameters = objective.parameters.with_chart(chart.with_floor(SETTINGS.smooth_floor))
    accuracy = replace(objective.accuracy, anchor=None)
    inside = replace(objective, parameters=parameters, accuracy=accuracy).at(point.u, "hessian")
    objective.record.end(0, inside.log_likelihood, "taken" if inside.valid else "undefined")
    return inside.information if inside.valid else None


def _end_point(problem: Problem, optimum: LocalOptimum, flat: Floats) -> EndPoint:
    objective, boundary = optimum.objective, optimum.objective.boundary
    at_floor = np.zeros(len(optimum.working), dtype=bool)
    sigmas = np.exp(optimum.working[boundary.sigmas])
    at_floor[boundary.sigmas] = sigmas < SETTINGS.at_boundary * boundary.sigma_floors
    return EndPoint(
        system=problem.system,
        sample=problem.sample,
        parameters=objective.parameters,
        u=optimum.point.u,
        flat=flat,
        structures=boundary.structures,
        sigma_at_floor=at_floor,
        at_boundary=SETTINGS.at_boundary * boundary.floor,
        penalty_would_help=not (problem.options.correlation_alpha or problem.options.pairwise),
    )


def _not_converged(optimum: LocalOptimum, max_iter: int) -> Finding:
    if max_iter == 0:
        return Finding(
            None, "With max_iter=0 the model was evaluated at start, which is not its maximum."
        )
    search = optimum.search
    reason = f"{search.stop}={max_iter}" if search.stop is Stop.MAX_ITER else search.stop
    distance = np.sqrt(search.model.decrement(search.point.gradient))
    message = (
        f"The fit did not converge: the search {reason}, about {distance:.2g} standard errors "
        f"from a maximum. Do not use these estimates. {_ADVICE[search.stop]}."
    )
    return Finding(ConvergenceWarning, message)


def _after_last_step(objective: Objective, point: Point, inverse: Matrix) -> Point:
    """Take the Newton step that is left, if it is too small to need another evaluation."""
    step, working = inverse @ point.gradient, objective.parameters.working
    if np.abs(step).max(initial=0) > SETTINGS.trusted_step:
        return point
    before, after = (objective.penalty.cost(working(u))[0] for u in (point.u, point.u + step))
    gain = 0.5 * objective.weight * float(step @ point.gradient) + after - before
    return point._replace(u=point.u + step, log_likelihood=point.log_likelihood + gain)
