"""The log likelihood of a whole sample: the sum over its chunks, always in the same order.

Derivatives are reported along the columns of a `basis`, (parameters, directions), which the caller
chooses so that a unit step along each is of similar consequence.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import closing
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._likelihood.block import Accuracy
from skcmp._likelihood.chunk import Chunk, Total, Units, gather
from skcmp._likelihood.factors.chunk import FactorChunk
from skcmp._likelihood.groups import GroupChunk
from skcmp._parallel.workers import Workers
from skcmp._parameters.matrices import in_basis


class Likelihood:
    """A sum over independent units: rows or, under random effects, top-level groups."""

    def __init__(self, chunks: Sequence[Chunk], n_units: int, n_jobs: int | None = None) -> None:
        self.chunks, self.n_units = chunks, n_units
        self.workers = Workers(chunks, n_jobs)
        self.blocks = [block for chunk in chunks for block in chunk.blocks]
        self.grouped = any(isinstance(chunk, GroupChunk) for chunk in chunks)
        self._factor_chunks = [chunk for chunk in chunks if isinstance(chunk, FactorChunk)]
        self.n_boxed = max((block.n_boxed for block in self.blocks), default=0)

    @cached_property
    def n_used(self) -> int:
        """The units that are in the chunks."""
        if self.grouped:
            return sum(
                len(chunk.levels[0].ids) for chunk in self.chunks if isinstance(chunk, GroupChunk)
            )
        return sum(len(part.rows) for part in self._factor_chunks or self.blocks)

    @property
    def n_factors(self) -> int:
        """The common factors that each row is integrated over, if any."""
        return max((chunk.outcomes.loadings.shape[1] for chunk in self._factor_chunks), default=0)

    def approximates_effects(self) -> bool:
        """Whether random effects, or common factors, are integrated numerically."""
        return (self.grouped or self.n_factors > 0) and self.n_boxed > 0

    def simulates_boxes(self, accuracy: Accuracy) -> bool:
        return self.n_boxed >= accuracy.rule.simulate_from

    def simulates(self, accuracy: Accuracy) -> bool:
        draws_effects = self.approximates_effects() and accuracy.effect_draws is not None
        return self.simulates_boxes(accuracy) or draws_effects

    def hessian_cost(self, n_directions: int, accuracy: Accuracy) -> int:
        """The work of a Hessian, counted in gradients."""
        return round(max(chunk.hessian_cost(n_directions, accuracy) for chunk in self.chunks))

    def reweighted(self, multipliers: Floats) -> Likelihood:
        """The same rows with each unit's weight multiplied, evaluated in the caller's thread."""
        return Likelihood([chunk.reweighted(multipliers) for chunk in self.chunks], self.n_units, 1)

    def total(self, parameters: Floats, accuracy: Accuracy, basis: Floats) -> Total:
        value, gradient, _ = self._sum(_total, parameters, accuracy)
        return Total(value, gradient @ basis)

    def outer(self, parameters: Floats, accuracy: Accuracy, basis: Floats) -> Total:
        """With the weighted sum of the scores' outer products."""
        value, gradient, outer = self._sum(_outer, parameters, accuracy)
        return Total(value, gradient @ basis, in_basis(outer, basis))

    def information(self, parameters: Floats, accuracy: Accuracy, basis: Floats) -> Total:
        """With minus the Hessian."""
        value, gradient, hessian = self._sum(_hessian, parameters, accuracy, basis)
        hessian = basis.T @ hessian if self.grouped else in_basis(hessian, basis)
        return Total(value, gradient @ basis, -0.5 * (hessian + hessian.T))

    def simulation_error(
        self, parameters: Floats, accuracy: Accuracy, basis: Floats
    ) -> tuple[Floats, Floats]:
        """The bias and the covariance of the gradient, due to draws.

        Each unit is evaluated under two independent randomisations, of which the search has
        usually just made the first. With d the difference of its weighted scores and e that of its
        log likelihoods, the covariance is sum(d d') / 2. The log of an unbiased estimate is low by
        half its variance, so the bias is -sum(d e) / 2.
        """
        _, bias, noise = self._sum(_simulation_error, parameters, accuracy)
        return bias @ basis, basis.T @ noise @ basis

    def values(self, parameters: Floats, accuracy: Accuracy) -> Floats:
        """Each unit's log likelihood, unweighted; 0 for one that is in no equation."""
        values = np.zeros(self.n_units)
        with closing(self.workers.map(_values, parameters, accuracy)) as by_chunk:
            for ids, part in chain.from_iterable(by_chunk):
                values[ids] += part
        return values

    def scores(self, parameters: Floats, accuracy: Accuracy, basis: Floats) -> Floats:
        """Each unit's scores, unweighted, (units, directions)."""
        scores = np.zeros((self.n_units, basis.shape[1]))
        with closing(self.workers.map(_scores, parameters, accuracy, basis)) as by_chunk:
            for ids, part in chain.from_iterable(by_chunk):
                scores[ids] += part
        return scores

    def effects(
        self, parameters: Floats, accuracy: Accuracy
    ) -> list[list[tuple[Integers, Floats, Floats]]]:
        """For each chunk and level: the groups' ids, and their posterior means and sds."""
        return list(self.workers.map(GroupChunk.effects, parameters, accuracy))

    def _sum(self, task: Callable[..., Total], *arguments: Any) -> tuple[float, Floats, Floats]:
        value, gradient, matrix = 0.0, np.zeros(len(arguments[0])), np.zeros(())
        with np.errstate(all="ignore"), closing(self.workers.map(task, *arguments)) as parts:
            for part in parts:
                value, gradient = value + part.value, gradient + part.gradient
                matrix = matrix if part.matrix is None else matrix + part.matrix
        return float(value), gradient, matrix


