"""What each equation reads, and how the equations depend on each other."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skcmp._common import Mask, check_limit, listing, nearest
from skcmp._data.expression import Expression
from skcmp._data.table import Table
from skcmp.equations._alternatives import read_available
from skcmp.equations._equation import Equation


@dataclass(frozen=True, eq=False)
class Specification:
    """An equation with its expressions parsed.

    `right_sides` go with ``equation._right_sides``; `refers_to` are the equations that they name
    in ``latent()``.
    """

    equation: Equation
    name: str
    outcomes: tuple[str, ...]
    right_sides: tuple[Expression, ...]
    where: Expression | None
    scale: Expression | None
    random: dict[str, Expression]
    refers_to: frozenset[int] = frozenset()

    @property
    def side_columns(self) -> tuple[str, ...]:
        """Columns that move the latent outcome other than as its regressors."""
        equation = self.equation
        single = (equation.offset, equation.exposure, equation._coefficients_by)
        expressions = [*self.random.values(), *([self.scale] if self.scale else [])]
        return (
            *(column for column in single if column is not None),
            *equation._errors_by,
            *(column for expression in expressions for column in expression.columns),
        )

    @property
    def regressors(self) -> tuple[str, ...]:
        """Every column that a prediction from this equation may read."""
        own = (column for right_side in self.right_sides for column in right_side.columns)
        return tuple(dict.fromkeys([*own, *self.side_columns, *self.equation._other_columns]))

    @property
    def where_columns(self) -> tuple[str, ...]:
        return self.where.columns if self.where else ()


def reachable(start: Iterable[int], neighbours: Callable[[int], Iterable[int]]) -> set[int]:
    """`start`, and all that can be reached from it."""
    found, pending = set(start), list(start)
    while pending:
        new = set(neighbours(pending.pop())) - found
        found |= new
        pending.extend(new)
    return found


def specify(equations: Sequence[Equation], table: Table) -> list[Specification]:
    """Parse the equations against the data's columns, and check that they fit together."""
    check_limit("equations", len(equations), "Fit smaller systems.")
    names = [equation._name for equation in equations]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise ValueError(
            f"Several equations are called {listing(sorted(repeated))}. Give each its own name=."
        )
    specifications = _with_references([_parse(equation, table) for equation in equations])
    return _with_references(_resolve_cycles(specifications))


def _parse(equation: Equation, table: Table) -> Specification:
    user = f"Equation {equation._name!r}"

    def without_latent(text: str) -> Expression:
        expression = Expression.parse(text, table, user)
        if expression.latent:
            raise ValueError(f"{user} has latent() in {text!r}; only a formula's right side can.")
        return expression

    specification = Specification(
        equation,
        equation._name,
        equation._outcomes,
        tuple(Expression.parse(text, table, user) for text, _ in equation._right_sides),
        without_latent(equation.where) if equation.where else None,
        without_latent(equation.scale) if equation.scale else None,
        {level: without_latent(text) for level, text in (equation.random or {}).items()},
    )
    for column in (*specification.outcomes, *specification.regressors, *specification.random):
        table.require(column, user)
    if own := set(specification.outcomes) & set(specification.regressors):
        raise ValueError(f"{user} has its own outcome, {listing(own)}, as a regressor. Remove it.")
    return specification


def find_referent(name: str, specifications: Sequence[Specification]) -> int:
    """The equation that ``latent(name)`` belongs to."""
    for index, other in enumerate(specifications):
        if name == other.name or name in other.equation._alternatives:
            return index
    for index, other in enumerate(specifications):
        if re.fullmatch(re.escape(other.name) + r"\[.+\]", name):
            return index
    known = [other.name for other in specifications]
    raise ValueError(f"latent({name}) names no equation. {nearest(name, known)}")


def _with_references(specifications: list[Specification]) -> list[Specification]:
    answer = []
    for index, own in enumerate(specifications):
        names = [name for right_side in own.right_sides for name in right_side.latent]
        refers_to = frozenset(find_referent(name, specifications) for name in names)
        if index in refers_to:
            raise ValueError(f"Equation {own.name!r} has its own latent outcome as a regressor.")
        answer.append(replace(own, refers_to=refers_to))
    return answer


