"""One standard deviation and one correlation for all equations."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Self

from skcmp._common import Mask
from skcmp._parameters.covariance import CovarianceStructure, Members
from skcmp._parameters.layout import Layout
from skcmp._parameters.structures.unstructured import Unstructured


@dataclass(frozen=True, eq=False, kw_only=True)
class Exchangeable(Unstructured):
    """Each sd and each pair keeps its own name in ``params_``, and ties make them equal."""

    keyword = "exchangeable"

    @classmethod
    def declare(cls, members: Members, layout: Layout) -> Self:
        structure = super().declare(members, layout)
        if members.level and not members.across.any():
            return structure
        return structure.with_ties(equal_ties(structure, members.comparable, members.across))


def equal_ties(structure: CovarianceStructure, members: Mask, pairs: Mask) -> list[tuple[int, int]]:
    """Ties among the free sds of `members` (m,), and among the correlations of `pairs` (m, m)."""
    sds = structure.sd_parameters(members).tolist()
    rhos = structure.correlation_positions[pairs[tuple(structure.pairs)]].tolist()
    return [*itertools.pairwise(sds), *itertools.pairwise(rhos)]
