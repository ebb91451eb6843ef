"""Treatment effects against simulated potential outcomes."""

import numpy as np
import pandas as pd
import pytest

from skcmp import ExtendedProbit, GeneralCMP
from skcmp.equations import Linear, OrderedProbit, Probit, Tobit
from support.known import known
from support.samples import correlated_normals

N_ROWS = 20_000


def draws(correlation, n_rows=N_ROWS):
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.standard_normal((n_rows, 3)), columns=["x", "z", "v"])
    return frame, correlated_normals(generator, n_rows, correlation)


def assert_effects(table, potential, treatment, control=0):
    """Each estimate is within sampling error of its value among these potential outcomes."""
    potential, others = (
        np.array(potential, dtype=float),
        [j for j in range(len(potential)) if j != control],
    )
    truths = {f"POM[{j}]": outcome for j, outcome in enumerate(potential)}
    truths |= {f"ATE[{j}]": potential[j] - potential[control] for j in others}
    truths |= {f"ATET[{j}]": (potential[j] - potential[control])[treatment == j] for j in others}
    assert list(table.index) == list(truths)
    for name, values in truths.items():
        error = np.hypot(values.std() / np.sqrt(len(values)), np.nan_to_num(table.std_err[name]))
        assert table.estimate[name] == pytest.approx(values.mean(), abs=3.5 * error + 1e-9), name


@pytest.mark.parametrize("outcome", ["probit", "tobit", "linear"])
def test_an_endogenous_treatment_beside_an_endogenous_covariate(outcome):
    data, (v, u, e) = draws([[1, 0.3, 0.5], [0.3, 1, 0.6], [0.5, 0.6, 1]])
    data["w"] = data.v + v
    data["t"] = 1 * (data.z + 0.5 * data.w + u > 0)
    equation, observe = {
        "probit": (Probit, lambda latent: 1 * (latent > 0)),
        "tobit": (lambda formula: Tobit(formula, left=0), lambda latent: latent.clip(0)),
        "linear": (Linear, lambda latent: latent),
    }[outcome]
    potential = [observe(0.5 * data.w + t * (0.8 - 0.4 * data.w) + e) for t in (0, 1)]
    data["y"] = np.choose(data.t, potential)
    parameters = {
        "w.v": 1,
        "t.z": 1,
        "t.w": 0.5,
        "y.w": 0.5,
        "y.t": 0.8,
        "y.w:t": -0.4,
        "sigma.w": 1,
    }
    parameters |= {"rho.w.t": 0.3, "rho.w.y": 0.5, "rho.t.y": 0.6} | (
        {} if outcome == "probit" else {"sigma.y": 1}
    )
    model = known(
        [Linear("w ~ v - 1"), Probit("t ~ z + w - 1"), equation("y ~ w * t - 1")], data, parameters
    )
    table = model.treatment_effects(data, "t")
    assert_effects(table, potential, data.t)
    assert data.groupby("t").y.mean().diff()[1] > table.estimate["ATE[1]"] + 0.2


def test_an_ordered_treatment_and_another_control():
    data, (u, e) = draws([[1, 0.6], [0.6, 1]])
    data["t"] = np.searchsorted([-0.5, 0.7], data.z + u)
    potential = [1 * (data.x + shift + e > 0) for shift in (0, 0.5, -0.6)]
    data["y"] = np.choose(data.t, potential)
    parameters = {"t.z": 1, "cut.t.1": -0.5, "cut.t.2": 0.7, "y.Intercept": 0, "y.x": 1}
    parameters |= {"y.C(t)[T.1]": 0.5, "y.C(t)[T.2]": -0.6, "rho.t.y": 0.6}
    model = known([OrderedProbit("t ~ z"), Probit("y ~ x + C(t)")], data, parameters)
    assert_effects(model.treatment_effects(data, "t", control=1), potential, data.t, control=1)


@pytest.mark.parametrize("form", ["regimes", "errors_by"])
def test_selection_on_gains(form):
    data, (u, e0, e1) = draws([[1, -0.4, 0.7], [-0.4, 1, 0], [0.7, 0, 1]], 5000)
    data["t"] = 1 * (data.z + u > 0)
    potential = [data.x + e0, 1 - data.x + 2 * e1]
    data["y"] = np.choose(data.t, potential)
    outcomes = [Linear("y ~ x", where=f"t == {t}", name=f"y{t}") for t in (0, 1)]
    outcomes = outcomes if form == "regimes" else [Linear("y ~ x * t", errors_by="t")]
    table = GeneralCMP([Probit("t ~ z"), *outcomes]).fit(data).treatment_effects(data, "t")
    assert_effects(table, potential, data.t)
    assert table.estimate["ATET[1]"] > table.estimate["ATE[1]"] + 0.7


def test_pocorrelation():
    data, (u, e0, e1) = draws([[1, -0.4, 0.7], [-0.4, 1, 0], [0.7, 0, 1]], 5000)
    data["t"] = 1 * (data.z + u > 0)
    potential = [1 * (data.x + e0 > 0), 1 * (0.3 - data.x + e1 > 0)]
    model = ExtendedProbit(["x"], treatment=Probit("t ~ z"), pocorrelation=True)
    model.fit(data, np.choose(data.t, potential))
    assert_effects(model.treatment_effects(data, "t"), potential, data.t)


