"""Drawing outcomes from a fitted system."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skcmp._common import Floats, Integers, Mask
from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp._model.grouping import group_rows
from skcmp._prediction import applicability
from skcmp._prediction.causes import modelled_among, where_columns
from skcmp._prediction.distribution import LatentDistribution, Model
from skcmp._prediction.gaps import Gaps
from skcmp._prediction.joint import Coordinates, JointNormal
from skcmp._prediction.plan import PlanStep, plan_for
from skcmp._prediction.region import Region
from skcmp._prediction.tables import Scenario
from skcmp._prediction.truncation import is_truncated
from skcmp.equations._family import Marginal, read_limits

#: Rows that truncation rejects are drawn again, each round with more copies, within these limits.
_MOST_ROUNDS, _GROWTH, _DRAWS_IN_A_ROUND = 40, 4, 500_000
#: A simulation has one version of the data.
_SCENARIO = Scenario.COUNTERFACTUAL
#: In place of an equation's position, where none applies.
_NO_EQUATION = -1


def simulate(model: Model, table: Table, rng: np.random.Generator) -> dict[str, Any]:
    """Every outcome's column. A truncated row is drawn again until it falls within its limits.

    Where other outcomes decide whether a truncation applies, a row's first draw settles that, and
    a later one counts only if it agrees: see `truncation.py`.
    """
    system = model.system
    table = table.without(system.modelled)
    steps = plan_for(system, modelled_among(system, system.modelled), [], {}, table.names).steps
    effects, gaps = _draw_effects(model, table, rng), Gaps(table.n_rows, model.missing)
    pending, pieces = np.arange(table.n_rows), dict[str, list[tuple[Integers, Column]]]()
    n_truncated = sum(is_truncated(system, step) for step in steps)
    settled = np.zeros(table.n_rows, dtype=bool)
    truncated_by = np.zeros((table.n_rows, n_truncated), dtype=np.intp)
    for attempt in range(_MOST_ROUNDS):
        rows = np.tile(pending, min(_GROWTH**attempt, max(1, _DRAWS_IN_A_ROUND // len(pending))))
        distribution = LatentDistribution(model, table.take(rows))
        distribution.gaps.share_warnings(gaps)
        draw = _Draw(distribution, steps, effects[:, rows], _draw_errors(model, len(rows), rng))

        seen, first = _first_of_each(rows, draw.sampled & ~settled[rows])
        settled[seen], truncated_by[seen] = True, draw.truncated_by[first]
        agrees = (draw.truncated_by == truncated_by[rows]).all(axis=1)
        done, first = _first_of_each(rows, draw.sampled & draw.within & agrees)
        for column in draw.outcomes():
            pieces.setdefault(column.name, []).append((done, column.take(first)))
        pending = pending[~np.isin(pending, done, kind="table")]
        if not len(pending):
            names = (name for name in system.modelled if name in pieces)
            return {name: _merge(pieces[name], table.n_rows, name).to_pandas() for name in names}
    raise ValueError(
        f"{len(pending):,} rows almost never fall within their truncation limits, so they cannot "
        "be simulated."
    )


def _first_of_each(rows: Integers, accepted: Mask) -> tuple[Integers, Integers]:
    """The rows that have an accepted draw, and the place of the first."""
    places = np.flatnonzero(accepted)
    distinct, first = np.unique(rows[places], return_index=True)
    return distinct, places[first]


def _draw_errors(model: Model, n_rows: int, rng: np.random.Generator) -> Floats:
    """Shape (errors, rows)."""
    errors = model.system.errors
    root = np.linalg.cholesky(errors.completed_correlation(model.natural))
    return errors.sd(model.natural)[:, None] * (root @ rng.standard_normal((len(root), n_rows)))


def _draw_effects(model: Model, table: Table, rng: np.random.Generator) -> Floats:
    """Shape (effects, rows). Rows share their group's effects; without a label, a row is alone."""
    columns = [level.column for level in model.system.levels]
    alone = [Column(name, np.full(table.n_rows, np.nan)) for name in columns if name not in table]
    every_row = np.ones(table.n_rows, dtype=bool)
    grouping = group_rows(columns, table.assign(*alone), every_row, {}, "frequency")
    effects = [np.empty((0, table.n_rows))]
    for level, codes in zip(model.system.levels, grouping.codes, strict=True):
        root = np.linalg.cholesky(level.covariance.correlation(model.natural))
        normal = root @ rng.standard_normal((len(root), codes.max() + 1))
        effects.append(level.covariance.sd(model.natural)[:, None] * normal[:, codes])
    return np.vstack(effects)


