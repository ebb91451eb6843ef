"""Regressors that vary by alternative and share a coefficient, and the choice of the base."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from skcmp import GeneralCMP
from skcmp.equations import MultinomialProbit
from skcmp.exceptions import IdentificationWarning
from skcmp.plotting import CoefficientDisplay

pytestmark = pytest.mark.filterwarnings("error")

MODES, VARYING = ["air", "bus", "car"], {"cost": "cost {}", "wait": "wait_{}"}
rng = np.random.default_rng(2)
COST = 2000 + rng.normal(size=(600, 3)) * [30, 10, 20]
WAIT = rng.exponential(size=(600, 3)) * [1, 1, 0]
OFFERED = (rng.random((600, 3)) < 0.8) | [False, True, True]
TRIPS = pd.DataFrame({"income": rng.normal(50, 10, 600), "has_air": OFFERED[:, 0]})
UTILITY = -0.04 * COST - 0.5 * WAIT + np.outer(TRIPS.income - 50, [0.05, 0, 0.02])
CHOSEN = np.where(OFFERED, UTILITY + rng.normal(size=(600, 3)), -np.inf).argmax(axis=1)
TRIPS["mode"], TRIPS["town"] = np.take(MODES, CHOSEN), np.arange(600) // 10
TRIPS[[f"cost {mode}" for mode in MODES]] = np.where(OFFERED, COST, np.nan)
TRIPS[[f"wait_{mode}" for mode in MODES]] = WAIT
TRIPS[[f"chose_{mode}" for mode in MODES]] = np.eye(3)[CHOSEN]


def fit(data=TRIPS, options=None, **keywords):
    keywords = {"varying": VARYING, "available": {"air": "has_air"}} | keywords
    return GeneralCMP([MultinomialProbit("mode ~ income", **keywords)], **options or {}).fit(data)


def by_constraints(options, **keywords):
    """The same model with a coefficient for each column, and those made equal."""
    formulas = {
        mode: f"chose_{mode} ~ `cost {mode}` + wait_{mode}" + " + income" * (mode != "air")
        for mode in MODES
    }
    equal = [f"air.cost air = {mode}.cost {mode}" for mode in MODES[1:]]
    equal += [f"air.wait_air = {mode}.wait_{mode}" for mode in MODES[1:]]
    choice = MultinomialProbit(alternatives=formulas, available={"air": "has_air"}, **keywords)
    return GeneralCMP([choice], constraints=equal, **options).fit(TRIPS)


def test_two_alternatives_are_a_probit_on_the_differences():
    data = TRIPS[TRIPS["mode"] != "air"]
    differences = {"cost": data["cost bus"] - data["cost car"], "wait": data.wait_bus}
    design = sm.add_constant(data[["income"]].assign(**differences))
    peer = sm.Probit(data["mode"] == "bus", design).fit(disp=0)
    model = fit(TRIPS.drop(columns="cost air"), available=None, base="car", where="mode != 'air'")
    names = ["mode[bus].Intercept", "mode[bus].income", "mode.cost", "mode.wait"]
    assert sorted(model.params_.index) == sorted(names)
    assert_allclose(model.params_[names], np.sqrt(2) * peer.params, rtol=1e-4)
    assert_allclose(model.bse_[names], np.sqrt(2) * peer.bse, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "keywords"),
    [
        ({}, {}),
        ({"cov_type": "robust"}, {"structural": True}),
        ({"cov_type": "opg"}, {"iia": True, "scale": "income"}),
    ],
)
def test_one_coefficient_is_equal_ones(options, keywords):
    shared, equal = fit(TRIPS, options, **keywords), by_constraints(options, **keywords)
    assert shared.aic_ == pytest.approx(equal.aic_)
    for result in ("params_", "bse_"):
        expected = getattr(equal, result)[["air.cost air", "air.wait_air", "car.income"]]
        names = ["mode.cost", "mode.wait", "mode[car].income"]
        assert_allclose(getattr(shared, result)[names], expected, rtol=2e-3)
    effects = [model.margins(TRIPS[:20], features=["cost bus"]) for model in (shared, equal)]
    assert_allclose(*(table[["estimate", "std_err"]] for table in effects), rtol=2e-3)
    scores = equal.gradients(TRIPS).filter(like="cost").sum(axis=1)
    assert_allclose(shared.gradients(TRIPS)["mode.cost"], scores, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("iia", [False, True])
def test_the_base_changes_no_probability(iia):
    first, last = fit(iia=iia), fit(iia=iia, base="car")
    assert last.log_likelihood_ == pytest.approx(first.log_likelihood_)
    assert_allclose(last.predict_proba(TRIPS), first.predict_proba(TRIPS), atol=1e-4)
    assert "mode[air].income" in last.params_
    assert "base mode[car]" in " ".join(str(last.summary()).split())


def test_the_ridge_does_not_depend_on_the_order_of_the_alternatives():
    reversed_modes = TRIPS.assign(mode=pd.Categorical(TRIPS["mode"], MODES[::-1]))
    first, second = (
        fit(data, {"alpha": 50}, iia=True, base="bus") for data in (TRIPS, reversed_modes)
    )
    assert first.params_["mode.cost"] == pytest.approx(second.params_["mode.cost"], rel=1e-4)


def test_the_shared_coefficient_is_in_every_table():
    model = fit(iia=True)
    assert "mode.cost" in model.summary().to_frame().index
    assert model.reduced_form().estimate["mode[bus].cost bus"] == model.params_["mode.cost"]
    assert ("mode", "cost") in CoefficientDisplay.from_estimator(model).table.index
    restored = fit(TRIPS, {"start": model.params_, "max_iter": 0}, iia=True)
    assert restored.log_likelihood_ == pytest.approx(model.log_likelihood_)


def test_the_default_base_is_the_lowest_that_the_fit_uses():
    without_air = TRIPS.assign(income=TRIPS.income.mask(TRIPS["mode"] == "air"))
    expected = fit(available=None, where="mode != 'air'")
    dropped = fit(without_air.fillna({"cost air": 0}), {"missing": "drop"}, available=None)
    pd.testing.assert_series_equal(dropped.params_, expected.params_)


def test_a_column_that_is_the_same_for_all_is_not_identified():
    same = TRIPS.assign(**{f"wait_{mode}": WAIT[:, 0] for mode in MODES})
    with pytest.warns(IdentificationWarning, match=r"mode\.wait"):
        assert np.isnan(fit(same, iia=True).bse_["mode.wait"])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"varying": {"cost": "cost"}}, "braces"),
        ({"varying": ["cost_{}"]}, "must be a dict"),
        ({"varying": {"cost": "cost_{}"}}, "alternative 'air', needs the column 'cost_air'"),
        ({"varying": {"a": "wait_{}", "b": "wait_{}"}}, "in no other way"),
        ({"varying": {"firm": "firm_{}"}}, "must hold numbers"),
        ({"base": "train"}, "none of the alternatives"),
    ],
)
def test_what_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        fit(TRIPS.assign(**{f"firm_{mode}": TRIPS["mode"] for mode in MODES}), **keywords)


def test_the_reduced_form_names_a_shared_term_under_each_alternative():
    """The equation's name, "choice", begins with that of an alternative."""
    data = TRIPS.assign(wait_b=TRIPS.wait_bus, wait_c=TRIPS.wait_car)[TRIPS["mode"] != "air"]
    formulas = {"b": "chose_bus ~ 1", "c": "chose_car ~ 1"}
    choice = MultinomialProbit(alternatives=formulas, varying={"wait": "wait_{}"})
    model = GeneralCMP([choice]).fit(data)
    shared = model.reduced_form().estimate[["b.wait_b", "c.wait_c"]]
    assert_allclose(shared, model.params_["choice.wait"])
