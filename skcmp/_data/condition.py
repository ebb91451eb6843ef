"""The query of ``where=``, which says on which rows an equation applies."""

from __future__ import annotations

import ast
import io
import numbers
import tokenize
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcmp._common import Mask, listing
from skcmp._data.computation import (
    Among,
    Application,
    Node,
    columns_read,
    explained,
    thresholds,
    walk,
)
from skcmp._data.expression import Expression, quote
from skcmp._data.functions import truth
from skcmp._data.levels import canonical
from skcmp._data.misread import missing_marks, other_spellings
from skcmp._data.table import Table
from skcmp._data.translation import Translator
from skcmp._reporting.findings import Finding, announce

_CONNECTIVES = ("and", "or", "xor", "not")


@dataclass(frozen=True, eq=False)
class Condition:
    """A query in pandas' syntax, with all that it learned from the training rows.

    Attributes
    ----------
    parts : the text and the computation of each part that ``and`` joins.
    contents : for each column that it reads, the `Column.content` that it had in training.
    """

    text: str
    parts: tuple[tuple[str, Node], ...]
    contents: dict[str, str]

    @classmethod
    def learn(cls, text: str, table: Table, user: str) -> Condition:
        expression = Expression.parse(text, table, user)
        if expression.latent:
            raise ValueError(f"{user} has latent() in {text!r}; only a formula's right side can.")
        translator = Translator(expression, table, query=True)
        if translator.complete.n_rows == 0:
            empty = [name for name in expression.columns if table[name].missing.all()]
            raise ValueError(
                f"{user} has no rows: where={text!r} is false where a column that it reads is "
                f"missing (NaN), and every row lacks {listing(empty) or 'one of them'}."
            )
        with explained(f"where={text!r}"):
            parts = tuple(
                (expression.restore(ast.unparse(part)), translator.translate(part))
                for part in _conjuncts(parse_query(expression.code))
            )
            _refuse_bits_as_conditions([node for _, node in parts])
        condition = cls(text, parts, {name: table[name].content for name in expression.columns})
        doubts = list(dict.fromkeys(translator.comparisons.doubts))
        for name in condition.columns:
            doubts += condition._unclean_labels(name, table)
        announce(Finding(UserWarning, f"In where={text!r}: {doubt}") for doubt in doubts)
        return condition

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads on each row; one that is only summarised is not among them."""
        return tuple(dict.fromkeys(name for _, node in self.parts for name in columns_read(node)))

    def conjuncts(self) -> tuple[Condition, ...]:
        """The conditions that must all hold."""
        return tuple(Condition(part[0], (part,), self.contents) for part in self.parts)

    def thresholds(self, column: str) -> list[float]:
        """The numbers with which the column is compared, in order."""
        return sorted({limit for _, node in self.parts for limit in thresholds(node, column)})

    def holds(self, table: Table) -> Mask:
        """False on a row where a column that it reads is missing."""
        complete = ~table.incomplete(self.columns)
        if not complete.any():
            return complete
        rows, holds = table.select(complete), complete.copy()
        with explained(f"where={self.text!r}"):
            self._check_contents(rows)
            for _, node in self.parts:
                holds[complete] &= truth(node.evaluate(rows, anchored=True))
        return holds

    def _check_contents(self, table: Table) -> None:
        """Text equals no number or date, so the query would be false without a word."""
        for name in self.columns:
            contents = (self.contents[name], table[name].content)
            if contents[0] != contents[1] and "labels" not in contents:
                raise ValueError(
                    f"column {name!r} held {contents[0]} in the fit, but now holds {contents[1]}. "
                    "Read and convert it as you did then."
                )

    def _unclean_labels(self, name: str, table: Table) -> Iterator[str]:
        """Doubts about texts that the query does not name, but probably means."""
        nodes = (leaf for _, node in self.parts for leaf in walk(node))
        tests = (leaf for leaf in nodes if isinstance(leaf, Among) and leaf.column == name)
        named = [label for test in tests for label in test.labels]
        column = table[name]
        if others := other_spellings(column, named):
            yield (
                f"Column {name!r} also has {listing(others)}, which differs from a value in the "
                "query only in case, spaces or encoding. Clean it, as with str.strip().str.lower()."
            )
        marks = np.array([mark for mark in missing_marks(column) if mark not in named], object)
        if len(marks) and (self.holds(table) & (column.positions(marks) >= 0)).any():
            yield (
                f"It holds on rows where {name!r} has the text {listing(marks)}, which looks like "
                "a missing value. Replace that with NaN, to leave those rows out."
            )


def equals(column: str, label: Any) -> str:
    """A query that holds exactly where the column has this label."""
    value = canonical(label)
    return f"{quote(column)} == {value if isinstance(value, numbers.Real) else str(label)!r}"


def parse_query(code: str) -> ast.expr:
    """As in pandas, ``&`` and ``|`` bind as loosely as ``and`` and ``or``."""
    words = {"&": "and", "|": "or"}
    try:
        tokens = tokenize.generate_tokens(io.StringIO(code.strip()).readline)
        source = tokenize.untokenize(
            (tokenize.NAME, words[token.string]) if token.string in words else token[:2]
            for token in tokens
        )
        return ast.parse(source, mode="eval").body
    except (SyntaxError, tokenize.TokenError) as error:
        raise ValueError(
            "it is not a query. Compare with ==, !=, <, > or in; join with and, or and not; and "
            "write values out, since a query cannot see your variables."
        ) from error


def _conjuncts(syntax: ast.expr) -> list[ast.expr]:
    if isinstance(syntax, ast.BoolOp) and isinstance(syntax.op, ast.And):
        return [part for operand in syntax.values for part in _conjuncts(operand)]
    return [syntax]


def _refuse_bits_as_conditions(conditions: list[Node]) -> None:
    """Between integers ``and`` is of their bits, as in pandas, so 2 and 1 would be false."""
    calls = (call for node in conditions for call in walk(node) if isinstance(call, Application))
    joined = [part for call in calls if call.function in _CONNECTIVES for part in call.arguments]
    for node in (*conditions, *joined):
        if isinstance(node, Application) and node.function.startswith("bitwise"):
            raise ValueError(
                "a condition must be true or false on each row, and integers other than 0 and 1 "
                "are neither. Compare each with a value."
            )
