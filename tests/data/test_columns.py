"""Columns in awkward types, and files that pandas has misread."""

import io
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from skcmp import GeneralCMP
from skcmp.equations import Linear, MultinomialProbit, OrderedProbit, Tobit
from support.assertions import assert_same_fit, naming

pytestmark = pytest.mark.filterwarnings("error")


@cache
def sample():
    x, error = np.random.default_rng(0).standard_normal((2, 120)).round(3)
    level = np.digitize(x + error, [-0.5, 0.5])
    text = np.array(["poor", "fair", "good"])[level]
    return pd.DataFrame({"x": x, "y": (x + error).round(3), "level": level, "text": text})


def fit(equation, frame):
    return GeneralCMP([equation]).fit(frame)


class TestSinglePrecision:
    @pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
    @pytest.mark.parametrize("column", ["y", "top"])
    def test_a_value_at_its_limit_is_censored(self, dtype, column):
        frame = sample().assign(y=lambda f: f.y.clip(0.1, 1.1), top=1.1)
        tobit = Tobit("y ~ x", left=0.1, right="top")
        assert_same_fit(fit(tobit, frame.astype({column: dtype})), fit(tobit, frame))

    def test_a_query_compares_as_pandas_does(self):
        frame = sample().assign(y=lambda f: f.y.clip(0.1))
        linear = Linear("y ~ x", where="y > 0.1")
        assert_same_fit(fit(linear, frame.astype({"y": "float32"})), fit(linear, frame))


class TestContainers:
    @pytest.mark.parametrize("convert", [pa.Table.from_pandas, pl.from_pandas])
    def test_frames_with_text_and_nulls(self, convert):
        frame = sample().assign(y=lambda f: f.y.mask(f.index < 5))
        assert_same_fit(fit(Linear("y ~ text"), convert(frame)), fit(Linear("y ~ text"), frame))

    def test_a_polars_enum_is_ordered(self):
        order = pl.Enum(["poor", "fair", "good"])
        frame = pl.from_pandas(sample()).with_columns(pl.col("text").cast(order))
        expected = fit(OrderedProbit("level ~ x"), sample())
        assert_same_fit(fit(OrderedProbit("text ~ x"), frame), expected)

    def test_masked_entries_are_missing(self):
        X, y = sample()[["x"]], sample().y
        masked = np.ma.masked_greater(y.to_numpy(), 1)
        assert_same_fit(GeneralCMP().fit(X, masked), GeneralCMP().fit(X, y.mask(y > 1)))

    def test_the_data_are_not_changed_and_may_be_read_only(self):
        data = sample()[["x", "y", "level"]].to_numpy(copy=True)
        data.setflags(write=False)
        assert fit(Tobit("x1 ~ x0", left=0, scale="x0", offset="x2"), data).converged_

    def test_columns_that_nothing_reads_may_hold_anything(self):
        frame = sample().assign(notes=[[1]] * 120, when=pd.Timestamp("2020"), bad=np.inf)
        assert_same_fit(fit(Linear("y ~ x"), frame), fit(Linear("y ~ x"), sample()))


class TestText:
    def test_plain_strings_have_no_order(self):
        with pytest.raises(ValueError, match=naming("text", "poor", "Categorical")):
            fit(OrderedProbit("text ~ x"), sample())

    @pytest.mark.parametrize("mark", ["", " ", ".", "nan", "#N/A", "#DIV/0!"])
    @pytest.mark.parametrize(
        "equation",
        [
            Linear("y ~ text"),
            Linear("y ~ C(text)"),
            Linear("y ~ x", errors_by="text"),
            Linear("y ~ x", random={"text": "1"}),
            MultinomialProbit("text ~ x", iia=True),
        ],
        ids=repr,
    )
    def test_a_mark_for_missing_is_not_a_level(self, equation, mark):
        frame = sample().assign(text=lambda f: f.text.mask(f.index < 5, mark))
        with pytest.raises(ValueError, match=naming("text", "missing")):
            fit(equation, frame)

    @pytest.mark.parametrize("pattern", ["{} kg", "${}", "{}%", "({})", " {}\u00a0"])
    def test_decorated_numbers_are_not_made_into_dummies(self, pattern):
        with pytest.raises(ValueError, match=naming("x", "text")):
            fit(Linear("y ~ x"), sample().assign(x=lambda f: f.x.abs().map(pattern.format)))

    def test_numeric_text_is_a_category_on_request(self):
        frame, expected = sample().astype({"level": str}), fit(Linear("y ~ C(level)"), sample())
        assert_same_fit(fit(Linear("y ~ C(level)"), frame), expected)
        assert_same_fit(fit(Linear("y ~ level"), frame.astype({"level": "category"})), expected)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text.replace(",", ";"), ["y", "separator"]),
        (lambda text: text.replace(",", ", "), ["y", "spaces"]),
        (lambda text: "Survey,,,\n" + text, ["y", "header"]),
        (lambda text: text + text, ["x", "text"]),
        (lambda text: text + "Total,1,2,good\n", ["x", "Total"]),
    ],
    ids=["semicolons", "spaces", "title", "second_header", "totals"],
)
def test_a_misread_file_points_at_the_column(change, words):
    frame = pd.read_csv(io.StringIO(change(sample().to_csv(index=False))))
    with pytest.raises(ValueError, match=naming(*words)):
        fit(Linear("y ~ x"), frame)
