"""The arguments of an estimator's methods, read into tables and columns.

Wherever one value for each row is wanted, a string stands for that column of X.
"""

from __future__ import annotations

import difflib
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcmp._common import Floats, listing
from skcmp._data.column import Column
from skcmp._data.containers import read_features, read_vector
from skcmp._data.table import Table
from skcmp._model.survey import SurveyColumns
from skcmp._model.weights import check_weights
from skcmp._reporting.findings import Finding, announce

#: scikit-learn's message about feature names lists this many of each kind.
_NAMES_SHOWN = 5
#: difflib's ratio from which a name is taken for a misspelling: one wrong letter in four.
_MISSPELLING = 0.75


@dataclass(frozen=True, eq=False)
class Columns:
    """What an estimator writes its equations for.

    `features` is X, and `outcomes` what the equations see in place of y. `reserved` are the columns
    of X that `fit` was told hold outcomes, weights or the design, and so are no default features.
    """

    features: Table
    outcomes: Table
    reserved: frozenset[str] = frozenset()

    @property
    def table(self) -> Table:
        return self.features.join(self.outcomes)


def column_names(argument: Any, features: Table) -> list[str]:
    """The columns of X that an argument names; none if it holds the values themselves.

    A list of strings may also be one label for each row. It is names if its length or its items
    say so.
    """
    if isinstance(argument, str):
        return [argument]
    if not isinstance(argument, list | tuple) or not all(isinstance(x, str) for x in argument):
        return []
    found = [name in features for name in argument]
    is_names = any(found) if len(argument) != features.n_rows else all(found)
    return list(argument) if is_names else []


def named_columns(role: str, names: Sequence[str], features: Table) -> Table:
    """These columns of X, in this order."""
    columns = [features[name] for name in features.resolve(names, role)]
    return Table({column.name: column for column in columns}, features.n_rows)


def renamed(table: Table, names: Sequence[str]) -> Table:
    """The table with other names, by position."""
    pairs = zip(table.names, names, strict=True)
    columns = {new: replace(table[old], name=new) for old, new in pairs}
    return Table(columns, table.n_rows, table.named)


def read_row_values(role: str, argument: Any, features: Table) -> Column | None:
    """One value for each row of X, from a vector or from a column's name."""
    if argument is None:
        return None
    names = column_names(argument, features)
    if not names:
        return read_vector(role, argument, features.n_rows)
    if len(names) > 1:
        raise ValueError(f"{role} must be one column, not {listing(names)}.")
    return named_columns(role, names, features)[names[0]]


def read_row_columns(role: str, argument: Any, features: Table) -> tuple[Column, ...]:
    """One or more values for each row of X: from names, a vector, a matrix or a list of vectors."""
    if argument is None:
        return ()
    if names := column_names(argument, features):
        table = named_columns(role, names, features)
        return tuple(table[name] for name in names)
    vectors = _as_vectors(argument, features.n_rows)
    if len(vectors) == 1:
        return (read_vector(role, vectors[0], features.n_rows),)
    return tuple(
        read_vector(f"{role}[{position}]", vector, features.n_rows)
        for position, vector in enumerate(vectors)
    )


def _as_vectors(argument: Any, n_rows: int) -> list[Any]:
    """The columns of a frame or a matrix; anything else is one vector, or a list of them."""
    if isinstance(argument, pd.DataFrame):
        return [column for _, column in argument.items()] or [argument]
    if hasattr(argument, "columns"):
        return [argument[name] for name in getattr(argument, "column_names", argument.columns)]
    if isinstance(argument, list | tuple) and argument and np.ndim(argument[0]) == 1:
        if len(argument) != n_rows:
            return list(argument)
        argument = np.array(argument, dtype=object)
    is_matrix = isinstance(argument, np.ndarray) and argument.ndim == 2 and argument.size
    return list(argument.T) if is_matrix else [argument]


class SurveyArguments(NamedTuple):
    """The keywords of `fit` that describe how the sample was drawn, as they were given."""

    clusters: Any = None
    strata: Any = None
    population: Any = None
    replicate_weights: Any = None

    def read(self, features: Table) -> SurveyColumns:
        return SurveyColumns(
            read_row_columns("clusters", self.clusters, features),
            read_row_values("strata", self.strata, features),
            read_row_values("population", self.population, features),
            read_row_columns("replicate_weights", self.replicate_weights, features),
        )


def read_row_weights(sample_weight: Any, features: Table) -> Floats | None:
    column = read_row_values("sample_weight", sample_weight, features)
    return None if column is None else check_weights(column)


def row_index(X: Any, n_rows: int) -> pd.Index:
    return X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(n_rows)


def read_like_fit(X: Any, known: list[str], named: bool, estimator: str) -> Table:
    """`X` for an estimator whose fit had the `known` columns, with made-up names unless `named`.

    Columns are found by name if both have names, and else by position. Where only one has them,
    the warnings are scikit-learn's.
    """
    table = read_features(X)
    if table.named and named:
        return table if table.names == known else table.prefaced(_differences(table.names, known))
    if table.named and _uses_made_up_names(table.names, known):
        return table
    if len(table.names) != len(known):
        raise ValueError(
            f"X has {len(table.names)} features, but {estimator} is expecting {len(known)} "
            "features as input."
        )
    if named:
        _warn(
            f"X does not have valid feature names, but {estimator} was fitted with feature names. "
            f"Its columns are taken to be {listing(known)}, in that order."
        )
    elif table.named:
        _warn(
            f"X has feature names, but {estimator} was fitted without feature names. Its columns "
            "are read by position."
        )
    return read_features(X, known)


def _uses_made_up_names(names: list[str], known: list[str]) -> bool:
    """Whether a frame means the fit's x0, x1, ..., and does not just happen to have some."""
    shared = set(names) & set(known)
    return len(shared) == len(known) if len(names) == len(known) else bool(shared)


def _differences(names: list[str], known: list[str]) -> str:
    """How X's names differ from the fit's, in scikit-learn's words; empty if none is absent."""
    unseen, absent = sorted(set(names) - set(known)), sorted(set(known) - set(names))
    if not absent:
        return ""
    lines = ["The feature names should match those that were passed during fit."]
    for heading, listed in (
        ("Feature names unseen at fit time:", unseen),
        ("Feature names seen at fit time, yet now missing:", absent),
    ):
        if listed:
            lines += [heading, *(f"- {name}" for name in listed[:_NAMES_SHOWN])]
            lines += ["- ..."] if len(listed) > _NAMES_SHOWN else []
    return "\n".join(lines) + "\n"


def warn_of_misspelling(names: list[str], known: list[str], modelled: Collection[str]) -> None:
    """A modelled regressor that X lacks is integrated out, so a wrong name would pass unheard."""
    for column in modelled:
        if column in names or column not in known:
            continue
        if (other := _stand_in(column, names, known)) is not None:
            _warn(
                f"X lacks the modelled column {column!r}, which is therefore integrated out, and "
                f"has {other!r}, which the fit did not see. Rename it if they are the same, and "
                "otherwise drop it."
            )


def _stand_in(column: str, names: list[str], known: list[str]) -> str | None:
    """A new column that is spelt nearly as the absent one, or that alone has taken its place."""
    unseen = {name.strip().casefold(): name for name in names if name not in known}
    if close := difflib.get_close_matches(column.casefold(), unseen, 1, _MISSPELLING):
        return unseen[close[0]]
    if len(unseen) == 1 and len(names) == len(known):
        in_its_place = names[known.index(column)]
        return None if in_its_place in known else in_its_place
    return None


def _warn(message: str) -> None:
    announce([Finding(UserWarning, message)])
