"""From the Python syntax of a term or query to a computation that works row by row.

A part that reads columns only through summaries, such as ``x.min() + 1``, is run once on the
training rows and kept as a constant. Any other part must be made of `FUNCTIONS`. So the text alone
decides whether something is refused for reading other rows.
"""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from skcmp._common import PANDAS_LOCK
from skcmp._data.comparisons import Comparisons
from skcmp._data.computation import Application, Constant, Labels, Node, Numbers, Rank
from skcmp._data.expression import Expression
from skcmp._data.functions import FUNCTIONS, LABEL_FUNCTIONS, SUMMARIES
from skcmp._data.table import Table
from skcmp._data.transforms import SPLINES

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
_UFUNCS = {name: value for name, value in vars(np).items() if isinstance(value, np.ufunc)}


class Translator:
    """Translates parts of one expression, learning from `table`.

    A `query` reads numbers at the precision in which they are stored, and its table may have gaps.
    """

    def __init__(self, expression: Expression, table: Table, query: bool = False) -> None:
        self.expression, self.table, self.query = expression, table, query
        self.complete = table.select(~table.incomplete(expression.columns)) if query else table
        self.comparisons = Comparisons(self.complete, by_category=not query)

    def translate(self, syntax: ast.expr) -> Node:
        if self._is_fixed(syntax):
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
            case ast.BinOp(left, symbol, right) if type(symbol) in _OPERATORS:
                return self._apply(_OPERATORS[type(symbol)], syntax, [left, right])
            case ast.BoolOp(symbol, operands):
                return _chain(_OPERATORS[type(symbol)], [self._single(o) for o in operands])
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
        if name not in LABEL_FUNCTIONS:
            positional = tuple(map(self._numeric, positional))
        node = Application(name, positional, named)
        for place, argument in (*enumerate(positional), *named.items()):
            if function.subject not in (None, place):
                acceptable = isinstance(argument, Constant)
            else:
                acceptable = _is_single(argument) or (function.takes_lists and _is_short(argument))
            if not acceptable:
                self._refuse(syntax)
        if name in (".isna", ".fillna"):
            self.comparisons.doubt_missing(self.expression.restore(ast.unparse(arguments[0])))
        if function.learns:
            node.evaluate(self.complete)
        return node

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
        if not _is_single(node):
            self._refuse(syntax)
        return node

    def _refuse(self, syntax: ast.expr) -> NoReturn:
        raise ValueError(
            f"{self.expression.restore(ast.unparse(syntax))!r} may depend on other rows, and then "
            "predictions would too: it is not among the functions that are known to work row by "
            "row, nor a summary such as x.mean(). Add it to the data as a column."
        )

    def _reads(self, syntax: ast.AST) -> list[str]:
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
            if self._reads(summary) and np.shape(self._run(summary)) != self._shape(summary):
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
        from formulaic.transforms import TRANSFORMS

        reads = self._reads(syntax)
        rows = self.table.select(~self.table.incomplete(reads))
        names = {**_UFUNCS, **TRANSFORMS, "exp10": FUNCTIONS["exp10"].apply, "inf": np.inf}
        # As an index, so that a slice is an expression too.
        code = ast.parse("_[...]", mode="eval")
        code.body.slice = syntax  # type: ignore[attr-defined]
        with PANDAS_LOCK:
            columns = {self.expression.alias(c): pd.Series(rows[c].to_pandas()) for c in reads}
            try:
                compiled = compile(ast.fix_missing_locations(code), "<formula>", "eval")
                return eval(compiled, {**names, **columns, "_": np.s_})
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


def _is_single(node: Node) -> bool:
    """Whether it has one value on each row. An array would be matched with rows by position."""
    if isinstance(node, Constant):
        return not pd.api.types.is_list_like(node.value)
    return not (isinstance(node, Application) and node.function == "list")


def _is_short(node: Node) -> bool:
    """Whether it is a list with one value, or one column, in each place."""
    if isinstance(node, Constant):
        return isinstance(node.value, list | tuple) and np.ndim(node.value) == 1
    return True


def _chain(function: str, operands: list[Node]) -> Node:
    return operands[0] if len(operands) == 1 else Application(function, tuple(operands))
