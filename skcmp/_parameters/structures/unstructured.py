"""Each pair's correlation is a parameter."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from skcmp._common import Floats, Integers, check_limit
from skcmp._parameters.covariance import CovarianceStructure, Members, Values
from skcmp._parameters.layout import Layout
from skcmp._parameters.patches import CholeskyPatch, Patch


@dataclass(frozen=True, eq=False, kw_only=True)
class Unstructured(CovarianceStructure):
    """The parameter ``rho.a.b``, also called ``rho.b.a``, for each pair that is free."""

    keyword = "unstructured"

    @classmethod
    def declare(cls, members: Members, layout: Layout) -> Self:
        pairs = np.array(np.nonzero(np.triu(members.free)))
        advice = "Use fewer equations, covariance='factor' or method='pairwise'."
        check_limit(layout.limit, len(layout) + pairs.shape[1], advice)
        fields, kind = cls.declare_sds(members, layout), members.correlation_kind
        positions = [fields.pop("positions")]
        for first, second in pairs.T:
            names = members.names[first], members.names[second]
            alias = members.label(kind, *reversed(names))
            positions.append(layout.add([members.label(kind, *names)], kind, alias=alias))
        return cls(**fields, pairs=pairs, positions=np.concatenate(positions))

    def correlations(self, values: Floats) -> Floats:
        return values

    def pull_back(self, values: Floats, by_pair: Floats) -> Floats:
        return by_pair

    def nearest(self, correlations: Floats) -> Floats:
        return correlations

    def marginal(self, members: Integers) -> CovarianceStructure:
        kept, fields = self._marginal_fields(members)
        positions = np.append(self.sd_parameters(members), self.correlation_positions[kept])
        return Unstructured(**fields, positions=positions)

    def correlation_parameters(self, rows: Any, columns: Any) -> Integers:
        return self.correlation_positions[self._pairs_between(rows, columns)]

    def rho_parameter(self, first: int, second: int) -> int | None:
        return self._position_by_pair.get((min(first, second), max(first, second)))

    def patches(self, natural: Values, floor: float) -> list[Patch]:
        """A Cholesky factor for each set of variables that are all correlated with each other and
        with no other. Where no set has more than two, atanh rho is as good."""
        if not any(len(members) > 2 for members in self._cliques):
            return []
        correlation = self.correlation(natural)
        positions = self.assemble(self.correlation_positions)
        parts = (np.ix_(members, members) for members in self._cliques)
        return [CholeskyPatch.around(correlation[part], positions[part], floor) for part in parts]

    @cached_property
    def _cliques(self) -> list[Integers]:
        """Those sets, if they cover every pair and each is one that meets on some row."""
        joined = self.assemble(1.0) != 0
        firsts = np.unique(joined.argmax(axis=1))
        if (joined != joined[joined.argmax(axis=1)]).any():
            return []
        cliques = [np.flatnonzero(joined[first]) for first in firsts if joined[first].sum() > 1]
        blocks = [set(block.tolist()) for block in self.blocks]
        meet = all(any(block.issuperset(members) for block in blocks) for members in cliques)
        return cliques if meet else []

    @cached_property
    def _position_by_pair(self) -> dict[tuple[int, int], int]:
        pairs = zip(*self.pairs.tolist(), strict=True)
        return dict(zip(pairs, self.correlation_positions.tolist(), strict=True))