def modelled_by(specifications: Sequence[Specification]) -> dict[str, list[int]]:
    """For each outcome column, the equations that model it."""
    answer: dict[str, list[int]] = {}
    for index, specification in enumerate(specifications):
        for column in specification.outcomes:
            answer.setdefault(column, []).append(index)
    return answer


def _resolve_cycles(specifications: list[Specification]) -> list[Specification]:
    """Read a Linear outcome that is part of a cycle as latent(); refuse any other."""
    modelled = modelled_by(specifications)

    def parents(index: int) -> set[int]:
        own = specifications[index]
        return {k for column in own.regressors for k in modelled.get(column, ())} | own.refers_to

    answer = list(specifications)
    for index, own in enumerate(specifications):
        for column in own.regressors:
            for source in modelled.get(column, ()):
                if index not in reachable([source], parents):
                    continue
                other = specifications[source]
                linear = other.equation._is_linear and len(modelled[column]) == 1
                if not linear or column in own.side_columns + own.equation._other_columns:
                    cycle = [specifications[k].name for k in _path(source, index, parents)]
                    raise ValueError(
                        f"The equations form a cycle: {' -> '.join([other.name, *cycle[::-1]])}. "
                        "Observed outcomes must enter recursively; for a simultaneous system, "
                        f"write latent({other.name}) in equation {own.name!r}."
                    )
                sides = [side.as_latent(column, other.name) for side in answer[index].right_sides]
                answer[index] = replace(answer[index], right_sides=tuple(sides))
    return answer


def _path(start: int, end: int, neighbours: Callable[[int], set[int]]) -> list[int]:
    """A shortest way from `start` to `end`, which must exist."""
    routes, seen = [[start]], {start}
    while routes[0][-1] != end:
        route = routes.pop(0)
        new = sorted(neighbours(route[-1]) - seen)
        seen.update(new)
        routes += [[*route, step] for step in new]
    return routes[0]


def latent_closure(index: int, specifications: Sequence[Specification]) -> set[int]:
    """An equation, and all whose latent outcomes enter it, directly or not."""
    return reachable([index], lambda k: specifications[k].refers_to)


def select_rows(
    specifications: Sequence[Specification], table: Table, active: Mask, missing: str
) -> Mask:
    """The rows that each equation uses, (equations, rows), among the `active` ones."""
    present = np.empty((len(specifications), table.n_rows), dtype=bool)
    for index, own in enumerate(specifications):
        rows = active & own.where.holds(table) if own.where else active.copy()
        rows[rows.copy()] = own.equation._present(table.select(rows))
        for column, needed in _required(index, specifications, table, rows):
            gaps = table[column].missing & needed
            if missing == "raise" and gaps.any():
                raise ValueError(
                    f"Column {column!r} is missing (NaN) on {gaps.sum():,} of the {rows.sum():,} "
                    f"rows that equation {own.name!r} uses. Fill it in, or pass missing='drop' to "
                    "take those rows out of the equation."
                )
            rows = rows & ~gaps
        present[index] = rows
    _refuse_overlap(specifications, present)
    return present


def _required(
    index: int, specifications: Sequence[Specification], table: Table, rows: Mask
) -> Iterable[tuple[str, Mask]]:
    """Each column that the equation needs, with the rows on which it does."""
    yield from ((column, rows) for column in specifications[index].equation._availability)
    for member in sorted(latent_closure(index, specifications)):
        other = specifications[member]
        for expression, (_, available) in zip(
            other.right_sides, other.equation._right_sides, strict=True
        ):
            needed = rows.copy()
            if available is not None and member == index:
                needed &= ~table[available].missing
                needed[needed.copy()] = read_available(available, table.select(needed))
            yield from ((column, needed) for column in expression.columns)
        yield from ((column, rows) for column in (*other.side_columns, *other.random))


def _refuse_overlap(specifications: Sequence[Specification], present: Mask) -> None:
    for column, members in modelled_by(specifications).items():
        if len(members) > 1 and (count := np.count_nonzero(present[members].sum(axis=0) > 1)):
            raise ValueError(
                f"The equations {listing(specifications[k].name for k in members)} all model "
                f"{column!r}, and share {count:,} rows. Give each a where= that the others exclude."
            )
