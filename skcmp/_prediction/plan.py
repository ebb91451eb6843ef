"""Which modelled outcomes a prediction involves, in what role, and in what order.

An outcome is *conditioned on* when its error is held to what `X` shows. It is *integrated out*
when it is a subject of the prediction, part of an event, or a regressor that `X` lacks. Any other
modelled regressor is just a column.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

from skcmp._common import listing
from skcmp._model.system import System
from skcmp._prediction.causes import (
    Causes,
    endogenous_regressors,
    find_causes,
    is_read_outside,
    modelled_among,
    where_columns,
)
from skcmp._prediction.events import Event, Variable, find_variable, parse_event
from skcmp._prediction.tables import Scenario


@dataclass(frozen=True, kw_only=True)
class PlanStep:
    """One variable's part in a prediction.

    Attributes
    ----------
    conditioned : whether it is conditioned on, or else integrated out.
    factual : whether it reads `X` as it was, even where a margin or a treatment has changed `X`.
    reads : the columns that its distribution depends on.
    parents : the integrated variables among those.
    selectors : the integrated variables that its `where` reads, whether it is gated or not.
    gated : whether its equation applies only on the rows where `where` holds.
    extended : whether it should be gated, but has no known value on the other rows.
    source : its latent variable, if the reduced form integrates it out exactly.
    """

    variable: Variable
    conditioned: bool
    factual: bool
    reads: frozenset[str]
    parents: frozenset[Variable]
    selectors: frozenset[Variable]
    gated: bool
    extended: bool
    source: int | None

    @property
    def scenario(self) -> Scenario:
        return Scenario.FACTUAL if self.factual else Scenario.COUNTERFACTUAL


@dataclass(frozen=True, eq=False)
class Plan:
    """The steps, parents first; the variables to predict; and the event that is given."""

    steps: tuple[PlanStep, ...]
    subjects: tuple[Variable, ...]
    given: Event

    def check_movable(self) -> None:
        """Refuse to change `X` when an integrated variable would need two values at once."""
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
        return sorted({i for k in members for i in system.graph.latent_closure(k)})

    def integrated_out_columns(self, system: System) -> set[str]:
        """The outcome columns whose values in `X` play no part."""
        members = {k for step in self.steps if not step.conditioned for k in step.variable.members}
        return {name for name, regimes in system.modelled.items() if members.issuperset(regimes)}


def make_plan(
    system: System, subjects: list[Variable], given: Any, columns: Collection[str]
) -> Plan:
    """Interpret `given`, for an `X` that has these columns."""
    if isinstance(given, Mapping):
        return plan_for(system, subjects, [], parse_event(system, given, "given"), columns)
    if isinstance(given, str) and given == "auto":
        regressors = endogenous_regressors(system, subjects, columns)
        conditioned = [variable for variable in regressors if variable not in subjects]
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
    """The plan that predicts the subjects, from an `X` that has these columns."""
    causes = find_causes(system, [*subjects, *given], conditioned, columns)
    members = [k for variable in causes.reads for k in variable.members]
    if len(set(members)) < len(members):
        raise ValueError("A prediction cannot involve both an outcome and one of its regimes.")
    integrated = frozenset(causes.reads).difference(conditioned)
    parents = {
        variable: integrated.intersection(modelled_among(system, read))
        for variable, read in causes.reads.items()
    }
    order = _in_order(system, parents, conditioned)
    factual = set(conditioned)
    for variable in reversed(order):
        if variable in factual:
            factual |= parents[variable]

    read = frozenset[Variable]().union(*parents.values())
    steps = []
    for variable in order:
        deciding = modelled_among(system, where_columns(system, variable))
        selectors = integrated.intersection(deciding) - {variable}
        if variable in conditioned:
            gated = _is_gated_condition(system, variable, causes, selectors, columns)
        else:
            gated = variable in causes.gated
        step = PlanStep(
            variable=variable,
            conditioned=variable in conditioned,
            factual=variable in factual,
            reads=frozenset(causes.reads[variable]),
            parents=parents[variable],
            selectors=selectors,
            gated=gated,
            extended=variable in read and not gated and is_read_outside(system, variable, causes),
            source=_source(system, variable, causes, given) if variable in read else None,
        )
        steps.append(step)
    return Plan(tuple(steps), tuple(subjects), given)


def _in_order(
    system: System, parents: Mapping[Variable, frozenset[Variable]], conditioned: list[Variable]
) -> list[Variable]:
    """Parents first; among equals, conditions first, and shares after those they depend on."""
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


def _is_gated_condition(
    system: System,
    variable: Variable,
    causes: Causes,
    selectors: Collection[Variable],
    columns: Collection[str],
) -> bool:
    """Whether to condition only on the rows of `X` where the variable's `where` holds.

    If the whole prediction was fitted within those rows, it is for a row that is one of them.
    """
    specification = system.specifications[variable.members[0]]
    domain = system.domains[variable.members[0]]
    one_regime = len(variable.members) < len(system.modelled[specification.outcomes[0]])
    wider = any(k in domain.wider for other in causes.reads for k in other.members)
    if specification.where is None or not (wider or one_regime):
        return False
    absent = sorted(where_columns(system, variable).difference(columns))
    if absent and domain.has_value_outside and is_read_outside(system, variable, causes):
        raise ValueError(
            f"Conditioning on {variable.name!r} needs the column {listing(absent)}, which says on "
            f"which rows its equation applies. Add it to X, leave {variable.name!r} out of X, or "
            "pass given=()."
        )
    return not absent and not selectors


def _source(system: System, variable: Variable, causes: Causes, given: Event) -> int | None:
    """The latent variable that can stand for a regressor, which is not given as one value."""
    if variable in given and given[variable].point is not None:
        return None
    column = system.specifications[variable.members[0]].outcomes[0]
    readers = [reader for reader, read in causes.reads.items() if column in read]
    for reader in readers:
        decided = len(reader.members) > 1 or reader in causes.gated
        if decided and column in where_columns(system, reader):
            return None
    return system.linear_source(column, (k for reader in readers for k in reader.members))
