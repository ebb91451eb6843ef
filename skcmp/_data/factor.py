"""A factor of a formula: one of the things that its terms multiply, with its coding as columns."""

from __future__ import annotations

import ast
import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from skcmp._common import PANDAS_LOCK, Floats, listing
from skcmp._data import misread
from skcmp._data.column import Column, read_column
from skcmp._data.computation import (
    Application,
    Constant,
    Labels,
    Node,
    Numbers,
    columns_read,
    explained,
)
from skcmp._data.formula import is_multiplier
from skcmp._data.levels import canonical, match_level, match_levels
from skcmp._data.table import Table
from skcmp._data.translation import Translator

#: One column of a factor. For numbers, its position among them. For a category, the position of the
#: level whose dummy it is, or else its value at each level.
Selector: TypeAlias = int | tuple[float, ...]
_RENAMING = (".map", ".replace")


@dataclass(frozen=True, eq=False)
class Factor:
    """Numbers in one or more columns, or a category.

    Attributes
    ----------
    name : as it is written, or the column's name for a category that is a column.
    levels : a category's labels on the rows that were fitted; None for numbers.
    training_levels : its labels on all the training rows.
    ignore_unknown : whether a label that is not among `levels` is 0 in all the factor's columns.
    """

    name: str
    node: Node
    levels: np.ndarray | None = None
    training_levels: np.ndarray | None = None
    ignore_unknown: bool = False

    @property
    def is_column(self) -> bool:
        return isinstance(self.node, Numbers | Labels)

    def labels(self, table: Table) -> Column:
        """A category's value on each row."""
        if isinstance(self.node, Numbers | Labels):
            return table[self.node.column]
        with explained(f"the term {self.name!r}"):
            values = self.node.evaluate(table, anchored=True)
            if isinstance(values, pd.Categorical):
                with PANDAS_LOCK:
                    return read_column(self.name, pd.Series(values))
            return read_column(self.name, np.broadcast_to(values, table.n_rows))

    def columns(self, table: Table) -> Callable[[Selector], Floats]:
        """A function that gives any of its columns, with NaN where it has no value."""
        if isinstance(self.node, Numbers) and self.levels is None:
            values = self.node.evaluate(table)
            return lambda selector: values
        if self.levels is None:
            with explained(f"the term {self.name!r}"):
                columns = list(_by_field(self.node.evaluate(table)).values())
                numbers = [np.asarray(column, dtype=np.float64) for column in columns]
            return lambda selector: numbers[selector]  # type: ignore[index]
        labels = self.labels(table)
        codes = labels.positions(self.levels)
        unknown = labels.missing if self.ignore_unknown else codes < 0
        has_gaps = unknown.any()

        def coded(selector: Selector) -> Floats:
            values = codes == selector if isinstance(selector, int) else np.r_[selector, 0][codes]
            return np.where(unknown, np.nan, values) if has_gaps else values

        return coded

    def refuse_unknown(self, table: Table) -> None:
        """Raise an error for a label that is not among the levels."""
        assert self.levels is not None
        labels = self.labels(table)
        unknown = labels.take(np.flatnonzero(labels.positions(self.levels) < 0))
        if unknown.missing.all():
            return
        subject = f"Column {self.name!r}" if self.is_column else f"The term {self.name!r}"
        known = self.levels if self.training_levels is None else self.training_levels
        in_training = (unknown.missing | (unknown.positions(known) >= 0)).all()
        where = " on any row of this equation" if in_training else ""
        raise ValueError(
            f"{subject} has the value {listing(unknown.distinct(), 5)}, which the fit did not "
            f"see{where}. It saw {listing(self.levels)}. Leave those rows out, or merge rare "
            "levels; handle_unknown='ignore' gives a regressor's new level no dummy."
        )


class Coding(NamedTuple):
    """A factor's columns, by what follows its name in theirs: all of them, and the reduced set.

    `reduced` is None unless the columns of `full` add up to one.
    """

    full: dict[str, Selector]
    reduced: dict[str, Selector] | None = None


