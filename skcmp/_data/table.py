"""Named columns of equal length, converted only when something reads them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from skcmp._common import (
    Integers,
    Mask,
    is_integer,
    label_text,
    listing,
    nearest,
)
from skcmp._data.column import Column

_MISREAD_HEADERS = (
    (r"[;\t,|\x00ï»\ufeff]", "a wrong separator or encoding"),
    (r"^Unnamed: [1-9]|^sep=", "lines above the file's header"),
    (r"^\s|\s$", "spaces around the names"),
)


class Table:
    """An immutable view of the caller's data. `named` is false where the names are made up."""

    def __init__(
        self, sources: Mapping[str, Column | Callable[[], Column]], n_rows: int, named: bool = True
    ) -> None:
        self._sources = dict(sources)
        self.n_rows = n_rows
        self.named = named
        self._whole: Table | None = None
        self._preface = ""

    @classmethod
    def of_names(cls, names: Iterable[str]) -> Table:
        """Columns without rows, against which formulas can be parsed."""
        return cls({name: Column(name, np.empty(0)) for name in names}, 0)

    def _derived(self, sources: Mapping[str, Column | Callable[[], Column]], n_rows: int) -> Table:
        table = Table(sources, n_rows, self.named)
        table._preface = self._preface
        return table

    def prefaced(self, text: str) -> Table:
        """The same table, whose error about an absent column starts with `text`."""
        table = self._derived(self._shared(), self.n_rows)
        table._preface = text
        return table

    @property
    def whole(self) -> Table:
        """The table that these rows were taken from, or else this one."""
        return self if self._whole is None else self._whole

    @property
    def names(self) -> list[str]:
        return list(self._sources)

    def __contains__(self, name: object) -> bool:
        return name in self._sources

    def __getitem__(self, name: str) -> Column:
        self.require(name)
        source = self._sources[name]
        if not isinstance(source, Column):
            source = self._sources[name] = source()
        return source

    def require(self, name: str, user: str = "The model") -> None:
        """Raise an error with advice unless the column exists."""
        if name in self._sources:
            return
        raise ValueError(
            f"{self._preface}{user} needs the column {name!r}, which is not in the data. "
            f"{self._advice(name)}"
        )

    def _advice(self, name: str) -> str:
        """Why a column may be absent."""
        if not self.named and not re.fullmatch(r"x\d+|y\d*", name):
            return (
                "X came as an array without names: give positions (x0, x1, ... in a formula), or, "
                'in a Pipeline, call set_output(transform="pandas").'
            )
        advice = nearest(name, self._sources)
        for sign, cause in _MISREAD_HEADERS:
            if odd := [other for other in self._sources if re.search(sign, other)]:
                return f"{advice} A name like {odd[0][:60]!r} suggests {cause}."
        return advice

    def take(self, rows: Integers) -> Table:
        sources = {name: partial(self._taken, name, rows) for name in self._sources}
        part = self._derived(sources, len(rows))
        part._whole = self.whole
        return part

    def _taken(self, name: str, rows: Integers) -> Column:
        return self[name].take(rows)

    def select(self, mask: Mask) -> Table:
        return self if mask.all() else self.take(np.flatnonzero(mask))

    def assign(self, *columns: Column) -> Table:
        sources = {**self._shared(), **{column.name: column for column in columns}}
        return self._derived(sources, self.n_rows)

    def join(self, other: Table) -> Table:
        """Both tables' columns; `other` wins where they share a name."""
        return self._derived({**self._shared(), **other._shared()}, self.n_rows)

    def without(self, names: Iterable[str]) -> Table:
        dropped = set(names)
        kept = {name: source for name, source in self._shared().items() if name not in dropped}
        return self._derived(kept, self.n_rows)

    def _shared(self) -> dict[str, Column | Callable[[], Column]]:
        """Sources for a derived table, such that a column is still converted only once."""
        return {
            name: source if isinstance(source, Column) else partial(self.__getitem__, name)
            for name, source in self._sources.items()
        }

    def incomplete(self, names: Iterable[str]) -> Mask:
        """The rows on which any of these columns is missing."""
        missing = np.zeros(self.n_rows, dtype=bool)
        for name in names:
            missing |= self[name].missing
        return missing

    def resolve(self, features: Any, option: str) -> list[str]:
        """Column names for a name or position, or a list of them; integer names come first."""
        single = isinstance(features, str) or not isinstance(features, Iterable)
        items = [features] if single else list(features)
        if isinstance(features, Mapping) or any(isinstance(i, bool | np.bool_) for i in items):
            raise ValueError(f"{option} must be a list of column names or positions.")
        by_name = all(str(item) in self for item in items if is_integer(item))
        names = [
            self._at(item, option) if is_integer(item) and not by_name else label_text(item)
            for item in items
        ]
        for name in names:
            if self.named and name not in self and re.search(r" [+*] |\w\(", name):
                raise ValueError(
                    f"{option} needs the column {name!r}, which is not in the data. This option "
                    "takes a list of columns; where it takes a formula too, that is one string."
                )
            self.require(name, option)
        refuse_repeats(names, option)
        return names

    def _at(self, position: int, option: str) -> str:
        if not -len(self._sources) <= position < len(self._sources):
            raise ValueError(
                f"{option} has position {position}, but X has {len(self._sources)} columns."
            )
        return self.names[position]


def refuse_repeats(names: list[str], role: str) -> None:
    if len(set(names)) < len(names):
        repeated = sorted(name for name, count in Counter(names).items() if count > 1)
        raise ValueError(f"{role} has the column {listing(repeated)} more than once. Keep one.")
