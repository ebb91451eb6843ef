"""Rerun the Monte Carlo study of Tauchmann (2009, section 4), and add maximum likelihood.

Two outcomes, each with its own selection equation, on 4,000 rows. For six designs and six two-step
estimators it prints the mean squared prediction error of the outcomes' indices, times 1,000, beside
his Table 2; then the bias of the second outcome's intercept, and his test of no bias (Table 1).

    python examples/tauchmann.py [--quick] [--replications 1000]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from skcmp import HeckmanSelection
from skcmp.exceptions import BoundaryWarning

OUTCOME_FEATURES = {"a": ["xa", "x"], "b": ["xb", "x"]}
SELECTION_FEATURES = {"a": ["xa", "z"], "b": ["xb", "z"]}
COEFFICIENTS = [f"{y}.{x}" for y, terms in OUTCOME_FEATURES.items() for x in ("Intercept", *terms)]
TWO_STEPS = [(c, w) for c in ("equation", "pattern") for w in ("ols", "sur", "gls")]
COLUMNS = [*(f"{correction} {weighting}" for correction, weighting in TWO_STEPS), "ml"]

# (errors, shares unselected): his prediction errors, and their standard errors.
TABLE_2 = {
    ("dense", (0.25, 0.25)): (
        [6.499, 6.038, 6.455, 5.826, 5.468, 5.357],
        [0.154, 0.149, 0.169, 0.130, 0.137, 0.140],
    ),
    ("dense", (0.5, 0.5)): (
        [12.810, 13.444, 15.816, 12.275, 11.776, 11.178],
        [0.342, 0.377, 0.483, 0.309, 0.335, 0.330],
    ),
    ("dense", (0.25, 0.75)): (
        [23.747, 23.129, 35.492, 23.095, 21.877, 19.387],
        [0.806, 0.755, 1.391, 0.784, 0.762, 0.786],
    ),
    ("diagonal", (0.25, 0.25)): (
        [6.420, 5.520, 5.872, 6.304, 5.452, 5.269],
        [0.156, 0.135, 0.212, 0.147, 0.138, 0.140],
    ),
    ("diagonal", (0.5, 0.5)): (
        [13.451, 11.776, 15.880, 13.533, 11.932, 11.702],
        [0.386, 0.346, 1.601, 0.364, 0.324, 0.352],
    ),
    ("diagonal", (0.25, 0.75)): (
        [23.219, 20.627, 28.690, 24.156, 21.091, 17.748],
        [0.768, 0.744, 2.733, 0.853, 0.710, 0.655],
    ),
}


def error_covariance(errors):
    """That of the two selection errors and then the two outcomes'."""
    across = 1.0 if errors == "dense" else 0.0
    selection = np.array([[1, -0.5 * across], [-0.5 * across, 1]])
    between = np.array([[0.75, -0.25 * across], [-0.25 * across, 0.75]])
    return np.block([[selection, between], [between, np.array([[1.5, -1], [-1, 2]])]])


def draw_outcomes(X, errors, unselected, generator):
    root = np.linalg.cholesky(error_covariance(errors))
    noise = root @ generator.standard_normal((4, len(X)))
    y = {}
    for i, name in enumerate(OUTCOME_FEATURES):
        index = np.sqrt(0.5) * X[SELECTION_FEATURES[name]].to_numpy().sum(axis=1)
        selected = index + noise[i] > np.sqrt(2) * stats.norm.ppf(unselected[i])
        latent = 1 + X[OUTCOME_FEATURES[name]].to_numpy().sum(axis=1) + noise[2 + i]
        y[name] = np.where(selected, latent, np.nan)
    return pd.DataFrame(y)


def fit_all(X, y):
    """Each estimator's coefficients. Later two-steps take the first step as it was fitted."""
    options, estimates = {}, np.empty((len(COLUMNS), len(COEFFICIENTS)))
    features = OUTCOME_FEATURES, SELECTION_FEATURES
    for row, (correction, weighting) in enumerate(TWO_STEPS):
        model = HeckmanSelection(
            *features, method="twostep", correction=correction, weighting=weighting, cov_type=None
        )
        params = model.set_params(**options).fit(X, y).params_
        estimates[row] = params[COEFFICIENTS]
        if not options:
            first_step = params.filter(regex=r"^selection_|^rho\.selection_a\.selection_b")
            options = {"start": first_step, "max_iter": 0}
    estimates[-1] = HeckmanSelection(*features, cov_type=None).fit(X, y).params_[COEFFICIENTS]
    return estimates


