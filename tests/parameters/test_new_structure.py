"""A covariance structure that is written outside the package, as the manual's is, works whole."""

import gc
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from skcmp import GeneralCMP
from skcmp._parameters.covariance import CovarianceStructure
from skcmp.equations import Linear, Probit
from skcmp.plotting import CorrelationDisplay
from support.assertions import assert_recovers
from support.derivatives import hessian

LAGS = np.abs(np.arange(4) - np.arange(4)[:, None])


@pytest.fixture(scope="module", autouse=True)
def _autoregressive():
    @dataclass(frozen=True, eq=False, kw_only=True)
    class Autoregressive(CovarianceStructure):
        keyword = "lagged"

        @classmethod
        def declare(cls, members, layout):
            fields, kind = cls.declare_sds(members, layout), members.correlation_kind
            rho = layout.add([members.label(kind, "lag")], kind)
            fields["positions"] = np.append(fields["positions"], rho)
            return cls(**fields, pairs=np.array(np.nonzero(np.triu(members.free))))

        def correlations(self, values):
            return values[0] ** (self.pairs[1] - self.pairs[0])

        def pull_back(self, values, by_pair):
            lags = self.pairs[1] - self.pairs[0]
            return (lags * values[0] ** (lags - 1) @ by_pair)[None]

        def nearest(self, correlations):
            return correlations[self.pairs[1] - self.pairs[0] == 1].mean(keepdims=True)

    yield
    del Autoregressive.keyword
    gc.collect()


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    x = generator.standard_normal(800)
    y = 0.5 * x[:, None] + generator.multivariate_normal(np.zeros(4), 0.6**LAGS, 800)
    return pd.DataFrame(y, columns=list("abcd")).assign(x=x)


def test_it_agrees_with_a_likelihood_written_by_hand(data):
    y = data[list("abcd")].to_numpy()

    def log_likelihood(values):
        sd, rho = values[:4], values[4]
        return multivariate_normal(np.zeros(4), rho**LAGS * np.outer(sd, sd)).logpdf(y).sum()

    model = GeneralCMP([Linear(f"{name} ~ 0") for name in "abcd"], covariance="lagged").fit(data)
    bounds = [(0.5, 2)] * 4 + [(0, 0.9)]
    best = minimize(lambda v: -log_likelihood(v), [1, 1, 1, 1, 0.5], bounds=bounds, tol=1e-13)
    np.testing.assert_allclose(model.params_, best.x, atol=1e-4)
    std_err = np.sqrt(np.diag(np.linalg.inv(-hessian(log_likelihood, best.x))))
    np.testing.assert_allclose(model.bse_, std_err, rtol=1e-3)


def test_it_works_with_missing_outcomes_and_after_the_fit(data):
    data = data.assign(**{name: 1.0 * (data[name] > 0) for name in "abc"})
    data.loc[::3, "b"] = np.nan
    equations = [*(Probit(f"{name} ~ x") for name in "abc"), Linear("d ~ x")]
    model = GeneralCMP(equations, covariance="lagged", correlation_alpha=0.5).fit(data)
    assert_recovers(model, {"rho.lag": 0.6, "b.x": 0.5})
    np.testing.assert_allclose(model.correlation_, model.params_["rho.lag"] ** LAGS)
    row = pd.DataFrame({"x": [0.0]})
    means = model.params_[["a.Intercept", "c.Intercept"]]
    both = multivariate_normal(cov=model.correlation_[np.ix_([0, 2], [0, 2])]).cdf(means)
    assert model.predict_event_proba(row, {"a": 1, "c": 1})[0] == pytest.approx(both, abs=1e-4)
    assert (model.margins(data, equation="a", given={"c": 1})["std_err"] > 0).all()
    assert "rho.lag" in str(model.summary())
    assert model.simulate(data[["x"]], random_state=0).notna().all(axis=None)
    shown = CorrelationDisplay.from_estimator(model).correlation
    np.testing.assert_allclose(shown, model.correlation_)
