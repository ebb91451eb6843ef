"""A covariance matrix as a function of parameters: all that the rest of the package knows of it.

Every structure has the form ``diag(sd) R diag(sd)``. Each sd is fixed or is a parameter, which the
base class handles. A subclass says only how its own parameters make the correlations in R. The
subclasses are in `structures/`, one to a file.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from skcmp._common import Floats, Integers, Mask, listing
from skcmp._parameters.correlations import complete
from skcmp._parameters.layout import Layout
from skcmp._parameters.patches import Patch

#: A repaired correlation stays this far inside -1 and 1, where its atanh is finite.
_LARGEST_CORRELATION = 0.9999


class Values(Protocol):
    """Natural parameter values by position: an array, or something that records what is read."""

    def __getitem__(self, positions: Integers, /) -> Floats: ...


class Margins(NamedTuple):
    """How far one block is from its boundary: k `values`, lowest first, which are 0 there, and
    the combinations of all the variables that they are the variances of, (m, k)."""

    block: int
    values: Floats
    vectors: Floats


@dataclass(frozen=True, eq=False)
class Members:
    """The m errors, or one level's m random effects, that a structure is asked to describe.

    Attributes
    ----------
    names, sds : each one's name, and its sd or None to estimate it.
    equation : the position of each one's equation.
    allowed : (m, m), the pairs that their equations allow to be correlated.
    meet : (m, m), the pairs that occur together on some row.
    exclusive : (m, m), the pairs that are one equation's error on different rows.
    blocks : the largest sets that occur together on a row.
    comparable : those whose sds could be taken as equal; not the utilities of a choice.
    level : the grouping column of random effects, or "" for the errors.
    options : the estimator's options, for a structure that has some.
    """

    names: Sequence[str]
    sds: Sequence[float | None]
    equation: Integers
    allowed: Mask
    meet: Mask
    exclusive: Mask
    blocks: Sequence[Integers]
    comparable: Mask
    level: str = ""
    options: Any = None

    @property
    def free(self) -> Mask:
        """The pairs whose correlation can be estimated."""
        return self.allowed & self.meet & ~np.eye(len(self.names), dtype=bool)

    @property
    def across(self) -> Mask:
        """The pairs that belong to different equations."""
        return self.equation != self.equation[:, None]

    @property
    def sd_kind(self) -> str:
        return "sd" if self.level else "sigma"

    @property
    def correlation_kind(self) -> str:
        return "corr" if self.level else "rho"

    def label(self, kind: str, *names: str) -> str:
        """A parameter's name, such as ``rho.a.b`` or ``sd.school.y.Intercept``."""
        return ".".join([kind, *([self.level] if self.level else []), *names])


