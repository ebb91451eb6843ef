"""Latent variables that enter each other's equations: y* = G y* + index + error.

The reduced form is y* = (I - G)^-1 (index + error). See (1) in docs/mathematics.md.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers


class StructuralTerms(NamedTuple):
    """Term t puts latent variable ``sources[t]`` in the equation of ``targets[t]``, with the
    coefficient at ``positions[t]`` among the parameters. There are `size` variables."""

    size: int
    targets: Integers
    sources: Integers
    positions: Integers

    @classmethod
    def of(cls, size: int, terms: Iterable[tuple[int, int, int]]) -> StructuralTerms:
        """From a (target, source, position) for each term."""
        return cls(size, *np.array(list(terms), dtype=np.intp).reshape(-1, 3).T)

    def feedback(self, coefficients: Floats) -> Floats:
        """G, given the coefficients at `positions`. Terms that repeat a pair add up."""
        matrix = np.zeros((self.size, self.size))
        np.add.at(matrix, (self.targets, self.sources), coefficients)
        return matrix

    def solve(self, coefficients: Floats) -> Floats:
        """(I - G)^-1, given the coefficients at `positions`."""
        identity = np.eye(self.size)
        if not len(self.positions):
            return identity
        return np.linalg.inv(identity - self.feedback(coefficients))
