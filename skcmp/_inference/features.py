"""What is remembered of each training column, so that margins can move it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp._model.system import System


class Feature(NamedTuple):
    """A category has `levels`, base first; a number has its `sd`, and may be always `positive`.

    A `switch` picks a regime or a covariance, so it has no mean to be set to.
    """

    levels: np.ndarray | None
    sd: float = 1.0
    positive: bool = False
    switch: bool = False


def describe_features(system: System, table: Table) -> dict[str, Feature]:
    """Every column that a prediction can read."""
    designs = [index.design for index in system.indices] + [
        c.scale for c in system.components if c.scale
    ]
    designs += [effect.design for level in system.levels for effect in level.effects]
    categories = {column: levels for design in designs for column, levels in design.levels.items()}
    switches = {c: levels for own in system.components for c, levels in own.variants.levels.items()}
    for own in system.specifications:
        regimes = own.outcomes and len(system.modelled[own.outcomes[0]]) > 1
        for column in set(own.where_columns) - set(own.outcomes) if regimes else ():
            if len(levels := table[column].distinct()) <= 20:
                switches[column] = levels
        switches |= {
            column: np.array([0, 1])
            for column in (getattr(own.equation, "available", None) or {}).values()
        }
    transformed = {c for design in designs if design.spec is not None for c in design.columns}
    transformed |= {own.equation.exposure for own in system.specifications if own.equation.exposure}
    columns = [column for own in system.specifications for column in own.regressors]
    return {
        name: _describe(
            table[name], switches.get(name, categories.get(name)), name in transformed
        )._replace(switch=name in switches)
        for name in dict.fromkeys([*columns, *switches])
    }


def _describe(column: Column, levels: np.ndarray | None, transformed: bool) -> Feature:
    if levels is not None or column.kind == "boolean":
        return Feature(np.array([False, True]) if levels is None else levels)
    values = column.values[:: max(1, len(column.values) // 20_000)]
    values = values[np.isfinite(values)]
    sd = float(values.std()) if len(values) else 0.0
    return Feature(None, sd or 1.0, transformed and bool((values > 0).all()))
