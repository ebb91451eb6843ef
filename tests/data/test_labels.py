"""Labelled data mean what their owner means, or a message names the column and the remedy."""

import datetime
import io
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import statsmodels.formula.api as smf
from pandas.io.stata import StataMissingValue
from scipy import sparse

from skcmp import GeneralCMP, MultivariateProbit
from skcmp._data.condition import Condition, equals
from skcmp._data.containers import read_features
from skcmp._data.design import learn_design
from skcmp._data.expression import Expression
from skcmp._data.levels import match_level
from skcmp.equations import Linear, OrderedProbit, Probit
from skcmp.exceptions import CollinearityWarning
from support.assertions import assert_same_fit, naming

pytestmark = pytest.mark.filterwarnings("error")

REGIONS = {1: "North", 2: "South", 3: "East"}


@cache
def sample():
    rng = np.random.default_rng(0)
    x, error = rng.standard_normal((2, 240))
    code = rng.integers(1, 4, 240)
    y = x + 0.4 * code + error
    return pd.DataFrame({"x": x, "code": code, "y": y, "works": 1 * (y > 0.5)}).assign(
        region=pd.Categorical.from_codes(code - 1, list(REGIONS.values()), ordered=True),
        text=lambda f: f.region.astype(str),
        wave=pd.to_datetime((2019 + code).astype(str)),
        band=pd.cut(code, [0, 1, 2, 3]),
    )


def fit(formula, frame=None, where=None, **options):
    model = GeneralCMP([Linear(formula, where=where)], **options)
    return model.fit(sample() if frame is None else frame)


def holds(query, frame=None):
    table = read_features(sample() if frame is None else frame)
    return Condition.learn(query, table, "The test").holds(table)


def through_stata(frame, labels, folder):
    frame.to_stata(folder / "survey.dta", write_index=False, value_labels=labels)
    return pd.read_stata(folder / "survey.dta")


def through_spss(frame, labels, folder):
    pyreadstat.write_sav(frame, str(folder / "survey.sav"), variable_value_labels=labels)
    return pd.read_spss(folder / "survey.sav")


@pytest.mark.parametrize("through", [through_stata, through_spss])
def test_from_a_file_with_value_labels_to_a_table_of_margins(through, tmp_path):
    codes = sample()[["x", "code", "works"]]
    read = through(codes, {"code": REGIONS, "works": {0: "No", 1: "Yes"}}, tmp_path)
    model = GeneralCMP([Probit("works ~ x + C(code, Treatment('North'))", where="code != 'East'")])
    kept = codes.code != 3
    margins = model.fit(read).margins(read[kept])
    peer = smf.probit("works ~ C(code) + x", codes[kept]).fit(disp=0).get_margeff(dummy=True)
    assert list(margins.index) == ["x", "code[South]"]
    np.testing.assert_allclose(margins.estimate, peer.margeff[::-1], rtol=1e-4)
    np.testing.assert_allclose(margins.std_err, peer.margeff_se[::-1], rtol=1e-3)


class TestMatching:
    @pytest.mark.parametrize("unit", ["D", "s", "us", "ns"])
    @pytest.mark.parametrize(
        "value",
        [
            "2021-01-01",
            pd.Timestamp("2021"),
            datetime.date(2021, 1, 1),
            datetime.datetime(2021, 1, 1),
            np.datetime64("2021-01-01", "ms"),
        ],
    )
    def test_dates(self, value, unit):
        assert match_level(value, np.array(["2020", "2021"], dtype=f"datetime64[{unit}]")) == 1

    @pytest.mark.parametrize(
        ("value", "position"),
        [(np.int8(1), 1), (True, 1), (1.0, 1), ("1", -1), (np.nan, -1), ([1], -1)],
    )
    def test_numbers(self, value, position):
        assert match_level(value, np.array([0, 1])) == position

    @pytest.mark.parametrize("column", ["code", "region", "text", "wave", "band"])
    def test_a_query_can_be_written_for_any_label(self, column):
        label = read_features(sample())[column].distinct()[1]
        expected = sample()[column] == label
        np.testing.assert_array_equal(holds(equals(column, label)), expected)

    def test_dates_in_another_unit_at_prediction(self):
        model = fit("y ~ C(wave)", sample().astype({"wave": "datetime64[ns]"}))
        predicted = model.predict(sample().astype({"wave": "datetime64[s]"}))
        np.testing.assert_allclose(predicted, sample().groupby("code").y.transform("mean"))


