"""How the estimators read their arguments: names of features, columns by name, nested options."""

import re
import sys
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score

import skcmp
from skcmp import ExtendedProbit, GeneralCMP, HeckmanSelection, IVTobit, MultivariateProbit
from skcmp.datasets import make_iv_tobit
from skcmp.equations import Linear, Probit
from support.assertions import assert_same_fit
from support.samples import selection_sample

pytestmark = pytest.mark.filterwarnings("error")

X, y = selection_sample(400, rho=0.2)
ROWS = np.arange(400)
NOISE = np.random.default_rng(0).normal(size=(2, 400))
SURVEY = X.assign(
    wage=y,
    hours=(X.x + NOISE[0]).clip(lower=0),
    car=X.x + NOISE[0] > 0,
    tv=X.z + NOISE[1] > 0,
    weight=0.5 + ROWS % 7 / 3,
    village=[f"v{row // 8}" for row in ROWS],
    region=ROWS // 200,
)
IV_X, IV_Y, _ = make_iv_tobit(300, random_state=0)
IV = IVTobit(["w"], ["z"]).fit(IV_X, IV_Y)


def test_an_array_after_a_frame_is_read_by_position_with_a_warning():
    with pytest.warns(UserWarning, match="X does not have valid feature names"):
        assert_array_equal(IV.predict(IV_X.to_numpy()), IV.predict(IV_X))


@pytest.mark.parametrize("names", [["a", "b", "c"], ["x1", "x2", "x3"]])
def test_a_frame_after_an_array_is_read_by_position_with_a_warning(names):
    array = IV_X[["w", "x", "z"]].to_numpy()
    fit = IVTobit([0], [2]).fit(array, IV_Y)
    with pytest.warns(UserWarning, match="fitted without feature names"):
        assert_allclose(fit.predict(pd.DataFrame(array, columns=names)), IV.predict(IV_X), 1e-5)
    made_up = pd.DataFrame(array, columns=["x0", "x1", "x2"])
    assert_allclose(fit.predict(made_up.iloc[:, ::-1]), IV.predict(IV_X), 1e-5)
    assert_allclose(fit.predict(made_up[["x2", "x1"]]), IV.predict(IV_X[["x", "z"]]), 1e-5)


@pytest.mark.parametrize("model", [MultivariateProbit(), IVTobit(), ExtendedProbit(), GeneralCMP()])
def test_absent_columns_are_reported_in_scikit_learns_words(model):
    data = SURVEY[["x", "z", "region"]]
    outcome = SURVEY.car if is_classifier(model) else SURVEY.hours
    fit, peer = clone(model).fit(data, outcome), LinearRegression().fit(data, outcome)
    for other in (data[["x"]], data.add_prefix("old_")):
        with pytest.raises(ValueError, match="feature names should match") as expected:
            peer.predict(other)
        for method in (fit.predict, fit.margins, partial(fit.score, y=outcome)):
            with pytest.raises(ValueError, match=re.escape(str(expected.value))):
                method(other)


def test_a_frames_columns_are_found_by_name():
    assert_array_equal(IV.predict(IV_X.iloc[:, ::-1].assign(note="")), IV.predict(IV_X))


@pytest.mark.parametrize("shuffled", ["y", "sample_weight", "clusters", "strata"])
def test_one_index_in_two_orders_is_reported(shuffled):
    columns = {"y": "car", "sample_weight": "weight", "clusters": "village", "strata": "region"}
    given = {role: SURVEY[name] for role, name in columns.items()}
    given[shuffled] = given[shuffled][::-1]
    model, slip = MultivariateProbit(weight_type="probability"), f"X and {shuffled} have the same"
    with pytest.warns(UserWarning, match=slip):
        model.fit(X, **given)
    if shuffled in ("y", "sample_weight"):
        with pytest.warns(UserWarning, match=slip):
            model.score(X, given["y"], given["sample_weight"])


