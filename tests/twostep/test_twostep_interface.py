"""What holds after any two-step fit."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.stats import norm
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from skcmp import HeckmanSelection, IVTobit
from skcmp._parameters.correlations import nearest_correlation
from skcmp.exceptions import BoundaryWarning, IdentificationWarning, SeparationWarning
from support import settings
from support.assertions import assert_same_fit, naming, warns_naming
from support.samples import selection_sample
from support.selected_outcomes import selected_outcomes, true_model

heckman = partial(HeckmanSelection, ["x"], method="twostep")
X_PAIR, Y_PAIR, _ = selected_outcomes(500)
X_IV, Y_IV = settings.IV_TOBIT.sample()
CASES = {
    "heckman": (heckman, *selection_sample(500)),
    "tauchmann": (partial(true_model, Y_PAIR, method="twostep"), X_PAIR, Y_PAIR),
    "newey": (partial(IVTobit, ["w"], ["z", "z2"], method="twostep"), X_IV.eval("z2 = z**2"), Y_IV),
}


@pytest.mark.parametrize(("build", "X", "y"), CASES.values(), ids=CASES)
class TestEveryMethod:
    def test_params_restore_the_fit(self, build, X, y):
        model = build().fit(X, y)
        again = build(start=model.params_, max_iter=0).fit(X, y)
        assert again.params_.equals(model.params_)
        assert (again.converged_, again.n_iter_) == (True, 0)
        np.testing.assert_allclose(again.bse_, model.bse_, rtol=1e-4)
        elsewhere = build(start=model.params_, max_iter=0).fit(X[:100], y[:100])
        assert not elsewhere.converged_
        assert pickle.loads(pickle.dumps(elsewhere)).score(X, y) == model.score(X, y)

    def test_a_warm_start_resumes_and_carries_over_to_maximum_likelihood(self, build, X, y):
        model = build(warm_start=True).fit(X, y)
        params, n_iter = model.params_, model.n_iter_
        assert model.fit(X, y).n_iter_ < n_iter
        np.testing.assert_allclose(model.params_, params, atol=1e-6)
        two_step = model.score(X, y)
        assert model.set_params(method="ml").fit(X, y).converged_
        assert model.score(X, y) == pytest.approx(two_step, abs=0.01)

    def test_an_unfinished_first_step_warns(self, build, X, y):
        with pytest.warns(ConvergenceWarning):
            assert not build(max_iter=1).fit(X, y).converged_

    def test_frequency_weights_are_repeated_rows(self, build, X, y):
        weights = np.resize([1, 0, 3], len(X))
        rows = np.repeat(np.arange(len(X)), weights)
        for kind in ("oim", "robust"):
            counted = build(cov_type=kind).fit(X, y, sample_weight=weights)
            repeated = build(cov_type=kind).fit(X.iloc[rows], y.iloc[rows])
            np.testing.assert_allclose(counted.params_, repeated.params_, atol=1e-6)
            np.testing.assert_allclose(counted.bse_, repeated.bse_, rtol=1e-4)

    def test_the_jackknife_refits_both_steps(self, build, X, y):
        clusters = X.index % 4
        model = build(cov_type="jackknife").fit(X, y, clusters=clusters)
        refits = [build().fit(X[clusters != k], y[clusters != k]).params_ for k in range(4)]
        np.testing.assert_allclose(model.bse_, np.sqrt(3 * np.var(refits, axis=0)), rtol=0.02)

    def test_nothing_pretends_to_be_a_maximised_likelihood(self, build, X, y):
        model = build().fit(X, y)
        assert np.isnan([model.log_likelihood_, model.aic_, model.bic_]).all()
        assert "two-step" in str(model.summary())
        for refused in (partial(model.lr_test, model), partial(model.gradients, X, y)):
            with pytest.raises(ValueError, match="two-step"):
                refused()


def test_the_bootstrap_agrees_with_the_sandwich():
    X, y = selection_sample(500)
    resampled, robust = (heckman(cov_type=kind).fit(X, y) for kind in ("bootstrap", "robust"))
    np.testing.assert_allclose(resampled.bse_, robust.bse_, rtol=0.15)


def test_gls_for_one_outcome_weights_by_heckmans_variance():
    X, y = selection_sample()
    params, seen = heckman().fit(X, y).params_, y.notna()
    index = (sm.add_constant(X) @ params.filter(regex="^selection").to_numpy())[seen]
    mills = norm.pdf(index) / norm.cdf(index)
    variance = params["sigma.y"] ** 2 - params["lambda.y"] ** 2 * mills * (mills + index)
    design = sm.add_constant(X.loc[seen, ["x"]]).assign(mills=mills)
    expected = sm.WLS(y[seen], design, 1 / variance).fit().params
    model = heckman(weighting="gls").fit(X, y)
    np.testing.assert_allclose(model.params_[["y.Intercept", "y.x", "lambda.y"]], expected)


def test_predictions_and_margins_use_lambda_and_its_standard_error():
    X, y = selection_sample()
    model = heckman().fit(X, y)
    params, row = model.params_, pd.DataFrame({"x": [0.0], "z": [0.0]})
    index = params["selection.Intercept"]
    mills = norm.pdf(index) / norm.cdf(index)
    level = model.margins(row, effect="level", given={"selection": 1}).iloc[0]
    assert level["estimate"] == pytest.approx(params["y.Intercept"] + params["lambda.y"] * mills)
    names = ["y.Intercept", "lambda.y", "selection.Intercept"]
    gradient = np.array([1, mills, -params["lambda.y"] * mills * (mills + index)])
    variance = gradient @ model.cov_params_.loc[names, names] @ gradient
    assert level["std_err"] == pytest.approx(np.sqrt(variance), rel=1e-3)


def test_a_truncated_rho_predicts_at_099_and_can_be_restored():
    X, y = selection_sample(60, rho=0.95, seed=1)
    with pytest.warns(BoundaryWarning):
        model = heckman().fit(X, y)
    assert model.correlation_[0, 1] == pytest.approx(0.99)
    assert np.isfinite(model.margins(X, given={"selection": 1})).all(axis=None)
    assert heckman(start=model.params_, max_iter=0).fit(X, y).score(X, y) == model.score(X, y)


def test_the_nearest_correlation_matrix_is_highams():
    """The example in section 4 of Higham (2002)."""
    nearest = nearest_correlation(np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]), 0.0)
    np.testing.assert_allclose(nearest[0], [1, 0.7607, 0.1573], atol=1e-4)


def test_a_grid_search_compares_the_methods():
    search = GridSearchCV(heckman(), {"method": ["ml", "twostep"]}, cv=2)
    scores = search.fit(*selection_sample(1000)).cv_results_["mean_test_score"]
    assert scores[0] == pytest.approx(scores[1], abs=0.01)


def test_separation_in_the_first_step_is_reported():
    X, y = selection_sample()
    X["sure"] = X.index.isin(y.dropna().index[:20]).astype(float)
    with warns_naming(SeparationWarning, "selection", "sure"):
        model = heckman().fit(X, y)
    assert model.bse_.index[model.bse_.isna()].tolist() == ["selection.sure"]


def test_a_correction_that_is_collinear_is_dropped_with_a_warning():
    X, y = selection_sample()
    with warns_naming(IdentificationWarning, "lambda.y", "bias"):
        model = heckman([]).fit(X, y)
    assert np.isnan(model.bse_[["lambda.y", "rho.selection.y"]]).all()


def test_a_row_dropped_from_selection_leaves_the_second_step():
    X, y = selection_sample()
    model = heckman(missing="drop").fit(X.assign(z=X["z"].mask(X.index < 100)), y)
    expected = heckman().fit(X[100:], y[100:])
    np.testing.assert_allclose(model.params_, expected.params_, atol=1e-7)
    np.testing.assert_allclose(model.bse_, expected.bse_, rtol=1e-5)
    assert "Dropped 100 rows" in " ".join(str(model.summary()).split())


def test_with_every_row_selected_it_is_the_regression():
    X, y = selection_sample()
    X, y = X[y.notna()], y.dropna()
    with pytest.warns(IdentificationWarning, match="Every row"):
        fits = [HeckmanSelection(["x"], method=method).fit(X, y) for method in ("twostep", "ml")]
    assert_same_fit(*fits)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weighting": "sur"}, ["weighting", "one outcome"]),
        ({"correction": "equation"}, ["correction", "one outcome"]),
        ({"start": {"y.xx": 1}}, ["start", "y.xx"]),
        ({"start": {"sigma.y": -1}}, ["start", "sigma.y"]),
    ],
)
def test_an_option_that_cannot_apply_is_refused(options, words):
    with pytest.raises(ValueError, match=naming(*words)):
        heckman(**options).fit(*selection_sample(200))