def learn_factor(code: str, translator: Translator) -> tuple[Factor, Coding]:
    """The factor that this part of the translator's expression writes."""
    expression, table = translator.expression, translator.table
    name = expression.restore(code)
    if is_multiplier(code):
        return Factor(name, Constant(float(code))), Coding({"": 0})
    if expression.is_alias(code) and table[name].labels is None:
        return Factor(name, Numbers(name)), Coding({"": 0})
    with explained(f"the formula {expression.text!r}"):
        node, options = _translate(ast.parse(code.strip(), mode="eval").body, translator)
        is_column = isinstance(node, Numbers | Labels)
        values = None if is_column else node.evaluate(table)
    if isinstance(node, Numbers | Labels):
        column = table[node.column]
        if options is None and column.labels is None:
            return Factor(name, node), Coding({"": 0})
        if options is None:
            misread.refuse_as_regressor(column)
            translator.comparisons.doubts += misread.partly_labelled(column)
        name = node.column
    elif options is None and _is_numeric(values):
        return Factor(name, node), _numeric_coding(node, values)
    factor = learn_levels(Factor(name, node), table)
    assert factor.levels is not None
    with explained(f"the formula {expression.text!r}"):
        return factor, _category_coding(factor.levels, **options or {})


def learn_levels(factor: Factor, table: Table) -> Factor:
    """The factor as a category, with its levels on these rows and on all the training rows."""
    labels = factor.labels(table)
    labels.refuse_unclean_labels()
    levels = training_levels = _in_inherited_order(labels, factor.node, table)
    if table.whole is not table:
        rows = table.whole.select(~table.whole.incomplete(columns_read(factor.node)))
        # Rows that the equation does not use may hold anything.
        with contextlib.suppress(ValueError):
            training_levels = factor.labels(rows).distinct()
    return replace(factor, levels=levels, training_levels=training_levels)


def _in_inherited_order(labels: Column, node: Node, table: Table) -> np.ndarray:
    """The levels. As in pandas, a category keeps its order when it is masked or renamed."""
    levels, source, renamed = labels.distinct(), node, False
    while isinstance(source, Application) and _keeps_categories(source):
        renamed |= source.function in _RENAMING
        source = source.arguments[0]
    if source is node or not isinstance(source, Labels):
        return levels
    column = table[source.column]
    originals = column.distinct()
    if renamed:
        pairs = np.unique([column.positions(originals), labels.positions(levels)], axis=1)
        one_to_one = pairs.shape[1] == len(originals) == len(levels) and pairs.min() >= 0
        return levels[pairs[1]] if one_to_one else levels
    places = match_levels(list(levels), originals)
    return levels[np.argsort(places)] if (places >= 0).all() else levels


def _keeps_categories(node: Application) -> bool:
    if node.function == ".astype":
        dtype = (*node.arguments, *node.keywords.values())[1]
        return isinstance(dtype, Constant) and dtype.value == "category"
    return node.function in (*_RENAMING, ".where", ".mask", ".fillna")


def _translate(syntax: ast.expr, translator: Translator) -> tuple[Node, dict[str, Any] | None]:
    """The factor's values, and the options of ``C()`` if that is around them."""
    match syntax:
        case ast.Call(ast.Name("I"), [inner], []):
            return _translate(inner, translator)
        case ast.Call(ast.Name("C"), [inner, *settings], keywords) if len(settings) <= 1:
            written = [("contrasts", setting) for setting in settings]
            written += [(str(keyword.arg), keyword.value) for keyword in keywords]
            options = {option: translator.constant(value) for option, value in written}
            return _translate(inner, translator)[0], options
    node = translator.translate(syntax)
    if isinstance(node, Constant):
        raise ValueError(
            f"{translator.expression.restore(ast.unparse(syntax))!r} is not made from each row's "
            "own values. Add it to the data as a column, or multiply by a number inside I()."
        )
    if isinstance(node, Application) and node.function == "hashed":
        count = (*node.arguments, *node.keywords.values())[1].evaluate(translator.table)
        return node, {"levels": range(count), "spans_intercept": False}
    if isinstance(node, Application) and node.function == "list":
        raise ValueError("a list is not a term. Join the columns with +.")
    return node, None


