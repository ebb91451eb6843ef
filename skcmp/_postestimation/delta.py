"""The delta method for predictions.

A prediction depends on an equation's coefficients only through its index, so one difference in the
index gives the derivative by all of them. Other parameters are moved along the columns of a root
of their covariance, which keeps the differences accurate however correlated they are.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers, Mask
from skcmp._estimation.results import Estimates
from skcmp._prediction.distribution import LatentDistribution
from skcmp._prediction.quantities import Quantity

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


class Direction(NamedTuple):
    """A perturbed scene. The change in a prediction, times `design` (positions, rows or 1), adds
    to its derivatives by the parameters at `positions`; -1 is for no parameter."""

    positions: Integers
    distribution: LatentDistribution
    design: Floats


class Delta:
    """Standard errors from a fit's covariance; NaN without one, unless it is `required`."""

    def __init__(self, estimates: Estimates, required: bool = False) -> None:
        self.values, size = estimates.values, len(estimates.values)
        self.skipped = estimates.cov is None and not required
        self.cov = np.zeros((size, size)) if self.skipped else estimates.covariance()
        lost, flat = estimates.flagged(*_NO_ESTIMATE), estimates.flat
        self.doubts = np.diag(np.abs(estimates.values) + 1e-3)[:, lost]
        if flat is not None and estimates.cov is not None and _spans(flat, estimates.cov, lost):
            # A combination of them, such as an intercept plus a dummy, may have an estimate.
            kept = lost | ~estimates.flagged()
            self.cov, self.doubts = estimates.cov * np.outer(kept, kept), flat * lost[:, None]
        self._probes = self.cov + 1e-4 * self.doubts @ self.doubts.T

    def standard_errors(self, result: Linearised) -> Floats:
        """NaN where the result leans on a parameter that has no estimate."""
        variance = np.maximum(((result.gradient @ self.cov) * result.gradient).sum(axis=-1), 0)
        doubtful = ((result.gradient @ self.doubts) ** 2).sum(axis=-1) > 1e-4 * variance
        return np.where(doubtful | self.skipped | np.isnan(result.value), np.nan, np.sqrt(variance))

    def linearise(
        self,
        quantity: Quantity,
        distribution: LatentDistribution,
        weights: Floats | None,
        factor: Floats | float = 1.0,
    ) -> Linearised:
        """`factor` times the quantity: on each row, or averaged with `weights` over known rows."""
        base = quantity(distribution)
        if weights is None:
            return self._by_row(quantity, distribution, base, factor)
        shares = factor * _shares(base, distribution, weights)
        unused = np.isnan(base).any(axis=0)

        def used(values: Floats) -> Floats:
            return (np.where(unused, 0.0, values) if unused.any() else values) * shares

        gradient = np.zeros((len(base), 1, len(self.cov) + 1))
        for positions, other, design in self._directions(distribution):
            change = used(quantity(other) - base)
            change = change if design.shape[1] > 1 else change.sum(axis=1, keepdims=True)
            gradient[:, 0, positions] += change @ design.T
        return Linearised(used(base).sum(axis=1, keepdims=True), gradient[..., :-1])

    def _by_row(
        self,
        quantity: Quantity,
        distribution: LatentDistribution,
        base: Floats,
        factor: Floats | float,
    ) -> Linearised:
        gradient = np.zeros((*base.shape, len(self.cov) + 1))
        for positions, other, design in self._directions(distribution):
            gradient[..., positions] += ((quantity(other) - base) * factor)[..., None] * design.T
        return Linearised(base * factor, gradient[..., :-1])

    def _directions(self, distribution: LatentDistribution) -> Iterator[Direction]:
        """Differences are one-sided, except under `scale`, where the derivatives by its
        coefficients and by the index nearly cancel if its columns lie far from zero."""
        if self.skipped:
            return
        signs = (1.0, -1.0) if any(own.scale for own in distribution.system.components) else (1.0,)
        for sign in signs:
            for own in chain(
                _along_indices(distribution, sign), self._along_parameters(distribution, sign)
            ):
                yield own if len(signs) == 1 else own._replace(design=0.5 * own.design)

    def _along_parameters(
        self, distribution: LatentDistribution, sign: float
    ) -> Iterator[Direction]:
        read = [k for k in sorted(distribution.tape.positions) if self._probes[k, k] > 0]
        positions = np.array(read, dtype=np.intp)
        sd = np.sqrt(np.diag(self._probes)[positions])
        correlation = self._probes[np.ix_(positions, positions)] / np.outer(sd, sd)
        variances, vectors = np.linalg.eigh(correlation)
        for variance, vector in zip(variances, vectors.T, strict=True):
            if variance > 1e-13:
                step = sign * _STEP_IN_STANDARD_ERRORS * np.sqrt(variance)
                natural = self.values.copy()
                natural[positions] += step * sd * vector
                yield Direction(
                    positions, distribution.replay(natural), (vector / sd / step)[:, None]
                )


def _spans(flat: Floats, cov: Floats, lost: Mask) -> bool:
    """Whether every parameter that has no estimate takes part in a flat direction."""
    return bool(((flat**2).sum(axis=1) > 1e-4 * np.diag(cov))[lost].all())


def _along_indices(distribution: LatentDistribution, sign: float) -> Iterator[Direction]:
    tape = distribution.tape
    for key, (dimension, positions, design, values) in list(tape.indices.items()):
        step, finite = sign * _INDEX_STEP * tape.unit(dimension), np.isfinite(values)
        design = design if finite.all() else np.where(finite, design, 0.0)
        yield Direction(positions, distribution.replay(shifts={key: step}), design / step)


def _shares(values: Floats, distribution: LatentDistribution, weights: Floats) -> Floats:
    """Weights that sum to 1 over the rows that have a prediction."""
    known = weights * ~distribution.unknown
    if count := np.count_nonzero(np.isnan(values).any(axis=0) & (known > 0)):
        raise ValueError(
            f"The prediction is undefined on {count:,} rows, where given has probability 0."
        )
    if not known.any():
        raise ValueError("No row of X has all the columns that the prediction needs.")
    return known / known.sum()
