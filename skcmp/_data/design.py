"""Design matrices from the right side of a formula."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skcmp._common import Floats, Mask, check_limit, label_text, listing
from skcmp._data import misread
from skcmp._data.computation import Labels, Numbers, columns_read, definition, thresholds
from skcmp._data.expression import Expression
from skcmp._data.factor import Coding, Factor, Selector, learn_factor, learn_levels
from skcmp._data.formula import Coded, Product, full_rank_codings, is_multiplier, read_terms
from skcmp._data.levels import canonical
from skcmp._data.table import Table
from skcmp._data.translation import Translator
from skcmp._reporting.findings import Finding, announce
from skcmp.exceptions import CollinearityWarning


@dataclass(frozen=True)
class Term:
    """One column of a design, which has one coefficient.

    Attributes
    ----------
    base_name : its name before any split, such as ``C(race)[T.b]``.
    reads : the columns that it is made from, with the column of a split.
    formula_term : the term of the formula that it belongs to, such as ``C(race)``.
    parts : what it is the product of: positions among the design's factors, and a column of each.
    plain : whether it is a numeric column as itself.
    level : the level of the split that it applies to; None without a split.
    is_intercept : whether it is the constant of one level of a split.
    """

    base_name: str
    reads: frozenset[str]
    formula_term: str
    parts: tuple[tuple[int, Selector], ...] = ()
    plain: bool = False
    level: Any = None
    is_intercept: bool = False

    @property
    def name(self) -> str:
        """As in its parameter's name."""
        if self.level is None:
            return self.base_name
        return f"[{label_text(self.level)}].{self.base_name}"


