"""Near the maximum, raising the quadrature points and the draws until more would change nothing."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcmp._estimation.accuracy import QuadratureCheck, SimulationError, more_draws
from skcmp._estimation.local_search import ROUGH_TOL, LocalOptimum, Steps, local_search
from skcmp._estimation.problem import Problem
from skcmp._reporting.findings import Finding

_RESTART_STEPS = 50


class Refinement:
    def __init__(self, problem: Problem, steps: Steps) -> None:
        self.problem, self.options = problem, problem.options
        self.steps, self.progress = steps, steps.progress
        self.findings: list[Finding] = []
        self.simulation_error: SimulationError | None = None

    def run(self, optimum: LocalOptimum) -> LocalOptimum:
        if optimum.objective.likelihood.approximates_effects() and self.options.re_draws is None:
            optimum = self._refine_quadrature(optimum)
        return self._refine_draws(optimum)

    def _refine_quadrature(self, optimum: LocalOptimum) -> LocalOptimum:
        """Too few points can lead a search astray, so one that does not settle begins again."""
        optimum, check = self._raise_points(optimum)
        if not (check.within() and optimum.search.converged) and self.steps.left > 0:
            start, steps = (
                np.zeros(optimum.objective.space.size),
                min(self.steps.left, _RESTART_STEPS),
            )
            again = local_search(optimum.objective, start, steps, ROUGH_TOL)
            better = again and (again.point.value > optimum.point.value or not check.within(10))
            if again and better and again.search.converged and (own := self._check(again)).within():
                optimum, check = again, own
        if not check.within(10):
            message = (
                "The quadrature has not settled at "
                f"quadrature_points={optimum.objective.accuracy.points}: more points move the log "
                f"likelihood by {check.value_change:.2g} and an estimate by "
                f"{check.largest_move:.2g} standard errors. Raise quadrature_points, try "
                "re_draws, or use fewer random effects."
            )
            self.findings.append(Finding(ConvergenceWarning, message))
        return optimum

    def _check(self, optimum: LocalOptimum) -> QuadratureCheck:
        system = self.problem.system
        return QuadratureCheck.run(
            system, optimum.objective, optimum.point, optimum.search.information
        )

    def _raise_points(self, optimum: LocalOptimum) -> tuple[LocalOptimum, QuadratureCheck]:
        """Raise the points until more would change nothing, or cost too much."""
        while not (check := self._check(optimum)).within() and check.affordable:
            self.progress.stage(f"Raising the quadrature points to {check.finer.points}")
            finer = replace(optimum.objective, accuracy=check.finer)
            optimum = self.steps.go_on(optimum, ROUGH_TOL, objective=finer)
            if optimum.objective.accuracy is not check.finer:
                break
        return optimum, check

    def _refine_draws(self, optimum: LocalOptimum) -> LocalOptimum:
        """Measure the simulation error, and raise automatic draws until it is negligible."""
        automatic = self.options.auto_draws and self.options.re_draws is None
        while optimum.objective.likelihood.simulates(optimum.objective.accuracy):
            self.simulation_error = error = SimulationError.measure(
                optimum.objective, optimum.point.z
            )
            finer = more_draws(optimum.objective, error, optimum.search.information)
            if finer is None or not automatic or optimum.at_boundary:
                break
            self.progress.stage(f"Raising the draws to {finer.rule.n_draws}")
            optimum = self.steps.go_on(
                optimum, 1.0, objective=replace(optimum.objective, accuracy=finer)
            )
            if optimum.objective.accuracy is not finer:
                break
        return optimum
