"""Random effects, against plain Gauss-Hermite sums and the normal density of whole groups."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import trapezoid
from scipy.linalg import block_diag
from scipy.special import log_ndtr, logsumexp, roots_hermitenorm

from skcmp import GeneralCMP
from skcmp.equations import Linear, OrderedProbit, Probit, Tobit
from support.direct import (
    arrays,
    assert_is_the_likelihood,
    binary,
    censored,
    exact,
    index,
    joint,
    ordered,
)

pytestmark = pytest.mark.filterwarnings("error")


@cache
def sample(n_schools=40, n_rooms=2, n_pupils=4):
    """Both outcomes have an intercept and a slope by school, and `a` an intercept by room."""
    generator = np.random.default_rng(5)
    school, room, _ = np.indices((n_schools, n_rooms, n_pupils)).reshape(3, -1)
    x, u, v, shared, first, second = generator.standard_normal((6, len(school)))
    effects = 0.7 * generator.standard_normal((4, n_schools))[:, school]
    by_room = 0.9 * generator.standard_normal((n_schools, n_rooms))[school, room]
    a = 1 + 0.5 * u + effects[0] + effects[1] * x + by_room + 0.6 * shared + 0.8 * first
    b = 2 + 0.5 * v + 0.3 * effects[0] + effects[2] + effects[3] * x + 0.6 * shared + 0.8 * second
    data = {"school": school, "room": room, "x": x, "u": u, "v": v, "a": a, "b": b}
    data |= {
        "a_bin": 1 * (a > 0.7),
        "a_ord": np.digitize(a, [0.5, 1.5]),
        "a_tob": np.maximum(a, 0.5),
    }
    return pd.DataFrame(data | {"b_bin": 1 * (b > 2)})


def effect_covariance(p, level, names):
    sd = np.array([p[f"sd.{level}.{name}"] for name in names])
    rho = np.array([[p.get(f"corr.{level}.{a}.{b}", 0.0) for b in names] for a in names])
    return (np.eye(len(names)) + rho + rho.T) * np.outer(sd, sd)


def grid(cov, points):
    """Effects (size, nodes), and their log weights."""
    nodes, weights = roots_hermitenorm(points)
    places = np.array(list(itertools.product(range(points), repeat=len(cov)))).T
    return np.linalg.cholesky(cov) @ nodes[places], np.log(weights / weights.sum())[places].sum(0)


def integrated(p, d, names, conditional, points=24):
    """Each school's log likelihood; `conditional` takes data and effects, repeated by node."""
    effects, log_weights = grid(effect_covariance(p, "school", names), points)
    repeated = {name: np.tile(values, len(log_weights)) for name, values in d.items()}
    rows = conditional(repeated, np.repeat(effects, len(d["x"]), axis=1))
    schools = rows.reshape(len(log_weights), int(d["school"].max()) + 1, -1).sum(axis=2)
    return logsumexp(schools + log_weights[:, None], axis=0)


def probit(p, d, name, shift):
    return log_ndtr((2 * d[f"{name}_bin"] - 1) * (index(p, name, d) + shift))


def check(equations, function, frame=None, tolerance=1e-4, **options):
    frame = sample() if frame is None else frame
    data, model = arrays(frame), GeneralCMP(equations, cov_type="oim", **options).fit(frame)
    assert_is_the_likelihood(model, frame, lambda p: function(p, data), tolerance=tolerance)
    return model


BY_SCHOOL = {"school": "1"}


@pytest.mark.parametrize(
    ("equation", "bounds"),
    [
        (Probit("a_bin ~ u", name="a", random=BY_SCHOOL), lambda p, d: binary(d["a_bin"])),
        (
            OrderedProbit("a_ord ~ u", name="a", random=BY_SCHOOL, scale="v"),
            lambda p, d: ordered(p, "a", d["a_ord"]),
        ),
        (
            Tobit("a_tob ~ u", name="a", left=0.5, random=BY_SCHOOL, scale="v"),
            lambda p, d: censored(d["a_tob"], 0.5),
        ),
    ],
    ids=["probit", "ordered", "tobit"],
)
def test_an_intercept(equation, bounds):
    def function(p, d):
        def conditional(d, effects):
            return joint(p, d, {"a": bounds(p, d)}, shifts={"a": effects[0]})

        return integrated(p, d, ["a.Intercept"], conditional)

    check([equation], function)


