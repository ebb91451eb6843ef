"""How finely to integrate: the first choice, and whether the result calls for more."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, check_limit
from skcmp._estimation.objective import Objective
from skcmp._likelihood.block import Accuracy
from skcmp._likelihood.likelihood import Likelihood
from skcmp._likelihood.quadrature import count_nodes
from skcmp._model.system import System
from skcmp._optimise.function import Point
from skcmp._optimise.trust_region import Quadratic
from skcmp._options import Options

#: Automatic draws start from about this many rows x draws x dimensions.
_DRAW_BUDGET = 4_000_000
_FEWEST_DRAWS, _MOST_FIRST_DRAWS, _MOST_DRAWS = 128, 1024, 32_768
_COARSE_DRAWS, _COARSE_POINTS = 32, 6
#: Simulation error, in standard errors, that automatic draws aim below; the promise is 0.05.
_SIMULATION_TARGET = 0.04
_QUADRATURE_TARGET = 0.01
_MOST_REFINED_NODES = 5000


def first_accuracy(system: System, likelihood: Likelihood, options: Options) -> Accuracy:
    n_draws = options.n_draws
    if isinstance(n_draws, str):
        work = sum(len(block.rows) * block.n_boxed for block in likelihood.blocks)
        work *= options.quadrature_points if likelihood.grouped else 1
        n_draws = int(
            np.clip(
                _power_of_two(_DRAW_BUDGET / max(work, 1)) // 2, _FEWEST_DRAWS, _MOST_FIRST_DRAWS
            )
        )
    if likelihood.approximates_effects():
        sizes, draws = system.effect_sizes, options.re_draws
        count = (
            count_nodes(options.quadrature_points, sizes) if draws is None else draws ** len(sizes)
        )
        check_limit(
            "integration nodes for random effects", count, "Lower quadrature_points or re_draws."
        )
    return Accuracy(options.rule(int(n_draws)), None, options.quadrature_points, options.re_draws)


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
    def measure(cls, objective: Objective, z: Floats) -> SimulationError:
        bias, noise = objective.likelihood.simulation_error(
            objective.parameters(z), objective.accuracy, objective.basis
        )
        return cls(bias / objective.weight, noise / objective.weight**2)

    def in_parameters(self, basis: Floats, inverse: Floats) -> tuple[Floats, Floats]:
        """Each working parameter's bias, and its sd over randomisations, given H^-1."""
        response = basis @ inverse
        return response @ self.bias, np.sqrt(
            np.maximum(((response @ self.noise) * response).sum(axis=1), 0)
        )


def _standard_errors(objective: Objective, inverse: Floats) -> Floats:
    basis = objective.space.basis
    return np.sqrt(((basis @ inverse) * basis).sum(axis=1)) + 1e-300


def more_draws(
    objective: Objective, error: SimulationError, information: Floats
) -> Accuracy | None:
    """An accuracy at which simulation error should be negligible, or None if this one will do."""
    inverse, n_draws = Quadratic(information).inverse, objective.accuracy.rule.n_draws
    bias, noise = error.in_parameters(objective.space.basis, inverse)
    excess = (
        np.max(np.hypot(bias, noise) / _standard_errors(objective, inverse), initial=0)
        / _SIMULATION_TARGET
    )
    if not excess > 1 or n_draws >= _MOST_DRAWS:
        return None
    wanted = _power_of_two(n_draws * min(excess**1.25, 16))
    return objective.accuracy.with_rule(n_draws=min(wanted, _MOST_DRAWS))


class QuadratureCheck(NamedTuple):
    """What more points do to the log likelihood, and to the estimates in standard errors."""

    finer: Accuracy
    value_change: float
    largest_move: float
    affordable: bool

    @classmethod
    def run(
        cls, system: System, objective: Objective, point: Point, information: Floats
    ) -> QuadratureCheck:
        sizes, points = system.effect_sizes, objective.accuracy.points
        more = 2 * points if sum(sizes) == 1 else points + max(points // 3, 1)
        while count_nodes(more, sizes) == count_nodes(points, sizes):
            more += 1
        finer = replace(objective.accuracy, points=more)
        other = replace(objective, accuracy=finer).at(point.z)
        inverse = Quadratic(information).inverse
        move = objective.space.basis @ inverse @ (other.gradient - point.gradient)
        largest = np.max(np.abs(move) / _standard_errors(objective, inverse), initial=0)
        affordable = other.valid and more <= 200 and count_nodes(more, sizes) <= _MOST_REFINED_NODES
        return cls(finer, abs(other.value - point.value), float(largest), affordable)

    def within(self, factor: float = 1.0) -> bool:
        return max(self.value_change, self.largest_move) < factor * _QUADRATURE_TARGET
