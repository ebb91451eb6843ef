"""Simulated systems. Each is drawn from the same table of parameters that it returns."""

from itertools import combinations
from numbers import Integral
from typing import Literal

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state, check_scalar

Seed = int | np.random.RandomState | None
Coefficients = dict[str, dict[str, float]]


def make_selection(
    n_samples: int = 2000, *, rho: float = 0.5, random_state: Seed = None
) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """Simulate an outcome that is seen only on selected rows.

    With ``x``, ``z``, ``u`` and ``e`` standard normal::

        selected where 0.3 + x + z + u > 0
        y = 1 + 2 x + e, and missing where not selected

    ``HeckmanSelection(outcome_features=["x"])`` is the true model.

    Parameters
    ----------
    n_samples : int, default=2000
        Number of rows, selected or not.
    rho : float, default=0.5
        Correlation of ``u`` and ``e``, strictly between -1 and 1.
    random_state : int, RandomState or None, default=None
        Pass an integer for the same sample on every call.

    Returns
    -------
    X : DataFrame of shape (n_samples, 2)
        Columns ``x`` and ``z``.
    y : Series of shape (n_samples,)
        The outcome, NaN where not selected.
    params : Series
        The true parameters, named as in the fitted model's ``params_``.
    """
    coefficients = {
        "selection": {"Intercept": 0.3, "x": 1.0, "z": 1.0},
        "y": {"Intercept": 1.0, "x": 2.0},
    }
    generator = check_random_state(random_state)
    X = _draw_features(generator, n_samples, ["x", "z"])
    correlation = _equicorrelation(rho, 2)
    latent = _draw_latent(generator, X, coefficients, correlation)
    y = latent["y"].where(latent["selection"] > 0)
    return X, y, _name_parameters(coefficients, correlation, continuous=("y",))


