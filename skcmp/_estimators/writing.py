"""What the named estimators share in writing their equations."""

import ast
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from skcmp._common import check_flag, is_integer, listing
from skcmp._data.expression import Expression, quote, sum_of
from skcmp._data.formula import Product, read_terms
from skcmp._data.table import Table
from skcmp._estimators.reading import Columns


def formula(outcome: str, right_side: str, intercept: bool) -> str:
    check_flag("fit_intercept", intercept)
    return f"{quote(outcome)} ~ {right_side}{'' if intercept else ' - 1'}"


def plus(right_side: str, columns: Iterable[str]) -> str:
    """A right side with these columns added to it."""
    return " + ".join([right_side, *map(quote, columns)])


def is_formula(value: Any, features: Table) -> bool:
    """Whether an option holds a formula's right side: a string that is not a column's name."""
    return isinstance(value, str) and value not in features


def parse_right_side(text: str, option: str, table: Table) -> Expression:
    if not text.strip() or ("~" in text and text.partition("~")[0].strip() in ("", *table.names)):
        raise ValueError(
            f"{option} takes only the right side of a formula, such as 'x + I(x**2)', or '1' for "
            f"no features; not {text!r}."
        )
    expression = Expression.parse(text, table, option)
    if expression.latent:
        raise ValueError(f"{option} cannot have latent(). Write the system in GeneralCMP.")
    return expression


def right_side(value: Any, option: str, columns: Columns) -> str:
    """The right side for a formula, or for a list of X's columns."""
    if is_formula(value, columns.features):
        return parse_right_side(value, option, columns.table).text
    return sum_of(columns.features.resolve(value, option))


def columns_of(term: Product, expression: Expression) -> set[str]:
    """The columns that one of the expression's terms reads."""
    nodes = (node for code in term for node in ast.walk(ast.parse(code, mode="eval")))
    names = (node.id for node in nodes if isinstance(node, ast.Name))
    return {expression.column_of(name) for name in names if expression.is_alias(name)}


def written_terms(expression: Expression, without: Collection[str] = ()) -> list[str]:
    """The text of each term, but for the intercept and the terms that read any of `without`."""
    quoted = replace(expression, columns=tuple(map(quote, expression.columns)))
    return [
        ":".join(quoted.restore(_as_factor(code)) for code in term)
        for term in read_terms(expression)
        if term and columns_of(term, expression).isdisjoint(without)
    ]


def _as_factor(code: str) -> str:
    """Code other than a name or a call was written in braces, which parsing took off."""
    is_bare = isinstance(ast.parse(code, mode="eval").body, ast.Name | ast.Call)
    return code if is_bare else f"{{{code}}}"


def only_outcome(names: list[str], estimator: str) -> str:
    if len(names) != 1:
        raise ValueError(
            f"{estimator} has one outcome, so y should be a 1d array, but it has the columns "
            f"{listing(names)}."
        )
    return names[0]


def default_features(columns: Columns, without: Sequence[str] = ()) -> list[str]:
    """All columns of X but these and the reserved ones, provided that no outcome is among them."""
    left_out = columns.reserved | set(without)
    names = [name for name in columns.features.names if name not in left_out]
    if both := [name for name in columns.outcomes.names if name in names]:
        raise ValueError(
            f"{listing(both)} is an outcome and also a column of X, so it would be its own "
            "regressor. Drop it from X or rename it; or, if it is the outcome, pass its name as y."
        )
    return names


def right_sides_by_outcome(
    value: Any, option: str, columns: Columns, outcomes: list[str]
) -> list[str]:
    """Read None (all of X), one list or formula for all outcomes, or a dict of them by outcome."""
    if value is None:
        return [sum_of(default_features(columns))] * len(outcomes)
    if not isinstance(value, Mapping):
        return [right_side(value, option, columns)] * len(outcomes)
    keys = _keyed_outcomes(list(value), option, columns, outcomes)
    if absent := [outcome for outcome in outcomes if outcome not in keys]:
        raise ValueError(
            f"{option} has no entry for the outcome {listing(absent)}. Use [] for no features."
        )
    by_name = dict(zip(keys, value.values(), strict=True))
    return [_recursive_right_side(by_name[outcome], option, columns) for outcome in outcomes]


def _keyed_outcomes(
    keys: list[Any], option: str, columns: Columns, outcomes: list[str]
) -> list[str]:
    """The outcome that each key of a dict stands for."""
    y = columns.outcomes.without(set(columns.outcomes.names) - set(outcomes))
    unknown = [key for key in keys if not is_integer(key) and key not in y]
    if unknown and not y.named:
        if len(keys) == len(outcomes) == 1:
            return outcomes
        raise ValueError(
            f"{option} has the key {listing(unknown)}, but y came without names, as "
            "cross_val_predict and stacking hand it over. Use the outcomes' positions as keys, or "
            "skcmp.model_selection.cross_val_proba."
        )
    return y.resolve(keys, f"A key of {option}")


def _recursive_right_side(value: Any, option: str, columns: Columns) -> str:
    """One outcome's right side, whose list may also name other outcomes."""
    items = value if isinstance(value, list | tuple) else ()
    if any(isinstance(item, str) and item in columns.outcomes for item in items):
        return sum_of(columns.table.resolve(value, option))
    return right_side(value, option, columns)
