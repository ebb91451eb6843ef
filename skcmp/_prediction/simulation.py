"""Drawing outcomes from a fitted system."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skcmp._common import Floats, Integers, Mask
from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp._model.grouping import group_rows
from skcmp._prediction.distribution import LatentDistribution, Model
from skcmp._prediction.events import Variable, variable_of_column
from skcmp._prediction.joint import Coordinates, JointNormal
from skcmp._prediction.plan import plan_for
from skcmp._prediction.region import Region
from skcmp._prediction.tables import Scenario
from skcmp.equations._family import Marginal, read_limits

_MOST_ROUNDS = 40
_DRAWS_IN_A_ROUND = 500_000


def simulate(model: Model, table: Table, rng: np.random.Generator) -> dict[str, Any]:
    """Every outcome's column. A truncated row is drawn again until it falls within its limits."""
    system = model.system
    table = table.without(system.modelled)
    effects = _draw_effects(model, table, rng)
    pending, columns = np.arange(table.n_rows), dict[str, Column]()
    for attempt in range(_MOST_ROUNDS):
        rows = np.tile(pending, min(4**attempt, max(1, _DRAWS_IN_A_ROUND // len(pending))))
        draw = _Draw(model, table.take(rows), effects[:, rows], rng)
        done, first = np.unique(rows[draw.sampled], return_index=True)
        for name, column in draw.outcomes().items():
            columns.setdefault(name, replace(column, values=np.full(table.n_rows, np.nan)))
            columns[name].values[done] = column.values[draw.sampled][first]
        pending = np.setdiff1d(pending, done)
        if not len(pending):
            return {name: columns[name].to_pandas() for name in system.modelled if name in columns}
    raise ValueError(
        f"{len(pending):,} rows almost never fall within their truncation limits, so they cannot "
        "be simulated."
    )


def _draw_effects(model: Model, table: Table, rng: np.random.Generator) -> Floats:
    """Shape (effects, rows). Rows share their group's effects; without a label, a row is alone."""
    columns = [level.column for level in model.system.levels]
    alone = [Column(name, np.full(table.n_rows, np.nan)) for name in columns if name not in table]
    grouping = group_rows(
        columns, table.assign(*alone), np.ones(table.n_rows, dtype=bool), {}, "frequency"
    )
    effects = [np.empty((0, table.n_rows))]
    for level, codes in zip(model.system.levels, grouping.codes, strict=True):
        root = np.linalg.cholesky(level.covariance.correlation(model.natural))
        normal = root @ rng.standard_normal((len(root), codes.max() + 1))
        effects.append(level.covariance.sd(model.natural)[:, None] * normal[:, codes])
    return np.vstack(effects)


class _Draw:
    """One draw of every outcome on each row, each feeding those that have it as a regressor."""

    def __init__(
        self, model: Model, table: Table, effects: Floats, rng: np.random.Generator
    ) -> None:
        self.system = system = model.system
        self.distribution, self.effects = LatentDistribution(model, table), effects
        root = np.linalg.cholesky(system.errors.completed_correlation(model.natural))
        self.errors = system.errors.sd(model.natural)[:, None] * (
            root @ rng.standard_normal((len(root), table.n_rows))
        )
        self.region, self.sampled = (
            Region(self.distribution.tables),
            np.ones(table.n_rows, dtype=bool),
        )
        self.inside: dict[int, Mask] = {}
        variables = list(
            dict.fromkeys(variable_of_column(system, column) for column in system.modelled)
        )
        for step in plan_for(system, variables, [], {}, table.names).steps:
            self.region = self.region.with_values(*self._variable(step.variable))
        for k, inside in self.inside.items():
            self.sampled &= inside | ~self._seen(k) | self.distribution.unknown

    def _variable(self, variable: Variable) -> list[Column]:
        n_rows, merged = len(self.region), dict[str, Any]()
        for k in variable.members:
            rows = self._seen(k) if len(variable.members) > 1 else np.ones(n_rows, dtype=bool)
            for column in self._equation(k, rows) if rows.any() else ():
                if len(variable.members) == 1:
                    merged[column.name] = column
                else:
                    merged[column.name] = _merge(
                        merged.get(column.name), column, np.flatnonzero(rows), n_rows
                    )
        return list(merged.values())

    def _equation(self, k: int, rows: Mask) -> list[Column]:
        component, region = self.system.components[k], self.region.select(rows)
        latent = np.zeros((len(component.dimensions), len(region)))
        for a, j in enumerate(component.dimensions):
            offered = component.family.possible(a, region.tables.counterfactual)
            if offered.any():
                latent[a, offered] = self._latent(j, region.select(offered))
        if (limits := component.specification.equation.truncation) is not None:
            lower, upper = read_limits(limits, region.tables.counterfactual)
            self.inside[k] = np.ones(len(rows), dtype=bool)
            self.inside[k][rows] = (lower < latent[0]) & (latent[0] < upper)
        return component.family.realise(
            latent,
            Marginal(self.distribution.tape[component.parameters]),
            region.tables.counterfactual,
        )

    def _latent(self, dimension: int, region: Region) -> Floats:
        distribution, values = self.distribution, np.zeros(self.distribution.n_rows)
        scenario = Scenario.COUNTERFACTUAL
        joint = JointNormal(distribution, [Coordinates.of_dimension(dimension, scenario)], {})
        used = joint.blocks[0].columns
        effects = [effect for level in self.system.levels for effect in level.effects]
        for part, errors in joint.by_variant(region):
            rows, total = part.positions, joint.mean(part)[0]
            for j in used:
                error = distribution.scale(j, scenario, part) * self.errors[errors[j], rows]
                total += used[j] * error
            for effect, draws in zip(effects, self.effects, strict=True):
                if effect.dimension in used:
                    shift = distribution.effect_regressor(effect, scenario, part) * draws[rows]
                    total += used[effect.dimension] * shift
            values[rows] = total
        return values[region.positions]

    def _seen(self, k: int) -> Mask:
        """Where an equation's outcome shows: `where` counts for selection and regimes only."""
        own = self.system.specifications[k]
        regimes = len(self.system.modelled[own.outcomes[0]]) > 1
        if own.where is None or not (regimes or self.system.modelling(own.where_columns) - {k}):
            return np.ones(len(self.region), dtype=bool)
        return own.where.holds(self.region.tables.counterfactual)

    def outcomes(self) -> dict[str, Column]:
        table, answer = self.region.tables.counterfactual, {}
        for name, members in self.system.modelled.items():
            if name in table:
                seen = np.any([self._seen(k) for k in members], axis=0) & ~self.distribution.unknown
                answer[name] = replace(
                    table[name], values=np.where(seen, table[name].values, np.nan)
                )
        return answer


def _merge(whole: Column | None, part: Column, rows: Integers, n_rows: int) -> Column:
    """Write one regime's rows into the outcome's column."""
    values = np.full(n_rows, np.nan) if whole is None else whole.values.copy()
    if part.labels is None:
        values[rows] = part.values
        return replace(part, values=values)
    labels = (
        part.labels
        if whole is None or whole.labels is None
        else pd.unique(np.append(whole.labels, part.labels))
    )
    values[rows] = part.positions(labels)
    return replace(part, values=values, labels=labels)
