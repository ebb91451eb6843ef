"""Starting values, restoring a fit from its estimates, and printed progress."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skcmp import GeneralCMP, HeckmanSelection, MultivariateProbit
from skcmp.datasets import make_multivariate_probit
from skcmp.equations import Linear, Probit
from support.assertions import assert_same_fit, fit_recording
from support.samples import selection_sample
from support.textbook import heckman_log_likelihood

X, y = selection_sample(300)
PROBITS = make_multivariate_probit(200, n_outcomes=4, n_features=1, random_state=0)[:2]
GROUPED = X.assign(g=np.arange(300) // 6), (X.x + X.z + np.sin(np.arange(300) // 6) > 0).rename("d")
CASES = {
    "plain": (HeckmanSelection(["x"]), X, y),
    "simulated": (MultivariateProbit(n_draws=16, engine="numpy"), *PROBITS),
    "automatic draws": (MultivariateProbit(), *PROBITS),
    "constrained": (HeckmanSelection(["x"], constraints=["y.x=selection.x", "sigma.y=2"]), X, y),
    "penalised": (HeckmanSelection(["x"], alpha=5), X, y),
    "dropped": (HeckmanSelection(["x", "twice"]), X.assign(twice=2 * X.x), y),
    "boundary": (HeckmanSelection(["x"]), *selection_sample(300, rho=1)),
    "separated": (HeckmanSelection(["x"]), X.assign(s=y.notna() * (X.z > 1.5) * 1.0), y),
    "random effects": (GeneralCMP([Probit("d ~ x", random={"g": "1"})]), *GROUPED),
}


@pytest.mark.parametrize("case", CASES)
def test_params_restore_a_fit(case):
    model, *data = CASES[case]
    fit_recording(fit := clone(model), *data)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        restored = clone(model).set_params(start=fit.params_, max_iter=0).fit(*data)
    pd.testing.assert_series_equal(restored.params_, fit.params_, check_exact=True)
    assert restored.log_likelihood_ == pytest.approx(fit.log_likelihood_, abs=1e-8)
    assert (restored.n_draws_, restored.converged_) == (fit.n_draws_, fit.converged_)
    assert_allclose(restored.bse_, fit.bse_, rtol=1e-3)
    assert_array_equal(restored.predict_proba(data[0][:5]), fit.predict_proba(data[0][:5]))


def test_the_model_is_evaluated_at_any_start():
    start = HeckmanSelection(["x"]).fit(X, y).params_ * 0.7
    fit = HeckmanSelection(["x"], start=start, max_iter=0).fit(X, y)
    assert fit.log_likelihood_ == pytest.approx(heckman_log_likelihood(start, X, y))
    assert not fit.converged_


def test_a_partial_start_reaches_the_same_maximum():
    fit = HeckmanSelection(["x"], start={"rho.y.selection": 0.1, "y.x": 0}).fit(X, y)
    assert_same_fit(fit, HeckmanSelection(["x"]).fit(X, y))


@pytest.mark.parametrize(
    ("start", "message"),
    [({"y.xx": 1}, "nearest names"), ({"sigma.y": -1}, "sigma above 0"), ([1, 2], "must map")],
)
def test_bad_starts(start, message):
    with pytest.raises(ValueError, match=message):
        HeckmanSelection(["x"], start=start).fit(X, y)


def test_warm_start_resumes_and_follows_a_changed_model():
    model = HeckmanSelection(["x"], warm_start=True)
    assert model.fit(X, y).n_iter_ > model.fit(X, y).n_iter_
    model.set_params(selection_features=["z"], constraints="y.x = 2").fit(X, y)
    assert_same_fit(model, clone(model).fit(X, y))


def test_verbose_prints_iterations_and_replicates(capsys):
    HeckmanSelection(["x"]).fit(X, y)
    assert not capsys.readouterr().out
    fit = HeckmanSelection(["x"], verbose=1).fit(X, y)
    assert capsys.readouterr().out.count("Iteration") == fit.n_iter_
    model = GeneralCMP([Linear("x ~ z")], cov_type="jackknife", verbose=1)
    model.fit(X, clusters=np.arange(300) % 5)
    assert "Replicate 5 of 5" in capsys.readouterr().out
