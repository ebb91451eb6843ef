"""Frames of effects: groups, elasticities, covariances, titles, weights and what has no value."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, t

from skcmp import GeneralCMP, HeckmanSelection, MultivariateProbit
from skcmp.datasets import load_mroz
from skcmp.equations import Linear, OrderedProbit, Probit
from skcmp.exceptions import CollinearityWarning

N_ROWS = 600


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    x, z, e, u = generator.standard_normal((4, N_ROWS))
    frame = pd.DataFrame({"x": x, "z": z, "t": generator.random(N_ROWS) < 0.4})
    frame["a"], frame["k"] = (generator.choice(list(labels), N_ROWS) for labels in ("ABC", "PQR"))
    frame["weight"], frame["village"] = generator.integers(1, 5, N_ROWS), np.arange(N_ROWS) % 12
    latent = 0.5 * x + 0.4 * frame.t + e
    frame["o"], frame["b"] = np.digitize(latent, [-0.4, 0.8]), 1 * (latent > 0)
    return frame.assign(y=10 + latent, c=1 * (z + u > 0))


class TestAgainstMarginaleffects:
    """R's marginaleffects 0.32 on Mroz's data, given the observed information."""

    NUMBERS = ("educ", "exper", "nwifeinc", "age")

    @pytest.fixture(scope="class")
    @classmethod
    def mroz(cls):
        data = load_mroz().astype({"city": bool})
        formula = "inlf ~ educ + exper + I(exper**2) + nwifeinc + age + kidslt6 + city"
        return GeneralCMP([Probit(formula)]).fit(data), data

    @pytest.mark.parametrize(
        ("effect", "estimate", "std_err"),
        [
            (
                "elasticity",
                [1.127428073, 0.3787146261, -0.1934312079, -1.790730371],
                [0.2227276236, 0.04257734996, 0.08597217609, 0.2895486674],
            ),
            (
                "semielasticity",
                [0.09611303913, 0.0707166125, -0.008813706485, -0.04128155135],
                [0.01961581623, 0.009813841347, 0.003728162438, 0.006448468669],
            ),
        ],
    )
    def test_elasticities(self, mroz, effect, estimate, std_err):
        model, data = mroz
        table = model.margins(data, effect=effect, features=self.NUMBERS)
        np.testing.assert_allclose(table.estimate, estimate, rtol=1e-5)
        np.testing.assert_allclose(table.std_err, std_err, rtol=1e-4)

    def test_groups_and_their_difference(self, mroz):
        model, data = mroz
        table, cov = model.margins(data, features=["educ"], over="city", return_cov=True)
        assert list(table.index) == [(False, "educ"), (True, "educ")]
        assert table.index.names == ["city", "feature"]
        np.testing.assert_allclose(table.estimate, [0.03718270241, 0.0396382501], rtol=1e-5)
        np.testing.assert_allclose(table.std_err, [0.006925139726, 0.007399103698], rtol=1e-4)
        assert np.sqrt([-1, 1] @ cov.to_numpy() @ [-1, 1]) == pytest.approx(
            9.073400669e-4, rel=1e-4
        )

    def test_functions_of_the_parameters(self, mroz):
        def ratios(p):
            peak = -p["inlf.exper"] / (2 * p["inlf.I(exper ** 2)"])
            return pd.Series({"trade": p["inlf.educ"] / p["inlf.nwifeinc"], "peak": peak})

        table = mroz[0].delta_method(ratios)
        assert list(table.index) == ["trade", "peak"]
        np.testing.assert_allclose(table.estimate, [-10.9049512, 32.4162038], rtol=1e-5)
        np.testing.assert_allclose(table.std_err, [4.391629985, 6.119331272], rtol=1e-5)


def test_a_categorys_semielasticity_is_a_contrast_in_logarithms(data):
    model = GeneralCMP([Probit("b ~ x + t")]).fit(data)

    def contrast(p):
        index = p["b.Intercept"] + p["b.x"] * data.x
        return np.mean(norm.logcdf(index + p["b.t"]) - norm.logcdf(index))

    table = model.margins(data, effect="semielasticity", features=["t"])
    np.testing.assert_allclose(table, model.delta_method(contrast), rtol=1e-3)


def test_each_rows_elasticity(data):
    model = GeneralCMP([Linear("y ~ x + z")]).fit(data)
    X = data.iloc[:4]

    def elasticity(p):
        return p["y.x"] * X.x / (p["y.Intercept"] + p["y.x"] * X.x + p["y.z"] * X.z)

    table = model.margins(X, effect="elasticity", at="rows", features=["x"])
    np.testing.assert_allclose(table.iloc[:, :2], model.delta_method(elasticity).iloc[:, :2], 1e-4)


def test_an_elasticity_of_a_prediction_of_zero_is_nan(data):
    model = GeneralCMP([Linear("y ~ 0 + x")]).fit(data)
    with pytest.warns(UserWarning, match="divides by a prediction that is 0 on 600 rows"):
        assert model.margins(data, effect="elasticity", at={"x": 0}).isna().all(axis=None)


@pytest.mark.parametrize("at", ["overall", "mean"])
def test_a_group_has_the_effects_of_its_own_rows(data, at):
    model = GeneralCMP([OrderedProbit("o ~ x * t")]).fit(data)
    margins = model.margins(data, at=at, over="a", sample_weight="weight")
    effects = model.treatment_effects(data, "t", over="a", sample_weight="weight")
    assert margins.index.names == ["a", "outcome", "feature"]
    rows = data[data.a == "B"]
    rows = rows.loc[rows.index.repeat(rows.weight)]
    pd.testing.assert_frame_equal(margins.loc["B"], model.margins(rows, at=at), rtol=1e-4)
    pd.testing.assert_frame_equal(effects.loc["B"], model.treatment_effects(rows, "t"), rtol=1e-4)


def test_a_missing_group_is_refused_or_reported(data):
    gappy = data.assign(a=data.a.mask(data.x > 1))
    with pytest.raises(ValueError, match="over='a' is missing"):
        GeneralCMP([Probit("b ~ x")]).fit(data).margins(gappy, over="a")
    with pytest.warns(UserWarning, match="in no group's average"):
        GeneralCMP([Probit("b ~ x")], missing="drop").fit(data).margins(gappy, over="a")


def test_the_covariance_of_treatment_effects(data):
    model = GeneralCMP([Probit("b ~ x + t")]).fit(data)
    table, cov = model.treatment_effects(data, "t", return_cov=True, alpha=0.1)
    contrast = np.array([-1, 1, 0, 0])
    assert np.sqrt(contrast @ cov @ contrast) == pytest.approx(table.std_err["ATE[True]"])
    np.testing.assert_allclose(table.ci_upper - table.estimate, norm.ppf(0.95) * table.std_err)


def test_several_equations(data):
    model = GeneralCMP([Probit("c ~ z"), OrderedProbit("o ~ x + t")]).fit(data)
    table = model.margins(data, equation="*")
    assert table.index.names == ["equation", "outcome", "feature"]
    for name in ("c", "o"):
        np.testing.assert_allclose(table.loc[name], model.margins(data, equation=name))
    assert model.margins(data, equation=["c"]).index.names == ["equation", "feature"]
    assert set(model.treatment_effects(data, "t", equation="*").index.unique("equation")) == {"o"}


def test_a_frame_prints_what_it_is_about(data):
    model = MultivariateProbit().fit(data[["x", "t"]], data[["c", "b"]])
    assert repr(model.margins(data).round(3)).startswith("Effect on P(b = 1)\n")
    assert "P(c = 1 | b = 0)" in repr(model.margins(data, equation="c", given={"b": 0}))
    assert "P(c = 1)" in model.treatment_effects(data, "t", equation="c")._repr_html_()


def test_a_frame_is_otherwise_a_plain_one(data):
    table = GeneralCMP([Probit("b ~ x")]).fit(data).margins(data)
    stored = pickle.dumps(table)
    assert b"skcmp" not in stored
    pd.testing.assert_frame_equal(table, pickle.loads(stored))
    assert table.columns.name is None


def test_effects_after_a_weighted_fit_are_weighted_or_warn(data):
    model = GeneralCMP([Probit("b ~ x + t")]).fit(data, sample_weight=data.weight)
    for call in (model.margins, lambda X: model.treatment_effects(X, "t")):
        with pytest.warns(UserWarning, match="fitted with weights"):
            call(data)
    named = GeneralCMP([Probit("b ~ x + t")]).fit(data, sample_weight="weight")
    expected = np.average(named.predict_proba(data)[:, 1], weights=data.weight)
    assert named.margins(data, effect="level").estimate.item() == pytest.approx(expected)
    assert len(named.margins(data, at="rows")) == 2 * N_ROWS


def test_effects_say_that_a_named_weight_leaves_out_those_of_the_groups(data):
    group = np.arange(N_ROWS) // 10
    data = data.assign(group=group, of_group=1 + group % 3, v=data.x + data.b + group % 5)
    equation = Linear("v ~ x", random={"group": "1"})
    model = GeneralCMP([equation], level_weights={"group": "of_group"}, weight_type="probability")
    model.fit(data, sample_weight="weight")
    with pytest.warns(UserWarning, match="not by the level_weights 'of_group'"):
        model.margins(data)
    product = data.weight * data.of_group
    level = model.margins(data, effect="level", sample_weight=product).estimate.item()
    assert level == pytest.approx(np.average(model.predict(data), weights=product))


@pytest.mark.parametrize(
    "column",
    [
        lambda data: pd.cut(data.x, [-9, -1, 1, 9]),
        lambda data: pd.to_datetime((2020 + data.village % 3).astype(str)).astype("M8[ns]"),
        lambda data: pd.to_datetime((2020 + data.village % 3).astype(str)).astype("M8[s]"),
    ],
    ids=["intervals", "nanoseconds", "seconds"],
)
def test_levels_of_any_type(data, column):
    data = data.assign(g=column(data))
    model, shares = GeneralCMP([Probit("b ~ C(g)")]).fit(data), data.groupby("g", observed=True).b
    levels = shares.mean().index
    for table in (
        model.margins(data, at={"g": levels}, effect="level"),
        model.margins(data, over="g", effect="level"),
    ):
        assert list(table.index) == list(levels)
        np.testing.assert_allclose(table.estimate, shares.mean(), atol=1e-6)
    effects = model.treatment_effects(data, "g", control=levels[2])
    assert effects.estimate.iloc[3] == pytest.approx(shares.mean().iloc[0] - shares.mean().iloc[2])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_level_that_is_never_selected_is_left_out(data):
    X, y = data[["x", "z", "a"]], data.y.where((data.c == 1) & (data.a != "C"))
    model = HeckmanSelection(["x", "a"]).fit(X, y)
    table = model.margins(X, features=["x", "a"])
    np.testing.assert_allclose(table.estimate, model.params_[["y.x", "y.a[T.B]"]])
    with pytest.warns(UserWarning, match="In 1 of the averages no row has a prediction"):
        levels = model.margins(X, over="a", effect="level")
    assert list(levels.estimate.isna()) == [False, False, True]


@pytest.mark.filterwarnings("ignore::skcmp.exceptions.CollinearityWarning")
class TestNotEstimable:
    @pytest.mark.parametrize("cov_type", ["auto", None])
    @pytest.mark.parametrize(
        "equation",
        [Probit("b ~ x + a * k"), OrderedProbit("o ~ x + a * k")],
        ids=["probit", "cuts"],
    )
    def test_an_empty_cell_in_any_order_of_labels(self, data, equation, cov_type):
        data = data[(data.a != "C") | (data.k != "R")]
        tables = []
        for a, k in (("ABC", "PQR"), ("ABC", "RPQ"), ("CAB", "RQP")):
            X = data.assign(a=pd.Categorical(data.a, list(a)), k=pd.Categorical(data.k, list(k)))
            model = GeneralCMP([equation], cov_type=cov_type).fit(X)
            with pytest.warns(CollinearityWarning, match="not estimable"):
                table = model.margins(X, at={"a": list("ABC")}, features=["x"])
            assert list(table.estimate.isna()) == list(table.index.get_level_values("a") == "C")
            tables.append(table)
        for table in tables[1:]:
            pd.testing.assert_frame_equal(table, tables[0], rtol=1e-3)

    @pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
    def test_a_dropped_column_and_those_that_it_repeats(self, data, unit):
        data = data.assign(year=2000 + data.village, age=data.weight * 10)
        data["born"] = (data.year - data.age) * unit
        model = GeneralCMP([Probit("b ~ x + year + age + born + t")]).fit(data)
        with pytest.warns(CollinearityWarning, match="not estimable"):
            table = model.margins(data, features=["x", "t", "year", "age", "born"])
        assert table.iloc[2:].isna().all(axis=None)
        without = GeneralCMP([Probit("b ~ x + year + age + t")]).fit(data)
        np.testing.assert_allclose(table.iloc[:2, :2], without.margins(data).iloc[:2, :2], 1e-4)

    @pytest.mark.parametrize("redundant", ["no", "always"])
    def test_a_redundant_column_in_a_scale(self, data, redundant):
        data = data.assign(yes=1.0 * data.t, no=1.0 - data.t, always=0.1)
        trapped, free = (
            GeneralCMP([OrderedProbit("o ~ x + z", scale=scale)]).fit(data)
            for scale in (f"yes + {redundant}", "yes")
        )
        tables = (model.margins(data, features=["x", "z"]) for model in (trapped, free))
        pd.testing.assert_frame_equal(*tables, rtol=1e-3)

    def test_a_linear_slope_needs_no_cell(self, data):
        data = data[(data.a != "C") | (data.k != "R")]
        model = GeneralCMP([Linear("y ~ x + I(x**2) + a * k")]).fit(data)
        table = model.margins(data, at={"a": "C", "k": "R", "x": 0}, features=["x"])
        assert table.estimate["x"] == pytest.approx(model.params_["y.x"])


def test_a_small_sample_uses_t_everywhere(data):
    equations = [Linear("y ~ x + t"), Probit("c ~ z + latent(y)")]
    model = GeneralCMP(equations, small_sample=True).fit(data, clusters=data.village)
    for table in (
        model.margins(data),
        model.treatment_effects(data, "t"),
        model.reduced_form(),
        model.delta_method(lambda p: p["y.x"] ** 2),
    ):
        np.testing.assert_allclose(table.p_value, 2 * t.sf(table.z.abs(), 11))
        np.testing.assert_allclose(
            table.ci_upper - table.estimate, t.isf(0.025, 11) * table.std_err
        )
    ratio = model.params_["y.x"] / model.bse_["y.x"]
    assert model.pvalues_["y.x"] == pytest.approx(2 * t.sf(abs(ratio), 11))
    assert model.wald_test("y.x") == pytest.approx((ratio**2, 1, model.pvalues_["y.x"], 11))
    reach = model.conf_int().ci_upper["y.x"] - model.params_["y.x"]
    assert reach == pytest.approx(t.isf(0.025, 11) * model.bse_["y.x"])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"over": "a", "at": "rows"}, "over does not apply"),
        ({"over": ["a", "k"]}, "one column"),
        ({"over": "region"}, "not in the data"),
        ({"alpha": 95}, "between 0 and 1"),
        ({"return_cov": "yes"}, "True or False"),
        ({"equation": []}, "is empty"),
        ({"effect": "eyex"}, "'elasticity'"),
    ],
)
def test_refusals(data, keywords, message):
    with pytest.raises(ValueError, match=message):
        GeneralCMP([Probit("b ~ x")]).fit(data).margins(data, **keywords)
