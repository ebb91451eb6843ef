"""Which modelled outcomes a prediction involves, in what role, and in what order.

An outcome is *held* when its errors are conditioned on what `X` shows, and *drawn* when it is
integrated over: a subject of the prediction, part of an event, or a regressor that `X` lacks. Any
other modelled regressor is just a column.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

from skcmp._common import listing
from skcmp._model.specification import latent_closure
from skcmp._model.system import System
from skcmp._prediction.events import Event, Variable, find_variable, parse_event, variable_of_column
from skcmp._prediction.tables import Scenario


@dataclass(frozen=True)
class PlanStep:
    """`parents` are the drawn variables that this one reads. `factual` says that its bounds
    are taken from `X` as it was, even where a margin or a treatment has changed `X`."""

    variable: Variable
    conditioned: bool
    parents: frozenset[Variable]
    factual: bool

    @property
    def scenario(self) -> Scenario:
        return Scenario.FACTUAL if self.factual else Scenario.COUNTERFACTUAL


@dataclass(frozen=True, eq=False)
class Plan:
    """`solved` are the drawn Linear outcomes that enter only as themselves, by column: the reduced
    form integrates them out exactly."""

    steps: tuple[PlanStep, ...]
    subjects: tuple[Variable, ...]
    given: Event
    solved: dict[str, int]

    def check_movable(self) -> None:
        """Refuse to change `X` when a drawn variable would need two values at once."""
        earlier = {step.variable for step in self.steps if step.factual and not step.conditioned}
        moved = {parent for step in self.steps if not step.factual for parent in step.parents}
        if predicted := earlier & set(self.subjects):
            raise ValueError(
                f"{listing(sorted(v.name for v in predicted))} is predicted, yet it is a regressor "
                "of an outcome whose error is held, so it cannot move. Give that outcome's value "
                "as an event, or pass given=()."
            )
        if shared := earlier & moved:
            raise ValueError(
                f"{listing(sorted(v.name for v in shared))} is integrated out, yet it is a "
                "regressor both of the prediction and of an outcome whose error is held. Add it "
                "to X, or pass given=()."
            )

    def moved_equations(self, system: System) -> list[int]:
        """Those whose indices follow a change in `X`."""
        members = (k for step in self.steps if not step.factual for k in step.variable.members)
        return sorted({i for k in members for i in latent_closure(k, system.specifications)})

    def integrated_out_columns(self, system: System) -> set[str]:
        """The outcome columns whose values in `X` play no part."""
        members = {k for step in self.steps if not step.conditioned for k in step.variable.members}
        return {column for column, own in system.modelled.items() if members >= set(own)}


def columns_read(system: System, variable: Variable) -> set[str]:
    """The columns that a variable's distribution depends on."""
    specifications = system.specifications
    members = {i for k in variable.members for i in latent_closure(k, specifications)}
    columns = {column for i in members for column in specifications[i].regressors}
    if len(variable.members) > 1:
        for own in (specifications[k] for k in variable.members):
            columns |= set(own.where_columns) - set(own.outcomes)
    return columns


def parents_of(system: System, variable: Variable) -> set[Variable]:
    return {
        variable_of_column(system, c)
        for c in columns_read(system, variable)
        if c in system.modelled
    }


def depends_on(system: System, variable: Variable, column: str) -> bool:
    """Whether the column moves the variable, directly or through other outcomes."""
    causes, pending = {variable}, [variable]
    while pending:
        new = parents_of(system, pending.pop()) - causes
        causes |= new
        pending += new
    return any(column in columns_read(system, cause) for cause in causes)


def endogenous_regressors(
    system: System, subjects: Iterable[Variable], columns: Collection[str]
) -> list[Variable]:
    """The modelled outcomes in `columns` that are the subjects' observed regressors, or theirs."""
    upstream = system.upstream(k for subject in subjects for k in subject.members)
    read = [
        c
        for k in sorted(upstream)
        for c in system.specifications[k].regressors
        if c in system.modelled
    ]
    return list(dict.fromkeys(variable_of_column(system, c) for c in read if c in columns))


