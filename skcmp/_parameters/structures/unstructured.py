"""Each pair's correlation is a parameter."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from skcmp._common import Floats, Integers, check_limit
from skcmp._parameters.covariance import CovarianceStructure, Members
from skcmp._parameters.layout import Layout


@dataclass(frozen=True, eq=False, kw_only=True)
class Unstructured(CovarianceStructure):
    """The parameter ``rho.a.b``, also called ``rho.b.a``, for each pair that is free."""

    keyword = "unstructured"

    @classmethod
    def declare(cls, members: Members, layout: Layout) -> Self:
        pairs = np.array(np.nonzero(np.triu(members.free)))
        advice = "Use fewer equations, or covariance='independent'."
        check_limit("parameters", len(layout) + pairs.shape[1], advice)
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

    def cliques(self) -> list[tuple[Integers, Integers]]:
        joined = self.assemble(1.0) != 0
        answer = []
        for neighbours in np.unique(joined, axis=0):
            members = np.flatnonzero(neighbours)
            if len(members) > 1 and (joined[members] == neighbours).all():
                answer.append((members, self.correlation_parameters(members, members)))
        return answer

    @cached_property
    def _position_by_pair(self) -> dict[tuple[int, int], int]:
        pairs = zip(*self.pairs.tolist(), strict=True)
        return dict(zip(pairs, self.correlation_positions.tolist(), strict=True))
