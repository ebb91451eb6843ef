"""The delta method for predictions.

A prediction depends on an equation's coefficients only through its index, so one difference in the
index gives the derivative by all of them. Other parameters are moved along the columns of a root
of their covariance, which keeps the differences accurate however correlated they are.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._inference.results import Estimates
from skcmp._prediction.quantities import Quantity
from skcmp._prediction.scene import Scene

_INDEX_STEP = 1e-5
_STEP_IN_STANDARD_ERRORS = 1e-4
_NO_ESTIMATE = ("separated", "not identified")


@dataclass(frozen=True, eq=False)
class Linearised:
    """Values (outcomes, rows or 1), and their derivatives (outcomes, rows or 1, parameters)."""

    value: Floats
    gradient: Floats

    def __sub__(self, other: Linearised) -> Linearised:
        return Linearised(self.value - other.value, self.gradient - other.gradient)


class Delta:
    def __init__(self, estimates: Estimates, required: bool = False) -> None:
        size = len(estimates.values)
        self.skipped = estimates.cov is None and not required
        self.cov = np.zeros((size, size)) if self.skipped else estimates.covariance()
        self.doubt = np.where(
            estimates.flagged(*_NO_ESTIMATE), np.abs(estimates.values) + 1e-3, 0.0
        )
        self._probes = self.cov + np.diag(1e-4 * self.doubt**2)

    def standard_errors(self, result: Linearised) -> Floats:
        """NaN where the result leans on a parameter that has no estimate."""
        variance = np.maximum(((result.gradient @ self.cov) * result.gradient).sum(axis=-1), 0)
        doubtful = ((result.gradient * self.doubt) ** 2).sum(axis=-1) > 1e-4 * variance
        return np.where(doubtful | self.skipped | np.isnan(result.value), np.nan, np.sqrt(variance))

    def linearise(
        self, quantity: Quantity, scene: Scene, weights: Floats | None, factor: Floats | float = 1.0
    ) -> Linearised:
        """`factor` times the quantity: on each row, or averaged with `weights` over known rows."""
        base = quantity(scene)
        if weights is not None:
            if count := np.count_nonzero(
                np.isnan(base).any(axis=0) & ~scene.unknown & (weights > 0)
            ):
                raise ValueError(
                    f"The prediction is undefined on {count:,} rows, where given has probability 0."
                )
            known = weights * ~scene.unknown
            if not known.any():
                raise ValueError("No row of X has all the columns that the prediction needs.")
            factor = factor * known / known.sum()

        def scaled(values: Floats) -> Floats:
            return (
                values * factor
                if weights is None
                else np.where(np.isnan(values), 0.0, values) * factor
            )

        value = scaled(base) if weights is None else scaled(base).sum(axis=1, keepdims=True)
        gradient = np.zeros((*value.shape, len(self.cov) + 1))
        for positions, other, design in () if self.skipped else self._directions(scene):
            change = scaled(quantity(other) - base)
            if weights is None:
                gradient[..., positions] += change[..., None] * design.T
            else:
                gradient[:, 0, positions] += (
                    change if design.shape[1] > 1 else change.sum(axis=1, keepdims=True)
                ) @ design.T
        return Linearised(value, gradient[..., :-1])

    def _directions(self, scene: Scene) -> Iterator[tuple[Integers, Scene, Floats]]:
        """Perturbed scenes, with what turns a change into derivatives: (positions, rows or 1)."""
        trace = scene.trace
        for key, (dimension, design) in list(trace.designs.items()):
            finite = np.isfinite(trace.indices[key])
            step = _INDEX_STEP * trace.units.get(
                dimension, 1e5 * np.abs(trace.indices[key][finite]).max(initial=0) or 1.0
            )
            design = design if finite.all() else np.where(finite, design, 0.0)
            yield (
                scene.system.indices[dimension].positions,
                scene.perturbed(shift=(key, step)),
                design / step,
            )
        positions = np.array(
            [k for k in sorted(trace.positions) if self._probes[k, k] > 0], dtype=np.intp
        )
        sd = np.sqrt(np.diag(self._probes)[positions])
        variances, vectors = np.linalg.eigh(
            self._probes[np.ix_(positions, positions)] / np.outer(sd, sd)
        )
        for variance, vector in zip(variances, vectors.T, strict=True):
            if variance > 1e-13:
                step, natural = _STEP_IN_STANDARD_ERRORS * np.sqrt(variance), scene.natural.copy()
                natural[positions] += step * sd * vector
                yield positions, scene.perturbed(natural), (vector / sd / step)[:, None]