def test_truncation_is_given_the_effects():
    frame = sample().assign(floor=lambda f: np.where(f.a > -1, -1, np.nan))

    def function(p, d):
        def conditional(d, effects):
            seen, sampled = (
                joint(p, d, {"a": bounds}, shifts={"a": effects[0]})
                for bounds in (exact(d["a"]), (d["floor"], None))
            )
            return seen - sampled

        return integrated(p, d, ["a.Intercept"], conditional)

    check([Linear("a ~ u", truncation=("floor", None), random=BY_SCHOOL)], function, frame)


@pytest.mark.parametrize(("options", "tolerance"), [({}, 1e-4), ({"re_draws": 400}, 1e-3)])
def test_a_correlated_intercept_and_slope(options, tolerance):
    def function(p, d):
        names = ["a.Intercept", "a.x"]
        return integrated(p, d, names, lambda d, e: probit(p, d, "a", e[0] + e[1] * d["x"]), 48)

    equation = Probit("a_bin ~ u", name="a", random={"school": "1 + x"})
    model = check([equation], function, tolerance=tolerance, **options)
    assert model.n_draws_ == options.get("re_draws", 0)


def test_an_effect_passes_through_a_latent_regressor():
    def function(p, d):
        def conditional(d, effects):
            bounds = {"a": binary(d["a_bin"]), "b": exact(d["b"])}
            return joint(p, d, bounds, shifts={"a": effects[0]})

        return integrated(p, d, ["a.Intercept"], conditional)

    check([Probit("a_bin ~ u", name="a", random=BY_SCHOOL), Linear("b ~ latent(a) + v")], function)


def test_selection_with_effects_in_both_equations():
    def function(p, d):
        def conditional(d, effects):
            sd, rho = p["sigma.b"], p["rho.a.b"]
            selection, z = (
                index(p, "a", d) + effects[0],
                (d["b"] - index(p, "b", d) - effects[1]) / sd,
            )
            seen = log_ndtr((selection + rho * z) / np.sqrt(1 - rho**2))
            seen -= z**2 / 2 + np.log(sd * np.sqrt(2 * np.pi))
            return np.where(d["a_bin"] == 1, seen, log_ndtr(-selection))

        return integrated(p, d, ["a.Intercept", "b.Intercept"], conditional, 20)

    equations = [
        Probit("a_bin ~ u", name="a", random=BY_SCHOOL),
        Linear("b ~ v", where="a_bin == 1", random=BY_SCHOOL),
    ]
    check(equations, function)


def nested_probit(p, d, school_weights=1, room_weights=1, row_weights=1):
    (upper,), upper_weights = grid(effect_covariance(p, "school", ["a.Intercept"]), 24)
    (lower,), lower_weights = grid(effect_covariance(p, "room", ["a.Intercept"]), 24)
    rows = row_weights * probit(p, d, "a", (upper[:, None] + lower)[..., None])
    rooms = logsumexp(rows.reshape(24, 24, -1, 4).sum(3) + lower_weights[:, None], axis=1)
    schools = (room_weights * rooms).reshape(24, -1, 2).sum(axis=2)
    return school_weights * logsumexp(schools + upper_weights[:, None], axis=0)


NESTED = Probit("a_bin ~ u", name="a", random={"school": "1", "room": "1"})


def test_two_nested_levels():
    check([NESTED], nested_probit)


@pytest.mark.parametrize("kind", ["frequency", "probability"])
def test_weights_at_every_level(kind):
    generator = np.random.default_rng(0)
    by_school, by_room, by_row = (generator.integers(1, 3, size) for size in (40, 80, 320))
    frame = sample().assign(ws=np.repeat(by_school, 8), wr=np.repeat(by_room, 4))
    model = GeneralCMP([NESTED], level_weights={"school": "ws", "room": "wr"}, weight_type=kind)
    model.fit(frame, sample_weight=by_row)
    if kind == "probability":
        by_room = by_room / np.repeat(by_room.reshape(-1, 2).mean(axis=1), 2)
        by_row = by_row / np.repeat(by_row.reshape(-1, 4).mean(axis=1), 4)

    def total(params):
        return nested_probit(dict(params), arrays(frame), by_school, by_room, by_row).sum()

    assert model.log_likelihood_ == pytest.approx(total(model.params_), abs=0.02)
    for step in np.diag(model.bse_) / 100:
        assert abs(total(model.params_ + step) - total(model.params_ - step)) < 5e-4


