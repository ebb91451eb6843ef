"""From the Python syntax of a term or query to a computation that works row by row.

A part that reads columns only through summaries, such as ``x.min() + 1``, is run once on the
training rows and kept as a constant. Other parts are made of `FUNCTIONS` where they can be. What
remains is run as Python, unless its text or its values show that it reads other rows.
"""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from skcmp._common import PANDAS_LOCK
from skcmp._data.column import content_of
from skcmp._data.comparisons import Comparisons
from skcmp._data.computation import (
    Application,
    Constant,
    Labels,
    Node,
    Numbers,
    Rank,
    Unlisted,
    is_single,
)
from skcmp._data.expression import Expression
from skcmp._data.functions import FUNCTIONS, LABEL_FUNCTIONS, SUMMARIES
from skcmp._data.scripting import ScriptWriter, has_length_of_table
from skcmp._data.table import Table
from skcmp._data.transforms import SPLINES
from skcmp._data.unlisted import namespace

_OPERATORS: dict[type[ast.AST], str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.USub: "neg",
    ast.Not: "not",
    ast.Invert: "not",
    ast.And: "and",
    ast.BitAnd: "and",
    ast.Or: "or",
    ast.BitOr: "or",
    ast.BitXor: "xor",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}
#: Other spellings of the same function.
SYNONYMS = {
    ".add": "+",
    ".sub": "-",
    ".mul": "*",
    ".div": "/",
    ".truediv": "/",
    ".pow": "**",
    ".subtract": "-",
    ".multiply": "*",
    ".divide": "/",
    ".floordiv": "//",
    ".mod": "%",
    ".eq": "==",
    ".ne": "!=",
    ".lt": "<",
    ".le": "<=",
    ".gt": ">",
    ".ge": ">=",
    "np.equal": "==",
    "np.not_equal": "!=",
    "np.less": "<",
    "np.less_equal": "<=",
    "np.greater": ">",
    "np.greater_equal": ">=",
    ".isnull": ".isna",
    ".notnull": ".notna",
    ".isin": "in",
    "np.isin": "in",
    "np.in1d": "in",
    **dict.fromkeys([".values", ".to_numpy", ".copy", "np.asarray", "np.array"], "I"),
}
#: Functions that are rewritten in terms of others.
REWRITTEN = ("I", "in", ".between", ".notna", ".cat.codes")
_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_ACCESSORS = ("str", "dt", "cat")
_LOGICAL = (ast.BitAnd, ast.BitOr, ast.BitXor)


class _UntranslatableError(ValueError):
    """This part has no node, though a larger one that is run as Python may have."""


