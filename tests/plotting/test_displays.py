"""What the displays draw, read back from matplotlib's artists."""

import io
import sys

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, StandardScaler

from skcmp import ExtendedProbit, GeneralCMP, IVTobit, MultivariateProbit
from skcmp.equations import Linear, MultinomialProbit, OrderedProbit, Probit
from skcmp.plotting import CoefficientDisplay, CorrelationDisplay, MarginsDisplay, PredictionDisplay

mpl.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    x, z, u, e, v = rng.normal(size=(5, 300))
    t, w, group = 1 * (z + u > 0), 5 + 2 * (z + u), np.arange(300) // 6
    y = x + 0.5 * u + e
    columns = {"x": x, "z": z, "w": w, "t": t, "y": y, "a": 1 * (y > 0), "b": 1 * (z + e + v > 0)}
    effects = rng.normal(size=(2, 50))[:, group]
    columns |= {"o": np.digitize(y, [-1, 1]), "g": group, "r": y + effects[0] + effects[1] * x}
    return pd.DataFrame(columns | {"c": rng.choice(["north", "south", "west"], 300)})


@pytest.fixture(scope="module")
def probits(data):
    return MultivariateProbit().fit(data[["x", "z"]], data[["t", "a", "b"]])


def intervals(bars):
    """The points and the ends of the bars."""
    return bars.lines[0].get_xdata().astype(float), np.array(bars.lines[2][0].get_segments())[
        ..., 0
    ]


def texts(artists):
    return [artist.get_text() for artist in artists]


class TestCoefficients:
    def test_points_and_intervals(self, probits):
        display = CoefficientDisplay.from_estimator(probits, alpha=0.1, terms=["z", "x"])
        assert texts(display.ax_.get_yticklabels()) == ["z", "x"]
        assert texts(display.ax_.get_legend().get_texts()) == ["t", "a", "b"]
        points, ends = intervals(display.errorbars_[1])
        estimate, std_err = (series[["a.z", "a.x"]] for series in (probits.params_, probits.bse_))
        assert_allclose(points, estimate)
        assert_allclose(ends.T, [estimate + norm.ppf(p) * std_err for p in (0.05, 0.95)])
        assert "90%" in display.ax_.get_xlabel()

    def test_split_coefficients_and_alternatives_are_series(self, data):
        split = ExtendedProbit(["x"], treatment="t").fit(data[["x", "t"]], data["a"])
        table = CoefficientDisplay.from_estimator(split).table
        assert list(table.index) == [("a[0]", "x"), ("a[1]", "x")]
        choice = GeneralCMP([MultinomialProbit("c ~ x", iia=True)]).fit(data)
        table = CoefficientDisplay.from_estimator(choice, equation="c[west]").table
        assert list(table["estimate"]) == [choice.params_["c[west].x"]]

    def test_a_flagged_estimate_is_replaced_by_its_reason(self, data):
        X = data[["z"]].assign(rare=data["t"] * (data.index < 30))
        with pytest.warns(UserWarning, match="separation"):
            model = MultivariateProbit().fit(X, data["t"])
        display = CoefficientDisplay.from_estimator(model)
        assert texts(display.ax_.texts) == ["(separated)"]
        assert display.ax_.get_xlim()[1] < model.params_["t.rare"]

    def test_names_are_not_read_as_mathematics_or_hidden(self, data):
        X, y = data[["x"]].set_axis([r"$\nonsense$"], axis=1), data[["a", "b"]].add_prefix("_")
        display = CoefficientDisplay.from_estimator(MultivariateProbit(cov_type=None).fit(X, y))
        display.figure_.savefig(io.BytesIO(), dpi=20)
        assert texts(display.ax_.get_legend().get_texts()) == ["_a", "_b"]
        assert "interval" not in display.ax_.get_xlabel()


class TestCorrelations:
    def test_cells(self, probits):
        display = CorrelationDisplay.from_estimator(probits)
        names = ["rho.t.a", "rho.t.b", "rho.a.b"]
        assert_allclose(display.im_.get_array().compressed(), probits.params_[names])
        expected = [f"{probits.params_[name]:.3f}\n({probits.bse_[name]:.3f})" for name in names]
        assert texts(display.text_) == expected
        assert texts(display.ax_.get_xticklabels()) == ["t", "a"]
        assert texts(display.ax_.get_yticklabels()) == ["a", "b"]

    def test_fixed_and_absent_correlations(self, data):
        regimes = [Linear("y ~ x", where=f"t == {k}", name=f"y{k}") for k in (0, 1)]
        model = GeneralCMP([Probit("t ~ z"), *regimes], constraints="rho.t.y0 = 0.2").fit(data)
        first, _, last = texts(CorrelationDisplay.from_estimator(model).text_)
        assert (first, last) == ("0.200\n(fixed)", "n/a")

    def test_random_effects(self, data):
        model = GeneralCMP([Linear("r ~ x", random={"g": "1 + x"})]).fit(data)
        display = CorrelationDisplay.from_estimator(model, level="g")
        assert_allclose(display.im_.get_array()[0], model.params_["corr.g.r.Intercept.r.x"])
        with pytest.raises(ValueError, match="no correlation to draw"):
            CorrelationDisplay.from_estimator(model)


