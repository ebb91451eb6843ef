"""The estimators among scikit-learn's tools: pipelines, searches, routing and callbacks."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.inspection import partial_dependence
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_html_repr

from skcmp import ExtendedProbit, GeneralCMP, HeckmanSelection, IVTobit, MultivariateProbit
from skcmp.equations import Linear, Probit
from support.assertions import assert_same_fit
from support.samples import selection_sample
from support.textbook import heckman_log_likelihood

X, y = selection_sample(240, rho=0.2)
ROWS = np.arange(240)
WEIGHTS, CLUSTERS, STRATA = 1 + ROWS % 3, ROWS // 4, ROWS // 4 % 2
NOISE = np.random.default_rng(0).normal(size=(2, 240))
CONTINUOUS = pd.DataFrame({"a": X.x + NOISE[0], "b": X.z + NOISE[1]})
BINARY = (CONTINUOUS > 0) * 1
ESTIMATORS = [
    (HeckmanSelection(["x"]), y),
    (MultivariateProbit(), BINARY),
    (IVTobit(), CONTINUOUS.a.clip(0)),
    (ExtendedProbit(), BINARY.a),
    (GeneralCMP([Probit("a ~ x"), Probit("b ~ z")]), BINARY),
]
each_estimator = pytest.mark.parametrize(
    ("model", "target"), ESTIMATORS, ids=[type(model).__name__ for model, _ in ESTIMATORS]
)
needs_callbacks = pytest.mark.skipif(
    not hasattr(HeckmanSelection, "set_callbacks"), reason="callbacks came with scikit-learn 1.9"
)


def scaled(model):
    return make_pipeline(StandardScaler().set_output(transform="pandas"), model)


@each_estimator
def test_clone_pickle_and_display(model, target):
    fit = clone(model).fit(X, target)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(X), fit.predict(X))
    with pytest.raises(NotFittedError):
        clone(fit).predict(X)
    for shown in (model, fit, scaled(fit)):
        assert type(model).__name__ in estimator_html_repr(shown)


@each_estimator
def test_scaling_in_a_pipeline_changes_no_score(model, target):
    expected = cross_val_score(model, X, target, cv=2, error_score="raise")
    assert_allclose(cross_val_score(scaled(model), X, target, cv=2), expected, rtol=1e-5)


@pytest.mark.parametrize("container", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
@pytest.mark.parametrize(
    ("model", "target"), [(HeckmanSelection([0]), y), (IVTobit(), CONTINUOUS.a.clip(0))]
)
def test_a_regressor_with_probabilities_takes_sparse_features(model, target, container):
    dense = X.to_numpy().clip(0)
    fit, expected = clone(model).fit(container(dense), target), clone(model).fit(dense, target)
    assert_allclose(fit.predict(container(dense)), expected.predict(dense))
    assert_allclose(fit.predict_proba(container(dense)), expected.predict_proba(dense))


def test_a_fit_keeps_no_rows():
    sizes = [
        len(pickle.dumps(HeckmanSelection(["x"]).fit(*selection_sample(n), clusters=np.arange(n))))
        for n in (300, 3000)
    ]
    assert sizes[1] < sizes[0] + 200


def test_a_search_ranks_by_held_out_likelihood():
    train, test = ROWS[:160], ROWS[160:]
    search = GridSearchCV(HeckmanSelection(["x"]), {"alpha": [1e4, 0]}, cv=[(train, test)])
    params = HeckmanSelection(["x"]).fit(X[:160], y[:160]).params_
    assert search.fit(X, y).best_params_ == {"alpha": 0}
    assert search.best_score_ == pytest.approx(
        heckman_log_likelihood(params, X[160:], y[160:]) / 80
    )


@each_estimator
def test_the_design_is_routed_by_default_and_weights_on_request(model, target):
    design = {"sample_weight": WEIGHTS, "clusters": CLUSTERS, "strata": STRATA}
    with sklearn.config_context(enable_metadata_routing=True):
        routed = clone(model).set_fit_request(sample_weight=True)
        routed.set_score_request(sample_weight=True)
        folds = cross_validate(
            routed,
            X,
            target,
            cv=GroupKFold(2),
            params=design | {"groups": CLUSTERS},
            return_estimator=True,
            return_indices=True,
        )
    train, test = folds["indices"]["train"][0], folds["indices"]["test"][0]
    in_fold = {name: values[train] for name, values in design.items()}
    expected = clone(model).fit(X.iloc[train], target.iloc[train], **in_fold)
    assert_same_fit(folds["estimator"][0], expected)
    score = expected.score(X.iloc[test], target.iloc[test], WEIGHTS[test])
    assert folds["test_score"][0] == pytest.approx(score)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "model", [HeckmanSelection(["x"]), GeneralCMP([Probit("a ~ x + z"), Linear("y ~ x")])]
)
def test_keywords_pass_through_a_pipeline(model, routing):
    target = y if isinstance(model, HeckmanSelection) else pd.concat([BINARY.a, y], axis=1)
    switch = "selection" if target is y else "a"
    key = "clusters" if routing else f"{type(model).__name__.lower()}__clusters"
    direct = clone(model).fit(X, target, clusters=CLUSTERS)
    with sklearn.config_context(enable_metadata_routing=routing):
        pipeline = scaled(clone(model)).fit(X, target, **{key: CLUSTERS})
        for method, keywords in (
            ("predict", {"equation": "y", "given": {switch: 1}}),
            ("predict", {"equation": "y", "kind": "censored", "bounds": (0, None)}),
            ("predict_proba", {"equation": switch}),
        ):
            expected = getattr(direct, method)(X, **keywords)
            assert_allclose(getattr(pipeline, method)(X, **keywords), expected, atol=1e-5)
        assert pipeline.score(X, target) == pytest.approx(direct.score(X, target))
    assert pipeline[-1].bse_["sigma.y"] == pytest.approx(direct.bse_["sigma.y"], rel=1e-4)


@pytest.mark.parametrize("target", [CONTINUOUS, CONTINUOUS.a])
@pytest.mark.parametrize(
    "features", [X, X.to_numpy(), X.assign(z=X.z > 0), X.set_axis(["a b", "C"], axis=1)]
)
def test_coefficients_are_those_of_linear_regression(features, target):
    fit, peer = GeneralCMP().fit(features, target), LinearRegression().fit(features, target)
    assert (fit.coef_.shape, np.shape(fit.intercept_)) == (peer.coef_.shape, peer.intercept_.shape)
    assert np.result_type(fit.coef_) == np.result_type(fit.intercept_) == peer.coef_.dtype
    assert_allclose(fit.coef_, peer.coef_, atol=1e-6)
    assert_allclose(fit.intercept_, peer.intercept_, atol=1e-6)


def test_shapes_of_coefficients():
    for target, rows in ((BINARY, 2), (BINARY.a, 1)):
        fit = MultivariateProbit().fit(X, target)
        assert (fit.coef_.shape, fit.intercept_.shape) == ((rows, 2), (rows,))
    fit = HeckmanSelection(["x"], fit_intercept=False).fit(X[["z", "x"]], y)
    assert (fit.coef_.tolist(), fit.intercept_) == ([0, fit.params_["y.x"]], 0)


def test_p_values_and_the_count_of_rows():
    outcome = BINARY.a.mask(ROWS < 40)
    peer = sm.Probit(outcome, sm.add_constant(X), missing="drop").fit(disp=0)
    fit = MultivariateProbit().fit(X, outcome)
    assert fit.pvalues_.index.equals(fit.params_.index)
    assert_allclose(fit.pvalues_, peer.pvalues, rtol=1e-3)
    assert fit.n_obs_ == peer.nobs == 200
    assert MultivariateProbit().fit(X, outcome, WEIGHTS).n_obs_ == WEIGHTS[40:].sum()
    sampled = MultivariateProbit(weight_type="probability").fit(X, outcome, WEIGHTS * (ROWS < 200))
    assert sampled.n_obs_ == 160


def test_partial_dependence_moves_the_first_stage_error_with_an_endogenous_regressor():
    """E[y | w, z] has the slope b + cov(e, v) / var(v) in w; the structural slope is b."""
    data = X.assign(w=X.z + NOISE[0])
    fit = GeneralCMP([Linear("w ~ z"), Linear("y ~ w")], target="y")
    fit.fit(data, data.w.to_numpy() + NOISE.sum(axis=0))
    curve = partial_dependence(fit, data, ["w"], grid_resolution=2)
    slope = np.diff(curve["average"][0]) / np.diff(curve["grid_values"][0])
    assert_allclose(slope, fit.params_["y.w"] + fit.covariance_[0, 1] / fit.covariance_[0, 0])
    assert fit.margins(data).estimate["w"] == pytest.approx(fit.params_["y.w"])


def test_a_refit_drops_attributes_that_no_longer_apply():
    model = GeneralCMP().fit(X, CONTINUOUS.a)
    model.set_params(equations=[Linear("a ~ I(x0**2)")]).fit(X.to_numpy(), CONTINUOUS.a)
    assert not {"coef_", "intercept_", "feature_names_in_"} & set(vars(model))


try:
    from sklearn.callback import AutoPropagatedCallbackMixin, FitCallback

    CALLBACK_BASES = (AutoPropagatedCallbackMixin, FitCallback)
except ImportError:  # Before scikit-learn 1.10, a callback needs only its methods.
    CALLBACK_BASES = ()


class Recorder(*CALLBACK_BASES):
    """A callback that notes each task, and stops the search after `most` iterations."""

    max_propagation_depth = None

    def __init__(self, most=np.inf):
        self.most, self.events, self.fits = most, [], []

    def __sklearn_clone__(self):
        return self

    def setup(self, estimator, context):
        self.events.append("setup")

    def teardown(self, estimator, context):
        self.events.append("teardown")

    def on_fit_task_begin(self, estimator, context):
        pass

    def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
        self.events.append(context.task_name)
        if context.task_name == "iteration":
            self.fits.append(fitted_estimator)
            return len(self.fits) >= self.most
        return False


@needs_callbacks
def test_a_callback_hears_iterations_and_replicates():
    model = HeckmanSelection(["x"], cov_type="jackknife").set_callbacks(recorder := Recorder())
    model.fit(X, y, clusters=ROWS % 4)
    steps = ["iteration"] * model.n_iter_ + ["replicate"] * 4
    assert recorder.events == ["setup", *steps, "fit", "teardown"]


@needs_callbacks
def test_a_callback_stops_the_search_and_sees_nothing_of_an_earlier_fit():
    model = HeckmanSelection(["x"]).fit(X, -y).set_callbacks(recorder := Recorder(most=2))
    with pytest.warns(ConvergenceWarning, match="stopped by a callback"):
        model.fit(X, y)
    assert (model.n_iter_, model.converged_) == (2, False)
    last = recorder.fits[-1]
    assert_allclose(last.params_, model.params_)
    assert_allclose(last.predict(X), model.predict(X))
    assert last.log_likelihood_ == pytest.approx(heckman_log_likelihood(last.params_, X, y))
    assert last.bse_ is None


@needs_callbacks
def test_an_interrupting_callback_leaves_the_estimator_unfitted():
    class Interrupter(Recorder):
        def on_fit_task_end(self, estimator, context):
            if context.task_name == "fit":
                raise KeyboardInterrupt

    model = HeckmanSelection(["x"]).set_callbacks(callback := Interrupter())
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, y)
    assert callback.events == ["setup", "teardown"]
    with pytest.raises(NotFittedError):
        model.predict(X)


@needs_callbacks
@pytest.mark.parametrize("weights", [None, WEIGHTS])
def test_scoring_monitor(weights):
    from sklearn.callback import ScoringMonitor
    from sklearn.metrics import roc_auc_score

    monitor = ScoringMonitor(**{"scoring_train" if CALLBACK_BASES else "scoring": "roc_auc"})
    model = MultivariateProbit().set_callbacks(monitor).fit(X, BINARY, weights)
    log = getattr(
        monitor.get_logs(), "train_scores_as_pandas" if CALLBACK_BASES else "data_as_pandas"
    )
    assert log.task_name.tolist() == ["fit"] + ["iteration"] * model.n_iter_
    expected = roc_auc_score(BINARY, model.predict_proba(X), sample_weight=weights)
    assert log.roc_auc[0] == pytest.approx(expected)


@needs_callbacks
def test_callbacks_propagate_through_a_search_and_a_pipeline():
    grid = {"heckmanselection__alpha": [0, 1]}
    search = GridSearchCV(scaled(HeckmanSelection(["x"])), grid, cv=KFold(2))
    search.set_callbacks(recorder := Recorder()).fit(X, y)
    assert sum(fit.n_iter_ == 1 for fit in recorder.fits) == 5
    assert recorder.events.count("setup") == recorder.events.count("teardown") == 1


@needs_callbacks
def test_progress_bar(capsys):
    from sklearn.callback import ProgressBar

    scaled(HeckmanSelection(["x"])).set_callbacks(ProgressBar()).fit(X, y)
    assert "HeckmanSelection" in capsys.readouterr().out
