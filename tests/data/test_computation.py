"""Terms and queries work row by row, and their columns are those that other programs make."""

import itertools
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import formulaic
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

from skcmp import GeneralCMP
from skcmp._data.column import Column
from skcmp._data.condition import Condition
from skcmp._data.containers import read_features
from skcmp._data.design import learn_design
from skcmp._data.expression import Expression
from skcmp.equations import Linear
from support.assertions import naming

pytestmark = pytest.mark.filterwarnings("error")


@cache
def sample():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((90, 3)), columns=["x", "z", "y"])
    return frame.assign(
        year=rng.integers(2015, 2020, 90),
        age=rng.integers(18, 70, 90),
        income=rng.lognormal(10, 1, 90) * (rng.random(90) > 0.4),
        region=rng.choice(["east", "north", "west"], 90),
        sex=rng.choice(["f", "m"], 90),
        urban=frame.z > 0,
        owner=frame.x > -0.5,
    )


def design_of(formula, frame=None):
    table = read_features(sample() if frame is None else frame)
    return learn_design(Expression.parse(formula, table, "The test"), table)


def columns(design, frame):
    return design.matrix(read_features(frame))[1:].T


def condition_of(query):
    return Condition.learn(query, read_features(sample()), "The test")


class TestAgainstFormulaic:
    def check(self, formula):
        expected = formulaic.model_matrix(formula, sample()).drop(
            columns="Intercept", errors="ignore"
        )
        design = design_of(formula)
        assert design.names == tuple(expected.columns), formula
        np.testing.assert_allclose(columns(design, sample()), expected, atol=1e-12)

    @pytest.mark.parametrize(
        "formula",
        [
            "C(year, Sum) * x + C(region, Helmert):sex",
            "0 + C(year, Poly) + C(region, contr.SAS) + C(sex, Diff)",
            "C(region, [[1, 0], [0, 1], [2, 2]]) + C(sex, levels=['m', 'f'])",
            "bs(x, df=5):sex + bs(z, df=4, include_intercept=True) + bs(income, df=7)",
            "cr(x, df=3, constraints='center') + cc(z, df=3) + poly(year, 3) + scale(log(age))",
            "region.str.upper() + year.map({2015: 1, 2016: 1, 2017: 2, 2018: 4, 2019: 8})",
            "np.max([x, z], axis=0) + x.clip(upper=z) + I(age % 7) + year.replace(2015, 0)",
        ],
    )
    def test_contrasts_and_transforms(self, formula):
        self.check(formula)

    def test_which_factors_lose_a_level(self):
        factors, rng = ["region", "sex", "C(urban)", "x"], np.random.default_rng(0)
        terms = [":".join(term) for n in (1, 2, 3) for term in itertools.permutations(factors, n)]
        for _ in range(8):
            self.check(" + ".join([rng.choice(["0", "1"]), *rng.choice(terms, 4)]))


class TestOtherRows:
    @pytest.mark.parametrize(
        ("term", "by_hand"),
        [
            ("I(year - year.min())", lambda f: f.year - 2015),
            ("I(x / np.std(x))", lambda f: f.x / np.std(f.x)),
            ("I(z > z.quantile(0.25))", lambda f: f.z > f.z.quantile(0.25)),
            ("I(x - x[sex == 'f'].mean())", lambda f: f.x - f.x[f.sex == "f"].mean()),
            ("I(age / max(age))", lambda f: f.age / f.age.max()),
            ("I(center(x) * center(x))", lambda f: (f.x - f.x.mean()) ** 2),
            (
                "np.digitize(x, np.quantile(x, [0.2, 0.7]))",
                lambda f: pd.qcut(f.x, [0, 0.2, 0.7, 1], labels=False),
            ),
        ],
    )
    def test_a_summary_is_that_of_the_training_rows(self, term, by_hand):
        design, expected = design_of(term), by_hand(sample()).to_numpy(float)
        for rows in (slice(None), slice(5, 6), slice(40, 50)):
            np.testing.assert_allclose(columns(design, sample()[rows])[:, 0], expected[rows])

    def test_a_query_keeps_its_median(self):
        frame = sample().assign(x=lambda f: f.x.mask(f.z > 1))
        query = Condition.learn("z > z.median() and x < 9", read_features(frame), "The test")
        expected = (frame.z > frame.z.median()) & frame.x.notna()
        high = frame.z > -0.2
        np.testing.assert_array_equal(query.holds(read_features(frame[high])), expected[high])

    @pytest.mark.parametrize(
        "part",
        [
            *("x.rank()", "x.shift()", "lag(x)", "x.cumsum()", "np.sort(x)", "x.diff()"),
            *("x.rolling(2).mean()", "x.groupby(sex).transform('mean')", "x.groupby(sex).mean()"),
            *("x[::-1]", "x.iloc[0] + x", "x + np.arange(90)", "x.isin(z)", "x.duplicated()"),
            *("np.maximum.accumulate(x)", "np.digitize(x, z)", "x.expanding().quantile(0.5)"),
        ],
    )
    def test_all_else_is_refused_even_where_it_would_not_show(self, part):
        table = read_features(sample().assign(x=1.0))
        with pytest.raises(ValueError, match="other rows"):
            design_of(f"I({part})", sample().assign(x=1.0))
        with pytest.raises(ValueError, match="other rows"):
            Condition.learn(f"({part}) > 0", table, "The test")


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("exp10(x)", lambda f: 10**f.x),
        ("I(urban & ~owner)", lambda f: f.urban & ~f.owner),
        ("I(urban + owner)", lambda f: 1 * f.urban + 1 * f.owner),
        ("I((x > 0) + (z > 0))", lambda f: 1 * (f.x > 0) + 1 * (f.z > 0)),
        ("I(20 < age <= 40)", lambda f: f.age.between(21, 40)),
    ],
)
def test_arithmetic_and_logic(term, by_hand):
    np.testing.assert_allclose(columns(design_of(term), sample())[:, 0], 1.0 * by_hand(sample()))


