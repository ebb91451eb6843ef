"""Names of outcomes, and what an event says about them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skcmp._common import is_number, listing, nearest
from skcmp._data.levels import match_level
from skcmp._model.system import System
from skcmp._reporting.findings import Finding, announce
from skcmp.equations._family import Family, Limit, Support

_COLLECTIONS = (list, set, frozenset, range, np.ndarray)


@dataclass(frozen=True)
class Variable:
    """An equation, or the regimes that share an outcome. `alternative` is one of a choice's."""

    members: tuple[int, ...]
    name: str = field(compare=False)
    alternative: int | None = field(default=None, compare=False)

    def classes(self, system: System) -> np.ndarray | None:
        """The labels of a discrete variable."""
        families = [system.components[k].family for k in self.members]
        by_regime = [family.labels for family in families if family.labels is not None]
        if not by_regime:
            return None
        if len(by_regime) < len(families):
            raise ValueError(f"{self.name!r} is discrete in only some regimes. Name one equation.")
        longest = max(by_regime, key=len)
        extra = {label for labels in by_regime for label in labels.tolist()} - set(longest.tolist())
        return np.sort(np.append(longest, list(extra))) if extra else longest

    def is_share(self, system: System) -> bool:
        return all(system.components[k].family.is_share for k in self.members)


def variable_of_column(system: System, column: str) -> Variable:
    return Variable(tuple(system.modelled[column]), column)


def find_variable(system: System, name: Any, option: str) -> Variable:
    """What a name refers to: regimes, an equation, an outcome's column, or an alternative."""
    name = str(name)
    if len(system.modelled.get(name, ())) > 1:
        return variable_of_column(system, name)
    for k, component in enumerate(system.components):
        if name == component.name:
            return Variable((k,), name)
    for k, component in enumerate(system.components):
        names, columns = [d.name for d in component.family.dimensions], component.family.columns
        if name in names or (name in columns and len(columns) == len(names) > 1):
            return Variable((k,), name, names.index(name) if name in names else columns.index(name))
        if name in columns:
            return Variable((k,), name)
    known = [component.name for component in system.components]
    raise ValueError(f"{option} names {name!r}, which is no equation. {nearest(name, known)}")


@dataclass(frozen=True)
class Restriction:
    """What is said of one variable; all the parts hold together.

    Attributes
    ----------
    labels : the classes, or the values of a count, that are allowed.
    ranges : limits on a number, as ``lower < outcome <= upper``, before any censoring.
    latent_ranges : limits on the latent variable.
    point : the value of a continuous outcome.
    ranks : those of some alternatives, by column.
    """

    labels: tuple[Any, ...] | None = None
    ranges: tuple[tuple[Limit, Limit], ...] = ()
    latent_ranges: tuple[tuple[Limit, Limit], ...] = ()
    point: float | None = None
    ranks: tuple[tuple[str, float], ...] = ()

    def __and__(self, other: Restriction) -> Restriction:
        labels = other.labels if self.labels is None else self.labels
        if self.labels is not None and other.labels is not None:
            labels = tuple(label for label in self.labels if label in other.labels)
        if None not in (self.point, other.point) and self.point != other.point:
            raise ValueError("An event and its condition give one outcome two different values.")
        return Restriction(
            labels=labels,
            ranges=self.ranges + other.ranges,
            latent_ranges=self.latent_ranges + other.latent_ranges,
            point=other.point if self.point is None else self.point,
            ranks=self.ranks + other.ranks,
        )


Event = dict[Variable, Restriction]


def combine(first: Event, second: Event) -> Event:
    """Both events at once."""
    return {v: first.get(v, Restriction()) & second.get(v, Restriction()) for v in first | second}


def parse_event(system: System, event: Any, option: str) -> Event:
    """Read ``{name: value}``: a label or number, a list of labels, or a range as a tuple."""
    if not isinstance(event, Mapping):
        raise ValueError(
            f"{option} must be a dict such as {{'a': 1, 'wage': (10, None)}}, not {event!r}."
        )
    parsed: Event = {}
    for name, value in event.items():
        latent = re.fullmatch(r"latent\((.+)\)", str(name))
        variable = find_variable(system, latent[1] if latent else name, option)
        parsed = combine(
            parsed, {variable: _restriction(system, variable, value, bool(latent), option)}
        )
    for variable, restriction in parsed.items():
        if restriction.ranks:
            _warn_unless_top_places(system.components[variable.members[0]].family, restriction)
    return parsed


