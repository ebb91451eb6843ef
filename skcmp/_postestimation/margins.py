"""Average effects of columns on a prediction, with standard errors."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skcmp._common import Floats, check_choice, is_number, listing, nearest
from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp._postestimation.delta import Delta, Linearised
from skcmp._postestimation.effects import Effects
from skcmp._postestimation.features import Feature
from skcmp._postestimation.tables import estimate_table
from skcmp._prediction.distribution import LatentDistribution, Model
from skcmp._prediction.pool import Shares
from skcmp._prediction.quantities import Quantity


def constant_column(name: str, value: Any, feature: Feature, n_rows: int, option: str) -> Column:
    """A column set to one value, which for a category must be one of its levels."""
    levels = feature.levels
    if levels is not None and np.isscalar(value) and value in levels.tolist():
        return Column.of_labels(name, levels, np.full(n_rows, levels.tolist().index(value)))
    if levels is None and (is_number(value) or isinstance(value, bool | np.bool_)):
        return Column(name, np.full(n_rows, float(value)))
    valid = "a number" if levels is None else f"one of {listing(levels)}"
    raise ValueError(f"{option} sets {name!r} to {value!r}, but it must be {valid}.")


def tabulate(
    results: Mapping[tuple[Any, ...], Linearised],
    names: list[str],
    quantity: Quantity,
    delta: Delta,
    rows: pd.Index | None = None,
) -> pd.DataFrame:
    """A frame indexed by outcome if there are several, by row if not averaged, and by key."""
    value = np.stack([own.value for own in results.values()], axis=-1)
    std_err = np.stack([delta.standard_errors(own) for own in results.values()], axis=-1)
    outcome, row, key = (axis.ravel() for axis in np.indices(value.shape))
    levels = {} if quantity.outcomes is None else {"outcome": quantity.outcomes[outcome]}
    levels |= {} if rows is None else {"row": rows.to_flat_index()[row]}
    arrays = [
        *levels.values(),
        *(pd.Index([own[k] for own in results])[key] for k in range(len(names))),
    ]
    index = pd.MultiIndex.from_arrays(arrays or [["level"]], names=[*levels, *names] or None)
    return estimate_table(
        value.ravel(), std_err.ravel(), index if index.nlevels > 1 else index.get_level_values(0)
    )


@dataclass(frozen=True, eq=False)
class Margins:
    """`table` is X as observed, and `rows` its index."""

    model: Model
    delta: Delta
    quantity: Quantity
    features: Mapping[str, Feature]
    table: Table
    rows: pd.Index
    weights: Floats | None

    def compute(self, at: Any, effect: str, names: list[str] | None) -> pd.DataFrame:
        self._check(at, effect, names)
        by_row = at == "rows"
        varied = [name for name in at if np.ndim(at[name])] if isinstance(at, Mapping) else []
        weights = None if by_row else self._row_weights
        results: dict[tuple[Any, ...], Linearised] = {}
        for key, distribution in self._settings(at, varied):
            if effect == "level":
                results[key] = self.delta.linearise(self.quantity, distribution, weights)
            else:
                effects = Effects(self.quantity, distribution, self.delta, weights)
                features = self._movable(names, distribution)
                results |= {(*key, label): own for label, own in effects.of(features)}
        if not results:
            raise ValueError("There is no feature whose margin could be taken. Use effect='level'.")
        keys = varied + ["feature"] * (effect == "slope")
        return tabulate(results, keys, self.quantity, self.delta, self.rows if by_row else None)

    def _check(self, at: Any, effect: str, names: list[str] | None) -> None:
        check_choice("effect", effect, ("slope", "level"))
        if isinstance(at, Mapping):
            self._check_values(at)
        else:
            check_choice("at (unless a dict of values)", at, ("overall", "mean", "rows"))
        if at == "rows" and self.weights is not None:
            raise ValueError("sample_weight does not apply with at='rows': nothing is averaged.")
        if effect == "level" and names is not None:
            raise ValueError(
                "features does not apply with effect='level'. Set their values through at."
            )
        if fixed := self._integrated_out & set(names or ()):
            raise ValueError(
                f"features lists {listing(sorted(fixed))}, which is predicted or set by the event."
            )
        if effect == "slope" or at not in ("overall", "rows"):
            self.quantity.plan.check_movable()

    def _check_values(self, at: Mapping[Any, Any]) -> None:
        known = [
            name
            for name in (*self.features, *self.quantity.limits)
            if name not in self._integrated_out
        ]
        for name, value in at.items():
            if str(name) not in known:
                raise ValueError(
                    f"at names {name!r}, which is no regressor of this prediction, or is "
                    f"integrated out. {nearest(str(name), known)}"
                )
            if np.ndim(value) > 1 or np.size(value) == 0:
                raise ValueError(
                    f"at[{name!r}] must be a value or a list of values, not {value!r}."
                )

    @property
    def _row_weights(self) -> Floats:
        return np.ones(self.table.n_rows) if self.weights is None else self.weights

    @property
    def _integrated_out(self) -> set[str]:
        return self.quantity.plan.integrated_out_columns(self.model.system)

    def _feature(self, name: str) -> Feature:
        return self.features.get(name, Feature(None))

    def _movable(
        self, names: list[str] | None, distribution: LatentDistribution
    ) -> dict[str, Feature]:
        if names is None:
            usual = {name for name, own in self.features.items() if not own.availability}
            columns = dict.fromkeys([*self.table.names, *distribution.tables.counterfactual.names])
            names = [name for name in columns if name in usual - self._integrated_out]
        return {name: self._feature(name) for name in names}

    def _settings(
        self, at: Any, varied: list[str]
    ) -> Iterator[tuple[tuple[Any, ...], LatentDistribution]]:
        """The data at which effects are taken, for each combination of listed values."""
        observed = LatentDistribution(self.model, self.table, self.table)
        if not isinstance(at, Mapping):
            yield (), self._at_mean(observed) if at == "mean" else observed
            return
        for key in itertools.product(*(at[name] for name in varied)):
            values = {**at, **dict(zip(varied, key, strict=True))}
            columns = [
                constant_column(str(name), value, self._feature(str(name)), observed.n_rows, "at")
                for name, value in values.items()
            ]
            yield key, observed.with_columns(*columns)

    def _at_mean(self, observed: LatentDistribution) -> LatentDistribution:
        """Numbers at their means and, as in Stata, categories' dummies at theirs."""
        self.quantity(observed)
        weights = self._row_weights * ~observed.unknown
        if not weights.any():
            raise ValueError("No row of X has all the columns that the prediction needs.")
        read = sorted(self.quantity.columns(self.model.system))
        names = [name for name in read if name in self.table and not self._feature(name).switch]
        pool = {c: Shares.of(self.table[c], weights) for c in names if self._is_category(c)}
        means = [_mean_of(self.table[name], weights) for name in names if name not in pool]
        distribution = LatentDistribution(
            self.model, self.table.without(pool).assign(*means), self.table, pool
        )
        distribution.unknown |= observed.unknown
        return distribution

    def _is_category(self, name: str) -> bool:
        """A boolean is one only where a formula codes it; otherwise its mean is a number."""
        levels = self._feature(name).levels
        coded = any(name in index.design.levels for index in self.model.system.predictors)
        return levels is not None and (coded or levels.dtype != bool)


def _mean_of(column: Column, weights: Floats) -> Column:
    values = column.numbers(allow_infinite=True)
    known = np.isfinite(values) & (weights > 0)
    mean = np.average(values[known], weights=weights[known]) if known.any() else np.nan
    return Column(column.name, np.full(len(values), mean))
