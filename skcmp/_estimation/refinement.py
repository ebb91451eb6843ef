"""Near the maximum, raising the quadrature points and the draws until more would change nothing."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcmp._estimation.accuracy import QuadratureCheck, SimulationError, more_draws
from skcmp._estimation.local_search import ROUGH_TOL, Peak, Steps, climb
from skcmp._estimation.problem import Problem
from skcmp._reporting.findings import Finding

_RESTART_STEPS = 50


class Refinement:
    def __init__(self, problem: Problem, steps: Steps) -> None:
        self.problem, self.options = problem, problem.options
        self.steps, self.progress = steps, steps.progress
        self.findings: list[Finding] = []
        self.simulation_error: SimulationError | None = None

    def run(self, peak: Peak) -> Peak:
        if peak.objective.likelihood.approximates_effects() and self.options.re_draws is None:
            peak = self._refine_quadrature(peak)
        return self._refine_draws(peak)

    def _refine_quadrature(self, peak: Peak) -> Peak:
        """Too few points can lead a search astray, so one that does not settle begins again."""
        peak, check = self._raise_points(peak)
        if not (check.within() and peak.search.converged) and self.steps.left > 0:
            start, steps = np.zeros(peak.objective.space.size), min(self.steps.left, _RESTART_STEPS)
            again = climb(peak.objective, start, steps, ROUGH_TOL)
            better = again and (again.point.value > peak.point.value or not check.within(10))
            if again and better and again.search.converged and (own := self._check(again)).within():
                peak, check = again, own
        if not check.within(10):
            message = (
                "The quadrature has not settled at "
                f"quadrature_points={peak.objective.accuracy.points}: more points move the log "
                f"likelihood by {check.value_change:.2g} and an estimate by "
                f"{check.largest_move:.2g} standard errors. Raise quadrature_points, try "
                "re_draws, or use fewer random effects."
            )
            self.findings.append(Finding(ConvergenceWarning, message))
        return peak

    def _check(self, peak: Peak) -> QuadratureCheck:
        system = self.problem.system
        return QuadratureCheck.run(system, peak.objective, peak.point, peak.search.metric)

    def _raise_points(self, peak: Peak) -> tuple[Peak, QuadratureCheck]:
        """Raise the points until more would change nothing, or cost too much."""
        while not (check := self._check(peak)).within() and check.affordable:
            self.progress.stage(f"Raising the quadrature points to {check.finer.points}")
            finer = replace(peak.objective, accuracy=check.finer)
            peak = self.steps.go_on(peak, ROUGH_TOL, objective=finer)
            if peak.objective.accuracy is not check.finer:
                break
        return peak, check

    def _refine_draws(self, peak: Peak) -> Peak:
        """Measure the simulation error, and raise automatic draws until it is negligible."""
        automatic = self.options.auto_draws and self.options.re_draws is None
        while peak.objective.likelihood.simulates(peak.objective.accuracy):
            self.simulation_error = error = SimulationError.measure(peak.objective, peak.point.z)
            finer = more_draws(peak.objective, error, peak.search.metric)
            if finer is None or not automatic or peak.at_boundary:
                break
            self.progress.stage(f"Raising the draws to {finer.rule.n_draws}")
            peak = self.steps.go_on(peak, 1.0, objective=replace(peak.objective, accuracy=finer))
            if peak.objective.accuracy is not finer:
                break
        return peak
