"""The samples follow the parameters that come with them, as judged by statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.stats import multivariate_normal, norm

from skcmp.datasets import (
    make_cappellari_jenkins,
    make_endogenous_treatment,
    make_iv_tobit,
    make_multivariate_probit,
    make_selection,
)

GENERATORS = [
    make_selection,
    make_multivariate_probit,
    make_cappellari_jenkins,
    make_iv_tobit,
    make_endogenous_treatment,
]
N_SAMPLES = 40_000


def coefficients_of(params, equation):
    prefix = f"{equation}."
    chosen = params[params.index.str.startswith(prefix)]
    return chosen.rename(lambda name: name.removeprefix(prefix))


def index_of(X, params, equation):
    coefficients = coefficients_of(params, equation)
    return X.assign(Intercept=1.0)[coefficients.index] @ coefficients


def assert_regression_finds(expected, model, X, y):
    result = model(y.astype(float), X.assign(Intercept=1.0)[expected.index]).fit(disp=False)
    assert ((result.params - expected).abs() < 4 * result.bse).all(), result.params


def assert_frequency(happened, probabilities):
    expected = np.mean(probabilities)
    error = np.sqrt(expected * (1 - expected) / len(happened))
    assert happened.mean() == pytest.approx(expected, abs=4 * error)


def both_positive(first_index, second_index, rho):
    distribution = multivariate_normal(cov=[[1, rho], [rho, 1]], seed=0)
    return distribution.cdf(np.column_stack([first_index, second_index]))


def test_selection_has_heckmans_conditional_mean():
    X, y, params = make_selection(N_SAMPLES, rho=-0.7, random_state=0)
    assert_regression_finds(coefficients_of(params, "selection"), sm.Probit, X, y.notna())
    index = index_of(X, params, "selection")
    selected = X.assign(mills=norm.pdf(index) / norm.cdf(index))[y.notna()]
    expected = pd.concat([coefficients_of(params, "y"), pd.Series({"mills": -0.7})])
    assert_regression_finds(expected, sm.OLS, selected, y.dropna())
    assert params["rho.selection.y"] * params["sigma.y"] == -0.7


@pytest.mark.parametrize("make", [make_multivariate_probit, make_cappellari_jenkins])
def test_each_binary_outcome_is_a_probit(make):
    X, y, params = make(N_SAMPLES, random_state=0)
    for outcome in y:
        assert_regression_finds(coefficients_of(params, outcome), sm.Probit, X, y[outcome])


@pytest.mark.parametrize("make", [make_multivariate_probit, make_cappellari_jenkins])
def test_pairs_of_outcomes_occur_as_their_correlation_implies(make):
    X, y, params = make(10_000, random_state=0)
    for name, rho in coefficients_of(params, "rho").items():
        pair = name.split(".")
        indices = [index_of(X, params, outcome) for outcome in pair]
        assert_frequency(y[pair].all(axis=1), both_positive(*indices, rho))


def test_cappellari_jenkins_has_the_published_correlations():
    *_, params = make_cappellari_jenkins(10, random_state=0)
    assert coefficients_of(params, "rho").tolist() == [0.25, 0.5, 0.75, 0.75, 0.5, 0.75]


def test_iv_tobit_is_censored_as_its_control_function_implies():
    X, y, params = make_iv_tobit(N_SAMPLES, rho=0.6, random_state=0)
    assert_regression_finds(coefficients_of(params, "w"), sm.OLS, X, X["w"])
    residual = X["w"] - index_of(X, params, "w")
    expected = pd.concat([coefficients_of(params, "y"), pd.Series({"residual": 0.6})]) / 0.8
    assert_regression_finds(expected, sm.Probit, X.assign(residual=residual), y > 0)
    assert y.min() == 0
    assert params["rho.w.y"] == 0.6


def test_treatment_shifts_the_outcome_and_shares_its_error():
    X, y, params = make_endogenous_treatment(N_SAMPLES, rho=0.6, random_state=0)
    assert_regression_finds(coefficients_of(params, "t"), sm.Probit, X, X["t"])
    sign, index = 2 * X["t"] - 1, index_of(X, params, "t")
    hazard = sign * norm.pdf(index) / norm.cdf(sign * index)
    expected = pd.concat([coefficients_of(params, "y"), pd.Series({"hazard": 0.6})])
    assert_regression_finds(expected, sm.OLS, X.assign(hazard=hazard), y)
    assert params["rho.t.y"] == 0.6


def test_binary_treatment_outcome_is_the_sign_of_the_linear_one():
    _, linear, _ = make_endogenous_treatment(100, random_state=0)
    _, binary, params = make_endogenous_treatment(100, outcome="probit", random_state=0)
    np.testing.assert_array_equal(binary, linear > 0)
    assert "sigma.y" not in params


def test_multivariate_probit_has_the_size_asked_for():
    X, y, params = make_multivariate_probit(7, n_outcomes=5, n_features=4, random_state=0)
    assert (X.shape, y.shape, len(params)) == ((7, 4), (7, 5), 5 * 5 + 10)


def test_drawn_coefficients_do_not_depend_on_the_sample_size():
    small, large = (make_multivariate_probit(size, random_state=3)[2] for size in (10, 100))
    assert small.equals(large)


@pytest.mark.parametrize("make", GENERATORS)
def test_a_seed_fixes_the_sample(make):
    first, again, other = (make(50, random_state=seed) for seed in (0, 0, 1))
    assert all(part.equals(twin) for part, twin in zip(first, again, strict=True))
    assert not first[0].equals(other[0])


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        *[(make, "n_samples", 0) for make in GENERATORS],
        (make_selection, "rho", 1.0),
        (make_iv_tobit, "rho", np.nan),
        (make_multivariate_probit, "rho", -0.5),
        (make_multivariate_probit, "n_outcomes", 1),
        (make_multivariate_probit, "n_features", 0),
        (make_endogenous_treatment, "outcome", "logit"),
    ],
)
def test_a_bad_argument_is_named(make, name, value):
    with pytest.raises(ValueError, match=name):
        make(**{name: value})
