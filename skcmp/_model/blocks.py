"""From a sample to the likelihood's blocks: one for each pattern of observed outcomes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers, check_limit
from skcmp._likelihood.block import Block, Box, EffectDesign, Errors, LikelihoodTerm, LinearInput
from skcmp._likelihood.bounds import BoundsFunction, MovingBounds
from skcmp._model.patterns import split_by_pattern
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp.equations._family import Role
from skcmp.equations._observation import Form


class Piece(NamedTuple):
    """One equation's coordinates in a box; `transform` is (coordinates, its latent variables)."""

    equation: int
    transform: Floats
    lower: Floats
    upper: Floats
    kind: str
    function: BoundsFunction | None = None


class Contribution(NamedTuple):
    """A way in which an equation counts on a row: a share of the log of a sum of pieces."""

    share: Floats | None
    pieces: list[Piece]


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
        """The block of rows that share a pattern, or None if they say nothing."""
        counted = sorted({*self.seen, *self.sampled})
        present = [k for k in counted if self.sample.present[k, rows[0]]]
        ranges = {k: piece for k in present if (piece := self._range(k, rows))}
        sides = [
            self._sides(k, rows, ranges.get(k))
            if k in self.seen
            else [Contribution(None, [ranges[k]])]
            for k in present
            if k in self.seen or k in ranges
        ]
        # A choice from one alternative, or a ranking that is all ties, has no coordinates.
        sides = [own for own in sides if len(own[0].pieces[0].transform)]
        if not sides:
            return None
        count = math.prod(sum(len(side.pieces) for side in own) for own in sides)
        check_limit(
            "terms in one row's likelihood", count, "Use fewer fractional outcomes or ties."
        )
        dimensions = self._dimensions([piece for own in sides for piece in own[0].pieces])
        channels, read, scales = self._channels(dimensions, sides, rows)
        terms = [
            self._factor(combination, dimensions, read) for combination in itertools.product(*sides)
        ]
        if ranges:
            sampled = self._box(list(ranges.values()), dimensions, read)
            terms.append(LikelihoodTerm(-np.ones(len(rows)), (sampled,)))
        return Block(
            rows,
            rows.astype(np.uint64) if self.keys is None else self.keys[rows],
            None if self.sample.weights is None else self.sample.weights[rows],
            channels,
            self._errors(dimensions, rows[0], scales),
            tuple(terms),
            self._effects(dimensions, rows),
        )

    def _range(self, k: int, rows: Integers) -> Piece | None:
        data = self.sample.outcomes[k]
        if data.truncation is None:
            return None
        lower, upper = (data.rows.pick(limit, rows) for limit in data.truncation)
        return Piece(k, np.ones((1, 1)), lower, upper, "box")

    def _sides(self, k: int, rows: Integers, within: Piece | None) -> list[Contribution]:
        data = self.sample.outcomes[k]
        observation = data.observation
        form: Form = observation.forms[data.rows.pick(observation.form, rows[:1])[0]]
        lower = data.rows.pick(observation.lower, rows)
        upper = data.rows.pick(observation.upper, rows)
        if within is not None:
            lower, upper = np.maximum(lower, within.lower), np.minimum(upper, within.upper)
        if form.kind != "fraction":
            function = self.system.components[k].family.bounds_function(form)
            pieces = [Piece(k, t, lower, upper, form.kind, function) for t in form.maps]
            return [Contribution(None, pieces)]
        assert observation.share is not None
        share, zero = data.rows.pick(observation.share, rows), np.zeros(len(rows))
        return [
            Contribution(share, [Piece(k, form.maps[0], zero, upper, "box")]),
            Contribution(1 - share, [Piece(k, form.maps[0], lower, zero, "box")]),
        ]

    def _dimensions(self, pieces: list[Piece]) -> list[int]:
        """The latent variables that the pieces involve, directly or through links."""
        components = self.system.components
        own = [
            int(j)
            for p in pieces
            for j in components[p.equation].dimensions[p.transform.any(axis=0)]
        ]
        return sorted(self.system.linked(own))

    def _factor(
        self, sides: tuple[Contribution, ...], dimensions: list[int], read: dict[int, Integers]
    ) -> LikelihoodTerm:
        shares = [side.share for side in sides if side.share is not None]
        choices = itertools.product(*(side.pieces for side in sides))
        boxes = tuple(self._box(list(pieces), dimensions, read) for pieces in choices)
        return LikelihoodTerm(np.prod(shares, axis=0) if shares else None, boxes)

    def _box(self, pieces: list[Piece], dimensions: list[int], read: dict[int, Integers]) -> Box:
        pieces = sorted(pieces, key=lambda piece: piece.kind != "exact")
        size, n_rows = sum(len(piece.transform) for piece in pieces), len(pieces[0].lower)
        transform = np.zeros((size, len(self.system.predictors)))
        lower, upper, moving, start = np.empty((size, n_rows)), np.empty((size, n_rows)), [], 0
        for piece in pieces:
            place = slice(start, start + len(piece.transform))
            centre = self.sample.outcomes[piece.equation].centre
            transform[place, self.system.components[piece.equation].dimensions] = piece.transform
            lower[place], upper[place] = piece.lower - centre, piece.upper - centre
            if piece.function is not None:
                inputs = read[piece.equation]
                is_copula = self.system.components[piece.equation].family.is_copula
                copula = int(inputs[0]) if is_copula else None
                moving.append(MovingBounds(start, inputs, piece.function, copula))
            start = place.stop
        transform = transform[:, dimensions]
        identity = size == len(dimensions) and (transform == np.eye(size)).all()
        n_exact = sum(piece.kind == "exact" for piece in pieces)
        return Box(None if identity else transform, n_exact, lower, upper, tuple(moving))

    def _channels(
        self, dimensions: list[int], sides: list[list[Contribution]], rows: Integers
    ) -> tuple[tuple[LinearInput, ...], dict[int, Integers], list[tuple[int, Integers]]]:
        """The channels; those that each equation's bounds read; and the scale channels."""
        channels = [self._index_channel(j, place, rows) for place, j in enumerate(dimensions)]
        read, scales = {}, []
        for piece in (own[0].pieces[0] for own in sides):
            if piece.function is not None:
                component, first = self.system.components[piece.equation], len(channels)
                place = dimensions.index(component.dimensions[0])
                channels += self._family_inputs(piece.equation, place, rows)
                index = [place] if component.family.is_copula else []
                read[piece.equation] = np.array([*index, *range(first, len(channels))])
        owners = np.array([self.system.predictors[j].owner for j in dimensions])
        for k in dict.fromkeys(owners.tolist()):
            data, positions = self.sample.outcomes[k], self.system.components[k].scale_positions
            if data.scale is not None:
                scales.append((len(channels), np.flatnonzero(owners == k)))
                channels.append(
                    LinearInput(positions, data.needed.pick(data.scale, rows), None, -1)
                )
        return tuple(channels), read, scales

    def _index_channel(self, dimension: int, place: int, rows: Integers) -> LinearInput:
        index, data = self.system.predictors[dimension], self.sample.predictors[dimension]
        positions = np.append(len(self.system.layout) + dimension, index.slopes)
        design = data.rows.pick(data.design, rows)
        if index.absorbed:
            kept = ~np.isin(positions, list(index.absorbed.values()))
            positions, design = positions[kept], design[kept]
        offset = None if data.offset is None else data.rows.pick(data.offset, rows)
        return LinearInput(positions, design, offset, place)

    def _family_inputs(self, k: int, place: int, rows: Integers) -> list[LinearInput]:
        """What equation k's bounds read of its family's parameters, centred as its outcome is."""
        component, data = self.system.components[k], self.sample.outcomes[k]
        observation = data.observation.subset(lambda array: data.rows.pick(array, rows))
        inputs = []
        for design, offset, role in component.family.inputs(observation):
            if role is Role.LOCATION and offset is not None:
                inputs.append(
                    LinearInput(component.parameters, design, offset - data.centre, place)
                )
            else:
                inputs.append(LinearInput(component.parameters, design, offset, -1))
        return inputs

    def _errors(
        self, dimensions: list[int], row: int, scales: list[tuple[int, Integers]]
    ) -> Errors:
        system, example = self.system, np.array([row])
        owners = [self.sample.outcomes[system.predictors[j].owner] for j in dimensions]
        own = system.first_error[dimensions] + [
            data.needed.pick(data.variant, example)[0] for data in owners
        ]
        sd_positions = system.errors.sd_positions[own]
        rho_positions = system.errors.rho_positions[np.ix_(own, own)]
        free = np.flatnonzero(sd_positions >= 0)
        pairs = np.array(np.nonzero(np.triu(rho_positions >= 0)))
        structural_coefs = [
            (place, dimensions.index(source), position)
            for place, j in enumerate(dimensions)
            for source, position in (
                system.predictors[j].structural_coefs | system.predictors[j].absorbed
            ).items()
        ]
        by_link = np.array(structural_coefs, dtype=np.intp).reshape(-1, 3).T
        positions = np.concatenate(
            [sd_positions[free], rho_positions[pairs[0], pairs[1]], by_link[2]]
        )
        return Errors(
            system.errors.fixed_sd[own], free, pairs, by_link[:2], positions, tuple(scales)
        )

    def _effects(self, dimensions: list[int], rows: Integers) -> EffectDesign | None:
        moved = [effect.dimension for level in self.system.levels for effect in level.effects]
        columns = [column for column, dimension in enumerate(moved) if dimension in dimensions]
        if not columns:
            return None
        design = [
            self.sample.predictors[moved[c]].rows.pick(self.sample.effects[c], rows)
            for c in columns
        ]
        places = [dimensions.index(moved[column]) for column in columns]
        return EffectDesign(np.array(columns), np.array(places), np.array(design))