class TestComparisons:
    @pytest.mark.parametrize(
        "query",
        [
            *("region != 'North'", "region > 'North'", "region.isin(['South', 'East'])"),
            *("wave != '2020-01-01'", "wave >= '2020-06-01'", "wave.dt.year > 2020"),
            *("band != '(0, 1]'", "band >= '(1, 2]'"),
        ],
    )
    def test_labels_dates_and_intervals(self, query):
        np.testing.assert_array_equal(holds(query), sample().code > 1)

    @pytest.mark.parametrize(
        ("query", "words"),
        [
            ("region != 1", ["region", "North", "convert_categoricals"]),
            ("region in (1, 2)", ["region", "North"]),
            ("region > 'West'", ["region", "West"]),
            ("code != 'North'", ["code", "numbers"]),
            ("wave != 2020", ["wave", "date"]),
            ("text != code", ["text", "code"]),
            ("region + 1 > 2", ["region", "convert_categoricals"]),
        ],
    )
    def test_another_type_is_refused(self, query, words):
        with pytest.raises(ValueError, match=naming(*words)):
            holds(query)
        with pytest.raises(ValueError, match=naming(*words)):
            fit(f"y ~ I({query})")

    @pytest.mark.parametrize(
        ("query", "words"),
        [
            ("region != 'north'", ["region", "north", "North"]),
            ("wave != '2020-02-01'", ["wave", "2020-02-01"]),
            ("text.str.lower() != 'North'", ["North", "north"]),
            ("code != 1.5", ["code", "integers"]),
            ("x.isna() or x > 0", ["x", "missing"]),
            ("x != np.nan", ["x", "missing"]),
            ("text > 'F'", ["text", "alphabetically"]),
        ],
    )
    def test_one_that_cannot_mean_what_it_says_warns(self, query, words):
        with pytest.warns(UserWarning, match=naming(*words)):
            holds(query)

    def test_one_that_just_happens_to_hold_everywhere_does_not(self):
        assert holds("code != 9 and x > -99 and region != 'East'", sample().query("code < 3")).all()

    def test_a_blank_that_is_let_in_warns(self):
        frame = sample().assign(text=lambda f: f.text.mask(f.index < 5, ""))
        assert not holds("text != 'North' and text != ''", frame)[:5].any()
        with pytest.warns(UserWarning, match=naming("text", "missing")):
            holds("text != 'North'", frame)

    def test_another_spelling_that_is_let_in_warns(self):
        frame = sample().assign(text=lambda f: f.text.mask(f.index < 2, "North "))
        assert not holds("text.str.strip() != 'North'", frame)[:2].any()
        with pytest.warns(UserWarning, match=naming("text", "North ", "spaces")):
            holds("text != 'North'", frame)

    def test_an_empty_column(self):
        with pytest.raises(ValueError, match=naming("text", "no rows", "missing")):
            holds("x > 0 and text != 'North'", sample().assign(text=np.nan))

    def test_text_that_spoils_numbers_is_shown_though_its_row_is_left_out(self):
        frame = sample().assign(y=lambda f: f.y.astype(str).mask(f.code == 1, "n.a."))
        with pytest.raises(ValueError, match=naming("y", "n.a.")):
            fit("y ~ x", frame, where="code > 1")

    def test_codes_in_place_of_the_labels_that_were_fitted(self):
        query = Condition.learn("region != 'North'", read_features(sample()), "The test")
        with pytest.raises(ValueError, match=naming("region", "text", "numbers")):
            query.holds(read_features(sample().assign(region=1)))


