"""What an outcome type must supply: a way from data and parameters to bounds, and back.

A new type implements `observe` and `realise`. Everything else has a default that suits an outcome
whose bounds the data alone fix. `_ordered.py` shows bounds that are parameters, and `_copula.py`
bounds that are functions of the linear predictor too.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

import numpy as np

from skcmp._common import Floats, Integers, Mask
from skcmp._data.column import Column
from skcmp._data.table import Table
from skcmp._likelihood.bounds import Bounds, BoundsFunction
from skcmp.equations._observation import BOX, Form, Observation

Limit: TypeAlias = float | str | None


class Support(Enum):
    """The values that an outcome takes."""

    #: A fixed list, `Family.labels`.
    LABELS = auto()
    #: Whole numbers, each with a probability of its own.
    COUNTABLE = auto()
    #: Real numbers, with a probability of their own only at `Family.limits`.
    CONTINUOUS = auto()


class Role(Enum):
    """How a family's parameter follows the origin and the units of the linear predictor."""

    #: A point on the predictor's scale, which moves with both. A family's locations increase.
    LOCATION = auto()
    #: Positive, and in the predictor's units.
    SPREAD = auto()
    #: Positive, and without units.
    SHAPE = auto()


class Parameter(NamedTuple):
    """A parameter of a family, under its name in ``params_``."""

    name: str
    role: Role

    @property
    def kind(self) -> str:
        """Its kind in the `Layout`, which gives the positive ones a logarithmic working scale."""
        return "cut" if self.role is Role.LOCATION else "ancillary"


@dataclass(frozen=True, eq=False)
class Marginal:
    """What fixes an outcome's distribution on some rows, beside that of its latent variable.

    `parameters` are the natural values of `Family.parameters`. `index`, (rows,), is the linear
    predictor with any random effects, which only a copula family reads.
    """

    parameters: Floats
    index: Floats | None = None


class FamilyInput(NamedTuple):
    """``working parameters @ design + offset``: a value for each row, which the bounds read.

    `design` is (the family's parameters, rows).
    """

    design: Floats
    offset: Floats
    role: Role


@dataclass(frozen=True, eq=False)
class Start:
    """A rough linear predictor for each row, and natural values of the family's parameters."""

    index: Floats
    parameters: Floats


