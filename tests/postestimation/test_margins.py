"""Margins against formulas written out, and their standard errors against the delta method."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from skcmp import GeneralCMP, HeckmanSelection
from skcmp.equations import Linear, OrderedProbit, Probit, Tobit
from support.known import known
from support.samples import correlated_normals, selection_sample

N_ROWS = 500


def assert_agrees(table, model, function):
    """`function` maps the parameters to the table's estimates."""
    values, columns = model.params_, []
    for name, step in (1e-3 * model.bse_).items():
        shift = step * (values.index == name)
        columns.append(
            (np.ravel(function(values + shift)) - np.ravel(function(values - shift))) / (2 * step)
        )
    gradient = np.array(columns).T
    std_err = np.sqrt(np.diag(gradient @ model.cov_params_.to_numpy() @ gradient.T))
    np.testing.assert_allclose(
        np.ravel(table["estimate"]), np.ravel(function(values)), rtol=1e-5, atol=1e-8
    )
    np.testing.assert_allclose(np.ravel(table["std_err"]), std_err, rtol=1e-3, atol=1e-7)


def slope(function, X, name):
    """On each row; `function` takes a dict of columns."""
    X = {column: np.asarray(values) for column, values in X.items()}
    return (function(X | {name: X[name] + 1e-4}) - function(X | {name: X[name] - 1e-4})) / 2e-4


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    x, z, v = generator.standard_normal((3, N_ROWS))
    u, e = correlated_normals(generator, N_ROWS, [[1, 0.5], [0.5, 1]])
    frame = pd.DataFrame(
        {"x": x, "z": z, "v": v, "w": z + u, "flag": generator.random(N_ROWS) < 0.3}
    )
    frame["g"] = generator.choice(["a", "b", "c"], N_ROWS, p=[0.5, 0.3, 0.2])
    frame["h"], frame["kids"] = generator.choice(["p", "q"], N_ROWS), generator.poisson(1, N_ROWS)
    latent = 0.5 * x + 0.4 * frame.w + 0.5 * (frame.g == "b") + e
    return frame.assign(
        y=1 * (latent > 0), rank=np.searchsorted([-0.5, 0.7], latent), top=latent.clip(0)
    )


class TestProbit:
    @pytest.fixture(scope="class")
    @classmethod
    def model(cls, data):
        return GeneralCMP([Probit("y ~ x + I(x**2) + z + flag + g + x:z")]).fit(data)

    @staticmethod
    def chance(p, X):
        x, z = X["x"], X["z"]
        index = p["y.Intercept"] + p["y.x"] * x + p["y.I(x ** 2)"] * x**2 + p["y.x:z"] * x * z
        index = index + p["y.z"] * z + p["y.flag"] * X["flag"]
        return norm.cdf(index + p["y.g[T.b]"] * X["b"] + p["y.g[T.c]"] * X["c"])

    def effects(self, p, X):
        """Shape (rows, effects)."""
        X = {name: np.asarray(values) for name, values in X.items()}
        slopes = [slope(partial(self.chance, p), X, name) for name in ("x", "z")]
        flag = self.chance(p, X | {"flag": 1}) - self.chance(p, X | {"flag": 0})
        base = X | {"b": 0, "c": 0}
        levels = [self.chance(p, base | {name: 1}) - self.chance(p, base) for name in "bc"]
        return np.column_stack([*slopes, flag, *levels])

    @staticmethod
    def coded(data):
        return data[["x", "z", "flag"]].join(pd.get_dummies(data.g)).astype(float)

    @pytest.mark.parametrize("weights", [None, np.arange(N_ROWS) % 3])
    def test_overall_and_at_the_mean(self, model, data, weights):
        X = self.coded(data)
        table = model.margins(data, sample_weight=weights)
        assert list(table.index) == ["x", "z", "flag", "g[b]", "g[c]"]
        assert_agrees(table, model, lambda p: np.average(self.effects(p, X), 0, weights))
        means = pd.DataFrame([np.average(X, 0, weights)], columns=X.columns)
        table = model.margins(data, at="mean", sample_weight=weights)
        assert_agrees(table, model, lambda p: self.effects(p, means))

    def test_each_row(self, model, data):
        table = model.margins(data.iloc[3:6], at="rows")
        assert table.index.names == ["row", "feature"]
        assert table.index[5] == (4, "x")
        assert_agrees(table, model, lambda p: self.effects(p, self.coded(data).iloc[3:6]))

    def test_at_values(self, model, data):
        X, at = self.coded(data).assign(b=1, c=0, flag=1), {"x": [-1, 2], "g": "b", "flag": True}
        table = model.margins(data, at=at)
        assert table.index.names == ["x", "feature"]
        assert_agrees(
            table, model, lambda p: [self.effects(p, X.assign(x=x)).mean(0) for x in (-1, 2)]
        )
        levels = model.margins(data, at=at, effect="level")
        assert list(levels.index) == [-1, 2]
        assert_agrees(
            levels, model, lambda p: [self.chance(p, X.assign(x=x)).mean() for x in (-1, 2)]
        )

    def test_the_level(self, model, data):
        table = model.margins(data, effect="level")
        assert_agrees(table, model, lambda p: self.chance(p, self.coded(data)).mean())

    @pytest.mark.parametrize(
        ("keywords", "message"),
        [
            ({"at": "median"}, "not valid"),
            ({"at": {"w": 1}}, "no regressor"),
            ({"at": {"g": "d"}}, "one of 'a', 'b', 'c'"),
            ({"at": {"x": []}}, "a list of values"),
            ({"at": "rows", "sample_weight": np.ones(N_ROWS)}, "nothing is averaged"),
            ({"effect": "level", "features": ["x"]}, "does not apply"),
            ({"features": ["y"]}, "is predicted"),
            ({"event": {"y": 1}, "kind": "linear"}, "do not apply"),
            ({"kind": "linear_se"}, "kind='linear'"),
        ],
    )
    def test_refusals(self, model, data, keywords, message):
        with pytest.raises(ValueError, match=message):
            model.margins(data, **keywords)


