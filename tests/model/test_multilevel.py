"""Groups, the structure of their effects' covariance, and recovery in panels."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold, cross_val_score

from skcmp import ExtendedProbit, GeneralCMP
from skcmp.equations import Linear, Probit
from skcmp.exceptions import BoundaryWarning
from support.assertions import assert_recovers, assert_same_fit, naming, warns_naming
from support.samples import correlated_normals

pytestmark = pytest.mark.filterwarnings("error")


@cache
def schools():
    generator = np.random.default_rng(0)
    school, room, _ = np.indices((30, 3, 4)).reshape(3, -1)
    frame = pd.DataFrame({"school": school, "room": room, "id": 3 * school + room})
    frame["x"] = generator.standard_normal(360)
    for name in "ab":
        level, slope = generator.standard_normal((2, 30))[:, school]
        noise = generator.standard_normal(90)[frame.id] + generator.standard_normal(360)
        frame[name] = level + (1 + slope) * frame.x + noise
    return frame


def fit(*equations, frame=None, **options):
    return GeneralCMP(equations, **options).fit(schools() if frame is None else frame)


NESTED = Linear("a ~ x", random={"school": "1", "room": "1"})


class TestGroups:
    def test_a_label_is_read_within_its_parent(self):
        assert_same_fit(fit(NESTED), fit(Linear("a ~ x", random={"school": "1", "id": "1"})))
        assert fit(NESTED).random_effects_["room"].index.names == ["school", "room"]

    @pytest.mark.parametrize(
        "relabel",
        [
            lambda code: code.map("school {}".format),
            lambda code: code + 2**60,
            lambda code: -code / 7,
            lambda code: pd.to_datetime(code, unit="D"),
            lambda code: code.astype(pd.CategoricalDtype(range(40, -1, -1))),
        ],
        ids=["text", "long", "float", "date", "category"],
    )
    def test_labels_of_any_type_in_any_order(self, relabel):
        frame = schools().sample(frac=1, random_state=0)
        model, expected = fit(NESTED, frame=frame.assign(school=relabel(frame.school))), fit(NESTED)
        assert_same_fit(model, expected)
        effects = model.random_effects_["school"].loc[relabel(pd.Series(range(30)))]
        np.testing.assert_allclose(effects, expected.random_effects_["school"], atol=1e-4)

    def test_levels_that_no_equation_orders_are_ordered_by_the_data(self):
        frame = schools().assign(district=lambda f: f.school // 2)
        first = Linear("a ~ x", random={"district": "1", "school": "1"})
        second = Linear("b ~ x", random={"id": "1"})
        model = fit(second, first, frame=frame, max_iter=0, cov_type=None)
        assert [len(effects) for effects in model.random_effects_.values()] == [15, 30, 90]

    @pytest.mark.parametrize(
        ("first", "second", "words"),
        [
            (["school"], ["room"], ["school", "room", "crossed"]),
            (["school", "room"], ["room", "school"], ["school", "room", "orders"]),
            (["id", "school"], [], ["id", "school", "highest"]),
        ],
    )
    def test_levels_that_are_not_nested_are_refused(self, first, second, words):
        with pytest.raises(ValueError, match=naming(*words)):
            fit(
                Linear("a ~ x", random=dict.fromkeys(first, "1")),
                Linear("b ~ x", random=dict.fromkeys(second, "1")),
            )

    def test_a_missing_label_follows_missing(self):
        frame = schools().assign(room=lambda f: f.room.mask(f.index < 5))
        with pytest.raises(ValueError, match=naming("room", 5)):
            fit(NESTED, frame=frame)
        assert_same_fit(fit(NESTED, frame=frame, missing="drop"), fit(NESTED, frame=frame[5:]))

    def test_a_missing_parent_does_not_split_a_group(self):
        frame = schools().copy()
        frame.loc[:1, ["school", "a"]] = np.nan
        with pytest.raises(ValueError, match=naming("school", "room", 2)):
            fit(NESTED, Linear("b ~ x", random={"room": "1"}), frame=frame)

    def test_new_groups_are_scored(self):
        model = GeneralCMP([NESTED])
        scores = cross_val_score(model, schools(), groups=schools().school, cv=GroupKFold(3))
        assert scores.mean() == pytest.approx(fit(NESTED).log_likelihood_ / 360, abs=0.1)

    def test_robust_errors_cluster_on_the_top_level(self):
        plain, robust = fit(NESTED), fit(NESTED, cov_type="robust")
        scores, bread = plain.gradients(schools()).to_numpy(), plain.cov_params_.to_numpy()
        expected = 30 / 29 * bread @ scores.T @ scores @ bread
        np.testing.assert_allclose(robust.cov_params_, expected, atol=1e-6)


class TestCovariance:
    @staticmethod
    def correlations(model):
        found = model.params_.filter(like="corr.")
        return found.rename(lambda name: name.removeprefix("corr.school."))

    def test_within_an_equation(self):
        def restricted(structure):
            return fit(Linear("a ~ x", random={"school": "1 + x"}, random_covariance=structure))

        free = Linear("a ~ x", random={"school": "1 + x"})
        zero = fit(free, constraints=["corr.school.a.Intercept.a.x = 0"])
        equal = fit(free, constraints=["sd.school.a.Intercept = sd.school.a.x"])
        assert self.correlations(restricted("independent")).empty
        assert restricted({"school": "independent"}).aic_ == pytest.approx(zero.aic_)
        assert_same_fit(restricted("exchangeable"), equal)

    def test_across_equations_by_level(self):
        equations = [Linear(f"{y} ~ x", random={"school": "1 + x"}) for y in "ab"]
        model = fit(*equations, covariance={"school": "independent"})
        assert list(self.correlations(model).index) == ["a.Intercept.a.x", "b.Intercept.b.x"]
        assert "rho.a.b" in model.params_
        apart = sum(fit(equation).log_likelihood_ for equation in equations)
        assert fit(*equations, covariance="independent").log_likelihood_ == pytest.approx(apart)

    def test_exchangeable_across_equations(self):
        equations = [Linear(f"{y} ~ x", random={"school": "1"}) for y in "ab"]
        equal = fit(*equations, constraints=["sd.school.a.Intercept = sd.school.b.Intercept"])
        assert_same_fit(fit(*equations, covariance={"school": "exchangeable"}), equal)

    @pytest.mark.parametrize(
        ("equation", "options", "word"),
        [
            (Linear("a ~ x", random={"id": "1"}, random_covariance="independent"), {}, "apply"),
            (NESTED, {"covariance": {"school": "independent"}}, "apply"),
            (NESTED, {"covariance": {"class": "independent"}}, "room"),
            (NESTED, {"level_weights": {"school": "id"}}, "constant"),
            (NESTED, {"level_weights": {"class": "id"}}, "room"),
            (Linear("a ~ x"), {"level_weights": {"school": "id"}}, "apply"),
            (Linear("a ~ x"), {"re_draws": 20}, "apply"),
            (Linear("a ~ x"), {"quadrature_points": 20}, "apply"),
            (Linear("a ~ x", random={"school": "0"}), {}, "school"),
        ],
    )
    def test_an_option_that_cannot_apply_is_refused(self, equation, options, word):
        with pytest.raises(ValueError, match=naming(word)):
            fit(equation, **options)

    @pytest.mark.parametrize("kind", [Linear, Probit])
    def test_a_variance_at_zero_is_an_answer(self, kind):
        frame = schools().assign(y=np.resize([0, 1, 1, 0], 360))
        with warns_naming(BoundaryWarning, "sd.id.y.Intercept"):
            model = fit(kind("y ~ x", random={"id": "1"}), frame=frame)
        pooled = fit(kind("y ~ x"), frame=frame)
        assert model.params_["sd.id.y.Intercept"] < 0.01
        assert model.log_likelihood_ == pytest.approx(pooled.log_likelihood_, abs=1e-2)
        assert model.bse_["y.x"] == pytest.approx(pooled.bse_["y.x"], rel=1e-2)


def test_a_frequency_weight_copies_a_group():
    frame = schools().assign(copies=lambda f: f.school % 3)
    twice = frame[frame.copies == 2].assign(school=lambda f: f.school + 100)
    assert_same_fit(
        fit(NESTED, frame=frame, level_weights={"school": "copies"}),
        fit(NESTED, frame=pd.concat([frame[frame.copies > 0], twice])),
    )


def panel(n_people, n_years):
    """The frame, and two errors that correlate 0.4 with effects of sd 0.7 that correlate 0.5."""
    generator = np.random.RandomState(0)
    person = np.repeat(np.arange(n_people), n_years)
    x, z = generator.standard_normal((2, len(person)))
    effects = 0.7 * correlated_normals(generator, n_people, [[1, 0.5], [0.5, 1]])[:, person]
    first, second = effects + correlated_normals(generator, len(person), [[1, 0.4], [0.4, 1]])
    return pd.DataFrame({"id": person, "x": x, "z": z, "t": 1 * (0.3 + z + first > 0)}), second


PANEL_TRUTH = {"t.Intercept": 0.3, "t.z": 1, "y.x": 0.5, "rho.t.y": 0.4}
PANEL_TRUTH |= {"sd.id.t.Intercept": 0.7, "sd.id.y.Intercept": 0.7}
PANEL_TRUTH |= {"corr.id.t.Intercept.y.Intercept": 0.5}


def test_panel_selection_is_recovered():
    frame, error = panel(300, 5)
    frame["y"] = (1 + 0.5 * frame.x + error).where(frame.t == 1)
    model = fit(
        Probit("t ~ z", random={"id": "1"}), Linear("y ~ x", random={"id": "1"}), frame=frame
    )
    assert_recovers(model, PANEL_TRUTH | {"y.Intercept": 1, "sigma.y": 1}, within=3)


def test_xteprobit_with_an_endogenous_treatment_is_recovered():
    X, error = panel(150, 5)
    y = (0.5 * X.x + 0.6 * X.t - 0.4 + error > 0).rename("y")
    model = ExtendedProbit(["x"], treatment=Probit("t ~ z"), interact=False, random_effects="id")
    model.fit(X, y)
    treatment = model.params_.filter(regex=r"^y\..*\bt\b").index.item()
    assert_recovers(model, PANEL_TRUTH | {"y.Intercept": -0.4, treatment: 0.6}, within=3)