class TestPredictions:
    def test_the_line_and_band_of_a_linear_model(self, data):
        model = GeneralCMP([Linear("y ~ x + I(x**2) + z")]).fit(data)
        display = PredictionDisplay.from_estimator(model, data, "x", grid_resolution=4)
        grid, line = display.lines_[0].get_data()
        assert_allclose(grid, np.linspace(*np.percentile(data["x"], [5, 95]), 4))
        names = ["y.Intercept", "y.x", model.params_.filter(like="I(").index[0], "y.z"]
        design = np.column_stack([grid**0, grid, grid**2, np.full(4, data["z"].mean())])
        assert_allclose(line, design @ model.params_[names])
        variance = np.diag(design @ model.cov_params_.loc[names, names].to_numpy() @ design.T)
        band = display.bands_[0].get_paths()[0].vertices
        upper = [band[band[:, 0] == value, 1].max() for value in grid]
        assert_allclose(upper, line + norm.ppf(0.975) * np.sqrt(variance), rtol=1e-4)

    def test_a_line_for_each_value_in_at(self, data, probits):
        display = PredictionDisplay.from_estimator(
            probits, data, "x", values=[1, -1, 0], equation="a", at={"z": [0, 2]}
        )
        intercept, x, z = probits.params_[["a.Intercept", "a.x", "a.z"]]
        expected = norm.cdf(intercept + x * np.array([-1, 0, 1]) + 2 * z)
        assert_allclose(display.lines_[1].get_ydata(), expected)
        assert texts(display.ax_.get_legend().get_texts()) == ["z = 0", "z = 2"]
        assert display.ax_.get_ylabel().startswith("P(a = 1)")

    def test_a_category_and_an_ordered_outcome(self, data):
        model = GeneralCMP([OrderedProbit("o ~ x + C(c)")]).fit(data)
        display = PredictionDisplay.from_estimator(model, data, "c")
        assert texts(display.ax_.get_xticklabels()) == ["north", "south", "west"]
        south = [line.get_ydata()[1] for line in display.lines_]
        assert_allclose(south, model.predict_proba(data.assign(c="south")).mean(axis=0))

    @pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas, np.array])
    def test_a_pipelines_terms_move_with_the_column(self, data, container):
        X, feature = container(data[["x", "z"]]), 0
        pipeline = make_pipeline(PolynomialFeatures(include_bias=False), MultivariateProbit())
        pipeline.fit(X, data["a"])
        display = PredictionDisplay.from_estimator(pipeline, X, feature, values=[-1, 0.5, 2])
        moved = container(data[["x", "z"]].assign(x=0.5))
        expected = pipeline.predict_proba(moved)[:, 1].mean()
        assert display.lines_[0].get_ydata()[1] == pytest.approx(expected)
        assert_allclose(np.asarray(X), data[["x", "z"]])

    def test_a_category_that_a_pipeline_encodes(self, data):
        X = data[["x", "c"]].astype({"c": "category"})
        encoder = make_column_transformer(
            (OneHotEncoder(drop="first"), ["c"]), ("passthrough", [0])
        )
        pipeline = make_pipeline(encoder, MultivariateProbit()).fit(X, data["a"])
        display = PredictionDisplay.from_estimator(pipeline, X, "c")
        expected = pipeline.predict_proba(X.assign(c="west"))[:, 1].mean()
        assert display.lines_[0].get_ydata()[2] == pytest.approx(expected)

    def test_scaling_changes_nothing_for_an_endogenous_regressor(self, data):
        X, y = data[["x", "w", "z"]], data["y"].clip(0)
        plain, scaled = IVTobit([1], [2]), make_pipeline(StandardScaler(), IVTobit([1], [2]))
        tables = [
            PredictionDisplay.from_estimator(model.fit(X, y), X, "w", grid_resolution=3).table
            for model in (plain, scaled)
        ]
        pd.testing.assert_frame_equal(*tables, rtol=1e-3)
        mixing = make_pipeline(
            PolynomialFeatures(interaction_only=True, include_bias=False),
            IVTobit([1], [2], covariance="independent"),
        ).fit(X, y)
        with pytest.raises(ValueError, match="mixes"):
            PredictionDisplay.from_estimator(mixing, X, "w")


