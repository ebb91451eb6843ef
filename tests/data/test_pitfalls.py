"""Data as people have it give the fit of clean floats, or an error that names the cause."""

import io
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skcmp import ExtendedProbit, GeneralCMP, HeckmanSelection, IVTobit, MultivariateProbit
from skcmp.equations import Interval
from support import settings
from support.assertions import assert_same_fit, naming
from support.settings import BINARY, ESTIMATORS, NAMED, TWOSTEP, across, map_outcomes, plain_fit


def labelled(failure, success):
    return lambda outcome: outcome.map({0: failure, 1: success})


CODINGS = {
    "yes_no": labelled("no", "yes"),
    "one_two": lambda outcome: outcome + 1,
    "later_category": lambda outcome: labelled("out", "in")(outcome).astype(
        pd.CategoricalDtype(["out", "in"])
    ),
    "Int64": lambda outcome: outcome.astype("Int64"),
    "boolean": lambda outcome: outcome.astype("boolean"),
    "arrow_string": lambda outcome: labelled("no", "yes")(outcome).astype("string[pyarrow]"),
}


@cache
def fit_with_gaps(setting):
    X, y = setting.sample()
    y.iloc[::10] = np.nan
    return setting.model().fit(X, y), X, y


class TestBinaryCodings:
    @across(*BINARY)
    @pytest.mark.parametrize("coding", CODINGS)
    def test_labels_with_missing_values(self, setting, coding):
        expected, X, y = fit_with_gaps(setting)
        assert_same_fit(setting.model().fit(X, map_outcomes(y, CODINGS[coding])), expected)

    @across(settings.MULTIVARIATE_PROBIT, settings.EXTENDED_PROBIT, settings.GENERAL_PROBIT)
    def test_plain_booleans(self, setting):
        X, y = setting.sample()
        assert_same_fit(setting.model().fit(X, y.astype(bool)), plain_fit(setting))

    @across(*BINARY)
    def test_labels_that_differ_in_case_or_spacing_are_listed(self, setting):
        X, y = setting.sample()
        labels = labelled("no", "Yes")(settings.outcome_of(y))
        labels[labels.index[labels == "Yes"][:5]] = "yes "
        with pytest.raises(ValueError, match=naming("Yes", "yes ", "no")):
            setting.model().fit(X, labels if y.ndim == 1 else y.assign(y=labels))


def through_stata(data):
    file = io.BytesIO()
    pd.DataFrame(data).astype("float32").to_stata(file, write_index=False)
    file.seek(0)
    return pd.read_stata(file).squeeze(axis="columns")


CONTAINERS = {
    "pyarrow": lambda data: data.astype("float64[pyarrow]"),
    "nullable": lambda data: data.astype("Float64"),
    "polars": pl.from_pandas,
    "float32": lambda data: data.astype("float32"),
    "stata": through_stata,
    "shuffled_index": lambda data: data.set_axis(np.random.RandomState(0).permutation(len(data))),
    "repeated_index": lambda data: data.set_axis(np.arange(len(data)) % 7),
}


class TestContainers:
    @across(*ESTIMATORS, settings.HECKMAN_TWOSTEP)
    @pytest.mark.parametrize("container", CONTAINERS)
    def test_fit_and_predictions_are_those_of_clean_floats(self, setting, container):
        X, y = setting.sample()
        convert, expected = CONTAINERS[container], plain_fit(setting)
        model = setting.model().fit(convert(X), convert(y))
        assert model.params_.index.equals(expected.params_.index)
        np.testing.assert_allclose(model.params_, expected.params_, atol=1e-8)
        np.testing.assert_allclose(model.bse_, expected.bse_, rtol=1e-6)
        np.testing.assert_allclose(
            model.predict_proba(convert(X)), expected.predict_proba(X), atol=1e-7
        )

    def test_stata_value_labels_keep_the_order_of_their_codes(self):
        setting = settings.GENERAL_ORDERED
        X, y = setting.sample()
        file = io.BytesIO()
        labels = {"y": {0: "poor", 1: "fair", 2: "good"}}
        X.assign(y=y.astype(int)).to_stata(file, write_index=False, value_labels=labels)
        file.seek(0)
        assert_same_fit(setting.model().fit(pd.read_stata(file)), plain_fit(setting))

    @pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataConversionWarning")
    @across(*ESTIMATORS)
    def test_a_column_vector_is_one_outcome(self, setting):
        X, y = setting.sample()
        outcome = settings.outcome_of(y)
        expected = setting.model().fit(X, outcome)
        for column in (outcome.to_frame(), outcome.to_numpy()[:, np.newaxis]):
            assert_same_fit(setting.model().fit(X, column), expected)


