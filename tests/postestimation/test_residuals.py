"""Generalised residuals against their closed forms, and against the likelihood's scores."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, poisson, truncnorm

from skcmp import GeneralCMP, HeckmanSelection, MultivariateProbit
from skcmp.equations import (
    FractionalProbit,
    Linear,
    MultinomialProbit,
    OrderedProbit,
    Probit,
    Tobit,
)
from skcmp.equations._poisson import Poisson

N_ROWS = 300


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    x, z, u, v = generator.standard_normal((4, N_ROWS))
    latent = x + 0.5 * u + v
    frame = pd.DataFrame({"x": x, "z": z, "y": latent, "s": 1 * (z + u > 0), "top": latent.clip(0)})
    frame["o"], frame["share"] = np.digitize(latent, [-0.5, 0.8]), norm.cdf(latent)
    return frame.assign(count=generator.poisson(np.exp(0.5 * x)), b=1 * (latent > 0))


def test_selection_gives_the_inverse_mills_ratio(data):
    X, y = data[["x", "z"]], data.y.where(data.s == 1)
    model = HeckmanSelection(["x"]).fit(X, y)
    p, sign = model.params_, 2 * data.s - 1
    index = p["selection.Intercept"] + p["selection.x"] * X.x + p["selection.z"] * X.z
    mills = sign * norm.pdf(index) / norm.cdf(sign * index)
    np.testing.assert_allclose(model.residuals(X, y, equation="selection"), mills)
    np.testing.assert_allclose(model.residuals(X, y), y - p["y.Intercept"] - p["y.x"] * X.x)


@pytest.mark.parametrize(
    "equation",
    [Tobit("top ~ x", left=0), OrderedProbit("o ~ x"), FractionalProbit("share ~ x")],
    ids=["tobit", "ordered", "fractional"],
)
def test_a_residual_is_the_score_of_the_index_times_the_variance(data, equation):
    model = GeneralCMP([equation]).fit(data)
    score = model.gradients(data, None).filter(like=".x").iloc[:, 0] / data.x
    np.testing.assert_allclose(model.residuals(data), score * model.covariance_[0, 0], 1e-6)


def test_a_choice_has_one_for_each_alternative(data):
    model = GeneralCMP([MultinomialProbit("o ~ x", iia=True)]).fit(data)
    residuals = model.residuals(data)
    scores = model.gradients(data, None)[["o[1].Intercept", "o[2].Intercept"]]
    np.testing.assert_allclose(residuals[:, 1:], scores, atol=1e-6)
    np.testing.assert_allclose(residuals.sum(axis=1), 0, atol=1e-6)


def test_a_count_has_its_normal_errors(data):
    model = GeneralCMP([Poisson("count ~ x")]).fit(data)
    mean = np.exp(model.params_["count.Intercept"] + model.params_["count.x"] * data.x)
    lower, upper = (norm.ppf(poisson.cdf(data["count"] - k, mean)) for k in (1, 0))
    np.testing.assert_allclose(model.residuals(data), truncnorm.mean(lower, upper), atol=1e-8)


def test_a_counts_random_effect_is_integrated_out(data):
    start = {"count.Intercept": 0.2, "count.x": 0.5, "sd.group.count.Intercept": 0.7}
    data = data.assign(group=np.arange(N_ROWS) // 5)
    equation = Poisson("count ~ x", random={"group": "1"})
    model = GeneralCMP([equation], start=start, max_iter=0, cov_type=None).fit(data)
    effect = np.linspace(-7, 7, 141)[:, None]
    mean = np.exp(0.2 + 0.5 * data.x.to_numpy() + 0.7 * effect)
    lower, upper = (poisson.cdf(data["count"] - k, mean) for k in (1, 0))
    moment = norm.pdf(norm.ppf(lower)) - norm.pdf(norm.ppf(upper))
    weights = norm.pdf(effect[:, 0])
    expected = weights @ moment / (weights @ (upper - lower))
    np.testing.assert_allclose(model.residuals(data), expected, atol=1e-5)


def test_effects_too_sharp_to_integrate_are_named_as_the_cause(data):
    start = {"count.Intercept": 10.0, "sd.group.count.Intercept": 1.0}
    data = data[:10].assign(group=np.arange(10) // 2, count=np.repeat(9000 * np.arange(1, 6), 2))
    equation = Poisson("count ~ 1", random={"group": "1"})
    model = GeneralCMP([equation], start=start, max_iter=0, cov_type=None).fit(data)
    with pytest.raises(ValueError, match="The random effects of 'count' cannot be integrated"):
        model.residuals(data)


def test_regimes_and_an_endogenous_regressor(data):
    regimes = [Linear("y ~ x", name=f"y{s}", where=f"s == {s}") for s in (0, 1)]
    model = GeneralCMP([Probit("s ~ z"), *regimes]).fit(data)
    index = model.predict(data, equation="y", kind="linear")
    np.testing.assert_allclose(model.residuals(data, equation="y"), data.y - index)
    assert list(np.isnan(model.residuals(data, equation="y1"))) == list(data.s == 0)
    model = GeneralCMP([Probit("s ~ z"), Linear("y ~ s")]).fit(data)
    structural = data.y - model.params_["y.Intercept"] - model.params_["y.s"] * data.s
    np.testing.assert_allclose(model.residuals(data, equation="y"), structural)


def test_several_targets_follow_y(data):
    X, y = data[["x", "z"]], data[["s", "b"]]
    residuals = MultivariateProbit().fit(X, y).residuals(X, y)
    np.testing.assert_array_equal(residuals > 0, y == 1)
