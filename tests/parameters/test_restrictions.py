"""Constraints, covariance structures, the ridge, intervals and tests."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import chi2, norm
from statsmodels.tools.numdiff import approx_hess

from skcmp import GeneralCMP, HeckmanSelection, MultivariateProbit
from skcmp.equations import FractionalProbit, Linear, Probit
from support.samples import correlated_normals, selection_sample
from support.textbook import heckman_log_likelihood

N = 200
SYSTEM = [Linear("a ~ x"), Linear("b ~ x"), Linear("c ~ x")]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, N)) * [[1], [5]]
    errors = correlated_normals(rng, N, [[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]])
    a, b, c = errors * [[1], [2], [1.5]] + x + 0.1 * z
    return pd.DataFrame({"x": x, "z": z, "a": a, "b": b, "c": c, "d": (a > 0) * 1})


@pytest.fixture(scope="module")
def full(data):
    return GeneralCMP(SYSTEM).fit(data)


def residual_covariance(data):
    residuals = sm.OLS(data[["a", "b", "c"]].to_numpy(), sm.add_constant(data.x.to_numpy())).fit()
    return np.cov(residuals.resid.T, ddof=0)


@pytest.mark.parametrize(
    "text",
    [
        "a.x + 2*a.z = 1.5",
        "`a.x`/2==7.5e-1-`a.z`",
        "-(a.x - 1.5) = a.z * 2",
        ["a.x + 2*a.z - 1.5"] * 2,
    ],
)
def test_a_constraint_equals_substitution(data, text):
    fit = GeneralCMP([Linear("a ~ x + z")], constraints=text).fit(data)
    ols = sm.OLS(data.a - 1.5 * data.x, sm.add_constant((data.z - 2 * data.x).rename("z"))).fit()
    assert fit.params_["a.z"] == pytest.approx(ols.params["z"])
    assert fit.bse_["a.x"] == pytest.approx(2 * ols.bse["z"] * np.sqrt((N - 2) / N), rel=1e-4)
    assert fit.log_likelihood_ == pytest.approx(ols.llf)
    assert fit.aic_ == pytest.approx(-2 * ols.llf + 2 * 3)
    assert fit.bic_ == pytest.approx(-2 * ols.llf + np.log(N) * 3)


@pytest.mark.parametrize("name", ["x - 1", "x = 2", "é (kg)", "2*x", "x.x", "x>0, z", "it's"])
def test_odd_names_in_constraints(data, name):
    X = data[["x", "z"]].rename(columns={"z": name})
    fit = MultivariateProbit(constraints=f"d.{name} = 0.25").fit(X, data.d)
    assert fit.params_[f"d.{name}"] == 0.25
    assert fit.bse_["d.x"] > 0
    assert fit.coef_[0, 1] == 0.25


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (["a.x = 1", "a.x = b.x", "b.x = 2"], "contradict"),
        (["rho.a.b = 0.1", "rho.b.a = 0.2"], "contradict"),
        ("a.xx = 1", "nearest names are 'a.x'"),
        ("`a.x y` = 1", "names 'a.x y'"),
        ("a.x * b.x = 1", "Cannot read"),
        ("a.x >= 0", "Cannot read"),
        ("a.x = 0, b.x = 0", "several as a list"),
        ("a.x = 1e999", "Cannot read"),
        ("a.x / 0 = 1", "Cannot read"),
        ("a.x = a.x", "restricts no parameter"),
        ({"a.x": 1}, "must be strings"),
        (iter(["a.x = 1"]), "must be a list"),
        ("sigma.a = 0", "not possible"),
        ("rho.a.b = 1", "not possible"),
        ("sigma.a = a.x", "not possible"),
        ("rho.a.b = 2 * rho.a.c", "not possible"),
        (["rho.a.b = 0.9", "rho.a.c = 0.9", "rho.b.c = -0.9"], "positive definite"),
    ],
)
def test_bad_constraints(data, constraints, message):
    with pytest.raises(ValueError, match=message):
        GeneralCMP(SYSTEM, constraints=constraints).fit(data)


def test_a_fixed_sigma_and_rho():
    X, y = selection_sample(N)
    fixed = {"rho.selection.y": -0.5, "sigma.y": 1.25}
    fit = HeckmanSelection(["x"], constraints=["rho.y.selection = -0.5", "sigma.y = 1.25"]).fit(
        X, y
    )
    free = fit.params_.drop(list(fixed))

    def loss(values):
        return -heckman_log_likelihood(dict(zip(free.index, values, strict=True)) | fixed, X, y)

    assert_allclose(fit.conf_int().loc[list(fixed)].T, [list(fixed.values())] * 2)
    assert_allclose(minimize(loss, free).x, free, atol=1e-4)
    expected = np.sqrt(np.diag(np.linalg.inv(approx_hess(free.to_numpy(), loss))))
    assert_allclose(fit.bse_[free.index], expected, rtol=1e-3)


def test_tied_sigmas_and_rhos(data):
    cov = residual_covariance(data)
    fit = GeneralCMP(SYSTEM[:2], constraints="sigma.b = 3 * sigma.a").fit(data)
    variance = (cov[0, 0] + cov[1, 1] / 9) / 2
    assert_allclose(fit.covariance_, [[variance, cov[0, 1]], [cov[0, 1], 9 * variance]], rtol=1e-5)
    params = GeneralCMP(SYSTEM, constraints="rho.a.b = -rho.c.a").fit(data).params_
    assert params["rho.a.b"] == pytest.approx(-params["rho.a.c"])


def test_exchangeable_and_independent_have_closed_forms(data):
    cov, eye = residual_covariance(data), np.eye(3, dtype=bool)
    fit = GeneralCMP(SYSTEM, covariance="exchangeable").fit(data)
    assert_allclose(fit.covariance_, np.where(eye, cov[eye].mean(), cov[~eye].mean()), rtol=1e-5)
    assert fit.aic_ == pytest.approx(-2 * fit.log_likelihood_ + 2 * 8)
    fit = GeneralCMP(SYSTEM, covariance="independent").fit(data)
    assert_allclose(fit.covariance_, cov * eye, rtol=1e-5)


@pytest.mark.parametrize("equation", [Linear("b ~ x + z"), Probit("d ~ x + z")])
def test_the_ridge_is_its_formula(data, equation):
    fit, continuous = GeneralCMP([equation], alpha=30).fit(data), isinstance(equation, Linear)
    name, X = "b" if continuous else "d", data[["x", "z"]].to_numpy()
    names = [f"{name}.Intercept", f"{name}.x", f"{name}.z", "sigma.b"][: 3 + continuous]

    def log_likelihood(values):
        index = values[0] + X @ values[1:3]
        if continuous:
            return norm.logpdf(data.b, index, values[3]).sum()
        return norm.logcdf((2 * data.d - 1) * index).sum()

    def loss(values):
        standardised = values[1:3] * X.std(axis=0) / (data.b.std(ddof=0) if continuous else 1)
        return 30 / 2 * np.sum(standardised**2) - log_likelihood(values)

    best = minimize(loss, fit.params_[names]).x
    assert_allclose(fit.params_[names], best, atol=1e-5)
    assert fit.log_likelihood_ == pytest.approx(log_likelihood(fit.params_[names].to_numpy()))
    expected = np.sqrt(np.diag(np.linalg.inv(approx_hess(best, loss))))
    assert_allclose(fit.bse_[names], expected, rtol=1e-3)


def test_intervals_come_through_log_and_atanh(full):
    intervals, reach = full.conf_int(0.1), norm.ppf([0.05, 0.95])
    slope, sigma, rho = full.params_[["a.x", "sigma.a", "rho.a.b"]]
    assert_allclose(intervals.loc["a.x"], slope + reach * full.bse_["a.x"])
    assert_allclose(intervals.loc["sigma.a"], sigma * np.exp(reach / np.sqrt(2 * N)), rtol=1e-5)
    assert_allclose(intervals.loc["rho.a.b"], np.tanh(np.arctanh(rho) + reach / N**0.5), rtol=1e-5)
    with pytest.raises(ValueError, match="between 0 and 1"):
        full.conf_int(95)


def test_wald_matches_statsmodels(data):
    fit = GeneralCMP([Probit("d ~ x + z")]).fit(data)
    peer = sm.Probit(data.d, sm.add_constant(data[["x", "z"]])).fit(disp=False)
    expected = peer.wald_test("x = 10 * z, const = 0.1", scalar=True)
    for repeat in ([], ["d.x + d.Intercept = 10 * d.z + 0.1"]):
        test = fit.wald_test(["d.x = 10 * d.z", "d.Intercept = 0.1", *repeat])
        assert_allclose(test, (expected.statistic, 2, expected.pvalue), rtol=1e-4)


def test_wald_refusals(data, full):
    with pytest.raises(ValueError, match="contradict"):
        full.wald_test(["a.x = 0", "a.x = 1"])
    with pytest.raises(ValueError, match="own constraints"):
        GeneralCMP(SYSTEM, constraints="a.x = b.x").fit(data).wald_test("a.x = b.x")
    with pytest.raises(ValueError, match="too few clusters"):
        GeneralCMP(SYSTEM).fit(data, clusters=np.arange(N) % 3).wald_test("a.x = b.x = c.x = 0")


def test_likelihood_ratio_of_independence(data, full):
    cov = residual_covariance(data)
    statistic = N * (np.log(np.diag(cov)).sum() - np.linalg.slogdet(cov)[1])
    test = full.lr_test(GeneralCMP(SYSTEM[::-1], covariance="independent").fit(data))
    assert_allclose(test, (statistic, 3, chi2.sf(statistic, 3)), rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "keywords", "message"),
    [
        ({}, {}, "fewer free parameters"),
        ({"alpha": 1}, {}, "penalty"),
        ({"weight_type": "probability"}, {"sample_weight": np.ones(N)}, "probability weights"),
        ({}, {"sample_weight": np.full(N, 2)}, "different samples"),
        ({}, {"clusters": np.arange(N) // 4}, "clustered"),
        ({"equations": SYSTEM[:2]}, {}, "different samples"),
        ({"equations": [*SYSTEM[:2], Linear("c ~ 1", where="x > -2")]}, {}, "different samples"),
        ({"equations": [*SYSTEM[:2], FractionalProbit("d ~ 1")]}, {}, "quasi-likelihood"),
        ({"equations": [*SYSTEM[:2], Linear("c ~ 1", truncation=(-9, None))]}, {}, "truncation"),
        ({"max_iter": 0, "start": {"a.x": 3}}, {}, "converged"),
        (
            {"equations": [Linear(f"{y} ~ x + z - 1") for y in "ab"] + [Linear("c ~ x - 1")]},
            {},
            "nested",
        ),
    ],
)
def test_likelihood_ratio_refusals(data, full, options, keywords, message):
    other = GeneralCMP(SYSTEM).set_params(**options).fit(data, **keywords)
    with pytest.raises(ValueError, match=message):
        full.lr_test(other)


def test_likelihood_ratio_under_random_effects_allows_only_their_own_groups(data):
    data = data.assign(g=np.arange(N) // 5, a=data.a + np.sin(np.arange(N) // 5))
    small = GeneralCMP([Linear("a ~ x")]).fit(data)
    model = GeneralCMP([Linear("a ~ x", random={"g": "1"})], cov_type="robust")
    assert model.fit(data).lr_test(small).df == 1
    with pytest.raises(ValueError, match="clustered"):
        model.fit(data, clusters=data.g // 2).lr_test(small)
