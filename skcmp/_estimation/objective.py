"""What is maximised: the log likelihood, less the ridge penalty and the barrier."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcmp._common import Floats
from skcmp._estimation.barrier import Barrier
from skcmp._likelihood.block import Accuracy
from skcmp._likelihood.chunk import Total
from skcmp._likelihood.likelihood import Likelihood
from skcmp._optimise.function import Curvature, Point
from skcmp._parameters.space import Space

#: A Hessian that costs no more gradients than this is taken whenever the search slows.
_CHEAP_HESSIAN = 9
#: A simulated Hessian takes 32 to 256 draws, about this many over all rows. Being a sum over the
#: rows, it is then good to a few parts in a thousand.
_HESSIAN_ROW_DRAWS = 400_000


@dataclass(frozen=True, eq=False)
class Objective:
    """A function of the space's coordinates z.

    Attributes
    ----------
    centring : M and c such that the likelihood's parameters are ``M @ working + c``.
    ridge : the penalty is ``ridge @ working**2 / 2``.
    weight : the log likelihood is divided by this typical weight, so that the test of convergence
        does not depend on the weights' units.
    tether : a further penalty ``tether * |z|^2 / 2``, which keeps a rough fit finite.
    """

    likelihood: Likelihood
    accuracy: Accuracy
    space: Space
    centring: tuple[Floats, Floats]
    barrier: Barrier
    ridge: Floats
    weight: float = 1.0
    proximal_weight: float = 0.0

    @cached_property
    def basis(self) -> Floats:
        """The derivative of the likelihood's parameters by z."""
        return self.centring[0] @ self.space.basis

    @cached_property
    def _origin(self) -> Floats:
        return self.centring[0] @ self.space.origin + self.centring[1]

    def parameters(self, z: Floats) -> Floats:
        """The likelihood's parameters."""
        return self._origin + self.basis @ z

    @cached_property
    def hessian_cost(self) -> int:
        return self.likelihood.hessian_cost(self.space.size)

    @cached_property
    def usual_curvature(self) -> Curvature:
        """The Hessian where it is cheap, or where there are too few units for outer products."""
        likelihood = self.likelihood
        slow = likelihood.grouped or likelihood.simulates(self.accuracy)
        few = likelihood.n_used < 8 * self.space.size
        return "hessian" if few or (self.hessian_cost <= _CHEAP_HESSIAN and not slow) else "outer"

    @property
    def noise(self) -> float:
        """How far a change in value can be trusted to agree with the gradient."""
        return 0.5 if self.likelihood.approximates_effects() else 1e-7

    def at(self, z: Floats, curvature: Curvature = None) -> Point:
        """Never raises; a point outside the valid region is not `valid`."""
        working = self.space.working(z)
        with np.errstate(all="ignore"):
            cost, slope = self.barrier.cost(working)
            try:
                total = self._total(z, curvature) if np.isfinite(cost) else None
            except np.linalg.LinAlgError:
                total = None
        if total is None:
            return Point(z, -np.inf, np.zeros(len(z)), -np.inf)
        basis, pull = self.space.basis, self.ridge * working / self.weight
        value = (
            total.value / self.weight - cost - 0.5 * (pull @ working + self.proximal_weight * z @ z)
        )
        gradient = total.gradient / self.weight - (slope + pull) @ basis - self.proximal_weight * z
        if total.matrix is None:
            return Point(z, value, gradient, total.value)
        information = total.matrix / self.weight + self.penalty_information(z)
        return Point(z, value, gradient, total.value, information, curvature)

    def bend(self, z: Floats, step: Floats) -> Floats:
        return self.barrier.bend(self.space.working(z), self.space.basis, step)

    def penalty_information(self, z: Floats) -> Floats:
        """Minus the Hessian of all but the log likelihood."""
        basis, working = self.space.basis, self.space.working(z)
        information = self.proximal_weight * np.eye(len(z))
        if self.ridge.any():
            information += (basis.T * self.ridge / self.weight) @ basis
        cost, slope = self.barrier.cost(working)
        if cost:
            information += basis.T @ self.barrier.hessian(working, slope) @ basis
        return information

    def _total(self, z: Floats, curvature: Curvature) -> Total:
        likelihood, accuracy, parameters = self.likelihood, self.accuracy, self.parameters(z)
        if curvature is None:
            return likelihood.total(parameters, accuracy, self.basis)
        if curvature == "outer":
            return likelihood.outer(parameters, accuracy, self.basis)
        n_draws = int(np.clip(_HESSIAN_ROW_DRAWS / likelihood.n_used, 32, 256))
        n_draws = 1 << n_draws.bit_length() - 1
        if not likelihood.simulates_boxes(accuracy) or accuracy.rule.n_draws <= n_draws:
            return likelihood.information(parameters, accuracy, self.basis)
        rough = likelihood.information(parameters, accuracy.with_rule(n_draws=n_draws), self.basis)
        return likelihood.total(parameters, accuracy, self.basis)._replace(matrix=rough.matrix)
