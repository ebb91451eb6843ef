"""Slopes by untidy columns, through any term, against derivatives written out."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from skcmp import GeneralCMP
from skcmp.equations import Linear, MultinomialProbit, Probit, Tobit

N_ROWS = 600


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    x, e, u = generator.standard_normal((3, N_ROWS))
    wealth = generator.lognormal(15, 1.5, N_ROWS)
    frame = pd.DataFrame({"x": x, "e": e, "u": u, "wealth": wealth})
    frame["income"] = np.where(generator.random(N_ROWS) < 0.15, 0, wealth.round())
    frame["tiny"] = np.append(1e-13, generator.lognormal(0, 0.5, N_ROWS - 1))
    frame["wild"] = np.append(1e7, x[1:])
    frame["age"] = generator.integers(18, 70, N_ROWS)
    frame["kids"] = generator.poisson(1.2, N_ROWS)
    return frame.assign(b=1 * (0.08 * np.log1p(frame.income) - 1 + 0.5 * x + e > 0))


def zero(v):
    return 0.0 * v


#: By formula: the column, and each term beside its derivative.
TERMS = {
    "log(income + 1)": ("income", [(np.log1p, lambda v: 1 / (1 + v))]),
    "np.arcsinh(income)": ("income", [(np.arcsinh, lambda v: 1 / np.hypot(1, v))]),
    "log(wealth)": ("wealth", [(np.log, lambda v: 1 / v)]),
    "np.sqrt(wealth)": ("wealth", [(np.sqrt, lambda v: 0.5 / np.sqrt(v))]),
    "I(tiny**2)": ("tiny", [(np.square, lambda v: 2 * v)]),
    "I(tiny**1.5)": ("tiny", [(lambda v: v**1.5, lambda v: 1.5 * v**0.5)]),
    "I(kids**1.5)": ("kids", [(lambda v: v**1.5, lambda v: 1.5 * v**0.5)]),
    "log(tiny)": ("tiny", [(np.log, lambda v: 1 / v)]),
    "np.tanh(wild)": ("wild", [(np.tanh, lambda v: 1 - np.tanh(v) ** 2)]),
    "wild": ("wild", [(lambda v: v, np.ones_like)]),
    "np.maximum(age - 40, 0)": (
        "age",
        [(lambda v: np.maximum(v - 40, 0), lambda v: np.heaviside(v - 40, 0.5))],
    ),
    "kids + I(1 * (kids == 0))": ("kids", [(lambda v: v, np.ones_like), (lambda v: v == 0, zero)]),
    "I(age * age.between(25, 54))": (
        "age",
        [(lambda v: v * (abs(v - 39.5) < 15), lambda v: 1.0 * (abs(v - 39.5) < 15))],
    ),
    "age + I(age // 10)": ("age", [(lambda v: v, np.ones_like), (lambda v: v // 10, zero)]),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("formula", TERMS)
def test_the_slope_through_a_term(data, formula):
    name, terms = TERMS[formula]
    model = GeneralCMP([Probit(f"b ~ {formula}")]).fit(data)
    values, b = data[name].to_numpy(float), model.params_.to_numpy()
    design = np.column_stack([np.ones(N_ROWS), *(term(values) for term, _ in terms)])
    derivative = np.column_stack([np.zeros(N_ROWS), *(slope(values) for _, slope in terms)])
    index, rate = design @ b, derivative @ b
    gradient = norm.pdf(index) @ (derivative - (index * rate)[:, None] * design) / N_ROWS
    row = model.margins(data).loc[name]
    assert row.estimate == pytest.approx(np.mean(norm.pdf(index) * rate), rel=1e-4)
    assert row.std_err == pytest.approx(np.sqrt(gradient @ model.cov_params_ @ gradient), rel=1e-3)


def test_an_infinite_slope_is_nan_and_the_others_stay(data):
    model = GeneralCMP([Linear("e ~ x + np.sqrt(kids)")]).fit(data)
    with pytest.warns(UserWarning, match="slope by 'kids' is infinite"):
        table = model.margins(data)
    assert table.loc["kids"].isna().all()
    assert table.estimate["x"] == pytest.approx(model.params_["e.x"])
    parents = data[data.kids > 0]
    expected = model.params_["e.np.sqrt(kids)"] * np.mean(0.5 / np.sqrt(parents.kids))
    weighted = model.margins(data, sample_weight=1.0 * (data.kids > 0))
    assert weighted.estimate["kids"] == pytest.approx(expected, rel=1e-5)


def test_a_row_on_a_regimes_border_stays_in_its_regime(data):
    data = data.assign(y=0.02 * data.age + 3 * (data.age >= 60) + data.e)
    regimes = [
        Linear("y ~ age", name="old", where="age.ge(60)"),
        Linear("y ~ age", name="young", where="age.lt(60)"),
    ]
    model = GeneralCMP(regimes).fit(data)
    slopes = np.where(data.age >= 60, model.params_["old.age"], model.params_["young.age"])
    assert model.margins(data, equation="y").estimate["age"] == pytest.approx(slopes.mean())


def test_a_scale_a_limit_and_an_exposure(data):
    data = data.assign(y=np.maximum(data.x + data.e + 15, data.u + 15))
    data = data.assign(floor=data.u + 15)
    equation = Tobit(
        "y ~ x", left="floor", exposure="wealth", scale="log(income + 1) + I(1 * (kids == 0))"
    )
    model = GeneralCMP([equation]).fit(data)
    p = model.params_
    by_income, by_kids = p.filter(like="scale.")
    sd = p["sigma.y"] * np.exp(by_income * np.log1p(data.income) + by_kids * (data.kids == 0))
    gap = (p["y.Intercept"] + p["y.x"] * data.x + np.log(data.wealth) - data.floor) / sd
    expected = {
        "wealth": np.mean(norm.cdf(gap) / data.wealth),
        "income": np.mean(norm.pdf(gap) * sd * by_income / (1 + data.income)),
        "floor": np.mean(norm.sf(gap)),
        "kids": 0.0,
    }
    with pytest.warns(UserWarning, match="'kids' is 0"):
        table = model.margins(data, features=list(expected))
    np.testing.assert_allclose(table.estimate, list(expected.values()), rtol=1e-4)


def test_an_exposure_of_any_size(data):
    data = data.assign(time=np.exp(4 * data.x), y=4 * data.x + data.e)
    table = GeneralCMP([Linear("y ~ 1", exposure="time")]).fit(data).margins(data, at="rows")
    np.testing.assert_allclose(table.estimate, 1 / data.time, rtol=1e-4)


def test_a_random_slope(data):
    data = data.assign(g=np.arange(N_ROWS) // 10)
    spread = np.random.default_rng(1).standard_normal(60)[data.g]
    data["y"] = data.e + 0.2 * spread * np.log1p(data.income)
    model = GeneralCMP([Linear("y ~ 1", random={"g": "0 + log(income + 1)"})]).fit(data)
    X = data.iloc[:4].assign(income=[0, 1, 10, 1e4])

    def chance(income):
        return model.predict_event_proba(X.assign(income=income), {"y": (1, None)})

    step = 1e-5 * (1 + X.income)
    expected = (chance(X.income + step) - chance(X.income - step)) / (2 * step)
    table = model.margins(X, event={"y": (1, None)}, at="rows")
    np.testing.assert_allclose(table.estimate, expected, rtol=1e-4, atol=1e-5 * expected.max())


@pytest.mark.parametrize("at", ["overall", "mean"])
def test_the_filler_of_an_absent_alternative_plays_no_part(at):
    generator = np.random.default_rng(0)
    cost, offered = generator.uniform(20, 80, (300, 3)), np.ones((300, 3), dtype=bool)
    offered[:, 1] = generator.random(300) < 0.4
    utility = np.where(offered, generator.standard_normal((300, 3)) - np.sqrt(cost), -np.inf)
    choice = MultinomialProbit(
        alternatives={k: f"chose_{k} ~ np.sqrt(cost_{k})" for k in "abc"},
        available={"b": "has_b"},
        iia=True,
    )
    tables = []
    for filler in (np.nan, 0.0, 1e6):
        data = pd.DataFrame(np.where(offered, cost, filler), columns=[f"cost_{k}" for k in "abc"])
        data[["chose_a", "chose_b", "chose_c"]] = np.eye(3)[utility.argmax(axis=1)]
        data["has_b"] = offered[:, 1]
        tables.append(GeneralCMP([choice]).fit(data).margins(data, at=at, features="cost_b"))
    assert tables[0].notna().all(axis=None)
    for table in tables[1:]:
        pd.testing.assert_frame_equal(table, tables[0], rtol=1e-4)


def test_a_column_that_has_only_jumps_is_reported():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"age": rng.integers(18, 70, 200), "x": rng.normal(size=200)})
    data["y"] = data.age.between(25, 54) + data.x + rng.normal(size=200)
    model = GeneralCMP([Linear("y ~ I(age.between(25, 54)) + x")]).fit(data)
    with pytest.warns(UserWarning, match="'age' is 0 because .* only in jumps"):
        assert model.margins(data).estimate["age"] == 0

    kinked = GeneralCMP([Linear("y ~ np.maximum(age - 65, 0) + x")]).fit(data)
    with warnings.catch_warnings(action="error"):
        assert kinked.margins(data[data.age < 60]).estimate["age"] == 0
