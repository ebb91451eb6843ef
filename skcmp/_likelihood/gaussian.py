"""The log probability that a linear map of a normal vector is seen as it was, and its derivatives.

For y ~ N(mean, S) and w = T y, the first coordinates of w are seen exactly (e) and the rest lie in
a box (b). With V = T S T', the residual r = w_e - T_e mean, and P the inverse of V_ee:

    log L = -r'Pr / 2 - log det(2 pi V_ee) / 2 + log Prob(lower - shift < N(0, C) < upper - shift)

    shift = T_b mean + B r,    B = V_be P,    C = V_bb - B V_eb

This is (3) in docs/mathematics.md.

Vectors have shape (size, rows). A matrix is shared, (a, b), or differs by row, (rows, a, b).
Derivatives by a matrix have shape (a, b, rows).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats
from skcmp._likelihood.box_expansion import BoxExpansion
from skcmp.normal._box import evaluate_box, plan_box
from skcmp.normal._rule import Rule

_LOG_TWO_PI = np.log(2 * np.pi)


class Derivatives(NamedTuple):
    """`d_cov` is not symmetrised; `d_lower` and `d_upper` are for the boxed coordinates."""

    logp: Floats
    d_mean: Floats
    d_cov: Floats
    d_lower: Floats
    d_upper: Floats


def times(matrix: Floats, vectors: Floats) -> Floats:
    """Multiply each row's vector by the matrix."""
    if matrix.ndim == 3:
        return np.einsum("nab,bn->an", matrix, vectors)
    return matrix * vectors if matrix.shape[1] == 1 else matrix @ vectors


def transposed(matrix: Floats) -> Floats:
    return matrix.swapaxes(-1, -2)


def rows_last(matrix: Floats) -> Floats:
    """Shape (a, b, rows), or (a, b, 1) for a shared matrix."""
    return matrix[:, :, None] if matrix.ndim == 2 else np.moveaxis(matrix, 0, -1)


def sandwich(outer: Floats, inner: Floats) -> Floats:
    """U' G U for each row's G."""
    if outer.ndim == 3:
        return np.einsum("nai,ajn->ijn", outer, np.einsum("abn,nbj->ajn", inner, outer))
    (size, width), n_rows = outer.shape, inner.shape[-1]
    if size == 1:
        return (outer.T * outer)[:, :, None] * inner
    half = outer.T @ inner.reshape(size, size * n_rows)
    return outer.T @ half.reshape(width, size, n_rows)


@dataclass(slots=True)
class Conditioned:
    """The density of the exact coordinates, and the box that is left given them.

    `loading` is U = T_b - B T_e, or None for the identity; `pull` is T_e' P r, the derivative of
    the density's logarithm by the mean; `precision` is T_e' P T_e.
    """

    lower: Floats
    upper: Floats
    cov: Floats
    loading: Floats | None
    log_density: Floats | None = None
    pull: Floats | None = None
    precision: Floats | None = None

    def plan(self, rule: Rule) -> Floats | None:
        """Choices that make simulating this box accurate, to hold fixed during a search."""
        if len(self.lower) < rule.simulate_from:
            return None
        return plan_box(self.lower, self.upper, rows_last(self.cov), rule)


def condition(
    mean: Floats, cov: Floats, transform: Floats | None, n_exact: int, lower: Floats, upper: Floats
) -> Conditioned:
    """Split off the exact coordinates, whose values are ``lower[:n_exact]``."""
    if transform is not None:
        mean, cov = times(transform, mean), transform @ cov @ transposed(transform)
    if n_exact == 0:
        return Conditioned(lower - mean, upper - mean, cov, transform)
    transform = np.eye(len(mean)) if transform is None else transform
    exact, boxed = slice(None, n_exact), slice(n_exact, None)
    inverse, log_determinant = _invert(cov[..., exact, exact])
    residual = lower[exact] - mean[exact]
    weighted = times(inverse, residual)
    slopes = cov[..., boxed, exact] @ inverse
    shift = mean[boxed] + times(slopes, residual)
    seen = transform[..., exact, :]
    return Conditioned(
        lower[boxed] - shift,
        upper[boxed] - shift,
        cov[..., boxed, boxed] - slopes @ cov[..., exact, boxed],
        transform[..., boxed, :] - slopes @ seen,
        -0.5 * ((residual * weighted).sum(axis=0) + (log_determinant + n_exact * _LOG_TWO_PI)),
        times(transposed(seen), weighted),
        transposed(seen) @ inverse @ seen,
    )


def _invert(cov: Floats) -> tuple[Floats, Floats]:
    """The inverse and the log determinant, which is NaN unless the determinant is positive."""
    if cov.shape[-1] == 1:
        return 1 / cov, np.log(cov[..., 0, 0])
    sign, log_determinant = np.linalg.slogdet(cov)
    if not (sign > 0).all():
        return np.full_like(cov, np.nan), log_determinant * np.nan
    return np.linalg.inv(cov), log_determinant


def integrate(
    part: Conditioned,
    rule: Rule,
    keys: np.ndarray,
    plan: Floats | None,
    order: int,
    expansion: BoxExpansion | None = None,
) -> Derivatives:
    """Log L; with `order` 1 its derivatives by the mean and bounds, with 2 by S too.

    With G the box's derivative by C, t = `pull` and q = -U'(d_lower + d_upper):

        d mean = t + q,        d S = U'GU + t (q + t / 2)' - T_e' P T_e / 2
    """
    unused = np.empty(0)
    if len(part.lower) == 0:
        assert part.log_density is not None
        assert part.pull is not None
        d_cov = _density_by_cov(part, 0.5 * part.pull) if order > 1 else unused
        return Derivatives(part.log_density, part.pull, d_cov, part.lower, part.upper)
    if expansion is None:
        box = evaluate_box(part.lower, part.upper, rows_last(part.cov), rule, keys, plan, order > 0)
    else:
        box = expansion.at(part.lower, part.upper, rows_last(part.cov), order > 1)
    logp = box.logp if part.log_density is None else box.logp + part.log_density
    if order == 0:
        return Derivatives(logp, unused, unused, unused, unused)
    push, d_cov = -(box.d_lower + box.d_upper), box.d_cov
    if part.loading is not None:
        push = times(transposed(part.loading), push)
        d_cov = sandwich(part.loading, d_cov) if order > 1 else unused
    if part.pull is None:
        return Derivatives(logp, push, d_cov, box.d_lower, box.d_upper)
    if order > 1:
        d_cov += _density_by_cov(part, push + 0.5 * part.pull)
    return Derivatives(logp, push + part.pull, d_cov, box.d_lower, box.d_upper)


def _density_by_cov(part: Conditioned, right: Floats) -> Floats:
    assert part.pull is not None
    assert part.precision is not None
    return part.pull[:, None] * right - 0.5 * rows_last(part.precision)
