"""Which columns an outcome's prediction reads, and so which other outcomes it involves.

A variable is *gated* in a prediction if its equation applies only where its `where` holds, and it
has a fixed value elsewhere. That is so when the prediction reads it on such rows: see
`_model/domains.py`. The columns of its `where` are then among its causes.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import NamedTuple

from skcmp._model.system import System
from skcmp._prediction.events import Variable, variable_of_column


class Causes(NamedTuple):
    """The variables that a prediction involves, with the columns that each reads."""

    reads: dict[Variable, set[str]]
    gated: set[Variable]


def where_columns(system: System, variable: Variable) -> set[str]:
    return {name for k in variable.members for name in system.specifications[k].where_columns}


def switch_columns(system: System, variable: Variable) -> list[str]:
    """The columns that tell the regimes of a variable apart."""
    return sorted({name for k in variable.members for name in system.domains[k].switch_columns})


def columns_read(system: System, variable: Variable, gated: bool = False) -> set[str]:
    """The columns that a variable's distribution depends on."""
    columns = {name for k in variable.members for name in system.graph.columns_read(k)}
    if len(variable.members) > 1:
        outcomes = system.specifications[variable.members[0]].outcomes
        columns.update(name for name in switch_columns(system, variable) if name not in outcomes)
    return columns | where_columns(system, variable) if gated else columns


def modelled_among(system: System, columns: Iterable[str]) -> list[Variable]:
    """The variables whose outcomes these columns are, in the system's order."""
    variables = {
        variable_of_column(system, c): None for c in sorted(columns) if c in system.modelled
    }
    return sorted(variables, key=lambda variable: variable.members)


def find_causes(
    system: System,
    integrated: Iterable[Variable],
    conditioned: Collection[Variable] = (),
    columns: Collection[str] = (),
    needs_fill: bool = True,
) -> Causes:
    """These variables, and the modelled causes that an `X` with these columns lacks.

    Only those that are integrated out can be gated here: a condition's `where` is read from `X`.
    With `needs_fill`, a variable is gated only if its value outside is known.
    """
    variables = list(dict.fromkeys([*conditioned, *integrated]))
    gated: set[Variable] = set()
    while True:
        reads = {
            variable: columns_read(system, variable, variable in gated) for variable in variables
        }
        lacking = modelled_among(system, set().union(*reads.values()).difference(columns))
        new = [variable for variable in lacking if variable not in reads]
        causes = Causes(reads, gated)
        candidates = (v for v in variables if v not in gated and v not in conditioned)
        newly_gated = {
            variable
            for variable in candidates
            if is_read_outside(system, variable, causes)
            and not (needs_fill and system.domains[variable.members[0]].fill is None)
        }
        if not new and not newly_gated:
            return causes
        variables += new
        gated |= newly_gated


def is_read_outside(system: System, variable: Variable, causes: Causes) -> bool:
    """Whether one of the causes reads the variable on rows where its equation was not fitted."""
    domain = system.domains[variable.members[0]]
    outcomes = system.specifications[variable.members[0]].outcomes
    for reader, columns in causes.reads.items() if domain.wider else ():
        if columns.isdisjoint(outcomes):
            continue
        if any(domain.readers & system.graph.latent_closure(k) for k in reader.members):
            return True
        if reader in causes.gated and not where_columns(system, reader).isdisjoint(outcomes):
            return True
    return False


def endogenous_regressors(
    system: System, subjects: Iterable[Variable], columns: Collection[str]
) -> list[Variable]:
    """The modelled outcomes in `columns` that are the subjects' observed causes, or theirs.

    The switch of regimes counts, and so does what decides where a regressor's equation applies.
    """
    read = set[str]().union(*find_causes(system, subjects, needs_fill=False).reads.values())
    return modelled_among(system, read.intersection(columns))


def depends_on(system: System, variable: Variable, column: str) -> bool:
    """Whether the column moves the variable's prediction, directly or through other outcomes."""
    reads = find_causes(system, [variable], needs_fill=False).reads
    return any(column in read for read in reads.values())


def descendants(system: System, column: str) -> list[str]:
    """The outcome columns whose values, as other equations read them, this column moves."""
    reads = find_causes(system, modelled_among(system, system.modelled), needs_fill=False).reads
    moved = {column}
    while True:
        readers = (variable for variable, read in reads.items() if not read.isdisjoint(moved))
        outcomes = {name for v in readers for name in system.specifications[v.members[0]].outcomes}
        if outcomes <= moved:
            return [name for name in system.modelled if name in moved and name != column]
        moved |= outcomes


def enters_plainly(system: System, reader: Variable, column: str) -> bool:
    """Whether the column moves the reader, if at all, only as a term of its own in indices."""
    if column in system.switch_columns or column in system.gate_columns:
        return False
    for k in {i for member in reader.members for i in system.graph.latent_closure(member)}:
        if column in system.specifications[k].indirect_columns:
            return False
        designs = (system.predictors[j].design for j in system.components[k].dimensions)
        if any(column in d.columns and d.plain_term(column) is None for d in designs):
            return False
    return True
