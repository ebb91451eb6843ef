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
