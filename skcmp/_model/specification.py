"""The equations parsed against the data's columns: what each one reads."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from skcmp._common import check_limit, listing, nearest
from skcmp._data.condition import Condition
from skcmp._data.expression import Expression
from skcmp._data.table import Table
from skcmp._model.dependence import Dependence
from skcmp.equations._equation import Equation


class Resolved(NamedTuple):
    """The parts of an equation that depend on the rows: what its `where` learned, and each right
    side with its column of availability, which for a choice may depend on the labels."""

    where: Condition | None
    right_sides: Sequence[tuple[str, str | None]]


@dataclass(frozen=True, eq=False)
class Specification:
    """An equation with its expressions parsed.

    Each of the `right_sides` is needed on the rows where its column in `availability` is 1, or on
    all if that is None. `refers_to` are the equations that they name in ``latent()``.
    """

    equation: Equation
    name: str
    outcomes: tuple[str, ...]
    right_sides: tuple[Expression, ...]
    availability: tuple[str | None, ...]
    where: Condition | None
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
    def indirect_columns(self) -> tuple[str, ...]:
        """Columns that move the outcome other than through a term of a right side."""
        return self.side_columns + self.equation._other_columns

    @property
    def regressors(self) -> tuple[str, ...]:
        """Every column that a prediction from this equation may read."""
        in_terms = (column for right_side in self.right_sides for column in right_side.columns)
        return tuple(dict.fromkeys([*in_terms, *self.indirect_columns]))

    @property
    def where_columns(self) -> tuple[str, ...]:
        return self.where.columns if self.where else ()


def specify(
    equations: Sequence[Equation],
    table: Table,
    ignore_unknown: bool = False,
    resolved: Sequence[Resolved] | None = None,
    limit: str = "equations",
) -> list[Specification]:
    """Parse the equations against the data's columns, and check that they fit together.

    A saved fit gives what was `resolved` from its rows; `table` then needs only the names.
    """
    check_limit(limit, len(equations), "Fit smaller systems; covariance='factor' allows the most.")
    names = [equation._name for equation in equations]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise ValueError(
            f"Several equations are called {listing(sorted(repeated))}. Give each its own name=."
        )
    parts = resolved or (_resolve(equation, table) for equation in equations)
    pairs = zip(equations, parts, strict=True)
    parsed = [_parse(equation, part, table, ignore_unknown) for equation, part in pairs]
    specifications = _with_references(parsed)
    return _with_references(_resolve_cycles(specifications))


def _resolve(equation: Equation, table: Table) -> Resolved:
    user = f"Equation {equation._name!r}"
    where = Condition.learn(equation.where, table, user) if equation.where else None
    return Resolved(where, equation._right_sides_in(table, where))


def _parse(
    equation: Equation, resolved: Resolved, table: Table, ignore_unknown: bool
) -> Specification:
    user = f"Equation {equation._name!r}"

    def without_latent(text: str) -> Expression:
        expression = Expression.parse(text, table, user, ignore_unknown)
        if expression.latent:
            raise ValueError(f"{user} has latent() in {text!r}; only a formula's right side can.")
        return expression

    where, sides = resolved
    specification = Specification(
        equation,
        equation._name,
        equation._outcomes,
        tuple(Expression.parse(text, table, user, ignore_unknown) for text, _ in sides),
        tuple(available for _, available in sides),
        where,
        without_latent(equation.scale) if equation.scale else None,
        {level: without_latent(text) for level, text in (equation.random or {}).items()},
    )
    for column in (*specification.outcomes, *specification.regressors, *specification.random):
        table.require(column, user)
    if both := set(specification.outcomes) & set(specification.regressors):
        raise ValueError(f"{user} has its own outcome, {listing(both)}, as a regressor. Remove it.")
    return specification


def _referent(name: str, specifications: Sequence[Specification]) -> int:
    """The equation that ``latent(name)`` belongs to, as ``party`` has ``party[2]``."""
    for k, other in enumerate(specifications):
        if name == other.name or name in other.equation._alternatives:
            return k
    for k, other in enumerate(specifications):
        if name.startswith(f"{other.name}[") and name.endswith("]"):
            return k
    known = [other.name for other in specifications]
    raise ValueError(f"latent({name}) names no equation. {nearest(name, known)}")


def _with_references(specifications: list[Specification]) -> list[Specification]:
    """The specifications with their `refers_to` filled in."""
    answer = []
    for k, reader in enumerate(specifications):
        names = [name for right_side in reader.right_sides for name in right_side.latent]
        refers_to = frozenset(_referent(name, specifications) for name in names)
        if k in refers_to:
            raise ValueError(f"Equation {reader.name!r} has its own latent outcome as a regressor.")
        if refers_to:
            _refuse_copulas(reader, [specifications[i] for i in sorted(refers_to)])
        answer.append(replace(reader, refers_to=refers_to))
    return answer


def _refuse_copulas(reader: Specification, referents: list[Specification]) -> None:
    """latent() joins normal latent outcomes, which a type with a copula does not have."""
    for member in (reader, *referents):
        if member.equation._is_copula:
            raise ValueError(
                f"Equation {reader.name!r} has a latent() term, or is part of a cycle, but "
                f"{member.name!r} is a {type(member.equation).__name__}, which takes no part in "
                "those. Use observed outcomes as regressors, in one direction, or a type whose "
                "error is normal."
            )


def _resolve_cycles(specifications: list[Specification]) -> list[Specification]:
    """Read a Linear outcome that is part of a cycle as latent(); refuse any other."""
    graph = Dependence(specifications)
    return [_without_cycles(graph, k) for k in range(len(specifications))]


def _without_cycles(graph: Dependence, k: int) -> Specification:
    reader = graph.specifications[k]
    for column in reader.regressors:
        for source in graph.modelled.get(column, ()):
            if k not in graph.upstream([source]):
                continue
            name = graph.specifications[source].name
            if graph.linear_equation(column) is None or column in reader.indirect_columns:
                cycle = [graph.specifications[i].name for i in graph.chain_of_causes(source, k)]
                raise ValueError(
                    f"The equations form a cycle: {' -> '.join([name, *cycle])}. Observed outcomes "
                    "must enter recursively; for a simultaneous system, write "
                    f"latent({name}) in equation {reader.name!r}."
                )
            sides = tuple(side.as_latent(column, name) for side in reader.right_sides)
            reader = replace(reader, right_sides=sides)
    return reader
