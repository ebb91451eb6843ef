"""The effect of one column on a prediction: a slope, or contrasts between its levels."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from skcmp._common import Floats, Mask, label_text
from skcmp._data.column import Column
from skcmp._model.system import System
from skcmp._postestimation.delta import Delta, Summand
from skcmp._postestimation.differences import power_of_two
from skcmp._postestimation.features import Feature, describe_number, usable_levels
from skcmp._postestimation.linearised import CANCELLED, Linearised
from skcmp._postestimation.steps import choose_steps, moved, terms_reading
from skcmp._prediction.causes import enters_plainly
from skcmp._prediction.distribution import IndexKey, LatentDistribution
from skcmp._prediction.quantities import Quantity
from skcmp._prediction.tables import Scenario
from skcmp._reporting.findings import Finding, announce

#: A slope by an index is a central difference over this many standard deviations of its error.
_INDEX_STEP = 4e-4
#: A scale whose column is this many spreads from zero ties the units of the index to its own
#: coefficient, so that slopes by the index and the coefficients cannot be differentiated apart.
_FAR_FROM_ZERO = 20


@dataclass(frozen=True, eq=False)
class Effects:
    """Effects in one distribution: averaged with `weights`, or on each row if that is None.

    With f a row's prediction and x its value of a number, `effect` is one of

        "slope": df/dx        "semielasticity": (df/dx) / f        "elasticity": (df/dx) x / f

    For a level of a category, df/dx is f there less f at the base. Both of the others are then the
    difference in log f.
    """

    quantity: Quantity
    distribution: LatentDistribution
    delta: Delta
    features: Mapping[str, Feature]
    weights: Floats | None
    effect: str = "slope"
    _index_slopes: dict[int, Linearised] = field(default_factory=dict)

    def of(self, names: list[str]) -> Iterator[tuple[str, Linearised]]:
        """Each effect with its label."""
        nothing, read = self._nothing, self.quantity.columns(self._system)
        shared = self._shared_slopes([name for name in names if name in read])
        for name in names:
            if (levels := self._feature(name).levels) is not None:
                yield from self._contrasts(name, levels, name in read)
            elif name not in read:
                yield name, nothing
            elif name in shared:
                yield name, self._slope_through_indices(shared[name])
            else:
                yield name, self._slope(name)

    @property
    def _system(self) -> System:
        return self.distribution.system

    @cached_property
    def _equations(self) -> list[int]:
        return self.quantity.plan.moved_equations(self._system)

    @cached_property
    def _prediction(self) -> Floats:
        """Evaluating it also finds the rows that every effect leaves out."""
        return self.quantity(self.distribution)

    @cached_property
    def _counted(self) -> Mask:
        known = ~np.isnan(self._prediction.sum(axis=0))
        return known if self.weights is None else known & (self.weights > 0)

    @cached_property
    def _nothing(self) -> Linearised:
        if self.weights is None:
            return self.delta.constant(np.where(np.isnan(self._prediction), np.nan, 0.0))
        zeros = np.zeros((len(self._prediction), 1))
        return self.delta.constant(zeros).without(not self._counted.any())

    def _feature(self, name: str) -> Feature:
        """A column that is only a limit of an event was not described at the fit."""
        if name in self.features:
            return self.features[name]
        column = self.distribution.tables.factual[name]
        return describe_number(column) if name in self.quantity.limits else Feature(None)

    def _undefined(self, result: Linearised, rows: Mask, problem: str) -> Linearised:
        """NaN for these rows, (outcomes or 1, rows), or for their average; with a warning."""
        rows = rows & self._counted
        if not rows.any():
            return result
        count = np.count_nonzero(rows.any(axis=0))
        message = f"{problem} on {count:,} rows, so it is NaN. Leave those rows out of X."
        announce([Finding(UserWarning, message)])
        return result.without(rows if self.weights is None else rows.sum(axis=1, keepdims=True) > 0)

    def _contrasts(
        self, name: str, levels: np.ndarray, is_read: bool
    ) -> Iterator[tuple[str, Linearised]]:
        levels = usable_levels(self._system, self._equations, name, levels)
        labels = [f"{name}[{label_text(level)}]" for level in levels[1:]]
        switch = self._feature(name).switch
        is_indicator = switch or levels.dtype == bool or name in self._system.modelled
        if is_indicator and len(levels) == 2 and levels.dtype.kind in "biuf":
            labels = [name]
        if not is_read:
            yield from ((label, self._nothing) for label in labels)
            return
        base = self._at_level(name, levels, 0)
        base_mean = self._mean(name, base, self.weights)
        for code, label in enumerate(labels, 1):
            other = self._at_level(name, levels, code)
            if np.array_equal(other.distribution.unknown, base.distribution.unknown):
                yield label, self._mean(name, other, self.weights) - base_mean
            else:
                weights = self._weights_among(base.distribution, other.distribution)
                yield label, self._mean(name, other, weights) - self._mean(name, base, weights)

    def _at_level(self, name: str, levels: np.ndarray, code: int) -> Summand:
        column = Column.of_labels(name, levels, np.full(self.distribution.n_rows, code))
        distribution = self.distribution.with_columns(column)
        return Summand(distribution, self.quantity(distribution))

    def _weights_among(self, *distributions: LatentDistribution) -> Floats | None:
        """With zeros for the rows that any of these does not know."""
        unknown = np.any([distribution.unknown for distribution in distributions], axis=0)
        return None if self.weights is None else self.weights * ~unknown

    def _mean(self, name: str, level: Summand, weights: Floats | None) -> Linearised:
        """The mean of f or, unless the effect is a slope, of log |f|."""
        if self.effect == "slope":
            return self.delta.linearise_sum(self.quantity, [level], weights)
        usable = np.sign(level.prediction) * np.sign(self._prediction) > 0
        size = np.where(usable, level.prediction, 1.0)
        # d log |f| = df / f.
        relative = self.delta.linearise_sum(
            self.quantity, [level._replace(factor=1 / size)], weights
        )
        known = None if weights is None else weights * ~level.distribution.unknown
        result = relative.with_value(_average(np.log(np.abs(size)), known))
        problem = f"The {self.effect} of {name!r} is of a prediction that is 0 or changes sign"
        return self._undefined(result, ~usable & ~level.distribution.unknown, problem)

    def _slope(self, name: str) -> Linearised:
        table = self.distribution.tables.counterfactual
        values = table[name].numbers(allow_infinite=True)
        terms = terms_reading(self._system, self._equations, self.features, table, name)
        steps = choose_steps(np.where(self._counted, values, np.nan), self._feature(name), terms)
        ends = [np.where(np.isnan(end), values, end) for end in (steps.above, steps.below)]
        with np.errstate(invalid="ignore"):
            width = ends[0] - ends[1]
        factor = 1 / np.where(width > 0, width, np.inf)
        steep = steps.steep
        if self.effect == "elasticity":
            factor, steep = factor * np.where(width > 0, values, 0.0), steep & (values != 0)
        above, below = (self.distribution.with_columns(moved(table[name], end)) for end in ends)
        if self.effect == "slope":
            result = self._difference(above, below, factor)
        else:
            result = self._relative_difference(above, below, factor)
            problem = f"The {self.effect} of {name!r} divides by a prediction that is 0"
            result = self._undefined(result, self._prediction == 0, problem)
        if np.all(result.value[~np.isnan(result.value)] == 0):
            self._warn_of_jumps(name, values)
        return self._undefined(result, steep[None], f"The slope by {name!r} is infinite")

    def _warn_of_jumps(self, name: str, values: Floats) -> None:
        """Say so if a column without any slope matters: if rows differ with each other's values."""
        rows = np.flatnonzero(self._counted & np.isfinite(values))
        swapped = values.copy()
        swapped[rows] = np.roll(values[rows], 1)
        other = self.quantity(self.distribution.with_columns(Column(name, swapped)))
        if np.any(np.abs(other - self._prediction) > CANCELLED * np.abs(self._prediction)):
            message = (
                f"The slope by {name!r} is 0 because the prediction changes with it only in jumps. "
                f"Compare its levels instead: margins(X, at={{{name!r}: [...]}}, effect='level')."
            )
            announce([Finding(UserWarning, message)])

    def _difference(
        self, above: LatentDistribution, below: LatentDistribution, factor: Floats | float
    ) -> Linearised:
        """``factor * (above - below)``."""
        below.share_plans(above)
        upper, lower = self.quantity(above), self.quantity(below)
        summands = [Summand(above, upper, factor), Summand(below, lower, -factor)]
        return self.delta.linearise_sum(self.quantity, summands, self.weights)

    def _relative_difference(
        self, above: LatentDistribution, below: LatentDistribution, factor: Floats
    ) -> Linearised:
        """The difference s over the prediction f, with d(s / f) = ds / f - (s / f^2) df."""
        below.share_plans(above)
        upper, lower = self.quantity(above), self.quantity(below)
        divisor = np.where(self._prediction == 0, np.inf, self._prediction)
        ratio = (upper - lower) * factor / divisor
        summands = [
            Summand(above, upper, factor / divisor),
            Summand(below, lower, -factor / divisor),
            Summand(self.distribution, self._prediction, -ratio / divisor),
        ]
        derivatives = self.delta.linearise_sum(self.quantity, summands, self.weights)
        return derivatives.with_value(_average(ratio, self._weights_among(above, below)))

    def _shared_slopes(self, names: list[str]) -> dict[str, dict[int, int]]:
        """The numbers whose slopes come more cheaply from those by the indices, each with the
        positions of its coefficients by latent variable."""
        if self.effect != "slope" or self._has_far_scale():
            return {}
        plain = {name: self._coefficients(name) for name in names if self._is_plain(name)}
        return plain if len(set().union(*plain.values())) < len(plain) else {}

    def _has_far_scale(self) -> bool:
        scales = [self._system.components[k].scale for k in self._equations]
        features = [self.features[name] for scale in scales if scale for name in scale.columns]
        return any(abs(feature.centre) > _FAR_FROM_ZERO * feature.spread for feature in features)

    def _is_plain(self, name: str) -> bool:
        """Whether a column is a number that enters only as a term of its own in indices."""
        if self._feature(name).levels is not None or name in self.quantity.limits:
            return False
        variables = (step.variable for step in self.quantity.plan.steps if not step.factual)
        return all(enters_plainly(self._system, variable, name) for variable in variables)

    def _coefficients(self, name: str) -> dict[int, int]:
        positions = {}
        for dimension, predictor in enumerate(self._system.predictors):
            term = predictor.design.plain_term(name)
            if predictor.owner in self._equations and term is not None:
                positions[dimension] = int(predictor.slopes[term])
        return positions

    def _slope_through_indices(self, coefficients: dict[int, int]) -> Linearised:
        """The sum of b_j S_j, where the slopes S_j by the indices serve every plain column."""
        total = self._nothing
        for dimension, position in coefficients.items():
            total += self.delta.parameter(position) * self._index_slope(dimension)
        return total

    def _index_slope(self, dimension: int) -> Linearised:
        """S = (f(+h) - f(-h)) / 2h. Its derivative by the same index needs no more predictions:
        it is (f(+h) - 2 f + f(-h)) / h^2."""
        if dimension not in self._index_slopes:
            step = power_of_two(_INDEX_STEP * self.distribution.tape.unit(dimension))
            keys, summands = self._only_record(dimension), []
            for shift in (step, -step):
                shifted = self.distribution.with_index_shift(dimension, shift)
                shifted.share_plans(self.distribution)
                prediction = self.quantity(shifted)
                known = dict.fromkeys(keys, (prediction - self._prediction) * (2 / shift))
                summands.append(Summand(shifted, prediction, 0.5 / shift, known))
            slope = self.delta.linearise_sum(self.quantity, summands, self.weights)
            self._index_slopes[dimension] = slope
        return self._index_slopes[dimension]

    def _only_record(self, dimension: int) -> list[Hashable]:
        """The key of a counterfactual index, if the prediction has it in just that one form."""
        tape = self.distribution.tape
        keys: list[Hashable] = [
            key
            for key in tape.indices
            if isinstance(key, IndexKey)
            and (key.scenario, key.dimension) == (Scenario.COUNTERFACTUAL, dimension)
        ]
        unrecorded = tape.positions.issuperset(self._system.predictors[dimension].slopes.tolist())
        return keys if len(keys) == 1 and not unrecorded else []


def _average(values: Floats, weights: Floats | None) -> Floats:
    """Shape (outcomes, 1); without weights, the values as they are."""
    if weights is None:
        return values
    return np.where(weights > 0, values, 0.0) @ weights[:, None] / (weights.sum() or 1.0)
