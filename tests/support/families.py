"""The outcomes that are not normal, from SciPy's distributions, with no code from the package."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtr, ndtri

from skcmp.equations import (
    Cloglog,
    Gamma,
    Logit,
    NegativeBinomial,
    OrderedLogit,
    Poisson,
    StudentT,
    Weibull,
)

#: Each type's own parameters, at the values that data are drawn from.
TRUTHS = {
    Logit: {},
    Cloglog: {},
    OrderedLogit: {"cut.y.1": -0.5, "cut.y.2": 1.2},
    Poisson: {},
    NegativeBinomial: {"dispersion.y": 0.7},
    StudentT: {"sigma.y": 1.5, "df.y": 4.0},
    Gamma: {"shape.y": 1.8},
    Weibull: {"shape.y": 1.4},
}
BINARY, COUNTS = (Logit, Cloglog), (Poisson, NegativeBinomial)


def distribution(kind, params, index):
    """Of the outcome `y`, or of the variable that its labels divide."""
    if kind in (Logit, OrderedLogit):
        return stats.logistic(index)
    if kind is Cloglog:
        return stats.gumbel_r(index)
    if kind is StudentT:
        return stats.t(params["df.y"], index, params["sigma.y"])
    if kind is Poisson:
        return stats.poisson(np.exp(index))
    if kind is NegativeBinomial:
        size = 1 / params["dispersion.y"]
        return stats.nbinom(size, size / (size + np.exp(index)))
    if kind is Gamma:
        return stats.gamma(params["shape.y"], scale=np.exp(index) / params["shape.y"])
    return stats.weibull_min(params["shape.y"], scale=np.exp(index))


def edges(kind, params):
    inner = [0.0] if kind in BINARY else [params["cut.y.1"], params["cut.y.2"]]
    return np.array([-np.inf, *inner, np.inf])


def outcome(kind, params, index, error):
    """The outcome at these standard normal errors."""
    value = distribution(kind, params, index).ppf(ndtr(error))
    if kind in (*BINARY, OrderedLogit):
        return np.searchsorted(edges(kind, params), value) - 1.0
    return value


def error_bounds(kind, params, index, y, ended=True):
    """The bounds on the error, and the log Jacobian of an exact value; NaN says nothing."""
    law, seen = distribution(kind, params, index), ~np.isnan(y)
    y = np.where(seen, y, 1.0)

    def score(value):
        return np.where(law.cdf(value) < 0.5, ndtri(law.cdf(value)), -ndtri(law.sf(value)))

    jacobian = 0.0
    if kind in COUNTS:
        lower, upper = score(y - 1), score(y)
    elif kind in (*BINARY, OrderedLogit):
        lower, upper = (score(edges(kind, params)[y.astype(int) + k]) for k in (0, 1))
    else:
        lower = score(y)
        upper = np.where(ended, lower, np.inf)
        jacobian = np.where(ended, law.logpdf(y) - stats.norm.logpdf(lower), 0.0)
    return np.where(seen, lower, -np.inf), np.where(seen, upper, np.inf), seen * jacobian


def selected_sample(kind, n_rows=400, level=0.4, seed=0):
    """`y` is seen where `s` is 1, and their errors have a correlation of 0.5."""
    generator = np.random.default_rng(seed)
    x, z, first, second = generator.standard_normal((4, n_rows))
    hours = generator.uniform(0.5, 2.0, n_rows)
    s = 0.6 + 0.3 * x + z + first > 0
    error = 0.5 * first + np.sqrt(0.75) * second
    y = outcome(kind, TRUTHS[kind], level + 0.5 * x + np.log(hours), error)
    return pd.DataFrame({"x": x, "z": z, "hours": hours, "s": 1 * s, "y": np.where(s, y, np.nan)})
