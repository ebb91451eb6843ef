"""Effects of columns on a prediction, at chosen values of the columns."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from skcmp._common import Floats, check_choice, is_number, listing, nearest
from skcmp._data.column import Column
from skcmp._data.levels import match_level
from skcmp._postestimation.delta import Delta
from skcmp._postestimation.effects import Effects
from skcmp._postestimation.features import Feature, designs_of, meaningful_rows
from skcmp._postestimation.frames import Keyed
from skcmp._postestimation.linearised import Linearised
from skcmp._postestimation.population import Population
from skcmp._postestimation.titles import EFFECTS
from skcmp._prediction.distribution import LatentDistribution, Model
from skcmp._prediction.pool import Shares
from skcmp._prediction.quantities import Quantity


@dataclass(frozen=True, eq=False)
class Request:
    """The options `at`, `effect` and `features` of ``margins``; the last as column `names`."""

    at: Any
    effect: str
    names: list[str] | None

    def __post_init__(self) -> None:
        check_choice("effect", self.effect, list(EFFECTS))
        if not isinstance(self.at, Mapping):
            check_choice("at (unless a dict of values)", self.at, ("overall", "mean", "rows"))
        for name in self.varied:
            if len(values := list(self.at[name])) == 0 or any(map(is_list_like, values)):
                raise ValueError(
                    f"at[{name!r}] must be a value or a list of values, not {self.at[name]!r}."
                )
        if self.effect == "level" and self.names is not None:
            raise ValueError(
                "features does not apply with effect='level'. Set their values through at."
            )

    @property
    def by_row(self) -> bool:
        return self.at == "rows"

    @property
    def values(self) -> Mapping[Any, Any]:
        return self.at if isinstance(self.at, Mapping) else {}

    @property
    def varied(self) -> list[Any]:
        """The columns that are set to each of a list of values."""
        return [name for name, value in self.values.items() if _is_list(value)]

    @property
    def keys(self) -> list[str]:
        """The names of the parts of an effect's key."""
        return self.varied + ([] if self.effect == "level" else ["feature"])


def _is_list(value: Any) -> bool:
    return is_list_like(value) and isinstance(value, Sized) and not isinstance(value, Mapping)


@dataclass(frozen=True, eq=False)
class MarginsRequest:
    """The margins of one prediction."""

    model: Model
    delta: Delta
    quantity: Quantity
    features: Mapping[str, Feature]
    request: Request

    def __post_init__(self) -> None:
        request, fixed = self.request, self._integrated_out
        known = [name for name in (*self.features, *self.quantity.limits) if name not in fixed]
        for name in map(str, request.values):
            if name not in known:
                raise ValueError(
                    f"at names {name!r}, which is no regressor of this prediction, or is "
                    f"integrated out. {nearest(name, known)}"
                )
        if listed := fixed & set(request.names or ()):
            raise ValueError(
                f"features lists {listing(sorted(listed))}, which is predicted or set by the event."
            )
        if request.effect != "level" or request.at not in ("overall", "rows"):
            self.quantity.plan.check_movable()

    def compute(self, population: Population) -> tuple[Keyed, list[bool]]:
        """The effects; and for each setting of the columns, whether any row had a prediction."""
        results: dict[tuple[Any, ...], Linearised] = {}
        weights, had_rows = population.weights, []
        for key, distribution in self._settings(population):
            if self.request.effect == "level":
                results[key] = self.delta.linearise(self.quantity, distribution, weights)
            else:
                effects = Effects(
                    self.quantity,
                    distribution,
                    self.delta,
                    self.features,
                    weights,
                    self.request.effect,
                )
                for label, effect in effects.of(self._movable(distribution)):
                    results[*key, label] = effect
            had_rows.append(weights is None or bool(weights[~distribution.unknown].any()))
        return results, had_rows

    @property
    def _integrated_out(self) -> set[str]:
        return self.quantity.plan.integrated_out_columns(self.model.system)

    def _feature(self, name: str) -> Feature:
        return self.features.get(name, Feature(None))

    def _movable(self, distribution: LatentDistribution) -> list[str]:
        if self.request.names is not None:
            return self.request.names
        usual = {name for name, feature in self.features.items() if not feature.availability}
        usual -= self._integrated_out
        tables = distribution.tables
        columns = dict.fromkeys([*tables.factual.names, *tables.counterfactual.names])
        return [name for name in columns if name in usual]

    def _settings(
        self, population: Population
    ) -> Iterator[tuple[tuple[Any, ...], LatentDistribution]]:
        """The data at which effects are taken, for each combination of listed values."""
        observed = LatentDistribution(self.model, population.table, population.table)
        at, varied = self.request.values, self.request.varied
        if self.request.at == "mean":
            assert population.weights is not None
            yield (), self._at_mean(observed, population.weights)
            return
        for key in itertools.product(*(at[name] for name in varied)):
            values = {**at, **dict(zip(varied, key, strict=True))}
            columns = [
                _constant_column(str(name), value, self._feature(str(name)), observed.n_rows)
                for name, value in values.items()
            ]
            yield key, observed.with_columns(*columns)

    def _at_mean(self, observed: LatentDistribution, weights: Floats) -> LatentDistribution:
        """Numbers at their means and, as in Stata, categories' dummies at theirs."""
        self.quantity(observed)
        weights, table = weights * ~observed.unknown, observed.tables.factual
        if not weights.any():
            return observed
        pool, means = {}, []
        for name in sorted(self.quantity.columns(self.model.system)):
            if name not in table or self._feature(name).switch:
                continue
            rows = meaningful_rows(self.model.system, table, name)
            shares = weights if rows is None else weights * rows
            if not shares.any():
                continue
            if self._is_category(name):
                pool[name] = Shares.of(table[name], shares)
            else:
                means.append(_mean_of(table[name], shares, name in self.model.system.gate_columns))
        at_mean = LatentDistribution(self.model, table.without(pool).assign(*means), table, pool)
        at_mean.unknown |= observed.unknown
        return at_mean

    def _is_category(self, name: str) -> bool:
        """A boolean is one only where a formula codes it; otherwise its mean is a number."""
        levels = self._feature(name).levels
        designs = designs_of(self.model.system, range(len(self.model.system.components)))
        coded = any(name in design.levels for design in designs)
        return levels is not None and (coded or levels.dtype != bool)


def _constant_column(name: str, value: Any, feature: Feature, n_rows: int) -> Column:
    """A column set to one value, which for a category must be one of its levels."""
    levels = feature.levels
    if levels is not None and (code := match_level(value, levels)) >= 0:
        return Column.of_labels(name, levels, np.full(n_rows, code))
    if levels is None and (is_number(value) or isinstance(value, bool | np.bool_)):
        return Column(name, np.full(n_rows, float(value)))
    valid = "a number" if levels is None else f"one of {listing(levels)}"
    raise ValueError(f"at sets {name!r} to {value!r}, but it must be {valid}.")


def _mean_of(column: Column, weights: Floats, is_gate: bool) -> Column:
    """A column that says where a regressor's equation applies still says so as observed."""
    values = column.numbers(allow_infinite=True)
    known = np.isfinite(values) & (weights > 0)
    mean = np.average(values[known], weights=weights[known]) if known.any() else np.nan
    return Column(column.name, np.full(len(values), mean), anchor=values if is_gate else None)
