"""From the syntax of an unlisted part of a term or query to the `Script` that runs it."""

from __future__ import annotations

import ast
import copy
from typing import Any, Protocol

from skcmp._data.computation import Constant, Labels, Node, is_single
from skcmp._data.expression import Expression
from skcmp._data.other_rows import reads_other_rows
from skcmp._data.table import Table
from skcmp._data.unlisted import Script

#: NumPy's functions that give an array even for a Series.
_GIVE_ARRAYS = ("asarray", "array", "where", "select", "digitize", "interp")
#: These give names their own meaning, as in ``lambda x: x**2``.
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


class PartTranslator(Protocol):
    """What a writer asks of the `Translator` that calls it."""

    expression: Expression
    complete: Table
    query: bool

    def listed(self, syntax: ast.expr) -> Node | None: ...
    def column(self, name: str) -> Node: ...
    def reads(self, syntax: ast.AST) -> list[str]: ...
    def other_rows_message(self, syntax: ast.expr) -> str: ...


class ScriptWriter:
    """Makes a script of a part, in which each largest listed part is an input or a constant."""

    def __init__(self, translator: PartTranslator) -> None:
        self.translator = translator
        self.inputs: dict[str, Node] = {}
        self.constants: dict[str, Any] = {}
        self.arrays: set[str] = set()

    def script(self, syntax: ast.expr) -> Script:
        source = ast.unparse(self._as_python(syntax))
        labelled = {
            name: self.translator.complete[node.column]
            for name, node in self.inputs.items()
            if isinstance(node, Labels) and name not in self.arrays
        }
        categories = {
            name: column.distinct()
            for name, column in labelled.items()
            if column.kind == "ordered" or not self.translator.query
        }
        return Script(source, self.constants, frozenset(self.arrays), categories)

    def _part(self, syntax: Any, verbatim: bool) -> Any:
        """A copy of any field of a syntax tree, with names in place of its listed parts."""
        if isinstance(syntax, list):
            return [self._part(item, verbatim) for item in syntax]
        if not isinstance(syntax, ast.AST) or not self.translator.reads(syntax):
            return syntax
        if not isinstance(syntax, ast.expr) or verbatim or isinstance(syntax, ast.Slice):
            return self._as_python(syntax, verbatim)
        node, name = self.translator.listed(syntax), f"_{len(self.inputs) + len(self.constants)}"
        if isinstance(node, Constant):
            self.constants[name] = node.value
        elif node is None or not is_single(node):
            return self._as_python(syntax)
        else:
            self.inputs[name] = node
            if _gives_array(syntax):
                self.arrays.add(name)
        return ast.Name(name)

    def _as_python(self, syntax: Any, verbatim: bool = False) -> Any:
        """With `verbatim`, only the columns themselves are inputs, under their own aliases."""
        translator, expression = self.translator, self.translator.expression
        if isinstance(syntax, ast.Name):
            self.inputs[syntax.id] = translator.column(expression.column_of(syntax.id))
            return syntax
        verbatim = verbatim or isinstance(syntax, _SCOPES) or has_length_of_table(syntax)
        if reads_other_rows(syntax) or (_picks_rows(syntax) and not verbatim):
            raise ValueError(translator.other_rows_message(syntax))
        written = copy.copy(syntax)
        for name, value in ast.iter_fields(syntax):
            if name == "func" and isinstance(value, ast.Attribute):  # A method alone has no value.
                part = ast.Attribute(self._part(value.value, verbatim), value.attr)
            else:
                part = self._part(value, verbatim)
            setattr(written, name, part)
        return written


def _picks_rows(syntax: ast.AST) -> bool:
    return isinstance(syntax, ast.Subscript) and isinstance(syntax.value, ast.Name)


def has_length_of_table(syntax: ast.AST) -> bool:
    """Whether it is an array such as ``np.zeros(len(x))``, which must be made for each batch."""
    match syntax:
        case ast.Call(ast.Attribute(ast.Name("np"), "zeros" | "ones" | "full" | "repeat")):
            return any(isinstance(part, ast.Name) and part.id == "len" for part in ast.walk(syntax))
    return False


def _gives_array(syntax: ast.expr) -> bool:
    """Whether NumPy and pandas would give an array for this listed part, and not a Series."""
    match syntax:
        case ast.Attribute(_, "values") | ast.Call(ast.Attribute(_, "to_numpy")):
            return True
        case ast.Call(ast.Attribute(ast.Name("np"), name)) if name in _GIVE_ARRAYS:
            return True
        case ast.BinOp(left, _, right) | ast.Compare(left, _, [right]):
            return _gives_array(left) or _gives_array(right)
    return False