def _warn_unless_top_places(family: Family, restriction: Restriction) -> None:
    """Alternatives that an event leaves out rank below the rest, whatever ranks it gives those."""
    ranks, size = dict(restriction.ranks), len(family.columns)
    places = [rank if family.reverse else size + 1 - rank for rank in ranks.values()]
    if len(ranks) < size and sorted(places) != list(range(1, len(ranks) + 1)):
        message = (
            f"The event ranks only {listing(ranks)}. The other alternatives then rank below, so "
            "these ranks are not read as places. For a place, rank every alternative, and add up "
            "the probabilities of the orders that you mean."
        )
        announce([Finding(UserWarning, message)])


def check_range(bounds: Any, option: str) -> tuple[Limit, Limit]:
    pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    if not pair or not all(x is None or isinstance(x, str) or is_number(x) for x in bounds):
        raise ValueError(
            f"{option} must be (lower, upper), each a number, a column or None, not {bounds!r}."
        )
    if all(map(is_number, bounds)) and bounds[0] >= bounds[1]:
        raise ValueError(f"In {option}, the lower bound must be below the upper, not {bounds!r}.")
    return bounds[0], bounds[1]


def _restriction(
    system: System, variable: Variable, value: Any, latent: bool, option: str
) -> Restriction:
    family, user = system.components[variable.members[0]].family, f"{option}[{variable.name!r}]"
    classes = np.array([0, 1]) if variable.is_share(system) else variable.classes(system)
    if latent or isinstance(value, tuple):
        return _range(family, variable, value, latent, user)
    values = list(value) if isinstance(value, _COLLECTIONS) else [value]
    if family.support is Support.COUNTABLE:
        if not all(is_number(count) and count % 1 == 0 for count in values):
            raise ValueError(
                f"{user} must be a whole number, a list of them, or a range (lower, upper), not "
                f"{value!r}."
            )
        return Restriction(labels=tuple(dict.fromkeys(map(float, values))))
    if classes is None:
        if not is_number(value):
            raise ValueError(f"{user} must be a number or a range (lower, upper), not {value!r}.")
        return Restriction(point=float(value))
    if variable.alternative is not None:
        return _about_alternative(system, variable, classes, value, user)
    levels = [match_level(label, classes) for label in values]
    if unknown := [label for label, level in zip(values, levels, strict=True) if level < 0]:
        raise ValueError(f"{user} is {listing(unknown)}, but its labels are {listing(classes)}.")
    return Restriction(labels=tuple(classes[list(dict.fromkeys(levels))].tolist()))


def _range(family: Family, variable: Variable, value: Any, latent: bool, user: str) -> Restriction:
    """A range of a number is about the outcome; that of any other, about its latent variable."""
    if family.support is not Support.LABELS and not family.is_share and not latent:
        return Restriction(ranges=(check_range(value, user),))
    if family.is_copula:
        raise ValueError(
            f"{user} cannot be a range of a latent outcome, which this type of equation lacks. "
            "Give the outcome's own values."
        )
    if len(family.dimensions) > 1 or (family.ordered and not latent):
        hint = f", or a range for 'latent({variable.name})'" if family.ordered else ""
        raise ValueError(f"{user} cannot be a range. Give a label or a list of labels{hint}.")
    return Restriction(latent_ranges=(check_range(value, user),))


def _about_alternative(
    system: System, variable: Variable, classes: np.ndarray, value: Any, user: str
) -> Restriction:
    component = system.components[variable.members[0]]
    ranked = component.family.is_ranking
    if ranked and variable.name in component.family.columns and is_number(value):
        return Restriction(ranks=((variable.name, float(value)),))
    if not np.isscalar(value) or value not in (0, 1):
        raise ValueError(f"{user} must be 1 (chosen) or 0, not {value!r}.")
    chosen = np.arange(len(classes)) == variable.alternative
    return Restriction(labels=tuple(classes[chosen == bool(value)].tolist()))