def _is_numeric(values: Any) -> bool:
    first = np.asarray(next(iter(_by_field(values).values())))
    return first.dtype.kind in "biuf" and not isinstance(values, pd.Categorical)


def _by_field(values: Any) -> dict[Any, Any]:
    """The columns of a numeric factor, by the numbers in their names; None for a lone column."""
    if isinstance(values, dict):
        return dict(values)
    array = np.asarray(values)
    if array.ndim < 2:
        return {None: array}
    names = getattr(getattr(values, "__formulaic_metadata__", None), "column_names", None)
    return dict(zip(names or range(array.shape[1]), array.T, strict=True))


def _numeric_coding(node: Node, values: Any) -> Coding:
    fields = list(_by_field(values))
    full: dict[str, Selector] = {
        "" if field is None else f"[{field}]": position for position, field in enumerate(fields)
    }
    spans = isinstance(node, Application) and node.function == "bs" and 0 in fields
    return Coding(full, dict(list(full.items())[1:]) if spans else None)


def _category_coding(
    occurring: np.ndarray, contrasts: Any = None, levels: Any = None, spans_intercept: bool = True
) -> Coding:
    """The columns for ``C(x, contrasts, levels=, spans_intercept=)``."""
    labels = [canonical(x) if isinstance(x, np.generic) else x for x in occurring]
    if levels is not None:
        places = [match_level(level, occurring) for level in levels]
        if unlisted := [label for place, label in enumerate(labels) if place not in places]:
            raise ValueError(f"the data have the value {listing(unlisted)}, which levels= lacks.")
        labels = list(levels)
    else:
        places = list(range(len(labels)))
    if contrasts is None and levels is None:
        texts = [_level_text(label) for label in labels]
        full: dict[str, Selector] = {f"[{text}]": place for place, text in enumerate(texts)}
        reduced: dict[str, Selector] = {f"[T.{text}]": k for k, text in enumerate(texts) if k}
    else:
        scheme = _contrasts(contrasts, labels)
        full, reduced = (_contrast_columns(scheme, labels, places, r) for r in (False, True))
    return Coding(full, reduced if spans_intercept else None)


def _contrasts(written: Any, labels: list[Any]) -> Any:
    """formulaic's object for the contrasts, with its base level matched to a label."""
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

    scheme = TreatmentContrasts if written is None else written
    scheme = scheme() if isinstance(scheme, type) else scheme
    if isinstance(scheme, TreatmentContrasts) and scheme.base is not TreatmentContrasts().base:
        position = match_level(scheme.base, np.fromiter(labels, dtype=object))
        if position < 0:
            raise ValueError(
                f"the base level {listing([scheme.base])} is not among the levels on the "
                f"equation's rows, which are {listing(labels)}."
            )
        return replace(scheme, base=labels[position])
    return scheme if isinstance(scheme, Contrasts) else CustomContrasts(scheme)


def _contrast_columns(
    scheme: Any, labels: list[Any], places: list[int], reduced: bool
) -> dict[str, Selector]:
    """`places` holds each label's position among the levels that occur, or -1."""
    if reduced and len(labels) == 1:
        return {}
    with PANDAS_LOCK:
        matrix = np.asarray(scheme.get_coding_matrix(labels, reduced), dtype=np.float64)
    by_level = matrix[[places.index(place) for place in range(max(places) + 1)]]
    template = scheme.get_factor_format(labels, reduced)
    columns: dict[str, Selector] = {}
    for field, values in zip(
        scheme.get_coding_column_names(labels, reduced), by_level.T, strict=True
    ):
        is_dummy = np.count_nonzero(values) == 1 and values.sum() == 1
        selector = int(values.argmax()) if is_dummy else tuple(values.tolist())
        columns[template.format(name="", field=_level_text(field))] = selector
    return columns


def _level_text(label: Any) -> str:
    text = str(label)
    whole = text.removesuffix(".0")
    return whole if whole.removeprefix("-").isdigit() else text