@pytest.mark.parametrize("name", ["W", "w ", "income"])
@pytest.mark.parametrize("method", ["predict", "predict_proba", "margins"])
def test_a_misspelt_endogenous_column_is_reported(name, method):
    with pytest.warns(UserWarning, match=f"lacks the modelled column 'w'.*has '{name}'"):
        getattr(IV, method)(IV_X.rename(columns={"w": name}))


def test_leaving_an_endogenous_column_out_draws_no_warning():
    without = IV_X.drop(columns="w")
    assert_array_equal(IV.predict(without.assign(id=1, year=2020)), IV.predict(without))


@pytest.mark.parametrize(
    ("model", "outcome"),
    [
        (HeckmanSelection(["x"]), "wage"),
        (MultivariateProbit(), ["tv", "car"]),
        (IVTobit(), "hours"),
        (ExtendedProbit(), "car"),
        (GeneralCMP(), "hours"),
        (GeneralCMP([Probit("tv ~ z"), Linear("hours ~ x + tv")]), "hours"),
    ],
)
def test_outcomes_weights_and_design_by_name(model, outcome):
    model = clone(model).set_params(weight_type="probability")
    features = SURVEY[["x", "z", "tv"] if getattr(model, "equations", None) else ["x", "z"]]
    design = SURVEY[["weight", "village", "region"]]
    whole = pd.concat([design, SURVEY[outcome], features], axis=1)
    by_name = clone(model).fit(whole, outcome, "weight", "village", "region")
    by_value = model.fit(features, SURVEY[outcome], SURVEY.weight, SURVEY.village, SURVEY.region)
    assert_same_fit(by_name, by_value)
    assert_array_equal(by_name.predict(features), by_value.predict(features))
    weighted = by_value.score(features, SURVEY[outcome], SURVEY.weight)
    assert by_name.score(whole, outcome) == pytest.approx(weighted)
    assert by_value.score(whole, outcome, "weight") == pytest.approx(weighted)
    with pytest.warns(UserWarning, match="weighted by 'weight', which X lacks"):
        assert by_name.score(features, SURVEY[outcome]) != pytest.approx(weighted)


PAIR = SURVEY[["village", "region"]].assign(region=ROWS % 25)


@pytest.mark.parametrize(
    "clusters",
    [
        ["village", "region"],
        PAIR,
        PAIR.to_numpy(),
        PAIR.to_numpy().tolist(),
        [PAIR.village, PAIR.region],
        pl.from_pandas(PAIR),
        pa.table(PAIR),
    ],
    ids=range(7),
)
def test_two_way_clusters_in_any_container(clusters):
    data = X.join(PAIR) if isinstance(clusters, list) and isinstance(clusters[0], str) else X
    fit = MultivariateProbit().fit(data, SURVEY.car, clusters=clusters)
    one_way = [
        MultivariateProbit().fit(X, SURVEY.car, clusters=labels).cov_params_
        for labels in (PAIR.village, PAIR.region, ROWS)
    ]
    assert_allclose(fit.cov_params_, one_way[0] + one_way[1] - one_way[2], rtol=1e-6)


def test_replicate_weights_and_the_population_by_name():
    replicates = pd.DataFrame(np.random.default_rng(0).exponential(size=(400, 40))).add_prefix("r")
    model = GeneralCMP(weight_type="probability", replicate_scale=1 / 40)
    lines = np.array([np.polyfit(X.x, SURVEY.hours, 1, w=np.sqrt(w)) for w in replicates.T.values])
    expected = np.sqrt(np.mean((lines - np.polyfit(X.x, SURVEY.hours, 1)) ** 2, axis=0))[::-1]
    for data, given in (
        (replicates.assign(x=X.x), list(replicates)),
        (X[["x"]], replicates.values),
    ):
        model.fit(data, SURVEY.hours, np.ones(400), replicate_weights=given)
        assert_allclose(model.bse_[:2], expected, rtol=1e-3)
    model, data = MultivariateProbit(), SURVEY[["x", "car", "village"]]
    endless = clone(model).fit(data, "car", clusters="village")
    model.fit(data.assign(villages=200), "car", clusters="village", population="villages")
    assert_allclose(model.cov_params_, endless.cov_params_ * (1 - 50 / 200))


