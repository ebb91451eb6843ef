"""Whether a stranger's formula or query has only what the manual documents. It is never run."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Iterator

from skcmp._data.condition import parse_query
from skcmp._data.expression import BUILT_IN, Expression
from skcmp._data.formula import read_terms
from skcmp._data.functions import FUNCTIONS, SUMMARIES
from skcmp._data.table import Table
from skcmp._data.translation import REWRITTEN, SYNONYMS, function_name

_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly", "SAS", "custom")
_DOCUMENTED = {
    *FUNCTIONS,
    *SYNONYMS,
    *REWRITTEN,
    *(f"{prefix}{name}" for name in SUMMARIES for prefix in ("", ".", "np.")),
    *(f"contr.{name}" for name in _CONTRASTS),
    *(f"np.{name}" for name in ("pi", "e", "inf", "nan", "linspace", "arange")),
    *BUILT_IN - {"np", "contr"},
    *("C", ".str", ".dropna", "range"),
}
_HARMLESS = (
    *(ast.Constant, ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Subscript, ast.Slice, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.Call, ast.keyword),
    *(ast.operator, ast.unaryop, ast.boolop, ast.cmpop),
)
#: Text without these can neither call anything, nor change how text that is joined to it is read.
_BRACKETS_AND_QUOTES = frozenset("()[]{}'\"`#\\")


class _AnyColumns(Table):
    """Takes any other name for a column too, as a fit to other data might."""

    def require(self, name: str, user: str = "") -> None:
        return None


def undocumented_part(text: str, is_query: bool, columns: Iterable[str]) -> str | None:
    """The first part that is not a column, an operator, a literal or a documented function."""
    # On other data, a column's name with a dot could reach into a module or an object.
    names = [c for c in columns if "._" not in c and c.partition(".")[0] not in BUILT_IN - {c}]
    expression = Expression.parse(text, _AnyColumns.of_names(names), "")
    try:
        if is_query:
            trees = [parse_query(expression.code)]
        else:
            factors = (code for term in read_terms(expression) for code in term)
            trees = [ast.parse(code.strip(), mode="eval").body for code in factors]
    except (ValueError, SyntaxError):
        return None if _BRACKETS_AND_QUOTES.isdisjoint(text) else text
    parts = (part for tree in trees for part in _undocumented(tree, expression))
    return next((expression.restore(ast.unparse(part)) for part in parts), None)


def _undocumented(syntax: ast.AST, expression: Expression) -> Iterator[ast.AST]:
    children: Iterable[ast.AST] = ast.iter_child_nodes(syntax)
    if isinstance(syntax, ast.Name | ast.Attribute):
        name, children = function_name(syntax)
        if name not in _DOCUMENTED and not expression.is_alias(name):
            yield syntax
    elif not isinstance(syntax, _HARMLESS):
        yield syntax
    elif isinstance(syntax, ast.Constant) and "skcmp_" in repr(syntax.value):
        yield syntax  # Were the formula written out again, a column's name would go in the quotes.
    for child in children:
        yield from _undocumented(child, expression)
