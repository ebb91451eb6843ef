"""From correlations that were estimated one by one to those of a normal distribution."""

from __future__ import annotations

import numpy as np

from skcmp._common import Floats


def complete_correlation(partial: Floats, n_leading: int) -> Floats:
    """Fill in the NaNs, none of which is among the leading variables.

    Each later variable is taken as independent of the others, given the leading ones that it has
    a correlation with.
    """
    if not np.isnan(partial).any():
        return partial
    leading = partial[:n_leading, :n_leading]
    loadings = np.eye(len(partial), n_leading)
    for loading, row in zip(loadings[n_leading:], partial[n_leading:, :n_leading], strict=True):
        known = ~np.isnan(row)
        loading[known] = np.linalg.solve(leading[np.ix_(known, known)], row[known])
    return np.where(np.isnan(partial), loadings @ leading @ loadings.T, partial)
