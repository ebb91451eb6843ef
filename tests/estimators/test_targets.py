"""Which outcome a prediction is for, and in which order its labels and columns come."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.ensemble import StackingClassifier
from sklearn.linear_model import LinearRegression
from sklearn.metrics import get_scorer, roc_auc_score
from sklearn.model_selection import KFold, cross_val_predict

from skcmp import ExtendedProbit, GeneralCMP, MultivariateProbit
from skcmp.equations import Linear, MultinomialProbit, OrderedProbit, Probit, Tobit
from skcmp.model_selection import cross_val_proba

pytestmark = pytest.mark.filterwarnings("error")

rng = np.random.default_rng(3)
X = pd.DataFrame({"age": rng.integers(18, 70, 400), "offer": rng.normal(size=400)})
U, E = rng.normal(size=(2, 400))
INDEX = (X.age - 44) / 15 + E
WORKS = (INDEX > 0).astype(int).rename("works")
STATUS = pd.Series(pd.Categorical.from_codes(WORKS, ["unemployed", "employed"]), name="works")
TRAINED = (X.offer + U > 0).astype(int).rename("trained")
TEXTBOOK = sm.Probit(WORKS, sm.add_constant(X)).fit(disp=0)
PROBITS = [
    MultivariateProbit(),
    ExtendedProbit(),
    GeneralCMP([Probit("works ~ age + offer")], target="works"),
]
each_probit = pytest.mark.parametrize("model", PROBITS, ids=lambda model: type(model).__name__)


@each_probit
def test_classes_are_sorted_and_the_success_stays(model):
    fit = clone(model).fit(X, STATUS)
    assert fit.classes_.tolist() == ["employed", "unemployed"]
    assert_allclose(fit.params_, TEXTBOOK.params, rtol=1e-4)
    for equation in (None, "works"):
        assert_allclose(fit.predict_proba(X, equation=equation)[:, 0], TEXTBOOK.predict(), 1e-4)
    assert_array_equal(fit.classes_[fit.predict_proba(X).argmax(axis=1)], fit.predict(X))
    expected = roc_auc_score(WORKS, TEXTBOOK.predict())
    assert get_scorer("roc_auc")(fit, X, STATUS) == pytest.approx(expected)


def test_an_ordered_target_has_sorted_classes():
    codes = np.digitize(INDEX, [-0.7, 0.7])
    health = pd.Categorical.from_codes(codes, ["poor", "fair", "good"], ordered=True)
    system = [OrderedProbit("health ~ age")]
    fit = GeneralCMP(system, target="health").fit(X, health)
    by_code = GeneralCMP(system).fit(X, codes).predict_proba(X)
    assert fit.classes_.tolist() == ["fair", "good", "poor"]
    assert_allclose(fit.predict_proba(X), by_code[:, [1, 2, 0]])


def test_outputs_follow_the_columns_of_y():
    y = pd.DataFrame({"b": 5 + X.offer + U, "a": INDEX})
    fit = GeneralCMP([Linear("a ~ age + offer"), Linear("b ~ age + offer")]).fit(X, y)
    peer = LinearRegression().fit(X, y)
    assert_allclose(fit.predict(X), peer.predict(X), atol=1e-5)
    assert_allclose(fit.coef_, peer.coef_, atol=1e-5)
    assert_allclose(fit.intercept_, peer.intercept_, atol=1e-5)
    assert_allclose(fit.margins(X).estimate, peer.coef_[0], atol=1e-5)  # The last equation's.
    chosen = clone(fit).set_params(target="a").fit(X, y)
    assert_allclose(chosen.predict(X), peer.predict(X)[:, 1], atol=1e-5)
    assert_allclose(chosen.coef_, peer.coef_[1], atol=1e-5)
    assert_allclose(chosen.margins(X).estimate, peer.coef_[1], atol=1e-5)


def test_another_equations_probability_comes_with_a_warning_unless_a_target_is_chosen():
    data, system = X.join(TRAINED), [Probit("trained ~ offer"), Probit("works ~ age + trained")]
    fit = GeneralCMP(system).fit(data, WORKS)
    with pytest.warns(UserWarning, match="is for 'trained'.*target='works'"):
        assert_array_equal(fit.predict_proba(data), fit.predict_proba(data, equation="trained"))
    chosen = GeneralCMP(system, target="works").fit(data, WORKS)
    assert_allclose(chosen.predict_proba(data), fit.predict_proba(data, equation="works"))


def test_regimes_of_the_target_give_one_column():
    regimes = [Linear("y ~ age", name=f"y{k}", where=f"trained == {k}") for k in (0, 1)]
    data, y = X.join(TRAINED), INDEX * (1 + TRAINED)
    predicted = GeneralCMP(regimes, target="y").fit(data, y.to_numpy()).predict(data)
    for rows in (TRAINED == 0, TRAINED == 1):
        line = np.polyfit(X.age[rows], y[rows], 1)
        assert_allclose(predicted[rows], np.polyval(line, X.age[rows]), atol=1e-5)


@pytest.mark.parametrize(
    ("system", "kind"),
    [
        ([Probit("y ~ x")], "classifier"),
        ([MultinomialProbit("y ~ x")], "classifier"),
        ([Probit("y ~ x", name=f"y{k}", where=f"s == {k}") for k in (0, 1)], "classifier"),
        ([Probit("s ~ z"), Probit("y ~ x", where="s == 1")], None),
        ([Probit("s ~ z"), Linear("y ~ x", where="s == 1")], "regressor"),
        ([Tobit("y ~ x", left=0)], "regressor"),
    ],
)
def test_the_target_decides_the_type_of_estimator(system, kind):
    model = GeneralCMP(system, target="y")
    assert (is_classifier(model), is_regressor(model)) == (
        kind == "classifier",
        kind == "regressor",
    )
    assert not is_classifier(GeneralCMP(system))
    assert not is_regressor(GeneralCMP(system))


@pytest.mark.parametrize(("target", "message"), [("work", "'works'"), (["works"], "one outcome")])
def test_a_target_must_be_an_outcome(target, message):
    with pytest.raises(ValueError, match=message):
        GeneralCMP([Probit("works ~ age")], target=target).fit(X, WORKS)


@pytest.mark.parametrize(
    "model", [*PROBITS, MultivariateProbit({"works": ["age", "offer"]})], ids=range(4)
)
def test_meta_estimators_may_drop_the_targets_name(model):
    predicted = cross_val_predict(model, X, STATUS, cv=KFold(2), method="predict_proba")
    first_fold = sm.Probit(WORKS[200:], sm.add_constant(X[200:])).fit(disp=0)
    assert_allclose(predicted[:200, 0], first_fold.predict(sm.add_constant(X[:200])), atol=1e-5)
    assert_allclose(cross_val_proba(model, X, STATUS, cv=KFold(2)), predicted, atol=1e-5)
    stack = StackingClassifier([("probit", model)], cv=2).fit(X, STATUS)
    assert_allclose(stack.transform(X)[:, 0], 1 - TEXTBOOK.predict(), atol=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        MultivariateProbit({"trained": ["offer"], "works": ["age"]}),
        GeneralCMP([Probit("trained ~ offer"), Probit("works ~ age")]),
    ],
)
def test_the_order_of_several_unnamed_outcomes_is_not_guessed(model):
    with pytest.raises(ValueError, match=r"y came without names.*cross_val_proba"):
        clone(model).fit(X, np.column_stack([WORKS, TRAINED]))


@pytest.mark.parametrize(
    "model",
    [MultivariateProbit(), ExtendedProbit("age + y"), GeneralCMP([Probit("works ~ age + y")])],
)
def test_a_feature_may_be_called_y(model):
    data = X.rename(columns={"offer": "y"})
    fit = clone(model).fit(data, WORKS.to_numpy())
    assert_allclose(fit.params_, TEXTBOOK.params, rtol=1e-4)
    assert fit.score(data, WORKS.to_numpy()) == pytest.approx(TEXTBOOK.llf / 400)


def test_an_unnamed_outcome_is_called_y_unless_that_is_a_regressor():
    fit = MultivariateProbit(["age"]).fit(X.assign(y=U), WORKS.to_numpy())
    assert fit.params_.index.tolist() == ["y.Intercept", "y.age"]
    with pytest.raises(ValueError, match="its own regressor"):
        MultivariateProbit().fit(X.assign(y=WORKS), WORKS.to_numpy())