class Translator:
    """Translates parts of one expression, learning from `table`.

    A `query` reads numbers at the precision in which they are stored, and its table may have gaps.
    """

    def __init__(self, expression: Expression, table: Table, query: bool = False) -> None:
        self.expression, self.table, self.query = expression, table, query
        self.complete = table.select(~table.incomplete(expression.columns)) if query else table
        self.comparisons = Comparisons(self.complete, by_category=not query)
        self._failures: dict[ast.expr, _UntranslatableError] = {}

    def translate(self, syntax: ast.expr) -> Node:
        # Each larger part tries its own parts again, which would double the work at every level.
        if syntax in self._failures:
            raise self._failures[syntax]
        try:
            return self.listed(syntax) or self._unlisted(syntax)
        except _UntranslatableError as error:
            self._failures[syntax] = error
            raise

    def listed(self, syntax: ast.expr) -> Node | None:
        """The node for a column, a constant or a listed function; None for anything else."""
        try:
            return self._listed(syntax)
        except _UntranslatableError:
            return None

    def _unlisted(self, syntax: ast.expr) -> Node:
        text, writer = self._text(syntax), ScriptWriter(self)
        node = Unlisted(text, writer.script(syntax), writer.inputs)
        try:
            works = bool(node.inputs) and node.script.works_row_by_row(node.read(self.complete))
        except Exception as error:
            reason = self.expression.restore(str(error))
            raise _UntranslatableError(f"{text!r} fails: {reason}") from error
        if not works:
            self._refuse(syntax)
        return node

    def _listed(self, syntax: ast.expr) -> Node:
        if self._is_fixed(syntax):
            if any(map(has_length_of_table, ast.walk(syntax))):
                self._refuse(syntax)
            return Constant(self.constant(syntax))
        match syntax:
            case ast.Name(alias):
                return self.column(self.expression.column_of(alias))
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.translate(operand)
            case ast.UnaryOp(ast.Not() | ast.Invert(), ast.Call(ast.Attribute(tested, name), [])):
                if name in ("isna", "isnull"):
                    return self._is_present(self.translate(tested))
        return self._operation(syntax)

    def column(self, name: str) -> Node:
        column = self.table[name]
        if column.content == "numbers" and column.kind != "identifier":
            return Numbers(name, as_stored=self.query)
        return Labels(name)

    def _operation(self, syntax: ast.expr) -> Node:
        match syntax:
            case ast.UnaryOp(symbol, operand):
                return self._apply(_OPERATORS[type(symbol)], syntax, [operand])
            case ast.BinOp(left, symbol, right) if isinstance(symbol, _LOGICAL):
                return self._logic(_OPERATORS[type(symbol)], [left, right])
            case ast.BinOp(left, symbol, right) if type(symbol) in _OPERATORS:
                return self._apply(_OPERATORS[type(symbol)], syntax, [left, right])
            case ast.BoolOp(symbol, operands) if not self.query:  # Only a query's can be an &.
                return _chain(_OPERATORS[type(symbol)], list(map(self._single, operands)))
            case ast.BoolOp(symbol, operands):
                return self._logic(_OPERATORS[type(symbol)], operands)
            case ast.Compare(first, symbols, others):
                sides = [self.translate(side) for side in (first, *others)]
                return _chain("and", list(map(self._compare, symbols, sides, sides[1:])))
            case ast.List(items) | ast.Tuple(items):
                return Application("list", tuple(map(self._single, items)))
            case ast.Subscript(subject, index):
                return self._subscript(syntax, subject, index)
            case ast.Attribute():
                name, subjects = function_name(syntax)
                return self._apply(name, syntax, subjects)
            case ast.Call(function, arguments, keywords):
                name, subjects = function_name(function)
                return self._apply(name, syntax, [*subjects, *arguments], keywords)
        self._refuse(syntax)

    def _logic(self, name: str, operands: Sequence[ast.expr]) -> Node:
        """Of conditions; or of bits, between integers that are not all 0 or 1."""
        nodes = [self._single(operand) for operand in operands]
        of_bits = all(map(self._holds_integers, nodes)) and any(
            np.any(node.evaluate(self.complete) > 1) for node in nodes
        )
        return _chain(f"bitwise {name}" if of_bits else name, nodes)

    def _holds_integers(self, node: Node) -> bool:
        """A term reads a numeric column as floats. A query, as in pandas, takes no bit mask."""
        if isinstance(node, Numbers):
            return self.query and self.table[node.column].kind == "integer"
        if isinstance(node, Constant):
            return not self.query and type(node.value) is int
        return np.asarray(node.evaluate(self._first_row())).dtype.kind in "iu"

    def _compare(self, symbol: ast.cmpop, left: Node, right: Node) -> Node:
        if isinstance(symbol, ast.Is | ast.IsNot):
            raise ValueError("write == or != to compare.")
        if isinstance(symbol, ast.In | ast.NotIn):
            among = self.comparisons.among(left, right)
            return among if isinstance(symbol, ast.In) else Application("not", (among,))
        if isinstance(left, Constant) and isinstance(right, Constant):
            return Constant(FUNCTIONS[_OPERATORS[type(symbol)]].apply(left.value, right.value))
        return self.comparisons.compare(_OPERATORS[type(symbol)], left, right)

    def _subscript(self, syntax: ast.expr, subject: ast.expr, index: ast.expr) -> Node:
        """A part of each text, or one column of a basis; any other index would pick rows."""
        match subject, index:
            case ast.Attribute(texts, "str"), _:
                return self._apply(".str[]", syntax, [texts, index])
            case ast.Call(ast.Name(name)), _ if name in SPLINES:
                return self._apply("[]", syntax, [subject, index])
            case _, ast.Tuple([ast.Slice(None, None, None), _]):
                return self._apply("[]", syntax, [subject, index])
        self._refuse(syntax)

    def _apply(
        self,
        name: str,
        syntax: ast.expr,
        arguments: Sequence[ast.expr],
        keywords: Sequence[ast.keyword] = (),
    ) -> Node:
        name = SYNONYMS.get(name, name)
        if name not in FUNCTIONS and name not in REWRITTEN:
            self._refuse(syntax)
        positional = tuple(map(self.translate, arguments))
        named = {str(keyword.arg): self.translate(keyword.value) for keyword in keywords}
        if name in REWRITTEN or name in _COMPARISONS:
            return self._rewrite(name, syntax, positional, named)
        function = FUNCTIONS[name]
        joins_text = name == "+" and self.query and all(map(self._is_text, positional))
        if name not in LABEL_FUNCTIONS and not joins_text:
            positional = tuple(map(self._numeric, positional))
        node = Application(name, positional, named)
        for place, argument in (*enumerate(positional), *named.items()):
            if function.subject not in (None, place):
                acceptable = isinstance(argument, Constant)
                if not acceptable and is_single(argument):  # A whole column as a setting.
                    raise ValueError(self.other_rows_message(syntax))
            else:
                acceptable = is_single(argument) or (function.takes_lists and _is_short(argument))
            if not acceptable:
                self._refuse(syntax)
        if name in (".isna", ".fillna"):
            self.comparisons.doubt_missing(self.expression.restore(ast.unparse(arguments[0])))
        if function.learns:
            node.evaluate(self.complete)
        elif isinstance(syntax, ast.Call) and not self._takes_its_arguments(node):
            self._refuse(syntax)
        return node

    def _takes_its_arguments(self, node: Application) -> bool:
        """A listed function may lack a form that its namesake has, such as ``x.map(np.log)``."""
        try:
            node.evaluate(self._first_row())
        except Exception as error:  # Any other is raised when the whole term is evaluated.
            return not isinstance(error, TypeError)
        return True

    def _is_text(self, node: Node) -> bool:
        if isinstance(node, Numbers | Labels):
            return self.table[node.column].content == "text"
        return content_of(np.ravel(node.evaluate(self._first_row()))) == "text"

    def _first_row(self) -> Table:
        return self.complete.take(np.arange(min(1, self.complete.n_rows)))

    def _numeric(self, node: Node) -> Node:
        """Arithmetic on labels is an error that says how to get numbers. Dates have their own."""
        if isinstance(node, Labels) and self.table[node.column].content in ("text", "labels"):
            self.complete[node.column].numbers()
            return Numbers(node.column)
        return node

    def _rewrite(
        self, name: str, syntax: ast.expr, arguments: tuple[Node, ...], keywords: dict[str, Node]
    ) -> Node:
        match name, [*arguments, *keywords.values()]:
            case ".between", _:
                return self._between(*arguments, **keywords)
            case "I", [subject]:
                return subject
            case "in", [subject, choices]:
                return self.comparisons.among(subject, choices)
            case ".notna", [subject]:
                return self._is_present(subject)
            case ".cat.codes", [Labels(column) | Numbers(column)]:
                if (labels := self.table[column].labels) is not None:
                    return Rank(column, labels)
            case _, [left, right] if name in _COMPARISONS:
                return self.comparisons.compare(name, left, right)
        self._refuse(syntax)

    def _between(self, subject: Node, left: Node, right: Node, inclusive: Any = None) -> Node:
        ends = {"both": (">=", "<="), "neither": (">", "<"), "left": (">=", "<")}
        ends["right"] = (">", "<=")
        closed = "both" if inclusive is None else inclusive.value
        if closed not in ends:
            raise ValueError(f"inclusive must be one of {', '.join(map(repr, ends))}.")
        above, below = ends[closed]
        compare = self.comparisons.compare
        return Application("and", (compare(above, subject, left), compare(below, subject, right)))

    def _is_present(self, subject: Node) -> Node:
        return Application("not", (Application(".isna", (subject,)),))

    def _single(self, syntax: ast.expr) -> Node:
        node = self.translate(syntax)
        if not is_single(node):
            self._refuse(syntax)
        return node

    def _refuse(self, syntax: ast.expr) -> NoReturn:
        raise _UntranslatableError(self.other_rows_message(syntax))

    def other_rows_message(self, syntax: ast.expr) -> str:
        return (
            f"{self._text(syntax)!r} depends on other rows, and then predictions would too: it "
            "neither works row by row, nor is a summary such as x.mean(). Add it to the data as a "
            "column."
        )

    def _text(self, syntax: ast.expr) -> str:
        return self.expression.restore(ast.unparse(syntax))

    def reads(self, syntax: ast.AST) -> list[str]:
        names = (node.id for node in ast.walk(syntax) if isinstance(node, ast.Name))
        return [self.expression.column_of(name) for name in names if self.expression.is_alias(name)]

    def _is_fixed(self, syntax: ast.AST) -> bool:
        """Whether it reads columns only through summaries."""
        if isinstance(syntax, ast.Name):
            return not self.expression.is_alias(syntax.id)
        return _is_summary(syntax) or all(map(self._is_fixed, ast.iter_child_nodes(syntax)))

    def constant(self, syntax: ast.expr) -> Any:
        """The value of a part that is the same on every row."""
        if not self._is_fixed(syntax):
            self._refuse(syntax)
        if isinstance(syntax, ast.Constant):
            return syntax.value
        for summary in _summaries(syntax):
            if self.reads(summary) and np.shape(self._run(summary)) != self._shape(summary):
                self._refuse(summary)
        value = self._run(syntax)
        if isinstance(value, pd.Series | pd.Index):
            return value.to_numpy()
        return value.item() if isinstance(value, np.number | np.bool_) else value

    def _shape(self, summary: ast.Call) -> tuple[int, ...]:
        """The shape that a summary of one column has: a number, or one for each quantile."""
        name, subjects = function_name(summary.func)
        if not name.endswith(("quantile", "percentile")):
            return ()
        arguments = [*subjects, *summary.args]
        self.translate(_without_selection(arguments[0]))
        shares = arguments[1:2] or [word.value for word in summary.keywords if word.arg == "q"]
        return np.shape(self.constant(shares[0])) if shares else ()

    def _run(self, syntax: ast.expr) -> Any:
        """Run as Python, with the rows on which none of the columns that it reads is missing."""
        reads = self.reads(syntax)
        rows = self.table.select(~self.table.incomplete(reads))
        # As an index, so that a slice is an expression too.
        code = ast.parse("_[...]", mode="eval")
        code.body.slice = syntax  # type: ignore[attr-defined]
        with PANDAS_LOCK:
            columns = {self.expression.alias(c): pd.Series(rows[c].to_pandas()) for c in reads}
            try:
                compiled = compile(ast.fix_missing_locations(code), "<formula>", "eval")
                return eval(compiled, {**namespace(), **columns, "_": np.s_})
            except Exception as error:
                raise ValueError(self.expression.restore(str(error))) from error


