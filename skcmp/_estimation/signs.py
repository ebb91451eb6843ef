"""The sign of a Latent variable or of a factor, which the likelihood cannot tell."""

from __future__ import annotations

from skcmp._common import Floats
from skcmp._estimation.problem import Problem
from skcmp._model.system import System


def oriented(problem: Problem, working: Floats) -> Floats | None:
    """The same model with each Latent variable's and factor's first loading positive, where the
    constraints allow that; None if nothing changes."""
    system, space, changed = problem.system, problem.objective.parameters.space, None
    for j, predictor in enumerate(system.predictors):
        if system.specifications[predictor.owner].outcomes:
            continue
        loadings, others = _signed_by(system, j)
        flipped = working.copy()
        flipped[loadings + others] *= -1
        symmetric = problem.sample.predictors[j].offset is None and space.contains(flipped)
        if flipped[loadings[0]] > 0 and symmetric:
            working = changed = flipped
    for positions in system.errors.reflections():
        flipped = working.copy()
        flipped[positions] *= -1
        if flipped[positions[0]] > 0 and space.contains(flipped):
            working = changed = flipped
    return changed


def _signed_by(system: System, j: int) -> tuple[list[int], list[int]]:
    """The parameters whose signs turn with a latent variable: its loadings, and the rest."""
    predictor = system.predictors[j]
    others = [*predictor.slopes, *predictor.structural_coefs.values()]
    for level in system.levels:
        moving = level.moving(j)
        others += level.covariance.correlation_parameters(moving, ~moving).tolist()
    users = (user for user in system.predictors if j in user.structural_coefs)
    return [user.structural_coefs[j] for user in users], others
