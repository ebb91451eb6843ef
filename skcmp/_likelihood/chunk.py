"""A piece of work: some blocks of independent rows, and the chain rule to the parameters."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._likelihood.block import Accuracy, Block
from skcmp._likelihood.rows import evaluate_rows, input_units, planned

_CHANNEL_STEP = 1e-6
_SHARED_STEP = 1e-7


class Total(NamedTuple):
    """A weighted sum of log likelihoods, its gradient, and a matrix where one was asked for."""

    value: float
    gradient: Floats
    matrix: Floats | None = None


class Units(NamedTuple):
    """Independent units, rows or top-level groups: `scores` is (positions, units), unweighted."""

    ids: Integers
    weights: Floats
    values: Floats
    positions: Integers
    scores: Floats


class Chunk(Protocol):
    """What `Likelihood` asks of a piece of work."""

    @property
    def blocks(self) -> tuple[Block, ...]: ...

    def total(self, parameters: Floats, accuracy: Accuracy) -> Total: ...

    def units(self, parameters: Floats, accuracy: Accuracy, order: int) -> Iterator[Units]: ...

    def hessian(self, parameters: Floats, accuracy: Accuracy, basis: Floats) -> Total: ...

    def reweighted(self, multipliers: Floats) -> Chunk: ...


def gather(positions: Integers, values: Floats, size: int) -> Floats:
    """Add a vector, or a square matrix, into its places among all `size` parameters."""
    if values.ndim == 1:
        return np.bincount(positions, values, size)
    places = (positions[:, None] * size + positions).ravel()
    return np.bincount(places, values.ravel(), size * size).reshape(size, size)


@dataclass(frozen=True, eq=False)
class RowChunk:
    blocks: tuple[Block, ...]

    def total(self, parameters: Floats, accuracy: Accuracy) -> Total:
        value, gradient = 0.0, np.zeros(len(parameters))
        for block in self.blocks:
            values, by_input = _evaluate(block, parameters, accuracy, 2)
            value += block.weighted(values).sum()
            gradient += gather(
                block.positions, block.total(block.weighted(by_input)), len(gradient)
            )
        return Total(value, gradient)

    def units(self, parameters: Floats, accuracy: Accuracy, order: int) -> Iterator[Units]:
        for block in self.blocks:
            values, by_input = _evaluate(block, parameters, accuracy, order)
            scores = block.scores(by_input) if order else by_input
            yield Units(
                block.rows, block.weighted(np.ones(len(values))), values, block.positions, scores
            )

    def hessian(self, parameters: Floats, accuracy: Accuracy, basis: Floats) -> Total:
        """The Hessian in the parameters themselves; `basis` is not needed for that."""
        size = len(parameters)
        value, gradient, hessian = 0.0, np.zeros(size), np.zeros((size, size))
        for block in self.blocks:
            part = _hessian(planned(block, accuracy), parameters, accuracy)
            assert part.matrix is not None
            value += part.value
            gradient += gather(block.positions, part.gradient, size)
            hessian += gather(block.positions, part.matrix, size)
        return Total(value, gradient, hessian)

    def reweighted(self, multipliers: Floats) -> RowChunk:
        return RowChunk(
            tuple(replace(b, weights=b.weighted(multipliers[b.rows])) for b in self.blocks)
        )


def _evaluate(
    block: Block, parameters: Floats, accuracy: Accuracy, order: int
) -> tuple[Floats, Floats]:
    inputs, shared = block.inputs(parameters), parameters[block.errors.positions]
    return evaluate_rows(planned(block, accuracy), inputs, shared, accuracy.rule, order)


def _hessian(block: Block, parameters: Floats, accuracy: Accuracy) -> Total:
    """Differences of the analytic gradient: one for each input, not one for each coefficient."""
    inputs, shared = block.inputs(parameters), parameters[block.errors.positions]
    values, base = evaluate_rows(block, inputs, shared, accuracy.rule)
    channel_units, shared_units = input_units(block, inputs, shared)
    size, start = len(block.positions), 0
    hessian = np.zeros((size, size))
    for index, (channel, unit) in enumerate(zip(block.linear_inputs, channel_units, strict=True)):
        moved, step = inputs.copy(), _CHANNEL_STEP * unit
        moved[index] += step
        change = evaluate_rows(block, moved, shared, accuracy.rule)[1] - base
        own = slice(start, start + len(channel.positions))
        column = block.scores(change * block.weighted(1 / step), index) @ channel.design.T
        hessian[start:, own], hessian[own, start:] = column, column.T
        start = own.stop
    for index, unit in enumerate(shared_units):
        moved, step = shared.copy(), _SHARED_STEP * unit
        moved[index] += step
        change = (
            evaluate_rows(block, inputs, moved, accuracy.rule)[1][len(inputs) :]
            - base[len(inputs) :]
        )
        hessian[start:, start + index] = block.weighted(change).sum(axis=1) / step
    return Total(block.weighted(values).sum(), block.total(block.weighted(base)), hessian)