def function_name(syntax: ast.expr) -> tuple[str, list[ast.expr]]:
    """The name under which `FUNCTIONS` would list it, and the object whose method it is, if any."""
    match syntax:
        case ast.Attribute(ast.Attribute(subject, accessor), name) if accessor in _ACCESSORS:
            return f".{accessor}.{name}", [subject]
        case ast.Attribute(ast.Name("np" | "contr") | ast.Attribute(ast.Name("np"))):
            return ast.unparse(syntax), []
        case ast.Attribute(subject, name):
            return f".{name}", [subject]
    return ast.unparse(syntax), []


def _is_summary(syntax: ast.AST) -> bool:
    if not isinstance(syntax, ast.Call):
        return False
    name, subjects = function_name(syntax.func)
    arguments = [*subjects, *syntax.args]
    across_columns = bool(arguments) and isinstance(arguments[0], ast.List | ast.Tuple)
    if across_columns or ("." not in name and len(arguments) > 1):
        return False
    return name.removeprefix("np").removeprefix(".") in SUMMARIES


def _summaries(syntax: ast.AST) -> Iterator[ast.Call]:
    """The outermost summaries."""
    if isinstance(syntax, ast.Call) and _is_summary(syntax):
        yield syntax
    else:
        for child in ast.iter_child_nodes(syntax):
            yield from _summaries(child)


def _without_selection(syntax: ast.expr) -> ast.expr:
    """``x`` for ``x[x > 0]`` and ``x.dropna()``."""
    match syntax:
        case ast.Subscript(subject) | ast.Call(ast.Attribute(subject, "dropna")):
            return _without_selection(subject)
    return syntax


def _is_short(node: Node) -> bool:
    """Whether it is a list with one value, or one column, in each place."""
    if isinstance(node, Constant):
        return isinstance(node.value, list | tuple) and np.ndim(node.value) == 1
    return True


def _chain(function: str, operands: list[Node]) -> Node:
    return operands[0] if len(operands) == 1 else Application(function, tuple(operands))
