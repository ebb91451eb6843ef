"""The likelihood-ratio test, and the pairs of fits for which it is not valid."""

from __future__ import annotations

import numpy as np

from skcmp._common import listing
from skcmp._estimation.results import Results
from skcmp._estimation.sample_facts import Fingerprint
from skcmp._parameters.structures.factor import FactorStructure
from skcmp._postestimation.hypotheses import ChiSquareTest, chi_square_test

#: Two sums of the same numbers agree to within this share; or this much, where they cancel.
_RELATIVE_ROUNDING, _ABSOLUTE_ROUNDING = 1e-11, 1e-9
#: How far below zero a statistic can fall between nested models: through the search's tolerance,
#: and through simulation or quadrature.
_SEARCH_SLACK, _INTEGRATION_SLACK = 1e-4, 1.0
#: A factor with loadings below this has been constrained away.
_NO_LOADING = 1e-8

#: What it means that two fingerprints first differ in each of their fields.
_DIFFERENCES = {
    "values": "has other values, or is on other rows",
    "order": "is on other rows, or they are in another order",
    "weights": "has other weights",
    "n_exact": "is censored on other rows, or has another type",
    "truncation": "has other truncation limits",
}


def lr_test(full: Results, restricted: Results) -> ChiSquareTest:
    for results in (full, restricted):
        if reason := _not_a_likelihood(results):
            raise ValueError(f"A likelihood-ratio test is not valid {reason}. Use wald_test.")
    if difference := _difference(full.facts.fingerprints, restricted.facts.fingerprints):
        raise ValueError(f"The two fits have different samples: {difference}")
    if not (full.converged and restricted.converged):
        raise ValueError("A likelihood-ratio test needs two fits that converged.")
    df = full.n_free - restricted.n_free
    statistic = 2 * (full.log_likelihood - restricted.log_likelihood)
    if df <= 0:
        raise ValueError(
            f"The restricted model must have fewer free parameters, but has {restricted.n_free} "
            f"against {full.n_free}. Call full.lr_test(restricted)."
        )
    _check_factors(full, restricted)
    approximate = any(fit.n_draws or fit.quadrature_points for fit in (full, restricted))
    slack = _INTEGRATION_SLACK if approximate else _SEARCH_SLACK
    if statistic < -slack - 10 * _RELATIVE_ROUNDING * abs(full.log_likelihood):
        raise ValueError(
            "The restricted model has the higher likelihood, so it is not nested in this one."
        )
    return chi_square_test(max(statistic, 0.0), df)


def _check_factors(full: Results, restricted: Results) -> None:
    """Where a factor has no loadings the information is singular, and Wilks's theorem fails."""
    if not isinstance(full.system.errors, FactorStructure):
        return
    more, fewer = _count_factors(full), _count_factors(restricted)
    if fewer < more:
        raise ValueError(
            f"A likelihood-ratio test is not valid between numbers of factors ({more} against "
            f"{fewer}): the statistic is not chi-squared, and its p-value would be too small. "
            "Compare bic_ or held-out scores, or test either against covariance='unstructured'."
        )


def _count_factors(results: Results) -> int:
    """Those that constraints leave. Of another structure, the rank of its correlations with each
    variable's strongest on the diagonal: 0 if they are zero, and 1 if they are equal."""
    errors, values = results.system.errors, results.reported.values
    if isinstance(errors, FactorStructure):
        return int(np.linalg.matrix_rank(values[errors.loading_positions], _NO_LOADING))
    common = errors.correlation(values) - np.eye(len(errors.names))
    strongest = np.take_along_axis(common, np.abs(common).argmax(axis=0)[None], axis=0)[0]
    return int(np.linalg.matrix_rank(common + np.diag(strongest), _NO_LOADING))


def _difference(full: dict[str, Fingerprint], restricted: dict[str, Fingerprint]) -> str:
    """How two fits' data differ, and what to do; empty if they do not. Names may differ."""
    if len(full) == len(restricted):
        pairs = zip(sorted(full.values()), sorted(restricted.values()), strict=True)
        if not any(_first_difference(*pair) for pair in pairs):
            return ""
    if len(full) == len(restricted) == 1:
        restricted = dict(zip(full, restricted.values(), strict=True))
    if full.keys() != restricted.keys():
        return (
            f"one models {listing(full)} and the other {listing(restricted)}. Both must model the "
            "same outcomes. To test an equation's correlations, keep it in the restricted model, "
            "and fix them at 0."
        )
    column = next(name for name in full if _first_difference(full[name], restricted[name]))
    first, second = full[column], restricted[column]
    if (field := _first_difference(first, second)) == "n_rows":
        return (
            f"{column!r} is on {first.n_rows:,} rows of one and {second.n_rows:,} of the other. "
            "Fit both to the rows that have every column of the larger model."
        )
    return (
        f"in one of them {column!r} {_DIFFERENCES[field]}. They may differ only in their "
        "regressors and restrictions."
    )


def _first_difference(first: Fingerprint, second: Fingerprint) -> str:
    """The name of the first field in which they differ, if any."""
    for field in Fingerprint._fields:
        one, other = getattr(first, field), getattr(second, field)
        if not np.allclose(one, other, rtol=_RELATIVE_ROUNDING, atol=_ABSOLUTE_ROUNDING):
            return field
    return ""


def _not_a_likelihood(results: Results) -> str:
    if results.is_two_step:
        return "after a two-step fit, which maximises no likelihood"
    if results.options.pairwise:
        return "after method='pairwise', which counts each row many times"
    if results.options.weight_type == "probability" and results.facts.weighted:
        return "under probability weights"
    if results.options.alpha > 0:
        return "under a ridge penalty (alpha)"
    if results.options.correlation_alpha > 0:
        return "under a penalty on the correlations (correlation_alpha)"
    if any(component.family.quasi for component in results.system.components):
        return "for a quasi-likelihood (FractionalProbit)"
    return "for clustered, stratified or other survey data" if _has_design(results) else ""


def _has_design(results: Results) -> bool:
    """Whether there are clusters or strata, other than the groups of random effects."""
    survey = results.survey
    if survey is None:
        return False
    n_groups = next(iter(results.facts.n_groups.values()), None)
    return survey.n_clusters != (n_groups,) or survey.n_strata > 1 or survey.finite_population
