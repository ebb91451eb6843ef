"""Wald tests."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from skcmp._common import Floats, listing
from skcmp._estimation.results import Estimates
from skcmp._parameters.constraints import contradiction, parse_equalities


class ChiSquareTest(NamedTuple):
    """The result of a test.

    Attributes
    ----------
    statistic : float
        Chi-squared under the null hypothesis.
    df : int
        Its degrees of freedom.
    pvalue : float
        The chance of a greater statistic.
    """

    statistic: float
    df: int
    pvalue: float


def chi_square_test(statistic: float, df: int) -> ChiSquareTest:
    return ChiSquareTest(float(statistic), int(df), float(chdtrc(df, statistic)))


def wald_test(estimates: Estimates, constraints: Any) -> ChiSquareTest:
    layout = estimates.layout
    matrix, values, texts = parse_equalities(constraints, layout.spellings, layout.names)
    if not len(matrix):
        raise ValueError("wald_test needs at least one constraint, such as 'y.x = 0'.")
    involved = np.count_nonzero(matrix, axis=0) > 0
    names = [name for name, used in zip(layout.names, involved, strict=True) if used]
    if flagged := [name for name in names if name in estimates.flags]:
        raise ValueError(
            f"{listing(flagged)} has no standard error ({estimates.flags[flagged[0]]}), so it "
            "cannot be tested."
        )
    augmented = np.column_stack([matrix[:, involved], values / (np.abs(values).max() or 1.0)])
    if np.linalg.matrix_rank(augmented) > np.linalg.matrix_rank(augmented[:, :-1]):
        raise contradiction(texts, names)
    test = wald(estimates, matrix, values)
    if test is None:
        raise ValueError(
            f"{listing(texts)} cannot be tested: the model's own constraints settle it, or there "
            "are too few clusters."
        )
    return test


def wald(estimates: Estimates, matrix: Floats, values: Floats) -> ChiSquareTest | None:
    """Test ``matrix @ parameters = values``; restrictions that repeat others count once.

    None if a restriction has no variance, unless it holds by construction beside some that do.
    """
    cov, gap = estimates.covariance(), matrix @ estimates.values - values
    size = np.abs(matrix) @ np.sqrt(np.maximum(np.diag(cov), 0))
    size = np.where(size > 0, size, 1.0)
    variances, vectors = np.linalg.eigh(matrix @ cov @ matrix.T / np.outer(size, size))
    along, varies = gap / size @ vectors, variances > 1e-12
    if not varies.any() or (np.abs(along[~varies]) > 1e-5).any():
        return None
    return chi_square_test(np.sum(along[varies] ** 2 / variances[varies]), int(varies.sum()))
