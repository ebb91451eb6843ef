"""Comparisons in formulas and queries: what they mean for labels, and which can never hold."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skcmp._common import listing, nearest
from skcmp._data.column import Column, content_of, read_column
from skcmp._data.computation import (
    ORDERINGS,
    Among,
    Application,
    Constant,
    Labels,
    Node,
    Numbers,
    Rank,
)
from skcmp._data.levels import as_time, canonical, match_level, match_levels
from skcmp._data.misread import VALUE_LABELS_ADVICE, looks_like_date
from skcmp._data.table import Table

_MIRRORED = {"==": "==", "!=": "!=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
#: What messages call values that are not a column's own.
_COMPUTED = "the result"
#: As in pandas, 20200131 is a date. A year alone is not taken for its first day.
_DATES_AS_DIGITS = range(10**7, 10**8)


class Comparisons:
    """Builds the nodes that compare, from the training rows, and keeps the `doubts` that arise.

    With `by_category`, categories that have no order are compared in the order in which they were
    declared, and otherwise alphabetically.
    """

    def __init__(self, table: Table, by_category: bool) -> None:
        self.table, self.by_category = table, by_category
        self.doubts: list[str] = []

    def compare(self, symbol: str, left: Node, right: Node) -> Node:
        """``left <symbol> right``. As in a pandas query, ``==`` a list means ``in``."""
        if isinstance(left, Constant):
            symbol, left, right = _MIRRORED[symbol], right, left
        if not isinstance(right, Constant):
            return self._between_columns(symbol, left, right)
        if symbol in ORDERINGS:
            return self._ordering(symbol, left, right.value)
        equal = self.among(left, right)
        return equal if symbol == "==" else Application("not", (equal,))

    def among(self, subject: Node, choices: Node) -> Node:
        """``subject in choices``."""
        if isinstance(choices, Application) and choices.function == "list":
            return _any([self.compare("==", subject, choice) for choice in choices.arguments])
        if not isinstance(choices, Constant):
            raise ValueError(
                "looking for a value in a whole column depends on other rows. List the values."
            )
        several = pd.api.types.is_list_like(choices.value)
        values = list(choices.value) if several else [choices.value]
        if isinstance(subject, Labels):
            return self._among_labels(self.table[subject.column], values)
        column = self._example(subject)
        operands = [self._operand(column, value) for value in values]
        if isinstance(subject, Numbers):
            self._doubt_impossible_numbers(column, values)
        elif column.content == "text":
            texts = read_column(column.name, np.asarray(subject.evaluate(self.table)))
            self._doubt_absent(texts, values)
        if column.content == "numbers" and len(values) > 1:
            numbers = Constant([operand.value for operand in operands])
            return Application("isin", (_as_stored(subject), numbers))
        return _any([Application("==", (_as_stored(subject), operand)) for operand in operands])

    def _among_labels(self, column: Column, values: list[Any]) -> Node:
        assert column.labels is not None
        positions = match_levels(values, column.labels)
        labels = [
            column.labels[position] if position >= 0 else self._operand(column, value).value
            for value, position in zip(values, positions, strict=True)
        ]
        self._doubt_absent(column, values)
        return Among(column.name, np.fromiter(map(canonical, labels), dtype=object))

    def _doubt_absent(self, column: Column, values: list[Any]) -> None:
        assert column.labels is not None
        absent = list(itertools.compress(values, match_levels(values, column.labels) < 0))
        if absent:
            known = nearest(str(absent[0]), map(str, column.labels), noun="values")
            self.doubts.append(
                f"{_subject(column)} never has the value {listing(absent)}, so comparing with it "
                f"gives the same answer on every row. {known}"
            )

    def _ordering(self, symbol: str, subject: Node, value: Any) -> Node:
        column = self._example(subject)
        if isinstance(subject, Labels | Numbers) and self._has_declared_order(column):
            assert column.labels is not None
            if (position := match_level(value, column.labels)) >= 0:
                return Application(symbol, (Rank(column.name, column.labels), Constant(position)))
            if column.content != "numbers":
                self._operand(column, value)
                raise ValueError(
                    f"{listing([value])} is not among the categories of {column.name!r}, which are "
                    f"{listing(column.labels)}."
                )
        operand = self._operand(column, value)
        if column.content == "text" and not looks_like_date(value):
            self._doubt_order(column, "alphabetically")
        return Application(symbol, (_as_stored(subject), operand))

    def _has_declared_order(self, column: Column) -> bool:
        if column.kind == "ordered" or column.content == "labels":
            return column.kind != "category" or self._doubt_order(column, "as they are listed")
        if column.kind == "category" and column.content == "text" and self.by_category:
            assert column.labels is not None
            is_alphabetical = list(column.labels) == sorted(column.labels)
            return not is_alphabetical or self._doubt_order(column, "alphabetically")
        return False

    def _doubt_order(self, column: Column, how: str) -> bool:
        self.doubts.append(
            f"The values of {column.name!r} have no order, so they are compared {how}. Make it an "
            "ordered Categorical, or list the values with isin()."
        )
        return True

    def _between_columns(self, symbol: str, left: Node, right: Node) -> Node:
        first, second = self._example(left), self._example(right)
        if first.content != second.content and "labels" not in (first.content, second.content):
            raise ValueError(
                f"{first.name!r} holds {first.content} and {second.name!r} holds {second.content}, "
                "which cannot be compared. Convert one of them."
            )
        if symbol in ORDERINGS and first.content != "numbers":
            for column in (first, second):
                if column.kind == "ordered":
                    assert column.labels is not None
                    ranks = (Rank(side.name, column.labels) for side in (first, second))
                    return Application(symbol, tuple(ranks))
            if first.content == "text" and not looks_like_date(first.distinct()[0]):
                self._doubt_order(first, "alphabetically")
        return Application(symbol, (left, right))

    def _example(self, node: Node) -> Column:
        """The column itself, or else some of the values that the node gives."""
        if isinstance(node, Labels | Numbers):
            return self.table[node.column]
        values = node.evaluate(self.table.take(np.arange(min(1, self.table.n_rows))))
        return read_column(_COMPUTED, pd.Series(np.ravel(values)))

    def _operand(self, column: Column, value: Any) -> Constant:
        """The value in the column's type. One of another type is an error: it equals nothing."""
        if pd.api.types.is_list_like(value):
            raise ValueError(f"{column.name!r} can be compared with one value, but not with many.")
        if pd.isna(value):
            self.doubt_missing(column.name)
            return Constant(np.nan)
        operand = canonical(value)
        if column.content in ("dates", "durations"):
            if column.content == "dates" and isinstance(value, int) and value in _DATES_AS_DIGITS:
                value = str(value)
            operand = as_time(value, canonical(column.distinct()[0]))
        if operand is not pd.NaT and column.content in (content_of([operand]), "labels"):
            return Constant(operand)
        remedy = {
            "text": f"Quote one of its labels, or convert it to numbers. {VALUE_LABELS_ADVICE}",
            "numbers": "Write a number, without quotes.",
            "dates": "Write a date in quotes, as '2020-01-31'.",
            "durations": "Write a duration in quotes, as '30 days'.",
        }[column.content]
        examples = column.take(np.flatnonzero(~np.isinf(column.values))).distinct()
        raise ValueError(
            f"{_subject(column)} holds {column.content}, such as {listing(examples, 4)}, which "
            f"cannot be compared with {listing([value])}. {remedy}"
        )

    def doubt_missing(self, name: str) -> None:
        self.doubts.append(
            f"A test of whether {name!r} is missing is never true, since a row on which it is "
            "missing is left out first. Add the test to the data as a column."
        )

    def _doubt_impossible_numbers(self, column: Column, values: list[Any]) -> None:
        present = [value for value in values if not pd.isna(value)]
        if column.kind == "boolean":
            impossible = [value for value in present if value not in (0, 1)]
        else:
            impossible = [value for value in present if column.kind == "integer" and value % 1]
        if impossible:
            self.doubts.append(
                f"Column {column.name!r} holds {column.kind}s, so it never equals "
                f"{listing(impossible)}. Compare it with a value that it can have."
            )


def _subject(column: Column) -> str:
    return _COMPUTED.capitalize() if column.name == _COMPUTED else f"Column {column.name!r}"


def _as_stored(node: Node) -> Node:
    return replace(node, as_stored=True) if isinstance(node, Numbers) else node


def _any(tests: list[Node]) -> Node:
    if not tests:
        raise ValueError("the list of values is empty.")
    return tests[0] if len(tests) == 1 else Application("or", tuple(tests))
