"""Cutting a sample into chunks of work, by sizes that depend on the data alone."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._likelihood.block import Block
from skcmp._likelihood.chunk import Chunk, RowChunk
from skcmp._likelihood.groups import GroupChunk
from skcmp._likelihood.hierarchy import EffectCovariance, Level
from skcmp._likelihood.likelihood import Likelihood
from skcmp._likelihood.pairwise import PairwiseLikelihood
from skcmp._model.blocks import BlockMaker
from skcmp._model.factor_chunks import factor_chunks, integrates_factors
from skcmp._model.sample import Sample
from skcmp._model.system import System

#: Rows in a chunk: enough to hide Python's overhead, few enough to share out and to stay in cache.
_ROWS_BY_BOX_SIZE = (16_384, 16_384, 16_384, 2_048)
#: Simulated chunks grow with the sample, once there are enough of them to share out.
#: A cell is one dimension of one row.
_SIMULATED_ROWS, _ENOUGH_CHUNKS, _MOST_SIMULATED_CELLS = 640, 16, 16_384
#: Small boxes are so quick that they need more rows: those of this many entries of a covariance.
_FEWEST_SIMULATED_ENTRIES = 40_960
#: Up to this many rows, a block is more often wanted whole than in parts.
_ROWS_AT_A_GUESS = 2_048
#: Rows in a chunk by the number of random effects, since each row is repeated at every node.
_ROWS_BY_EFFECTS = (0, 4_096, 1_024)
_ROWS_WITH_MANY_EFFECTS = 256
#: Small blocks are mostly Python's overhead; this many make a few milliseconds.
_BLOCKS_IN_A_CHUNK = 32


def make_likelihood(
    maker: BlockMaker, rows: Integers, n_jobs: int | None, by_boxes: bool = False
) -> Likelihood:
    """The likelihood of these rows, which under random effects must be whole top-level groups.

    With `by_boxes`, it is never integrated over common factors.
    """
    if not by_boxes and integrates_factors(maker):
        return Likelihood(factor_chunks(maker, rows), maker.sample.n_rows, n_jobs)
    grouping = maker.sample.grouping
    if grouping is None:
        return Likelihood(row_chunks([maker], rows), maker.sample.n_rows, n_jobs)
    return Likelihood(list(_group_chunks(maker, rows)), len(grouping.weights[0]), n_jobs)


def pairwise_likelihood(
    system: System, sample: Sample, rows: Integers, n_jobs: int | None
) -> PairwiseLikelihood:
    pairs = itertools.combinations(range(len(system.components)), 2)
    makers = (BlockMaker(system, sample, pair) for pair in pairs)
    return PairwiseLikelihood(row_chunks(makers, rows), sample.n_rows, n_jobs)


def whole_likelihood(
    system: System, sample: Sample, natural: Floats, n_jobs: int | None, by_boxes: bool = False
) -> tuple[Likelihood, Floats]:
    """That of all equations on all rows, with its parameters at these natural ones."""
    maker = BlockMaker(system, sample, range(len(system.components)))
    parameters = sample.centring(system).from_natural(natural)
    return make_likelihood(maker, np.flatnonzero(sample.used), n_jobs, by_boxes), parameters


def row_chunks(makers: Iterable[BlockMaker], rows: Integers) -> list[Chunk]:
    """Chunks that take the rows as independent. Small blocks share a chunk."""
    chunks: list[Chunk] = []
    pending: list[Block] = []
    for block in (block for maker in makers for block in _row_blocks(maker, rows)):
        pending.append(block)
        load = sum(len(part.rows) / _chunk_rows(part, len(rows)) for part in pending)
        if load > 0.5 or len(pending) == _BLOCKS_IN_A_CHUNK:
            chunks.append(RowChunk(tuple(pending)))
            pending = []
    return [*chunks, RowChunk(tuple(pending))] if pending else chunks


def _chunk_rows(block: Block, n_rows: int) -> int:
    if block.n_boxed < 4:
        return _ROWS_BY_BOX_SIZE[block.n_boxed]
    grown = min(-(-n_rows // _ENOUGH_CHUNKS), _MOST_SIMULATED_CELLS // block.n_boxed)
    return max(grown, _SIMULATED_ROWS, _FEWEST_SIMULATED_ENTRIES // block.n_boxed**2)


def _row_blocks(maker: BlockMaker, rows: Integers) -> Iterator[Block]:
    for places in maker.patterns(rows):
        members = rows if len(places) == len(rows) else rows[places]
        # One block shows how large the boxes are; it is the only one if the rows are few enough.
        first = maker.block(members if len(members) <= _ROWS_AT_A_GUESS else members[:1])
        if first is None:
            continue
        if len(members) <= min(len(first.rows), _chunk_rows(first, len(rows))):
            yield first
            continue
        for part in np.array_split(members, -(-len(members) // _chunk_rows(first, len(rows)))):
            block = maker.block(part)
            assert block is not None
            yield block


def _group_chunks(maker: BlockMaker, rows: Integers) -> Iterator[GroupChunk]:
    grouping = maker.sample.grouping
    assert grouping is not None
    rows = rows[np.argsort(grouping.codes[-1][rows], kind="stable")]
    n_effects = len(maker.sample.effects)
    size = _ROWS_BY_EFFECTS[n_effects] if n_effects < 3 else _ROWS_WITH_MANY_EFFECTS
    starts = _starts(grouping.codes[0][rows])
    edges = starts[_starts(starts // size)]
    patterns = np.empty(len(rows), dtype=np.intp)
    for pattern, places in enumerate(maker.patterns(rows)):
        patterns[places] = pattern
    parts = zip(np.split(rows, edges[1:]), np.split(patterns, edges[1:]), strict=True)
    pieces = [
        (members, list(_blocks_in_place(maker, members, pattern))) for members, pattern in parts
    ]
    exact = all(block.is_normal for _, blocks in pieces for block, _ in blocks)
    for members, blocks in pieces:
        if blocks:
            yield _group_chunk(maker, members, blocks, exact)


def _blocks_in_place(
    maker: BlockMaker, rows: Integers, pattern: Integers
) -> Iterator[tuple[Block, Integers]]:
    for value in np.unique(pattern):
        places = np.flatnonzero(pattern == value)
        if (block := maker.block(rows[places])) is not None:
            yield block, places


def _group_chunk(
    maker: BlockMaker, rows: Integers, blocks: list[tuple[Block, Integers]], exact: bool
) -> GroupChunk:
    grouping = maker.sample.grouping
    assert grouping is not None
    codes = [code[rows] for code in grouping.codes]
    firsts = [*map(_starts, codes), np.arange(len(rows))]
    local = [
        np.zeros(len(rows), dtype=np.intp),
        *(np.cumsum(np.diff(c, prepend=-1) > 0) - 1 for c in codes),
    ]
    levels = []
    for depth, level in enumerate(maker.system.levels):
        ids, parent = codes[depth][firsts[depth]], local[depth][firsts[depth]]
        starts = np.searchsorted(firsts[depth + 1], firsts[depth])
        levels.append(
            Level(
                EffectCovariance(level.covariance),
                ids,
                parent,
                grouping.weights[depth][ids],
                starts,
            )
        )
    ordered, places = zip(*blocks, strict=True)
    return GroupChunk(ordered, places, local[-1], tuple(levels), exact)


def _starts(sorted_codes: Integers) -> Integers:
    return np.flatnonzero(np.diff(sorted_codes, prepend=-1))