@pytest.mark.parametrize("mediator", ["linear", "probit", "tobit"])
def test_a_mediator_follows_the_treatment(mediator):
    data, (u, v, e) = draws([[1, 0.4, 0.5], [0.4, 1, 0.3], [0.5, 0.3, 1]], 4000)
    data["t"] = 1 * (data.z + u > 0)
    equation, observe = {
        "linear": (Linear("m ~ t - 1"), lambda latent: latent),
        "probit": (Probit("m ~ t - 1"), lambda latent: 1 * (latent > 0)),
        "tobit": (Tobit("m ~ t - 1", left=0), lambda latent: latent.clip(0)),
    }[mediator]
    potential = [1 * (observe(t + v) - 0.3 * t + data.x + e > 0) for t in (0, 1)]
    data["m"], data["y"] = observe(data.t + v), np.choose(data.t, potential)
    parameters = {
        "t.z": 1,
        "m.t": 1,
        "y.m": 1,
        "y.t": -0.3,
        "y.x": 1,
        "rho.t.m": 0.4,
        "rho.t.y": 0.5,
    }
    parameters |= {"rho.m.y": 0.3} | ({} if mediator == "probit" else {"sigma.m": 1})
    model = known([Probit("t ~ z - 1"), equation, Probit("y ~ m + t + x - 1")], data, parameters)
    assert_effects(model.treatment_effects(data, "t"), potential, data.t)


class TestExogenous:
    @pytest.fixture(scope="class")
    @classmethod
    def data(cls):
        data, (u, e) = draws(np.eye(2), 300)
        data["t"] = np.where(data.x + u > 0, "yes", "no")
        return data.assign(y=data.x * (data.t == "yes") + e, rank=np.searchsorted([-0.5, 0.5], e))

    def test_weighted_effects_are_linear_combinations(self, data):
        model, weights = GeneralCMP([Linear("y ~ x * t")]).fit(data), np.arange(300) % 3
        table = model.treatment_effects(data, "t", sample_weight=weights)
        names = ["y.t[T.yes]", "y.x:t[T.yes]"]
        for row, shares in (("ATE[yes]", weights), ("ATET[yes]", weights * (data.t == "yes"))):
            combination = np.array([1, np.average(data.x, weights=shares)])
            variance = combination @ model.cov_params_.loc[names, names] @ combination
            assert table.estimate[row] == pytest.approx(combination @ model.params_[names])
            assert table.std_err[row] == pytest.approx(np.sqrt(variance))

    def test_an_ordered_outcome_has_effects_for_each_class(self, data):
        table = GeneralCMP([OrderedProbit("rank ~ x + t")]).fit(data).treatment_effects(data, "t")
        totals = table.estimate.groupby("effect", sort=False).sum()
        np.testing.assert_allclose(totals, [1, 1, 0, 0], atol=1e-12)

    def test_all_arms_leave_out_the_same_rows(self, data):
        regimes = [
            Linear("y ~ x", where="t == 'no'", name="a"),
            Linear("y ~ z", where="t == 'yes'", name="b"),
        ]
        model, gappy = (
            GeneralCMP(regimes, missing="drop").fit(data),
            data.assign(z=data.z.mask(data.x > 1)),
        )
        pd.testing.assert_frame_equal(
            model.treatment_effects(gappy, "t"), model.treatment_effects(gappy.dropna(), "t")
        )

    @pytest.mark.parametrize(
        ("treatment", "keywords", "message"),
        [
            ("t", {"control": "maybe"}, "not a level"),
            ("rank", {}, "does not enter"),
            ("x", {}, "use margins"),
            ("u", {}, "not in the data"),
            (["t", "x"], {}, "one column"),
        ],
    )
    def test_refusals(self, data, treatment, keywords, message):
        model = GeneralCMP([Linear("y ~ x + t")]).fit(data)
        with pytest.raises(ValueError, match=message):
            model.treatment_effects(data, treatment, **keywords)


def test_standard_errors_agree_with_a_bootstrap_that_refits():
    data, (u, e) = draws([[1, 0.5], [0.5, 1]], 1000)
    data["t"] = 1 * (data.z + u > 0)
    data["y"] = (0.5 * data.x + 0.7 * data.t + e).clip(lower=0)
    equations = [Probit("t ~ z"), Tobit("y ~ x + t", left=0)]

    def tables(model):
        equal = np.ones(len(data))
        margins = model.margins(data, features=["x"], sample_weight=equal)
        return pd.concat([margins, model.treatment_effects(data, "t", sample_weight=equal)])

    model, generator = GeneralCMP(equations).fit(data), np.random.default_rng(1)
    refit = GeneralCMP(equations, start=model.params_, cov_type=None, tol=1e-4)
    counts = generator.multinomial(len(data), np.full(len(data), 1 / len(data)), 300)
    estimates = [tables(refit.fit(data, sample_weight=copies)).estimate for copies in counts]
    np.testing.assert_allclose(tables(model).std_err, np.std(estimates, axis=0), rtol=0.1)