def test_categories_at_their_means_multiply_their_shares(data):
    model = GeneralCMP([Linear("w ~ h * g + x:h")]).fit(data)
    cells = pd.MultiIndex.from_product([["p", "q"], ["a", "b", "c"]], names=["h", "g"]).to_frame()
    shares = cells.h.map(data.h.value_counts(normalize=True)) * cells.g.map(
        data.g.value_counts(normalize=True)
    )
    expected = shares @ model.predict(cells.assign(x=data.x.mean()))
    assert model.margins(data, at="mean", effect="level").estimate.item() == pytest.approx(expected)


def test_a_slope_stays_within_a_spline_s_range(data):
    spline = GeneralCMP([Linear("w ~ bs(x, df=3)")]).fit(data)
    cubic = GeneralCMP([Linear("w ~ x + I(x**2) + I(x**3)")]).fit(data)
    pd.testing.assert_frame_equal(spline.margins(data), cubic.margins(data), rtol=1e-3)


def test_contrasts_are_among_the_levels_that_the_equation_saw(data):
    model = GeneralCMP([Probit("y ~ g"), Linear("v ~ g + x", where="g != 'a'")]).fit(data)
    assert list(model.margins(data, equation="y", features=["g"]).index) == ["g[b]", "g[c]"]
    table = model.margins(data.query("g != 'a'"), equation="v", features=["g"])
    assert_agrees(table, model, lambda p: p["v.g[T.c]"])


def test_every_effect_leaves_out_the_same_rows(data):
    model = GeneralCMP([Probit("y ~ x + g")], missing="drop").fit(data)
    gappy = data.assign(g=data.g.mask(data.x > 0.5), x=data.x.mask(data.z > 1))
    for at in ("overall", "mean"):
        pd.testing.assert_frame_equal(
            model.margins(gappy, at=at), model.margins(gappy.dropna(), at=at), rtol=1e-4
        )
    rows = model.margins(gappy, at="rows").estimate.unstack()
    np.testing.assert_array_equal(rows.isna().all(axis=1), gappy.isna().any(axis=1))


def test_without_a_covariance_there_are_no_standard_errors(data):
    table = GeneralCMP([Probit("y ~ x + z")], cov_type=None).fit(data).margins(data)
    assert table.estimate.notna().all()
    assert table.std_err.isna().all()


