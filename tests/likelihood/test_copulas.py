"""Outcomes that are not normal, against likelihoods written from SciPy's distributions."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from sklearn.base import is_regressor

from skcmp import GeneralCMP, HeckmanSelection
from skcmp.equations import (
    Gamma,
    Linear,
    Logit,
    NegativeBinomial,
    OrderedLogit,
    Poisson,
    Probit,
    StudentT,
    Weibull,
)
from skcmp.exceptions import BoundaryWarning, SeparationWarning
from support.assertions import assert_same_fit
from support.direct import arrays, assert_is_the_likelihood, between, binary, index, log_probability
from support.families import TRUTHS, distribution, error_bounds, outcome, selected_sample

pytestmark = pytest.mark.filterwarnings("error")


def under_selection(kind, data, rho=lambda p: p["rho.s.y"]):
    def function(p):
        shift = index(p, "y", data) + np.log(data["hours"])
        ended = data["ended"] == 1 if "ended" in data else True
        lower, upper, jacobian = error_bounds(kind, p, shift, data["y"], ended)
        below, above = between(data, *binary(data["s"]))
        mean = np.column_stack([index(p, "s", data), 0 * shift])
        cov = np.eye(2) + np.multiply.outer(rho(p), 1 - np.eye(2))
        bounds = np.column_stack([below, lower]), np.column_stack([above, upper])
        return log_probability(mean, cov, *bounds) + jacobian

    return function


def fit_selected(kind, frame, options=None, fitting=None, **keywords):
    equations = [Probit("s ~ x + z"), kind("y ~ x", exposure="hours", where="s == 1", **keywords)]
    return GeneralCMP(equations, **(options or {})).fit(frame, **(fitting or {}))


@pytest.mark.parametrize("kind", TRUTHS)
def test_under_selection(kind):
    frame = selected_sample(kind)
    assert_is_the_likelihood(fit_selected(kind, frame), frame, under_selection(kind, arrays(frame)))


@pytest.mark.parametrize("kind", [Poisson, NegativeBinomial])
def test_counts_in_the_thousands(kind):
    frame = selected_sample(kind, level=8.5)
    assert_is_the_likelihood(fit_selected(kind, frame), frame, under_selection(kind, arrays(frame)))


def test_censored_times_with_correlations_by_group():
    frame = selected_sample(Weibull).assign(g=np.arange(400) % 2)
    frame = frame.assign(ended=(frame.y < 2).where(frame.s == 1) * 1.0, y=frame.y.clip(upper=2))
    model, data = fit_selected(Weibull, frame, event="ended", errors_by="g"), arrays(frame)

    def rho(p):
        return np.where(data["g"] == 1, p["rho.s.y[1]"], p["rho.s.y[0]"])

    assert_is_the_likelihood(model, frame, under_selection(Weibull, data, rho))


def test_a_count_as_the_regressor_of_a_linear_outcome():
    x, z, first, second = np.random.default_rng(1).standard_normal((4, 300))
    y = outcome(Poisson, {}, 0.5 + 0.6 * z, first)
    frame = pd.DataFrame({"x": x, "z": z, "y": y, "w": 50 + x + 0.3 * y + first + second})
    model, data = GeneralCMP([Poisson("y ~ z"), Linear("w ~ x + y")]).fit(frame), arrays(frame)

    def function(p):
        lower, upper, _ = error_bounds(Poisson, p, index(p, "y", data), y)
        residual = (data["w"] - index(p, "w", data)) / p["sigma.w"]
        cov = np.eye(2) + p["rho.y.w"] * (1 - np.eye(2))
        bounds = np.column_stack([lower, residual]), np.column_stack([upper, residual])
        return log_probability(np.zeros((300, 2)), cov, *bounds) - np.log(p["sigma.w"])

    assert_is_the_likelihood(model, frame, function)


@pytest.mark.parametrize("kind", [OrderedLogit, Poisson, StudentT, Weibull])
def test_a_random_intercept_moves_the_linear_predictor(kind):
    generator, group = np.random.default_rng(2), np.arange(300) // 5
    x, error = generator.standard_normal((2, 300))
    effect = 1.1 * generator.standard_normal(60)[group]
    y = outcome(kind, TRUTHS[kind], 0.4 + 0.5 * x + effect, error)
    frame = pd.DataFrame({"x": x, "g": group, "y": y})
    model = GeneralCMP([kind("y ~ x", random={"g": "1"})]).fit(frame)
    nodes = np.linspace(-5, 5, 161)
    log_weights = -(nodes**2) / 2 - logsumexp(-(nodes**2) / 2)

    def function(p):
        shifted = (index(p, "y", {"x": x}) + p["sd.g.y.Intercept"] * nodes[:, None]).ravel()
        with np.errstate(all="ignore"):
            lower, upper, jacobian = error_bounds(kind, p, shifted, np.tile(y, len(nodes)))
            rows = log_probability(0 * shifted[:, None], np.eye(1), lower[:, None], upper[:, None])
            rows = np.where(np.isfinite(rows + jacobian), rows + jacobian, -np.inf)
        return logsumexp(rows.reshape(len(nodes), 60, 5).sum(axis=2) + log_weights[:, None], 0)

    assert_is_the_likelihood(model, frame, function, tolerance=1e-4)


def test_groups_whose_means_differ_a_thousandfold():
    """Newton's first step toward such a group's effect overshoots the exponential by far."""
    generator, group = np.random.default_rng(2), np.arange(120) // 4
    x, error = generator.standard_normal((2, 120))
    y = outcome(Gamma, {"shape.y": 10}, 0.5 * x + 3 * generator.standard_normal(30)[group], error)
    model = GeneralCMP([Gamma("y ~ x", random={"g": "1"})])
    p = model.fit(pd.DataFrame({"x": x, "g": group, "y": y})).params_
    nodes = np.linspace(-5, 5, 801)[:, None]
    shifted = index(p, "y", {"x": x}) + p["sd.g.y.Intercept"] * nodes
    by_group = distribution(Gamma, p, shifted).logpdf(y).reshape(-1, 30, 4).sum(axis=2)
    expected = logsumexp(by_group - nodes**2 / 2 - logsumexp(-(nodes**2) / 2), axis=0).sum()
    assert model.converged_
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("kind", [NegativeBinomial, StudentT])
def test_weights_are_repeats(kind):
    frame, copies = selected_sample(kind), 1 + np.arange(400) % 3
    weighted = fit_selected(kind, frame, fitting={"sample_weight": copies})
    assert_same_fit(weighted, fit_selected(kind, frame.loc[frame.index.repeat(copies)]))


@pytest.mark.parametrize(("kind", "shift"), [(StudentT, 3e9), (Gamma, 0), (Weibull, 0)])
def test_units_and_origins_change_nothing_else(kind, shift):
    frame = selected_sample(kind).assign(hours=1.0)
    plain = fit_selected(kind, frame)
    far = fit_selected(kind, frame.assign(y=shift + 1e6 * frame.y, x=2000 + frame.x))
    factor = 1e6 if kind is StudentT else 1.0
    for table in ("params_", "bse_"):
        expected, found = getattr(plain, table), getattr(far, table)
        assert found["y.x"] == pytest.approx(factor * expected["y.x"], rel=1e-4)
        np.testing.assert_allclose(found.iloc[-2:], expected.iloc[-2:], rtol=1e-3)


def test_a_weibull_of_shape_one_is_a_gamma_of_shape_one():
    frame, options = selected_sample(Gamma), {"constraints": ["shape.y = 1"]}
    assert_same_fit(fit_selected(Weibull, frame, options), fit_selected(Gamma, frame, options))


@pytest.mark.parametrize("alone", [True, False])
@pytest.mark.parametrize(
    ("kind", "simpler", "name"),
    [(NegativeBinomial, Poisson, "dispersion"), (StudentT, Linear, "df")],
)
def test_a_boundary_names_the_simpler_family(kind, simpler, name, alone):
    """Errors with light tails and little spread put the maximum at the simpler family."""
    frame = selected_sample(Poisson)
    error = np.random.default_rng(3).uniform(-1.6, 1.6, 400)
    y = outcome(Poisson, {}, 1.5 + 0.3 * frame.x, error) if simpler is Poisson else frame.x + error
    frame["y"], first = np.where(frame.s, y, np.nan), [] if alone else [Probit("s ~ x + z")]
    with pytest.warns(BoundaryWarning, match=f"'{name}.y' .* Use {simpler.__name__}"):
        model = GeneralCMP([*first, kind("y ~ x", where="s == 1")]).fit(frame)
    limit = GeneralCMP([*first, simpler("y ~ x", where="s == 1")]).fit(frame)
    assert model.log_likelihood_ == pytest.approx(limit.log_likelihood_, abs=0.02)
    np.testing.assert_allclose(model.bse_[limit.bse_.index], limit.bse_, rtol=0.01)
    assert np.isnan(model.bse_[f"{name}.y"])


@pytest.mark.parametrize("kind", [Logit, Poisson, NegativeBinomial, Weibull])
def test_a_group_of_zeros_or_of_censored_times_is_separated(kind):
    frame = selected_sample(kind).dropna().assign(d=lambda f: 1 * (f.z > 1.5))
    frame["ended"], keywords = 1 - frame.d, {"event": "ended"} if kind is Weibull else {}
    if kind is not Weibull:
        frame["y"] *= 1 - frame.d
    with pytest.warns(SeparationWarning, match=f"{frame.d.sum()} rows .*y.d"):
        GeneralCMP([kind("y ~ x + d", **keywords)]).fit(frame)


@pytest.mark.parametrize(
    ("equation", "values", "message"),
    [
        (Poisson("y ~ x"), [0, 2, -9], "count 'y' must be a whole number.* -9"),
        (NegativeBinomial("y ~ x"), [0, 2, 1.5], "count 'y' must be a whole number.* 1.5"),
        (Poisson("y ~ x"), [0, 0, 0], "count 'y' is 0 on every row"),
        (Poisson("y ~ x"), ["no", "yes", "no"], "'y' must hold numbers.* use Probit"),
        (Gamma("y ~ x"), [0, 2, 1.5], "'y' must be positive.* Model the zeros"),
        (Gamma("y ~ x"), [2, 2, 2], "'y' has only the value 2"),
        (StudentT("y ~ x"), [2, 2, 2], "'y' has only the value 2"),
        (Weibull("y ~ x"), [-1, 2, 1.5], "'y' must be positive"),
        (Weibull("y ~ 1", event="x"), [1, 2, 3], "event column 'x' must be 1 where"),
        (Weibull("y ~ x", event="never"), [1, 2, 3], "Every time .* is censored"),
    ],
)
def test_values_outside_the_support_are_refused(equation, values, message):
    frame = pd.DataFrame({"x": np.arange(30) % 7, "never": 0, "y": values * 10})
    with pytest.raises(ValueError, match=message):
        GeneralCMP([equation]).fit(frame)


@pytest.mark.parametrize("kind", TRUTHS)
def test_what_needs_a_normal_error_is_refused_by_name(kind):
    for option, value in (("truncation", (0, None)), ("scale", "x")):
        assert f"{option} :" not in kind.__doc__
        with pytest.raises(ValueError, match=f"{kind.__name__} takes no {option}"):
            kind("y ~ x", **{option: value})
    for first, second in (("s ~ latent(y)", "y ~ x"), ("s ~ z", "y ~ latent(s)")):
        with pytest.raises(ValueError, match=rf"latent\(\).* 'y' is a {kind.__name__}"):
            GeneralCMP([Probit(first), kind(second)]).fit(selected_sample(kind))


@pytest.mark.parametrize(
    ("option", "kind"),
    [
        ("logit", Logit),
        ("poisson", Poisson),
        ("negative_binomial", NegativeBinomial),
        ("t", StudentT),
        ("gamma", Gamma),
    ],
)
def test_as_the_outcome_of_heckman_selection(option, kind):
    frame = selected_sample(kind).assign(hours=1.0)
    model = HeckmanSelection(["x"], outcome=option).fit(frame[["x", "z"]], frame.y)
    np.testing.assert_allclose(model.params_, fit_selected(kind, frame).params_, atol=1e-6)
    assert is_regressor(model) == (kind is not Logit)
    with pytest.raises(ValueError, match=f"'twostep' is not consistent for outcome='{option}'"):
        model.set_params(method="twostep").fit(frame[["x", "z"]], frame.y)
