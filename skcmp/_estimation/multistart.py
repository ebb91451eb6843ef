"""Finding the best maximum roughly, on the pilot objective, and reporting any rivals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skcmp._common import Floats, Mask
from skcmp._estimation.local_search import (
    ROUGH_TOL,
    LocalOptimum,
    Steps,
    evaluate_start,
    local_search,
)
from skcmp._estimation.problem import Problem
from skcmp._estimation.profile import ProfileLikelihood, prone_correlations
from skcmp._reporting.findings import Finding
from skcmp.exceptions import BoundaryWarning, IdentificationWarning

_PILOT_STEPS = 150
#: Rival maxima are compared once they are this close to their tops.
_RIVAL_TOL = 1e-4
#: Two maxima are the same if no correlation differs by more than this.
_SAME_CORRELATION = 0.05
#: A search that meets the barrier this far below the best maximum is given up.
_HOPELESS = 10.0


class Multistart:
    def __init__(self, problem: Problem, steps: Steps) -> None:
        self.problem, self.steps, self.pilot = problem, steps, problem.pilot
        self.layout = problem.system.layout
        self.correlations = self.layout.of_kind("rho")
        self.findings: list[Finding] = []

    def best(self, z: Floats, given: Mask) -> LocalOptimum:
        """A peak of the real objective. A start that sets a rho searches only from there."""
        first = self._first(self._settle_around(z, given) if given.any() else z)
        optima = [first]
        if not given[self.correlations].any() and self.steps.left > 0:
            optima += self._restarts(first)
            optima += self._scan(max(optima, key=lambda optimum: optimum.point.value))
        optima = self._distinct(optima)
        if len(optima) == 1:
            return self._promote(optima[0])
        if self.problem.pilot_share == 1:
            return self._promote(self._choose(optima))
        return self._choose([self._promote(optimum) for optimum in optima])

    def _first(self, z: Floats) -> LocalOptimum:
        tol = max(self.problem.options.tol, ROUGH_TOL)
        if self.pilot is self.problem.objective:
            optimum = local_search(self.pilot, z, self.steps.left, tol, report=self.steps.report)
        else:
            self.steps.progress.stage("Finding starting values on fewer rows or draws")
            optimum = local_search(self.pilot, z, min(self.steps.left, _PILOT_STEPS), tol)
        return optimum or evaluate_start(self.pilot, z, tol)

    def _rivals(self, starts: list[Floats], best: LocalOptimum) -> list[LocalOptimum]:
        steps, floor = min(self.steps.left, _PILOT_STEPS), best.point.value - _HOPELESS
        floor = -np.inf if best.at_boundary else floor
        optima = [
            local_search(self.pilot, z, steps, ROUGH_TOL, abandon_below=floor) for z in starts
        ]
        return [p for p in optima if p and (p.search.converged or p.point.value > best.point.value)]

    def _settle_around(self, z: Floats, given: Mask) -> Floats:
        """Fit the other parameters to the given ones, so that the search really starts there."""
        space = self.pilot.space.holding(given, self.pilot.space.working(z))
        steps = min(self.steps.left, 30)
        optimum = local_search(replace(self.pilot, space=space), np.zeros(space.size), steps, 1.0)
        return z if optimum is None else self.pilot.space.locate(optimum.working)

    def _restarts(self, first: LocalOptimum) -> list[LocalOptimum]:
        """Start again from the separate equations: after a bad ending, or if links were guessed."""
        settled = first.search.converged and not first.at_boundary
        if settled and not self.layout.of_kind("link").any():
            return []
        starts = [self.pilot.space.locate(self.problem.separate)]
        return self._rivals(starts + self._across_the_wall(first, settled), first)

    def _across_the_wall(self, first: LocalOptimum, settled: bool) -> list[Floats]:
        """A search cannot pass det(I - G) = 0, so if it ends near there, start on the far side."""
        terms, structural_coefs = (
            self.problem.system.structural_terms(),
            self.layout.of_kind("link"),
        )
        roots = np.linalg.eigvals(terms.feedback(first.working[terms.positions]))
        root = roots.real[roots.imag == 0].max(initial=0.0)
        if not (0.9 if settled else 0.3) < root < 1:
            return []
        working = np.where(structural_coefs, 1.5 / root * first.working, self.problem.separate)
        return [self._settle_around(self.pilot.space.locate(working), structural_coefs)]

    def _scan(self, best: LocalOptimum) -> list[LocalOptimum]:
        """From a boundary, only the way back along an extreme correlation is worth a look."""
        objective, top = best.objective, best.point
        movable = ~objective.space.fixed & (
            np.abs(best.working) > 1.5 if best.at_boundary else True
        )
        positions = [p for p in prone_correlations(self.problem.system) if movable[p]]
        if positions and top.information is None:
            top = objective.at(top.z, objective.usual_curvature)
        profiles = [ProfileLikelihood(objective, position) for position in positions if top.valid]
        return self._rivals([z for profile in profiles for z in profile.promising(top)], best)

    def _distinct(self, optima: list[LocalOptimum]) -> list[LocalOptimum]:
        """The highest of each set of peaks that are the same; the first where it makes no odds."""
        kept: list[LocalOptimum] = []
        for optimum in sorted(optima, key=lambda p: -p.point.value - ROUGH_TOL * (p is optima[0])):
            if not any(self._same(optimum, other) for other in kept):
                kept.append(optimum)
        return kept

    def _same(self, first: LocalOptimum, second: LocalOptimum) -> bool:
        gap = np.tanh(first.working[self.correlations]) - np.tanh(second.working[self.correlations])
        return bool(np.abs(gap).max(initial=0) <= _SAME_CORRELATION)

    def _promote(self, optimum: LocalOptimum) -> LocalOptimum:
        """Carry a peak of the pilot over to the real objective; failing that, start afresh."""
        objective, steps = self.problem.objective, self.steps
        if self.pilot is objective:
            return optimum
        information = optimum.search.information / self.problem.pilot_share
        for z, guess in ((optimum.point.z, information), (np.zeros(len(information)), None)):
            if promoted := local_search(
                objective, z, steps.left, ROUGH_TOL, guess, report=steps.report
            ):
                return promoted
        return evaluate_start(objective, optimum.point.z, ROUGH_TOL)

    def _choose(self, optima: list[LocalOptimum]) -> LocalOptimum:
        """The highest interior maximum, if there is one. Its rivals are reported."""
        steps = min(self.steps.left, _PILOT_STEPS)
        optima = [
            local_search(p.objective, p.point, steps, _RIVAL_TOL, p.search.information, "hessian")
            or p
            for p in optima
        ]
        optima = self._distinct(optima)
        best = max(optima, key=lambda optimum: (self._is_interior(optimum), optimum.point.value))
        for other in optima:
            gap = other.point.value - best.point.value
            if gap > 10 * _RIVAL_TOL or (self._is_interior(other) and gap < -10 * _RIVAL_TOL):
                self.findings.append(self._report_rival(best, other))
        return best

    def _is_interior(self, optimum: LocalOptimum) -> bool:
        """Whether it is a maximum that is not at a boundary, nor on a plateau that reaches one."""
        if optimum.at_boundary or not optimum.search.converged:
            return False
        extreme = np.abs(np.tanh(optimum.working) * self.correlations) > 0.9
        basis = optimum.objective.space.basis[extreme]
        variances = (basis * np.linalg.solve(optimum.search.information, basis.T).T).sum(axis=1)
        return bool((variances < 25).all())

    def _report_rival(self, best: LocalOptimum, other: LocalOptimum) -> Finding:
        here, there = self.layout.natural(best.working), self.layout.natural(other.working)
        position = int(np.argmax(np.abs(here - there) * self.correlations))
        name, interior = self.layout.names[position], self._is_interior(other)
        start = {name: round(float(np.clip(there[position], -0.999, 0.999)), 3)}
        message = (
            f"The likelihood has a second maximum{'' if interior else ' at a boundary'}: "
            f"{other.point.log_likelihood:.2f} at {name} = {there[position]:.3f}. Reported is the "
            f"highest interior one, {best.point.log_likelihood:.2f} at {here[position]:.3f}. This "
            "can mean errors that are not normal, or a weak exclusion. To get the other, pass "
            f"start={start}."
        )
        return Finding(IdentificationWarning if interior else BoundaryWarning, message)
