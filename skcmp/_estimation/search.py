"""The course of a fit: find the best maximum, integrate finely enough, confirm and diagnose."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcmp._common import Floats
from skcmp._estimation.accuracy import SimulationError
from skcmp._estimation.diagnosis import Diagnosis, flat_directions, is_suspect
from skcmp._estimation.local_search import (
    ROUGH_TOL,
    LocalOptimum,
    Steps,
    evaluate_start,
    local_search,
)
from skcmp._estimation.multistart import Multistart
from skcmp._estimation.objective import Objective
from skcmp._estimation.problem import Problem
from skcmp._estimation.refinement import Refinement
from skcmp._model.system import System
from skcmp._optimise.function import Curvature, Point
from skcmp._optimise.trust_region import Quadratic
from skcmp._reporting.findings import Finding
from skcmp._reporting.progress import Progress, Relay


@dataclass(frozen=True, eq=False)
class Maximum:
    """`inverse` is that of the information in z, along `informed` directions, not `flat` ones."""

    objective: Objective
    point: Point
    informed: Floats
    flat: Floats
    inverse: Floats
    n_iter: int
    converged: bool
    simulation_error: SimulationError | None
    findings: list[Finding]

    @property
    def working(self) -> Floats:
        return self.objective.space.working(self.point.z)


class Fit:
    """One run from starting values to a diagnosed maximum."""

    def __init__(self, problem: Problem, progress: Progress, needs_hessian: bool) -> None:
        self.problem, self.options = problem, problem.options
        relay = Relay(progress, problem.recentring.original)
        self.steps = Steps(problem.objective, problem.system.layout, self.options.max_iter, relay)
        self.confirm: Curvature = "hessian" if needs_hessian else problem.objective.usual_curvature
        self.findings = list(problem.findings)
        self.refinement = Refinement(problem, self.steps)

    def run(self, start: Mapping[str, Any]) -> Maximum:
        optimum = self.refinement.run(self._locate(self.problem.recentring.centred_start(start)))
        self.findings += self.refinement.findings
        optimum = self.steps.go_on(optimum, self.options.tol, self.confirm)
        assert optimum.point.information is not None
        if optimum.point.curvature != "hessian" and is_suspect(
            optimum.objective, optimum.point.information
        ):
            optimum = self.steps.go_on(optimum, self.options.tol, "hessian")
        return self._conclude(optimum)

    def _locate(self, start: Mapping[str, Any]) -> LocalOptimum:
        z, given = self.problem.start(start)
        if self.options.max_iter == 0:
            return evaluate_start(self.problem.objective, z, self.options.tol)
        if given.all():
            optimum = evaluate_start(self.problem.objective, z, self.options.tol)
            return self._oriented(self.steps.go_on(optimum, ROUGH_TOL))
        multistart = Multistart(self.problem, self.steps)
        optimum = multistart.best(z, given)
        self.findings += multistart.findings
        return self._oriented(optimum)

    def _oriented(self, optimum: LocalOptimum) -> LocalOptimum:
        """Flip each Latent variable whose first loading is negative, if the constraints allow."""
        system, space = self.problem.system, optimum.objective.space
        for j, index in enumerate(system.predictors):
            if system.specifications[index.owner].outcomes:
                continue
            loadings, others = _signed_by(system, j)
            flipped = optimum.working
            flipped[loadings + others] *= -1
            symmetric = space.contains(flipped) and self.problem.sample.predictors[j].offset is None
            if flipped[loadings[0]] > 0 and symmetric:
                optimum = (
                    local_search(
                        optimum.objective, space.locate(flipped), self.steps.left, ROUGH_TOL
                    )
                    or optimum
                )
        return optimum

    def _conclude(self, optimum: LocalOptimum) -> Maximum:
        objective, point, converged = optimum.objective, optimum.point, optimum.search.converged
        assert point.information is not None
        flat = flat_directions(objective, point)
        informed = np.linalg.svd(flat)[0][:, flat.shape[1] :] if flat.size else np.eye(len(flat))
        inverse = (
            informed @ Quadratic(informed.T @ point.information @ informed).inverse @ informed.T
        )
        if not converged:
            self.findings.append(self._not_converged(optimum))
        self.findings += Diagnosis(self.problem, objective, point, flat).findings()
        if converged and self.steps.left > 0 and not optimum.at_boundary:
            point = _after_last_step(objective, point, inverse)
        n_iter = min(max(self.steps.count, 1), self.options.max_iter)
        return Maximum(
            objective,
            point,
            informed,
            flat,
            inverse,
            n_iter,
            converged,
            self.refinement.simulation_error,
            self.findings,
        )

    def _not_converged(self, optimum: LocalOptimum) -> Finding:
        if self.options.max_iter == 0:
            return Finding(
                None, "With max_iter=0 the model was evaluated at start, which is not its maximum."
            )
        reason, advice = "could make no more progress", "Give start, or simplify the model"
        if self.steps.stopped:
            reason, advice = "was stopped by a callback", "Let it run longer"
        elif self.steps.left <= 0:
            reason = f"reached max_iter={self.options.max_iter}"
            advice = "Raise max_iter, give start, or simplify the model"
        distance = np.sqrt(Quadratic(optimum.search.information).decrement(optimum.point.gradient))
        message = (
            f"The fit did not converge: the search {reason}, about {distance:.2g} standard errors "
            f"from a maximum. Do not use these estimates. {advice}."
        )
        return Finding(ConvergenceWarning, message)


def _signed_by(system: System, j: int) -> tuple[list[int], list[int]]:
    """The parameters whose signs turn with a latent variable: its loadings, and the rest."""
    index = system.predictors[j]
    others = [*index.slopes, *index.structural_coefs.values()]
    for level in system.levels:
        own = level.moving(j)
        mixed = level.covariance.rho_positions[np.ix_(own, ~own)]
        others += mixed[mixed >= 0].tolist()
    return [
        other.structural_coefs[j] for other in system.predictors if j in other.structural_coefs
    ], others


def _after_last_step(objective: Objective, point: Point, inverse: Floats) -> Point:
    """Take the Newton step that is left, if it is too small to need another evaluation."""
    step = inverse @ point.gradient
    if np.abs(step).max(initial=0) > 1e-3:
        return point
    pull = objective.ridge * objective.space.working(point.z) @ objective.space.basis
    gain = float(step @ (0.5 * objective.weight * point.gradient + pull))
    return point._replace(z=point.z + step, log_likelihood=point.log_likelihood + gain)
