"""What is remembered of each training column, so that margins can move it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from skcmp._common import Mask
from skcmp._data.column import Column
from skcmp._data.design import Design
from skcmp._data.table import Table
from skcmp._model.system import System

#: A number that picks regimes is taken as a category if it has no more values than this.
_MOST_REGIME_LEVELS = 20
#: A column's centre and spread only size steps, so about this many of its rows are enough.
_ROWS_DESCRIBED = 2_000


class Feature(NamedTuple):
    """A column that a prediction can read.

    Attributes
    ----------
    levels : a category's labels, base first; None for a number.
    centre, spread : a number's median, and its median distance from that among other values.
    switch : whether it picks a regime or a covariance, and so has no mean to be set to.
    availability : whether it says that an alternative is offered. Such a column gets a margin only
        on request, since an alternative may have no data where it is not offered.
    """

    levels: np.ndarray | None
    centre: float = 0.0
    spread: float = 1.0
    switch: bool = False
    availability: bool = False


def describe_features(system: System, table: Table) -> dict[str, Feature]:
    """Every column that a prediction can read."""
    designs = designs_of(system, range(len(system.components)))
    regressors = _regressors(system)
    features = {}
    for name in dict.fromkeys([*regressors, *_regime_columns(system), *system.gate_columns]):
        if seen := [design.levels[name] for design in designs if name in design.levels]:
            features[name] = Feature(_union(table[name], seen))
        elif table[name].kind == "boolean":
            features[name] = Feature(np.array([False, True]))
        else:
            features[name] = describe_number(table[name], meaningful_rows(system, table, name))
    for name, levels in _switches(system, table).items():
        features[name] = Feature(levels, switch=True)
    for component in system.components:
        for dimension in component.family.dimensions:
            if dimension.available is not None:
                offered = Feature(np.array([0, 1]), switch=True, availability=True)
                features[dimension.available] = offered
    return features


def describe_number(column: Column, rows: Mask | None = None) -> Feature:
    """By medians, which one wild value does not move."""
    values = column.values if rows is None else column.values[rows]
    stride = max(1, len(values) // _ROWS_DESCRIBED)
    for sample in (values[::stride], values):
        finite = sample[np.isfinite(sample)]
        centre = _middle(finite) if len(finite) else 0.0
        if len(others := finite[finite != centre]):
            return Feature(None, centre, _middle(np.abs(others - centre)))
    return Feature(None, centre, abs(centre) or 1.0)


def _middle(values: np.ndarray) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def offered_rows(system: System, table: Table, dimension: int) -> Mask | None:
    """The rows on which a latent variable's alternative is offered; None for all."""
    component = system.components[system.predictors[dimension].owner]
    available = component.family.dimensions[dimension - component.dimensions[0]].available
    if available is None or available not in table:
        return None
    return table[available].numbers() == 1


def meaningful_rows(system: System, table: Table, name: str) -> Mask | None:
    """The rows on which a column is more than the filler of absent alternatives; None for all."""
    offered = []
    for dimension, predictor in enumerate(system.predictors):
        if name in predictor.design.columns:
            if (rows := offered_rows(system, table, dimension)) is None:
                return None
            offered.append(rows)
    return np.any(offered, axis=0) if offered else None


def usable_levels(
    system: System, equations: Iterable[int], name: str, levels: np.ndarray
) -> np.ndarray:
    """The levels of a category that all these equations saw, if they code it."""
    usable = np.ones(len(levels), dtype=bool)
    every = Column.of_labels(name, levels, np.arange(len(levels)))
    for design in designs_of(system, equations):
        if name in design.levels:
            usable &= every.positions(design.levels[name]) >= 0
    return levels[usable]


def designs_of(system: System, equations: Iterable[int]) -> list[Design]:
    """Those of these equations' linear predictors, scales and random effects."""
    components = [system.components[k] for k in equations]
    dimensions = [j for component in components for j in component.dimensions]
    effects = [effect for level in system.levels for effect in level.effects]
    return [
        *(system.predictors[j].design for j in dimensions),
        *(component.scale for component in components if component.scale),
        *(effect.design for effect in effects if effect.dimension in dimensions),
    ]


def _union(column: Column, seen: list[np.ndarray]) -> np.ndarray:
    """The levels that any design saw, in the column's order."""
    labels = {label for levels in seen for label in levels.tolist()}
    longest = max(seen, key=len)
    if len(labels) == len(longest):
        return longest
    every = column.distinct()
    return every[[label in labels for label in every.tolist()]]


def _regressors(system: System) -> list[str]:
    return [name for equation in system.specifications for name in equation.regressors]


def _regime_columns(system: System) -> list[str]:
    """The columns that decide which of an outcome's equations a row belongs to."""
    return [
        column
        for equation, domain in zip(system.specifications, system.domains, strict=True)
        for column in domain.switch_columns
        if column not in equation.outcomes
    ]


def _switches(system: System, table: Table) -> dict[str, np.ndarray]:
    """The levels of the discrete columns that pick a covariance or a regime; or that say
    whether a regressor's equation applies, and are no regressors themselves."""
    switches: dict[str, np.ndarray] = {}
    for component in system.components:
        switches |= component.variants.levels
    gates = set(system.gate_columns).difference(_regressors(system))
    for name in [*_regime_columns(system), *gates]:
        levels = table[name].distinct()
        if len(levels) <= _MOST_REGIME_LEVELS or table[name].labels is not None:
            switches[name] = levels
    return switches