@dataclass(frozen=True)
class Dimension:
    """One latent variable.

    Attributes
    ----------
    sd : its error's standard deviation, or None to estimate it.
    constant : whether its linear predictor may have an intercept.
    correlated : whether its error may be correlated with others.
    random : whether the equation's random effects move it.
    available : a column that is 1 on the rows where it exists, for an alternative.
    shared : (column, name) for each term whose coefficient the whole equation shares by that name.
    """

    name: str
    right_side: str
    sd: float | None
    constant: bool = True
    correlated: bool = True
    random: bool = True
    available: str | None = None
    shared: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Family(ABC):
    """An equation's type of outcome, with what was learned of it in training.

    `labels` are the classes of a discrete outcome, and None for any other. `independent` says that
    the errors of its dimensions are uncorrelated with each other.
    """

    columns: tuple[str, ...]
    dimensions: tuple[Dimension, ...]
    labels: np.ndarray | None = None
    independent: bool = False

    #: Whether the observed value is the latent one, clipped to `limits`.
    shows_latent = False
    #: Whether predictions are about the latent variable, as the outcome has no one value.
    latent_only = False
    #: Whether the likelihood is only a quasi-likelihood.
    quasi = False
    #: Whether the outcome's mean is the probability that its latent variable is positive.
    is_share = False
    #: Whether the labels have an order, so that a range of numbers could be taken for labels.
    ordered = False
    #: Whether the outcome is the best of its dimensions; or a ranking of them, a column for each.
    is_choice = False
    is_ranking = False
    #: Whether the smallest rank is the best.
    reverse = False
    #: Whether the latent variable is the error alone, and the linear predictor moves the bounds.
    is_copula = False
    #: Whether moving the locations together with the linear predictor changes nothing.
    origin_is_free = False
    #: The outcome is never below this.
    least = -np.inf

    @property
    def support(self) -> Support:
        return Support.CONTINUOUS if self.labels is None else Support.LABELS

    @property
    def success(self) -> object | None:
        """The label that counts as 1, of a binary outcome."""
        return None

    @property
    def censoring(self) -> tuple[Limit, Limit] | None:
        """The limits at which the user said that the outcome is censored, if any."""
        return None

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Those that the bounds depend on, beside the linear predictor's."""
        return ()

    @property
    def base(self) -> Dimension:
        """Of several alternatives, the one that the others are measured from."""
        return next(dimension for dimension in self.dimensions if not dimension.constant)

    @property
    def has_units(self) -> bool:
        """Whether the linear predictor is in the units of the data."""
        spreads = (parameter.role is Role.SPREAD for parameter in self.parameters)
        return self.dimensions[0].sd is None or any(spreads)

    def of_role(self, role: Role) -> Mask:
        """Which of the parameters have this role."""
        return np.array([parameter.role is role for parameter in self.parameters], dtype=bool)

    # From data to bounds.

    @abstractmethod
    def observe(self, table: Table) -> Observation:
        """What the data say, for rows on which the outcome is present."""

    def observe_level(self, level: int, table: Table) -> Observation:
        """The observation, were every row to have this label."""
        return self.observe(table.assign(*self.at_level(level, table.n_rows)))

    def observe_values(self, values: Floats, table: Table) -> Observation:
        """The observation, were the rows to have these numbers as their outcome."""
        return self.observe(table.assign(*self.at_values(values)))

    def observe_range(self, lower: Floats, upper: Floats, table: Table) -> Observation:
        """The event ``lower < y <= upper``: of whole numbers, or else of the uncensored outcome."""
        if self.support is Support.COUNTABLE:
            lower, upper = self._top_of(lower, table), self._top_of(upper, table)
        return Observation.of_one_form(BOX, lower, upper)

    def _top_of(self, limit: Floats, table: Table) -> Floats:
        """The upper bound of the greatest whole number that is not above `limit`."""
        finite = np.isfinite(limit)
        whole = np.floor(np.where(finite, limit, 0.0))
        return np.where(finite, self.observe_values(whole, table).upper, limit)

    def bounds(self, observation: Observation, marginal: Marginal) -> Bounds:
        """The bounds on the latent variable, with all that the parameters add."""
        return Bounds(observation.lower, observation.upper)

    def thresholds(self, observation: Observation) -> Integers:
        """Which of the locations is each row's lower and upper bound, (2, rows); -1 for none."""
        return np.full((2, len(observation.form)), -1)

    # The same with derivatives, for the likelihood of rows that share a form.

    def bounds_function(self, form: Form) -> BoundsFunction | None:
        """What makes these rows' bounds from `inputs`; None if the data alone fix them."""
        return None

    def inputs(self, observation: Observation) -> list[FamilyInput]:
        """What `bounds_function` reads; a copula family's reads the linear predictor first."""
        return []

    def start(
        self, observation: Observation, weights: Floats, centre: float, spread: float
    ) -> Start:
        """Where a search begins. The index is added to a rough value of an outcome that has units,
        whose mean is `centre` and whose standard deviation is `spread`. A parameter that is a
        spread is then set to that of the residuals."""
        return Start(np.zeros(len(weights)), np.empty(0))

    def boundaries(self, parameters: Floats) -> dict[int, str]:
        """The parameters that have run to a limit at these natural values, by their place in
        `parameters`, each with the rest of a sentence that begins with its name."""
        return {}

    # And back, from latent values to data.

    @abstractmethod
    def realise(self, latent: Floats, marginal: Marginal, table: Table) -> list[Column]:
        """The outcome's columns, given latent values of shape (dimensions, rows)."""

    def at_level(self, level: int, n_rows: int) -> list[Column]:
        """The outcome's columns, were every row to have this label."""
        assert self.labels is not None
        return [Column.of_labels(self.columns[0], self.labels, np.full(n_rows, level))]

    def at_values(self, values: Floats) -> list[Column]:
        """The outcome's columns, were the rows to have these numbers."""
        return [Column(name, values) for name in self.columns]

    def mean(self, marginal: Marginal) -> Floats | None:
        """The outcome's mean, where the marginal alone gives it in closed form."""
        return None

    def reach(self, marginal: Marginal) -> float:
        """How many times as far out as usual the error must be followed to find the mean."""
        return 1.0

    def possible(self, level: int, table: Table) -> Mask:
        """The rows that could have this label."""
        return np.ones(table.n_rows, dtype=bool)

    def limits(self, table: Table) -> tuple[Floats, Floats]:
        """Where a continuous outcome is censored on each row."""
        return read_limits((None, None), table)

    def counts(self, observation: Observation) -> dict[str, Mask]:
        """Kinds of row worth counting in the summary."""
        exact = observation.has_kind("exact")
        if self.support is not Support.CONTINUOUS or exact.all():
            return {}
        left, right = np.isinf(observation.lower), np.isinf(observation.upper)
        return {
            "uncensored": exact,
            "left-censored": left & ~right,
            "right-censored": right & ~left,
            "in an interval": ~(exact | left | right),
        }


def read_limits(limits: tuple[Limit, Limit], table: Table) -> tuple[Floats, Floats]:
    """A lower and an upper limit for each row; None, or a missing value, is no limit."""

    def read(limit: Limit, absent: float) -> Floats:
        if isinstance(limit, str):
            values = table[limit].numbers(allow_infinite=True)
            return np.where(np.isnan(values), absent, values)
        return np.full(table.n_rows, absent if limit is None else float(limit))

    return read(limits[0], -np.inf), read(limits[1], np.inf)
