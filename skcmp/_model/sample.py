"""The rows of one data set as arrays: centred designs, bounds and weights.

Designs and continuous outcomes are centred, so that no sum loses digits to a large mean. The
likelihood's parameters are therefore the working ones followed by one constant for each latent
variable, which takes the place of its intercept. Cuts likewise take up the means.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcmp._common import Floats, Integers, Mask
from skcmp._data.table import Table
from skcmp._model.components import needed_rows, referenced_rows
from skcmp._model.dependence import Dependence
from skcmp._model.grouping import Grouping, group_rows, rescale_within
from skcmp._model.system import Component, LinearPredictor, RandomLevel, System
from skcmp._model.weights import RESCALED, Weights
from skcmp._parameters.parameter_map import Centring
from skcmp.equations._family import read_limits
from skcmp.equations._observation import Observation

#: An end of an interval that is this many ranges beyond all the others stands for infinity.
_SENTINEL_REACH = 100


class Subset:
    """Some of the rows, for arrays that hold those rows only."""

    def __init__(self, mask: Mask) -> None:
        self.mask = mask
        self._places = None if mask.all() else np.cumsum(mask) - 1

    def pick(self, array: np.ndarray, rows: Integers) -> np.ndarray:
        """The entries, along the last axis, of `rows`; a view where they are adjacent."""
        places = rows if self._places is None else self._places[rows]
        spans_no_more = len(places) and places[-1] - places[0] == len(places) - 1
        if spans_no_more and (places[1:] > places[:-1]).all():
            return array[..., places[0] : places[-1] + 1]
        return array.take(places, axis=-1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """One entry for every row, 0 outside the subset."""
        if self._places is None:
            return values
        full = np.zeros(len(self.mask), dtype=values.dtype)
        full[self.mask] = values
        return full


@dataclass(frozen=True, eq=False)
class PredictorData:
    """A latent variable's design, (1 + terms, rows), centred by `means` after the row of ones.

    Terms that are all but collinear, such as powers of a year, reach the likelihood `whitened`,
    and its parameters for them are ``mixing @ slopes``. It reads the latent variables in
    `centred_sources` less their means.
    """

    rows: Subset
    design: Floats
    means: Floats
    offset: Floats | None
    whitened: Floats | None = None
    mixing: Floats | None = None
    centred_sources: frozenset[int] = frozenset()

    @property
    def likelihood_design(self) -> Floats:
        return self.design if self.whitened is None else self.whitened


@dataclass(frozen=True, eq=False)
class OutcomeData:
    """What is known of an equation on its own `rows`, and on the rows where it is `needed`.

    `guess` is a rough value of a continuous latent outcome, `centre` its mean and `spread` its
    standard deviation; for other outcomes they are None, 0 and 1. `scale` is the design of the
    error's log sd.
    """

    rows: Subset
    observation: Observation
    truncation: tuple[Floats, Floats] | None
    guess: Floats | None
    centre: float
    spread: float
    needed: Subset
    variant: Integers
    scale: Floats | None


class Sample:
    """A data set read for a system. `present` and `dropped` are as in `RowSelection`."""

    def __init__(
        self,
        components: Sequence[Component],
        predictors: Sequence[LinearPredictor],
        table: Table,
        present: Mask,
        weights: Weights,
        dropped: Mask | None = None,
    ) -> None:
        self.dropped = np.zeros_like(present) if dropped is None else dropped
        self.table, self.present, self.given_weights = table, present, weights
        self.n_rows = table.n_rows
        self.used: Mask = np.logical_or.reduce(present)
        self.weights = weights.rows
        if weights.rows is not None and weights.kind == "analytic":
            self.weights = weights.rows / weights.rows[self.used].mean()
        graph = Dependence([component.specification for component in components])
        referenced = referenced_rows(graph, present)
        self.outcomes = [
            self._outcome(component, present[k], referenced[k])
            for k, component in enumerate(components)
        ]
        self.predictors: list[PredictorData] = []
        for k, component in enumerate(components):
            for j, dimension in zip(component.dimensions, component.family.dimensions, strict=True):
                needed = needed_rows(dimension, table, present[k], referenced[k])
                _check_absorbed(predictors[j], predictors, needed, present)
                self.predictors.append(self._index(predictors[j], component, needed))
        self.centres = np.array([self.outcomes[index.owner].centre for index in predictors])
        self.grouping: Grouping | None = None
        self.effects: list[Floats] = []

    def weights_on(self, mask: Mask) -> Floats | None:
        return None if self.weights is None else self.weights[mask]

    @property
    def total_weights(self) -> Floats:
        """Each row's weight times those of all its groups; 0 for a row that is not used."""
        weights = self.used * (1.0 if self.weights is None else self.weights)
        if self.grouping is not None:
            for codes, by_group in zip(self.grouping.codes, self.grouping.weights, strict=True):
                weights = weights * by_group[codes]
        return weights

    def source_mean(self, j: int, source: int) -> float:
        """About the mean of a latent variable, as the predictor of another, j, reads it."""
        return 0.0 if source in self.predictors[j].centred_sources else float(self.centres[source])

    def with_data(self, **lists: list[Any]) -> Sample:
        """The same rows with other `outcomes`, `predictors` or `effects`."""
        other = copy.copy(self)
        vars(other).update(lists)
        return other

    def _outcome(self, component: Component, present: Mask, referenced: Mask) -> OutcomeData:
        rows, needed = self.table.select(present), self.table.select(present | referenced)
        observation = component.family.observe(rows)
        limits = component.specification.equation.truncation
        truncation = None if limits is None else read_limits(limits, rows)
        if truncation is not None:
            _check_within(component.name, observation, *truncation)
        guess, centre, spread = None, 0.0, 1.0
        if component.family.has_units and rows.n_rows:
            guess, weights = _guess(observation), self.weights_on(present)
            centre = float(np.average(guess, weights=weights))
            spread = float(np.sqrt(np.average((guess - centre) ** 2, weights=weights)))
        scale = component.scale.matrix(needed)[1:] if component.scale and needed.n_rows else None
        return OutcomeData(
            Subset(present),
            observation,
            truncation,
            guess,
            centre,
            spread,
            Subset(present | referenced),
            component.variants.of(needed),
            scale,
        )

    def _index(self, index: LinearPredictor, component: Component, needed: Mask) -> PredictorData:
        if not needed.any():
            nothing = np.empty((len(index.positions), 0))
            return PredictorData(Subset(needed), nothing, np.zeros(len(index.slopes)), None)
        rows, weights = self.table.select(needed), self.weights_on(needed)
        design = index.design.matrix(rows)
        shares = design[0] / rows.n_rows if weights is None else weights / weights.sum()
        means = design[1:] @ shares
        design[1:] -= means[:, None]
        return PredictorData(Subset(needed), design, means, component.offset(rows))

    def add_groups(self, levels: Sequence[RandomLevel]) -> None:
        """Read the groups, and each random effect's regressor on the rows of its index."""
        if not levels:
            return
        columns, weights = [level.column for level in levels], self.given_weights
        self._check_ancestors(levels)
        self.grouping = group_rows(columns, self.table, self.used, weights.levels, weights.kind)
        if weights.rows is not None and weights.kind in RESCALED:
            self.weights = np.zeros(self.n_rows)
            lowest = self.grouping.codes[-1][self.used]
            self.weights[self.used] = rescale_within(weights.rows[self.used], lowest)
        for effect in (effect for level in levels for effect in level.effects):
            rows = self.table.select(self.predictors[effect.dimension].rows.mask)
            self.effects.append(
                effect.design.matrix(rows)[effect.row] if rows.n_rows else np.empty(0)
            )

    def _check_ancestors(self, levels: Sequence[RandomLevel]) -> None:
        """A label is read within its parents, so a row that needs it needs theirs too."""
        for depth, level in enumerate(levels):
            needed = np.any([self.predictors[e.dimension].rows.mask for e in level.effects], axis=0)
            for upper in levels[:depth]:
                if count := np.count_nonzero(self.table[upper.column].missing & needed):
                    raise ValueError(
                        f"Column {upper.column!r} is missing (NaN) on {count:,} rows that have a "
                        f"random effect by {level.column!r}, whose groups are read within it. "
                        "Fill it in, or leave those rows out."
                    )

    def centring(self, system: System) -> Centring:
        """The map from the working parameters to those of this sample's likelihood."""
        size = len(system.layout)
        matrix = np.eye(size + len(system.predictors), size + 1)  # The last column is position -1.
        matrix[size:] = 0.0
        for j, (predictor, data) in enumerate(zip(system.predictors, self.predictors, strict=True)):
            matrix[size + j, predictor.positions] = np.append(1.0, data.means)
            for source, position in (predictor.structural_coefs | predictor.absorbed).items():
                matrix[size + j, position] = self.source_mean(j, source)
            if data.mixing is not None:
                matrix[np.ix_(predictor.slopes, predictor.slopes)] = data.mixing
        sources = {j for predictor in system.predictors for j in predictor.structural_coefs}
        for component, outcome in zip(system.components, self.outcomes, strict=True):
            j = component.dimensions[0]
            anchored = j in sources or system.predictors[j].intercept >= 0
            if component.family.origin_is_free and outcome.truncation is None and not anchored:
                matrix[component.locations] -= matrix[size + j]
                matrix[size + j] = 0.0
        return Centring(system.layout, matrix[:, :size], np.append(np.zeros(size), -self.centres))


