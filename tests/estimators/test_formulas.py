"""Formulas in the named estimators, against the same terms made into columns by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcmp import GeneralCMP, HeckmanSelection, IVTobit, MultivariateProbit
from skcmp.equations import Linear, Tobit

rng = np.random.default_rng(1)
V, E = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 500).T
DATA = pd.DataFrame({"age": rng.integers(20, 60, 500), "z": rng.normal(size=500)})
DATA["home town"] = rng.choice(["north", "south"], 500)
DATA["w"] = DATA.z + 0.3 * DATA.z**2 + V
DATA["hours"] = (0.02 * DATA.age + 0.5 * DATA.w + E - 0.5).clip(lower=0)
DATA["wage"] = (0.02 * DATA.age + E).where(DATA.w > 0)
DATA["car"], DATA["tv"] = DATA.w > 0, DATA.hours > 0
BY_HAND = DATA.assign(age2=DATA.age**2, z2=DATA.z**2, south=DATA["home town"] == "south")
FORMULA, COLUMNS = "age + I(age**2) + `home town`", ["age", "age2", "south"]


def assert_same_numbers(first, second):
    assert_allclose(first.params_, second.params_, rtol=1e-4, atol=1e-6)
    assert_allclose(first.bse_, second.bse_, rtol=1e-3)
    assert_allclose(first.predict(DATA), second.predict(BY_HAND), atol=1e-4)


@pytest.mark.parametrize("method", ["ml", "twostep"])
def test_heckman(method):
    written = HeckmanSelection(FORMULA, "age + z + {z**2}", method=method).fit(DATA, "wage")
    listed = HeckmanSelection(COLUMNS, ["age", "z", "z2"], method=method).fit(BY_HAND, "wage")
    assert_same_numbers(written, listed)
    slope = written.params_["wage.age"] + 2 * written.params_.iloc[6] * DATA.age.mean()
    assert written.margins(DATA).estimate["age"] == pytest.approx(slope)


@pytest.mark.parametrize("intercept", [True, False])
def test_multivariate_probit(intercept):
    written = MultivariateProbit({"car": "z + I(z**2)", "tv": "age + car"}, fit_intercept=intercept)
    listed = MultivariateProbit({"car": ["z", "z2"], "tv": ["age", "car"]}, fit_intercept=intercept)
    assert_same_numbers(written.fit(DATA, ["car", "tv"]), listed.fit(BY_HAND, ["car", "tv"]))
    assert ("tv.Intercept" in written.params_) == intercept


@pytest.mark.parametrize("method", ["ml", "twostep"])
@pytest.mark.parametrize("features", [FORMULA, "age + {age**2} + `home town` + w"])
def test_iv_tobit(method, features):
    written = IVTobit("w", "z + I(z**2)", method=method, features=features).fit(DATA, "hours")
    X = BY_HAND[[*COLUMNS, "w", "z", "z2"]]
    assert_same_numbers(written, IVTobit(["w"], ["z", "z2"], method=method).fit(X, DATA.hours))


def test_terms_of_an_endogenous_column_stay_out_of_the_first_stage():
    written = IVTobit(["w"], "z + z:age", features="age * w + I(w**2)").fit(DATA, "hours")
    system = [Linear("w ~ age + z + z:age"), Tobit("hours ~ age * w + I(w**2)", left=0)]
    expected = GeneralCMP(system).fit(DATA, "hours").params_
    pd.testing.assert_series_equal(written.params_, expected, rtol=1e-5)


def test_by_default_the_columns_of_the_instruments_are_no_features():
    fit = IVTobit("w", "z + I(z**2)").fit(DATA[["age", "w", "z"]], DATA.hours)
    assert fit.params_.filter(regex="^hours").index.str[6:].tolist() == ["Intercept", "age", "w"]


def test_a_columns_name_is_not_read_as_a_formula():
    fit = MultivariateProbit("age + z").fit(DATA.assign(**{"age + z": DATA.z}), "car")
    assert fit.params_.index.tolist() == ["car.Intercept", "car.age + z"]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (HeckmanSelection("hours ~ age"), "only the right side"),
        (HeckmanSelection(" "), "only the right side"),
        (HeckmanSelection("age + agee"), "outcome_features needs the column 'agee'"),
        (HeckmanSelection("age + latent(selection)"), "GeneralCMP"),
        (HeckmanSelection(["age", "I(age**2)"]), "one string"),
        (IVTobit("w + I(w**2)", ["z"]), "in features"),
        (IVTobit(["w"], "z + z:age"), "Name those in features"),
        (IVTobit(["w"], "z + z:w", features=[]), "both endogenous and instruments"),
        (IVTobit(["w"], ["z"], features="age * w", method="twostep"), "only as itself"),
        (IVTobit(["w"], ["z"], features=["age", "z"]), "instrument"),
    ],
)
def test_what_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(DATA, "hours")
