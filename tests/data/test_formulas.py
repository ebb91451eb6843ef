"""Formulas and queries give the columns that a person would make by hand, whatever the names."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from skcmp import GeneralCMP
from skcmp.equations import Linear, OrderedProbit
from support.assertions import assert_same_fit, naming

pytestmark = pytest.mark.filterwarnings("error")


@cache
def sample():
    x, z, error = np.random.default_rng(0).standard_normal((3, 120))
    k = np.arange(120) % 3
    frame = pd.DataFrame({"x": x, "z": z, "k": k, "y": x + k + error, "flag": z > 0})
    return frame.assign(region=np.array(["east", "north", "west"])[k], level=1 * (frame.y > 1))


def fit(formula, frame=None, missing="raise", **keywords):
    model = GeneralCMP([Linear(formula, **keywords)], missing=missing)
    return model.fit(sample() if frame is None else frame)


@pytest.mark.parametrize(
    ("right_side", "by_hand"),
    [
        ("1", lambda f: {"Intercept": 1}),
        ("x - 1", lambda f: {"x": f.x}),
        ("0 + x + flag", lambda f: {"x": f.x, "flag": f.flag}),
        ("x * z", lambda f: {"Intercept": 1, "x": f.x, "z": f.z, "x:z": f.x * f.z}),
        ("I(x**2) - 1", lambda f: {"I(x ** 2)": f.x**2}),
        ("np.exp(x) - 1", lambda f: {"np.exp(x)": np.exp(f.x)}),
        ("I(x > 0) - 1", lambda f: {"I(x > 0)": f.x > 0}),
        ("center(x) - 1", lambda f: {"center(x)": f.x - f.x.mean()}),
        ("C(k)", lambda f: {"Intercept": 1, "C(k)[T.1]": f.k == 1, "C(k)[T.2]": f.k == 2}),
        (
            "region",
            lambda f: {"Intercept": 1, "region[T.north]": f.k == 1, "region[T.west]": f.k == 2},
        ),
    ],
)
def test_terms_are_those_made_by_hand(right_side, by_hand):
    model = fit(f"y ~ {right_side}")
    design = pd.DataFrame(by_hand(sample()), index=sample().index).astype(float)
    expected = np.linalg.lstsq(design, sample().y, rcond=None)[0]
    np.testing.assert_allclose(model.params_["y." + design.columns], expected, atol=1e-6)
    np.testing.assert_allclose(model.predict(sample()[7:8]), design[7:8] @ expected, atol=1e-6)


@pytest.mark.parametrize("base", ["Treatment('west')", "contr.treatment(base='west')"])
def test_a_base_level_can_be_chosen(base):
    means = sample().groupby("region").y.mean()
    assert fit(f"y ~ C(region, {base})").params_["y.Intercept"] == pytest.approx(means["west"])


@pytest.mark.parametrize("right_side", ["region", "region - 1"])
def test_cuts_take_the_place_of_a_base_level(right_side):
    model = GeneralCMP([OrderedProbit(f"level ~ {right_side}")]).fit(sample())
    assert len(model.params_) == 3


ODD_NAMES = ["1", "Intercept", "C", "I", "np", "class", "a b", "a.b", "a`b", "`", "it's", 'a"b']
ODD_NAMES += ["a~b", "a|b", "a=b", "#", "a\nb", "a\\", "", "वेतन", "skcmp_1_", "latent(y)", "1/0"]


@pytest.mark.parametrize("name", ODD_NAMES)
def test_an_odd_name_in_formulas_and_queries(name):
    def model(column):
        quoted = "`" + column.replace("`", "``") + "`"
        formula = f"y ~ {quoted} + I({quoted}**2) + C(k) + np.abs(z)"
        frame = sample().rename(columns={"x": column})
        return fit(formula, frame, where=f"{quoted} > -1", scale=quoted)

    odd = model(name)
    assert_same_fit(odd, model("x"))
    assert odd.params_.index.is_unique
    X = sample()[["x", "z"]]
    assert_same_fit(GeneralCMP().fit(X.rename(columns={"x": name}), sample().y), fit("y ~ x + z"))


def test_names_and_values_are_never_run(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    frame = sample().rename(columns={"x": code, "y": f"I({code})"})
    frame["region"] = frame.region.replace({"east": code, "west": "skcmp_9_"})
    model = fit(f"`I({code})` ~ `{code}` * region", frame, where=f"`{code}` > -2 and k < 9")
    assert f"I({code}).region[T.skcmp_9_]" in model.params_
    model.predict(frame)
    assert not list(tmp_path.iterdir())


class TestMissingValues:
    @pytest.mark.parametrize("term", ["I(x > 0)", "center(x)", "C(x > 0)", "x:region"])
    def test_a_transform_does_not_hide_or_spread_them(self, term):
        frame = sample().assign(x=lambda f: f.x.mask(f.index < 4))
        with pytest.raises(ValueError, match=naming("x", 4)):
            fit(f"y ~ {term}", frame)
        model = fit(f"y ~ {term}", frame, missing="drop")
        assert_same_fit(model, fit(f"y ~ {term}", frame[4:]))
        np.testing.assert_array_equal(np.isnan(model.predict(frame)), frame.x.isna())

    @pytest.mark.parametrize("query", ["k != 1", "not k == 1", "k in (0, 2)", "region != 'north'"])
    def test_a_query_is_false_on_them(self, query):
        frame = sample().copy()
        frame.loc[:9, ["k", "region"]] = np.nan
        assert_same_fit(fit("y ~ x", frame, where=query), fit("y ~ x", frame[10:].query(query)))


class TestLevels:
    @pytest.mark.parametrize(("term", "new"), [("region", "south"), ("C(k)", 7), ("C(k + 1)", 8)])
    def test_an_unseen_level_is_named(self, term, new):
        with pytest.raises(ValueError, match=str(new)):
            fit(f"y ~ {term}").predict(sample().head(1).assign(region="south", k=7))

    @pytest.mark.parametrize("dtype", ["string[pyarrow]", "category", object])
    def test_text_in_any_container(self, dtype):
        model, frame = fit("y ~ region"), sample().astype({"region": dtype})
        assert_same_fit(fit("y ~ region", frame), model)
        np.testing.assert_array_equal(model.predict(frame), model.predict(sample()))

    def test_categories_are_matched_by_label_and_not_by_code(self):
        order = pd.CategoricalDtype(["unused", "west", "north", "east"])
        model = fit("y ~ region", sample().astype({"region": order}))
        assert list(model.params_.index[1:3]) == ["y.region[T.north]", "y.region[T.east]"]
        np.testing.assert_allclose(model.predict(sample()), fit("y ~ region").predict(sample()))


@pytest.mark.parametrize(
    ("formula", "where", "words"),
    [
        ("y ~ regoin", None, ["regoin", "region"]),
        ("y ~ log(x)", None, ["log(x)", "undefined"]),
        ("y ~ nonsense(x)", None, ["nonsense"]),
        ("y ~ x +", None, ["formula"]),
        ("y ~ (x", None, ["formula"]),
        ("y ~ .", None, ["formula"]),
        ("y ~ x | z", None, ["random"]),
        ("y ~ x + (1 | k)", None, ["random"]),
        ("y ~ I(x - x.shift())", None, ["other rows"]),
        ("y ~ x", "k = 1", ["=="]),
        ("y ~ x", "x + 1", ["true or false"]),
        ("y ~ x", "region > 1", ["where"]),
        ("y ~ x", "region == north", ["north", "column"]),
    ],
)
def test_a_bad_formula_or_query_is_explained(formula, where, words):
    with pytest.raises(ValueError, match=naming(*words)) as caught:
        fit(formula, where=where)
    assert "skcmp_" not in str(caught.value)
