"""Terms and queries with functions that are not listed, which are run as Python."""

import pickle
from functools import cache

import formulaic
import numpy as np
import pandas as pd
import pytest

import skcmp
from skcmp import GeneralCMP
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
    frame = pd.DataFrame(rng.standard_normal((200, 2)), columns=["z", "y"])
    return frame.assign(
        x=rng.uniform(1, 5, 200),
        kids=rng.integers(0, 6, 200),
        flags=rng.integers(0, 8, 200),
        sex=rng.choice(["f", "m"], 200),
        grade=pd.Categorical.from_codes(rng.integers(0, 3, 200), ["low", "mid", "high"], True),
        day=pd.date_range("2020-01-01", periods=200, freq="5D"),
    )


def design_of(formula, frame=None):
    table = read_features(sample() if frame is None else frame)
    return learn_design(Expression.parse(formula, table, "The test"), table)


def columns(design, frame):
    return design.matrix(read_features(frame))[1:].T


@pytest.mark.parametrize(
    "formula",
    [
        "x.apply(np.log) + x.map(np.sqrt) + x.pipe(np.exp) + x.transform('sin')",
        "x.map(lambda x: min(x, 3)):sex + grade.apply(lambda grade: grade[0])",
        "np.vectorize(np.log)(x) + np.piecewise(x.values, [x.values < 3], [1, 0])",
        "I(np.vander(x, 3)[:, :2]) + I(z.values[:, None] ** np.arange(1, 3))",
        "kids.rsub(3) + x.combine(z, np.maximum) + x.add(z, fill_value=0)",
        "np.std([x, z], axis=0) + I(np.sort([x, z], axis=0)[0]) + I(divmod(x, 2)[1])",
        "np.maximum(z, np.zeros(len(z))) + I(np.array([x, z]).mean(axis=0))",
        "np.i0(center(x)) + bs(x.apply(np.log), df=4)",
        "I(flags.astype(int) & 3) + I(flags.astype(int) | kids.astype(int))",
        "grade.cat.reorder_categories(['mid', 'low', 'high'])",
        "grade.map({'low': 'c', 'mid': 'a', 'high': 'b'}) + grade.where(z > 0, 'mid')",
        "2:x + z:2.5:x + 3:grade",
    ],
)
def test_names_and_columns_are_formulaics_in_any_batch(formula):
    expected = formulaic.model_matrix(formula, sample()).drop(columns="Intercept")
    design = design_of(formula)
    assert design.names == tuple(expected.columns)
    for rows in (slice(None), slice(7, 8)):
        np.testing.assert_allclose(columns(design, sample()[rows]), expected[rows], atol=1e-12)


@pytest.mark.parametrize(
    "query",
    [
        *("kids.rsub(3) > 0", "day.dt.days_in_month == 31", "day.dt.is_leap_year"),
        *("sex.str.capitalize() == 'F'", "(flags & kids) > 0"),
        *("sex + sex == 'ff'", "day > 20200601"),
    ],
)
def test_a_query_means_what_it_does_in_pandas(query):
    table = read_features(sample())
    holds = Condition.learn(query, table, "The test").holds(table)
    np.testing.assert_array_equal(holds, sample().eval(query, engine="python"))


def test_a_summary_inside_is_that_of_the_training_rows():
    design, x = design_of("x.rsub(x.max())"), sample().x
    np.testing.assert_allclose(columns(design, sample()[:2])[:, 0], x.max() - x[:2])


@pytest.mark.parametrize(
    "term",
    [
        "x.pipe(lambda x: x - x.mean())",
        "x.pipe(lambda x: x.clip(upper=x.quantile(0.999)))",
        "I(x.values[::-1])",
        "I(x - x.skew())",
        "I(x + np.random.rand(200))",
    ],
)
def test_values_that_show_other_rows_are_refused(term):
    with pytest.raises(ValueError, match="other rows"):
        design_of(term)