def make_plan(
    system: System, subjects: list[Variable], given: Any, columns: Collection[str]
) -> Plan:
    """Interpret `given`, for an `X` that has these columns."""
    if isinstance(given, Mapping):
        return plan_for(system, subjects, [], parse_event(system, given, "given"), columns)
    if isinstance(given, str) and given == "auto":
        conditioned = [
            v for v in endogenous_regressors(system, subjects, columns) if v not in subjects
        ]
        return plan_for(system, subjects, conditioned, {}, columns)
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ValueError(f"given must be 'auto', (), a list of equations or a dict, not {given!r}.")
    conditioned = list(dict.fromkeys(find_variable(system, name, "given") for name in given))
    for variable in conditioned:
        outcomes = system.specifications[variable.members[0]].outcomes
        if variable in subjects or not outcomes:
            raise ValueError(
                f"given cannot list {variable.name!r}: it is predicted, or is never observed."
            )
        if absent := [column for column in outcomes if column not in columns]:
            raise ValueError(
                f"given lists {variable.name!r}, but X has no column {listing(absent)}. Add it, "
                f"or give its value, as in given={{{variable.name!r}: 1}}."
            )
    return plan_for(system, subjects, conditioned, {}, columns)


def plan_for(
    system: System,
    subjects: list[Variable],
    conditioned: list[Variable],
    given: Event,
    columns: Collection[str],
) -> Plan:
    integrated_out = dict.fromkeys([*subjects, *given])
    parents: dict[Variable, frozenset[Variable]] = {}
    pending = [*conditioned, *integrated_out]
    while pending:
        variable = pending.pop(0)
        read = [c for c in sorted(columns_read(system, variable)) if c in system.modelled]
        own = [variable_of_column(system, c) for c in read]
        lacking = [
            v
            for c, v in zip(read, own, strict=True)
            if c not in columns and v not in integrated_out
        ]
        pending += dict.fromkeys(lacking)
        integrated_out |= dict.fromkeys(lacking)
        parents[variable] = frozenset(v for v in own if v in integrated_out)
    members = [k for variable in parents for k in variable.members]
    if len(set(members)) < len(members):
        raise ValueError("A prediction cannot involve both an outcome and one of its regimes.")
    order = _in_order(system, parents, conditioned)
    earlier = set(conditioned)
    for variable in reversed(order):
        earlier |= parents[variable] if variable in earlier else set()
    steps = tuple(PlanStep(v, v in conditioned, parents[v], v in earlier) for v in order)
    return Plan(steps, tuple(subjects), given, _solvable(system, steps, given))


def _in_order(
    system: System, parents: Mapping[Variable, frozenset[Variable]], conditioned: list[Variable]
) -> list[Variable]:
    """Parents first; among equals, the held ones first, and shares after those they depend on."""
    sorter, order = TopologicalSorter(parents), list[Variable]()
    try:
        sorter.prepare()
    except CycleError as error:
        names = listing(dict.fromkeys(variable.name for variable in error.args[1]))
        raise ValueError(
            f"{names} decide each other's regimes. Name one equation, or add them to X."
        ) from error
    while sorter.is_active():
        ready = sorted(
            sorter.get_ready(), key=lambda v: (v not in conditioned, v.is_share(system), v.members)
        )
        order += ready
        sorter.done(*ready)
    return order


def _solvable(system: System, steps: tuple[PlanStep, ...], given: Event) -> dict[str, int]:
    solved = {}
    for variable in {parent for step in steps for parent in step.parents}:
        own = system.components[variable.members[0]]
        if len(variable.members) > 1 or not own.specification.equation._is_linear:
            continue
        column = own.family.columns[0]
        plain = all(enters_plainly(system, step.variable, column) for step in steps)
        if plain and (variable not in given or given[variable].point is None):
            solved[column] = int(own.dimensions[0])
    return solved


def enters_plainly(system: System, reader: Variable, column: str) -> bool:
    """Whether the column moves the reader, if at all, only as a term of its own in indices."""
    closures = (latent_closure(member, system.specifications) for member in reader.members)
    for k in set().union(*closures):
        own = system.specifications[k]
        switches = own.where_columns if len(reader.members) > 1 else ()
        designs = [system.predictors[j].design for j in system.components[k].dimensions]
        if column in (*own.side_columns, *own.equation._other_columns, *switches):
            return False
        if any(
            column in design.columns and design.plain_term(column) is None for design in designs
        ):
            return False
    return True
