"""What is remembered of each training column, so that margins can move it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from skcmp._data.column import Column
from skcmp._data.design import Design
from skcmp._data.table import Table
from skcmp._model.system import System

#: A number that picks regimes is taken as a category if it has no more values than this.
_MOST_REGIME_LEVELS = 20


class Feature(NamedTuple):
    """A category has `levels`, base first; a number has its `sd`, and may be always `positive`.

    A `switch` picks a regime or a covariance, so it has no mean to be set to. An `availability`
    column gets a margin only on request: an alternative may have no data where it is not offered.
    """

    levels: np.ndarray | None
    sd: float = 1.0
    positive: bool = False
    switch: bool = False
    availability: bool = False


def describe_features(system: System, table: Table) -> dict[str, Feature]:
    """Every column that a prediction can read."""
    designs = _designs(system, range(len(system.components)))
    transformed = {c for design in designs if design.transforms for c in design.columns}
    transformed |= {own.equation.exposure for own in system.specifications if own.equation.exposure}
    features = {}
    for name in dict.fromkeys(c for own in system.specifications for c in own.regressors):
        seen = [design.levels[name] for design in designs if name in design.levels]
        levels = _union(table[name], seen) if seen else None
        features[name] = _describe(table[name], levels, name in transformed)
    features |= {c: Feature(levels, switch=True) for c, levels in _switches(system, table).items()}
    for name in _regime_columns(system):
        features.setdefault(name, _describe(table[name], None, False))
    for dimension in (d for own in system.components for d in own.family.dimensions):
        if dimension.available is not None:
            features[dimension.available] = Feature(
                np.array([0, 1]), switch=True, availability=True
            )
    return features


def usable_levels(
    system: System, equations: Iterable[int], name: str, feature: Feature
) -> np.ndarray:
    """The levels of a category that all these equations saw, if they code it."""
    assert feature.levels is not None
    seen = [own.levels[name].tolist() for own in _designs(system, equations) if name in own.levels]
    return feature.levels[[all(x in own for own in seen) for x in feature.levels.tolist()]]


def _designs(system: System, equations: Iterable[int]) -> list[Design]:
    components = [system.components[k] for k in equations]
    dimensions = [j for component in components for j in component.dimensions]
    effects = [effect for level in system.levels for effect in level.effects]
    return [
        *(system.predictors[j].design for j in dimensions),
        *(component.scale for component in components if component.scale),
        *(effect.design for effect in effects if effect.dimension in dimensions),
    ]


def _union(column: Column, seen: list[np.ndarray]) -> np.ndarray:
    labels, longest = {label for own in seen for label in own.tolist()}, max(seen, key=len)
    if len(labels) == len(longest):
        return longest
    every = column.distinct()
    return every[[label in labels for label in every.tolist()]]


def _regime_columns(system: System) -> list[str]:
    return [
        column
        for own in system.specifications
        if own.outcomes and len(system.modelled[own.outcomes[0]]) > 1
        for column in own.where_columns
        if column not in own.outcomes
    ]


def _switches(system: System, table: Table) -> dict[str, np.ndarray]:
    """The levels of the discrete columns that pick a covariance or a regime."""
    switches = {c: levels for own in system.components for c, levels in own.variants.levels.items()}
    for name in _regime_columns(system):
        if (
            len(levels := table[name].distinct()) <= _MOST_REGIME_LEVELS
            or table[name].labels is not None
        ):
            switches[name] = levels
    return switches


def _describe(column: Column, levels: np.ndarray | None, transformed: bool) -> Feature:
    if levels is not None or column.kind == "boolean":
        return Feature(np.array([False, True]) if levels is None else levels)
    values = column.values[:: max(1, len(column.values) // 20_000)]
    values = values[np.isfinite(values)]
    sd = float(values.std()) if len(values) else 0.0
    return Feature(None, sd or 1.0, transformed and bool((values > 0).all()))