class TestTypes:
    def test_a_number_with_one_value_label(self):
        file = io.BytesIO()
        sample()[["code", "y"]].to_stata(file, value_labels={"code": {3: "3 or more"}})
        read = pd.read_stata(io.BytesIO(file.getvalue()))
        with pytest.warns(UserWarning, match=naming("code", "3 or more", "convert_categoricals")):
            fit("y ~ code", read)
        for formula in ("y ~ log(code)", "code ~ y"):
            with pytest.raises(ValueError, match=naming("code", "convert_categoricals")):
                fit(formula, read)
        assert_same_fit(fit("y ~ C(code)", read), fit("y ~ C(code)"))

    def test_extended_missing_values_are_missing(self):
        codes = [StataMissingValue(102)] * 9 + sample().code[9:].tolist()
        frame = sample().assign(code=pd.Series(codes, dtype=object))
        model = fit("y ~ C(code)", frame, missing="drop")
        assert model.log_likelihood_ == pytest.approx(
            fit("y ~ C(code)", sample()[9:]).log_likelihood_
        )

    def test_a_polars_categorical_of_codes(self):
        codes = pl.Series(sample().code.astype(str).tolist()).cast(pl.Categorical)
        frame = pl.DataFrame({"code": codes, "y": sample().y.to_numpy()})
        assert_same_fit(fit("y ~ code", frame), fit("y ~ C(code)"))

    def test_an_ordered_arrow_column_as_y(self):
        y = pa.Table.from_pandas(sample()[["region"]])["region"]
        model = GeneralCMP([OrderedProbit("y ~ x")]).fit(sample()[["x"]], y)
        assert_same_fit(model, GeneralCMP([OrderedProbit("code ~ x")]).fit(sample()))

    @pytest.mark.parametrize("container", [sparse.csr_matrix, sparse.coo_array])
    def test_a_sparse_matrix(self, container):
        X, y = np.c_[sample().x, sample().code == 2], sample().works
        model, dense = (MultivariateProbit().fit(data, y) for data in (container(X), X))
        assert_same_fit(model, dense)
        np.testing.assert_allclose(model.predict_proba(container(X)), dense.predict_proba(X))

    def test_a_blank_binary_outcome(self):
        frame = sample().assign(works=lambda f: f.works.map({0: "no", 1: "yes"}).mask(f.x > 2, ""))
        with pytest.raises(ValueError, match=naming("works", "NaN")):
            GeneralCMP([Probit("works ~ x")]).fit(frame)

    def test_constant_text_warns(self):
        with pytest.warns(CollinearityWarning, match=naming("text", "constant")):
            fit("y ~ x + text", sample().assign(text="North"))

    def test_only_the_variant_spellings_are_named(self):
        frame = sample().assign(text=lambda f: f.text.mask(f.index < 2, "south "))
        with pytest.raises(ValueError, match=naming("South", "south ")) as caught:
            fit("y ~ text", frame)
        assert "North" not in str(caught.value)


class TestLevelsThatTheFitLacks:
    @pytest.mark.parametrize("term", ["text", "C(code)", "C(code + 1)"])
    def test_one_of_other_rows_is_told_from_a_new_one(self, term):
        table = read_features(sample())
        design = learn_design(Expression.parse(term, table, ""), table.select(sample().code < 3))
        new = read_features(pd.DataFrame({"code": [1, 3, 7], "text": ["North", "East", "West"]}))
        (mask,) = design.unfitted(new).values()
        assert mask.tolist() == [False, True, False]
        assert np.isnan(design.matrix_with_gaps(new)[1]).tolist() == [False, True, True]

    @pytest.mark.parametrize("term", ["region", "C(code)", "C(code + 1)"])
    def test_ignoring_one_gives_it_no_dummy(self, term):
        seen, new = sample().query("code < 3"), sample().query("code == 3")
        model = fit(f"y ~ x * {term}", seen, handle_unknown="ignore")
        slope, intercept = np.polyfit(*seen.query("code == 1")[["x", "y"]].T.to_numpy(), 1)
        np.testing.assert_allclose(model.predict(new), intercept + slope * new.x, atol=1e-6)
        assert np.isfinite(model.score(new))
        with pytest.raises(ValueError, match="handle_unknown"):
            fit(f"y ~ {term}", seen).predict(new)
