"""What is maximised: the log likelihood, less the penalty and the barrier."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from skcmp._common import Floats
from skcmp._estimation.boundary import Boundary
from skcmp._estimation.penalty import Penalty, hessian_by_differences
from skcmp._estimation.record import Record
from skcmp._likelihood.block import Accuracy
from skcmp._likelihood.chunk import Total
from skcmp._likelihood.likelihood import Likelihood
from skcmp._likelihood.pairwise import PairwiseLikelihood
from skcmp._optimise.function import Curvature, Point
from skcmp._parameters.chart import Chart
from skcmp._parameters.matrices import Matrix, identity, like, scale_rows
from skcmp._parameters.parameter_map import ParameterMap

#: A Hessian that costs no more gradients than this is taken whenever the search slows.
_CHEAP_HESSIAN = 9
#: With fewer units than this for each parameter, the scores' outer product is a poor curvature.
_UNITS_FOR_OUTER = 8
#: From so many rows on, passes take most of a fit's time even where nothing is simulated.
_MANY_ROWS = 100_000
#: A simulated Hessian takes about this many draws over all rows, but 32 to 256 for each. Being a
#: sum over the rows, it is then good to a few parts in a thousand. Near the boundary it is not,
#: and takes all the draws.
_HESSIAN_ROW_DRAWS, _FEWEST_HESSIAN_DRAWS, _MOST_HESSIAN_DRAWS = 400_000, 32, 256
#: How far a change in value may disagree with the gradient: by rounding; or where quadrature moves
#: its nodes, which the gradient does not follow.
_ROUNDING_NOISE, _QUADRATURE_NOISE = 1e-7, 0.5


@dataclass(frozen=True, eq=False)
class Objective:
    """A `SmoothFunction` of the coordinates u of `parameters`.

    Attributes
    ----------
    weight : the log likelihood and the penalty are divided by this typical weight, so that the
        test of convergence does not depend on the weights' units.
    proximal_weight : a further cost of this times |z|^2 / 2, which keeps a rough fit finite.
    record : counts the evaluations.
    """

    likelihood: Likelihood
    accuracy: Accuracy
    parameters: ParameterMap
    boundary: Boundary
    penalty: Penalty
    weight: float = 1.0
    record: Record = field(default_factory=Record)
    proximal_weight: float = 0.0

    def charted_at(self, working: Floats) -> Objective:
        """In coordinates that suit this point, with the barrier only where they do not reach."""
        boundary = self.boundary
        chart, uncovered = self.parameters.chart_at(working, boundary.structures, boundary.floor)
        if not (chart.pieces or self.parameters.chart.pieces):
            return self
        parameters = self.parameters.with_chart(chart)
        return replace(self, parameters=parameters, boundary=boundary.guarding(uncovered))

    def in_the_chart_of(self, other: Objective) -> Objective:
        """In the coordinates of a likeness, so that its curvature serves here too."""
        if not other.parameters.chart.pieces:
            return self
        chart = other.parameters.chart.with_floor(self.boundary.floor)
        boundary = self.boundary.guarding(other.boundary.guarded)
        return replace(self, parameters=self.parameters.with_chart(chart), boundary=boundary)

    def uncharted(self) -> Objective:
        """As a function of z itself."""
        if not self.parameters.chart.pieces:
            return self
        boundary = self.boundary.guarding(self.boundary.structures)
        return replace(self, parameters=self.parameters.with_chart(Chart()), boundary=boundary)

    @cached_property
    def hessian_cost(self) -> int:
        return self.likelihood.hessian_cost(self.parameters.size, self.accuracy)

    @cached_property
    def usual_curvature(self) -> Curvature:
        """The Hessian where it is cheap, or where there are too few units for outer products."""
        likelihood = self.likelihood
        if isinstance(likelihood, PairwiseLikelihood):
            return "outer"  # Each pair has all the rows, and few of the parameters.
        slow = likelihood.grouped or likelihood.simulates(self.accuracy)
        few = likelihood.n_used < _UNITS_FOR_OUTER * self.parameters.size
        return "hessian" if few or (self.hessian_cost <= _CHEAP_HESSIAN and not slow) else "outer"

    @property
    def is_dear(self) -> bool:
        likelihood = self.likelihood
        long = likelihood.n_used >= _MANY_ROWS and not likelihood.grouped
        pairwise = isinstance(likelihood, PairwiseLikelihood)
        return long or pairwise or likelihood.simulates_boxes(self.accuracy)

    @property
    def noise(self) -> float:
        return _QUADRATURE_NOISE if self.likelihood.approximates_effects() else _ROUNDING_NOISE

    def at(self, u: Floats, curvature: Curvature = None) -> Point:
        self.record.count(curvature)
        chart = self.parameters.chart
        with np.errstate(all="ignore"):
            try:
                point = self._in_z(chart.z(u), self.parameters.theta(u), curvature)
            except np.linalg.LinAlgError:  # I - G, or a covariance, is singular here.
                return Point.invalid(u)
            information = point.information
            if information is not None:
                exact = curvature == "hessian"
                information = chart.information(u, point.gradient, information, exact)
            gradient = chart.pull_back(u, point.gradient)
        return point._replace(u=u, gradient=gradient, information=information)

    def bend(self, u: Floats, step: Floats) -> Floats:
        if not self.boundary.curved:
            return step
        parameters = self.parameters
        return self.boundary.bend(parameters.working(u), parameters.working_jacobian(u), step)

    def scores(self, u: Floats) -> Floats:
        """Each unit's unweighted derivatives of the log likelihood by u, (units, size)."""
        parameters = self.parameters
        by_z = self.likelihood.scores(parameters.theta(u), self.accuracy, parameters.theta_by_z)
        return parameters.chart.pull_back(u, by_z)

    def _in_z(self, z: Floats, theta: Floats, curvature: Curvature) -> Point:
        space = self.parameters.space
        working = space.working(z)
        barrier, by_barrier = self.boundary.cost(working)
        if not np.isfinite(barrier):
            return Point.invalid(z)
        penalty, by_penalty = self.penalty.cost(working)
        total = self._total(theta, working, curvature)
        proximal = self.proximal_weight * float(z @ z) / 2
        value = (total.value - penalty) / self.weight - barrier - proximal
        gradient = total.gradient / self.weight - self.proximal_weight * z
        gradient -= (by_penalty / self.weight + by_barrier) @ space.basis
        if total.matrix is None:
            return Point(z, value, gradient, total.value)
        costs = self._costs_curvatures(working, by_barrier)
        information = sum(costs, start=total.matrix / self.weight)
        return Point(z, value, gradient, total.value, information, curvature)

    def _costs_curvatures(self, working: Floats, slopes: Floats) -> Iterator[Matrix]:
        """The Hessians in z of all but the log likelihood; `slopes` are the barrier's."""
        basis = self.parameters.space.basis
        if self.proximal_weight:
            yield self.proximal_weight * identity(basis, basis.shape[1])
        if self.penalty.ridge.any():
            yield self._ridge_curvature
        if self.penalty.correlation_alpha:
            positions, hessian = self.penalty.correlation_hessian(working)
            yield basis[positions].T @ (hessian / self.weight) @ basis[positions]
        if len(positions := np.flatnonzero(slopes)):
            hessian = hessian_by_differences(self.boundary.cost, working, positions)
            yield basis[positions].T @ like(basis, hessian) @ basis[positions]

    @cached_property
    def _ridge_curvature(self) -> Matrix:
        basis = self.parameters.space.basis
        return basis.T @ scale_rows(self.penalty.ridge / self.weight, basis)

    def _total(self, theta: Floats, working: Floats, curvature: Curvature) -> Total:
        likelihood, accuracy, basis = self.likelihood, self.accuracy, self.parameters.theta_by_z
        if curvature is None:
            return likelihood.total(theta, accuracy, basis)
        if curvature == "outer":
            return likelihood.outer(theta, accuracy, basis)
        wanted = _HESSIAN_ROW_DRAWS / likelihood.n_used
        n_draws = 2 ** int(np.log2(np.clip(wanted, _FEWEST_HESSIAN_DRAWS, _MOST_HESSIAN_DRAWS)))
        fewer_would_do = likelihood.simulates_boxes(accuracy) and accuracy.rule.n_draws > n_draws
        if not fewer_would_do or self.boundary.is_near(working):
            return likelihood.information(theta, accuracy, basis)
        rough = likelihood.information(theta, accuracy.with_rule(n_draws=n_draws), basis)
        return likelihood.total(theta, accuracy, basis)._replace(matrix=rough.matrix)
