"""The delta method for predictions: on each row, or averaged over the rows."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Mask
from skcmp._estimation.estimates import Estimates
from skcmp._postestimation.differences import Differences, Move
from skcmp._postestimation.linearised import CANCELLED, Linearised, ParameterDirections
from skcmp._prediction.distribution import LatentDistribution
from skcmp._prediction.quantities import Quantity


class Summand(NamedTuple):
    """A prediction, (outcomes, rows), times a `factor` that is no function of the parameters.

    `by_index` has what is already known to stand for its derivatives by recorded indices, by key.
    """

    distribution: LatentDistribution
    prediction: Floats
    factor: Floats | float = 1.0
    by_index: Mapping[Hashable, Floats] = MappingProxyType({})


class Delta(ParameterDirections):
    """Standard errors of predictions; NaN without a covariance, unless it is `required`."""

    def __init__(self, estimates: Estimates, required: bool = False) -> None:
        if required and estimates.root is None:
            estimates.covariance()
        super().__init__(estimates)

    def linearise(
        self, quantity: Quantity, distribution: LatentDistribution, weights: Floats | None
    ) -> Linearised:
        """The quantity, (outcomes, rows); or, with `weights`, its average, (outcomes, 1)."""
        return self.linearise_sum(
            quantity, [Summand(distribution, quantity(distribution))], weights
        )

    def linearise_sum(
        self, quantity: Quantity, summands: Sequence[Summand], weights: Floats | None
    ) -> Linearised:
        """As `linearise`, for a sum of predictions, on the rows that have all of them."""
        rows = _Rows.of(summands, weights)
        # Each row's summands may nearly cancel, so they are added before the rows are.
        by_row = reduce(np.add, (summand.prediction * summand.factor for summand in summands))
        value = np.where(rows.empty, np.nan, rows.reduce(by_row, 1.0))
        if rows.empty or not self.matrix.shape[1]:
            return self.constant(value)
        system = summands[0].distribution.system
        tapes = [summand.distribution.tape for summand in summands]
        differences = Differences(self, system, tapes)
        first, *others = (
            self.project(value, self._chain_rule(quantity, summand, rows, differences))
            for summand in summands
        )
        total = sum(others, first)
        gradient, noise = total.gradient, total.noise
        for move in differences.moves:
            slope = self._slope_along(move, quantity, summands, rows)
            along = np.flatnonzero(move.direction)
            gradient[..., along] -= (gradient @ move.direction)[..., None] * move.direction[along]
            gradient[..., along] += slope[..., None] * move.direction[along]
            if (aliased := move.direction[self.aliased]).any():
                size = sum(rows.reduce(np.abs(s.prediction), np.abs(s.factor)) for s in summands)
                error = CANCELLED + differences.rounding / differences.step
                noise += error * np.asarray(size)[..., None] * aliased
        return Linearised(value, gradient, noise)

    def _chain_rule(
        self, quantity: Quantity, summand: Summand, rows: _Rows, differences: Differences
    ) -> Floats:
        """The derivatives by the parameters through the indices alone, (outcomes, rows or 1, P)."""
        distribution, prediction, factor, known = summand
        n_rows = distribution.n_rows if rows.shares is None else 1
        # The last entry takes position -1, of an intercept that an equation lacks.
        by_parameter = np.zeros((len(prediction), n_rows, len(self.values) + 1))
        for key, (dimension, positions, design, index) in list(distribution.tape.indices.items()):
            if not (finite := np.isfinite(index)).all():
                design = np.where(finite, design, 0.0)
            if key in known:
                by_parameter[..., positions] += rows.times_design(known[key], factor, design)
                continue
            for step, weight in differences.index_steps(dimension):
                change = quantity(distribution.replay(shifts={key: step})) - prediction
                by_parameter[..., positions] += weight * rows.times_design(change, factor, design)
        return by_parameter[..., :-1]

    def _slope_along(
        self, move: Move, quantity: Quantity, summands: Sequence[Summand], rows: _Rows
    ) -> Floats:
        slopes = []
        for parameters, weight in zip(move.parameters, move.weights, strict=True):
            # The change in an index has more digits than the difference of two indices would.
            step = np.append(parameters - self.values, 0.0)
            changes: dict[int, Floats] = {}  # By record, since summands may share theirs.
            for distribution, prediction, factor, _ in summands:
                indices = distribution.tape.indices
                for index in indices.values():
                    if id(index) not in changes:
                        changes[id(index)] = step[index.positions] @ index.design
                shifts = {key: changes[id(index)] for key, index in indices.items()}
                change = quantity(distribution.replay(parameters, shifts)) - prediction
                slopes.append(weight * rows.reduce(change, factor))
        return np.sum(slopes, axis=0)


@dataclass(frozen=True, eq=False)
class _Rows:
    """How rows enter a result: each by itself, or in an average with these `shares`.

    `unused` marks those that an average leaves out, and is None if there are none.
    """

    shares: Floats | None
    unused: Mask | None = None
    empty: bool = False

    @classmethod
    def of(cls, summands: Sequence[Summand], weights: Floats | None) -> _Rows:
        if weights is None:
            return cls(None)
        unused = weights == 0
        for summand in summands:
            unused |= summand.distribution.unknown
        for summand in summands:
            if count := np.count_nonzero(np.isnan(summand.prediction).any(axis=0) & ~unused):
                raise ValueError(
                    f"The prediction is undefined on {count:,} rows, where given has probability 0."
                )
        if not unused.any():
            return cls(weights / weights.sum())
        known = weights * ~unused
        return cls(known / (known.sum() or 1.0), unused, empty=bool(unused.all()))

    def _weighted(self, values: Floats, factor: Floats | float) -> Floats:
        if self.shares is None:
            return values * factor
        if np.ndim(factor) or factor != 1:
            values = values * factor
        return (values if self.unused is None else np.where(self.unused, 0.0, values)) * self.shares

    def reduce(self, values: Floats, factor: Floats | float) -> Floats:
        """Shape (outcomes, rows or 1)."""
        weighted = self._weighted(values, factor)
        return weighted if self.shares is None else weighted.sum(axis=1, keepdims=True)

    def times_design(self, values: Floats, factor: Floats | float, design: Floats) -> Floats:
        """Shape (outcomes, rows or 1, terms)."""
        weighted = self._weighted(values, factor)
        if self.shares is None:
            return weighted[..., None] * design.T
        return (weighted @ design.T)[:, None]
