"""Whether a likelihood can be integrated over common factors, and its chunks if it is."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from skcmp._common import LIMITS, Integers
from skcmp._likelihood.factors.chunk import FactorChunk
from skcmp._likelihood.factors.integral import OutcomeBlocks
from skcmp._likelihood.factors.outcome import OutcomeBlock
from skcmp._model.blocks import BlockMaker
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp._parameters.structures.factor import FactorStructure

#: A product rule in more dimensions than this is no quicker than simulating the outcomes.
_MOST_FACTORS = 5
#: Boxes up to this size are integrated exactly, and more quickly.
_MOST_EXACT_DIMENSIONS = 3
#: Rows in a chunk, for one or two factors and for more: enough to hide each block's overhead.
_ROWS_WITH_FEW_FACTORS, _ROWS_WITH_MORE = 1024, 320


def integrates_factors(maker: BlockMaker) -> bool:
    """Otherwise the factors only make the covariance matrix of a box."""
    if not isinstance(maker.system.errors, FactorStructure):
        return False
    return len(maker.seen) > _MOST_EXACT_DIMENSIONS and not any(
        _obstacles(maker.system, maker.sample)
    )


def check_factors(system: System, sample: Sample, integration: str) -> None:
    """More equations than a box can have need the integral over the factors."""
    if len(system.components) <= LIMITS["equations"]:
        return
    simulated = "integration='ghk'" if integration == "ghk" else None
    if reason := next(_obstacles(system, sample), simulated):
        raise ValueError(
            f"With more than {LIMITS['equations']} equations, covariance='factor' is not built "
            f"for {reason}."
        )


def _obstacles(system: System, sample: Sample) -> Iterator[str]:
    """What the integral is not built for: mostly, what else joins the equations."""
    assert isinstance(system.errors, FactorStructure)
    if system.errors.n_factors > _MOST_FACTORS:
        yield f"n_factors above {_MOST_FACTORS}"
    if system.levels:
        yield "random effects"
    by_equation = zip(system.components, system.predictors, sample.outcomes, strict=True)
    for component, predictor, data in by_equation:
        equation = f"equation {component.name!r}"
        if predictor.structural_coefs or predictor.absorbed:
            yield f"latent() terms, as in {equation}"
        if component.variants.levels:
            yield f"errors_by, as in {equation}"
        if component.specification.equation.truncation is not None:
            yield f"truncation, as in {equation}"
        if any(form.kind == "fraction" for form in data.observation.forms):
            yield f"a fractional outcome, as in {equation}"


def factor_chunks(maker: BlockMaker, rows: Integers) -> list[FactorChunk]:
    """Each outcome has blocks of its own, so that patterns of outcomes cost nothing."""
    errors, seen = maker.system.errors, sorted(maker.seen)
    assert isinstance(errors, FactorStructure)
    rows = rows[maker.sample.present[seen][:, rows].any(axis=0)]
    size = _ROWS_WITH_FEW_FACTORS if errors.n_factors <= 2 else _ROWS_WITH_MORE
    by_chunk = np.array_split(rows, -(-len(rows) // size)) if len(rows) else []
    return [_chunk(maker, members, errors.loading_positions[seen]) for members in by_chunk]


def _chunk(maker: BlockMaker, rows: Integers, loadings: Integers) -> FactorChunk:
    system, sample, parts = maker.system, maker.sample, []
    n_parameters = len(system.layout) + len(system.predictors)
    for outcome, k in enumerate(sorted(maker.seen)):
        alone = BlockMaker(system, sample, [k])
        for places in alone.patterns(rows):
            if (block := alone.block(rows[places])) is not None:
                parts.append(OutcomeBlock.of(block, outcome, places, n_parameters + outcome))
    weights = np.ones(len(rows)) if sample.weights is None else sample.weights[rows]
    return FactorChunk(
        rows, weights, OutcomeBlocks(tuple(parts), loadings, len(rows), n_parameters)
    )
