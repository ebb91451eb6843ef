"""How often do 95% confidence intervals hold the truth?

Simulates samples from several designs, fits each, and prints the coverage of the slopes, the
sigmas, the correlations and the loadings: the mean over parameters of a kind, and the lowest and
highest among them.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

from skcmp import HeckmanSelection, IVTobit, MultivariateProbit
from skcmp.datasets import make_iv_tobit, make_multivariate_probit, make_selection

N_ROWS = 1000


def heckman(seed):
    X, y, truth = make_selection(N_ROWS, random_state=seed)
    return HeckmanSelection(["x"]).fit(X, y), truth


def iv_tobit(seed):
    X, y, truth = make_iv_tobit(N_ROWS, random_state=seed)
    return IVTobit(["w"], ["z"]).fit(X, y), truth


def four_probits(seed):
    X, y, truth = make_multivariate_probit(N_ROWS, n_outcomes=4, random_state=seed)
    return MultivariateProbit(n_draws=64, random_state=seed).fit(X, y), truth


def pairwise(seed):
    X, y, truth = make_multivariate_probit(N_ROWS, n_outcomes=5, random_state=seed)
    return MultivariateProbit(method="pairwise").fit(X, y), truth


def one_factor(seed):
    """Six probits, with a tenth of the labels missing."""
    rng, loadings = np.random.default_rng(seed), np.array([0.7, 0.6, -0.5, 0.4, 0.6, -0.3])
    x, factor = rng.standard_normal((2, N_ROWS, 1))
    errors = factor * loadings + rng.standard_normal((N_ROWS, 6)) * np.sqrt(1 - loadings**2)
    y = pd.DataFrame(1.0 * (0.5 * x + errors > 0.3), columns=list("abcdef"))
    truth = {f"{name}.x": 0.5 for name in y}
    truth |= {f"loading.{name}.1": value for name, value in zip(y, loadings, strict=True)}
    X, y = pd.DataFrame(x, columns=["x"]), y.mask(rng.random(y.shape) < 0.1)
    return MultivariateProbit(covariance="factor").fit(X, y), pd.Series(truth)


def clustered(seed, n_clusters=200, use_clusters=True, **options):
    """The Heckman design, with 30% of each regressor's and error's variance shared in a cluster."""
    rng = np.random.default_rng(seed)
    clusters = np.arange(2 * N_ROWS) % n_clusters
    shared = rng.standard_normal((4, n_clusters))[:, clusters]
    x, z, u, noise = np.sqrt(0.3) * shared + np.sqrt(0.7) * rng.standard_normal(shared.shape)
    y = pd.Series(1 + 2 * x + 0.5 * u + np.sqrt(0.75) * noise, name="y").where(0.3 + x + z + u > 0)
    truth = {"selection.x": 1, "selection.z": 1, "y.x": 2, "sigma.y": 1, "rho.selection.y": 0.5}
    X = pd.DataFrame({"x": x, "z": z})
    model = HeckmanSelection(["x"], **options)
    return model.fit(X, y, clusters=clusters if use_clusters else None), pd.Series(truth)


DESIGNS = {
    "Heckman": heckman,
    "IV tobit": iv_tobit,
    "four probits": four_probits,
    "pairwise": pairwise,
    "one factor": one_factor,
    "200 clusters": clustered,
    "20 clusters": lambda seed: clustered(seed, n_clusters=20),
    "20 clusters, small_sample": lambda seed: clustered(seed, n_clusters=20, small_sample=True),
    "200 clusters, ignored": lambda seed: clustered(seed, use_clusters=False),
}


def coverage(design, n_samples):
    """Percentages by kind of parameter. An interval that is missing counts as a miss."""
    hits, n_warned = [], 0
    for seed in range(n_samples):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model, truth = design(seed)
        truth = truth[~truth.index.str.endswith("Intercept")]
        intervals = model.conf_int().loc[truth.index]
        hits.append(truth.between(intervals["ci_lower"], intervals["ci_upper"]))
        n_warned += bool(caught)
    shares = 100 * pd.DataFrame(hits).mean()
    kinds = shares.index.str.extract(r"^(sigma|rho|loading)\.", expand=False).fillna("slope")
    table = shares.groupby(kinds, sort=False).agg(["count", "mean", "min", "max"])
    return table.assign(warned=n_warned)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000, help="samples from each design")
    parser.add_argument("--quick", action="store_true", help="only three samples")
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=DESIGNS)
    options = parser.parse_args(arguments)
    n_samples = 3 if options.quick else options.samples
    for name in options.designs:
        print(f"{name}\n{coverage(DESIGNS[name], n_samples).round(1)}\n", flush=True)
    error = 100 * np.sqrt(0.95 * 0.05 / n_samples)
    print(f"{n_samples} samples: one parameter's coverage has a standard error of {error:.1f}.")


if __name__ == "__main__":
    main()