def test_an_ordered_outcome_has_a_margin_for_each_class(data):
    model = GeneralCMP([OrderedProbit("rank ~ x + z")]).fit(data)

    def expected(p):
        index = (p["rank.x"] * data.x + p["rank.z"] * data.z).to_numpy()
        edges = np.array([-np.inf, p["cut.rank.1"], p["cut.rank.2"], np.inf])
        return np.outer(
            -np.diff(norm.pdf(edges[:, None] - index).mean(axis=1)), p[["rank.x", "rank.z"]]
        )

    table = model.margins(data)
    assert table.index.names == ["outcome", "feature"]
    assert_agrees(table, model, expected)


@pytest.mark.parametrize("kind", ["response", "truncated", "linear"])
def test_a_tobit_with_a_scale_and_an_offset(data, kind):
    model = GeneralCMP([Tobit("top ~ x + z", left=0, scale="z", offset="v")]).fit(data)

    def mean(p, X):
        index = p["top.Intercept"] + p["top.x"] * X["x"] + p["top.z"] * X["z"] + X["v"]
        sd = p["sigma.top"] * np.exp(p["scale.top.z"] * X["z"])
        above = index + sd * norm.pdf(index / sd) / norm.cdf(index / sd)
        return {"response": above * norm.cdf(index / sd), "truncated": above, "linear": index}[kind]

    def expected(p):
        return [slope(lambda X: mean(p, X), data, name).mean() for name in ("x", "z", "v")]

    assert_agrees(model.margins(data, kind=kind), model, expected)


def test_a_column_that_is_also_an_event_s_limit(data):
    model = GeneralCMP([Linear("w ~ x + z")]).fit(data)

    def expected(p):
        gap = p["w.Intercept"] + p["w.x"] * data.x + (p["w.z"] - 1) * data.z
        return (
            norm.pdf(gap / p["sigma.w"]).mean() / p["sigma.w"] * np.array([p["w.x"], p["w.z"] - 1])
        )

    assert_agrees(model.margins(data, event={"w": ("z", None)}), model, expected)


class TestEndogenousRegressor:
    @pytest.fixture(scope="class")
    @classmethod
    def model(cls, data):
        return GeneralCMP([Linear("w ~ x + z"), Probit("y ~ x + w")]).fit(data)

    @staticmethod
    def first_stage(p, X):
        return p["w.Intercept"] + p["w.x"] * X.x + p["w.z"] * X.z

    @pytest.mark.parametrize("given", ["auto", ()])
    def test_its_error_stays_where_it_was(self, model, data, given):
        def expected(p):
            rho = p["rho.w.y"] if given else 0
            index = p["y.Intercept"] + p["y.x"] * data.x + p["y.w"] * data.w
            index, sd = (
                index + rho * (data.w - self.first_stage(p, data)) / p["sigma.w"],
                np.sqrt(1 - rho**2),
            )
            return norm.pdf(index / sd).mean() / sd * np.array([p["y.x"], 0, p["y.w"]])

        assert_agrees(model.margins(data, given=given), model, expected)

    def test_without_it_the_effects_are_total(self, model, data):
        def expected(p):
            b, sigma = p["y.w"], p["sigma.w"]
            index = p["y.Intercept"] + p["y.x"] * data.x + b * self.first_stage(p, data)
            sd = np.sqrt(1 + (b * sigma) ** 2 + 2 * b * sigma * p["rho.w.y"])
            return (
                norm.pdf(index / sd).mean() / sd * np.array([p["y.x"] + b * p["w.x"], b * p["w.z"]])
            )

        assert_agrees(model.margins(data[["x", "z"]]), model, expected)

    def test_a_cause_of_a_held_outcome_cannot_move(self, model, data):
        with pytest.raises(ValueError, match="'w' is predicted, yet"):
            model.margins(data, equation="w", given=["y"])


