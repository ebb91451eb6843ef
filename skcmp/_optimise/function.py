"""What the optimiser asks of the function that it maximises."""

from __future__ import annotations

from typing import Literal, NamedTuple, Protocol, TypeAlias

import numpy as np

from skcmp._common import Floats

Curvature: TypeAlias = Literal["hessian", "outer"] | None


class Point(NamedTuple):
    """`information` is minus the Hessian, or the scores' outer product, as `curvature` says."""

    z: Floats
    value: float
    gradient: Floats
    log_likelihood: float
    information: Floats | None = None
    curvature: Curvature = None

    @property
    def valid(self) -> bool:
        finite = np.isfinite(self.value) and np.isfinite(self.gradient).all()
        return bool(finite and (self.information is None or np.isfinite(self.information).all()))


class Function(Protocol):
    @property
    def usual_curvature(self) -> Curvature: ...

    @property
    def hessian_cost(self) -> int: ...

    @property
    def noise(self) -> float: ...

    def at(self, z: Floats, curvature: Curvature = None) -> Point: ...

    def bend(self, z: Floats, step: Floats) -> Floats: ...
