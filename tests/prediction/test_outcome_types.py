"""Each type of outcome, as the subject and as the regressor, against a simulation.

    a* = 0.2 + 0.5 x + 0.8 z + u,    b* = 0.1 - 0.4 x + 0.6 a + e,    corr(u, e) = 0.6

An ordered outcome has no intercept.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

from skcmp.equations import FractionalProbit, Interval, Linear, Mixed, OrderedProbit, Probit, Tobit
from support.known import assert_is_conditional_mean, grid, known

N_ROWS = 40_000
CUTS = (-0.4, 0.7)
SD = {"linear": 1.3, "tobit": 1.3, "interval": 1.3, "mixed": 1.3, "truncated": 1.3}
TYPES = ["linear", "probit", "ordered", "tobit", "fractional", "interval", "mixed", "truncated"]
MEASURED = ["linear", "tobit", "interval", "mixed", "truncated"]


def observed(kind, name, latent, code):
    if kind == "interval":
        return {name: np.floor(latent), f"{name}_top": np.floor(latent) + 1}
    values = {
        "probit": 1 * (latent > 0),
        "fractional": 1.0 * (latent > 0),
        "ordered": np.searchsorted(CUTS, latent),
        "tobit": np.clip(latent, 0, 2),
        "mixed": np.where(code == 4, latent > 0, latent),
    }
    return {name: values.get(kind, latent)}


def equation(kind, name, right):
    formula = f"{name} ~ {right}"
    return {
        "linear": Linear(formula),
        "probit": Probit(formula),
        "ordered": OrderedProbit(formula),
        "tobit": Tobit(formula, left=0, right=2),
        "fractional": FractionalProbit(formula),
        "interval": Interval(f"{name} + {name}_top ~ {right}"),
        "mixed": Mixed(formula, indicator="code"),
        "truncated": Linear(formula, truncation=(-1, None)),
    }[kind]


def own_parameters(kind, name, intercept):
    if kind == "ordered":
        return {f"cut.{name}.{k + 1}": cut for k, cut in enumerate(CUTS)}
    return {f"{name}.Intercept": intercept} | ({f"sigma.{name}": SD[kind]} if kind in SD else {})


@cache
def system(first, second, slope=0.6):
    generator, data = grid(N_ROWS)
    u, noise = generator.standard_normal((2, N_ROWS))
    code = generator.choice([1, 4], N_ROWS)
    a = 0.2 * (first != "ordered") + 0.5 * data.x + 0.8 * data.z + SD.get(first, 1) * u
    data = data.assign(code=code, a_star=a, **observed(first, "a", a, code))
    e = SD.get(second, 1) * (0.6 * u + 0.8 * noise)
    b = 0.1 * (second != "ordered") - 0.4 * data.x + slope * data.a + e
    data = data.assign(b_star=b, **observed(second, "b", b, code))
    data = data[((a > -1) | (first != "truncated")) & ((b > -1) | (second != "truncated"))]
    parameters = {"a.x": 0.5, "a.z": 0.8, "b.x": -0.4, "rho.a.b": 0.6}
    parameters |= own_parameters(first, "a", 0.2) | own_parameters(second, "b", 0.1)
    parameters |= {"b.a": slope} if slope else {}
    equations = [equation(first, "a", "x + z"), equation(second, "b", "x + a" if slope else "x")]
    return known(equations, data, parameters), data


def response(model, data, kind):
    """What predicts b, and the outcome whose mean that is."""
    if kind in ("probit", "ordered"):
        return partial(model.predict_proba, equation="b"), pd.get_dummies(data.b)
    return partial(model.predict, equation="b"), data.b_star if kind in (
        "interval",
        "mixed",
    ) else data.b


def conditions(data, first, how):
    """The columns of X, `given`, and the rows on which that holds."""
    held = ["x", "z", "a", *{"interval": ["a_top"], "mixed": ["code"]}.get(first, [])]
    if how == "event":
        event = {"latent(a)": (0.3, 1.8)}
        return ["x", "z"], event, data.a_star.between(0.3, 1.8)
    if how == "label":
        return ["x", "z"], {"a": 1}, data.a == 1
    if how == "labels":
        return ["x", "z"], {"a": [0, 2]}, data.a != 1
    if how == "at a limit":
        return ["x", "z"], {"a": 0}, data.a == 0
    everyone = np.ones(len(data), dtype=bool)
    return {"auto": (held, "auto"), "list": (held, ["a"]), "absent": (["x", "z"], ())}[how] + (
        everyone,
    )


@pytest.mark.parametrize("how", ["auto", "absent", "event"])
@pytest.mark.parametrize("second", TYPES)
def test_every_type_as_the_subject(second, how):
    model, data = system("linear", second)
    predict, outcome = response(model, data, second)
    columns, given, rows = conditions(data, "linear", how)
    assert_is_conditional_mean(partial(predict, given=given), data[columns], outcome, rows)


@pytest.mark.parametrize("second", ["probit", "tobit"])
@pytest.mark.parametrize(
    ("first", "how"),
    [
        *((first, "auto") for first in TYPES[1:]),
        *((first, "absent") for first in ("probit", "ordered", "tobit", "truncated")),
        ("probit", "label"),
        ("probit", "event"),
        ("ordered", "labels"),
        ("tobit", "event"),
        ("tobit", "at a limit"),
    ],
)
def test_every_type_as_the_regressor(first, how, second):
    model, data = system(first, second)
    predict, outcome = response(model, data, second)
    columns, given, rows = conditions(data, first, how)
    assert_is_conditional_mean(partial(predict, given=given), data[columns], outcome, rows)


@pytest.mark.parametrize("how", ["list", "event"])
@pytest.mark.parametrize("first", TYPES)
def test_every_type_as_a_condition_that_is_no_regressor(first, how):
    model, data = system(first, "linear", 0)
    columns, given, rows = conditions(data, first, how)
    predict = partial(model.predict, equation="b", given=given)
    assert_is_conditional_mean(predict, data[columns], data.b, rows)


@pytest.mark.parametrize("how", ["auto", "absent", "label"])
@pytest.mark.parametrize("second", TYPES[:-1])
def test_means_and_probabilities_within_bounds(second, how):
    model, data = system("probit", second)
    columns, given, rows = conditions(data, "probit", how)
    predict = partial(model.predict, equation="b", given=given, bounds=(-0.5, 1))
    chance = partial(model.predict_event_proba, event={"latent(b)": (-0.5, 1)}, given=given)
    X, within = data[columns], data.b_star.between(-0.5, 1)
    assert_is_conditional_mean(
        partial(predict, kind="censored"), X, data.b_star.clip(-0.5, 1), rows
    )
    assert_is_conditional_mean(partial(predict, kind="truncated"), X, data.b_star, rows & within)
    assert_is_conditional_mean(chance, X, within, rows)


def test_bounds_narrow_a_truncated_outcome_and_may_be_columns():
    model, data = system("linear", "truncated")
    X = data[["x", "z"]].assign(top=data.z + 2)
    predict = partial(model.predict, equation="b", kind="truncated", bounds=(-3, "top"))
    assert_is_conditional_mean(predict, X, data.b, data.b < X.top)


@pytest.mark.parametrize("second", TYPES[:5])
def test_expected_is_the_mean_of_the_outcome_times_the_event(second):
    model, data = system("probit", second)
    predict = partial(model.predict, equation="b", kind="expected", given={"a": 1})
    assert_is_conditional_mean(predict, data[["x", "z"]], data.b * data.a)


@pytest.mark.parametrize("second", TYPES)
def test_the_index_ignores_given(second):
    model, data = system("linear", second)
    X = data[["x", "z", "a"]].iloc[:5]
    start = 0.1 * (second != "ordered") - 0.4 * X.x
    predict = partial(model.predict, equation="b", kind="linear")
    np.testing.assert_allclose(predict(X), start + 0.6 * X.a)
    reduced = start + 0.6 * (0.2 + 0.5 * X.x + 0.8 * X.z)
    np.testing.assert_allclose(predict(X[["x", "z"]], given={"a": (0, 1)}), reduced, atol=1e-12)


def test_no_condition_gives_the_structural_mean():
    model, data = system("linear", "linear")
    X = data[["x", "a"]].iloc[:5]
    np.testing.assert_allclose(
        model.predict(X, equation="b", given=()), 0.1 - 0.4 * X.x + 0.6 * X.a
    )


@pytest.mark.parametrize("first", ["linear", "tobit"])
def test_one_value_in_an_event_is_that_value_in_X(first):
    model, data = system(first, "probit")
    X, predict = data[["x", "z"]].iloc[:5], partial(model.predict_proba, equation="b")
    np.testing.assert_allclose(predict(X.assign(a=0.1), given={"a": 0.7}), predict(X.assign(a=0.7)))


@pytest.mark.parametrize("first", ["linear", "probit", "ordered", "tobit"])
def test_a_regressor_given_its_consequence(first):
    model, data = system(first, "probit")
    discrete = first in ("probit", "ordered")
    predict = partial(model.predict_proba if discrete else model.predict, equation="a")
    outcome = pd.get_dummies(data.a) if discrete else data.a
    assert_is_conditional_mean(partial(predict, given=["b"]), data[["x", "z", "b"]], outcome)
    assert_is_conditional_mean(
        partial(predict, given={"b": 0}), data[["x", "z"]], outcome, data.b == 0
    )


def test_a_share_between_its_ends_mixes_both_conditions():
    model, data = system("fractional", "linear", 0)
    X, predict = data[["x", "z"]].iloc[:5], partial(model.predict, equation="b", given=["a"])
    mixture = 0.3 * predict(X.assign(a=1.0)) + 0.7 * predict(X.assign(a=0.0))
    np.testing.assert_allclose(predict(X.assign(a=0.3)), mixture)


def test_the_response_of_a_discrete_outcome_is_its_likeliest_label():
    model, data = system("probit", "ordered")
    likeliest = model.predict_proba(data.iloc[:50], equation="b").argmax(axis=1)
    np.testing.assert_array_equal(model.predict(data.iloc[:50], equation="b"), likeliest)


@pytest.mark.parametrize(
    ("first", "second"),
    [*(("linear", second) for second in TYPES), ("ordered", "mixed"), ("tobit", "probit")],
)
def test_simulate_draws_from_the_same_distribution(first, second):
    model, data = system(first, second)
    data = data.iloc[:20_000]
    drawn = model.simulate(data, random_state=1)
    theirs = data.assign(b=data.b_star) if second == "interval" else data
    for term in ("a", "b", "a * b", "b * b", "b * x", "a * z"):
        difference = drawn.assign(x=data.x, z=data.z).eval(term) - theirs.eval(term)
        assert abs(difference.mean()) < 4.5 * difference.sem(), term


class TestRefusals:
    @pytest.mark.parametrize(
        ("first", "gap"),
        [
            ("linear", {"a": np.nan}),
            ("probit", {"a": np.nan}),
            ("interval", {"a": np.nan, "a_top": np.nan}),
            ("interval", {"a": -np.inf, "a_top": np.inf}),
            ("mixed", {"code": 0}),
        ],
    )
    def test_a_held_outcome_that_is_missing(self, first, gap):
        model, data = system(first, "linear", 0)
        X = pd.concat([data.iloc[:3], data.iloc[3:4].assign(**gap)])
        with pytest.raises(ValueError, match=r"'a', which is missing \(NaN\) on 1 rows"):
            model.predict(X, equation="b", given=["a"])

    @pytest.mark.parametrize(
        ("keywords", "message"),
        [
            ({"kind": "expected", "given": {"a": 0.5}}, "'a' cannot be one value"),
            ({"kind": "expected"}, "needs an event"),
            ({"kind": "censored"}, "needs bounds"),
            ({"kind": "censored", "bounds": ("x", "z")}, "not below the upper"),
            ({"bounds": (0, 1)}, "bounds does not apply"),
            ({"given": "a"}, "given must be"),
            ({"given": ["b"]}, "it is predicted"),
            ({"given": {"c": 1}}, "no equation"),
            ({"kind": "mean"}, "not valid"),
        ],
    )
    def test_keywords(self, keywords, message):
        model, data = system("linear", "linear")
        with pytest.raises(ValueError, match=message):
            model.predict(data.iloc[:20], equation="b", **keywords)

    def test_an_event_of_probability_zero(self):
        model, data = system("tobit", "probit")
        with pytest.raises(ValueError, match="has probability 0"):
            model.predict_event_proba(data.iloc[:5], {"a": 0.5})

    @pytest.mark.parametrize("first", ["fractional", "interval", "mixed"])
    def test_a_regressor_without_a_distribution(self, first):
        model, data = system(first, "probit")
        with pytest.raises(ValueError, match="Add it to X"):
            model.predict(data[["x", "z", "code"]].iloc[:5], equation="b")
