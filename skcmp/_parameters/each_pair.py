"""Correlations as a pairwise fit sees them: each must be valid, but not their matrix."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from skcmp._parameters.covariance import CovarianceStructure, Margins, Values
from skcmp._parameters.patches import Patch
from skcmp._parameters.structures.unstructured import Unstructured


@dataclass(frozen=True, eq=False, kw_only=True)
class EachPair(Unstructured):
    """Its blocks are its pairs, and the margin of each is 1 - |rho|."""

    @classmethod
    def of(cls, structure: CovarianceStructure) -> Self:
        values = {field.name: getattr(structure, field.name) for field in fields(cls)}
        values["blocks"] = list(structure.pairs.T)
        return cls(**values)

    def patches(self, natural: Values, floor: float) -> list[Patch]:
        return []

    def margins(self, natural: Values, below: float) -> Iterator[Margins]:
        rho = natural[self.correlation_positions]
        for pair in np.flatnonzero(1 - np.abs(rho) < below).tolist():
            vector = np.zeros((len(self.names), 1))
            vector[self.pairs[:, pair], 0] = np.sqrt(0.5) * np.array([1, -np.sign(rho[pair])])
            yield Margins(pair, 1 - np.abs(rho[[pair]]), vector)
