"""Saying at once that a fit will take very long, and what would be quick.

The forecast counts operations, so that it is the same on every machine. It is good to a factor of
about three on one core.
"""

from __future__ import annotations

from skcmp._estimation.accuracy import integrated_sizes
from skcmp._estimation.objective import Objective
from skcmp._likelihood.block import Accuracy, Block
from skcmp._likelihood.quadrature import count_nodes
from skcmp._model.system import System
from skcmp._reporting.findings import Finding

#: Seconds, as measured: for one draw of one dimension, plus so much for each other dimension; for
#: one exact box, by its dimensions; and of Python's overhead for each input of a block.
_PER_DRAW, _PER_DRAW_AND_DIMENSION = 8e-9, 2e-10
_PER_BOX = (2e-8, 5e-8, 1e-7, 1e-6)
_PER_INPUT = 2e-5
#: A typical search takes so many gradients. Its Hessians are few, or one for each step.
_GRADIENTS, _FEW_HESSIANS, _MANY_HESSIANS = 20, 2, 15
#: A forecast above this many seconds gets a warning.
_PATIENCE = 1200


def forecast(system: System, objective: Objective, max_iter: int) -> list[Finding]:
    likelihood, accuracy = objective.likelihood, objective.accuracy
    gradient = sum(_seconds(block, accuracy) for block in likelihood.blocks)
    if likelihood.approximates_effects():
        sizes, draws = integrated_sizes(system, likelihood), accuracy.effect_draws
        gradient *= count_nodes(accuracy.points, sizes) if draws is None else draws ** len(sizes)
    # Under common factors nearly all steps are the pilot's, with a small part of the nodes.
    at_each_step = objective.usual_curvature == "hessian" and not likelihood.n_factors
    hessians = _MANY_HESSIANS if at_each_step else _FEW_HESSIANS
    passes = min(_GRADIENTS, max_iter) + min(hessians, max_iter + 1) * objective.hessian_cost
    if (seconds := gradient * passes) < _PATIENCE:
        return []
    duration = f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:,.0f} hours"
    message = f"This fit may take {duration} on one core. {_advice(system, objective)}"
    return [Finding(UserWarning, f"{message} verbose=1 shows its progress.")]


def _seconds(block: Block, accuracy: Accuracy) -> float:
    """For one gradient."""
    size, rule = block.n_boxed, accuracy.rule
    if size < rule.simulate_from:
        per_box = _PER_BOX[size]
    else:
        per_box = size * rule.n_draws * (_PER_DRAW + size * _PER_DRAW_AND_DIMENSION)
    boxes = sum(len(term.boxes) for term in block.terms)
    return boxes * len(block.rows) * per_box + len(block.linear_inputs) * _PER_INPUT


def _advice(system: System, objective: Objective) -> str:
    if system.levels:
        return "Fewer random effects or quadrature_points would be quicker, and so would n_jobs."
    if objective.likelihood.n_factors:
        return "Fewer n_factors or regressors would be quicker, and so would n_jobs."
    if any(len(component.dimensions) > 1 for component in system.components):
        return "iia=True would be quicker, and so would fewer alternatives or n_draws."
    if objective.likelihood.simulates_boxes(objective.accuracy):
        return (
            "With many outcomes, method='pairwise' or covariance='factor' (of MultivariateProbit "
            "and GeneralCMP) takes a small part of that. Fewer n_draws, and n_jobs, help too."
        )
    return "Fewer rows or equations would be quicker, and so would n_jobs."
