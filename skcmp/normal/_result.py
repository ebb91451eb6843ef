"""The log probabilities of a set of boxes, with their derivatives."""

from typing import NamedTuple

import numpy as np

from ._elementwise import Array, Values


class BoxResult(NamedTuple):
    """Log probabilities and their derivatives, which have no rows if they were not asked for.

    Attributes
    ----------
    logp : ndarray of shape (n,)
    d_lower, d_upper : ndarray of shape (d, n)
    d_cov : ndarray of shape (d, d, n)
        Symmetric, with ``dlogp = sum_ij d_cov[i, j] dcov[i, j]`` for a symmetric change.
    """

    logp: Array
    d_lower: Array
    d_upper: Array
    d_cov: Array


class BoxHessian(NamedTuple):
    """Second derivatives of the log probabilities of boxes that share a covariance.

    The b bounds are: for each dimension, a shift of both its bounds; then, if any interval has two
    finite ends, for each dimension its lower bound alone. The p entries of the covariance are its
    lower triangle, row by row; as in `BoxResult`, one off the diagonal moves without its mirror
    image, so a symmetric change counts it twice.

    Attributes
    ----------
    by_bounds : ndarray of shape (b, n, b + p)
        Each row's, by a bound and then by a bound or an entry.
    by_cov : ndarray of shape (p, p)
        The weighted sum over the rows, by two entries.
    """

    by_bounds: Array
    by_cov: Array


def allocate(d: int, n: int, gradient: bool) -> BoxResult:
    """Return an uninitialised result for `n` boxes in `d` dimensions."""
    m = n if gradient else 0
    return BoxResult(np.empty(n), np.empty((d, m)), np.empty((d, m)), np.empty((d, d, m)))


def assign(result: BoxResult, rows: Values, part: BoxResult) -> None:
    """Write `part` into the given rows of `result`."""
    for target, source in zip(result, part, strict=True):
        if target.size:
            target[..., rows] = source


def take(rows: Values, lower: Array, upper: Array, cov: Array) -> tuple[Array, Array, Array]:
    """Return some of the boxes; a covariance that all rows share stays shared."""
    return lower[:, rows], upper[:, rows], cov if cov.shape[2] == 1 else cov[:, :, rows]
