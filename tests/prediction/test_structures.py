"""Predictions through interactions, regimes, latent terms, random effects and many dimensions."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from skcmp import HeckmanSelection, MultivariateProbit
from skcmp.equations import Latent, Linear, Probit, Tobit
from support.known import assert_is_conditional_mean, grid, known
from support.samples import correlated_normals, selection_sample

N_ROWS = 60_000
FIRST = {"w.Intercept": 0.2, "w.z": 0.8, "sigma.w": 1.0}


def endogenous(right, terms):
    """w = 0.2 + 0.8 z + u, and a probit in these terms, each with the coefficient 0.7."""
    generator, data = grid(N_ROWS)
    u, e = correlated_normals(generator, N_ROWS, [[1, 0.5], [0.5, 1]])
    data["w"] = 0.2 + 0.8 * data.z + u
    data["y"] = 1 * (0.7 * sum(term(data) for term in terms.values()) + e > 0)
    parameters = FIRST | {f"y.{name}": 0.7 for name in terms} | {"rho.w.y": 0.5}
    return known([Linear("w ~ z"), Probit(f"y ~ {right} - 1")], data, parameters), data


def success(model, **keywords):
    return lambda X: model.predict_proba(X, equation="y", **keywords)[:, 1]


class TestAbsentRegressor:
    @pytest.mark.parametrize(
        ("right", "terms"),
        [
            ("w + w:x", {"w": lambda d: d.w, "w:x": lambda d: d.w * d.x}),
            ("I(w**2)", {"I(w ** 2)": lambda d: d.w**2}),
            ("I(1 * (w > 0.5))", {"I(1 * (w > 0.5))": lambda d: d.w > 0.5}),
            ("np.abs(w)", {"np.abs(w)": lambda d: d.w.abs()}),
        ],
    )
    def test_is_integrated_through_any_term(self, right, terms):
        model, data = endogenous(right, terms)
        assert_is_conditional_mean(success(model), data[["x", "z"]], data.y)
        rows = data.w > 1
        assert_is_conditional_mean(
            success(model, given={"w": (1, None)}), data[["x", "z"]], data.y, rows
        )

    def test_a_square_has_its_exact_mean(self):
        _, data = endogenous("w", {"w": lambda d: d.w})
        equations = [Linear("w ~ z"), Linear("y ~ I(w**2) - 1")]
        parameters = FIRST | {"y.I(w ** 2)": 1.0, "sigma.y": 1.0, "rho.w.y": 0.5}
        X = data[["z"]].iloc[:5]
        predicted = known(equations, data, parameters).predict(X, equation="y")
        np.testing.assert_allclose(predicted, (0.2 + 0.8 * X.z) ** 2 + 1, rtol=1e-8)

    def test_a_jump_that_cannot_be_located_is_refused(self):
        model, data = endogenous("I(1 * (w > x))", {"I(1 * (w > x))": lambda d: d.w > d.x})
        with pytest.raises(ValueError, match="'w' cannot be integrated out accurately"):
            success(model)(data[["x", "z"]].iloc[:20])


class TestRegimes:
    @pytest.fixture(scope="class")
    @classmethod
    def switching(cls):
        generator, data = grid(N_ROWS)
        u, e0, e1 = correlated_normals(
            generator, N_ROWS, [[1, 0.6, -0.4], [0.6, 1, -0.24], [-0.4, -0.24, 1]]
        )
        data["t"] = 1 * (data.z + u > 0)
        data["y0"], data["y1"] = data.x + e0, 1 - data.x + 2 * e1
        data["y"] = data.y1.where(data.t == 1, data.y0)
        equations = [
            Probit("t ~ z - 1"),
            Linear("y ~ x - 1", where="t == 0", name="low"),
            Linear("y ~ x", where="t == 1", name="high"),
        ]
        parameters = {"t.z": 1, "low.x": 1, "high.Intercept": 1, "high.x": -1, "sigma.low": 1}
        parameters |= {"sigma.high": 2, "rho.t.low": 0.6, "rho.t.high": -0.4}
        return known(equations, data, parameters), data

    def test_each_row_gets_its_own(self, switching):
        model, data = switching
        predict = partial(model.predict, equation="y")
        assert_is_conditional_mean(partial(predict, given=["t"]), data[["x", "z", "t"]], data.y)
        assert_is_conditional_mean(predict, data[["x", "z"]], data.y)
        assert_is_conditional_mean(predict, data[["x", "z", "t"]], data.y)
        structural = np.where(data.t, 1 - data.x, data.x)
        np.testing.assert_allclose(predict(data, given=()), structural, atol=1e-12)

    def test_the_regime_that_was_not_taken(self, switching):
        model, data = switching
        predict = partial(model.predict, equation="low", given={"t": 1})
        assert_is_conditional_mean(predict, data[["x", "z"]], data.y0, data.t == 1)

    def test_both_at_once_are_not_identified(self, switching):
        model, data = switching
        with pytest.raises(ValueError, match="share no rows"):
            model.predict_event_proba(data.iloc[:3], {"low": (0, None), "high": (0, None)})

    def test_simulate_follows_the_drawn_switch(self, switching):
        model, data = switching
        drawn = model.simulate(data, random_state=1)
        X = data[["x", "z"]].assign(t=drawn.t)
        assert_is_conditional_mean(partial(model.predict, equation="y", given=["t"]), X, drawn.y)


class TestErrors:
    """A probit t and a tobit y with an offset, a scale, errors by t, and random effects."""

    @pytest.fixture(scope="class")
    @classmethod
    def varied(cls):
        generator, data = grid(N_ROWS)
        data["g"], data["o"] = np.arange(N_ROWS) // 4, data.x * data.z
        effects = correlated_normals(
            generator, N_ROWS // 4, [[1, 0.5, 0], [0.5, 1, 0.3], [0, 0.3, 1]]
        )
        first, second, slope = effects[:, data.g] * [[0.8], [0.7], [0.9]]
        u, noise = generator.standard_normal((2, N_ROWS))
        data["t"] = 1 * (data.z + first + u > 0)
        e = np.where(data.t, 1.5 * (0.6 * u + 0.8 * noise), -0.8 * u + 0.6 * noise)
        latent = data.x + 0.5 * data.t + data.o + second + slope * data.x + np.exp(0.4 * data.z) * e
        data["y"] = latent.clip(lower=0)
        options = {"offset": "o", "scale": "z", "errors_by": "t", "random": {"g": "1 + x"}}
        equations = [
            Probit("t ~ z - 1", random={"g": "1"}),
            Tobit("y ~ x + t - 1", left=0, **options),
        ]
        parameters = {"t.z": 1, "y.x": 1, "y.t": 0.5, "scale.y.z": 0.4, "sigma.y[0]": 1}
        parameters |= {"sigma.y[1]": 1.5, "rho.t.y[0]": -0.8, "rho.t.y[1]": 0.6}
        parameters |= {"sd.g.t.Intercept": 0.8, "sd.g.y.Intercept": 0.7, "sd.g.y.x": 0.9}
        parameters |= {"corr.g.t.Intercept.y.Intercept": 0.5, "corr.g.t.Intercept.y.x": 0}
        parameters |= {"corr.g.y.Intercept.y.x": 0.3}
        return known(equations, data.iloc[:40], parameters, quadrature_points=3), data

    @pytest.mark.parametrize("columns", [["x", "z", "o"], ["x", "z", "o", "t"]])
    def test_predictions(self, varied, columns):
        model, data = varied
        one_a_group = data.index % 4 == 0
        assert_is_conditional_mean(
            partial(model.predict, equation="y"), data[columns], data.y, one_a_group
        )

    def test_simulate_shares_effects_within_groups(self, varied):
        model, data = varied

        def moments(frame):
            t, y = (frame[name].to_numpy().reshape(-1, 4).T for name in ("t", "y"))
            return np.array([y[0], y[0] ** 2, y[0] * t[0], y[0] * y[1], t[0] * t[1], t[0] * y[1]])

        difference = pd.DataFrame(moments(model.simulate(data, random_state=1)) - moments(data)).T
        assert (difference.mean().abs() < 4.5 * difference.sem()).all()

    def test_a_row_is_predicted_alone_as_in_a_batch(self, varied):
        model, data = varied
        X = data[["x", "z", "o"]].iloc[:6]
        alone = [model.predict(X.iloc[[k]], equation="y")[0] for k in range(6)]
        np.testing.assert_allclose(alone, model.predict(X, equation="y"), rtol=1e-12)


class TestLatentFactor:
    @pytest.fixture(scope="class")
    @classmethod
    def factor(cls):
        generator, data = grid(N_ROWS)
        common, *errors = generator.standard_normal((4, N_ROWS))
        data["f"] = 0.5 * data.x + common
        data["a"], data["b"] = 0.8 * data.f + errors[0], 1 * (data.f + errors[1] > 0)
        data["y"] = 1 * (data.z - 0.7 * data.f + errors[2] > 0)
        equations = [Latent("f ~ x"), Linear("a ~ latent(f) - 1"), Probit("b ~ latent(f) - 1")]
        equations += [Probit("y ~ z + latent(f) - 1")]
        parameters = {"f.x": 0.5, "a.latent(f)": 0.8, "b.latent(f)": 1, "y.latent(f)": -0.7}
        parameters |= {"y.z": 1, "sigma.a": 1}
        return known(equations, data.drop(columns="f"), parameters, covariance="independent"), data

    def test_factor_scores(self, factor):
        model, data = factor
        predict = partial(model.predict, equation="f", given=["a", "b", "y"])
        assert_is_conditional_mean(predict, data.drop(columns="f"), data.f)

    def test_an_indicator_given_the_factor_or_another(self, factor):
        model, data = factor
        X = data[["x", "z", "b"]]
        assert_is_conditional_mean(success(model, given=["b"]), X, data.y)
        assert_is_conditional_mean(
            success(model, given={"f": (0, None)}), X[["x", "z"]], data.y, data.f > 0
        )
        fixed = success(model, given={"f": 1.0})(X.iloc[:5])
        np.testing.assert_allclose(fixed, norm.cdf(X.z.iloc[:5] - 0.7))

    def test_simulate_has_no_column_for_it(self, factor):
        model, data = factor
        drawn = model.simulate(data[["x", "z"]], random_state=1)
        assert list(drawn) == ["a", "b", "y"]
        assert_is_conditional_mean(
            success(model, given=["a"]), data[["x", "z"]].assign(a=drawn.a), drawn.y
        )


class TestFiveDimensions:
    """Equal correlations of 0.5, so that a probability is one integral over a common factor."""

    NAMES = tuple("abcde")

    @pytest.fixture(scope="class")
    @classmethod
    def fitted(cls):
        generator = np.random.default_rng(0)
        X = pd.DataFrame({"x": generator.standard_normal(100)})
        y = pd.DataFrame(generator.integers(0, 2, (100, 5)), columns=cls.NAMES)
        start = {f"{name}.x": 0.2 * k for k, name in enumerate(cls.NAMES)}
        start |= {f"rho.{a}.{b}": 0.5 for a in cls.NAMES for b in cls.NAMES if a < b}
        model = MultivariateProbit(
            fit_intercept=False, start=start, max_iter=0, cov_type="opg", n_draws=16
        )
        return model.fit(X, y), X.iloc[:4]

    @staticmethod
    def exact(x, signs):
        nodes, weights = np.polynomial.hermite_e.hermegauss(60)
        index = np.sqrt(2) * 0.2 * np.arange(5) * np.asarray(x)[:, None]
        each = norm.cdf(np.array(signs) * (index + nodes[:, None, None]))
        return weights @ each.prod(axis=-1) / weights.sum()

    def test_an_event_and_its_pattern(self, fitted):
        model, X = fitted
        expected = self.exact(X.x, [1, -1, 1, 1, -1])
        event = dict(zip(self.NAMES, [1, 0, 1, 1, 0], strict=True))
        np.testing.assert_allclose(model.predict_event_proba(X, event), expected, rtol=3e-3)
        np.testing.assert_allclose(
            model.predict_pattern_proba(X)[1, 0, 1, 1, 0], expected, rtol=3e-3
        )

    def test_rows_do_not_depend_on_their_order(self, fitted):
        model, X = fitted
        predict = partial(model.predict_event_proba, event=dict.fromkeys(self.NAMES, 1))
        np.testing.assert_allclose(predict(X.iloc[::-1])[::-1], predict(X), rtol=1e-12)
        np.testing.assert_allclose(predict(X.iloc[[2]]), predict(X)[2], rtol=1e-12)

    def test_the_margin_of_an_event(self, fitted):
        model, X = fitted
        margin = model.margins(X, event=dict.fromkeys(self.NAMES, 1)).loc["x"]
        slopes = (self.exact(X.x + 1e-4, [1] * 5) - self.exact(X.x - 1e-4, [1] * 5)) / 2e-4
        assert margin.estimate == pytest.approx(slopes.mean(), rel=3e-3)
        assert 0.005 < margin.std_err < 0.2


class TestData:
    def test_dropped_rows_are_nan_and_leave_the_others_alone(self):
        X, y = selection_sample(300)
        model = HeckmanSelection(["x"], missing="drop").fit(X, y)
        gappy = X.iloc[:4].assign(z=[0.0, np.nan, 1.0, 2.0])
        assert np.isfinite(model.predict(gappy)).all()
        for keywords in (
            {"given": {"selection": 1}},
            {"kind": "expected"},
            {"equation": "selection"},
        ):
            predicted = model.predict(gappy, **keywords)
            assert np.isnan(predicted[1])
            np.testing.assert_allclose(
                predicted[[0, 2, 3]], model.predict(gappy.dropna(), **keywords)
            )
        with pytest.raises(ValueError, match=r"'z', which is missing"):
            model.set_params(missing="raise").fit(X, y).predict_proba(gappy)

    def test_heckman_formulas_on_arrays_without_names(self):
        X, y = (part.to_numpy() for part in selection_sample(300))
        model = HeckmanSelection([0]).fit(X, y)
        p, design = model.params_, np.column_stack([np.ones(300), X])
        index, mean = design @ p.iloc[:3], design[:, :2] @ p.iloc[3:5]
        selected = mean + p["rho.selection.y"] * p["sigma.y"] * norm.pdf(index) / norm.cdf(index)
        variance = np.einsum(
            "ni,ij,nj->n", design[:, :2], model.cov_params_.iloc[3:5, 3:5], design[:, :2]
        )
        np.testing.assert_allclose(model.predict(X, given={"selection": 1}), selected)
        np.testing.assert_allclose(model.predict(X, kind="expected"), selected * norm.cdf(index))
        np.testing.assert_allclose(model.predict(X, kind="linear_se"), np.sqrt(variance))
        assert list(model.margins(X, features=[1]).index) == ["x1"]

    def test_simulate_hides_unselected_rows_and_is_seeded(self):
        X, y = selection_sample(300)
        model = HeckmanSelection(["x"]).fit(X, y)
        drawn = model.simulate(X.set_axis(X.index + 7), random_state=0)
        assert drawn.index[0] == 7
        assert (drawn.y.isna() == (drawn.selection == 0)).all()
        np.testing.assert_array_equal(drawn, model.simulate(X, random_state=0))
