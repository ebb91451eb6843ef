"""Predictions, margins and scores that are easy to get plausibly wrong."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.metrics import get_scorer, roc_auc_score
from sklearn.model_selection import KFold, cross_val_score

from skcmp import ExtendedProbit, GeneralCMP, IVTobit, MultivariateProbit
from skcmp.datasets import make_multivariate_probit
from skcmp.equations import Linear, Probit, Tobit
from support.assertions import naming
from support.samples import correlated_normals, endogenous_sample, regime_sample
from support.settings import ESTIMATORS, TWOSTEP, across


def evaluated_at(model, params, X, y):
    return model.set_params(start=params, max_iter=0, cov_type=None).fit(X, y)


class TestTobitWithIndexMinusOne:
    """The values are -1, phi(1) - Phi(-1), that over Phi(-1), and Phi(-1)."""

    row = pd.DataFrame({"x": [-1.0]})

    def evaluate(self, model):
        x, error = np.random.RandomState(0).standard_normal((2, 50))
        y = pd.Series(np.maximum(x + error, 0), name="y")
        params = {"y.Intercept": 0.0, "y.x": 1.0, "sigma.y": 1.0}
        return evaluated_at(model, params, pd.DataFrame({"x": x}), y)

    @pytest.fixture(params=["named", "general"])
    def model(self, request):
        named = request.param == "named"
        return self.evaluate(IVTobit() if named else GeneralCMP([Tobit("y ~ x", left=0)]))

    @pytest.mark.parametrize(
        ("keywords", "expected"),
        [
            ({"kind": "linear"}, -1.0),
            ({}, 0.083315),
            ({"kind": "censored", "bounds": (0, None)}, 0.083315),
            ({"kind": "truncated", "bounds": (0, None)}, 0.525135),
        ],
        ids=["linear", "response", "censored", "truncated"],
    )
    def test_each_kind_of_mean(self, model, keywords, expected):
        np.testing.assert_allclose(model.predict(self.row, **keywords), [expected], atol=1e-6)

    def test_probability_of_the_uncensored_range(self, model):
        probability = model.predict_event_proba(self.row, {"y": (0, None)})
        np.testing.assert_allclose(probability, [0.158655], atol=1e-6)

    def test_censored_comes_before_uncensored(self):
        probabilities = self.evaluate(IVTobit()).predict_proba(self.row)
        np.testing.assert_allclose(probabilities, [[0.841345, 0.158655]], atol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        GeneralCMP([Probit("y ~ x", random={"person": "1"})]),
        ExtendedProbit(["x"], random_effects="person"),
    ],
    ids=["general", "named"],
)
def test_a_random_intercept_is_integrated_out(model):
    """An index of 1 over a total variance of 2 gives Phi(1 / sqrt(2))."""
    x, error = np.random.RandomState(0).standard_normal((2, 60))
    X = pd.DataFrame({"x": x, "person": np.arange(60) // 3})
    params = {"y.Intercept": 0.0, "y.x": 1.0, "sd.person.y.Intercept": 1.0}
    evaluated_at(model, params, X, pd.Series(x + error > 0, name="y"))
    rows = pd.DataFrame({"x": [1.0, 1.0], "person": [0, 999]})
    np.testing.assert_allclose(model.predict_proba(rows)[:, 1], 0.760250, atol=1e-6)


def draw_chain(x, generator):
    correlation = [[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]]
    errors = correlated_normals(generator, len(x), correlation)
    first = x + errors[0] > 0
    second = 0.8 * first - 0.5 * x + errors[1] > 0
    third = -0.7 * second + 0.3 * x + errors[2] > 0
    return pd.DataFrame({"y1": first, "y2": second, "y3": third}).astype(int)


@pytest.mark.filterwarnings("ignore::skcmp.exceptions.IdentificationWarning")
def test_the_patterns_of_a_recursive_system_sum_to_one_and_match_their_frequencies():
    generator = np.random.RandomState(0)
    X = pd.DataFrame({"x": generator.standard_normal(200)})
    params = {
        **{f"{name}.Intercept": 0.0 for name in ("y1", "y2", "y3")},
        "y1.x": 1.0,
        "y2.y1": 0.8,
        "y2.x": -0.5,
        "y3.y2": -0.7,
        "y3.x": 0.3,
        "rho.y1.y2": 0.5,
        "rho.y1.y3": -0.3,
        "rho.y2.y3": 0.2,
    }
    model = GeneralCMP([Probit("y1 ~ x"), Probit("y2 ~ y1 + x"), Probit("y3 ~ y2 + x")])
    evaluated_at(model, params, X, draw_chain(X["x"].to_numpy(), generator))

    rows = pd.DataFrame({"x": [0.4, -2.0, 0.0, 3.0]})
    events = [{"y1": a, "y2": b, "y3": c} for a, b, c in product([0, 1], repeat=3)]
    probabilities = np.column_stack([model.predict_event_proba(rows, event) for event in events])
    frequencies = draw_chain(np.full(200_000, 0.4), generator).value_counts(normalize=True)
    np.testing.assert_allclose(probabilities.sum(axis=1), 1, atol=1e-6)
    np.testing.assert_allclose(probabilities[0], frequencies.sort_index(), atol=0.004)


@pytest.mark.parametrize(
    "model",
    [
        GeneralCMP([Linear("w ~ z"), Probit("y ~ w")]),
        ExtendedProbit([], endogenous=[Linear("w ~ z")]),
    ],
    ids=["general", "named"],
)
def test_a_margin_does_not_run_through_the_first_stage_residual(model):
    """Through the residual, this regressor without effect would have a margin of 0.28."""
    X, error = endogenous_sample(4000, rho=0.7)
    margins = model.fit(X, error > 0).margins(X, features=["w"])
    assert margins.loc["w", "estimate"] == pytest.approx(0, abs=0.03)


@pytest.fixture(scope="module")
def regimes():
    X, y = regime_sample(600)
    equations = [
        Probit("t ~ z"),
        Tobit("y ~ a", left=0, name="untreated", where="t == 0"),
        Tobit("y ~ b + I(b**2)", left=0, name="treated", where="t == 1"),
    ]
    return GeneralCMP(equations).fit(X, y.clip(lower=0)), X


@pytest.mark.parametrize(
    ("equation", "feature", "given"),
    [
        ("untreated", "a", "auto"),
        ("treated", "b", "auto"),
        ("treated", "b", {"t": 1}),
        ("treated", "z", {"t": 1}),
        ("y", "a", "auto"),
        ("y", "b", "auto"),
    ],
)
def test_the_margins_of_each_regime_equal_finite_differences(regimes, equation, feature, given):
    model, X = regimes
    above, below = (
        model.predict(X.assign(**{feature: X[feature] + step}), equation=equation, given=given)
        for step in (1e-4, -1e-4)
    )
    expected = np.mean(above - below) / 2e-4
    margins = model.margins(X, equation=equation, given=given, features=[feature])
    assert abs(expected) > 0.05
    assert margins.loc[feature, "estimate"] == pytest.approx(expected, rel=1e-4)


@across(*ESTIMATORS, *TWOSTEP)
def test_one_new_row_with_a_category_is_predicted_as_in_a_batch(setting):
    X, y = setting.sample()
    X["region"] = pd.Categorical(np.resize(["east", "north", "south"], len(X)))
    model = setting.model(["x", "region"]).fit(X, y)
    row = X.iloc[[5]].reset_index(drop=True)

    for region in (["south"], pd.Categorical(["south"])):
        alone = row.assign(region=region)
        for predict in (model.predict, model.predict_proba):
            np.testing.assert_allclose(predict(alone), predict(X)[[5]], rtol=1e-10)
    with pytest.raises(ValueError, match=naming("region", "atlantis")):
        model.predict(row.assign(region=["atlantis"]))


def test_exactly_two_outcomes_are_scored_as_two_labels():
    X, y, _ = make_multivariate_probit(400, n_outcomes=2, random_state=0)
    model = MultivariateProbit().fit(X, y)
    areas = [roc_auc_score(y[name], model.predict(X, equation=name, kind="linear")) for name in y]
    assert get_scorer("roc_auc")(model, X, y) == pytest.approx(np.mean(areas))


class TestPartlyObservedOutcomes:
    @pytest.fixture
    def sample(self):
        X, y, _ = make_multivariate_probit(400, random_state=0)
        return X, y.mask(np.random.RandomState(1).uniform(size=y.shape) < 0.2)

    def test_cross_validation_beats_tossing_coins(self, sample):
        X, y = sample
        scores = cross_val_score(MultivariateProbit(), X, y, cv=KFold(5), error_score="raise")
        assert np.isfinite(scores).all()
        assert np.log(0.5) * y.count(axis=1).mean() < scores.mean() < 0

    def test_every_observed_outcome_counts(self, sample):
        X, y = sample
        model = MultivariateProbit(covariance="independent").fit(X, y)
        probits = [sm.Probit(y[name], sm.add_constant(X), missing="drop") for name in y]
        separate = sum(probit.fit(disp=False).llf for probit in probits)
        assert model.log_likelihood_ == pytest.approx(separate)
        assert model.score(X, y) == pytest.approx(separate / y.notna().any(axis=1).sum())
