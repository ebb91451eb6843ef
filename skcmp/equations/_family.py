"""What an outcome type must supply: a way from data to bounds on its latent variables, and back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from skcmp._common import Floats, Integers, Mask
from skcmp._data.column import Column
from skcmp._data.table import Table

Limit: TypeAlias = float | str | None


@dataclass(frozen=True)
class Dimension:
    """One latent variable. `sd` is its error's standard deviation, or None to estimate it."""

    name: str
    right_side: str
    sd: float | None
    constant: bool = True
    correlated: bool = True
    random: bool = True
    available: str | None = None


@dataclass(frozen=True, eq=False)
class Form:
    """How a row is seen: ``maps[k] @ y*`` lies between the row's bounds, for one k or another.

    `kind` is "exact" (the bounds are equal, and the likelihood is a density), "box", "cuts" (the
    bounds are the cuts around the row's level) or "fraction" (the row counts partly above zero and
    partly below). Each map has shape (coordinates, the outcome's dimensions).
    """

    kind: str
    maps: tuple[Floats, ...] = field(default_factory=lambda: (np.ones((1, 1)),))


EXACT, BOX, CUTS, FRACTION = Form("exact"), Form("box"), Form("cuts"), Form("fraction")


@dataclass(frozen=True, eq=False)
class Observation:
    """What some rows say about an outcome. Every array has one entry for each row.

    `form` is a position in `forms`; `level` is the position of a discrete outcome's label, and
    `share` the part of a fractional outcome that counts above zero.
    """

    forms: Sequence[Form]
    form: Integers
    lower: Floats
    upper: Floats
    level: Integers | None = None
    share: Floats | None = None

    @classmethod
    def between(cls, lower: Floats, upper: Floats) -> Observation:
        """A single latent variable within known bounds, seen exactly where they are equal."""
        return cls((EXACT, BOX), (lower != upper).astype(np.intp), lower, upper)

    @classmethod
    def of_one_form(
        cls,
        form: Form,
        lower: Floats,
        upper: Floats,
        level: Integers | None = None,
        share: Floats | None = None,
    ) -> Observation:
        return cls((form,), np.zeros(len(lower), dtype=np.intp), lower, upper, level, share)

    def has_kind(self, kind: str) -> Mask:
        return np.array([form.kind == kind for form in self.forms], dtype=bool)[self.form]


@dataclass(frozen=True, eq=False, kw_only=True)
class Family(ABC):
    """An equation's outcome, with what was learned of it in training.

    `labels` are the classes of a discrete outcome, and None for a continuous one. `independent`
    says that the errors of its own dimensions are uncorrelated with each other.
    """

    columns: tuple[str, ...]
    dimensions: tuple[Dimension, ...]
    labels: np.ndarray | None = None
    independent: bool = False

    #: Whether the observed value is the latent one, clipped to `limits`.
    shows_latent = False
    #: Whether the likelihood is only a quasi-likelihood.
    quasi = False
    #: Whether the outcome's mean is the probability that its latent variable is positive.
    is_share = False

    @property
    def n_cuts(self) -> int:
        return 0

    @abstractmethod
    def observe(self, table: Table) -> Observation:
        """The bounds for rows on which the outcome is present."""

    @abstractmethod
    def realise(self, latent: Floats, cuts: Floats, table: Table) -> list[Column]:
        """The outcome's columns, given latent values of shape (dimensions, rows)."""

    def observe_level(self, level: int, table: Table) -> Observation:
        """The bounds, were every row to have this label."""
        return self.observe(table.assign(*self.at_level(level, table.n_rows)))

    def at_level(self, level: int, n_rows: int) -> list[Column]:
        """The outcome's columns, were every row to have this label."""
        assert self.labels is not None
        return [Column.of_labels(self.columns[0], self.labels, np.full(n_rows, level))]

    def possible(self, level: int, table: Table) -> Mask:
        """The rows that could have this label."""
        return np.ones(table.n_rows, dtype=bool)

    def limits(self, table: Table) -> tuple[Floats, Floats]:
        """Where a continuous outcome is censored on each row."""
        return read_limits((None, None), table)

    def counts(self, observation: Observation) -> dict[str, Mask]:
        """Kinds of row worth counting in the summary."""
        if self.labels is not None and observation.level is not None:
            return {}
        if observation.has_kind("exact").all():
            return {}
        left, right = np.isinf(observation.lower), np.isinf(observation.upper)
        exact = observation.has_kind("exact")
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