def _total(chunk: Chunk, parameters: Floats, accuracy: Accuracy) -> Total:
    return chunk.total(parameters, accuracy)


def _hessian(chunk: Chunk, parameters: Floats, accuracy: Accuracy, basis: Floats) -> Total:
    return chunk.hessian(parameters, accuracy, basis)


def _outer(chunk: Chunk, parameters: Floats, accuracy: Accuracy) -> Total:
    size = len(parameters)
    value, gradient, outer = 0.0, np.zeros(size), np.zeros((size, size))
    for units in chunk.units(parameters, accuracy, 2):
        value += units.values @ units.weights
        gradient += gather(units.positions, units.scores @ units.weights, size)
        rooted = units.scores * np.sqrt(units.weights)
        outer += gather(units.positions, rooted @ rooted.T, size)
    return Total(value, gradient, outer)


def _simulation_error(chunk: Chunk, parameters: Floats, accuracy: Accuracy) -> Total:
    size, seed = len(parameters), accuracy.rule.seed
    bias, noise = np.zeros(size), np.zeros((size, size))
    runs = [chunk.units(parameters, accuracy.with_rule(seed=seed + k), 2) for k in (0, 1)]
    first: Units
    for first, second in zip(*runs, strict=True):
        gap, change = first.values - second.values, (first.scores - second.scores) * first.weights
        bias -= 0.5 * gather(first.positions, change @ gap, size)
        noise += 0.5 * gather(first.positions, change @ change.T, size)
    return Total(0.0, bias, noise)


def _values(chunk: Chunk, parameters: Floats, accuracy: Accuracy) -> list[tuple[Integers, Floats]]:
    return [(units.ids, units.values) for units in chunk.units(parameters, accuracy, 0)]


def _scores(
    chunk: Chunk, parameters: Floats, accuracy: Accuracy, basis: Floats
) -> list[tuple[Integers, Floats]]:
    parts = chunk.units(parameters, accuracy, 2)
    return [(units.ids, units.scores.T @ basis[units.positions]) for units in parts]
