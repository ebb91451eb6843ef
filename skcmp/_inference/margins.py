"""Average effects of columns on a prediction, with standard errors."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skcmp._common import Floats, check_choice, is_number, label_text, listing, nearest
from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp._inference.delta import Delta, Linearised
from skcmp._inference.features import Feature
from skcmp._inference.tables import estimate_table
from skcmp._prediction.plan import columns_read
from skcmp._prediction.quantities import Quantity
from skcmp._prediction.scene import Model, Pool, Scene

#: Slopes are central differences over this many standard deviations of the column.
_STEP = 3e-4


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
        check_choice("effect", effect, ("slope", "level"))
        if not isinstance(at, Mapping):
            check_choice("at (unless a dict of values)", at, ("overall", "mean", "rows"))
        by_row = at == "rows"
        if by_row and self.weights is not None:
            raise ValueError("sample_weight does not apply with at='rows': nothing is averaged.")
        if effect == "level" and names is not None:
            raise ValueError(
                "features does not apply with effect='level'. Set their values through at."
            )
        if effect == "slope" or at not in ("overall", "rows"):
            self.quantity.plan.check_movable()
        varied = (
            [name for name, value in at.items() if np.ndim(value)]
            if isinstance(at, Mapping)
            else []
        )
        weights = (
            None if by_row else np.ones(self.table.n_rows) if self.weights is None else self.weights
        )
        results: dict[tuple[Any, ...], Linearised] = {}
        for key, scene in self._settings(at, varied):
            if effect == "level":
                results[key] = self.delta.linearise(self.quantity, scene, weights)
            for name in self._movable(names) if effect == "slope" else ():
                results |= {
                    (*key, label): own for label, own in self._effects(name, scene, weights)
                }
        return tabulate(
            results,
            varied + ["feature"] * (effect == "slope"),
            self.quantity,
            self.delta,
            self.rows if by_row else None,
        )

    def _drawn(self) -> set[str]:
        """The columns whose values in X play no part."""
        system, steps = self.model.system, self.quantity.plan.steps
        members = {k for step in steps if not step.held for k in step.variable.members}
        return {column for column, own in system.modelled.items() if members >= set(own)}

    def _movable(self, names: list[str] | None) -> list[str]:
        drawn = self._drawn()
        if fixed := drawn & set(names or ()):
            raise ValueError(
                f"features lists {listing(sorted(fixed))}, which is predicted or set by the event."
            )
        names = (
            [c for c in self.table.names if c in self.features and c not in drawn]
            if names is None
            else names
        )
        if not names:
            raise ValueError("There is no feature whose margin could be taken. Use effect='level'.")
        return names

    def _settings(self, at: Any, varied: list[str]) -> Iterator[tuple[tuple[Any, ...], Scene]]:
        """The data at which effects are taken, for each combination of listed values."""
        if not isinstance(at, Mapping):
            yield (), self._at_mean() if at == "mean" else Scene(self.model, self.table, self.table)
            return
        for name in at:
            if str(name) not in self.features or str(name) in self._drawn():
                raise ValueError(
                    f"at names {name!r}, which is no regressor of this prediction. "
                    f"{nearest(str(name), self.features)}"
                )
        for key in itertools.product(*(at[name] for name in varied)):
            values = {**at, **dict(zip(varied, key, strict=True))}
            columns = [
                constant_column(str(c), v, self.features[str(c)], self.table.n_rows, "at")
                for c, v in values.items()
            ]
            yield key, Scene(self.model, self.table.assign(*columns), self.table)

    def _read(self) -> set[str]:
        """The columns of X that can move the prediction."""
        steps = [step for step in self.quantity.plan.steps if not step.observed_world]
        return {
            c for step in steps for c in columns_read(self.model.system, step.variable)
        } - self._drawn()

    def _at_mean(self) -> Scene:
        """Numbers at their means and, as in Stata, categories' dummies at theirs."""
        names = [
            c
            for c in sorted(self._read())
            if c in self.table and c in self.features and not self.features[c].switch
        ]
        probe = Scene(self.model, self.table)
        self.quantity(probe)
        weights = ~probe.unknown * (1.0 if self.weights is None else self.weights)
        pooled = [
            c
            for c in names
            if (own := self.features[c].levels) is not None
            and (own.dtype != bool or self._is_category(c))
        ]
        means = []
        for name in (c for c in names if c not in pooled):
            values = self.table[name].numbers(allow_infinite=True)
            known = np.isfinite(values) & (weights > 0)
            mean = np.average(values[known], weights=weights[known]) if known.any() else np.nan
            means.append(Column(name, np.where(probe.unknown, np.nan, mean)))
        weights = weights * ~self.table.incomplete(pooled)
        pool = Pool(self.table.select(weights > 0), weights[weights > 0] / weights.sum())
        return Scene(self.model, self.table.without(pooled).assign(*means), self.table, pool)

    def _is_category(self, column: str) -> bool:
        return any(column in index.design.levels for index in self.model.system.indices)

    def _effects(
        self, name: str, scene: Scene, weights: Floats | None
    ) -> Iterator[tuple[str, Linearised]]:
        feature, n_rows, matters = (
            self.features.get(name, Feature(None)),
            scene.n_rows,
            name in self._read(),
        )

        def at(column: Column, factor: Floats | float = 1.0) -> Linearised:
            moved = Scene(self.model, scene.tables[0].assign(column), self.table, scene.pool)
            moved.trace.plans = scene.trace.plans
            return self.delta.linearise(self.quantity, moved, weights, factor)

        def nothing() -> Linearised:
            shape = (
                1 if self.quantity.outcomes is None else len(self.quantity.outcomes),
                n_rows if weights is None else 1,
            )
            return Linearised(np.zeros(shape), np.zeros((*shape, len(self.delta.cov))))

        if feature.levels is not None:
            plain = (
                len(feature.levels) == 2
                and feature.levels.dtype.kind in "biuf"
                and (
                    feature.switch
                    or feature.levels.dtype == bool
                    or name in self.model.system.modelled
                )
            )
            labels = (
                [name]
                if plain
                else [f"{name}[{label_text(level)}]" for level in feature.levels[1:]]
            )
            levels = (
                at(Column.of_labels(name, feature.levels, np.full(n_rows, code)))
                if matters
                else nothing()
                for code in range(len(feature.levels))
            )
            base = next(levels)
            yield from ((label, own - base) for label, own in zip(labels, levels, strict=True))
        elif not matters:
            yield name, nothing()
        else:
            values = scene.tables[0][name].numbers()
            step = _STEP * (
                np.where(values > 0, np.minimum(values, feature.sd), feature.sd)
                if feature.positive
                else feature.sd
            )
            yield (
                name,
                at(Column(name, values + step), 0.5 / step)
                - at(Column(name, values - step), 0.5 / step),
            )