@dataclass(frozen=True, eq=False)
class Design:
    """What a formula learned from the training rows; it keeps none of them.

    Attributes
    ----------
    factors : what the terms multiply. A category that no term uses only checks its labels.
    terms : the rows of `matrix` after the first, which is always all ones.
    intercept : whether the row of ones has a coefficient.
    split : a column whose levels each get their own copy of all terms.
    """

    expression: Expression
    factors: tuple[Factor, ...]
    terms: tuple[Term, ...]
    intercept: bool
    split: str | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        return self.expression.columns + ((self.split,) if self.split else ())

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(term.name for term in self.terms)

    @cached_property
    def levels(self) -> dict[str, np.ndarray]:
        """For each column that is coded as categories, its labels."""
        columns = (factor for factor in self.factors if factor.is_column)
        return {factor.name: factor.levels for factor in columns if factor.levels is not None}

    @cached_property
    def transforms(self) -> bool:
        """Whether any term, before a split, is more than a numeric column as itself."""
        factors = self.factors[:-1] if self.split else self.factors
        interacts = any(len(term.parts) > 1 + bool(self.split) for term in self.terms)
        return interacts or any(f.levels is not None or not f.is_column for f in factors)

    def plain_term(self, column: str) -> int | None:
        """The position in `terms` of a numeric column that enters only as itself."""
        users = [position for position, term in enumerate(self.terms) if column in term.reads]
        return users[0] if len(users) == 1 and self.terms[users[0]].plain else None

    def term_definition(self, position: int) -> frozenset[Any]:
        """Equal for two terms only if they are the same function of the data."""
        parts = []
        for index, selector in self.terms[position].parts:
            factor, column = self.factors[index], selector
            if factor.levels is not None:
                labels = list(map(canonical, factor.levels))
                dummy = isinstance(selector, int)
                column = labels[selector] if dummy else (tuple(labels), selector)  # type: ignore
            parts.append((definition(factor.node), factor.levels is None, column))
        return frozenset((part, parts.count(part)) for part in parts)

    def thresholds(self, column: str) -> list[float]:
        """The numbers with which a term compares the column, in order."""
        return sorted({limit for f in self.factors for limit in thresholds(f.node, column)})

    def split_by(self, column: str, levels: np.ndarray) -> Design:
        """Give each level of `column` its own coefficients, named ``[level].term``."""
        constant = Term("Intercept", frozenset(), "Intercept", is_intercept=True)
        terms = tuple(
            replace(
                term,
                reads=term.reads | {column},
                parts=(*term.parts, (len(self.factors), code)),
                plain=False,
                level=level,
            )
            for code, level in enumerate(levels)
            for term in (constant,) * self.intercept + self.terms
        )
        factors = (*self.factors, Factor(column, Labels(column), levels, levels))
        return Design(self.expression, factors, terms, intercept=False, split=column)

    def unfitted(self, table: Table) -> dict[str, Mask]:
        """By category, the rows whose level was in the training data but not on the fitted rows."""
        masks = {}
        for factor in self._strict_categories():
            assert factor.levels is not None and factor.training_levels is not None  # noqa: PT018
            columns = columns_read(factor.node)
            if len(factor.training_levels) > len(factor.levels) and all(
                c in table for c in columns
            ):
                mask = ~table.incomplete(columns)
                labels = factor.labels(table.select(mask))
                known = labels.positions(factor.training_levels) >= 0
                mask[mask.copy()] = known & (labels.positions(factor.levels) < 0)
                masks[factor.name] = mask
        return {name: mask for name, mask in masks.items() if mask.any()}

    def _strict_categories(self) -> list[Factor]:
        return [f for f in self.factors if f.levels is not None and not f.ignore_unknown]

    def matrix(self, table: Table) -> Floats:
        """Shape (1 + terms, rows), for rows with no missing value; anything odd is an error."""
        for factor in self._strict_categories():
            factor.refuse_unknown(table)
        matrix = self._evaluate(table, self.terms)
        if self.transforms and not np.isfinite(matrix).all():
            row = int(np.argmin(np.isfinite(matrix).all(axis=1)))
            raise ValueError(
                f"The term {self.names[row - 1]!r} is infinite or undefined on "
                f"{np.count_nonzero(~np.isfinite(matrix[row])):,} rows. Change the term, or leave "
                "those rows out."
            )
        return matrix

    def matrix_with_gaps(self, table: Table, terms: Iterable[int] | None = None) -> Floats:
        """As `matrix`, but NaN on rows with a missing value or an unseen level.

        With the positions of some `terms`, only those rows, which need only the columns they read.
        """
        chosen = self.terms if terms is None else [self.terms[position] for position in terms]
        columns = self.columns if terms is None else set().union(*(term.reads for term in chosen))
        usable = ~table.incomplete(columns)
        for factor in self._strict_categories():
            if factor.is_column and factor.name in columns and factor.levels is not None:
                usable &= factor.labels(table).positions(factor.levels) >= 0
        if usable.all():
            matrix = self._evaluate(table, chosen)
        else:
            matrix = np.full((1 + len(chosen), table.n_rows), np.nan)
            if usable.any():
                matrix[:, usable] = self._evaluate(table.select(usable), chosen)
        return matrix if terms is None else matrix[1:]

    def _evaluate(self, table: Table, terms: Sequence[Term]) -> Floats:
        matrix = np.empty((1 + len(terms), table.n_rows))
        matrix[0] = 1.0
        used = dict.fromkeys(index for term in terms for index, _ in term.parts)
        columns = {index: self.factors[index].columns(table) for index in used}
        with np.errstate(all="ignore"):
            for row, term in zip(matrix[1:], terms, strict=True):
                first, *others = (columns[index](selector) for index, selector in term.parts)
                row[:] = first
                for values in others:
                    row *= values
        return matrix


def learn_design(expression: Expression, table: Table, constant: bool = True) -> Design:
    """Learn levels and transforms from `table`, which has no missing value in these columns.

    With ``constant=False`` the model has no use for an intercept (ordered cuts take its place),
    yet each category still loses its base level.
    """
    check_limit("parameters", len(expression.columns), "Use fewer regressors.")
    products = read_terms(expression, force_intercept=not constant)
    intercept = constant and () in products
    if (plain := _plain_columns(expression, products, table)) is not None:
        return _plain_design(expression, plain, intercept)
    translator = Translator(expression, table)
    factors, codings = {}, {}
    for code in dict.fromkeys(itertools.chain(*products)):
        factors[code], codings[code] = learn_factor(code, translator)
    spanning = {code for code, coding in codings.items() if coding.reduced is not None}
    layout = dict(zip(products, full_rank_codings(products, spanning), strict=True))
    _check_width(expression, layout, codings)
    terms = tuple(_terms(expression, layout, factors, codings))
    every = [*factors.values(), *_inner_categories(list(factors.values()), table)]
    if expression.ignore_unknown:
        every = [replace(factor, ignore_unknown=True) for factor in every]
    announce(_findings(translator, list(factors.values()), terms))
    return Design(expression, tuple(every), terms, intercept)


