"""The posterior moments of the outcomes' derivatives given the factors.

Derivatives are by an outcome's 2 + K *moves*: a shift of its interval, a shift times each factor,
and last a move of its lower end alone. With P its probability, its scores are S = dP / P.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._likelihood.factors.posterior import FactorPosterior

#: With many outcomes a posterior is narrow, and across it the scores are nearly polynomials of
#: this degree in the factors. With fewer outcomes than the second, it saves nothing to use that.
_DEGREE, _MANY_OUTCOMES = 3, 16
#: The share of the scores' mean square that such polynomials may miss on a row.
_MISSED_SHARE = 1e-5


def mean_scores(posterior: FactorPosterior, has_intervals: bool) -> Floats:
    """E[S], (n, moves, J)."""
    return _sums(posterior, posterior.shares[:, None], has_intervals)[:, 0]


def mean_curvatures(posterior: FactorPosterior, has_intervals: bool) -> Floats:
    """E[d^2 P / P], (n, moves, moves, J). By two shifts, that is twice the slope by the variance;
    by the lower end and either move, it is minus that end times the slope by it."""
    terms, multipliers = posterior.terms, posterior.multipliers
    (count, size, n_nodes), weighted = multipliers.shape, multipliers * posterior.shares[:, None]
    means = np.zeros((count, size + 1, size + 1, terms.lower.shape[2]))
    products = (2 * weighted[:, :, None] * multipliers[:, None]).reshape(count, -1, n_nodes)
    means[:, :-1, :-1] = (products @ terms.by_variance).reshape(count, size, size, -1)
    if has_intervals:
        by_end = weighted @ (terms.by_lower_end * np.where(np.isinf(terms.lower), 0, -terms.lower))
        means[:, -1, :-1] = means[:, :-1, -1] = by_end
        means[:, -1, -1] = by_end[:, 0]
    return means


def variance_roots(
    posterior: FactorPosterior, means: Floats, has_intervals: bool
) -> list[tuple[Integers, Floats]]:
    """Some rows (n,) with vectors (n, any, moves, J), whose outer products sum to their Var[S].

    A row has a vector for each node; or far fewer, its scores' coefficients in orthonormal
    polynomials, if those miss next to nothing.
    """
    if means.shape[2] < _MANY_OUTCOMES:
        return [(posterior.rows, _deviations(posterior, means, has_intervals))]
    coefficients = _sums(posterior, _weighted_polynomials(posterior), has_intervals)
    found = np.einsum("nmaj,nmaj->n", coefficients, coefficients)
    missed = found < (1 - _MISSED_SHARE) * _mean_square(posterior, has_intervals)
    roots = [(posterior.rows[~missed], coefficients[~missed, 1:])]
    if missed.any():
        others = posterior.take(missed)
        roots.append((others.rows, _deviations(others, means[missed], has_intervals)))
    return roots


def _sums(posterior: FactorPosterior, weights: Floats, has_intervals: bool) -> Floats:
    """Of S over the nodes, with each of M sets of `weights` (n, M, Q); (n, M, moves, J)."""
    terms, multipliers = posterior.terms, posterior.multipliers
    count, size, n_nodes = multipliers.shape
    sums = np.zeros((count, weights.shape[1], size + 1, terms.lower.shape[2]))
    products = (weights[:, :, None] * multipliers[:, None]).reshape(count, -1, n_nodes)
    sums[:, :, :-1] = (products @ terms.by_shift).reshape(count, weights.shape[1], size, -1)
    if has_intervals:
        sums[:, :, -1] = weights @ terms.by_lower_end
    return sums


def _deviations(posterior: FactorPosterior, means: Floats, has_intervals: bool) -> Floats:
    """S - E[S] at each node, times the root of its share; (n, Q, moves, J)."""
    terms, multipliers = posterior.terms, posterior.multipliers.swapaxes(1, 2)
    scores = np.empty((*posterior.shares.shape, *means.shape[1:]))
    np.multiply(multipliers[..., None], terms.by_shift[:, :, None], out=scores[:, :, :-1])
    scores[:, :, -1] = terms.by_lower_end if has_intervals else 0.0
    scores -= means[:, None]
    scores *= np.sqrt(posterior.shares)[:, :, None, None]
    return scores


def _mean_square(posterior: FactorPosterior, has_intervals: bool) -> Floats:
    """E[S'S], (n,)."""
    terms = posterior.terms
    squares = np.einsum("nqj,nqj->nq", terms.by_shift, terms.by_shift)
    squares *= (posterior.multipliers**2).sum(axis=1)
    if has_intervals:
        squares += np.einsum("nqj,nqj->nq", terms.by_lower_end, terms.by_lower_end)
    return (posterior.shares * squares).sum(axis=1)


def _weighted_polynomials(posterior: FactorPosterior) -> Floats:
    """The shares times polynomials that are orthonormal under them, a constant first; (n, M, Q)."""
    roots, offsets = np.sqrt(posterior.shares)[:, :, None], posterior.offsets
    variables = np.concatenate([np.ones_like(roots), offsets], axis=2)
    monomials = variables[:, :, _monomials(variables.shape[2])].prod(axis=2)
    return (roots * np.linalg.qr(roots * monomials)[0]).swapaxes(1, 2)


@lru_cache(maxsize=8)
def _monomials(size: int) -> Integers:
    """The variables that each multiplies, (degree, M)."""
    return np.array(list(combinations_with_replacement(range(size), _DEGREE))).T
