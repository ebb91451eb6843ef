"""The sum, over pairs of equations, of their joint log likelihood (Varin, Reid and Firth 2011).

Each block is that of one pair, so a row is in many blocks, and its score is their sum. A block
reads few of the parameters, so all matrices here are sparse, the `basis` too.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from functools import cached_property
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from skcmp._common import Floats, Integers
from skcmp._likelihood.block import Accuracy
from skcmp._likelihood.chunk import Chunk, Total, Units, gather
from skcmp._likelihood.hessian import block_hessian
from skcmp._likelihood.likelihood import Likelihood

#: For each block, the parameters that it reads, and its sums by just those.
_Parts: TypeAlias = list[tuple[Integers, Total]]


class PairwiseLikelihood(Likelihood):
    @cached_property
    def n_used(self) -> int:
        used = np.zeros(self.n_units, dtype=bool)
        for block in self.blocks:
            used[block.rows] = True
        return int(used.sum())

    def reweighted(self, multipliers: Floats) -> PairwiseLikelihood:
        chunks = [chunk.reweighted(multipliers) for chunk in self.chunks]
        return PairwiseLikelihood(chunks, self.n_units, 1)

    def outer(self, parameters: Floats, accuracy: Accuracy, basis: Any) -> Total:
        """With each pair's own outer products, whose sum estimates minus the Hessian."""
        return self._assemble(_outer, parameters, accuracy, basis)

    def information(self, parameters: Floats, accuracy: Accuracy, basis: Any) -> Total:
        return self._assemble(_information, parameters, accuracy, basis)

    def scores(self, parameters: Floats, accuracy: Accuracy, basis: Any) -> Floats:
        scores = np.zeros((len(parameters), self.n_units))
        with closing(self.workers.map(_units, parameters, accuracy)) as by_chunk:
            for units in chain.from_iterable(by_chunk):
                columns = slice(None) if len(units.ids) == self.n_units else units.ids
                for position, by_row in zip(units.positions, units.scores, strict=True):
                    scores[position, columns] += by_row
        return (basis.T @ scores).T

    def _assemble(
        self, task: Callable[..., _Parts], parameters: Floats, accuracy: Accuracy, basis: Any
    ) -> Total:
        with closing(self.workers.map(task, parameters, accuracy)) as by_chunk:
            places, parts = zip(*chain.from_iterable(by_chunk), strict=True)
        gradients = np.concatenate([part.gradient for part in parts])
        gradient = gather(np.concatenate(places), gradients, len(parameters))
        entries = np.concatenate([np.ravel(part.matrix) for part in parts])
        rows = np.concatenate([np.repeat(positions, len(positions)) for positions in places])
        columns = np.concatenate([np.tile(positions, len(positions)) for positions in places])
        matrix = sparse.csr_array((entries, (rows, columns)), shape=(len(parameters),) * 2)
        value = float(sum(part.value for part in parts))
        return Total(value, gradient @ basis, sparse.csr_array(basis.T @ matrix @ basis))


def _units(chunk: Chunk, parameters: Floats, accuracy: Accuracy) -> list[Units]:
    return list(chunk.units(parameters, accuracy, 2))


def _outer(chunk: Chunk, parameters: Floats, accuracy: Accuracy) -> _Parts:
    parts = []
    for units in chunk.units(parameters, accuracy, 2):
        weighted = units.scores * units.weights
        value = float(units.values @ units.weights)
        total = Total(value, weighted.sum(axis=1), weighted @ units.scores.T)
        parts.append((units.positions, total))
    return parts


def _information(chunk: Chunk, parameters: Floats, accuracy: Accuracy) -> _Parts:
    parts = []
    for block in chunk.blocks:
        value, gradient, hessian = block_hessian(block, parameters, accuracy.rule)
        parts.append((block.positions, Total(value, gradient, -0.5 * (hessian + hessian.T))))
    return parts
