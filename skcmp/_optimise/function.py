"""What the optimiser asks of the function that it maximises."""

from __future__ import annotations

from typing import Literal, NamedTuple, Protocol, TypeAlias

import numpy as np

from skcmp._common import Floats

#: Minus the Hessian, its cheap stand-in (the outer product of the scores), or neither.
Curvature: TypeAlias = Literal["hessian", "outer"] | None


class Point(NamedTuple):
    """The function at `u`. `information` is of the kind that `curvature` names, if any;
    it may be a sparse matrix.

    `log_likelihood` is only carried along: it is the value before weights and penalties.
    """

    u: Floats
    value: float
    gradient: Floats
    log_likelihood: float
    information: Floats | None = None
    curvature: Curvature = None

    @classmethod
    def invalid(cls, u: Floats) -> Point:
        return cls(u, -np.inf, np.zeros(len(u)), -np.inf)

    @property
    def valid(self) -> bool:
        finite = np.isfinite(self.value) and np.isfinite(self.gradient).all()
        return bool(finite and (self.information is None or np.isfinite(self.information.sum())))


class SmoothFunction(Protocol):
    """A smooth function, in coordinates in which a step of length 1 is large."""

    @property
    def usual_curvature(self) -> Curvature:
        """The kind to begin with. Where it is the Hessian, that is retaken whenever it helps."""

    @property
    def hessian_cost(self) -> int:
        """The work of a Hessian, counted in gradients."""

    @property
    def is_dear(self) -> bool:
        """Whether evaluations take so long that a few more steps are worth it to save a Hessian."""

    @property
    def noise(self) -> float:
        """How far a change in value may disagree with the gradient."""

    def at(self, u: Floats, curvature: Curvature = None) -> Point:
        """Never raises: outside the function's domain, the point is not `valid`."""

    def bend(self, u: Floats, step: Floats) -> Floats:
        """The step, corrected so as to follow a curved edge of the domain, if one is near."""
