"""Outcomes that are functions of their latent variable: rounded values, counts and costs.

s = 1 where z + u > 0,    a = F^-1(Phi(v)) at the index 0.5 + 0.4 x,    y = 0.3 a + e
"""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone

from skcmp.equations import (
    Gamma,
    Linear,
    Logit,
    NegativeBinomial,
    Poisson,
    Probit,
    StudentT,
    Weibull,
)
from skcmp.equations._equation import Equation
from skcmp.equations._family import Family, Support
from skcmp.equations._observation import Observation
from support.known import assert_is_conditional_mean, grid, known
from support.samples import correlated_normals


class WholeFamily(Family):
    support = Support.COUNTABLE

    def observe(self, table):
        values = table[self.columns[0]].numbers()
        return Observation.between(values - 0.5, values + 0.5)

    def realise(self, latent, marginal, table):
        return self.at_values(latent[0].round())


@dataclass(frozen=True, repr=False)
class Whole(Equation):
    def _learn(self, table):
        return WholeFamily(columns=self._outcomes, dimensions=self._dimension(None))


#: The type, its further parameters, and its quantile function given the index.
TYPES = {
    "rounded": (Whole, {"sigma.a": 0.3}, lambda p, m: stats.norm.ppf(p, m, 0.3).round()),
    "poisson": (Poisson, {}, lambda p, m: stats.poisson.ppf(p, np.exp(m))),
    "negbin": (
        NegativeBinomial,
        {"dispersion.a": 2.0},
        lambda p, m: stats.nbinom.ppf(p, 0.5, 1 / (1 + 2 * np.exp(m))),
    ),
    "gamma": (Gamma, {"shape.a": 2.0}, lambda p, m: stats.gamma.ppf(p, 2, scale=np.exp(m) / 2)),
    "weibull": (Weibull, {"shape.a": 1.5}, lambda p, m: np.exp(m) * (-np.log1p(-p)) ** (1 / 1.5)),
    "t": (StudentT, {"sigma.a": 0.8, "df.a": 5.0}, lambda p, m: stats.t.ppf(p, 5, m, 0.8)),
    "logit": (Logit, {}, lambda p, m: 1 * (m + stats.logistic.ppf(p) > 0)),
}
NUMBERS = [name for name in TYPES if name != "logit"]


@cache
def system(name, intercept=0.5, effect_sd=0.0, n_rows=20_000):
    kind, parameters, quantile = TYPES[name]
    generator, data = grid(n_rows)
    u, v, e = correlated_normals(generator, n_rows, [[1, 0.6, 0.2], [0.6, 1, 0.5], [0.2, 0.5, 1]])
    index = intercept + 0.4 * data.x + effect_sd * generator.standard_normal(n_rows)
    data["s"], data["a"] = 1 * (data.z + u > 0), quantile(stats.norm.cdf(v), index)
    data["y"], data["g"] = 0.3 * data.a + e, np.arange(n_rows) // 2
    parameters = parameters | {"s.z": 1, "a.Intercept": intercept, "a.x": 0.4, "y.a": 0.3}
    parameters |= {"sigma.y": 1, "rho.s.a": 0.6, "rho.s.y": 0.2, "rho.a.y": 0.5}
    parameters |= {"sd.g.a.Intercept": effect_sd} if effect_sd else {}
    middle = kind("a ~ x", random={"g": "1"} if effect_sd else None)
    return known([Probit("s ~ z - 1"), middle, Linear("y ~ a - 1")], data, parameters), data


@pytest.mark.parametrize("name", NUMBERS)
def test_means_are_those_of_the_outcome(name):
    model, data = system(name)
    X, predict = data[["x", "z"]], partial(model.predict, equation="a")
    assert_is_conditional_mean(predict, X, data.a)
    assert_is_conditional_mean(partial(predict, given={"s": 1}), X, data.a, data.s == 1)
    assert_is_conditional_mean(partial(predict, given={"y": (1, None)}), X, data.a, data.y > 1)
    bounded = partial(predict, bounds=(0, 1.5))
    assert_is_conditional_mean(partial(bounded, kind="censored"), X, data.a.clip(0, 1.5))
    within = data.a.between(0, 1.5, inclusive="right")
    assert_is_conditional_mean(partial(bounded, kind="truncated"), X, data.a, within)
    assert_is_conditional_mean(partial(model.predict_event_proba, event={"a": (0, 1.5)}), X, within)
    np.testing.assert_allclose(predict(X[:5], kind="linear"), 0.5 + 0.4 * X.x[:5])