def test_a_named_weight_goes_through_cross_validation():
    model = MultivariateProbit(weight_type="probability")
    data, halves = SURVEY[["x", "weight"]], [(ROWS[:200], ROWS[200:])]
    score = cross_val_score(model, data, SURVEY.car, cv=halves, params={"sample_weight": "weight"})
    train, test = SURVEY[:200], SURVEY[200:]
    model.fit(train[["x"]], train.car, train.weight)
    assert score[0] == pytest.approx(model.score(test[["x"]], test.car, test.weight))


def test_a_list_of_labels_is_not_taken_for_names():
    labels = np.where(SURVEY.car, "x", "other").tolist()
    assert MultivariateProbit().fit(X, labels).classes_.tolist() == ["other", "x"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": "cra"}, "y needs the column 'cra'.*'car'"),
        ({"y": ["car", "tvv"]}, "y needs the column 'tvv'"),
        ({"y": "car", "sample_weight": "Weight"}, "sample_weight needs the column 'Weight'"),
        ({"y": "car", "strata": ["region", "tv"]}, "strata must be one column"),
    ],
)
def test_a_wrong_name_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        MultivariateProbit(["x"]).fit(SURVEY, **arguments)


def test_a_keyword_of_a_nested_equation_can_be_searched():
    treatment = Probit("tv ~ z")
    model = ExtendedProbit(["x"], treatment=treatment, interact=False, cov_type=None)
    grid = {"treatment__formula": ["tv ~ z + x"]}
    search = GridSearchCV(model, grid, cv=2).fit(SURVEY, SURVEY.car)
    assert search.best_estimator_.treatment == Probit("tv ~ z + x")
    assert model.treatment is treatment
    with pytest.raises(ValueError, match=r"no such keyword.*'formula'"):
        model.set_params(treatment__formla="tv ~ z")
    with pytest.raises(ValueError, match="Set equations as a whole"):
        GeneralCMP([treatment]).set_params(equations__formula="tv ~ x")


@pytest.mark.parametrize("missing", ["drop", "listwise"])
@pytest.mark.parametrize(
    ("model", "features", "outcome"),
    [
        (HeckmanSelection(["x"]), X, y),
        (HeckmanSelection(["x"], method="twostep"), X, y),
        (IVTobit(["w"], ["z"]), IV_X, IV_Y),
        (ExtendedProbit(["x"], treatment=Probit("tv ~ z")), SURVEY, SURVEY.car),
        (MultivariateProbit({"tv": ["z"], "car": ["x", "tv"]}), X, SURVEY[["tv", "car"]]),
    ],
)
def test_a_row_without_the_instrument_leaves_the_outcome_too(model, features, outcome, missing):
    gaps = features.assign(z=features.z.mask(features.index < 50))
    fit = clone(model).set_params(missing=missing).fit(gaps, outcome)
    complete = clone(model).fit(features[50:], outcome[50:])
    assert_allclose(fit.params_, complete.params_, atol=1e-4)
    assert_allclose(fit.bse_, complete.bse_, rtol=1e-3)
    assert fit.score(gaps, outcome) == pytest.approx(complete.score(features[50:], outcome[50:]))


