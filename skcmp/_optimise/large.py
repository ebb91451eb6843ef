"""The local model for a dense information so large that factoring it costs more than a gradient.

It takes the steps that `Quadratic` would, from the one factor of its `base`: BFGS updates are kept
as pairs of vectors (Nocedal and Wright, 2006, algorithm 7.4), and a damped step is found by
Lanczos's method on H^-1.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import eigh_tridiagonal

from skcmp._common import Floats
from skcmp._optimise.quadratic import Quadratic, Update, bfgs_change, damped_step

#: After this many updates, or vectors of Lanczos's, a new factor would be about as cheap.
_MOST_UPDATES, _MOST_VECTORS = 30, 30
#: A damped step may be wrong by this share of the radius, which is a rough figure itself.
_STEP_ERROR = 1e-3


@dataclass(frozen=True, eq=False)
class LargeQuadratic:
    """As `Quadratic`, with H the matrix of `base` after the `updates`."""

    base: Quadratic
    updates: tuple[Update, ...] = ()

    @property
    def lowest(self) -> tuple[float, Floats] | None:
        """A base that has one is never kept through an update."""
        return self.base.lowest

    @cached_property
    def matrix(self) -> Floats:
        if not self.updates:
            return self.base.matrix
        left, right = bfgs_change(self.updates, len(self.base.matrix))
        return self.base.matrix + left @ right

    @cached_property
    def _factored(self) -> Quadratic:
        return Quadratic(self.matrix) if self.updates else self.base

    @property
    def inverse(self) -> Floats:
        return self._factored.inverse

    def solve(self, vector: Floats) -> Floats:
        shares = []
        for step, fall, _ in reversed(self.updates):
            shares.append(step @ vector / (step @ fall))
            vector = vector - shares[-1] * fall
        answer = self.base.solve(vector)
        for (step, fall, _), share in zip(self.updates, reversed(shares), strict=True):
            answer = answer + (share - fall @ answer / (step @ fall)) * step
        return answer

    def decrement(self, gradient: Floats) -> float:
        return float(gradient @ self.solve(gradient))

    def step(self, gradient: Floats, radius: float) -> tuple[Floats, float]:
        newton = self.solve(gradient)
        if np.linalg.norm(newton) <= radius:
            return newton, 0.5 * float(gradient @ newton)
        return self._lanczos_step(gradient, radius) or self._factored.step(gradient, radius)

    def _lanczos_step(self, gradient: Floats, radius: float) -> tuple[Floats, float] | None:
        """The damped step within the span of g, H^-1 g, H^-2 g, ..., or None if that is too slow.

        In an orthonormal basis V of it, H^-1 V = V T + r e', where T is tridiagonal and e picks the
        last vector. A step V s is then within 2 |r| |e'T^-1 s| of the one in the whole space.
        """
        size = np.linalg.norm(gradient)
        basis, diagonal, beside = gradient[None] / size, np.empty(0), np.empty(0)
        for _ in range(_MOST_VECTORS):
            rest = self.solve(basis[-1])
            diagonal = np.append(diagonal, basis[-1] @ rest)
            for _ in range(2):  # Once leaves the rounding error of a large part.
                rest = rest - (basis @ rest) @ basis
            values, vectors = eigh_tridiagonal(diagonal, beside)
            if values[0] <= 0:  # Rounding has swamped the directions of great curvature.
                break
            step, gain = damped_step(partial(_damped, values), size * vectors[0], radius)
            length = np.linalg.norm(rest)
            if 2 * length * abs(vectors[-1] @ (step / values)) <= _STEP_ERROR * radius:
                return (vectors @ step) @ basis, gain
            basis, beside = np.vstack([basis, rest / length]), np.append(beside, length)
        return None

    def updated(self, step: Floats, fall: Floats) -> LargeQuadratic:
        """Near a flat direction it is factored afresh, which keeps the curvature off zero."""
        left, right = bfgs_change(self.updates, len(step))
        update = Update.damped(step, fall, self.base.matrix @ step + left @ (right @ step))
        model = LargeQuadratic(self.base, (*self.updates, update))
        is_curved = self.lowest is None and step @ update.fall > self.base.clear * (step @ step)
        if is_curved and len(model.updates) <= _MOST_UPDATES:
            return model
        return LargeQuadratic(model._factored)


def _damped(values: Floats, damping: float) -> partial[Floats]:
    """What multiplies by (H + damping I)^-1, where H^-1 is diagonal with these `values`."""
    return partial(np.multiply, values / (1 + damping * values))
