"""The scorers, against predictions and metrics computed here."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy.stats import norm
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.metrics import log_loss, r2_score, roc_auc_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcmp import GeneralCMP, HeckmanSelection
from skcmp.equations import Linear, Probit
from skcmp.metrics import selected_scorer, selection_scorer
from support.samples import selection_sample

X, y = selection_sample(300)
SEEN, WEIGHTS = y.notna(), 1 + np.arange(300) % 3


@pytest.fixture(scope="module")
def fit():
    return HeckmanSelection(["x"]).fit(X, y)


def by_formula(params):
    """The chance of selection, and the outcome's mean given selection."""
    index = params["selection.Intercept"] + X @ params[["selection.x", "selection.z"]].to_numpy()
    shift = params["rho.selection.y"] * params["sigma.y"] * norm.pdf(index) / norm.cdf(index)
    return norm.cdf(index), params["y.Intercept"] + params["y.x"] * X.x + shift


@pytest.mark.parametrize("weights", [None, WEIGHTS])
def test_scores_match_formulas(fit, weights):
    chance, mean = by_formula(fit.params_)
    r2 = r2_score(y[SEEN], mean[SEEN], sample_weight=None if weights is None else weights[SEEN])
    assert selected_scorer()(fit, X, y, weights) == pytest.approx(r2)
    auc = roc_auc_score(SEEN, chance, sample_weight=weights)
    assert selection_scorer()(fit, X, y, weights) == pytest.approx(auc)
    loss = log_loss(SEEN, chance, sample_weight=weights)
    assert selection_scorer("neg_log_loss")(fit, X, y, weights) == pytest.approx(-loss)


@pytest.mark.parametrize("scorer", [selected_scorer(), selection_scorer("neg_brier_score")])
def test_the_same_model_in_other_forms_scores_alike(fit, scorer):
    expected = pytest.approx(scorer(fit, X, y), rel=1e-5)
    pipeline = make_pipeline(StandardScaler(), HeckmanSelection([0])).fit(X, y)
    assert pickle.loads(pickle.dumps(scorer))(pipeline, X, y) == expected
    marked = HeckmanSelection(["x"], unselected_value=0).fit(X, y.fillna(0))
    assert scorer(marked, X, y.fillna(0)) == expected
    data = X.assign(y=y, s=SEEN * 1)
    general = GeneralCMP([Probit("s ~ x + z"), Linear("y ~ x", where="s == 1")]).fit(data)
    assert scorer(general, data) == expected


def test_a_discrete_outcome_is_scored_given_selection():
    labels = pd.Series(np.where(y > 1.5, "yes", "no"), name="y").where(SEEN)
    fit = HeckmanSelection(["x"], outcome="probit").fit(X, labels)
    both = fit.predict_event_proba(X, {"y": "yes", "selection": 1})
    chance = (both / fit.predict_proba(X)[:, 1])[SEEN]
    loss = log_loss(labels[SEEN] == "yes", chance)
    assert selected_scorer("neg_log_loss")(fit, X, labels) == pytest.approx(-loss)
    right = np.mean((chance > 0.5) == (labels[SEEN] == "yes"))
    assert selected_scorer("accuracy")(fit, X, labels) == pytest.approx(right)


def test_several_outcomes_are_averaged():
    noise = np.random.default_rng(1).normal(size=(2, 300))
    both = pd.DataFrame({"a": y, "b": (X.x + noise[0]).where(X.z + noise[1] > 0)})
    fit = HeckmanSelection(["x"], covariance="independent").fit(X, both)
    assert selection_scorer()(fit, X, both) == pytest.approx(
        roc_auc_score(both.notna(), fit.predict_proba(X))
    )
    each = [
        r2_score(outcome.dropna(), fit.predict(X, equation=name)[outcome.notna()])
        for name, outcome in both.items()
    ]
    assert selected_scorer()(fit, X, both) == pytest.approx(np.mean(each))


@pytest.mark.parametrize("routing", [False, True])
def test_weights_reach_the_scorers_in_a_search(routing):
    train, test = np.arange(200), np.arange(200, 300)
    scorers = {"outcome": selected_scorer(), "selection": selection_scorer()}
    model = HeckmanSelection(["x"])
    fit = clone(model).fit(X[:200], y[:200], WEIGHTS[train])
    with sklearn.config_context(enable_metadata_routing=routing):
        if routing:
            model.set_fit_request(sample_weight=True)
        search = GridSearchCV(
            model, {"alpha": [0]}, scoring=scorers, refit=False, cv=[(train, test)]
        )
        search.fit(X, y, sample_weight=WEIGHTS)
    # Without routing, versions before 1.7 give the weights to fit alone.
    weighted = routing or not sklearn.__version__.startswith("1.6.")
    for name, scorer in scorers.items():
        expected = scorer(fit, X[200:], y[200:], WEIGHTS[test] if weighted else None)
        assert search.cv_results_[f"mean_test_{name}"][0] == pytest.approx(expected)


def test_nested_cross_validation():
    search = GridSearchCV(HeckmanSelection(["x"]), {"alpha": [0]}, cv=2)
    assert (cross_val_score(search, X, y, cv=2, scoring=selected_scorer()) > 0.5).all()


def test_refusals(fit):
    with pytest.raises(ValueError, match="'r3'"):
        selected_scorer("r3")
    with pytest.raises(ValueError, match="needs a scoring"):
        selected_scorer(None)
    # scikit-learn 1.6 refuses before it asks for the probabilities.
    with pytest.raises(ValueError, match=r"needs a discrete outcome|be a classifier"):
        selected_scorer("roc_auc")(fit, X, y)
    with pytest.raises(ValueError, match="needs a model with a selection equation"):
        selection_scorer()(GeneralCMP().fit(X, y), X, y)
    with pytest.raises(ValueError, match="not LinearRegression"):
        selected_scorer()(LinearRegression(), X, y)


def test_scorers_see_through_a_frozen_estimator(fit):
    chance, mean = by_formula(fit.params_)
    frozen = FrozenEstimator(make_pipeline("passthrough", FrozenEstimator(fit)))
    assert selected_scorer()(frozen, X, y) == pytest.approx(r2_score(y[SEEN], mean[SEEN]))
    assert selection_scorer()(frozen, X, y) == pytest.approx(roc_auc_score(SEEN, chance))


def test_scorers_read_the_weights_that_the_fit_named():
    data = X.assign(w=WEIGHTS)
    fit = HeckmanSelection(["x"]).fit(data, y, "w")
    expected = roc_auc_score(SEEN, by_formula(fit.params_)[0], sample_weight=WEIGHTS)
    assert selection_scorer()(fit, data, y) == pytest.approx(expected)