def make_multivariate_probit(
    n_samples: int = 2000,
    *,
    n_outcomes: int = 3,
    n_features: int = 2,
    rho: float = 0.5,
    random_state: Seed = None,
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
    """Simulate binary outcomes with equally correlated errors.

    Features and errors are standard normal. Intercepts are drawn uniformly from (-0.5, 0.5),
    and slopes from (-1, 1) over the square root of ``n_features``, so that no outcome is rare.
    ``MultivariateProbit()`` is the true model.

    Parameters
    ----------
    n_samples : int, default=2000
        Number of rows.
    n_outcomes : int, default=3
        Number of binary outcomes, at least 2.
    n_features : int, default=2
        Number of features. Each enters every equation.
    rho : float, default=0.5
        Correlation of every pair of errors, strictly between ``-1 / (n_outcomes - 1)`` and 1.
    random_state : int, RandomState or None, default=None
        Pass an integer for the same sample on every call. The coefficients that it gives do
        not depend on ``n_samples``.

    Returns
    -------
    X : DataFrame of shape (n_samples, n_features)
        Columns ``x0``, ``x1``, ...
    y : DataFrame of shape (n_samples, n_outcomes)
        Columns ``y0``, ``y1``, ... of 0 and 1.
    params : Series
        The true parameters, named as in the fitted model's ``params_``.
    """
    check_scalar(n_outcomes, "n_outcomes", Integral, min_val=2)
    check_scalar(n_features, "n_features", Integral, min_val=1)
    generator = check_random_state(random_state)
    features = [f"x{position}" for position in range(n_features)]
    coefficients = {
        f"y{position}": _draw_coefficients(generator, features) for position in range(n_outcomes)
    }
    X = _draw_features(generator, n_samples, features)
    correlation = _equicorrelation(rho, n_outcomes)
    latent = _draw_latent(generator, X, coefficients, correlation)
    return X, (latent > 0).astype(int), _name_parameters(coefficients, correlation)


def make_cappellari_jenkins(
    n_samples: int = 5000, *, random_state: Seed = None
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
    """Simulate the four probits of Cappellari and Jenkins's experiment.

    The regressors are uniform and not centred, and the errors' correlations run from 0.25 to
    0.75. Outcome ``y1`` depends on ``x1``, ``y2`` on ``x1`` and ``x2``, and so on, so the true
    model is::

        MultivariateProbit({name: list(X.columns[: k + 1]) for k, name in enumerate(y)})

    Parameters
    ----------
    n_samples : int, default=5000
        Number of rows.
    random_state : int, RandomState or None, default=None
        Pass an integer for the same sample on every call.

    Returns
    -------
    X : DataFrame of shape (n_samples, 4)
        Columns ``x1`` to ``x4``.
    y : DataFrame of shape (n_samples, 4)
        Columns ``y1`` to ``y4``, of 0 and 1.
    params : Series
        The true parameters, named as in the fitted model's ``params_``.

    References
    ----------
    Cappellari, L. and Jenkins, S. P. (2003). Multivariate probit regression using simulated
    maximum likelihood. Stata Journal 3(3), section 4.
    """
    check_scalar(n_samples, "n_samples", Integral, min_val=1)
    coefficients = {
        "y1": {"Intercept": 0.5, "x1": 4.0},
        "y2": {"Intercept": 3.0, "x1": 0.5, "x2": -3.0},
        "y3": {"Intercept": 1.0, "x1": -2.0, "x2": 0.4, "x3": -0.75},
        "y4": {"Intercept": -6.0, "x1": 1.0, "x2": -0.3, "x3": 3.0, "x4": -0.4},
    }
    correlation = np.array([[4, 1, 2, 3], [1, 4, 3, 2], [2, 3, 4, 3], [3, 2, 3, 4]]) / 4
    generator = check_random_state(random_state)
    uniform = generator.uniform(size=(n_samples, 4))
    X = pd.DataFrame(
        uniform * [1, 1, 2, 0.5] + [-0.5, 1 / 3, 0.5, -1 / 3], columns=["x1", "x2", "x3", "x4"]
    )
    latent = _draw_latent(generator, X, coefficients, correlation)
    return X, (latent > 0).astype(int), _name_parameters(coefficients, correlation)


def make_iv_tobit(
    n_samples: int = 2000, *, rho: float = 0.5, random_state: Seed = None
) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """Simulate an outcome censored at 0, with an endogenous regressor.

    With ``x``, ``z``, ``v`` and ``e`` standard normal::

        w = 0.2 + 0.5 x + z + v
        y = max(0, 0.5 + x + 0.5 w + e)

    ``IVTobit(endogenous=["w"], instruments=["z"])`` is the true model.

    Parameters
    ----------
    n_samples : int, default=2000
        Number of rows.
    rho : float, default=0.5
        Correlation of ``v`` and ``e``, strictly between -1 and 1.
    random_state : int, RandomState or None, default=None
        Pass an integer for the same sample on every call.

    Returns
    -------
    X : DataFrame of shape (n_samples, 3)
        Columns ``x``, ``z`` (the instrument) and ``w`` (the endogenous regressor).
    y : Series of shape (n_samples,)
        The censored outcome.
    params : Series
        The true parameters, named as in the fitted model's ``params_``.
    """
    coefficients = {
        "w": {"Intercept": 0.2, "x": 0.5, "z": 1.0},
        "y": {"Intercept": 0.5, "x": 1.0, "w": 0.5},
    }
    generator = check_random_state(random_state)
    X = _draw_features(generator, n_samples, ["x", "z"])
    correlation = _equicorrelation(rho, 2)
    first_error, error = _draw_errors(generator, n_samples, correlation).T
    X["w"] = _index(X, coefficients["w"]) + first_error
    y = (_index(X, coefficients["y"]) + error).clip(lower=0).rename("y")
    return X, y, _name_parameters(coefficients, correlation, continuous=("w", "y"))


def make_endogenous_treatment(
    n_samples: int = 2000,
    *,
    outcome: Literal["linear", "probit"] = "linear",
    rho: float = 0.5,
    random_state: Seed = None,
) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """Simulate an outcome that depends on an endogenous binary treatment.

    With ``x``, ``z``, ``u`` and ``e`` standard normal::

        t = 1 where -0.2 + 0.5 x + z + u > 0, else 0
        y = -0.5 + 0.5 x + t + e

    ``GeneralCMP([Probit("t ~ x + z"), Linear("y ~ x + t")])`` is the true model, with a second
    ``Probit`` for a binary outcome.

    Parameters
    ----------
    n_samples : int, default=2000
        Number of rows.
    outcome : {"linear", "probit"}, default="linear"
        Under ``"probit"``, ``y`` only says whether the expression above is positive.
    rho : float, default=0.5
        Correlation of ``u`` and ``e``, strictly between -1 and 1.
    random_state : int, RandomState or None, default=None
        Pass an integer for the same sample on every call.

    Returns
    -------
    X : DataFrame of shape (n_samples, 3)
        Columns ``x``, ``z`` (the instrument) and ``t`` (the treatment).
    y : Series of shape (n_samples,)
        The outcome.
    params : Series
        The true parameters, named as in the fitted model's ``params_``.
    """
    if outcome not in ("linear", "probit"):
        raise ValueError(f"outcome must be 'linear' or 'probit'; got {outcome!r}.")
    coefficients = {
        "t": {"Intercept": -0.2, "x": 0.5, "z": 1.0},
        "y": {"Intercept": -0.5, "x": 0.5, "t": 1.0},
    }
    generator = check_random_state(random_state)
    X = _draw_features(generator, n_samples, ["x", "z"])
    correlation = _equicorrelation(rho, 2)
    treatment_error, error = _draw_errors(generator, n_samples, correlation).T
    X["t"] = (_index(X, coefficients["t"]) + treatment_error > 0).astype(int)
    y = (_index(X, coefficients["y"]) + error).rename("y")
    if outcome == "probit":
        return X, (y > 0).astype(int), _name_parameters(coefficients, correlation)
    return X, y, _name_parameters(coefficients, correlation, continuous=("y",))


def _equicorrelation(rho: float, size: int) -> np.ndarray:
    lowest = -1 / (size - 1)
    if not lowest < rho < 1:
        raise ValueError(
            f"rho must lie strictly between {lowest:.3g} and 1 for {size} equations; got {rho}."
        )
    return np.where(np.eye(size, dtype=bool), 1.0, rho)


def _draw_coefficients(generator: np.random.RandomState, features: list[str]) -> dict[str, float]:
    slopes = generator.uniform(-1, 1, len(features)) / np.sqrt(len(features))
    return {"Intercept": generator.uniform(-0.5, 0.5), **dict(zip(features, slopes, strict=True))}


def _draw_features(
    generator: np.random.RandomState, n_samples: int, names: list[str]
) -> pd.DataFrame:
    check_scalar(n_samples, "n_samples", Integral, min_val=1)
    return pd.DataFrame(generator.standard_normal((n_samples, len(names))), columns=names)


def _draw_errors(
    generator: np.random.RandomState, n_samples: int, correlation: np.ndarray
) -> np.ndarray:
    # A Cholesky factor is unique; the SVD in `multivariate_normal` varies with the platform.
    factor = np.linalg.cholesky(correlation)
    return generator.standard_normal((n_samples, len(correlation))) @ factor.T


def _draw_latent(
    generator: np.random.RandomState,
    X: pd.DataFrame,
    coefficients: Coefficients,
    correlation: np.ndarray,
) -> pd.DataFrame:
    """Index plus error, a column for each equation, where no outcome is a regressor."""
    indices = pd.DataFrame({name: _index(X, terms) for name, terms in coefficients.items()})
    return indices + _draw_errors(generator, len(X), correlation)


def _index(X: pd.DataFrame, terms: dict[str, float]) -> pd.Series:
    return X.assign(Intercept=1.0)[list(terms)] @ pd.Series(terms)


def _name_parameters(
    coefficients: Coefficients, correlation: np.ndarray, continuous: tuple[str, ...] = ()
) -> pd.Series:
    """Name the parameters as `params_` does. Every error has a standard deviation of 1."""
    slopes = {
        f"{equation}.{term}": value
        for equation, terms in coefficients.items()
        for term, value in terms.items()
    }
    sigmas = {f"sigma.{equation}": 1.0 for equation in continuous}
    rhos = {
        f"rho.{first}.{second}": correlation[row, column]
        for (row, first), (column, second) in combinations(enumerate(coefficients), 2)
    }
    return pd.Series(slopes | sigmas | rhos, dtype=float)