@pytest.mark.parametrize(
    "term", ["x.pipe(lambda x: x.cummax())", "x.transform('cummin')", "I(x.cummax().rsub(1))"]
)
def test_known_names_are_refused_where_the_values_would_not_show(term):
    with pytest.raises(ValueError, match="other rows"):
        design_of(term, sample().assign(x=1.0))


def test_a_dependence_that_first_shows_on_new_rows_does_not_reach_them():
    """np.vectorize takes its type from the first row, here the integer 0."""
    design = design_of("np.vectorize(lambda x: x if x > 0 else 0)(x)")
    values = columns(design, pd.DataFrame({"x": [-1, 2.5, 0.5]}))
    np.testing.assert_array_equal(values[:, 0], [0, 2.5, 0.5])


def test_code_cannot_write_into_the_data():
    frame = sample().copy()
    design = design_of("np.apply_along_axis(lambda x: np.negative(x, x), 0, x.to_numpy())", frame)
    np.testing.assert_array_equal(columns(design, frame)[:, 0], -sample().x)
    pd.testing.assert_frame_equal(frame, sample())


def test_a_failure_names_the_part_and_the_reason():
    with pytest.raises(ValueError, match=naming("lg", "not defined")):
        design_of("I(lg(x)" + " + z" * 25 + ")")


@pytest.mark.parametrize(
    ("term", "slope"),
    [
        ("kids.apply(np.log1p)", lambda kids: 1 / (1 + kids)),
        ("kids.map(lambda kids: kids >= 2)", np.zeros_like),
        ("kids.map(lambda kids: float(kids == 0))", np.zeros_like),
        ("I((kids + 100).apply(np.floor) ** 2)", np.zeros_like),
        ("kids.map(lambda kids: kids * (kids >= 2))", lambda kids: kids >= 2),
        ("kids.map(lambda kids: kids**2 * (kids > 2.00001))", lambda kids: 2 * kids * (kids > 2)),
        ("kids.map(lambda kids: kids**2 + 1e-5 * (kids > 2))", lambda kids: 2 * kids),
        ("kids.map(lambda kids: max(kids, 2))", lambda kids: np.heaviside(kids - 2, 0.5)),
    ],
)
def test_a_slope_crosses_no_jump(term, slope):
    model = GeneralCMP([Linear(f"y ~ kids + {term}")]).fit(sample())
    weights = np.array([1, np.mean(slope(sample().kids))])
    row = model.margins(sample()).loc["kids"]
    assert row.estimate == pytest.approx(weights @ model.params_.iloc[1:3], rel=1e-4)
    variance = weights @ model.cov_params_.iloc[1:3, 1:3] @ weights
    assert row.std_err == pytest.approx(np.sqrt(variance), rel=1e-3)


def test_an_infinite_slope_is_nan():
    model = GeneralCMP([Linear("y ~ kids.apply(np.sqrt)")]).fit(sample())
    with pytest.warns(UserWarning, match="infinite"):
        assert model.margins(sample()).loc["kids"].isna().all()


@pytest.mark.parametrize(
    "keywords", [{"formula": "y ~ x.rsub(3)"}, {"where": "x.rsub(3) > 0"}, {"scale": "x.rsub(3)"}]
)
def test_it_can_be_pickled_but_not_saved(keywords, tmp_path):
    model = GeneralCMP([Linear(**{"formula": "y ~ z", **keywords})]).fit(sample())
    with pytest.raises(ValueError, match=r"x\.rsub\(3\).*pickle"):
        model.save(tmp_path / "fit.json")
    assert not list(tmp_path.iterdir())
    restored = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(restored.predict(sample()), model.predict(sample()))


def test_a_multiplier_scales_the_slope_and_is_saved(tmp_path):
    GeneralCMP([Linear("y ~ 2:x")]).fit(sample()).save(tmp_path / "fit.json")
    model, slope = skcmp.load(tmp_path / "fit.json"), np.polyfit(sample().x, sample().y, 1)[0]
    assert model.params_["y.x"] == pytest.approx(slope / 2)
    assert model.margins(sample()).estimate["x"] == pytest.approx(slope)