def _guess(observation: Observation) -> Floats:
    """The middle of each row's bounds, or the one that is finite."""
    lower, upper = observation.lower, observation.upper
    if lower is upper:
        return lower
    lower, upper = _without_sentinels(lower, upper)
    low, high = np.where(np.isinf(lower), upper, lower), np.where(np.isinf(upper), lower, upper)
    bounded = np.isfinite(low)
    if bounded.all():
        return 0.5 * (low + high)
    middle = 0.5 * (low[bounded] + high[bounded])
    guess = np.full(len(low), middle.mean() if len(middle) else 0.0)
    guess[bounded] = middle
    return guess


def _without_sentinels(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Open the ends of intervals, such as 999999999, that lie far beyond all the nearer ends."""
    closed = (lower < upper) & np.isfinite(lower) & np.isfinite(upper)
    if not closed.any():
        return lower, upper
    nearer = np.where(np.abs(lower) < np.abs(upper), lower, upper)
    nearer = nearer[np.isfinite(nearer)]
    reach = _SENTINEL_REACH * np.ptp(nearer) or np.inf
    return (
        np.where(lower < nearer.min() - reach, -np.inf, lower),
        np.where(upper > nearer.max() + reach, np.inf, upper),
    )


def _check_absorbed(
    index: LinearPredictor, predictors: Sequence[LinearPredictor], needed: Mask, present: Mask
) -> None:
    for source in (predictors[j] for j in index.absorbed):
        if count := np.count_nonzero(needed & ~present[source.owner]):
            raise ValueError(
                f"Truncation must integrate {source.name!r} out of equation {index.name!r}, but it "
                f"is not modelled on {count:,} of that equation's rows. Give both the same rows."
            )


def _check_within(name: str, observation: Observation, lower: Floats, upper: Floats) -> None:
    outside = (observation.upper <= lower) | (observation.lower >= upper) | (lower >= upper)
    if observation.share is not None:
        outside |= observation.has_kind("fraction") & ((lower >= 0) | (upper <= 0))
    if outside.any():
        raise ValueError(
            f"Equation {name!r} has {outside.sum():,} rows at or outside its truncation limits. "
            "Leave them out with where=, or widen the limits."
        )