@pytest.mark.parametrize(
    "first", [Linear("w ~ z"), Tobit("w ~ z", left=-1)], ids=["linear", "tobit"]
)
def test_total_effects_through_quadrature(data, first):
    data = data.assign(w=data.w.clip(-1))
    model = GeneralCMP([first, Linear("top ~ w + w:x")]).fit(data)
    X = data[["x", "z"]].iloc[:20]

    def mean(p, X):
        w, sd = p["w.Intercept"] + p["w.z"] * X["z"], p["sigma.w"]
        if isinstance(first, Tobit):
            w = -1 + (w + 1) * norm.cdf((w + 1) / sd) + sd * norm.pdf((w + 1) / sd)
        return (p["top.w"] + p["top.w:x"] * X["x"]) * w

    def expected(p):
        return [slope(partial(mean, p), X, name).mean() for name in X]

    assert_agrees(model.margins(X), model, expected)


@pytest.mark.parametrize(
    "keywords", [{}, {"given": {"selection": 1}}, {"kind": "expected"}], ids=str
)
def test_heckman(keywords):
    X, y = selection_sample(N_ROWS)
    X = X.assign(v=np.cos(X.index))
    model = HeckmanSelection(["x", "v"]).fit(X, y)

    def mean(p, X):
        index = p["selection.Intercept"] + sum(p[f"selection.{name}"] * X[name] for name in X)
        bias = p["rho.selection.y"] * p["sigma.y"] * norm.pdf(index) / norm.cdf(index)
        value = p["y.Intercept"] + p["y.x"] * X["x"] + p["y.v"] * X["v"] + bias * bool(keywords)
        return value * norm.cdf(index) if "kind" in keywords else value

    def expected(p):
        return [slope(partial(mean, p), X, name).mean() for name in X]

    assert_agrees(model.margins(X, **keywords), model, expected)
    alone = model.margins(X, features=["x"], **keywords)
    assert_agrees(alone, model, lambda p: expected(p)[0])


class TestSimultaneous:
    """a* = 0.5 b* + x + u, seen exactly, and b* = -0.6 a* + z + e, seen by its sign."""

    EQUATIONS = (Linear("a ~ latent(b) + x - 1"), Probit("b ~ latent(a) + z - 1"))

    @staticmethod
    def solve(x, z, errors):
        a, b = np.linalg.solve([[1, -0.5], [0.6, 1]], np.array([x, z]) + errors)
        return pd.DataFrame({"x": x, "z": z, "a": a, "b": 1 * (b > 0)})

    @pytest.fixture(scope="class")
    @classmethod
    def draws(cls):
        generator = np.random.default_rng(0)
        x, z = np.tile(generator.standard_normal((2, 400)), 1000)
        return x, z, correlated_normals(generator, len(x), [[1, 0.3], [0.3, 1]])

    @pytest.mark.parametrize(
        ("keywords", "outcome"),
        [
            ({"equation": "a"}, "a"),
            ({"equation": "b"}, "b"),
            ({"event": {"a": (0, None), "b": 1}}, "(a > 0) * b"),
        ],
    )
    def test_margins_equal_differences_of_the_structural_simulation(self, draws, keywords, outcome):
        x, z, errors = draws
        sample = self.solve(x[:400], z[:400], errors[:, :400])
        parameters = {
            "a.latent(b)": 0.5,
            "a.x": 1,
            "b.latent(a)": -0.6,
            "b.z": 1,
            "sigma.a": 1,
            "rho.a.b": 0.3,
        }
        table = known(self.EQUATIONS, sample, parameters).margins(sample, **keywords)
        for name, (dx, dz) in {"x": (0.1, 0), "z": (0, 0.1)}.items():
            up, down = (self.solve(x + s * dx, z + s * dz, errors).eval(outcome) for s in (1, -1))
            change = (up - down) / 0.2
            assert table.estimate[name] == pytest.approx(change.mean(), abs=4 * change.sem() + 5e-4)

    def test_the_reduced_form(self, draws):
        x, z, errors = draws
        model = GeneralCMP(self.EQUATIONS).fit(self.solve(x[:400], z[:400], errors[:, :400]))

        def expected(p):
            structure = [[1, -p["a.latent(b)"]], [-p["b.latent(a)"], 1]]
            return np.linalg.solve(structure, np.diag([p["a.x"], p["b.z"]]))

        assert_agrees(model.reduced_form().loc[["a.x", "a.z", "b.x", "b.z"]], model, expected)
        X = pd.DataFrame({"x": x[:9], "z": z[:9]})
        assert_agrees(
            model.margins(X, equation="b", kind="linear"), model, lambda p: expected(p)[1]
        )
