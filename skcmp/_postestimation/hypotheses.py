"""Wald and likelihood-ratio tests."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from skcmp._common import Floats, listing
from skcmp._estimation.results import Estimates, Results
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


def _chi_square(statistic: float, df: int) -> ChiSquareTest:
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
    return _chi_square(np.sum(along[varies] ** 2 / variances[varies]), int(varies.sum()))


def lr_test(full: Results, restricted: Results) -> ChiSquareTest:
    for results in (full, restricted):
        if reason := _not_a_likelihood(results):
            raise ValueError(f"A likelihood-ratio test is not valid {reason}. Use wald_test.")
    first, second = full.facts.fingerprint, restricted.facts.fingerprint
    if len(first) != len(second) or not np.allclose(first, second, rtol=1e-11, atol=1e-9):
        raise ValueError(
            f"The two fits have different samples ({full.facts.n_observations:,.0f} and "
            f"{restricted.facts.n_observations:,.0f} rows): a likelihood-ratio test needs the "
            "same outcomes, on the same rows in the same order, with the same weights and "
            "truncation."
        )
    if not (full.converged and restricted.converged):
        raise ValueError("A likelihood-ratio test needs two fits that converged.")
    df = full.n_free - restricted.n_free
    statistic = 2 * (full.log_likelihood - restricted.log_likelihood)
    if df <= 0:
        raise ValueError(
            f"The restricted model must have fewer free parameters, but has {restricted.n_free} "
            f"against {full.n_free}. Call full.lr_test(restricted)."
        )
    approximate = any(own.n_draws or own.quadrature_points for own in (full, restricted))
    if statistic < -(1.0 if approximate else 1e-4) - 1e-10 * abs(full.log_likelihood):
        raise ValueError(
            "The restricted model has the higher likelihood, so it is not nested in this one."
        )
    return _chi_square(max(statistic, 0.0), df)


def _not_a_likelihood(results: Results) -> str:
    if results.reported is not results.predictive:
        return "after a two-step fit, which maximises no likelihood"
    if results.options.weight_type == "probability" and results.facts.weighted:
        return "under probability weights"
    if results.options.alpha > 0:
        return "under a ridge penalty (alpha)"
    if any(component.family.quasi for component in results.system.components):
        return "for a quasi-likelihood (FractionalProbit)"
    return "for clustered or stratified data" if _has_design(results) else ""


def _has_design(results: Results) -> bool:
    """Whether there are clusters or strata, other than the groups of random effects."""
    if results.n_clusters is None:
        return False
    n_groups = next(iter(results.facts.n_groups.values()), np.inf)
    return results.n_clusters < n_groups or (results.n_strata or 1) > 1
