"""Which rows equations use, how they depend on each other, and what is refused."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest

from skcmp import GeneralCMP
from skcmp.equations import (
    FractionalProbit,
    Interval,
    Latent,
    Linear,
    Mixed,
    MultinomialProbit,
    OrderedProbit,
    Probit,
    RankOrderedProbit,
    Tobit,
)
from support.assertions import assert_recovers, assert_same_fit, naming

pytestmark = pytest.mark.filterwarnings("error")


def solve(u, v, first, second):
    """a* = 0.5 b* + u + first, and b* = -0.4 a* + v + second."""
    return np.linalg.solve([[1, -0.5], [0.4, 1]], [u + first, v + second])


@cache
def sample(n_rows=600):
    x, u, v, first, second, third = np.random.default_rng(0).standard_normal((6, n_rows))
    a, b = solve(u, v, first, second)
    data = {
        "x": x,
        "u": u,
        "v": v,
        "a": a,
        "b": b,
        "c": x + third,
        "s": 1 * (a > 0),
        "t": 1 * (b > 0),
    }
    data |= {"k": np.digitize(x + third, [-0.5, 0.5]), "group": np.arange(n_rows) // 6}
    return pd.DataFrame(data)


def fit(*equations, frame=None, **options):
    return GeneralCMP(equations, **options).fit(sample() if frame is None else frame)


class TestSimultaneity:
    def test_a_cycle_of_linear_outcomes_is_read_as_latent(self):
        model = fit(Linear("a ~ b + u"), Linear("b ~ a + v"))
        assert_same_fit(model, fit(Linear("a ~ latent(b) + u"), Linear("b ~ latent(a) + v")))
        assert_recovers(model, {"a.latent(b)": 0.5, "b.latent(a)": -0.4, "rho.a.b": 0}, within=3)

    def test_a_just_identified_reduced_form_is_least_squares(self):
        reduced = fit(Linear("a ~ b + u"), Linear("b ~ a + v")).reduced_form()
        direct = fit(Linear("a ~ u + v"), Linear("b ~ u + v"))
        names = ["a.Intercept", "a.u", "a.v", "b.Intercept", "b.u", "b.v"]
        np.testing.assert_allclose(reduced.estimate[names], direct.params_[names], atol=1e-5)
        np.testing.assert_allclose(reduced.std_err[names], direct.bse_[names], rtol=1e-3)

    def test_margins_are_those_of_the_structural_equations(self):
        model = fit(Probit("s ~ latent(b) + u"), Linear("b ~ latent(s) + v"))
        p, rows = model.params_, sample().head(5)
        first, other = np.random.default_rng(1).standard_normal((2, 200_000, 1))
        second = p["sigma.b"] * (p["rho.s.b"] * first + np.sqrt(1 - p["rho.s.b"] ** 2) * other)

        def share(v):
            direct = p["s.Intercept"] + p["s.u"] * rows.u.to_numpy() + first
            return np.mean(
                (direct + p["s.latent(b)"] * (p["b.Intercept"] + p["b.v"] * v + second))
                / (1 - p["s.latent(b)"] * p["b.latent(s)"])
                > 0
            )

        expected = (share(rows.v.to_numpy() + 0.1) - share(rows.v.to_numpy() - 0.1)) / 0.2
        margins = model.margins(rows[["u", "v"]], equation="s")
        assert margins.estimate["v"] == pytest.approx(expected, abs=0.004)

    def test_a_cycle_of_observed_outcomes_is_shown(self):
        with pytest.raises(ValueError, match=r"k -> s -> t -> k.*latent\(k\)"):
            fit(Probit("s ~ k + u"), Probit("t ~ s + v"), OrderedProbit("k ~ t + x"))


class TestFactors:
    @pytest.mark.parametrize("sign", [1, -1])
    def test_recovery_with_the_first_loading_positive(self, sign):
        x, factor, *errors = np.random.default_rng(0).standard_normal((5, 1000))
        factor += 0.5 * x
        frame = pd.DataFrame(
            {"x": x, "a": sign * factor + errors[0], "b": errors[1] - 0.8 * factor}
        )
        frame["c"] = factor + errors[2] > 0
        indicators = Linear("a ~ latent(f)"), Linear("b ~ latent(f)"), Probit("c ~ latent(f)")
        model = fit(Latent("f ~ x"), *indicators, frame=frame, covariance="independent")
        truth = {"f.x": 0.5 * sign, "b.latent(f)": -0.8 * sign, "c.latent(f)": sign}
        assert_recovers(model, truth | {"a.latent(f)": 1, "sigma.a": 1}, within=3)


@pytest.mark.parametrize(
    ("equations", "words"),
    [
        ([Linear("a ~ a + x")], ["a", "own"]),
        ([Linear("a ~ latent(a)")], ["a", "own"]),
        ([Linear("a ~ latent(bb)"), Linear("b ~ v")], ["bb", "b"]),
        ([Linear("a ~ latent(b):x"), Linear("b ~ v")], ["interacted"]),
        ([Linear("a ~ I(latent(b)**2)"), Linear("b ~ v")], ["transformed"]),
        ([Linear("a ~ x - latent(b)"), Linear("b ~ v")], ["subtracted"]),
        ([Linear("a ~ b:x + u"), Linear("b ~ a + v")], ["cycle"]),
        ([Linear("a ~ x", scale="latent(b)"), Linear("b ~ v")], ["a", "latent"]),
        ([Linear("a ~ latent(k)"), MultinomialProbit("k ~ x")], ["k[1]"]),
        ([Linear("a ~ x"), Linear("a ~ u")], ["a", "name"]),
        ([Linear("a ~ x"), Linear("a ~ u", name="again", where="s == 1")], ["a", "again", "where"]),
        ([Linear("a ~ x", where="s == 2")], ["a", "no rows"]),
        ([Linear("s ~ x", where="s == 1")], ["s", "vary"]),
        ([Linear("a ~ b + u"), Linear("b ~ a + u")], ["a", "instrument"]),
        ([Linear("a ~ latent(s) + u"), Probit("s ~ u")], ["a", "s", "instrument"]),
        ([Latent("f ~ x"), Linear("a ~ u")], ["f", "indicator"]),
        ([Latent("f ~ x"), Linear("a ~ latent(f)")], ["f", "identified"]),
        ([Latent("f ~ 1"), *(Linear(f"{y} ~ latent(f)") for y in "abc")], ["f", "independent"]),
        ([Linear("a ~ x", truncation=(0, None))], ["a", "truncation", "where"]),
        ([Probit("t ~ v"), Linear("a ~ t", truncation=(-99, None))], ["a", "t", "integrate"]),
        ([Linear("b ~ v"), Linear("a ~ I(b**2)", truncation=(-99, None))], ["a", "b", "plain"]),
        (
            [Linear("b ~ v", where="x > 0"), Linear("a ~ b", truncation=(-99, None))],
            ["a", "b", "rows"],
        ),
        ([Linear("a ~ x", exposure="u")], ["u", "positive"]),
        ([Linear("a ~ x", scale="1")], ["a", "scale"]),
        ([Probit("s ~ x", errors_by="t")], ["s", "errors_by"]),
        ([Probit("k ~ x")], ["k", "0, 1, 2"]),
        ([FractionalProbit("k ~ x")], ["k", "between"]),
        ([Interval("a + b ~ x")], ["a", "b", "greater"]),
        ([Tobit("a ~ x", left="u", right="v")], ["a", "u", "v"]),
        ([Tobit("a ~ x", left=99)], ["a", "censored"]),
        ([Mixed("a ~ x", indicator="group")], ["group", "code"]),
        ([MultinomialProbit("k ~ x", available={1: "s"})], ["k", "available"]),
        ([MultinomialProbit("k ~ x", available={7: "s"})], ["k", "7"]),
        ([MultinomialProbit(alternatives={"a": "s ~ 1", "b": "t ~ x"})], ["s", "t", "one"]),
        (["a ~ x"], ["equations"]),
    ],
)
def test_a_bad_specification_names_its_cause(equations, words):
    with pytest.raises(ValueError, match=naming(*words)):
        fit(*equations)


class TestRows:
    def test_a_missing_regressor_leaves_only_its_equation(self):
        equations = Linear("a ~ u"), Linear("b ~ v")
        frame = sample().assign(u=lambda f: f.u.mask(f.index < 9))
        with pytest.raises(ValueError, match=naming("u", 9, "a")):
            fit(*equations, frame=frame)
        expected = fit(*equations, frame=sample().assign(a=lambda f: f.a.mask(f.index < 9)))
        assert_same_fit(fit(*equations, frame=frame, missing="drop"), expected)

    def test_a_latent_regressor_needs_its_own_regressors(self):
        frame = sample().copy()
        frame.loc[:8, ["b", "v"]] = np.nan
        with pytest.raises(ValueError, match=naming("v", 9, "a")):
            fit(Linear("a ~ latent(b) + u"), Linear("b ~ v"), frame=frame)

    def test_missing_availability_follows_missing(self):
        choice = MultinomialProbit("k ~ x", iia=True, available={2: "offered"})
        frame = sample().assign(
            offered=lambda f: (1.0 * ((f.k == 2) | (f.u > 0))).mask(f.index < 9)
        )
        with pytest.raises(ValueError, match=naming("offered", 9)):
            fit(choice, frame=frame)
        assert_same_fit(fit(choice, frame=frame, missing="drop"), fit(choice, frame=frame[9:]))

    def test_crossed_errors_by(self):
        model = fit(Linear("c ~ 1", errors_by=["s", "t"]))
        squares = (sample().c - model.params_["c.Intercept"]) ** 2
        for (s, t), variance in squares.groupby([sample().s, sample().t]).mean().items():
            assert model.params_[f"sigma.c[{s},{t}]"] == pytest.approx(np.sqrt(variance), rel=1e-4)

    def test_an_outcome_is_looked_up_in_y_first(self):
        model = GeneralCMP([Linear("a ~ u")]).fit(sample().assign(a=0.0), sample().a)
        assert_same_fit(model, fit(Linear("a ~ u")))
        with pytest.raises(ValueError, match=naming("b")):
            model.fit(sample()[["u"]], sample()[["a", "b"]])

    def test_without_equations_each_outcome_is_linear_in_all_of_x(self):
        model = GeneralCMP().fit(sample()[["u", "v"]], sample()[["a", "b"]])
        assert_same_fit(model, fit(Linear("a ~ u + v"), Linear("b ~ u + v")))
        with pytest.raises(ValueError, match=naming("a", "own")):
            GeneralCMP().fit(sample(), sample().a)


@pytest.mark.parametrize(
    "equations",
    [
        [Probit("s ~ bs(u, df=4) + C(k)"), Tobit("b ~ poly(v, 2)", left=0, scale="center(x)")],
        [Linear("a ~ b + u", where="x > -2"), Linear("b ~ a + v", errors_by="k")],
        [MultinomialProbit("k ~ x", iia=True)],
        [RankOrderedProbit(alternatives={"a": "a ~ u", "b": "b ~ v"})],
    ],
    ids=["transforms", "simultaneous", "choice", "ranking"],
)
def test_a_pickle_holds_no_rows_and_predicts_the_same(equations):
    small, large = (fit(*equations, frame=sample(n_rows)) for n_rows in (600, 3000))
    before = large.predict(sample(3000)[["x", "u", "v", "k"]])
    stored = pickle.dumps(large)
    assert len(stored) < len(pickle.dumps(small)) + 1200
    restored = pickle.loads(stored)
    np.testing.assert_array_equal(restored.predict(sample(3000)[["x", "u", "v", "k"]]), before)
    assert restored.score(sample(3000)) == large.score(sample(3000))
