"""The types of outcome: how each is seen, what its mean is, and how its columns are written.

A value is a number in tidy units, or the position of a label.
"""

from dataclasses import dataclass

import numpy as np

from properties.regressors import Codes, Number


@dataclass(frozen=True)
class Dimension:
    """One latent variable: an equation's, or the utility of one alternative."""

    name: str
    regressors: tuple
    has_intercept: bool = True
    #: The error's standard deviation, or None if it is a parameter.
    fixed_sd: float | None = 1.0
    is_correlated: bool = True


@dataclass(frozen=True)
class Outcome:
    name: str

    #: The number of labels, if the outcome has labels.
    levels = None
    #: Whether the index is in the units of the outcome's column.
    has_units = False
    #: The origins that its column can be written with; none if it has no units to change.
    origins = ()
    #: Ranges that are neither rare nor certain; none if events take labels.
    ranges = ()
    has_intercept = True
    is_copula = has_log_link = False
    #: Whether its labels in the opposite order give the same model.
    is_symmetric = True
    #: Whether the likelihood is that of the data, and not a quasi-likelihood.
    has_likelihood = True
    has_independent_errors = False
    #: Columns of X that it reads, other than regressors.
    reads = ()
    #: Pairs of the first word of a parameter that the type adds, and a typical value.
    typical = ()

    @property
    def type(self):
        """The name of its class in skcmp.equations."""
        return type(self).__name__

    def dimensions(self, regressors):
        sd = None if self.has_units else 1.0
        return [Dimension(self.name, regressors, self.has_intercept, sd)]

    def true_parameters(self, rng):
        return {f"{key}.{self.name}": value * rng.uniform(0.8, 1.2) for key, value in self.typical}

    def realise(self, world):
        """The value that each draw shows."""
        raise NotImplementedError

    def response(self, world):
        """What `kind="response"` averages, one array for each label or one in all."""
        value = self.realise(world)
        return [value == level for level in range(self.levels)] if self.levels else [value]

    def simulated(self, world):
        """What `read` makes of the result of `simulate`; None if that has no such outcome."""
        return self.realise(world)

    def ranged(self, world):
        """What a range in an event, or `bounds`, is about."""
        return world.latent(self.name)

    def is_exact(self, value):
        return False

    def latent_at(self, world, value):
        """The latent variable for an exact value, and its derivative by that value."""
        return value, 1.0

    def as_regressor(self):
        return Codes(self.name, self.levels) if self.levels else Number(self.name)

    def formula(self, right_side, style):
        """The keywords that write its equation."""
        return {"formula": f"{self.name} ~ {right_side}"}

    def label(self, level, style):
        return self.levels - 1 - level if self.name in style.reversed_outcomes else level

    def write(self, values, style):
        """Its columns, by name."""
        if self.levels:
            return {self.name: self.label(values, style)}
        return {self.name: style.units_of(self.name).write(values)}

    def read(self, frame, style):
        """The inverse of `write`, for what `simulate` returns."""
        values = frame[self.name].to_numpy(float, na_value=np.nan)
        return self.label(values, style) if self.levels else style.units_of(self.name).read(values)


class Measured(Outcome):
    has_units = True
    origins = (0.0, 2000.0)
    ranges = ((0.0, np.inf), (-np.inf, 0.8), (-0.3, 1.2))


class Linear(Measured):
    def realise(self, world):
        return world.latent(self.name)

    def is_exact(self, value):
        return True


class Tobit(Linear):
    limits = (-0.5, 1.5)

    def realise(self, world):
        return np.clip(world.latent(self.name), *self.limits)

    def is_exact(self, value):
        return self.limits[0] < value < self.limits[1]

    def formula(self, right_side, style):
        left, right = map(style.units_of(self.name).write, self.limits)
        return super().formula(right_side, style) | {"left": left, "right": right}


class Mixed(Tobit):
    """Exact, left-censored and right-censored rows, in cmp's codes."""

    simulated = None

    def response(self, world):
        return [world.latent(self.name)]

    def formula(self, right_side, style):
        return {"formula": f"{self.name} ~ {right_side}", "indicator": f"{self.name}_code"}

    def write(self, values, style):
        low, high = self.limits
        codes = np.select([np.isnan(values), values == low, values == high], [0, 2, 3], 1)
        return super().write(values, style) | {f"{self.name}_code": codes}


class Interval(Measured):
    """The value is the position of a bracket."""

    edges = np.array([np.nan, -1.0, -0.2, 0.4, 1.3, np.nan])

    def realise(self, world):
        return np.searchsorted(self.edges[1:-1], world.latent(self.name))

    def response(self, world):
        return [world.latent(self.name)]

    def simulated(self, world):
        return world.latent(self.name)

    def formula(self, right_side, style):
        return {"formula": f"{self.name} + {self.name}_high ~ {right_side}"}

    def write(self, values, style):
        edges, seen = style.units_of(self.name).write(self.edges), ~np.isnan(values)
        bracket = np.where(seen, values, 0).astype(int)
        high = np.where(seen, edges[bracket + 1], np.nan)
        return {self.name: edges[bracket], f"{self.name}_high": high}


