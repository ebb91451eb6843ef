"""Equations that apply on some rows only, and regimes, against the structural equations."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, truncnorm

from skcmp import GeneralCMP
from skcmp.equations import Linear, OrderedProbit, Probit
from support.known import assert_is_conditional_mean, grid, known
from support.samples import correlated_normals

N_ROWS = 40_000
CORRELATION = [[1, 0.5, 0.4], [0.5, 1, -0.3], [0.4, -0.3, 1]]


def assert_same_means(drawn, data, terms):
    for term in terms:
        difference = drawn.eval(term) - data.eval(term)
        assert abs(difference.mean(skipna=False)) < 4.5 * difference.sem() + 1e-12, term


def assert_is_mean(estimate, values):
    assert abs(estimate - values.mean()) < 4.5 * values.sem()


@cache
def eligible():
    """The treatment is modelled among the eligible, and is 0 for the others."""
    generator, data = grid(N_ROWS)
    u, e, _ = correlated_normals(generator, N_ROWS, CORRELATION)
    data["age"] = generator.choice([1990, 2005], N_ROWS)
    data["t"] = (data.age > 2000) * 1 * (data.z + u > 0)
    data["y"] = 1 * (data.x + 0.8 * data.t + e > 0)
    equations = [Probit("t ~ z - 1", where="age > 2000"), Probit("y ~ x + t - 1")]
    return known(equations, data, {"t.z": 1, "y.x": 1, "y.t": 0.8, "rho.t.y": 0.5}), data


class TestTreatmentAmongTheEligible:
    @pytest.mark.parametrize("columns", [["x", "z", "age", "t"], ["x", "z", "age"]])
    def test_the_outcome(self, columns):
        model, data = eligible()
        predict = partial(model.predict_proba, equation="y")
        assert_is_conditional_mean(predict, data[columns], pd.get_dummies(data.y))
        out = data.query("age < 2000").iloc[:5]
        np.testing.assert_allclose(predict(out[columns].assign(z=np.nan))[:, 1], norm.cdf(out.x))

    def test_events(self):
        model, data = eligible()
        X = data[["x", "z", "age"]]
        both = partial(model.predict_event_proba, event={"t": 1, "y": 1})
        assert_is_conditional_mean(both, X, data.t * data.y)
        untreated = partial(model.predict_event_proba, event={"y": 1}, given={"t": 0})
        assert_is_conditional_mean(untreated, X, data.y, data.t == 0)

    def test_simulate(self):
        model, data = eligible()
        drawn = data.assign(**model.simulate(data, 0))
        assert_same_means(drawn, data, ["t", "y", "t * y", "t * (age < 2000)", "y * (age < 2000)"])

    def test_the_column_that_says_who_is_eligible_is_needed(self):
        model, data = eligible()
        for columns in (["x", "z", "t"], ["x", "z"]):
            with pytest.raises(ValueError, match="needs the column 'age'"):
                model.predict(data[columns].iloc[:5], equation="y")
        with pytest.raises(ValueError, match="'age', which is missing"):
            model.predict(data[["x", "z"]].iloc[:5].assign(age=np.nan), equation="y")


@cache
def two_part(term="amount", outside=0.0):
    """Participation, an amount among participants, and an outcome of the amount."""
    generator, data = grid(N_ROWS)
    u, v, e = correlated_normals(generator, N_ROWS, CORRELATION)
    data["d"], data["potential"] = 1 * (data.z + u > 0), 2 + data.z + v
    data["amount"] = data.potential.where(data.d == 1, data.x if outside is None else outside)
    slope = {"amount": lambda a: a, "I(amount ** 2)": np.square}[term]
    data["y"] = data.x + 0.5 * slope(data.amount) + e
    data["y0"], data["y1"] = data.x + e, data.x + 0.5 * slope(data.potential) + e
    equations = [Probit("d ~ z - 1"), Linear("amount ~ z", where="d == 1")]
    equations.append(Linear(f"y ~ x + {term} - 1"))
    parameters = {"d.z": 1, "amount.Intercept": 2, "amount.z": 1, "y.x": 1, f"y.{term}": 0.5}
    parameters |= {"sigma.amount": 1, "sigma.y": 1, "rho.d.amount": 0.5, "rho.d.y": 0.4}
    return known(equations, data, parameters | {"rho.amount.y": -0.3}), data


class TestParticipationAndAmount:
    @pytest.mark.parametrize("term", ["amount", "I(amount ** 2)"])
    @pytest.mark.parametrize("known_columns", [[], ["d"], ["d", "amount"]])
    def test_the_outcome(self, term, known_columns):
        model, data = two_part(term)
        X = data[["x", "z", *known_columns]]
        assert_is_conditional_mean(partial(model.predict, equation="y"), X, data.y)

    @pytest.mark.parametrize(
        ("given", "rows"),
        [
            ({"amount": 0}, "amount == 0"),
            ({"amount": (None, 1)}, "amount <= 1"),
            ({"d": 1}, "d > 0"),
        ],
    )
    def test_given_an_event(self, given, rows):
        model, data = two_part()
        predict = partial(model.predict, equation="y", given=given)
        assert_is_conditional_mean(predict, data[["x", "z"]], data.y, data.eval(rows))

    def test_one_amount_implies_participation(self):
        model, data = two_part()
        X, predict = data[["x", "z"]].iloc[:5], partial(model.predict, equation="y")
        np.testing.assert_allclose(
            predict(X, given={"amount": 3}), predict(X.assign(d=1, amount=3))
        )

    def test_the_amount_itself_is_the_potential_one(self):
        model, data = two_part()
        np.testing.assert_allclose(model.predict(data[:5], equation="amount"), 2 + data.z[:5])

    def test_the_effect_of_participating_passes_through_the_amount(self):
        model, data = two_part()
        effects = model.treatment_effects(data, "d", equation="y").estimate
        assert_is_mean(effects["POM[0]"], data.y0)
        assert_is_mean(effects["ATE[1]"], data.y1 - data.y0)
        assert_is_mean(effects["ATET[1]"], (data.y1 - data.y0)[data.d == 1])

    def test_simulate(self):
        model, data = two_part()
        drawn = data.assign(**model.simulate(data, 0))
        assert_same_means(drawn, data, ["amount", "y", "y * d", "amount * y", "amount * (1 - d)"])

    def test_an_amount_that_is_not_modelled_everywhere_is_announced(self):
        model, data = two_part(outside=None)
        predict = partial(model.predict, equation="y")
        assert_is_conditional_mean(predict, data[["x", "z", "d", "amount"]], data.y)
        with pytest.warns(UserWarning, match="'amount' is taken to follow its equation"):
            predict(data[["x", "z"]].iloc[:5])


def test_one_gate_within_another():
    """b is seen only where a = 1, and the amount is 0 unless b = 1."""
    generator, data = grid(N_ROWS)
    u, v, e = correlated_normals(generator, N_ROWS, CORRELATION)
    willing, potential = data.x + v > 0, 2 + generator.standard_normal(N_ROWS)
    data["a"] = 1 * (data.z + u > 0)
    data["b"], data["amount"] = (1 * willing).where(data.a == 1), data.a * willing * potential
    data["y"] = data.amount + e
    equations = [Probit("a ~ z - 1"), Probit("b ~ x - 1", where="a == 1")]
    equations += [Linear("amount ~ z", where="b == 1"), Linear("y ~ amount - 1")]
    parameters = {"a.z": 1, "b.x": 1, "amount.Intercept": 2, "amount.z": 0, "y.amount": 1}
    parameters |= {"sigma.amount": 1, "sigma.y": 1, "rho.a.b": 0.5, "rho.a.y": 0.4, "rho.b.y": -0.3}
    parameters |= dict.fromkeys(["rho.a.amount", "rho.b.amount", "rho.amount.y"], 0)
    model = known(equations, data, parameters)
    for X in (data[["x", "z"]], data[["x", "z", "a", "b"]]):
        assert_is_conditional_mean(partial(model.predict, equation="y"), X, data.y)
    effects = model.treatment_effects(data[:4000], "a", equation="y").estimate
    assert_is_mean(effects["ATE[1]"], (willing * potential)[:4000])


def test_a_where_that_all_equations_share_only_picks_the_rows_to_fit():
    generator, data = grid(400)
    data["w"], data["y"] = generator.standard_normal((2, 400))
    parameters = {"w.z": 1, "y.w": 2, "sigma.w": 1, "sigma.y": 1, "rho.w.y": 0.5}
    equations = [Linear("w ~ z - 1", where="x < 1"), Linear("y ~ w - 1", where="x < 1")]
    predicted = known(equations, data, parameters).predict(data, equation="y")
    np.testing.assert_allclose(predicted, 2 * data.w + 0.5 * (data.w - data.z))


@cache
def hurdle(rho, regimes):
    """Given d = 1, y is normal above 0. Otherwise it is unseen, or follows another regime."""
    generator, data = grid(N_ROWS)
    data["d"] = 1 * (0.5 * data.z + generator.standard_normal(N_ROWS) > 0)
    y, x, z = -2 + generator.standard_normal(N_ROWS), data.x.to_numpy(), data.z.to_numpy()
    rows = np.flatnonzero(data.d)
    while len(rows):
        u, e = correlated_normals(generator, len(rows), [[1, rho], [rho, 1]])
        y[rows] = x[rows] + e
        rows = rows[(y[rows] <= 0) | (0.5 * z[rows] + u <= 0)]
    data["y"] = y
    upper = Linear("y ~ x - 1", name="up", where="d == 1", truncation=(0, None))
    equations, parameters = [Probit("d ~ z - 1"), upper], {"d.z": 0.5, "up.x": 1, "sigma.up": 1}
    if regimes:
        equations.append(Linear("y ~ 1", name="down", where="d == 0"))
        parameters |= {"down.Intercept": -2, "sigma.down": 1, "rho.d.down": 0}
    else:
        data["y"] = data.y.where(data.d == 1)
    return known(equations, data, parameters | {"rho.d.up": rho}), data


@pytest.mark.parametrize("rho", [0.0, 0.6])
class TestTruncationWhereItApplies:
    def test_a_hurdle(self, rho):
        model, data = hurdle(rho, regimes=False)
        expected = partial(model.predict, equation="y", kind="expected", given={"d": 1})
        assert_is_conditional_mean(expected, data[["x", "z"]], data.y.fillna(0))
        drawn = data.assign(**model.simulate(data, 0))
        assert (drawn.y.isna() == (drawn.d == 0)).all()
        assert_same_means(drawn.fillna(0), data.fillna(0), ["d", "d * x", "y", "y * x", "y * z"])

    def test_a_truncated_regime(self, rho):
        model, data = hurdle(rho, regimes=True)
        for columns in (["x", "z"], ["x", "z", "d"]):
            assert_is_conditional_mean(partial(model.predict, equation="y"), data[columns], data.y)
        drawn = data.assign(**model.simulate(data, 0))
        assert_same_means(drawn, data, ["d", "d * x", "y", "y * x", "y * d"])


def test_craggs_mean_has_its_closed_form():
    model, data = hurdle(0.0, regimes=True)
    X = data[["x", "z"]].iloc[:9]
    p = norm.cdf(0.5 * X.z)
    expected = p * truncnorm.mean(-X.x, np.inf, loc=X.x) - 2 * (1 - p)
    np.testing.assert_allclose(model.predict(X, equation="y"), expected)


@pytest.mark.parametrize("kind", [Linear, Probit])
class TestTwoSpellingsOfRegimes:
    """Under selection, and with another treatment b."""

    @staticmethod
    @cache
    def models(kind):
        generator, data = grid(400)
        data[["s", "t", "b", "y"]] = generator.integers(0, 2, (400, 4))
        data["y"] = data.y.where(data.s == 1)
        first = [Probit("s ~ x - 1"), Probit("t ~ z - 1")]
        shared = {"s.x": 0.7, "t.z": 0.9, "rho.s.t": 0.2}
        regimes = [
            kind("y ~ b - 1", name="y0", where="s == 1 and t == 0"),
            kind("y ~ b - 1", name="y1", where="(t == 1) & (s > 0)"),
        ]
        interacted = kind("y ~ b + b:t - 1", where="s == 1", errors_by="t")
        errors = {"rho.s.y{}": (0.3, 0.1), "rho.t.y{}": (0.6, -0.5)}
        errors |= {"sigma.y{}": (1.0, 2.0)} if kind is Linear else {}

        def named(pattern):
            return {k.format(pattern.format(t)): v[t] for k, v in errors.items() for t in (0, 1)}

        by_regime = shared | named("{}") | {"y0.b": 0.4, "y1.b": 1.0}
        by_term = shared | named("[{}]") | {"y.b": 0.4, "y.b:t": 0.6}
        pair = known(first + regimes, data, by_regime), known([*first, interacted], data, by_term)
        return pair, data.drop(columns="y")

    @pytest.mark.parametrize("given", ["auto", (), ["s", "t"], {"s": 1}])
    @pytest.mark.parametrize("absent", [[], ["t"]])
    def test_predictions(self, kind, given, absent):
        (regimes, interacted), X = self.models(kind)
        X = X.drop(columns=[] if isinstance(given, list) else absent).iloc[:40]
        options = {"event": {"y": (0.2, None)}, "given": given}
        np.testing.assert_allclose(
            regimes.predict_event_proba(X, **options), interacted.predict_event_proba(X, **options)
        )

    @pytest.mark.parametrize("treatment", ["t", "b"])
    def test_treatment_effects(self, kind, treatment):
        models, X = self.models(kind)
        first, second = (m.treatment_effects(X, treatment, equation="y").estimate for m in models)
        np.testing.assert_allclose(first, second, atol=1e-12)


@pytest.mark.parametrize("labels", [[1, 2], [1, 2, 5]])
def test_the_expected_value_of_an_ordered_outcome(labels):
    generator, data = grid(N_ROWS)
    u, e, _ = correlated_normals(generator, N_ROWS, CORRELATION)
    cuts = [-0.3, 0.8][: len(labels) - 1]
    data["s"] = 1 * (data.z + u > 0)
    data["y"] = pd.Series(np.take(labels, np.digitize(data.x + e, cuts))).where(data.s == 1)
    parameters = {"s.z": 1, "y.x": 1, "rho.s.y": 0.5}
    parameters |= {f"cut.y.{k + 1}": cut for k, cut in enumerate(cuts)}
    model = known([Probit("s ~ z - 1"), OrderedProbit("y ~ x", where="s == 1")], data, parameters)
    options, X = {"equation": "y", "kind": "expected", "given": {"s": 1}}, data[["x", "z"]]
    assert_is_conditional_mean(partial(model.predict, **options), X, data.y.fillna(0))
    level = model.margins(X[:50], effect="level", **options).estimate
    np.testing.assert_allclose(level, [model.predict(X[:50], **options).mean()])


@pytest.mark.parametrize("options", [{"formula": "y ~ g"}, {"scale": "g"}, {"errors_by": "g"}])
def test_a_level_that_was_on_none_of_an_equations_rows_has_no_prediction(options):
    generator, data = grid(300)
    data["g"], data["y"] = np.resize(list("abc"), 300), generator.standard_normal(300)
    equation = Linear(**{"formula": "y ~ x", "where": "g != 'c'", **options})
    model = GeneralCMP([equation]).fit(data)
    chance = partial(model.predict_event_proba, event={"y": (0, None)})
    with pytest.warns(UserWarning, match="level of .*g.* none of its rows") as caught:
        predicted = chance(data)
    assert len(caught) == 1
    assert (np.isnan(predicted) == (data.g == "c")).all()
    with pytest.warns(UserWarning, match="averages leave them out"):
        level = model.margins(data, event={"y": (0, None)}, effect="level").estimate.iloc[0]
    assert level == pytest.approx(chance(data[data.g != "c"]).mean())
    with pytest.raises(ValueError, match="'d'"):
        chance(data.assign(g="d"))


def test_a_term_that_the_models_values_leave_undefined_blames_no_row():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=300), "amount": rng.exponential(5, 300)})
    data["y"] = np.log1p(data.amount) + rng.normal(size=300)
    system = [Linear("amount ~ x"), Linear("y ~ log(amount + 1)")]
    model = GeneralCMP(system, covariance="independent").fit(data)
    for method in partial(model.predict, equation="y"), partial(model.simulate, random_state=0):
        with pytest.raises(ValueError, match="that the model allows for 'amount'"):
            method(data[["x"]])
    with pytest.raises(ValueError, match="undefined on 2 rows"):
        model.predict(data.head(2).assign(amount=-3.0), equation="y")
