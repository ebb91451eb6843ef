"""How finely to integrate: the first choice, and whether the result calls for more."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, check_limit
from skcmp._estimation.local_search import LocalOptimum
from skcmp._estimation.objective import Objective
from skcmp._likelihood.block import Accuracy
from skcmp._likelihood.likelihood import Likelihood
from skcmp._likelihood.quadrature import count_nodes
from skcmp._model.system import System
from skcmp._options import MAX_QUADRATURE_POINTS, Options
from skcmp._parameters.matrices import Matrix

#: Automatic draws start from about this many rows x draws x dimensions, a few hundredths of a
#: second for an evaluation, within the next two limits. They are raised no further than the last.
_DRAW_BUDGET = 4_000_000
_FEWEST_DRAWS, _MOST_FIRST_DRAWS, _MOST_DRAWS = 128, 1024, 32_768
#: Enough to come within about a standard error of the maximum.
_COARSE_DRAWS, _COARSE_POINTS = 32, 6
#: Simulation error, in standard errors, that automatic draws aim below; the promise is 0.05.
_SIMULATION_TARGET = 0.04
#: The error falls as draws^-0.8, between the rates of random and of ideal quasi-random points. That
#: is a rough guide, so the draws grow by no more than the factor at a time.
_DRAWS_POWER, _MOST_GROWTH = 1.25, 16
#: What more quadrature points may still change, in the log likelihood and in standard errors.
_QUADRATURE_TARGET = 0.01
#: Points are raised only while each row is evaluated at no more nodes than this.
_MOST_REFINED_NODES = 5000


def first_accuracy(system: System, likelihood: Likelihood, options: Options) -> Accuracy:
    n_draws = options.n_draws
    if isinstance(n_draws, str):
        work = sum(len(block.rows) * block.n_boxed for block in likelihood.blocks)
        work *= options.quadrature_points if likelihood.grouped else 1
        affordable = _power_of_two(_DRAW_BUDGET / max(work, 1)) // 2
        n_draws = min(max(affordable, _FEWEST_DRAWS), _MOST_FIRST_DRAWS)
    if likelihood.approximates_effects():
        sizes, draws = integrated_sizes(system, likelihood), options.re_draws
        nodes = count_nodes(options.quadrature_points, sizes)
        check_limit(
            "integration nodes for random effects",
            nodes if draws is None else draws ** len(sizes),
            "Lower quadrature_points or re_draws.",
        )
    return Accuracy(options.rule(int(n_draws)), None, options.quadrature_points, options.re_draws)


def integrated_sizes(system: System, likelihood: Likelihood) -> list[int]:
    """The dimensions of each level of quadrature: the random effects', or the common factors."""
    return system.effect_sizes or [likelihood.n_factors]


def coarse(accuracy: Accuracy) -> Accuracy:
    """Enough to get near the maximum."""
    draws = accuracy.effect_draws
    return replace(
        accuracy.with_rule(n_draws=min(accuracy.rule.n_draws, _COARSE_DRAWS)),
        points=min(accuracy.points, _COARSE_POINTS),
        effect_draws=None if draws is None else min(draws, _COARSE_DRAWS),
    )


def _power_of_two(least: float) -> int:
    return 2 ** int(np.ceil(np.log2(max(least, 1))))


class SimulationError(NamedTuple):
    """The bias and covariance that draws give the objective's gradient."""

    bias: Floats
    noise: Floats

    @classmethod
    def measure(cls, objective: Objective, u: Floats) -> SimulationError:
        parameters = objective.parameters
        bias, noise = objective.likelihood.simulation_error(
            parameters.theta(u), objective.accuracy, parameters.theta_jacobian(u)
        )
        return cls(bias / objective.weight, noise / objective.weight**2)

    def in_parameters(self, jacobian: Floats, inverse: Matrix) -> tuple[Floats, Floats]:
        """Each parameter's bias, and its sd over randomisations, from its derivatives and H^-1."""
        response = jacobian @ inverse
        variances = ((response @ self.noise) * response).sum(axis=1)
        return response @ self.bias, np.sqrt(np.maximum(variances, 0))


def _in_standard_errors(moves: Floats, jacobian: Floats, inverse: Matrix) -> float:
    """The largest of the parameters' moves. One that is fixed has no standard error, nor move."""
    std_err = np.sqrt(((jacobian @ inverse) * jacobian).sum(axis=1))
    return float(np.max(np.abs(moves) / np.where(std_err > 0, std_err, np.inf), initial=0))


def more_draws(optimum: LocalOptimum, error: SimulationError) -> Accuracy | None:
    """An accuracy at which simulation error should be negligible, or None if this one will do."""
    accuracy, inverse = optimum.objective.accuracy, optimum.search.model.inverse
    jacobian = optimum.objective.parameters.working_jacobian(optimum.point.u)
    errors = np.hypot(*error.in_parameters(jacobian, inverse))
    excess = _in_standard_errors(errors, jacobian, inverse) / _SIMULATION_TARGET
    if not excess > 1 or accuracy.rule.n_draws >= _MOST_DRAWS:
        return None
    wanted = _power_of_two(accuracy.rule.n_draws * min(excess**_DRAWS_POWER, _MOST_GROWTH))
    return accuracy.with_rule(n_draws=min(wanted, _MOST_DRAWS))


class QuadratureCheck(NamedTuple):
    """What more points do to the log likelihood, and to the estimates in standard errors."""

    finer: Accuracy
    value_change: float
    largest_move: float
    affordable: bool

    @classmethod
    def run(cls, system: System, optimum: LocalOptimum) -> QuadratureCheck:
        """With twice the points for one effect; for more, a third more is already dear."""
        objective, point, inverse = optimum.objective, optimum.point, optimum.search.model.inverse
        sizes, points = integrated_sizes(system, objective.likelihood), objective.accuracy.points
        more = 2 * points if sum(sizes) == 1 else points + max(points // 3, 1)
        while count_nodes(more, sizes) == count_nodes(points, sizes):
            more += 1
        finer = replace(objective.accuracy, points=more)
        other = replace(objective, accuracy=finer).at(point.u)
        jacobian = objective.parameters.working_jacobian(point.u)
        moves = jacobian @ inverse @ (other.gradient - point.gradient)
        few = more <= MAX_QUADRATURE_POINTS and count_nodes(more, sizes) <= _MOST_REFINED_NODES
        largest = _in_standard_errors(moves, jacobian, inverse)
        return cls(finer, abs(other.value - point.value), largest, other.valid and few)

    def within(self, factor: float = 1.0) -> bool:
        return max(self.value_change, self.largest_move) < factor * _QUADRATURE_TARGET
