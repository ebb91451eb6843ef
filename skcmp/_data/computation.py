"""A computation on columns, as a tree in which each row's value depends on that row alone.

All that came from the training rows is a constant in the tree. Only `Unlisted` runs text as code.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from skcmp._common import PANDAS_LOCK
from skcmp._data.functions import FUNCTIONS
from skcmp._data.table import Table
from skcmp._data.unlisted import Inputs, Script

ORDERINGS = ("<", "<=", ">", ">=")
_CUTTING = (*ORDERINGS, "np.digitize", "np.searchsorted")


@dataclass(frozen=True, eq=False)
class Constant:
    """A literal, or a summary of the training rows."""

    value: Any

    def evaluate(self, table: Table, anchored: bool = False) -> Any:
        return self.value


@dataclass(frozen=True, eq=False)
class Numbers:
    """A column of numbers. `as_stored` keeps a float32's precision, in which 0.1 equals 0.1."""

    column: str
    as_stored: bool = False

    def evaluate(self, table: Table, anchored: bool = False) -> Any:
        column = table[self.column]
        values = column.numbers(allow_infinite=self.as_stored)
        if anchored and column.anchor is not None:
            values = column.anchor
        return values.astype(np.float32) if self.as_stored and column.single else values


@dataclass(frozen=True, eq=False)
class Labels:
    """A column of text, dates or other labels."""

    column: str

    def evaluate(self, table: Table, anchored: bool = False) -> Any:
        column = table[self.column]
        if column.labels is None:
            return column.values
        labels: Any = column.labels
        if column.content in ("dates", "durations"):
            with PANDAS_LOCK:
                labels = (pd.to_datetime if column.content == "dates" else pd.to_timedelta)(labels)
        return labels[column.codes()]


@dataclass(frozen=True, eq=False)
class Among:
    """Whether a column has one of these labels."""

    column: str
    labels: np.ndarray

    def evaluate(self, table: Table, anchored: bool = False) -> Any:
        return table[self.column].positions(self.labels) >= 0


@dataclass(frozen=True, eq=False)
class Rank:
    """The place of a column's label in the order that its categories had in training."""

    column: str
    labels: np.ndarray

    def evaluate(self, table: Table, anchored: bool = False) -> Any:
        return table[self.column].encode(self.labels).astype(np.float64)


@dataclass(frozen=True, eq=False)
class Application:
    """One of `FUNCTIONS` applied to its arguments; `state` is what it learned, if it learns."""

    function: str
    arguments: tuple[Node, ...]
    keywords: dict[str, Node] = field(default_factory=dict)
    state: dict[Any, Any] = field(default_factory=dict)

    def evaluate(self, table: Table, anchored: bool = False) -> Any:
        """With `anchored`, moved columns are read at the values from which they were moved."""
        function = FUNCTIONS[self.function]
        anchored = anchored or function.steps
        arguments = [node.evaluate(table, anchored) for node in self.arguments]
        keywords = {name: node.evaluate(table, anchored) for name, node in self.keywords.items()}
        if function.takes_anchors:
            moved = not anchored and any(table[c].anchor is not None for c in columns_read(self))
            keywords["anchors"] = (
                [node.evaluate(table, True) for node in self.arguments] if moved else arguments
            )
        if function.learns:
            keywords["_state"] = self.state
        return function.apply(*arguments, **keywords)


@dataclass(frozen=True, eq=False)
class Unlisted:
    """Python code that was seen to work row by row, and its inputs. `text` is as it was written."""

    text: str
    script: Script
    inputs: dict[str, Node]

    def evaluate(self, table: Table, anchored: bool = False) -> Any:
        if anchored or all(table[name].anchor is None for name in columns_read(self)):
            return self.script.values(self.read(table, anchored))
        return self.script.moved_values(self.read(table), self.read(table, anchored=True))

    def read(self, table: Table, anchored: bool = False) -> Inputs:
        return {name: node.evaluate(table, anchored) for name, node in self.inputs.items()}


Node: TypeAlias = Constant | Numbers | Labels | Among | Rank | Application | Unlisted


def walk(node: Node) -> Iterator[Node]:
    """The node and all below it."""
    yield node
    for child in _children(node):
        yield from walk(child)


def _children(node: Node) -> tuple[Node, ...]:
    if isinstance(node, Application):
        return (*node.arguments, *node.keywords.values())
    return tuple(node.inputs.values()) if isinstance(node, Unlisted) else ()


def is_single(node: Node) -> bool:
    """Whether it has one value on each row. An array would be matched with rows by position."""
    if isinstance(node, Constant):
        return not pd.api.types.is_list_like(node.value)
    return not (isinstance(node, Application) and node.function == "list")


def columns_read(node: Node) -> tuple[str, ...]:
    leaves = (leaf for leaf in walk(node) if isinstance(leaf, Numbers | Labels | Among | Rank))
    return tuple(dict.fromkeys(leaf.column for leaf in leaves))


def thresholds(node: Node, column: str) -> set[float]:
    """The numbers with which a numeric column is compared, or at which it is cut into bins."""
    found: set[float] = set()
    for part in walk(node):
        sides = _children(part)
        if not any(isinstance(side, Numbers) and side.column == column for side in sides):
            continue
        if isinstance(part, Unlisted):
            found |= part.script.thresholds()
        elif isinstance(part, Application) and part.function in _CUTTING:
            values = (side.value for side in sides if isinstance(side, Constant))
            limits = (np.ravel(value) for value in values if not isinstance(value, str | bool))
            found.update(float(limit) for group in limits for limit in group)
    return found


def definition(item: Any) -> Any:
    """Nested tuples that are equal only for the same computation with the same learned values."""
    if isinstance(item, Node | Script):
        return type(item).__name__, definition(vars(item))
    if isinstance(item, dict):
        return tuple((key, definition(value)) for key, value in item.items())
    if isinstance(item, list | tuple) or np.ndim(item) > 0:
        return tuple(map(definition, item))
    return item.item() if isinstance(item, np.ndarray) else item


@contextmanager
def explained(subject: str) -> Iterator[None]:
    """Turn a failure into an error that names the formula or query. Undefined values are NaN."""
    try:
        with np.errstate(all="ignore"):
            yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"Cannot evaluate {subject}: {error}") from error