class _Draw:
    """One draw of every outcome on each row, each feeding those that have it as a regressor.

    Attributes
    ----------
    sampled : the rows within the truncation limits that no other outcome decides on.
    within : the rows within the others.
    truncated_by : (rows, truncated steps), the equation whose limits of that second kind apply.
    """

    def __init__(
        self,
        distribution: LatentDistribution,
        steps: Sequence[PlanStep],
        effects: Floats,
        errors: Floats,
    ) -> None:
        self.distribution, self.system, self.steps = distribution, distribution.system, steps
        self.effects, self.errors = effects, errors
        n_rows = distribution.n_rows
        self.region = Region(distribution.tables)
        # For each truncated equation, the rows that it drew, and which of them are within limits.
        self._limited: dict[int, tuple[Integers, Mask]] = {}
        for step in steps:
            self.region = self.region.with_values(*self._variable(step))

        self.sampled, self.within = np.ones((2, n_rows), dtype=bool)
        truncated = [step for step in steps if is_truncated(self.system, step)]
        self.truncated_by = np.full((n_rows, len(truncated)), _NO_EQUATION)
        for place, step in enumerate(truncated):
            self._truncate(place, step)

    def _variable(self, step: PlanStep) -> list[Column]:
        distribution, region, pieces = self.distribution, self.region, []
        applicability.warn_if_extended(distribution, region, step)
        if step.gated:
            region, outside = applicability.split_by_gate(distribution, region, step)
            fill = applicability.values_outside(self.system, step.variable, len(outside))
            pieces.append((outside.positions, fill))
        for part, k in self._regimes(region, step):
            pieces.append((part.positions, self._equation(k, part)))
        names = self.system.components[step.variable.members[0]].family.columns
        return [
            _merge([(rows, columns[a]) for rows, columns in pieces], distribution.n_rows, name)
            for a, name in enumerate(names)
        ]

    def _regimes(self, region: Region, step: PlanStep) -> list[tuple[Region, int]]:
        """Each equation with its rows. A row that is in no regime has no outcome."""
        members, table = step.variable.members, region.tables.of(_SCENARIO)
        parts = [(region, members[0])]
        if len(members) > 1:
            masks = applicability.regime_masks(self.system, step.variable, table)
            parts = [(region.select(mask), k) for mask, k in zip(masks, members, strict=True)]
        return [(part, k) for part, k in parts if len(part)]

    def _equation(self, k: int, region: Region) -> list[Column]:
        component, table = self.system.components[k], region.tables.of(_SCENARIO)
        family, parameters = component.family, self.distribution.tape[component.parameters]
        systematic, error = np.zeros((2, len(component.dimensions), len(region)))
        for a, j in enumerate(component.dimensions):
            offered = family.possible(a, table)
            if offered.any():
                systematic[a, offered], error[a, offered] = self._latent(j, region.select(offered))
        if family.is_copula:
            return family.realise(error, Marginal(parameters, systematic[0]), table)

        latent = systematic + error
        if (limits := component.specification.equation.truncation) is not None:
            lower, upper = read_limits(limits, table)
            self._limited[k] = region.positions, (lower < latent[0]) & (latent[0] < upper)
        return family.realise(latent, Marginal(parameters), table)

    def _latent(self, dimension: int, region: Region) -> Floats:
        """The reduced form's index with its random effects, and its error: (2, rows)."""
        distribution, values = self.distribution, np.zeros((2, self.distribution.n_rows))
        joint = JointNormal(distribution, [Coordinates.of_dimension(dimension, _SCENARIO)], {})
        multipliers = joint.blocks[0].columns
        effects = [effect for level in self.system.levels for effect in level.effects]
        for part, errors in joint.by_variant(region):
            rows, (systematic, error) = part.positions, np.zeros((2, len(part)))
            for j, multiplier in multipliers.items():
                systematic += multiplier * distribution.index(j, _SCENARIO, part)
                scale = distribution.scale(j, _SCENARIO, part)
                error += multiplier * scale * self.errors[errors[j], rows]
            for effect, draws in zip(effects, self.effects, strict=True):
                if effect.dimension in multipliers:
                    regressor = distribution.effect_regressor(effect, _SCENARIO, part)
                    systematic += multipliers[effect.dimension] * regressor * draws[rows]
            values[:, rows] = systematic, error
        return values[:, region.positions]

    def _truncate(self, place: int, step: PlanStep) -> None:
        applies = self._applies(step) & ~self.distribution.unknown
        for k in self._limited.keys() & step.variable.members:
            rows, inside = self._limited[k]
            rows, inside = rows[applies[rows]], inside[applies[rows]]
            if step.selectors:
                self.truncated_by[rows, place] = k
                self.within[rows] &= inside
            else:
                self.sampled[rows] &= inside

    def _applies(self, step: PlanStep) -> Mask:
        """Where `where` holds; everywhere if `X` cannot tell, or if it reads just the outcome."""
        table, columns = self.region.tables.of(_SCENARIO), where_columns(self.system, step.variable)
        outcomes = self.system.specifications[step.variable.members[0]].outcomes
        on_itself = not columns.isdisjoint(outcomes)
        if not step.selectors and (on_itself or not all(name in table for name in columns)):
            return np.ones(table.n_rows, dtype=bool)
        return applicability.where_holds(self.system, step.variable, table)

    def outcomes(self) -> list[Column]:
        """The columns as data would show them.

        Outside `where`, an outcome that another reads there has its fixed value. Any other is NaN,
        unless the training data had it there too and no other outcome selects it.
        """
        table, columns = self.region.tables.of(_SCENARIO), []
        for step in self.steps:
            k, shown = step.variable.members[0], ~self.distribution.unknown
            confined = step.selectors or self.system.domains[k].fill is not None
            if confined and not (step.gated or step.extended):
                shown &= self._applies(step)
            for name in self.system.components[k].family.columns:
                values = np.where(shown, table[name].values, np.nan)
                columns.append(replace(table[name], values=values))
        return columns


def _merge(pieces: list[tuple[Integers, Column]], n_rows: int, name: str) -> Column:
    """One column from pieces, each on some rows; NaN on the rest."""
    values = np.full(n_rows, np.nan)
    pieces = [(rows, column) for rows, column in pieces if not column.missing.all()] or pieces[:1]
    label_sets = [column.labels for _, column in pieces if column.labels is not None]
    if not label_sets:
        for rows, column in pieces:
            values[rows] = column.values
        kinds = {column.kind for _, column in pieces}
        return Column(name, values, kinds.pop() if len(kinds) == 1 else "number")
    # A label that stands for "does not apply" comes after the equation's own.
    labels = pd.unique(np.concatenate(sorted(label_sets, key=len, reverse=True)))
    for rows, column in pieces:
        values[rows] = np.where(column.missing, np.nan, column.positions(labels))
    return Column(name, values, "ordered", labels)