@pytest.mark.parametrize("name", TYPES)
def test_as_a_regressor(name):
    model, data = system(name)
    predict = partial(model.predict, equation="y")
    assert_is_conditional_mean(predict, data[["x", "z", "a"]], data.y)
    assert_is_conditional_mean(
        partial(predict, given={"s": 0}), data[["x", "z"]], data.y, data.s == 0
    )
    X = data[["x", "z"]][:5]
    np.testing.assert_allclose(predict(X, given={"a": 1}), predict(X.assign(a=1)))


@pytest.mark.parametrize("name", TYPES)
def test_simulate(name):
    model, data = system(name)
    drawn = data.assign(**model.simulate(data, 0))
    for term in ("a", "a * s", "a * x", "y * s", "1 * (a > 1)"):
        difference = drawn.eval(term) - data.eval(term)
        assert abs(difference.mean()) <= 4.5 * difference.sem(), term


@pytest.mark.parametrize("name", ["rounded", "poisson", "negbin"])
def test_the_probability_of_a_count(name):
    model, data = system(name)
    X, chance = data[["x", "z"]], model.predict_event_proba
    assert_is_conditional_mean(partial(chance, event={"a": 1}), X, data.a == 1)
    both = partial(chance, event={"a": [0, 2], "s": 1})
    assert_is_conditional_mean(both, X, data.a.isin([0, 2]) & (data.s == 1))
    with pytest.raises(ValueError, match="must be a whole number"):
        chance(X[:2], {"a": 1.5})


@pytest.mark.parametrize(
    ("name", "intercept"), [("poisson", 8.0), ("negbin", 0.5), ("negbin", 7.0), ("gamma", 9.0)]
)
def test_long_sums_and_quadrature_are_accurate(name, intercept):
    """The means given each side of a condition average to the mean, which is exp(index)."""
    model, data = system(name, intercept, n_rows=200)
    X = data[["x", "z"]].drop_duplicates()
    parts = [model.predict(X, equation="a", kind="expected", given={"s": s}) for s in (0, 1)]
    np.testing.assert_allclose(sum(parts), np.exp(intercept + 0.4 * X.x), rtol=2e-6)


def test_a_long_sum_has_the_standard_errors_of_its_closed_form():
    """Given an event that is all but certain, the mean is a sum, and still exp(index)."""
    model, data = system("negbin", 4.0, n_rows=200)
    model = clone(model).set_params(cov_type="opg").fit(data)
    X = pd.DataFrame({"x": np.linspace(-1, 1, 15), "z": 7.5})
    margins = partial(model.margins, X, equation="a", features=["x"], at="rows")
    np.testing.assert_allclose(margins(given={"s": 1}).std_err, margins().std_err, rtol=1e-3)


def test_random_effects_inside_a_mean_are_integrated_out():
    model, data = system("poisson", effect_sd=0.5)
    X, predict = data[["x", "z"]], partial(model.predict, equation="a")
    np.testing.assert_allclose(predict(X[:5]), np.exp(0.5 + 0.4 * X.x[:5] + 0.125), rtol=1e-6)
    assert_is_conditional_mean(partial(predict, given={"s": 1}), X, data.a, data.s == 1)
    assert_is_conditional_mean(partial(model.predict, equation="y"), data[["x", "a"]], data.y)
    assert abs(model.simulate(data, 0).a.mean() - data.a.mean()) < 9 * data.a.sem()


def test_a_logit_has_its_closed_form_and_no_latent_outcome():
    model, _ = system("logit")
    X = pd.DataFrame({"x": [-30.0, 0.0, 2.0]})
    expected = stats.logistic.cdf(0.5 + 0.4 * X.x)
    np.testing.assert_allclose(model.predict_proba(X, equation="a")[:, 1], expected)
    with pytest.raises(ValueError, match="latent outcome, which this type of equation lacks"):
        model.predict_event_proba(X, {"latent(a)": (0, None)})
