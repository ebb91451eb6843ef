"""Which equation depends on which: the one graph that fitting, checks and predictions all read.

Equations are named by their positions in the system. One depends on another in three ways: it has
the other's observed outcome as a regressor, or its latent outcome, or its `where` reads the other.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from skcmp._model.specification import Specification


def reachable(start: Iterable[int], neighbours: Callable[[int], Iterable[int]]) -> set[int]:
    """`start`, and all that can be reached from it."""
    pending = list(start)
    found = set(pending)
    while pending:
        new = set(neighbours(pending.pop())) - found
        found |= new
        pending.extend(new)
    return found


class Dependence:
    """The graph of some equations. `modelled` gives those that model each outcome column."""

    def __init__(self, specifications: Sequence[Specification]) -> None:
        self.specifications = tuple(specifications)
        self.modelled: dict[str, list[int]] = {}
        for k, specification in enumerate(specifications):
            for column in specification.outcomes:
                self.modelled.setdefault(column, []).append(k)

    def modelling(self, columns: Iterable[str]) -> set[int]:
        """The equations that model any of these columns."""
        return {k for column in columns for k in self.modelled.get(column, ())}

    def causes(self, k: int) -> set[int]:
        """The equations whose outcomes, observed or latent, are this one's regressors."""
        specification = self.specifications[k]
        return self.modelling(specification.regressors) | specification.refers_to

    def upstream(self, equations: Iterable[int]) -> set[int]:
        """These equations, their causes, and so on."""
        return reachable(equations, self.causes)

    def switches(self, k: int) -> set[int]:
        """The equations whose outcomes this one's `where` reads, other than its own outcome."""
        specification = self.specifications[k]
        return self.modelling(set(specification.where_columns) - set(specification.outcomes))

    def latent_closure(self, k: int) -> set[int]:
        """An equation, and all whose latent outcomes enter it, directly or not."""
        return reachable([k], lambda i: self.specifications[i].refers_to)

    def columns_read(self, k: int) -> set[str]:
        """The columns that an equation's latent outcome depends on, also through latent()."""
        members = self.latent_closure(k)
        return {column for i in members for column in self.specifications[i].regressors}

    def linear_equation(self, column: str) -> int | None:
        """The equation whose latent variable this column is, if one alone models it, as Linear."""
        members = self.modelled.get(column, [])
        if len(members) == 1 and self.specifications[members[0]].equation._is_linear:
            return members[0]
        return None

    def chain_of_causes(self, effect: int, cause: int) -> list[int]:
        """A shortest chain from `cause` to `effect`, which must be downstream of it."""
        chains, seen = deque([[effect]]), {effect}
        while (chain := chains.popleft())[0] != cause:
            earlier = sorted(self.causes(chain[0]) - seen)
            seen.update(earlier)
            chains.extend([k, *chain] for k in earlier)
        return chain
