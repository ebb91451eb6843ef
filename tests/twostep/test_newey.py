"""Newey's minimum chi-squared estimator."""

import numpy as np
import pandas as pd
import pytest

from skcmp import IVTobit
from support.assertions import assert_recovers, assert_same_fit, naming
from support.samples import correlated_normals

ENDOGENOUS, INSTRUMENTS = ["v", "w"], ["z0", "z1", "z2"]
TRUTH = {"y.x": 1, "y.v": 0.5, "y.w": -1, "sigma.y": 2, "rho.v.y": 0.6, "rho.w.y": -0.3}


def sample(n_samples=1000):
    generator = np.random.RandomState(0)
    X = pd.DataFrame(generator.standard_normal((n_samples, 4)), columns=["x", *INSTRUMENTS])
    correlation = [[1, 0.2, 0.6], [0.2, 1, -0.3], [0.6, -0.3, 1]]
    first, second, error = correlated_normals(generator, n_samples, correlation)
    X["v"], X["w"] = X.x + X.z0 + 0.5 * X.z2 + first, 3 + X.z1 - 0.5 * X.z2 + second
    return X, (3.5 + X.x + 0.5 * X.v - X.w + 2 * error).clip(lower=0).rename("y")


def newey(instruments=INSTRUMENTS, **options):
    return IVTobit(ENDOGENOUS, instruments, method="twostep", **options)


@pytest.mark.parametrize("options", [{}, {"right": 3.0}, {"fit_intercept": False}])
def test_just_identified_it_is_maximum_likelihood(options):
    X, y = sample()
    model = newey(["z0", "z1"], cov_type="robust", **options).fit(X, y)
    likelihood = IVTobit(ENDOGENOUS, ["z0", "z1"], cov_type="robust", **options).fit(X, y)
    pd.testing.assert_series_equal(model.params_, likelihood.params_, rtol=1e-5, atol=1e-7)
    scale = np.outer(model.bse_, model.bse_)
    np.testing.assert_allclose(model.cov_params_ / scale, likelihood.cov_params_ / scale, atol=1e-3)
    np.testing.assert_allclose(model.predict(X), likelihood.predict(X), atol=1e-5)


def test_overidentified_it_follows_the_recipe_in_statas_manual():
    X, y = sample()
    exogenous = np.column_stack([np.ones(len(X)), X[["x", *INSTRUMENTS]]])
    endogenous, inverse = X[ENDOGENOUS].to_numpy(), np.linalg.inv(exogenous.T @ exogenous)
    stages = inverse @ exogenous.T @ endogenous
    residuals = endogenous - exogenous @ stages
    reduced = IVTobit().fit(np.column_stack([exogenous[:, 1:], residuals]), y)
    controlled = IVTobit().fit(np.column_stack([endogenous, X["x"], residuals]), y)
    noise = residuals @ (reduced.coef_[-2:] - controlled.coef_[:2])
    omega = reduced.cov_params_.to_numpy()[:5, :5] + noise @ noise / (len(X) - 5) * inverse
    link = np.column_stack([np.eye(5, 2), stages])
    cov = np.linalg.inv(link.T @ np.linalg.solve(omega, link))
    expected = cov @ link.T @ np.linalg.solve(omega, reduced.params_.to_numpy()[:5])

    model, names = newey().fit(X, y), ["y.Intercept", "y.x", "y.v", "y.w"]
    np.testing.assert_allclose(model.params_[names], expected, atol=1e-7)
    np.testing.assert_allclose(model.cov_params_.loc[names, names], cov, rtol=1e-4)
    assert_recovers(model, TRUTH)


def test_its_covariance_is_that_of_maximum_likelihood_in_a_large_sample():
    X, y = sample(20_000)
    model, likelihood = newey().fit(X, y), IVTobit(ENDOGENOUS, INSTRUMENTS).fit(X, y)
    names = [name for name in model.params_.index if name[:2] not in ("v.", "w.")]
    np.testing.assert_allclose(model.bse_[names], likelihood.bse_[names], rtol=0.04)


def test_constraints_on_the_outcome_are_the_minimum_distance_ones():
    X, y = sample()
    free, tied = newey().fit(X, y), newey(constraints="y.x = 2 * y.v").fit(X, y)
    names, contrast = ["y.x", "y.v", "y.w"], np.array([1, -2, 0])
    params, cov = free.params_[names], free.cov_params_.loc[names, names]
    expected = params - cov @ contrast * (contrast @ params) / (contrast @ cov @ contrast)
    np.testing.assert_allclose(tied.params_[names], expected, atol=1e-7)
    with pytest.raises(ValueError, match=naming("constraints", "v.x = 1")):
        newey(constraints="v.x = 1").fit(X, y)


@pytest.mark.parametrize("cov_type", ["oim", "robust"])
def test_rows_without_the_outcome_are_left_out_with_a_warning(cov_type):
    X, y = sample()
    weights, options = 1.0 + 4 * (X.index < 200), {"cov_type": cov_type, "weight_type": "analytic"}
    with pytest.warns(UserWarning, match="100 rows"):
        model = newey(**options).fit(X, y.mask(X.index < 100), sample_weight=weights)
    expected = newey(**options).fit(X[100:], y[100:], sample_weight=weights[100:])
    np.testing.assert_allclose(model.params_, expected.params_, atol=1e-7)
    np.testing.assert_allclose(model.bse_, expected.bse_, rtol=1e-4)


def test_a_first_stage_without_error_is_refused():
    X, y = sample()
    with pytest.raises(ValueError, match=naming("w", "endogenous")):
        newey().fit(X.assign(w=X["z1"] - X["x"]), y)


def test_without_endogenous_regressors_it_is_the_tobit():
    X, y = sample()
    assert_same_fit(IVTobit(method="twostep").fit(X, y), IVTobit().fit(X, y))