class Probit(Outcome):
    levels = 2

    def realise(self, world):
        return 1.0 * (world.latent(self.name) > 0)


class FractionalProbit(Outcome):
    """The share of three thresholds that the latent variable passes."""

    has_likelihood = False

    def realise(self, world):
        return np.searchsorted([-0.4, 0.0, 0.4], world.latent(self.name)) / 3

    def response(self, world):
        return [world.latent(self.name) > 0]

    def simulated(self, world):
        return world.latent(self.name) > 0


class OrderedProbit(Outcome):
    levels = 3
    has_intercept = False

    def true_parameters(self, rng):
        low = rng.uniform(-0.9, -0.4)
        return {f"cut.{self.name}.1": low, f"cut.{self.name}.2": low + rng.uniform(0.9, 1.5)}

    def realise(self, world):
        cuts = [world.model.params[f"cut.{self.name}.{k}"] for k in (1, 2)]
        return np.searchsorted(cuts, world.latent(self.name))


class Latent(Outcome):
    has_intercept = False
    simulated = None

    def dimensions(self, regressors):
        return [Dimension(self.name, regressors, has_intercept=False, is_correlated=False)]

    def realise(self, world):
        return world.latent(self.name)

    def write(self, values, style):
        return {}


class Choice(Outcome):
    """One column holds the choice, and the errors are independent."""

    levels = 3
    type = "MultinomialProbit"
    has_independent_errors = True

    def dimensions(self, regressors):
        base = Dimension(f"{self.name}[0]", (), has_intercept=False, is_correlated=False)
        return [base, *(Dimension(f"{self.name}[{k}]", regressors) for k in (1, 2))]

    def utilities(self, world):
        return np.array([world.latent(dimension.name) for dimension in self.dimensions(())])

    def realise(self, world):
        return self.utilities(world).argmax(axis=0)

    def formula(self, right_side, style):
        return super().formula(right_side, style) | {"iia": True}


class Alternatives(Choice):
    """Each alternative has a cost, the bus is not always on offer, and the covariance is free."""

    has_independent_errors = False
    modes = ("air", "bus", "car")
    costs = tuple(Number(f"cost_{mode}") for mode in modes)
    reads = (Codes("has_bus"),)

    def dimensions(self, regressors):
        air, bus, car = self.costs
        return [
            Dimension("air", (air,), has_intercept=False, fixed_sd=0.0, is_correlated=False),
            Dimension("bus", (*regressors, bus), fixed_sd=np.sqrt(2)),
            Dimension("car", (*regressors, car), fixed_sd=None),
        ]

    def utilities(self, world):
        air, bus, car = super().utilities(world)
        return np.array([air, np.where(world.column("has_bus") == 1, bus, -np.inf), car])

    def formula(self, right_side, style):
        order = self.modes[::-1] if self.name in style.reversed_outcomes else self.modes
        alternatives = {}
        for mode in order:
            cost = self.costs[self.modes.index(mode)].terms(style)
            terms = cost if mode == order[0] else [right_side, *cost]
            alternatives[mode] = f"{self.name}_{mode} ~ {' + '.join(terms)}"
        return {"alternatives": alternatives, "available": {"bus": "has_bus"}, "name": self.name}

    def label(self, level, style):
        return self.modes[level]

    def write(self, values, style):
        return {f"{self.name}_{mode}": 1.0 * (values == k) for k, mode in enumerate(self.modes)}

    def read(self, frame, style):
        return frame[[f"{self.name}_{mode}" for mode in self.modes]].to_numpy(float).argmax(axis=1)


class Ranking(Alternatives):
    """The value is 3 * best + second best. Predictions are about first place."""

    type = "RankOrderedProbit"
    reads = ()

    def utilities(self, world):
        return Choice.utilities(self, world)

    def realise(self, world):
        _, second, best = self.utilities(world).argsort(axis=0)
        return 3 * best + second

    def response(self, world):
        best = self.utilities(world).argmax(axis=0)
        return [best == level for level in range(self.levels)]

    def formula(self, right_side, style):
        keywords = super().formula(right_side, style)
        return keywords | {"available": None, "reverse": "spelling" in style.changes}

    def write(self, values, style):
        best, second = np.divmod(values, 3)
        ranks = [1 + 2 * (best == k) + (second == k) for k in range(3)]
        ranks = [4 - rank for rank in ranks] if "spelling" in style.changes else ranks
        return {f"{self.name}_{mode}": rank for mode, rank in zip(self.modes, ranks, strict=True)}

    def read(self, frame, style):
        ranks = frame[[f"{self.name}_{mode}" for mode in self.modes]].to_numpy(float)
        _, second, best = np.argsort(-ranks if "spelling" in style.changes else ranks, axis=1).T
        return 3 * best + second
