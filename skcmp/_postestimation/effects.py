"""The effect of one column on a prediction: a slope, or contrasts between its levels."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from skcmp._common import Floats, label_text
from skcmp._data.column import Column
from skcmp._data.expression import Expression
from skcmp._postestimation.delta import Delta, Linearised
from skcmp._postestimation.features import Feature, usable_levels
from skcmp._prediction.distribution import LatentDistribution
from skcmp._prediction.plan import enters_plainly
from skcmp._prediction.quantities import Quantity

#: Slopes are central differences over this many standard deviations, of a column or of an error.
_STEP = 3e-4
_MAY_JUMP = re.compile(r"[<>%]|[=!]=|//|floor|ceil|round|rint|trunc|sign|digitize|heaviside")
_SPLINE = re.compile(r"\b(bs|cr|cs|cc)\(")


class Effects:
    """Effects in one scene: averaged with `weights`, or on each row if that is None."""

    def __init__(
        self,
        quantity: Quantity,
        distribution: LatentDistribution,
        delta: Delta,
        weights: Floats | None,
    ) -> None:
        self.quantity, self.distribution, self.delta, self.weights = (
            quantity,
            distribution,
            delta,
            weights,
        )
        self.system = distribution.system
        self.equations = quantity.plan.moved_equations(self.system)
        self.read = quantity.columns(self.system)
        self._by_index: dict[int, Linearised] = {}

    @cached_property
    def _nothing(self) -> Linearised:
        """No effect. Evaluating the scene also finds the rows that every effect leaves out."""
        values = self.quantity(self.distribution)
        zeros = 0.0 * values if self.weights is None else np.zeros((len(values), 1))
        return Linearised(zeros, np.zeros((*zeros.shape, len(self.delta.cov))))

    def of(self, features: Mapping[str, Feature]) -> Iterator[tuple[str, Linearised]]:
        """Each effect with its label."""
        nothing = self._nothing
        plain = {
            name: own for name in features if (own := self._coefficients(name, features[name]))
        }
        shared = len(set().union(*plain.values())) < len(plain)
        for name, feature in features.items():
            if feature.levels is not None:
                yield from self._contrasts(name, feature)
            elif name not in self.read:
                yield name, nothing
            elif shared and name in plain:
                yield name, self._slope_through_indices(plain[name])
            else:
                yield name, self._slope(name, feature)

    def _at(self, distribution: LatentDistribution, factor: Floats | float = 1.0) -> Linearised:
        return self.delta.linearise(self.quantity, distribution, self.weights, factor)

    def _contrasts(self, name: str, feature: Feature) -> Iterator[tuple[str, Linearised]]:
        levels = usable_levels(self.system, self.equations, name, feature)
        labels = [f"{name}[{label_text(level)}]" for level in levels[1:]]
        indicator = feature.switch or levels.dtype == bool or name in self.system.modelled
        if indicator and len(levels) == 2 and levels.dtype.kind in "biuf":
            labels = [name]
        if name not in self.read:
            yield from ((label, self._nothing) for label in labels)
            return
        codes = (np.full(self.distribution.n_rows, code) for code in range(len(levels)))
        means = (
            self._at(self.distribution.with_columns(Column.of_labels(name, levels, c)))
            for c in codes
        )
        base = next(means)
        yield from ((label, mean - base) for label, mean in zip(labels, means, strict=True))

    def _slope(self, name: str, feature: Feature) -> Linearised:
        values = self.distribution.tables.counterfactual[name].numbers(allow_infinite=True)
        step = np.full(len(values), _STEP * feature.sd)
        if feature.positive:
            step = np.where(values > 0, np.minimum(_STEP * values, step), step)
        column = Column(name, values)
        up, down = self._steps_short_of_jumps(column, *self._steps_within_knots(column, step))
        above = self.distribution.with_columns(Column(name, values + up))
        below = self.distribution.with_columns(Column(name, values - down))
        return self._difference(above, below, up + down)

    def _difference(
        self, above: LatentDistribution, below: LatentDistribution, width: Floats | float
    ) -> Linearised:
        below.share_plans(above)
        return self._at(above, 1 / width) - self._at(below, 1 / width)

    def _steps_within_knots(self, column: Column, step: Floats) -> tuple[Floats, Floats]:
        """The steps up and down. At the end of a spline's range, only the inward one is taken."""
        steps = []
        for sign in (1, -1):
            try:
                self._terms(Column(column.name, column.values + sign * step), _SPLINE)
                steps.append(step)
            except ValueError:
                outward = sign * column.values
                steps.append(np.where(outward + step > np.nanmax(outward), 0.0, step))
        return steps[0], steps[1]

    def _steps_short_of_jumps(
        self, column: Column, up: Floats, down: Floats
    ) -> tuple[Floats, Floats]:
        """Beside a jump, as of ``I(x > 0)``, only the step away from it is taken."""
        below, here, above = (
            self._terms(Column(column.name, column.values + step), _MAY_JUMP)
            for step in (-down, 0.0, up)
        )
        rise, fall = np.abs(above - here), np.abs(here - below)
        jumps_above, jumps_below = (rise > 3 * fall).any(axis=0), (fall > 3 * rise).any(axis=0)
        one_side = (jumps_above != jumps_below) & (up > 0) & (down > 0)
        return up * ~(one_side & jumps_above), down * ~(one_side & jumps_below)

    def _terms(self, column: Column, pattern: re.Pattern[str]) -> Floats:
        """The values of the designs and conditions that read this column and match the pattern."""
        distribution, terms = (
            self.distribution.with_columns(column),
            [np.empty((0, self.distribution.n_rows))],
        )
        table = distribution.tables.counterfactual

        def matches(expression: Expression, known: set[str]) -> bool:
            reads = column.name in expression.columns and known >= set(expression.columns)
            return reads and pattern.search(expression.code) is not None

        for component in (self.system.components[k] for k in self.equations):
            designs = [self.system.predictors[j].design for j in component.dimensions]
            for design in filter(None, [*designs, component.scale]):
                whole = design.split is None or design.split in (*table.names, *distribution.pool)
                if whole and matches(design.expression, {*table.names, *distribution.pool}):
                    terms.append(distribution.design_matrix(design, "A margin"))
            where = component.specification.where
            if where and pattern is _MAY_JUMP and set(where.columns) <= set(table.names):
                terms.append(1.0 * where.holds(table)[None])
        return np.vstack(terms)

    def _coefficients(self, name: str, feature: Feature) -> dict[int, int]:
        """By latent variable, the positions of the coefficients of a number that enters only as
        itself; empty for any other column."""
        steps = [step for step in self.quantity.plan.steps if not step.factual]
        if feature.levels is not None or name in self.quantity.limits:
            return {}
        if not all(enters_plainly(self.system, step.variable, name) for step in steps):
            return {}
        return {
            j: int(index.slopes[term])
            for j, index in enumerate(self.system.predictors)
            if index.owner in self.equations and (term := index.design.plain_term(name)) is not None
        }

    def _slope_through_indices(self, coefficients: dict[int, int]) -> Linearised:
        """The sum of b_j S_j, where the slopes S_j by the indices serve every plain column."""
        value, gradient = self._nothing.value.copy(), self._nothing.gradient.copy()
        for dimension, position in coefficients.items():
            slope, coefficient = self._index_slope(dimension), self.delta.values[position]
            value += coefficient * slope.value
            gradient += coefficient * slope.gradient
            gradient[..., position] += slope.value
        return Linearised(value, gradient)

    def _index_slope(self, dimension: int) -> Linearised:
        if dimension not in self._by_index:
            step = _STEP * self.distribution.tape.unit(dimension)
            above, below = (
                self.distribution.with_index_shift(dimension, own) for own in (step, -step)
            )
            self._by_index[dimension] = self._difference(above, below, 2 * step)
        return self._by_index[dimension]
