"""Near the maximum: enough quadrature points and draws, and a curvature for the last steps."""

from __future__ import annotations

from dataclasses import replace

from sklearn.exceptions import ConvergenceWarning

from skcmp._estimation.accuracy import QuadratureCheck, SimulationError, more_draws
from skcmp._estimation.local_search import LocalOptimum, Searcher, trusted_step
from skcmp._estimation.problem import Problem
from skcmp._estimation.settings import SETTINGS
from skcmp._optimise.function import Curvature
from skcmp._reporting.findings import Finding

#: Quadrature that misses its target by this factor, a tenth of a standard error, gets a warning.
_UNSETTLED = 10
#: Summed over the rows, a Hessian with these draws is good to a percent or two, enough for a guide.
_GUIDE_DRAWS = 16
#: Much of its work is the same at any number of draws. Measured in 4 to 20 dimensions, it takes
#: as long as `hessian_cost` gradients with this many.
_GUIDE_COST_DRAWS = 64


def refine_quadrature(
    problem: Problem, searcher: Searcher, optimum: LocalOptimum
) -> tuple[LocalOptimum, list[Finding]]:
    """Raise the points, and warn if as many as are affordable are still too few."""
    approximate = optimum.objective.likelihood.approximates_effects()
    if not approximate or problem.options.re_draws is not None:
        return optimum, []
    optimum, check = _raise_points(problem, searcher, optimum)
    return optimum, [] if check.within(_UNSETTLED) else [_unsettled(optimum, check)]


def _raise_points(
    problem: Problem, searcher: Searcher, optimum: LocalOptimum
) -> tuple[LocalOptimum, QuadratureCheck]:
    """Raise the points until more would change nothing, or cost too much."""
    while not (check := QuadratureCheck.run(problem.system, optimum)).within() and check.affordable:
        searcher.progress.stage(f"Raising the quadrature points to {check.finer.points}")
        finer = replace(optimum.objective, accuracy=check.finer)
        carried = searcher.carry("raise points", optimum, finer, SETTINGS.rough_tol)
        if carried is None:
            break
        optimum = carried
    return optimum, check


def _unsettled(optimum: LocalOptimum, check: QuadratureCheck) -> Finding:
    advice = "In GeneralCMP, raise quadrature_points, try re_draws, or use fewer random effects."
    if optimum.objective.likelihood.n_factors:
        advice = "Use fewer n_factors or, with few outcomes, integration='ghk'."
    message = (
        "The quadrature has not settled at "
        f"quadrature_points={optimum.objective.accuracy.points}: more points move the log "
        f"likelihood by {check.value_change:.2g} and an estimate by "
        f"{check.largest_move:.2g} standard errors. {advice}"
    )
    return Finding(ConvergenceWarning, message)


def refine_draws(
    problem: Problem, searcher: Searcher, optimum: LocalOptimum
) -> tuple[LocalOptimum, SimulationError | None]:
    """Measure the simulation error, and raise automatic draws until it is negligible.

    At the boundary no affordable number would do, so the error is only measured.
    """
    if not optimum.objective.likelihood.simulates(optimum.objective.accuracy):
        return optimum, None
    automatic = problem.options.auto_draws and problem.options.re_draws is None
    while True:
        error = SimulationError.measure(optimum.objective, optimum.point.u)
        finer = more_draws(optimum, error) if automatic and not optimum.at_boundary else None
        if finer is None:
            return optimum, error
        searcher.progress.stage(f"Raising the draws to {finer.rule.n_draws}")
        objective = replace(optimum.objective, accuracy=finer)
        carried = searcher.carry("raise draws", optimum, objective, SETTINGS.loose_tol)
        if carried is None:
            return optimum, error
        optimum = carried


def refine_curvature(
    searcher: Searcher, optimum: LocalOptimum, tol: float, confirm: Curvature
) -> LocalOptimum:
    """Take a Hessian with few draws as the search's model, if it saves the passes that it costs.

    It only guides the steps. Near the boundary few draws make a poor guide.
    """
    objective = optimum.objective
    if not objective.likelihood.simulates_boxes(objective.accuracy):
        return optimum
    smooth = trusted_step(objective, optimum.point) > 0 and not objective.likelihood.grouped
    if not (smooth and searcher.left) or optimum.point.curvature == "hessian":
        return optimum
    cost = objective.hessian_cost * _GUIDE_COST_DRAWS / objective.accuracy.rule.n_draws
    if cost > optimum.search.steps_saved_by_hessian(tol, confirm):
        return optimum
    rough = replace(objective, accuracy=objective.accuracy.with_rule(n_draws=_GUIDE_DRAWS))
    return searcher.with_hessian_of("rough curvature", optimum, rough)
