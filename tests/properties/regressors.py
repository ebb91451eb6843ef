"""The kinds of regressor: their values, their terms, and the ways to write both."""

import ast
from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Units:
    """A column as it is written is `factor * (tidy + origin)`."""

    origin: float = 0.0
    factor: float = 1.0

    def write(self, tidy):
        return self.factor * (tidy + self.origin)

    def read(self, written):
        return written / self.factor - self.origin

    def tidy_expression(self, name):
        """Formula code that undoes `write`."""
        code = name if self.factor == 1 else f"{name} / {self.factor}"
        return f"({code} - {self.origin})" if self.origin else code


def as_named(term):
    """A term as `params_` spaces it."""
    return ast.unparse(ast.parse(term))


@dataclass(frozen=True)
class Number:
    """A normal column that enters as itself. The other numeric kinds derive from it."""

    name: str
    spread: float = 1.0

    levels = None
    origins = (0.0, 2000.0)

    def draw(self, rng, n_rows):
        return self.spread * rng.standard_normal(n_rows)

    def values(self, x):
        """One array for each term."""
        return [x]

    def slopes(self, x):
        """The derivative of each term; that of a jump is 0."""
        return [1.0]

    def spellings(self, units):
        """Lists of terms that span the same model. The first has those of `values`."""
        x = self.name
        return [[x], [f"center({x})"], [f"scale({x})"], [f"I({x} - {x}.min())"]]

    def multipliers(self, units):
        """By how much each term grows when written in `units`; None if the origin changes it."""
        return [units.factor]

    def labels(self, units=None):
        return [as_named(term) for term in self.spellings(units or Units())[0]]

    def write(self, x, style):
        return style.units_of(self.name).write(x)

    def terms(self, style):
        return style.pick(self.name, self.spellings(style.units_of(self.name)))


class Quadratic(Number):
    def values(self, x):
        return [x, x**2]

    def slopes(self, x):
        return [1.0, 2 * x]

    def spellings(self, units):
        x = self.name
        return [[x, f"I({x}**2)"], [f"I({x} * {x})", x], [f"center({x})", f"I(center({x})**2)"]]

    def multipliers(self, units):
        return [None if units.origin else units.factor, units.factor**2]


class Year(Quadratic):
    """A calendar year and its square, stored in two bytes as Stata does."""

    origins = (2010.0,)

    def draw(self, rng, n_rows):
        return rng.integers(-10, 11, n_rows).astype(float)

    def spellings(self, units):
        x = self.name
        return [*super().spellings(units), [f"poly({x}, 2)"], [f"bs({x}, df=2, degree=2)"]]

    def write(self, x, style):
        written = super().write(x, style)
        whole = style.units_of(self.name).factor == 1 and np.all(written == np.round(written))
        return np.asarray(written).astype(np.int16) if whole else written


class Income(Number):
    """Skewed and often zero, under log(x + 1)."""

    def draw(self, rng, n_rows):
        return np.round(rng.lognormal(9, 1, n_rows)) * (rng.random(n_rows) < 0.7)

    def values(self, x):
        return [np.log(x + 1)]

    def slopes(self, x):
        return [1 / (x + 1)]

    def spellings(self, units):
        x = units.tidy_expression(self.name)
        return [[f"log({x} + 1)"], [f"np.log1p({x})"], [f"np.log10(1 + {x})"]]

    def multipliers(self, units):
        return [1.0]


class Wealth(Income):
    """Skewed, often zero and sometimes negative, under arcsinh."""

    def draw(self, rng, n_rows):
        return super().draw(rng, n_rows) * rng.choice([-0.01, 1], n_rows, p=[0.2, 0.8])

    def values(self, x):
        return [np.arcsinh(x)]

    def slopes(self, x):
        return [1 / np.hypot(1, x)]

    def spellings(self, units):
        x = units.tidy_expression(self.name)
        return [[f"np.arcsinh({x})"], [f"I(-np.arcsinh(-({x})))"]]


class Dose(Income):
    """Positive, under a logarithm, with one tiny value in the first row."""

    origins = (0.0,)

    def draw(self, rng, n_rows):
        return np.r_[1e-5, rng.lognormal(3, 2, n_rows - 1)]

    def values(self, x):
        return [np.log(x)]

    def slopes(self, x):
        return [1 / x]

    def spellings(self, units):
        return [[f"log({units.tidy_expression(self.name)})"], [f"np.log2({self.name})"]]


class Age(Number):
    """Whole years, with a jump at each end of a band. Many rows lie exactly on a jump."""

    band = (25.0, 54.0)

    def draw(self, rng, n_rows):
        ages = rng.integers(16, 71, n_rows)
        return np.where(rng.random(n_rows) < 0.25, rng.choice(self.band, n_rows), ages)

    def values(self, x):
        return [x, 1.0 * (x >= self.band[0]) * (x <= self.band[1])]

    def slopes(self, x):
        return [1.0, 0.0]

    def spellings(self, units):
        x, (low, high) = self.name, map(units.write, self.band)
        jumps = [
            f"I(({x} >= {low}) & ({x} <= {high}))",
            f"I({x}.between({low}, {high}))",
            f"I({x}.ge({low}).astype(int) - {x}.gt({high}))",
            f"np.where({x} < {low}, 0, {x} <= {high})",
            f"C({x}.between({low}, {high}))",
        ]
        return [[x, jump] for jump in jumps]

    def multipliers(self, units):
        return [units.factor, 1.0]


@dataclass(frozen=True)
class Codes:
    """Levels 0, 1, ... that enter as dummies. A discrete outcome is such a regressor."""

    name: str
    levels: int = 2

    origins = ()

    def draw(self, rng, n_rows):
        return rng.integers(self.levels, size=n_rows)

    def values(self, x):
        return [1.0 * (x == level) for level in range(1, self.levels)]

    def labels(self, units=None):
        return [f"C({self.name})[T.{level}]" for level in range(1, self.levels)]

    def multipliers(self, units):
        return [1.0] * (self.levels - 1)

    def write(self, x, style):
        return np.asarray(x).astype(int)

    def terms(self, style):
        return style.pick(self.name, [[f"C({self.name})"], [f"C({self.name}, contr.sum)"]])

    def is_reversed(self, style):
        return False


class Category(Codes):
    """Three levels as numbers, text, the bands of `pd.cut` or dates, in either order."""

    NAMES = (
        pd.Index([0, 1, 2]),
        pd.Index(["east", "north", "west"]),
        pd.IntervalIndex.from_breaks([0.0, 0.5, 2.0, 9.0]),
        pd.to_datetime(["2019-01-01", "2020-06-30", "2021-01-01"]).as_unit("s"),
    )

    def write(self, x, style):
        names = style.pick(self.name, self.NAMES)
        written = names[np.asarray(x).astype(int)]
        if self.is_reversed(style):
            return pd.Categorical(written, names[::-1])
        return pd.Categorical(written, names) if names.dtype == "interval" else written

    def is_reversed(self, style):
        return "level order" in style.changes


UNTIDY = (
    Year("year"),
    Income("income"),
    Wealth("wealth"),
    Dose("dose"),
    Age("age"),
    Category("region", 3),
)