class TestMargins:
    def test_average_slopes_of_a_probit(self, data, probits):
        X = data[["x", "z"]]
        display = MarginsDisplay.from_estimator(probits, X, equation="a")
        slopes = probits.params_[["a.x", "a.z"]].to_numpy()
        density = norm.pdf(probits.params_["a.Intercept"] + X @ slopes).mean()
        assert_allclose(intervals(display.errorbars_[0])[0], density * slopes, rtol=1e-5)
        assert display.ax_.get_xlabel().startswith("Effect on P(a = 1)")

    def test_any_frame_of_effects_draws_on_given_axes(self, data):
        effects = GeneralCMP([Linear("y ~ x + t")]).fit(data).treatment_effects(data, "t")
        figure, ax = plt.subplots()
        display = MarginsDisplay(effects).plot(ax, color="red", ms=3)
        assert (display.ax_, display.figure_) == (ax, figure)
        assert display.errorbars_[0].lines[0].get_markersize() == 3
        assert_allclose(intervals(display.errorbars_[0])[1], effects[["ci_lower", "ci_upper"]])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda m, X: CoefficientDisplay.from_estimator(m, equation="ab"), "'ab'"),
        (lambda m, X: CoefficientDisplay.from_estimator(m, terms=["xx"]), "'xx'"),
        (lambda m, X: CoefficientDisplay.from_estimator(m, alpha=95), "alpha"),
        (lambda m, X: CoefficientDisplay.from_estimator(LinearRegression()), "skcmp estimator"),
        (lambda m, X: CorrelationDisplay.from_estimator(m, level="g"), "'residual'"),
        (lambda m, X: MarginsDisplay.from_estimator(m, X, at="rows"), "rows"),
        (lambda m, X: MarginsDisplay(X).plot(), "'estimate'"),
        (lambda m, X: PredictionDisplay.from_estimator(m, X, "w"), "'w'"),
        (lambda m, X: PredictionDisplay.from_estimator(m, X, ["x", "z"]), "one column"),
        (lambda m, X: PredictionDisplay.from_estimator(m, X, "x", at={"x": 1}), "is the feature"),
        (lambda m, X: PredictionDisplay.from_estimator(m, X, "x", values=[]), "values"),
        (lambda m, X: PredictionDisplay.from_estimator(m, X, "x", grid_resolution=1), "grid_res"),
    ],
)
def test_bad_arguments_are_named_and_leave_no_figure(data, probits, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(probits, data)
    assert not plt.get_fignums()


def test_an_unfitted_estimator_is_refused():
    with pytest.raises(NotFittedError):
        CoefficientDisplay.from_estimator(MultivariateProbit())


def test_the_error_without_matplotlib_says_what_to_install(probits, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        CorrelationDisplay.from_estimator(probits)


@pytest.mark.parametrize("kind", ["intervals", "dates"])
def test_a_prediction_by_levels_of_any_type(data, kind):
    bands = pd.cut(data.z, [-9, -0.5, 0.5, 9])
    dates = pd.to_datetime(bands.cat.codes.map("202{}-01-01".format)).astype("M8[ns]")
    data = data.assign(level=bands if kind == "intervals" else dates)
    model = GeneralCMP([Probit("a ~ C(level)")]).fit(data)
    display = PredictionDisplay.from_estimator(model, data, "level")
    shares = data.groupby("level", observed=True).a.mean()
    assert_allclose(display.lines_[0].get_ydata(), shares, atol=1e-6)
    assert display.ax_.get_xticklabels()[1].get_text() in ("(-0.5, 0.5]", "2021-01-01")


def test_margins_by_group_and_equation(data):
    X = data[["x", "z", "t"]]
    model = MultivariateProbit().fit(X, data[["a", "b"]])
    options = {"equation": "*", "over": "t", "effect": "semielasticity", "features": ["x"]}
    display = MarginsDisplay.from_estimator(model, X, alpha=0.1, **options)
    pd.testing.assert_frame_equal(display.table, model.margins(X, alpha=0.1, **options))
    assert display.ax_.get_legend().get_texts()[1].get_text() == "t = 0, b"
    assert display.label == "Semielasticity of P(a = 1), P(b = 1) (90% interval)"