def _plain_columns(
    expression: Expression, products: Sequence[Product], table: Table
) -> list[str] | None:
    """The terms' columns, if each term is a numeric column as itself."""
    terms = [product for product in products if product]
    if not all(len(term) == 1 and expression.is_alias(term[0]) for term in terms):
        return None
    columns = [expression.column_of(alias) for (alias,) in terms]
    return columns if all(table[name].labels is None for name in columns) else None


def _plain_design(expression: Expression, columns: list[str], intercept: bool) -> Design:
    """The usual case has nothing to learn, and small fits would feel the general way's cost."""
    ignore = expression.ignore_unknown
    factors = (Factor(name, Numbers(name), ignore_unknown=ignore) for name in columns)
    terms = (
        Term(name, frozenset([name]), name, ((k, 0),), plain=True) for k, name in enumerate(columns)
    )
    return Design(expression, tuple(factors), tuple(terms), intercept)


def _columns(coded: Coded, codings: dict[str, Coding]) -> dict[str, Selector]:
    coding = codings[coded.factor]
    return coding.reduced or {} if coded.reduced else coding.full


def _check_width(
    expression: Expression,
    layout: dict[Product, list[tuple[Coded, ...]]],
    codings: dict[str, Coding],
) -> None:
    """Refuse large categories, and their interactions, before their columns are made."""
    widths = {
        term: sum(math.prod(len(_columns(x, codings)) for x in product) for product in products)
        for term, products in layout.items()
    }
    widest = expression.restore(":".join(max(widths, key=widths.__getitem__, default=())))
    check_limit("parameters", sum(widths.values()), f"Its widest term is {widest!r}.")


def _terms(
    expression: Expression,
    layout: dict[Product, list[tuple[Coded, ...]]],
    factors: dict[str, Factor],
    codings: dict[str, Coding],
) -> Iterator[Term]:
    """The columns of each product of factors. Those of its first factor vary fastest."""
    position = {code: index for index, code in enumerate(factors)}
    written = {code: expression.restore(code) for code in factors}
    for term, products in layout.items():
        formula_term = ":".join(written[code] for code in term)
        multipliers = tuple((position[code], 0) for code in term if is_multiplier(code))
        for product in filter(None, products):
            codes = [coded.factor for coded in product]
            reads = frozenset(name for code in codes for name in columns_read(factors[code].node))
            only = codes[0] if len(codes) == 1 and not multipliers else None
            plain = bool(only and expression.is_alias(only) and factors[only].levels is None)
            choices = [_columns(coded, codings).items() for coded in reversed(product)]
            for choice in itertools.product(*choices):
                picked = dict(zip(codes, reversed(choice), strict=True))
                name = ":".join(written[code] + suffix for code, (suffix, _) in picked.items())
                parts = tuple((position[code], column) for code, (_, column) in picked.items())
                yield Term(name, reads, formula_term, parts + multipliers, plain)


def _inner_categories(factors: Sequence[Factor], table: Table) -> Iterator[Factor]:
    """Labelled columns that only functions read, as in ``I(region == 'north')``.

    They can be evaluated at any label of the training data, and a new one may be a slip.
    """
    coded = {factor.name for factor in factors if factor.is_column}
    for name in dict.fromkeys(name for factor in factors for name in columns_read(factor.node)):
        if name not in coded and table[name].labels is not None:
            misread.refuse_as_regressor(table[name])
            factor = learn_levels(Factor(name, Labels(name)), table)
            yield replace(factor, levels=factor.training_levels)


def _findings(
    translator: Translator, factors: Sequence[Factor], terms: Sequence[Term]
) -> Iterator[Finding]:
    text = translator.expression.text
    for doubt in dict.fromkeys(translator.comparisons.doubts):
        yield Finding(UserWarning, f"In the formula {text!r}: {doubt}")
    used = {index for term in terms for index, _ in term.parts}
    for index, factor in enumerate(factors):
        if factor.levels is not None and len(factor.levels) == 1 and index not in used:
            yield Finding(
                CollinearityWarning,
                f"In the formula {text!r}, {factor.name!r} is constant: it has only the value "
                f"{listing(factor.levels)} on the equation's rows, and so gets no coefficient. "
                "Leave it out, or check how it was read.",
            )