def test_level_weights_count_in_the_score_as_repeated_groups():
    data = SURVEY[:80].assign(group=ROWS[:80] // 4, copies=1 + 2 * (ROWS[:80] < 20))
    data["y"] = data.x + NOISE[0, :80] + 2 * NOISE[1, data.group]
    repeats = [data[:20].assign(group=data.group + 100 * k) for k in (1, 2)]
    system = [Linear("y ~ x", random={"group": "1"})]
    fit = GeneralCMP(system, level_weights={"group": "copies"}).fit(data)
    repeated = GeneralCMP(system).fit(pd.concat([data, *repeats]))
    assert fit.score(data) == pytest.approx(repeated.log_likelihood_ / 120)
    with pytest.warns(UserWarning, match="level_weights 'copies', which X lacks"):
        assert fit.score(data.drop(columns="copies")) == pytest.approx(repeated.score(data), 1e-5)


def test_the_default_limit_does_not_censor_negative_outcomes_silently():
    capped = (X.x + NOISE[0]).clip(upper=1).rename("y")
    with pytest.warns(UserWarning, match=f"negative on {sum(capped < 0)} rows.*left=None"):
        IVTobit(right=1).fit(X, capped)
    assert IVTobit(left=None, right=1).fit(X, capped).coef_[0] == pytest.approx(1, abs=0.15)


RATING = np.digitize(X.x + NOISE[0], [-1, 0, 1])


@pytest.mark.parametrize(
    ("outcome", "advice"),
    [
        (SURVEY.car * 1, "probit"),
        (SURVEY.car.astype("boolean"), "probit"),
        (RATING + 1, "ordered"),
        (pd.Categorical(RATING**2, ordered=True), "ordered"),
    ],
)
def test_a_discrete_outcome_in_a_linear_heckman_model_warns(outcome, advice):
    selected = pd.Series(outcome).where(y.notna())
    with pytest.warns(UserWarning, match=f"outcome='{advice}'"):
        HeckmanSelection(["x"]).fit(X, selected)
    HeckmanSelection(["x"], outcome=advice).fit(X, selected)


@pytest.mark.parametrize(
    ("outcome", "advice"),
    [(np.where(SURVEY.car, "yes", "no"), "probit"), (pd.cut(RATING, 3), "ordered")],
)
def test_labels_in_a_linear_heckman_model_are_refused(outcome, advice):
    with pytest.raises(ValueError, match=f"outcome='{advice}'"):
        HeckmanSelection(["x"]).fit(X, pd.Series(outcome).where(y.notna()))


@pytest.mark.parametrize(
    "labels",
    [
        pd.interval_range(0, 1, 2),
        pd.to_datetime(["2020-01-01", "2021-06-30"]),
        ["won't say", 'it\'s "fine"'],
        np.float32([0.1, 0.7]),
    ],
)
def test_a_selection_column_may_have_any_labels(labels):
    model = ExtendedProbit(["x"], selection=Probit("answered ~ x + z"))
    answered, outcome = pd.Categorical.from_codes(y.notna() * 1, labels), SURVEY.car * 1
    fit = clone(model).fit(X.assign(answered=answered), outcome)
    assert_same_fit(fit, model.fit(X, outcome.where(y.notna())))


def test_value_labels_that_select_the_wrong_rows_are_explained():
    answered = pd.Categorical.from_codes(y.isna() * 1, ["Yes", "No"], ordered=True)
    model = ExtendedProbit(["x"], selection=Probit("answered ~ x + z"))
    with pytest.raises(ValueError, match=r"'answered' is 'No'.*only where it is 'Yes'"):
        model.fit(X.assign(answered=answered), SURVEY.car.where(y.notna()))


def _interrupted(call, at):
    """Interrupt at the `at`-th line that the estimators' layer runs; False if it ends before."""
    layer, count = f"{skcmp.__path__[0]}/_estimators/base", 0

    def trace(frame, event, argument):
        nonlocal count
        if not frame.f_code.co_filename.startswith(layer) or "<" in frame.f_code.co_name:
            return None
        count += event == "line"
        if count == at:
            raise KeyboardInterrupt
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(before)
    return False


def test_an_interrupt_leaves_one_whole_fit():
    model = GeneralCMP().fit(X, SURVEY.hours)
    earlier, at = dict(vars(model)), 1
    while _interrupted(lambda: model.fit(X.to_numpy()[:, :1], SURVEY.hours), at):
        if model.params_ is not earlier["params_"]:
            break
        assert vars(model).keys() == earlier.keys()
        assert all(value is earlier[name] for name, value in vars(model).items())
        at += 1
    assert at > 20
    assert (model.n_features_in_, hasattr(model, "feature_names_in_")) == (1, False)
    assert_allclose(model.coef_, np.polyfit(X.iloc[:, 0], SURVEY.hours, 1)[:1], rtol=1e-5)
