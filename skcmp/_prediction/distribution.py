"""What fixes the latent variables' distribution on the rows of `X`, equation by equation.

    y*_j = (G y*)_j + index_j + sum of (regressor * random effect) + scale_j e_j

This module gives the index, the regressors and the scale; `joint.py` puts the equations together.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from skcmp._common import Floats, Mask
from skcmp._data.column import Column
from skcmp._data.design import Design
from skcmp._data.table import Table
from skcmp._likelihood.gaussian import Conditioned
from skcmp._model.system import Effect, System
from skcmp._prediction.gaps import Gaps
from skcmp._prediction.pool import Pool, pooled_matrix
from skcmp._prediction.region import Region
from skcmp._prediction.tables import Scenario, Tables
from skcmp._prediction.tape import Tape
from skcmp.normal._rule import Rule

Choice = TypeVar("Choice")


class Model(NamedTuple):
    """A system with natural parameter values, and how its predictions are to be made."""

    system: System
    natural: Floats
    missing: str
    rule: Rule


class IndexKey(NamedTuple):
    """Which index a tape has recorded. `constants` are the outcomes that were set, with values."""

    scenario: Scenario
    dimension: int
    constants: tuple[tuple[str, str], ...]


class LatentDistribution:
    """A model on some rows. The parameters' values are on its `tape`, and nowhere else.

    Parameters
    ----------
    table : the data to predict for.
    observed : the factual data, if `table` is, or will become, counterfactual.
    pool : the categories that are at their means, and so are not in `table`.
    """

    def __init__(
        self, model: Model, table: Table, observed: Table | None = None, pool: Pool | None = None
    ) -> None:
        self.system, self.rule = model.system, model.rule
        self.tables = Tables(factual=table if observed is None else observed, counterfactual=table)
        self.pool = pool or {}
        self.n_rows = table.n_rows
        self.tape = Tape(model.natural)
        self.gaps = Gaps(table.n_rows, model.missing)
        self._has_two_scenarios = observed is not None
        self._index_shifts: dict[int, float] = {}
        self._plans: dict[Hashable, Any] = {}
        self._n_boxes = 0

    @property
    def unknown(self) -> Mask:
        """The rows found so far to have no prediction."""
        return self.gaps.unknown

    @unknown.setter
    def unknown(self, rows: Mask) -> None:
        self.gaps.unknown = rows

    def with_columns(self, *columns: Column) -> LatentDistribution:
        """A new distribution, with these counterfactual columns. Unknown rows stay unknown."""
        other = copy.copy(self)
        other.tables = Tables(self.tables.factual, self.tables.counterfactual.assign(*columns))
        other.tape, other.gaps = self.tape.blank(), self.gaps.copy()
        other._has_two_scenarios = True
        other._plans, other._n_boxes = {}, 0
        return other

    def with_index_shift(self, dimension: int, step: float) -> LatentDistribution:
        """A new distribution, in which one counterfactual index is greater by `step`."""
        other = self.with_columns()
        other.tape = self.tape.blank(keep_indices=self._has_two_scenarios)
        other._index_shifts = {dimension: step}
        return other

    def replay(
        self,
        parameters: Floats | None = None,
        shifts: Mapping[Hashable, Floats | float] | None = None,
    ) -> LatentDistribution:
        """The same distribution with its tape's records moved, for a derivative.

        What was read directly is now read from `parameters`. Each of `tape.indices` keeps its
        values, plus its entry in `shifts`: a number, or one for each row.
        """
        other = copy.copy(self)
        other.tape, other._n_boxes = self.tape.moved(parameters, shifts or {}), 0
        return other

    def share_plans(self, other: LatentDistribution) -> None:
        """Choose rules as `other` does, so that the difference between the two is smooth."""
        self._plans = other._plans

    def planned(self, key: Hashable, choose: Callable[[], Choice]) -> Choice:
        """A choice of rule, made once. Were a replay to choose anew, its result could jump."""
        if key not in self._plans:
            self._plans[key] = choose()
        return cast(Choice, self._plans[key])

    def simulation_plan(self, box: Conditioned) -> Floats | None:
        """The order and tilt for the next box."""
        self._n_boxes += 1
        return self.planned((self._n_boxes, box.lower.shape), lambda: box.plan(self.rule))

    def index(self, dimension: int, scenario: Scenario, region: Region) -> Floats:
        """A structural equation's index on the region's rows, with its offset."""
        predictor, user = self.system.predictors[dimension], self.user(dimension, scenario)
        design = predictor.design
        if region.varying.isdisjoint(design.columns):
            values = self._recorded_index(dimension, scenario, region.constants)
            values = values if region.rows is None else values[region.rows]
        else:
            matrix = self.design_matrix(design, user, region.tables.of(scenario))
            values = self.tape[predictor.positions] @ matrix
        values = self.gaps.filled(values, design, region, scenario, user)
        if scenario is Scenario.COUNTERFACTUAL and dimension in self._index_shifts:
            values = values + self._index_shifts[dimension]

        component = self.system.components[predictor.owner]
        equation = component.specification.equation
        if columns := [name for name in (equation.offset, equation.exposure) if name is not None]:
            self.gaps.complete(region, scenario, columns, user)
            offset = component.offset(region.tables.of(scenario))
            values = values + np.nan_to_num(np.asarray(offset))
        return values

    def _recorded_index(
        self, dimension: int, scenario: Scenario, constants: Mapping[str, Column]
    ) -> Floats:
        """The index on all rows, with some outcomes set to one value each; computed once."""
        predictor = self.system.predictors[dimension]
        columns = [constants[name] for name in predictor.design.columns if name in constants]

        def design() -> Floats:
            first = np.zeros(self.n_rows, dtype=np.intp)
            table = self.tables.of(scenario).assign(*(column.take(first) for column in columns))
            return self.design_matrix(predictor.design, self.user(dimension, scenario), table)

        key = IndexKey(
            scenario if self._has_two_scenarios else Scenario.COUNTERFACTUAL,
            dimension,
            tuple((column.name, str(column.to_pandas()[0])) for column in columns),
        )
        return self.tape.index(key, dimension, predictor.positions, design)

    def scale(self, dimension: int, scenario: Scenario, region: Region) -> Floats | float:
        """What multiplies a latent variable's error on each row."""
        component = self.system.components[self.system.predictors[dimension].owner]
        if component.scale is None:
            return 1.0
        user = self.user(dimension, scenario)
        terms = self.design_matrix(component.scale, user, region.tables.of(scenario))[1:]
        log_scale = self.tape[component.scale_positions] @ terms
        return np.exp(self.gaps.filled(log_scale, component.scale, region, scenario, user))

    def effect_regressor(
        self, effect: Effect, scenario: Scenario, region: Region
    ) -> Floats | float:
        """What multiplies a random effect on each row."""
        if effect.row == 0:
            return 1.0
        user = self.user(effect.dimension, scenario)
        values = self.design_matrix(effect.design, user, region.tables.of(scenario))[effect.row]
        return self.gaps.filled(values, effect.design, region, scenario, user)

    def design_matrix(self, design: Design, user: str, table: Table | None = None) -> Floats:
        """Shape (1 + terms, rows), NaN where a row has no value; by default counterfactual."""
        table = self.tables.counterfactual if table is None else table
        pool = {}
        for column in design.columns:
            if column in self.pool and column not in table:
                pool[column] = self.pool[column]
            else:
                table.require(column, user)
        return pooled_matrix(design, table, pool) if pool else design.matrix_with_gaps(table)

    def user(self, dimension: int, scenario: Scenario) -> str:
        """The equation, in words that can open an error message."""
        role = " (conditioned on; see given)" if scenario is Scenario.FACTUAL else ""
        return f"Equation {self.system.predictors[dimension].name!r}{role}"
