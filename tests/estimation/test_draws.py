"""Simulation error is measured truly, and automatic draws make it negligible."""

import pandas as pd
import pytest

from skcmp import MultivariateProbit
from skcmp.datasets import make_multivariate_probit


def test_simulation_se_is_the_spread_over_seeds():
    X, y, _ = make_multivariate_probit(500, n_outcomes=4, n_features=1, random_state=0)
    fits = [MultivariateProbit(n_draws=16, random_state=seed).fit(X, y) for seed in range(40)]
    claimed = pd.DataFrame([fit.simulation_se_ for fit in fits]).mean()
    ratio = claimed / pd.DataFrame([fit.params_ for fit in fits]).std()
    assert 0.85 < ratio.median() < 1.15
    assert ratio.between(0.65, 1.5).all()


def test_automatic_draws_agree_with_an_exact_integral():
    X, y, _ = make_multivariate_probit(5000, n_outcomes=3, rho=0.8, random_state=0)
    exact, simulated = (MultivariateProbit(integration=how).fit(X, y) for how in ("auto", "ghk"))
    assert (exact.n_draws_, exact.simulation_se_.max()) == (0, 0)
    assert simulated.n_draws_ > 0
    assert ((simulated.params_ - exact.params_) / exact.bse_).abs().max() < 0.05


def test_automatic_draws_rise_where_the_first_are_too_few(monkeypatch):
    monkeypatch.setattr("skcmp._estimation.accuracy._FEWEST_DRAWS", 4)
    monkeypatch.setattr("skcmp._estimation.accuracy._MOST_FIRST_DRAWS", 4)
    X, y, _ = make_multivariate_probit(1000, n_outcomes=4, rho=0.8, random_state=0)
    model = MultivariateProbit().fit(X, y)
    assert model.n_draws_ > 4
    assert (model.simulation_se_ / model.bse_).max() < 0.05


def test_too_few_draws_get_a_line_in_the_summary():
    X, y, _ = make_multivariate_probit(3000, n_outcomes=4, rho=0.8, random_state=0)
    few, enough = (MultivariateProbit(n_draws=count).fit(X, y) for count in (2, 128))
    assert "Raise n_draws" in " ".join(str(few.summary()).split())
    assert "n_draws" not in str(enough.summary())


@pytest.mark.parametrize("cov_type", ["opg", "oim"])
def test_a_rough_curvature_only_guides_the_search(cov_type, monkeypatch):
    X, y, _ = make_multivariate_probit(400, n_outcomes=4, n_features=1, random_state=0)
    guided = MultivariateProbit(n_draws=512, cov_type=cov_type).fit(X, y)
    monkeypatch.setattr("skcmp._estimation.refinement._GUIDE_COST_DRAWS", 10**6)
    tight = MultivariateProbit(n_draws=512, cov_type=cov_type, tol=1e-13).fit(X, y)
    assert "rough curvature" in set(guided.optimization_.stages.stage)
    assert "rough curvature" not in set(tight.optimization_.stages.stage)
    assert ((guided.params_ - tight.params_) / tight.bse_).abs().max() < guided.tol**0.5
    pd.testing.assert_series_equal(guided.bse_, tight.bse_, rtol=1e-3)