@pytest.mark.parametrize("query", ["(age and one) or urban", "not (age & one)", "age & one | one"])
def test_the_bits_of_integers_are_no_condition(query):
    table = read_features(sample().assign(one=1))
    with pytest.raises(ValueError, match="true or false"):
        Condition.learn(query, table, "The test")


def test_and_in_a_term_is_never_of_bits():
    with pytest.raises(ValueError, match="true or false"):
        design_of("I(age.astype(int) and year.astype(int))")


def test_a_function_cannot_write_into_a_column():
    with pytest.raises(ValueError, match=naming("maximum", 2, 3)):
        design_of("np.maximum(x, z, y)")


@pytest.mark.parametrize(
    "query",
    [
        *("x > 0 & z > 0 | urban", "not owner", "-1 < x < 1", "year == [2015, 2017]"),
        *("region not in ('east',)", "'f' == sex", "abs(x) < sqrt(age) / 9", "age % 2 == 1"),
        *("region.str.startswith('n')", "age.between(25, 54, inclusive='left')", "~x.isna()"),
    ],
)
def test_a_query_means_what_it_does_in_pandas(query):
    holds = condition_of(query).holds(read_features(sample()))
    np.testing.assert_array_equal(holds, sample().eval(query, engine="python"))


def test_a_query_may_list_thousands_of_values():
    holds = condition_of(f"age in {list(range(0, 6000, 2))}").holds(read_features(sample()))
    np.testing.assert_array_equal(holds, sample().age % 2 == 0)


def test_whole_numbers_as_text_have_no_decimals():
    holds = condition_of("year.astype(str).str[-1] == '7'").holds(read_features(sample()))
    np.testing.assert_array_equal(holds, sample().year == 2017)


def test_the_parts_and_thresholds_of_a_query():
    query = condition_of("age.between(25, 54) & (sex == 'f' | 60 <= age) and z > z.max() - 1")
    assert [part.columns for part in query.conjuncts()] == [("age",), ("sex", "age"), ("z",)]
    assert query.thresholds("age") == [25, 54, 60]
    assert query.thresholds("z") == [sample().z.max() - 1]


class TestSplines:
    @pytest.mark.parametrize(("column", "n_ties"), [("x", 0), ("income", 1)])
    def test_they_extend_as_scipys_do(self, column, n_ties):
        values = sample()[column]
        inner = np.quantile(values, [0.25, 0.5, 0.75])[n_ties:]
        knots = np.r_[[values.min()] * 4, inner, [values.max()] * 4]
        outside = np.array([values.min() - values.std(), values.max() + values.std()])
        basis = columns(design_of(f"bs({column}, df=6)"), pd.DataFrame({column: outside}))
        expected = BSpline(knots, np.eye(len(knots) - 4), 3)(outside)
        np.testing.assert_allclose(basis, expected[:, -6:], atol=1e-9)

    def test_a_natural_spline_extends_as_a_line(self):
        basis = columns(design_of("cr(x, df=4)"), pd.DataFrame({"x": [5.0, 7.0, 9.0]}))
        np.testing.assert_allclose(np.diff(basis, 2, axis=0), 0, atol=1e-12)
        assert np.abs(np.diff(basis, axis=0)).max() > 0.1

    @pytest.mark.parametrize("spline", ["bs", "cr"])
    def test_the_formula_may_say_otherwise(self, spline):
        far, edge = (pd.DataFrame({"x": [value]}) for value in (9, sample().x.max()))
        clipped = design_of(f"{spline}(x, df=4, extrapolation='clip')")
        np.testing.assert_allclose(columns(clipped, far), columns(clipped, edge), atol=1e-12)
        with pytest.raises(ValueError, match="bounds"):
            columns(design_of(f"{spline}(x, df=4, extrapolation='raise')"), far)


@pytest.mark.parametrize(
    ("term", "slope"),
    [
        ("I(age * (age >= 30))", lambda age: age >= 30),
        ("I(age.between(25, 54))", np.zeros_like),
        ("I((age / 10).astype(int))", np.zeros_like),
        ("I(age % 10)", np.ones_like),
        ("np.where(age - 30, age, 0)", lambda age: age != 30),
        ("bs(age, degree=1, extrapolation='raise')", lambda age: 1 / np.ptp(age)),
    ],
)
def test_a_column_moved_from_its_anchor_crosses_no_jump(term, slope):
    design, table, age = design_of(term), read_features(sample()), sample().age.to_numpy(float)
    above, below = (
        design.matrix_with_gaps(table.assign(Column("age", age + step, anchor=age)), [0])[0]
        for step in (0.01, -0.01)
    )
    np.testing.assert_allclose((above - below) / 0.02, 1.0 * slope(age), atol=1e-9)


def test_terms_are_the_same_only_if_they_learned_the_same():
    formula = "x + scale(x) + region"
    whole, part = design_of(formula), design_of(formula, sample().query("region != 'north'"))
    assert whole.term_definition(0) == part.term_definition(0)
    assert whole.term_definition(1) != part.term_definition(1)
    assert whole.term_definition(3) == part.term_definition(2) != whole.term_definition(2)


def test_predicting_in_threads_leaves_the_warning_filters_alone():
    frame = sample().astype({"year": "Int64"})
    equation = Linear("y ~ scale(x) + region + C(year) + z.astype(int)", where="sex == 'f'")
    model = GeneralCMP([equation]).fit(frame)
    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(model.predict, [frame] * 60))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before
