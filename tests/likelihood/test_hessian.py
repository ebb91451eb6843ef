"""The Hessians that take one pass, against central differences of the gradient."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

from skcmp import GeneralCMP
from skcmp._likelihood import chunk, groups, hessian
from skcmp._likelihood.likelihood import Likelihood
from skcmp.equations import (
    FractionalProbit,
    Interval,
    Linear,
    MultinomialProbit,
    OrderedProbit,
    Probit,
    RankOrderedProbit,
    Tobit,
)


@cache
def sample(n_rows=120):
    rng = np.random.default_rng(0)
    x, common = rng.standard_normal((2, n_rows))
    data = pd.DataFrame({"year": 2000 + 5 * x, "weight": rng.uniform(0.5, 3, n_rows)})
    data["school"], data["room"] = np.arange(n_rows) // 12, np.arange(n_rows) // 4
    effect = rng.normal(size=n_rows)[data.school] + rng.normal(size=n_rows)[data.room]
    for name in "abcde":
        data[f"z{name}"] = rng.standard_normal(n_rows)
        y = 0.3 * x + 0.5 * data[f"z{name}"] + 0.5 * (common + effect) + rng.normal(size=n_rows)
        data[name], data[f"{name}_bin"], data[f"{name}_ord"] = y, y > 0, np.digitize(y, [-1, 0, 1])
        data[f"{name}_lo"], data[f"{name}_hi"] = np.floor(y), np.ceil(y)
        data[f"{name}_tob"], data[f"{name}_frac"] = np.maximum(y, 0), ndtr(y).round(1)
        data[f"{name}_cut"] = y.where(y > -1)
    for name, ranks in data[list("abcde")].rank(axis=1).items():
        data[f"{name}_rank"], data[f"{name}_best"] = ranks, 1 * (ranks == 5)
    return data


def probits(names):
    return [Probit(f"{name}_bin ~ year + z{name}", name=name) for name in names]


def alternatives(suffix):
    return {name: f"{name}_{suffix} ~ z{name}" for name in "abcde"}


def likelihood_of(equations, **options):
    """The likelihood of a short fit, and the arguments of its last Hessian."""
    calls, information = [], Likelihood.information

    def record(*arguments):
        calls.append(arguments[:4])
        return information(*arguments)

    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        patch.setattr(Likelihood, "information", record)
        model = GeneralCMP(equations, cov_type="oim", max_iter=0, n_draws=20, **options)
        model.fit(sample())
    likelihood, parameters, accuracy, basis = calls[-1]
    rng = np.random.default_rng(0)
    likelihood = likelihood.reweighted(rng.integers(0, 4, likelihood.n_units) / 2)
    moved = parameters + basis @ rng.uniform(-0.05, 0.05, basis.shape[1])
    return likelihood, moved, replace(accuracy, anchor=parameters), basis


def assert_is_the_gradients_slope(likelihood, parameters, accuracy, basis, tolerance):
    found = likelihood.information(parameters, accuracy, basis)
    value, gradient, _ = likelihood.total(parameters, accuracy, basis)
    assert found.value == pytest.approx(value, rel=1e-6)
    assert_allclose(found.gradient, gradient, atol=tolerance * np.abs(gradient).max())
    for direction in np.random.default_rng(0).normal(size=(2, basis.shape[1])):
        step = 1e-6 * basis @ direction
        up, down = (likelihood.total(parameters + s, accuracy, basis) for s in (step, -step))
        slope = (down.gradient - up.gradient) / 2e-6
        assert_allclose(found.matrix @ direction, slope, atol=tolerance * np.abs(slope).max())


SYSTEMS = {
    "probits": probits("abcde"),
    "cuts": [OrderedProbit("a_ord ~ za"), Interval("b_lo + b_hi ~ year"), *probits("cd")],
    "exact coordinates": [Tobit("a_tob ~ za", left=0), *probits("bcde")],
    "latent terms": [Probit("a_bin ~ za + latent(b)"), *probits("bcd")],
    "shares": [FractionalProbit("a_frac ~ za"), *probits("bcd")],
    "truncation": [Linear("a_cut ~ za", truncation=(-1, None)), *probits("bcde")],
    "choice": [MultinomialProbit(alternatives=alternatives("best"))],
    "ranking": [RankOrderedProbit(alternatives=alternatives("rank"), where="a_best + b_rank == 5")],
}


@pytest.mark.parametrize("engine", ["numpy", "numba"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_a_simulated_hessian_takes_one_pass(name, engine, monkeypatch):
    pytest.importorskip(engine)
    likelihood, parameters, accuracy, basis = likelihood_of(SYSTEMS[name], engine=engine)
    assert_is_the_gradients_slope(likelihood, parameters, accuracy, basis, 1e-5)

    passes = count_calls(monkeypatch, hessian, "box_hessian")
    likelihood.information(parameters, accuracy, basis)
    terms = [term for block in likelihood.blocks if block.n_boxed > 3 for term in block.terms]
    assert 0 < len(passes) <= len(terms)


def test_a_fixed_covariance_needs_only_the_gradient(monkeypatch):
    monkeypatch.setattr(hessian, "_FEWEST_FOR_HEAT_EQUATION", 4)
    choice = MultinomialProbit(alternatives=alternatives("best"), iia=True)
    likelihood, parameters, accuracy, basis = likelihood_of([choice])
    passes = count_calls(monkeypatch, hessian, "box_hessian")
    fine = accuracy.with_rule(n_draws=512)
    assert_is_the_gradients_slope(likelihood, parameters, fine, basis, 2e-3)
    assert not passes


def test_scales_give_each_row_a_covariance():
    equations = [Probit("a_bin ~ za", scale="zb"), *probits("bcd")]
    assert_is_the_gradients_slope(*likelihood_of(equations), 1e-5)


EFFECTS = {
    "slopes": [Probit("a_bin ~ year + za", random={"school": "1 + za"})],
    "nested": [OrderedProbit("a_ord ~ za + zb + zc", random={"school": "1", "room": "1"})],
    "two equations": [
        Tobit("a_tob ~ za + year", left=0, random={"school": "1"}),
        Probit("b_bin ~ zb", random={"school": "1"}),
    ],
    "one of two": [Linear("a ~ za + zc", random={"room": "1"}), Probit("b_bin ~ zb", scale="za")],
}


@pytest.mark.parametrize("name", EFFECTS)
def test_louis_identity_under_random_effects(name, monkeypatch):
    likelihood, parameters, accuracy, basis = likelihood_of(EFFECTS[name])
    (whole,) = likelihood.chunks
    rng = np.random.default_rng(0)
    levels = [replace(v, weights=rng.uniform(0.5, 2, len(v.ids))) for v in whole.levels]
    blocks = [replace(b, weights=rng.uniform(0.5, 2, len(b.rows))) for b in whole.blocks]
    weighted = Likelihood([replace(whole, levels=levels, blocks=blocks)], likelihood.n_units)
    passes = count_calls(monkeypatch, groups, "louis_hessian")
    assert_is_the_gradients_slope(weighted, parameters, replace(accuracy, points=20), basis, 1e-4)
    assert len(passes) == 1


def count_calls(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a: (calls.append(a), function(*a))[1])
    return calls


def test_a_second_question_about_a_point_takes_no_pass(monkeypatch):
    likelihood, *arguments = likelihood_of(probits("abcd"))
    fresh = likelihood.reweighted(np.ones(likelihood.n_units)).outer(*arguments)
    passes = count_calls(monkeypatch, chunk, "evaluate_rows")
    likelihood.total(*arguments)
    likelihood.simulation_error(*arguments)
    assert_array_equal(likelihood.outer(*arguments).matrix, fresh.matrix)
    assert len(passes) == 2

    parameters, accuracy, basis = arguments
    for other in (accuracy.with_rule(n_draws=21), replace(accuracy, anchor=parameters)):
        assert likelihood.total(parameters, other, basis).value != fresh.value
