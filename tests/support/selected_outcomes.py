"""Several outcomes, each with its own selection, from a known model."""

import itertools

import numpy as np
import pandas as pd

from skcmp import HeckmanSelection
from support.samples import correlated_normals


def selected_outcomes(n_samples, n_outcomes=2, seed=0):
    """Outcome i is 1 + 2x + (1 + i) e, seen where 0.3 + 0.5x + z_i + u > 0. Returns the truth too.

    Every pair of errors correlates 0.3, but an outcome and its own selection 0.6.
    """
    generator, names = np.random.RandomState(seed), list("abcd"[:n_outcomes])
    columns = ["x", *(f"z{name}" for name in names)]
    X = pd.DataFrame(generator.standard_normal((n_samples, len(columns))), columns=columns)
    correlation = 0.3 + np.kron([[0.7, 0.3], [0.3, 0.7]], np.eye(n_outcomes))
    errors = correlated_normals(generator, n_samples, correlation)
    y, truth = {}, {}
    for i, name in enumerate(names):
        selected = 0.3 + 0.5 * X["x"] + X[f"z{name}"] + errors[i] > 0
        y[name] = (1 + 2 * X["x"] + (1 + i) * errors[n_outcomes + i]).where(selected)
        truth |= {f"{name}.Intercept": 1, f"{name}.x": 2, f"sigma.{name}": 1 + i}
        truth |= {f"selection_{name}.x": 0.5, f"selection_{name}.z{name}": 1}
    labels = [*(f"selection_{name}" for name in names), *names]
    for i, j in itertools.combinations(range(len(labels)), 2):
        truth[f"rho.{labels[i]}.{labels[j]}"] = correlation[i, j]
    return X, pd.DataFrame(y), pd.Series(truth)


def true_model(y, **options):
    return HeckmanSelection(["x"], {name: ["x", f"z{name}"] for name in y}, **options)