ODD_NAMES = [
    "years of school",
    "log.income",
    "âge élevé",
    'mother\'s "job"',
    "a + b:c ~ d*e",
    "back`tick",
    "1/0",
    "latent(w)",
    "1",
    "C",
    "I",
]


class TestColumnNames:
    @across(*NAMED, *TWOSTEP)
    def test_odd_feature_names_stay_text(self, setting):
        X, y = setting.sample()
        noise = np.random.RandomState(1).standard_normal((len(X), len(ODD_NAMES)))
        plain_names = [f"noise{position}" for position in range(len(ODD_NAMES))]
        odd, plain = (
            setting.model(["x", *names]).fit(X.join(pd.DataFrame(noise, columns=names)), y)
            for names in (ODD_NAMES, plain_names)
        )
        np.testing.assert_allclose(
            odd.params_[[f"y.{name}" for name in ODD_NAMES]],
            plain.params_[[f"y.{name}" for name in plain_names]],
            atol=1e-8,
        )

    @across(*NAMED)
    def test_an_odd_outcome_name_stays_text(self, setting):
        X, y = setting.sample()
        name = "won't pay ~ 1/0 (é.u.)"
        renamed = y.rename(name) if y.ndim == 1 else y.rename(columns={"y": name})
        model = setting.model().fit(X, renamed)
        assert model.params_[f"{name}.x"] == pytest.approx(plain_fit(setting).params_["y.x"])

    def test_odd_names_for_an_endogenous_regressor_and_its_instrument(self):
        X, y = settings.IV_TOBIT.sample()
        model = IVTobit(endogenous=["other income ($)"], instruments=["1/0"])
        model.fit(X.rename(columns={"w": "other income ($)", "z": "1/0"}), y)
        assert_same_fit(model, plain_fit(settings.IV_TOBIT))

    @pytest.mark.parametrize(
        ("setting", "model"),
        [
            (settings.HECKMAN, HeckmanSelection([0], [0, 1])),
            (settings.MULTIVARIATE_PROBIT, MultivariateProbit([0])),
            (settings.IV_TOBIT, IVTobit(endogenous=[2], instruments=[1])),
        ],
        ids=["heckman", "multivariate_probit", "iv_tobit"],
    )
    def test_integer_names(self, setting, model):
        X, y = setting.sample()
        assert_same_fit(model.fit(X.set_axis([0, 1, 2], axis=1), y), plain_fit(setting))

    def test_integer_names_in_an_extended_probit(self):
        X, y = settings.EXTENDED_PROBIT.sample()
        model = ExtendedProbit([0, 2]).fit(X.set_axis([0, 1, 2], axis=1), y)
        assert_same_fit(model, ExtendedProbit(["x", "w"]).fit(X, y))

    @across(*NAMED)
    def test_names_are_escaped_in_html_and_latex(self, setting):
        X, y = setting.sample()
        name = "<b>R&D_50%"
        summary = setting.model([name]).fit(X.rename(columns={"x": name}), y).summary()
        assert name in str(summary)
        assert name not in summary._repr_html_()
        assert "&lt;b&gt;R&amp;D_50%" in summary._repr_html_()
        assert r"R\&D\_50\%" in summary.to_latex()


def with_decimal_commas(values):
    return values.map(lambda value: f"{value:.3f}".replace(".", ","), na_action="ignore")


def with_thousands_spaces(values):
    return values.map(lambda value: f"{9000 + 1000 * value:,.0f}".replace(",", " "), "ignore")