@dataclass(frozen=True, eq=False, kw_only=True)
class CovarianceStructure(ABC):
    """The covariance of m variables.

    Attributes
    ----------
    names : the errors or random effects.
    fixed_sd : (m,), each one's standard deviation, or NaN where that is a parameter.
    known : (m, m), false for two errors that never meet on a row, and so have no correlation.
    blocks : the largest sets that do meet; each must be positive definite.
    pairs : (2, p), the entries above the diagonal of R that depend on parameters. The rest are 0.
    positions : those of its parameters in the layout: the free sds, and then the subclass's.
    ties : pairs of positions whose parameters are equal; a position alone is held at zero.
    """

    names: Sequence[str]
    fixed_sd: Floats
    known: Mask
    blocks: Sequence[Integers]
    pairs: Integers
    positions: Integers
    ties: tuple[tuple[int, ...], ...] = ()

    #: The value of ``covariance=`` that asks for this structure.
    keyword: ClassVar[str]
    #: Whether it matters which errors meet on a row. If not, all are taken to.
    needs_meetings: ClassVar[bool] = True

    # What a structure supplies. `values` are the natural values of its own q parameters.

    @classmethod
    @abstractmethod
    def declare(cls, members: Members, layout: Layout) -> Self:
        """Add the parameters to the layout: first the sds, through `declare_sds`."""

    @abstractmethod
    def correlations(self, values: Floats) -> Floats:
        """The entries of R at `pairs`, (p,)."""

    @abstractmethod
    def pull_back(self, values: Floats, by_pair: Floats) -> Floats:
        """Derivatives by the values, (q, n), from those by the `correlations`, (p, n)."""

    @abstractmethod
    def nearest(self, correlations: Floats) -> Floats:
        """Values (q,) to start a search from, given a rough guess at the `correlations`."""

    # What a structure may improve on.

    @property
    def on_atanh_scale(self) -> bool:
        """Whether its parameters are of a correlation's kind. Others are their working values."""
        return True

    def marginal(self, members: Integers) -> CovarianceStructure:
        """The covariance of some of the variables, in ascending order."""
        kept, fields = self._marginal_fields(members)
        positions = np.append(self.sd_parameters(members), self.correlation_positions)
        return _Marginal(**fields, positions=positions, whole=self, kept=kept)

    def correlation_parameters(self, rows: Any, columns: Any) -> Integers:
        """The positions of the parameters that correlate one set of variables with another."""
        varies = self._pairs_between(rows, columns).any()
        return self.correlation_positions[: None if varies else 0]

    def rho_parameter(self, first: int, second: int) -> int | None:
        """The position of the parameter that is these two variables' correlation, if one is."""
        return None

    def log_determinant(self, values: Floats) -> tuple[float, Floats]:
        """The sum over the blocks of log det R, and its derivatives by the working values.

        That by the correlation of a pair is twice that entry of the inverse.
        """
        correlation = self.assemble(self.correlations(values))
        total, inverse = 0.0, np.zeros_like(correlation)
        for part in (np.ix_(block, block) for block in self.blocks):
            total += 2 * np.log(np.linalg.cholesky(correlation[part]).diagonal()).sum()
            inverse[part] += np.linalg.inv(correlation[part])
        by_pair = 2 * inverse[tuple(self.pairs)]
        return total, self.pull_back_to_working(values, by_pair[:, None])[:, 0]

    def reflections(self) -> list[Integers]:
        """Sets of positions whose signs can turn together without changing R. The first of each
        is reported as positive."""
        return []

    def patches(self, natural: Values, floor: float) -> list[Patch]:
        """Coordinates for all of the subclass's parameters in which R is valid by construction,
        with no margin below `floor`. Where there are none, a barrier keeps R valid."""
        return []

    def margins(self, natural: Values, below: float) -> Iterator[Margins]:
        """The boundary test: for each block, its eigenvalues that are `below` some value."""
        correlation = self.correlation(natural)
        if 2 - np.abs(correlation).sum(axis=1).max() > below:  # Gershgorin's bound
            return
        if len(self.blocks) > 2 and np.linalg.eigvalsh(correlation)[0] > below:
            return
        for number, block in enumerate(self.blocks):
            values, vectors = np.linalg.eigh(correlation[np.ix_(block, block)])
            if (low := values < below).any():
                among_all = np.zeros((len(self.names), np.count_nonzero(low)))
                among_all[block] = vectors[:, low]
                yield Margins(number, values[low], among_all)

    def margin_slopes(self, natural: Values, margins: Margins) -> Floats:
        """The margins' derivatives by the subclass's working values, (q, margins)."""
        first, second = margins.vectors[self.pairs]
        return self.pull_back_to_working(natural[self.correlation_positions], 2 * first * second)

    def moved_in(self, natural: Values, least: float) -> Floats:
        """The subclass's working values after one step toward having no margin below `least`."""
        matrix = self.correlation(natural)
        for _, values, vectors in self.margins(natural, least):
            matrix += (vectors * (least - values)) @ vectors.T
        limit = _LARGEST_CORRELATION
        return self.start(np.clip(matrix[tuple(self.pairs)], -limit, limit))

    def held_by_boundary(self, members: Mask) -> Integers:
        """The parameters that have no ordinary standard error once these variables' margin is 0."""
        return self.correlation_parameters(members, members)

    def describe_boundary(self, members: Mask) -> str:
        """A sentence for the warning that these variables' margin is 0."""
        names = listing(itertools.compress(self.names, members), 12)
        return f"The correlations among {names} are at a boundary: their matrix is singular."

    # What all structures share.

    @staticmethod
    def declare_sds(members: Members, layout: Layout) -> dict[str, Any]:
        """Add the free sds to the layout. Returns all fields but `pairs`; `positions` is theirs."""
        free = [name for name, sd in zip(members.names, members.sds, strict=True) if sd is None]
        labels = [members.label(members.sd_kind, name) for name in free]
        return {
            "names": members.names,
            "fixed_sd": np.array([np.nan if sd is None else sd for sd in members.sds]),
            "known": (members.meet | ~members.allowed) & ~members.exclusive,
            "blocks": members.blocks,
            "positions": layout.add(labels, members.sd_kind),
        }

    @cached_property
    def free_sds(self) -> Integers:
        """The variables whose sd is a parameter."""
        return np.flatnonzero(np.isnan(self.fixed_sd))

    @cached_property
    def correlation_positions(self) -> Integers:
        """The positions of the subclass's parameters."""
        return self.positions[len(self.free_sds) :]

    def sd_parameters(self, members: Any = slice(None)) -> Integers:
        """The positions of those of these variables' sds that are parameters, in their order."""
        positions = self._sd_position_by_member[members]
        return positions[positions >= 0]

    def sd_parameter(self, member: int) -> int | None:
        """The position of one variable's sd, or None if that is fixed."""
        position = int(self._sd_position_by_member[member])
        return position if position >= 0 else None

    def sd(self, natural: Values) -> Floats:
        """Shape (m,)."""
        estimated = natural[self.positions[: len(self.free_sds)]]
        sd = self.fixed_sd.astype(estimated.dtype)
        sd[self.free_sds] = estimated
        return sd

    def correlation(self, natural: Values) -> Floats:
        """R, (m, m), with 0 for a pair that is not `known`."""
        return self.assemble(self.correlations(natural[self.correlation_positions]))

    def matrix(self, natural: Values) -> Floats:
        """The covariance, (m, m)."""
        sd = self.sd(natural)
        return self.correlation(natural) * np.outer(sd, sd)

    def completed_correlation(self, natural: Values) -> Floats:
        """The correlation matrix in which each unknown pair is independent given the rest."""
        correlation = self.correlation(natural)
        if self.known.all():
            return correlation
        zeros = np.argwhere(np.triu(self.known & (self.assemble(1.0) == 0)))
        return complete(correlation, self.known, [*self.blocks, *zeros])

    def assemble(self, correlations: Floats | Integers | float) -> Floats:
        """R from its entries at `pairs`."""
        entries = np.empty(2 + self.pairs.shape[1], dtype=np.result_type(correlations))
        entries[0], entries[1], entries[2:] = 0, 1, correlations
        return entries[self._entry_by_place]

    def from_working(self, working: Floats) -> tuple[Floats, Floats]:
        """The sds (m,) and the subclass's values (q,), from the working values at `positions`."""
        sd, rest = self.fixed_sd.copy(), working[len(self.free_sds) :]
        if len(self.free_sds):
            sd[self.free_sds] = np.exp(working[: len(self.free_sds)])
        return sd, np.tanh(rest) if self.on_atanh_scale else rest

    def pull_back_to_working(self, values: Floats, by_pair: Floats) -> Floats:
        """As `pull_back`, but by the working values."""
        by_value = self.pull_back(values, by_pair)
        return by_value * (1 - values**2)[:, None] if self.on_atanh_scale else by_value

    def start(self, correlations: Floats) -> Floats:
        """The subclass's working values for a rough guess at the `correlations`."""
        values = self.nearest(correlations)
        return np.arctanh(values) if self.on_atanh_scale else values

    def with_ties(self, ties: Sequence[tuple[int, int]]) -> Self:
        return replace(self, ties=(*self.ties, *ties))

    @cached_property
    def _entry_by_place(self) -> Integers:
        """R as positions, (m, m), in the list of 0, 1 and then the entries at `pairs`."""
        places, (first, second) = np.eye(len(self.names), dtype=np.intp), self.pairs
        places[first, second] = places[second, first] = 2 + np.arange(len(first))
        return places

    @cached_property
    def _sd_position_by_member(self) -> Integers:
        positions = np.full(len(self.names), -1)
        positions[self.free_sds] = self.positions[: len(self.free_sds)]
        return positions

    def _pairs_between(self, rows: Any, columns: Any) -> Mask:
        """Which of the `pairs` join one of `rows` to one of `columns`; each a mask or a list."""
        sides = np.zeros((2, len(self.names)), dtype=bool)
        sides[0, rows], sides[1, columns] = True, True
        first, second = self.pairs
        return (sides[0, first] & sides[1, second]) | (sides[1, first] & sides[0, second])

    def _marginal_fields(self, members: Integers) -> tuple[Integers, dict[str, Any]]:
        """Which `pairs` lie among the members, and a marginal's fields but for `positions`."""
        place = np.full(len(self.names), -1)
        place[members] = np.arange(len(members))
        entries = np.unique(self._entry_by_place[members[:, None], members])
        kept = entries[entries >= 2] - 2
        return kept, {
            "names": [self.names[member] for member in members],
            "fixed_sd": self.fixed_sd[members],
            "known": self.known[members[:, None], members],
            "blocks": [np.arange(len(members))],
            "pairs": place[self.pairs[:, kept]],
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class _Marginal(CovarianceStructure):
    """Some variables of any structure: its pairs are those of the `whole` at `kept`."""

    whole: CovarianceStructure
    kept: Integers

    @classmethod
    def declare(cls, members: Members, layout: Layout) -> Self:
        raise TypeError("A marginal has no parameters of its own.")

    @property
    def on_atanh_scale(self) -> bool:
        return self.whole.on_atanh_scale

    def correlations(self, values: Floats) -> Floats:
        return self.whole.correlations(values)[self.kept]

    def pull_back(self, values: Floats, by_pair: Floats) -> Floats:
        by_every_pair = np.zeros((self.whole.pairs.shape[1], by_pair.shape[1]))
        by_every_pair[self.kept] = by_pair
        return self.whole.pull_back(values, by_every_pair)

    def nearest(self, correlations: Floats) -> Floats:
        every = np.zeros(self.whole.pairs.shape[1])
        every[self.kept] = correlations
        return self.whole.nearest(every)
