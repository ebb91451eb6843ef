"""A block's errors: their covariance from the parameters, and the chain rule back to them.

The structural model is y* = G y* + index + D e, with e ~ N(0, Sigma) and D the row's scales. So
y* = A (index + D e) with A = (I - G)^-1, and S = D Sigma D. See (1) in docs/mathematics.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._likelihood.gaussian import rows_last
from skcmp._likelihood.structure import StructuralTerms
from skcmp._parameters.covariance import CovarianceStructure


@dataclass(frozen=True, slots=True)
class Errors:
    """The covariance of a block's J errors, and the coefficients among its latent variables.

    The parameters that all its rows share are at `positions`: first the covariance's, on the
    working scale, and then the coefficient of each term of G, `structural`.
    `scales` pairs an input with the dimensions whose errors its exponential multiplies.
    """

    covariance: CovarianceStructure
    structural: StructuralTerms
    positions: Integers
    scales: tuple[tuple[int, Integers], ...]

    @property
    def size(self) -> int:
        return len(self.covariance.names)


class Moments(NamedTuple):
    """`sd` is (J, n) or (J, 1), and `values` are those that make the structure's correlations.
    `cov` is S, (J, J) or (n, J, J), and `solve` is A, or None where G is zero."""

    sd: Floats
    values: Floats
    cov: Floats
    solve: Floats | None


def moments(errors: Errors, inputs: Floats, shared: Floats) -> Moments:
    """At these `inputs` (inputs, n), and the `shared` parameters at ``errors.positions``."""
    structure, count = errors.covariance, len(errors.covariance.positions)
    sd, values = structure.from_working(shared[:count])
    correlation = structure.assemble(structure.correlations(values))
    solve = errors.structural.solve(shared[count:]) if len(shared) > count else None
    if not errors.scales:
        return Moments(sd[:, None], values, correlation * sd * sd[:, None], solve)
    by_row = np.repeat(sd[:, None], inputs.shape[1], axis=1)
    for place, dimensions in errors.scales:
        by_row[dimensions] *= np.exp(inputs[place])
    return Moments(by_row, values, correlation * by_row.T[:, None] * by_row.T[:, :, None], solve)


def chain_covariance(
    errors: Errors, inputs: Floats, state: Moments, d_cov: Floats, gradient: Floats
) -> None:
    """Fill in `gradient` (inputs + shared, n) for the scales and the shared parameters.

    With W = dS + dS', from the derivatives `d_cov` (J, J, n) and those by the indices:

        d log sd_i = (W S)_ii,    d R_ij = W_ij sd_i sd_j,
        d G_ij = d index_i (A index)_j + (W S A')_ij
    """
    structure = errors.covariance
    shared, count = gradient[len(inputs) :], len(structure.positions)

    def product(i: int, matrix: Floats, j: int) -> Floats:
        """(W matrix')_ij, without forming all of W."""
        return ((d_cov[i] + d_cov[:, i]) * rows_last(matrix)[j]).sum(axis=0)

    for row, dimension in enumerate(structure.free_sds):
        shared[row] = product(dimension, state.cov, dimension)
    for place, dimensions in errors.scales:
        gradient[place] = sum(product(i, state.cov, i) for i in dimensions)
    if len(state.values):
        first, second = structure.pairs
        by_pair = d_cov[first, second]
        by_pair += d_cov[second, first]
        by_pair *= state.sd[first] * state.sd[second]
        by_value = structure.pull_back_to_working(state.values, by_pair)
        shared[count - len(by_value) : count] = by_value
    if state.solve is not None:
        mean = state.solve @ inputs[: errors.size]
        spread = state.solve @ state.cov
        terms = zip(errors.structural.targets, errors.structural.sources, strict=True)
        for row, (i, j) in enumerate(terms, count):
            shared[row] = gradient[i] * mean[j] + product(i, spread, j)