def prediction_errors(X, misses):
    """His criterion (14) for each replication, times 1,000."""
    total = 0.0
    for miss, features in zip(np.split(misses, 2, axis=1), OUTCOME_FEATURES.values(), strict=True):
        design = np.column_stack([np.ones(len(X)), X[features]])
        total += ((miss @ (design.T @ design / len(X))) * miss).sum(axis=1)
    return 1000 * total


def expected_prediction_error(X, unselected):
    """The criterion's large-sample mean for "equation ols", from Heckman's covariance formula."""
    total, cov = 0.0, error_covariance("dense")
    for i, name in enumerate(OUTCOME_FEATURES):
        regressors, selecting = (
            np.column_stack([np.ones(len(X)), X[features[name]]])
            for features in (OUTCOME_FEATURES, SELECTION_FEATURES)
        )
        index = selecting @ [
            -np.sqrt(2) * stats.norm.ppf(unselected[i]),
            np.sqrt(0.5),
            np.sqrt(0.5),
        ]
        chance = stats.norm.cdf(index)
        mills, slope = stats.norm.pdf(index) / chance, cov[i, 2 + i]
        narrowing, second = slope * mills * (mills + index), np.column_stack([regressors, mills])
        probit = np.linalg.inv((selecting.T * mills**2 * chance / (1 - chance)) @ selecting)
        carried = (second.T * chance * narrowing) @ selecting
        inner = (second.T * chance * (cov[2 + i, 2 + i] - slope * narrowing)) @ second
        outer = np.linalg.inv((second.T * chance) @ second)[:3]
        total += np.trace(
            outer @ (inner + carried @ probit @ carried.T) @ outer.T @ regressors.T @ regressors
        )
    return 1000 * total / len(X)


def summarise(X, misses):
    """`misses` are the coefficients' errors, (replications, 6)."""
    count, size = misses.shape
    errors, bias = prediction_errors(X, misses), misses.mean(axis=0)
    wald = count * bias @ np.linalg.pinv(np.cov(misses.T)) @ bias
    return {
        "ours": errors.mean(),
        "standard error": errors.std(ddof=1) / np.sqrt(count),
        "bias of b.Intercept": bias[3],
        "p-value of no bias": stats.chi2.sf(wald, size) if count > 3 * size else np.nan,
    }


def run_design(X, design, replications, generator):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "correction='equation'.*inconsistent")
        warnings.filterwarnings("ignore", category=BoundaryWarning)  # ML now and then reaches one.
        estimates = [fit_all(X, draw_outcomes(X, *design, generator)) for _ in range(replications)]
    misses = np.swapaxes(estimates, 0, 1) - 1
    table = pd.DataFrame([summarise(X, miss) for miss in misses], COLUMNS)
    his, his_errors = ([*figures, np.nan] for figures in TABLE_2[design])
    table.insert(2, "Tauchmann", his)
    gap = (table["ours"] - his) / np.hypot(table["standard error"], his_errors)
    table.insert(3, "gap in standard errors", gap)
    return table.T


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="two replications of each design")
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--designs", type=int, nargs="+", default=range(1, 7), help="from 1 to 6")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args(arguments)
    replications = 2 if options.quick else options.replications
    regressors = np.random.default_rng(0).standard_normal((4000, 4))
    X = pd.DataFrame(regressors, columns=["xa", "xb", "x", "z"])
    print(f"{replications} replications")
    for number in options.designs:
        design, generator = (
            [*TABLE_2][number - 1],
            np.random.default_rng([options.seed, number - 1]),
        )
        table = run_design(X, design, replications, generator)
        print(f"\n{design[0]} covariance, unselected {design[1]}")
        print(f"equation ols should average {expected_prediction_error(X, design[1]):.2f}")
        print(table.to_string(float_format="{:.3f}".format, na_rep=""), flush=True)


if __name__ == "__main__":
    main()