def with_dots_for_missing(values):
    text = values.map("{:.3f}".format, na_action="ignore")
    return text.where(np.arange(len(text)) % 10 > 0, ".")


def assert_shows_a_value(error, text):
    shown = [f"'{value}'" if value == "." else value for value in text.dropna()]
    assert any(value in str(error).replace('"', "'") for value in shown), error


@pytest.mark.parametrize(
    "misread", [with_decimal_commas, with_thousands_spaces, with_dots_for_missing]
)
class TestNumbersReadAsText:
    @across(*ESTIMATORS)
    def test_a_regressor_is_refused_and_not_made_into_dummies(self, setting, misread):
        X, y = setting.sample()
        X["income"] = misread(X.pop("x"))
        with pytest.raises(ValueError, match=naming("income")) as caught:
            setting.model(["income"]).fit(X, y)
        assert_shows_a_value(caught.value, X["income"])

    @across(settings.HECKMAN, settings.IV_TOBIT)
    def test_a_continuous_outcome_is_refused(self, setting, misread):
        X, y = setting.sample()
        text = misread(y).rename("wage")
        with pytest.raises(ValueError, match=naming("wage")) as caught:
            setting.model().fit(X, text)
        assert_shows_a_value(caught.value, text)


@across(*ESTIMATORS)
class TestNamesInAPipeline:
    def test_a_step_that_returns_an_array_gets_advice(self, setting):
        pipeline = make_pipeline(StandardScaler(), setting.model())
        with pytest.raises(ValueError, match=r"set_output|position"):
            pipeline.fit(*setting.sample())

    def test_the_advice_works(self, setting):
        to_array = FunctionTransformer(np.asarray, feature_names_out="one-to-one")
        pipeline = make_pipeline(to_array.set_output(transform="pandas"), setting.model())
        assert_same_fit(pipeline.fit(*setting.sample())[-1], plain_fit(setting))


@across(*ESTIMATORS, settings.HECKMAN_TWOSTEP)
class TestUnusableInput:
    def test_an_infinite_regressor(self, setting):
        X, y = setting.sample()
        X["income"] = X.pop("x").mask(X.index % 10 == 0, np.inf)
        with pytest.raises(ValueError, match=naming("income") + r"(?=.*\b[Ii]nf)"):
            setting.model(["income"]).fit(X, y)

    def test_an_infinite_outcome(self, setting):
        X, y = setting.sample()
        y.iloc[3] = np.inf
        with pytest.raises(ValueError, match=r"\b[Ii]nf"):
            setting.model().fit(X, y)

    def test_dates(self, setting):
        X, y = setting.sample()
        X["hired"] = pd.date_range("2020-01-01", periods=len(X))
        with pytest.raises((ValueError, TypeError), match=naming("hired")):
            setting.model(["x", "hired"]).fit(X, y)

    def test_a_sparse_matrix_that_is_too_large_to_be_dense(self, setting):
        X, y = setting.sample()
        with pytest.raises(ValueError, match=naming("sparse", "limit")):
            setting.model().fit(sparse.csr_array((len(X), 10**7)), y)

    def test_negative_weights(self, setting):
        X, y = setting.sample()
        with pytest.raises(ValueError, match=r"[Nn]egative"):
            setting.model().fit(X, y, sample_weight=np.resize([1, 1, -1], len(X)))

    def test_no_rows(self, setting):
        X, y = setting.sample()
        with pytest.raises(ValueError, match=r"\b(0|no) (row|sample)|empty"):
            setting.model().fit(X[:0], y[:0])

    def test_different_lengths(self, setting):
        X, y = setting.sample()
        with pytest.raises(ValueError, match=naming(len(X), len(X) - 3)):
            setting.model().fit(X, y[:-3])


def test_a_lower_bound_above_the_upper_names_both_columns():
    X, y = settings.IV_TOBIT.sample()
    bounds = pd.DataFrame({"least": np.floor(y), "most": np.floor(y) + 1})
    bounds.loc[7, "least"] += 2
    with pytest.raises(ValueError, match=naming("least", "most")):
        GeneralCMP([Interval("least + most ~ x")]).fit(X, bounds)