def dense_normal(p, d):
    """Two linear outcomes, with four effects by school and one by room: values and posteriors."""
    names = ["a.Intercept", "a.x", "b.Intercept", "b.x"]
    effects, (sa, sb) = effect_covariance(p, "school", names), (p["sigma.a"], p["sigma.b"])
    errors = np.array([[sa**2, p["rho.a.b"] * sa * sb], [p["rho.a.b"] * sa * sb, sb**2]])
    residuals = np.array([d[y] - index(p, y, d) for y in "ab"])
    answer = []
    for school in np.unique(d["school"]):
        rows = d["school"] == school
        design = np.column_stack([np.ones(rows.sum()), d["x"][rows]])
        design, same_room = block_diag(design, design), d["room"][rows, None] == d["room"][rows]
        cov = np.kron(errors, np.eye(rows.sum())) + design @ effects @ design.T
        cov += np.kron([[p["sd.room.a.Intercept"] ** 2, 0], [0, 0]], same_room)
        residual, gain = residuals[:, rows].ravel(), np.linalg.solve(cov, design @ effects).T
        distance = residual @ np.linalg.solve(cov, residual)
        value = -0.5 * (distance + np.linalg.slogdet(2 * np.pi * cov)[1])
        sd = np.sqrt(np.diag(effects - gain @ design @ effects))
        answer.append([value, *gain @ residual, *sd])
    return np.array(answer)


def test_linear_equations_are_exact_and_so_are_their_posteriors():
    frame = sample(80)
    equations = [
        Linear("a ~ u", random={"school": "1 + x", "room": "1"}),
        Linear("b ~ v", random={"school": "1 + x"}),
    ]
    model = check(equations, lambda p, d: dense_normal(p, d)[:, 0], frame, 1e-6)
    expected = dense_normal(dict(model.params_), arrays(frame))
    np.testing.assert_allclose(model.random_effects_["school"], expected[:, 1:], atol=1e-6)


@pytest.mark.parametrize("second", ["1", "1 + x"], ids=["three", "four"])
def test_more_effects_than_a_full_grid_is_used_for(second):
    """Independent across equations, the integral is a product of two that a full grid can do."""
    equations = [
        Probit("a_bin ~ u", name="a", random={"school": "1 + x"}),
        Probit("b_bin ~ v", name="b", random={"school": second}),
    ]
    start = {"a.Intercept": 0.3, "a.u": 0.5, "b.Intercept": 0.0, "b.v": 0.5}
    start |= {"sd.school.a.Intercept": 0.7, "sd.school.a.x": 0.5, "sd.school.b.Intercept": 0.6}
    start |= {"corr.school.a.Intercept.a.x": 0.4}
    if second != "1":
        start |= {"sd.school.b.x": 0.4, "corr.school.b.Intercept.b.x": -0.3}
    frame, d = sample(12), arrays(sample(12))
    model = GeneralCMP(equations, covariance="independent", start=start, max_iter=0, cov_type=None)

    def function(p):
        p = {"sd.school.b.x": 1e-9} | p
        return sum(
            integrated(
                p,
                d,
                [f"{y}.Intercept", f"{y}.x"],
                lambda d, e, y=y: probit(p, d, y, e[0] + e[1] * d["x"]),
            )
            for y in "ab"
        )

    assert model.fit(frame).log_likelihood_ == pytest.approx(function(start).sum(), abs=2e-3)
    step = pd.Series(1e-5, list(start)) * np.resize([1, -2, 3], len(start))
    change = function(dict(pd.Series(start) + step)) - function(dict(pd.Series(start) - step))
    scores = model.gradients(frame)
    size = scores.abs() @ step.abs()  # Of the terms, which can cancel along the step.
    np.testing.assert_array_less(abs(scores @ step - change / 2), 1e-3 * size)


def test_groups_of_one_row_beside_one_of_five_thousand():
    generator = np.random.default_rng(4)
    school = np.repeat(np.arange(81), [5000] + [1] * 40 + [6] * 40)
    x, error = generator.standard_normal((2, len(school)))
    outcome = x + generator.standard_normal(81)[school] + error > 0
    frame = pd.DataFrame({"school": school, "x": x, "a_bin": outcome})
    model = GeneralCMP([Probit("a_bin ~ x", name="a", random=BY_SCHOOL)]).fit(frame)
    p, expected = dict(model.params_), 0.0
    sd, posterior = p["sd.school.a.Intercept"], model.random_effects_["school"]
    for label, rows in frame.groupby("school"):
        mean, spread = posterior.loc[label]
        effect = mean + spread * np.linspace(-9, 9, 91)
        terms = probit(p, arrays(rows), "a", effect[:, None]).sum(axis=1) - (effect / sd) ** 2 / 2
        density = np.exp(terms - terms.max())
        mass = trapezoid(density, effect)
        assert trapezoid(density * effect, effect) / mass == pytest.approx(mean, abs=1e-3)
        expected += terms.max() + np.log(mass / (sd * np.sqrt(2 * np.pi)))
    assert model.converged_
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-3)
