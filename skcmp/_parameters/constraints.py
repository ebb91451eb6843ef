"""Linear equalities among named parameters, written as text."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from skcmp._common import Floats, listing, nearest
from skcmp._parameters.layout import CORRELATIONS, POSITIVE, Layout

_NUMBER_OR_OPERATOR = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])|==?|[-+*/()]")
_WORD = re.compile(r"`[^`]+`|[^\s=+*/-]+|\S")


class Equalities(NamedTuple):
    """``matrix @ parameters = values``, with the text that each row came from."""

    matrix: Floats
    values: Floats
    texts: list[str]


def parse_equalities(
    constraints: Any, spellings: Mapping[str, int], names: Sequence[str]
) -> Equalities:
    """Read ``"a = b"``, ``"2*a - b = 1e-3"`` or ``"a = b = c"``; a lone ``"a"`` is ``"a = 0"``."""
    single = isinstance(constraints, str) or not isinstance(constraints, Iterable)
    given = [] if constraints is None else [constraints] if single else list(constraints)
    if isinstance(constraints, Mapping) or not all(isinstance(text, str) for text in given):
        raise ValueError(f"constraints must be strings such as 'a.x = b.x', not {constraints!r}.")
    rows, texts = [], []
    for text in given:
        sides = [_linear_form(side, text, len(names)) for side in _sides(text, spellings, names)]
        for left, right in pairwise(sides if len(sides) > 1 else [*sides, 0 * sides[0]]):
            if not (left - right)[:-1].any():
                raise ValueError(f"The constraint {text!r} restricts no parameter.")
            rows.append(left - right)
            texts.append(text)
    table = np.array(rows).reshape(-1, len(names) + 1)
    return Equalities(table[:, :-1], -table[:, -1], texts)


def _sides(text: str, spellings: Mapping[str, int], names: Sequence[str]) -> list[str]:
    """The parts between equals signs, with ``p7`` for the parameter at position 7."""
    tokens, rest = [], text.strip()
    while rest:
        found = [
            (len(written), position)
            for name, position in spellings.items()
            for written in (name, f"`{name}`")
            if rest.startswith(written) and re.match(r"$|[\s=+*/)-]", rest[len(written) :])
        ]
        if found:
            length, position = max(found)
            tokens.append(f"p{position}")
        elif symbol := _NUMBER_OR_OPERATOR.match(rest):
            length = symbol.end()
            tokens.append(symbol[0].replace("==", "="))
        elif rest[0] in "<>!,;^&|":
            raise _unreadable(text)
        else:
            word = _WORD.findall(rest)[0].strip("`")
            raise ValueError(
                f"The constraint {text!r} names {word!r}, which is no parameter. "
                f"{nearest(word, names)}"
            )
        rest = rest[length:].lstrip()
    return " ".join(tokens).split("=")


def _linear_form(code: str, text: str, size: int) -> Floats:
    """The coefficient of each parameter, then the constant."""

    def visit(node: ast.expr) -> Floats:
        match node:
            case ast.Name(id=name):
                return np.eye(1, size + 1, int(name[1:]))[0]
            case ast.Constant(value=int() | float() as value):
                return value * np.eye(1, size + 1, size)[0]
            case ast.UnaryOp(op=sign, operand=operand):
                return -visit(operand) if isinstance(sign, ast.USub) else visit(operand)
            case ast.BinOp(left=first, op=operator, right=second):
                return _combine(visit(first), operator, visit(second))
        raise SyntaxError

    try:
        with np.errstate(all="ignore"):
            form = visit(ast.parse(code.strip(), mode="eval").body)
    except SyntaxError:
        raise _unreadable(text) from None
    if not np.isfinite(form).all():
        raise _unreadable(text)
    return form


def _unreadable(text: str) -> ValueError:
    return ValueError(
        f"Cannot read the constraint {text!r}. It must be one linear equality, such as "
        "'2 * a.x - b.x = 1'; give several as a list."
    )


def _combine(left: Floats, operator: ast.operator, right: Floats) -> Floats:
    match operator:
        case ast.Add():
            return left + right
        case ast.Sub():
            return left - right
        case ast.Mult() if not (left[:-1].any() and right[:-1].any()):
            return left * right[-1] if left[:-1].any() else right * left[-1]
        case ast.Div() if right[-1] and not right[:-1].any():
            return left / right[-1]
    raise SyntaxError


def working_equalities(
    constraints: Any, layout: Layout, ties: Sequence[tuple[int, ...]]
) -> Equalities:
    """The user's constraints and a covariance structure's ties, on the working scale."""
    matrix, values, texts = parse_equalities(constraints, layout.spellings, layout.names)
    positive, correlations = layout.of_kind(*POSITIVE), layout.of_kind(*CORRELATIONS)
    for row, text in enumerate(texts):
        used = np.flatnonzero(matrix[row])
        if not (positive | correlations)[used].any():
            continue
        change = None
        if positive[used].all() or correlations[used].all():
            change = _on_working_scale(matrix[row, used], values[row], positive[used[0]])
        if change is None:
            raise ValueError(
                f"The constraint {text!r} is not possible. A sigma can be fixed above 0, and a "
                "rho strictly between -1 and 1; or either can be tied to another of its kind."
            )
        matrix[row, used], values[row] = change
    tied = np.zeros((len(ties), len(layout)))
    for row, tie in enumerate(ties):
        tied[row, tie] = (1.0, -1.0)[: len(tie)]
        texts.append("covariance='exchangeable'" if tie[1:] else f"{layout.names[tie[0]]} = 0")
    return Equalities(np.vstack([matrix, tied]), np.append(values, np.zeros(len(ties))), texts)


def _on_working_scale(weights: Floats, value: float, positive: bool) -> tuple[Any, float] | None:
    if len(weights) == 1:
        fixed = value / weights[0]
        if positive:
            return (1.0, np.log(fixed)) if fixed > 0 else None
        return (1.0, np.arctanh(fixed)) if abs(fixed) < 1 else None
    if len(weights) != 2 or value != 0:
        return None
    ratio = -weights[1] / weights[0]
    if positive:
        return ((1.0, -1.0), np.log(ratio)) if ratio > 0 else None
    return ((1.0, -ratio), 0.0) if abs(ratio) == 1 else None


def contradiction(texts: Iterable[str], names: Iterable[str]) -> ValueError:
    """The error for constraints that cannot all hold."""
    return ValueError(
        f"The constraints {listing(dict.fromkeys(texts))} contradict each other: no values of "
        f"{listing(names)} meet them all. Remove one."
    )
