"""Design matrices from the right side of a formula."""

from __future__ import annotations

import itertools
import math
import re
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from skcmp._common import Floats, Mask, check_limit, label_text
from skcmp._data.expression import LATENT_ALIAS, Expression
from skcmp._data.table import Table

_SUM_OF_NAMES = re.compile(r"(?:(?:^|\+)(?:skcmp_(?:latent_)?\d+_|[01])|-1)+")
_CATEGORY_CALL = re.compile(r"C\((skcmp_\d+_)[,)]")


@dataclass(frozen=True)
class Term:
    """One column of a design, which has one coefficient.

    Attributes
    ----------
    base_name : its name before any split, such as ``C(race)[T.b]``.
    reads : the columns that it is made from, with the column of a split.
    formula_term : the term of the formula that it belongs to, such as ``C(race)``.
    plain : whether it is a numeric column as itself.
    level : the level of the split that it applies to; None without a split.
    is_intercept : whether it is the constant of one level of a split.
    """

    base_name: str
    reads: frozenset[str]
    formula_term: str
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
    terms : the rows of `matrix` after the first, which is always all ones.
    intercept : whether the row of ones has a coefficient.
    levels : for each column that is coded as categories, its labels.
    labelled : those of them that are categories by type, and not only through ``C()``.
    spec : formulaic's record, or None where the terms are the columns themselves.
    split : a column whose levels each get their own copy of all terms.
    training_levels : as `levels`, on all the training rows and not only on the equation's.
    """

    expression: Expression
    terms: tuple[Term, ...]
    intercept: bool
    levels: dict[str, np.ndarray] = field(default_factory=dict)
    labelled: tuple[str, ...] = ()
    spec: Any = None
    split: str | None = None
    training_levels: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(term.name for term in self.terms)

    @property
    def transforms(self) -> bool:
        """Whether any term is more than a numeric column as itself."""
        return self.spec is not None

    def term_definition(self, position: int) -> Any:
        """Equal for two terms only if they are the same function of the data."""
        term = self.terms[position]
        return term.name, None if term.plain else repr(self.spec and self.spec.transform_state)

    def unfitted(self, table: Table) -> dict[str, Mask]:
        """By column, the rows whose level was in the training data but not on this one's rows."""
        masks = {
            name: (table[name].positions(levels) >= 0)
            & (table[name].positions(self.levels[name]) < 0)
            for name, levels in self.training_levels.items()
            if name in table
        }
        return {name: mask for name, mask in masks.items() if mask.any()}

    @property
    def columns(self) -> tuple[str, ...]:
        return self.expression.columns + ((self.split,) if self.split else ())

    def plain_term(self, column: str) -> int | None:
        """The position in `terms` of a numeric column that enters only as itself."""
        users = [position for position, term in enumerate(self.terms) if column in term.reads]
        return users[0] if len(users) == 1 and self.terms[users[0]].plain else None

    def split_by(self, column: str, levels: np.ndarray) -> Design:
        """Give each level of `column` its own coefficients, named ``[level].term``."""
        constant = Term("Intercept", frozenset(), "Intercept", is_intercept=True)
        terms = (constant,) * self.intercept + self.terms
        return replace(
            self,
            terms=tuple(
                replace(term, reads=term.reads | {column}, plain=False, level=level)
                for level in levels
                for term in terms
            ),
            intercept=False,
            levels={**self.levels, column: levels},
            split=column,
        )

    def matrix(self, table: Table) -> Floats:
        """Shape (1 + terms, rows), for rows with no missing value; anything odd is an error."""
        for column, levels in self.levels.items():
            table[column].encode(levels)
        matrix = self._evaluate(table)
        if self.spec is not None and not np.isfinite(matrix).all():
            term, counts = np.unique(np.nonzero(~np.isfinite(matrix))[0], return_counts=True)
            raise ValueError(
                f"The term {self.names[term[0] - 1]!r} is infinite or undefined on {counts[0]:,} "
                "rows. Change the term, or leave those rows out."
            )
        return matrix

    def matrix_with_gaps(self, table: Table) -> Floats:
        """As `matrix`, but NaN on rows with a missing value or an unseen level."""
        usable = ~table.incomplete(self.columns)
        for column, levels in self.levels.items():
            usable &= table[column].positions(levels) >= 0
        if usable.all():
            return self._evaluate(table)
        matrix = np.full((1 + len(self.terms), table.n_rows), np.nan)
        if usable.any():
            matrix[:, usable] = self._evaluate(table.select(usable))
        return matrix

    def _evaluate(self, table: Table) -> Floats:
        if self.spec is None:
            matrix = np.empty((1 + len(self.expression.columns), table.n_rows))
            matrix[0] = 1.0
            for row, column in enumerate(self.expression.columns, 1):
                matrix[row] = table[column].numbers()
        else:
            frame = _frame(self.expression, table, self.levels, self.labelled)
            values = np.asarray(_run(self.expression, self.spec, frame), dtype=np.float64).T
            has_ones = self.spec.column_names[:1] == ("Intercept",)
            matrix = np.vstack([np.ones(table.n_rows), values[has_ones:]])
        return self._copies(matrix, table) if self.split else matrix

    def _copies(self, matrix: Floats, table: Table) -> Floats:
        assert self.split is not None
        levels = self.levels[self.split]
        level = table[self.split].positions(levels)
        own = matrix[-(len(self.terms) // len(levels)) :]
        return np.vstack([matrix[0], *(own * (level == code) for code in range(len(levels)))])


def learn_design(expression: Expression, table: Table, constant: bool = True) -> Design:
    """Learn levels and transforms from `table`, which has no missing value in these columns.

    With ``constant=False`` the model has no use for an intercept (ordered cuts take its place),
    yet each category still loses its base level.
    """
    check_limit("parameters", len(expression.columns), "Use fewer regressors.")
    labelled = tuple(name for name in expression.columns if table[name].labels is not None)
    compact = expression.code.replace(" ", "")
    if labelled or not _SUM_OF_NAMES.fullmatch(compact):
        return _learn_with_formulaic(expression, table, labelled, constant)
    switches = re.findall(r"(?:^|\+)[01](?!\w)|-1", compact)
    intercept = constant and (not switches or switches[-1] in ("1", "+1"))
    terms = tuple(Term(name, frozenset([name]), name, plain=True) for name in expression.columns)
    return Design(expression, terms, intercept)


def _learn_with_formulaic(
    expression: Expression, table: Table, labelled: tuple[str, ...], constant: bool
) -> Design:
    formula = _formula(expression, constant)
    levels = _learn_levels(expression, formula, table, labelled)
    _check_width(expression, formula, levels)
    frame = _frame(expression, table, levels, labelled)
    learned = _run(expression, formula, frame, output="numpy", na_action="ignore")
    spec = learned.model_spec
    _check_row_by_row(expression, spec, frame, np.asarray(learned, dtype=np.float64))
    terms = []
    for term, positions in spec.term_indices.items():
        for name in (spec.column_names[position] for position in positions):
            if name != "Intercept":
                shown, reads = _shown_name(expression, term, name), expression.reads(str(term))
                terms.append(Term(shown, reads, expression.restore(str(term)), reads == {shown}))
    intercept = constant and "Intercept" in spec.column_names
    everywhere = {name: table.whole[name].distinct() for name in levels}
    return Design(expression, tuple(terms), intercept, levels, labelled, spec, None, everywhere)


def _learn_levels(
    expression: Expression, formula: Any, table: Table, labelled: tuple[str, ...]
) -> dict[str, np.ndarray]:
    """The labels of the columns that are categories, by type or through ``C()``."""
    factors = {factor.expr for term in formula for factor in term.factors}
    called = {found[1] for factor in factors if (found := _CATEGORY_CALL.match(factor))}
    levels = {}
    for name in expression.columns:
        if expression.alias(name) in called:
            table[name].refuse_unclean_labels()
        elif name in labelled:
            table[name].check_usable_as_category()
        else:
            continue
        levels[name] = table[name].distinct()
    return levels


def _shown_name(expression: Expression, term: Any, name: str) -> str:
    """A column of `term` under the data's own names; labels stay as they are, but for ``.0``."""
    factors = "|".join(re.escape(factor.expr) for factor in term.factors)
    name = re.sub(r"(\[(?:T\.)?-?\d+)\.0\]", r"\1]", name)
    return re.sub(rf"(?:^|:)(?:{factors})(?=[\[:]|$)", lambda at: expression.restore(at[0]), name)


def _formula(expression: Expression, constant: bool) -> Any:
    """The parsed terms, without the ``latent()`` ones."""
    from formulaic import Formula, SimpleFormula

    problem = f"Cannot read the formula {expression.text!r}"
    parts = "Random effects go in random=, and instruments in an equation of their own."
    try:
        parsed = Formula(expression.code if constant else f"{expression.code} + 1")
    except Exception as error:
        reason = expression.restore(str(error).splitlines()[0])
        advice = f" {parts}" if "|" in reason else ""
        raise ValueError(f"{problem}: {reason}{advice}") from error
    if not isinstance(parsed, SimpleFormula):
        raise ValueError(f"{problem}: it has a '|' or a second '~'. {parts}")
    _refuse_bare_power(expression)
    structural_coefs = [str(term) for term in parsed if LATENT_ALIAS.search(str(term))]
    if len(structural_coefs) != len(expression.latent) or not all(
        map(LATENT_ALIAS.fullmatch, structural_coefs)
    ):
        raise ValueError(
            f"In {expression.text!r}, latent() cannot be interacted, transformed or subtracted, "
            "and nor can an outcome that is part of a cycle. Add it as a term of its own."
        )
    return Formula([term for term in parsed if str(term) not in structural_coefs])


def _refuse_bare_power(expression: Expression) -> None:
    """formulaic reads ``x**2`` as x interacted with itself, which is x."""
    from formulaic.parser.algos import tokenize

    tokens = [str(token) for token in tokenize(expression.code)]
    for base, operator in itertools.pairwise(tokens):
        if operator in ("**", "^") and base != ")":
            raise ValueError(
                f"In {expression.text!r}, a power of {expression.restore(base)!r} is only that "
                f"term itself. For its square, write I({expression.restore(base)}**2)."
            )


def _check_width(expression: Expression, formula: Any, levels: dict[str, np.ndarray]) -> None:
    """Refuse large categories, and their interactions, before their columns are made."""
    widths = {}
    for term in map(str, formula):
        used = expression.reads(term) & set(levels)
        widths[term] = math.prod(len(levels[name]) - 1 for name in used)
    widest = expression.restore(max(widths, key=widths.__getitem__, default=""))
    check_limit("parameters", sum(widths.values()), f"Its widest term is {widest!r}.")


def _check_row_by_row(expression: Expression, spec: Any, frame: pd.DataFrame, full: Floats) -> None:
    """Refuse terms such as ``I(x - x.mean())``, which would change with the batch predicted."""
    if len(frame) < 3 or not np.isfinite(full).all():
        return
    rows = np.linspace(len(frame) - 1, 1, min(7, len(frame) - 1)).astype(int)
    part = _run(expression, spec, frame.iloc[rows].reset_index(drop=True))
    if not np.allclose(np.asarray(part, dtype=np.float64), full[rows], rtol=1e-9, atol=1e-12):
        raise ValueError(
            f"A term in {expression.text!r} depends on other rows, so predictions would too. "
            "Use center(), scale() or poly(), or add the term to the data as a column."
        )


def _frame(
    expression: Expression, table: Table, levels: dict[str, np.ndarray], labelled: tuple[str, ...]
) -> pd.DataFrame:
    """The columns under their aliases, in the types that they had in training."""
    columns: dict[str, Any] = {}
    for name in expression.columns:
        if name in levels:
            codes = table[name].positions(levels[name])
            values: Any = levels[name][codes]
            if name in labelled:
                values = pd.Categorical.from_codes(codes, levels[name], ordered=True)
        else:
            values = table[name].numbers()
        columns[expression.alias(name)] = values
    return pd.DataFrame(columns, index=pd.RangeIndex(table.n_rows))


def _run(expression: Expression, recipe: Any, frame: pd.DataFrame, **options: Any) -> Any:
    from formulaic.errors import DataMismatchWarning

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            return recipe.get_model_matrix(frame, context={}, **options)
    except Exception as error:
        reason = expression.restore(str(error))
        raise ValueError(f"Cannot evaluate the formula {expression.text!r}: {reason}") from error
