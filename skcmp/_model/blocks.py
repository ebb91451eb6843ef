"""From a sample to the likelihood's blocks: one for each pattern of observed outcomes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from skcmp._common import Integers, check_limit
from skcmp._likelihood.block import Block, Box, LikelihoodTerm
from skcmp._likelihood.bounds import MovingBounds
from skcmp._model.block_inputs import BlockInputs
from skcmp._model.patterns import split_by_pattern
from skcmp._model.pieces import Contribution, Piece, contributions, sampled_range
from skcmp._model.sample import Sample
from skcmp._model.system import System


@dataclass(frozen=True, eq=False)
class BlockMaker:
    """Blocks for the equations `seen`. Of those in `sampled`, it is only known that the row lay
    within their truncation limits."""

    system: System
    sample: Sample
    seen: Collection[int]
    sampled: Collection[int] = ()
    keys: np.ndarray | None = None

    def patterns(self, rows: Integers) -> list[Integers]:
        """Positions in `rows`, grouped by pattern."""
        return split_by_pattern((code[rows] for code in self._codes()), len(rows))

    def _codes(self) -> Iterator[np.ndarray]:
        for k, data in enumerate(self.sample.outcomes):
            if k in self.seen or k in self.sampled:
                several = len(data.observation.forms) > 1
                yield data.rows.spread(data.observation.form + 1) if several else data.rows.mask
            if self.system.components[k].variants.levels:
                yield data.needed.spread(data.variant)

    def block(self, rows: Integers) -> Block | None:
        """The block of rows that share a pattern, or None if they say nothing.

        It has a term for each choice of one contribution from every equation, and under truncation
        one more, which divides by the probability of being sampled.
        """
        by_equation, ranges = self._contributions(rows)
        if not by_equation:
            return None
        counts = (sum(len(way.pieces) for way in ways) for ways in by_equation)
        advice = "Use fewer fractional outcomes or ties."
        check_limit("terms in one row's likelihood", math.prod(counts), advice)
        pieces = [piece for ways in by_equation for piece in ways[0].pieces]
        moving = dict.fromkeys(piece.equation for piece in pieces if piece.function is not None)
        inputs = BlockInputs(self.system, self.sample, rows, self._dimensions(pieces), moving)
        terms = [self._term(ways, inputs) for ways in itertools.product(*by_equation)]
        if ranges:
            terms.append(LikelihoodTerm(-np.ones(len(rows)), (self._box(ranges, inputs),)))
        return Block(
            rows,
            rows.view(np.uintp).astype(np.uint64, copy=False)
            if self.keys is None
            else self.keys[rows],
            None if self.sample.weights is None else self.sample.weights[rows],
            tuple(inputs.linear),
            inputs.errors(),
            tuple(terms),
            inputs.effects(),
        )

    def _contributions(self, rows: Integers) -> tuple[list[list[Contribution]], list[Piece]]:
        """Those of each equation that says something here; and the truncated equations' ranges."""
        by_equation, ranges = [], []
        for k in sorted({*self.seen, *self.sampled}):
            if not self.sample.present[k, rows[0]]:
                continue
            family, data = self.system.components[k].family, self.sample.outcomes[k]
            within = sampled_range(k, data, rows)
            if within is not None:
                ranges.append(within)
            if k in self.seen:
                ways = contributions(k, family, data, rows, within)
                # A choice from one alternative, or a ranking that is all ties, has no coordinates.
                if len(ways[0].pieces[0].transform):
                    by_equation.append(ways)
            elif within is not None:
                by_equation.append([Contribution(None, [within])])
        return by_equation, ranges

    def _dimensions(self, pieces: list[Piece]) -> list[int]:
        """The latent variables that the pieces involve, directly or through the reduced form."""
        involved = []
        for piece in pieces:
            dimensions = self.system.components[piece.equation].dimensions
            involved += dimensions[piece.transform.any(axis=0)].tolist()
        return sorted(self.system.linked(involved))

    def _term(self, ways: Sequence[Contribution], inputs: BlockInputs) -> LikelihoodTerm:
        shares = [way.share for way in ways if way.share is not None]
        choices = itertools.product(*(way.pieces for way in ways))
        boxes = tuple(self._box(pieces, inputs) for pieces in choices)
        return LikelihoodTerm(np.prod(shares, axis=0) if shares else None, boxes)

    def _box(self, pieces: Sequence[Piece], inputs: BlockInputs) -> Box:
        """The pieces' coordinates, the exact ones first, with each outcome centred."""
        size, n_rows = sum(len(piece.transform) for piece in pieces), len(pieces[0].lower)
        transform = np.zeros((size, len(self.system.predictors)))
        lower, upper = np.empty((size, n_rows)), np.empty((size, n_rows))
        moving, start = [], 0
        for piece in sorted(pieces, key=lambda piece: not piece.exact):
            component = self.system.components[piece.equation]
            centre = self.sample.outcomes[piece.equation].centre
            coordinates = slice(start, start + len(piece.transform))
            transform[coordinates, component.dimensions] = piece.transform
            lower[coordinates], upper[coordinates] = piece.lower - centre, piece.upper - centre
            if piece.function is not None:
                read = inputs.read_by_bounds[piece.equation]
                copula = int(read[0]) if component.family.is_copula else None
                moving.append(MovingBounds(start, read, piece.function, copula))
            start = coordinates.stop
        transform = transform[:, inputs.dimensions]
        is_identity = size == len(inputs.dimensions) and (transform == np.eye(size)).all()
        n_exact = sum(piece.exact for piece in pieces)
        return Box(None if is_identity else transform, n_exact, lower, upper, tuple(moving))
