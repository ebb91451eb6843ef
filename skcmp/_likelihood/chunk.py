"""A piece of work: some blocks of independent rows, and the chain rule to the parameters."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._likelihood.block import Accuracy, Block
from skcmp._likelihood.hessian import block_hessian, block_hessian_cost, count_inputs
from skcmp._likelihood.memory import Memory
from skcmp._likelihood.rows import evaluate_rows, planned

#: With more derivatives than this for each row, they would take more memory than the rows do. They
#: are then remembered only for the sample's first rows, up to so many numbers (64 MB) for a pass.
_MOST_REMEMBERED_INPUTS, _MOST_REMEMBERED_NUMBERS = 64, 2**23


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

    def hessian_cost(self, n_directions: int, accuracy: Accuracy) -> float: ...

    def reweighted(self, multipliers: Floats) -> Chunk: ...


def gather(positions: Integers, values: Floats, size: int) -> Floats:
    """Add a vector, or a square matrix, into its places among all `size` parameters."""
    if values.ndim == 1:
        return np.bincount(positions, values, size)
    places = (positions[:, None] * size + positions).ravel()
    return np.bincount(places, values.ravel(), size * size).reshape(size, size)


@dataclass(frozen=True, eq=False)
class RowChunk:
    """Blocks whose rows are the independent units."""

    blocks: tuple[Block, ...]
    _memory: Memory[list[tuple[Floats, Floats]]] = field(default_factory=Memory, init=False)

    def total(self, parameters: Floats, accuracy: Accuracy) -> Total:
        size = len(parameters)
        value, gradient = 0.0, np.zeros(size)
        for block, (values, by_input) in self._evaluate(parameters, accuracy, 2):
            value += block.weighted(values).sum()
            gradient += gather(block.positions, block.total(block.weighted(by_input)), size)
        return Total(value, gradient)

    def units(self, parameters: Floats, accuracy: Accuracy, order: int) -> Iterator[Units]:
        for block, (values, by_input) in self._evaluate(parameters, accuracy, order):
            scores = block.scores(by_input) if order else by_input
            weights = block.weighted(np.ones(len(values)))
            yield Units(block.rows, weights, values, block.positions, scores)

    def hessian(self, parameters: Floats, accuracy: Accuracy, basis: Floats) -> Total:
        """The Hessian in the parameters themselves; `basis` is not needed for that."""
        size = len(parameters)
        value, gradient, hessian = 0.0, np.zeros(size), np.zeros((size, size))
        for block in self.blocks:
            part = Total(*block_hessian(planned(block, accuracy), parameters, accuracy.rule))
            assert part.matrix is not None
            value += part.value
            gradient += gather(block.positions, part.gradient, size)
            hessian += gather(block.positions, part.matrix, size)
        return Total(value, gradient, hessian)

    def hessian_cost(self, n_directions: int, accuracy: Accuracy) -> float:
        return max(block_hessian_cost(block, accuracy.rule) for block in self.blocks)

    def reweighted(self, multipliers: Floats) -> RowChunk:
        return RowChunk(
            tuple(replace(b, weights=b.weighted(multipliers[b.rows])) for b in self.blocks)
        )

    def _evaluate(
        self, parameters: Floats, accuracy: Accuracy, order: int
    ) -> Iterator[tuple[Block, tuple[Floats, Floats]]]:
        """Each block, with its rows' log likelihoods and their derivatives by its inputs."""
        results: Iterable[tuple[Floats, Floats]] = (
            _evaluate_block(block, parameters, accuracy, order) for block in self.blocks
        )
        if order == 2 and self._is_worth_remembering(accuracy):
            results = self._memory.recall(parameters, accuracy, partial(list, results))
        return zip(self.blocks, results, strict=True)

    def _is_worth_remembering(self, accuracy: Accuracy) -> bool:
        slow = any(block.n_boxed >= accuracy.rule.simulate_from for block in self.blocks)
        return slow and all(map(_fits_in_memory, self.blocks))


def _fits_in_memory(block: Block) -> bool:
    count = count_inputs(block)
    return count <= _MOST_REMEMBERED_INPUTS or count * block.rows.max() < _MOST_REMEMBERED_NUMBERS


def _evaluate_block(
    block: Block, parameters: Floats, accuracy: Accuracy, order: int
) -> tuple[Floats, Floats]:
    inputs, shared = block.inputs(parameters), parameters[block.errors.positions]
    return evaluate_rows(planned(block, accuracy), inputs, shared, accuracy.rule, order)
