"""The one place that goes between the parameters' coordinates, and knows the Jacobians.

    u  --chart-->  z  --space-->  working  --layout-->  centred  --shifts-->  reported
                                     |
                                     +----centring-->  theta

u         what the optimiser moves: z, but with correlation matrices valid by construction
z         whitened and free of the constraints, so that a unit step is large in every direction
working   one for each name, with log sigma and atanh rho
centred   natural values in the model whose far columns are centred
reported  natural values in the model as it was written: `params_`
theta     what the likelihood reads, beside centred designs and outcomes

Only u and z are well scaled. A difference or a covariance is taken there, and pushed forward.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

from skcmp._common import Floats, Mask
from skcmp._parameters.chart import Chart, PlacedPatch
from skcmp._parameters.covariance import CovarianceStructure
from skcmp._parameters.layout import Layout
from skcmp._parameters.matrices import Matrix, dense
from skcmp._parameters.shifts import Shifts
from skcmp._parameters.space import Space


@dataclass(frozen=True, eq=False)
class Centring:
    """theta = matrix @ working + offset, for one sample. It is all that a fitted model needs."""

    layout: Layout
    matrix: Matrix
    offset: Floats

    def from_working(self, working: Floats) -> Floats:
        return self.matrix @ working + self.offset

    def from_natural(self, natural: Floats) -> Floats:
        return self.from_working(self.layout.working(natural))

    def jacobian(self, natural: Floats) -> Floats:
        """The derivative of theta by the natural values, (theta, parameters)."""
        return self.matrix / self.layout.slopes(natural)


@dataclass(frozen=True, eq=False)
class ParameterMap:
    """From the optimiser's coordinates u, (size,), to all the others."""

    space: Space
    centring: Centring
    shifts: Shifts = field(default_factory=Shifts)
    chart: Chart = field(default_factory=Chart)

    @property
    def layout(self) -> Layout:
        return self.centring.layout

    @property
    def size(self) -> int:
        return self.space.size

    # Values.

    def working(self, u: Floats) -> Floats:
        return self.space.working(self.chart.z(u))

    def centred(self, u: Floats) -> Floats:
        return self.layout.natural(self.working(u))

    def reported(self, u: Floats) -> Floats:
        return self.shifts.reported(self.centred(u))

    def theta(self, u: Floats) -> Floats:
        return self._theta_origin + self.theta_by_z @ self.chart.z(u)

    def locate(self, working: Floats, margin: float = 0.0) -> Floats:
        """The u that is nearest to these parameters, and at least `margin` off a chart's edge."""
        return self.chart.locate(self.space.locate(working), margin)

    def uncentred(self, working: Floats) -> Floats:
        """The working values of the model as it was written."""
        if not self.shifts:
            return working
        return self.layout.working(self.shifts.reported(self.layout.natural(working)))

    # Jacobians, each (values, size).

    @cached_property
    def theta_by_z(self) -> Matrix:
        return self.centring.matrix @ self.space.basis

    def theta_jacobian(self, u: Floats) -> Floats:
        return self.chart.pull_back(u, self.theta_by_z)

    def working_jacobian(self, u: Floats) -> Matrix:
        return self.chart.pull_back(u, self.space.basis)

    def centred_jacobian(self, u: Floats) -> Floats:
        return self.layout.slopes(self.centred(u))[:, None] * dense(self.working_jacobian(u))

    def reported_jacobian(self, u: Floats) -> Floats:
        return self.shifts.push_forward(self.centred(u), self.centred_jacobian(u))

    def push_to_centred(self, u: Floats, directions: Floats) -> Floats:
        """``centred_jacobian(u) @ directions``."""
        in_working = self.space.basis @ self.chart.push_forward(u, directions)
        in_working *= self.layout.slopes(self.centred(u))[:, None]
        return in_working

    # Other maps to the same parameters.

    def holding(self, held: Mask, working: Floats) -> ParameterMap:
        """The map whose z = 0 is `working`, and in which the `held` parameters do not move."""
        return replace(self, space=self.space.holding(held, working), chart=Chart())

    def with_chart(self, chart: Chart) -> ParameterMap:
        other = replace(self, chart=chart)
        vars(other).update(theta_by_z=self.theta_by_z, _theta_origin=self._theta_origin)
        return other

    def chart_at(
        self, working: Floats, structures: Iterable[CovarianceStructure], floor: float
    ) -> tuple[Chart, list[CovarianceStructure]]:
        """A chart that suits this point, and the structures that it leaves uncovered: those that
        have no patches, or whose correlations are constrained."""
        natural = self.layout.natural(working)
        pieces, uncovered = [], []
        for structure in structures:
            patches = structure.patches(natural, floor)
            if not patches or any(self.space.column_of[p.positions].min() < 0 for p in patches):
                uncovered.append(structure)
                continue
            for patch in patches:
                columns = self.space.column_of[patch.positions]
                origin = self.space.origin[patch.positions]
                pieces.append(PlacedPatch(patch, columns, origin, structure.on_atanh_scale))
        return Chart(tuple(pieces)), uncovered

    @cached_property
    def _theta_origin(self) -> Floats:
        return self.centring.from_working(self.space.origin)
