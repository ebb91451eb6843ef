"""Values, scores and information of every outcome type, against likelihoods written out here."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from skcmp import GeneralCMP
from skcmp.equations import (
    FractionalProbit,
    Interval,
    Latent,
    Linear,
    Mixed,
    OrderedProbit,
    Probit,
    Tobit,
)
from support.direct import (
    arrays,
    assert_is_the_likelihood,
    between,
    binary,
    censored,
    exact,
    joint,
    ordered,
)

pytestmark = pytest.mark.filterwarnings("error")


@cache
def sample(n_rows=400):
    """Latent outcomes a to d, each seen in every way; their means are far from zero."""
    generator = np.random.default_rng(1)
    x, u, v, w, shared, *noises = generator.standard_normal((9, n_rows))
    data = {"x": x + 3, "u": u, "v": v, "w": w, "g": np.arange(n_rows) % 2, "size": np.exp(w / 4)}
    for name, other, error in zip("abcd", (u, v, w, u - v), noises, strict=True):
        y = 2 + 0.4 * x + 0.8 * other + 0.6 * shared + 0.8 * error
        data |= {
            name: y,
            f"{name}_bin": 1.0 * (y > 2.1),
            f"{name}_ord": np.digitize(y, [1, 2, 3]),
            f"{name}_tob": np.clip(y, 1.5, 3.5),
            f"{name}_lo": np.where(y < 1, np.nan, np.where(u > 1, y, np.floor(np.minimum(y, 3)))),
            f"{name}_hi": np.where(y > 3, np.nan, np.where(u > 1, y, np.ceil(np.maximum(y, 1)))),
            f"{name}_frac": ndtr(2 * (y - 2)).round(1),
        }
    return pd.DataFrame(data)


def check(equations, function, frame=None, tolerance=1e-5, **options):
    frame = sample() if frame is None else frame
    data = arrays(frame)
    model = GeneralCMP(equations, cov_type="oim", **options).fit(frame)
    assert_is_the_likelihood(model, frame, lambda p: function(p, data), tolerance=tolerance)
    return model


#: For each type: its equation, and its bounds as a list of (share, bounds).
TYPES = {
    "linear": (
        lambda y, right, **k: Linear(f"{y} ~ {right}", name=y, **k),
        lambda p, d, y: [(1, exact(d[y]))],
    ),
    "probit": (
        lambda y, right, **k: Probit(f"{y}_bin ~ {right}", name=y, **k),
        lambda p, d, y: [(1, binary(d[f"{y}_bin"]))],
    ),
    "ordered": (
        lambda y, right, **k: OrderedProbit(f"{y}_ord ~ {right}", name=y, **k),
        lambda p, d, y: [(1, ordered(p, y, d[f"{y}_ord"]))],
    ),
    "tobit": (
        lambda y, right, **k: Tobit(f"{y}_tob ~ {right}", name=y, left=1.5, right=3.5, **k),
        lambda p, d, y: [(1, censored(d[f"{y}_tob"], 1.5, 3.5))],
    ),
    "interval": (
        lambda y, right, **k: Interval(f"{y}_lo + {y}_hi ~ {right}", name=y, **k),
        lambda p, d, y: [(1, (d[f"{y}_lo"], d[f"{y}_hi"]))],
    ),
    "fraction": (
        lambda y, right, **k: FractionalProbit(f"{y}_frac ~ {right}", name=y, **k),
        lambda p, d, y: [(d[f"{y}_frac"], (0, None)), (1 - d[f"{y}_frac"], (None, 0))],
    ),
}


def write(kind, outcome, right_side, **keywords):
    return TYPES[kind][0](outcome, right_side, **keywords)


def of_types(p, d, kinds, **options):
    """The log likelihood of outcomes with these types, by name; None is never seen."""
    ways = [TYPES[kind][1](p, d, y) if kind else [(1, None)] for y, kind in kinds.items()]
    total = 0
    for combination in itertools.product(*ways):
        shares, bounds = zip(*combination, strict=True)
        value = joint(p, d, dict(zip(kinds, bounds, strict=True)), **options)
        total = total + np.prod(np.broadcast_arrays(*shares), axis=0) * value
    return total


@pytest.mark.parametrize(("a", "b"), list(itertools.combinations_with_replacement(TYPES, 2)))
def test_every_pair_of_types(a, b):
    equations = [write(a, "a", "x + u"), write(b, "b", "x + v")]
    check(equations, lambda p, d: of_types(p, d, {"a": a, "b": b}))


@pytest.mark.parametrize("kind", TYPES)
def test_scale_offset_and_exposure(kind):
    equations = [
        write(kind, "a", "x + u", scale="x + v", offset="g", exposure="size"),
        write("probit", "b", "x + v", scale="u"),
    ]

    def function(p, d):
        shifts = {"a": d["g"] + np.log(d["size"])}
        return of_types(p, d, {"a": kind, "b": "probit"}, shifts=shifts)

    check(equations, function)


@pytest.mark.parametrize("kind", TYPES)
def test_a_latent_regressor_carries_its_offset_and_scale(kind):
    equations = [
        write(kind, "a", "x + u", offset="size", scale="g"),
        write("ordered", "b", "latent(a) + x + v"),
    ]
    kinds = {"a": kind, "b": "ordered"}
    check(equations, lambda p, d: of_types(p, d, kinds, shifts={"a": d["size"]}))


@pytest.mark.parametrize(
    ("a", "b"), [("linear", "linear"), ("tobit", "probit"), ("ordered", "ordered")]
)
def test_simultaneous_latent_outcomes(a, b):
    equations = [write(a, "a", "latent(b) + x + u"), write(b, "b", "latent(a) + x + v")]
    check(equations, lambda p, d: of_types(p, d, {"a": a, "b": b}))


def test_a_referenced_outcome_may_be_missing():
    frame = sample().assign(a_bin=lambda f: f.a_bin.mask(f.w > 0.5), b=lambda f: f.b.mask(f.w < -1))
    equations = [write("probit", "a", "x + u"), write("linear", "b", "latent(a) + v")]
    check(equations, lambda p, d: of_types(p, d, {"a": "probit", "b": "linear"}), frame)


@pytest.mark.parametrize("kind", ["linear", "probit", "tobit"])
def test_errors_by(kind):
    equations = [write("probit", "a", "x + u"), write(kind, "b", "x + v", errors_by="g")]

    def function(p, d):
        kinds = {"a": "probit", "b": kind}
        return np.choose(
            d["g"].astype(int), [of_types(p, d, kinds, errors=["a", f"b[{g}]"]) for g in (0, 1)]
        )

    check(equations, function)


def test_heteroskedastic_probit():
    def function(p, d):
        z = (p["a.Intercept"] + p["a.u"] * d["u"]) / np.exp(p["scale.a.x"] * d["x"])
        return np.log(ndtr(np.where(d["a_bin"] == 1, z, -z)))

    check([write("probit", "a", "u", scale="x")], function)


def test_heteroskedastic_selection():
    def function(p, d):
        index = (p["a.Intercept"] + p["a.u"] * d["u"]) / np.exp(p["scale.a.w"] * d["w"])
        sd, rho = p["sigma.b"] * np.exp(p["scale.b.x"] * d["x"]), p["rho.a.b"]
        z = (d["b"] - p["b.Intercept"] - p["b.v"] * d["v"]) / sd
        density = np.exp(-(z**2) / 2) / (sd * np.sqrt(2 * np.pi))
        seen = density * ndtr((index + rho * z) / np.sqrt(1 - rho**2))
        return np.log(np.where(d["a_bin"] == 1, seen, ndtr(-index)))

    outcome = write("linear", "b", "v", scale="x", where="a_bin == 1")
    check([write("probit", "a", "u", scale="w"), outcome], function)


def test_regimes_have_no_correlation_with_each_other():
    regimes = [Linear("b ~ v", name=f"b{t}", where=f"a_bin == {t}") for t in (0, 1)]

    def function(p, d):
        switch = binary(d["a_bin"])
        both = [joint(p, d, {"a": switch, name: exact(d["b"])}) for name in ("b0", "b1")]
        return np.where(d["a_bin"] == 0, *both)

    model = check([write("probit", "a", "x + u"), *regimes], function)
    assert np.isnan(model.correlation_[1, 2])


def test_three_boxed_outcomes_with_gaps_and_an_observed_regressor():
    frame = sample(250).assign(c_ord=lambda f: f.c_ord.mask(f.v > 1))
    kinds = {"a": "probit", "b": "tobit", "c": "ordered", "d": "linear"}
    right_sides = ["u", "a_bin + v", "w", "u + v"]
    equations = [write(kinds[y], y, right) for y, right in zip(kinds, right_sides, strict=True)]
    check(equations, lambda p, d: of_types(p, d, kinds), frame)


@pytest.mark.parametrize("n_outcomes", [2, 4])
def test_simulated_boxes(n_outcomes):
    kinds = dict(zip("abcd"[:n_outcomes], ["probit", "ordered", "tobit", "probit"], strict=False))
    equations = [write(kind, y, "x") for y, kind in kinds.items()]
    options = {"n_draws": 512, "integration": "ghk"}
    frame = sample(120)
    model = check(equations, lambda p, d: of_types(p, d, kinds), frame, 3e-4, **options)
    assert model.n_draws_ == 512


def test_a_factor_with_causes_and_indicators_of_three_types():
    kinds = {"f": None, "a": "linear", "b": "probit", "c": "ordered"}
    indicators = [write(kinds[y], y, f"latent(f) + {z}") for y, z in zip("abc", "uvw", strict=True)]
    model = check(
        [Latent("f ~ x"), *indicators], lambda p, d: of_types(p, d, kinds), covariance="independent"
    )
    assert model.params_["a.latent(f)"] > 0


class TestTruncation:
    @pytest.mark.parametrize("kind", ["linear", "tobit", "interval"])
    def test_bounds_are_cut_to_the_range(self, kind):
        frame = sample(700).assign(top=lambda f: (4.5 + f.w / 4).mask(f.g == 1))
        frame = frame[(frame.a > 0.5) & ~(frame.a >= frame.top)]
        truncated = write(kind, "a", "x + u", truncation=(0.5, "top"))

        def function(p, d):
            lower, upper = between(d, *TYPES[kind][1](p, d, "a")[0][1])
            within = np.maximum(lower, 0.5), np.fmin(upper, d["top"])
            seen = joint(p, d, {"a": within, "b": binary(d["b_bin"])})
            return seen - joint(p, d, {"a": (0.5, d["top"])})

        check([truncated, write("probit", "b", "x + v")], function, frame)

    def test_two_truncated_outcomes_share_one_denominator(self):
        equations = [
            write("linear", "a", "u", truncation=(1, None)),
            write("linear", "b", "v", truncation=(None, 3), scale="x"),
        ]

        def function(p, d):
            seen = joint(p, d, {"a": exact(d["a"]), "b": exact(d["b"])})
            return seen - joint(p, d, {"a": (1, None), "b": (None, 3)})

        check(equations, function, sample(700).query("a > 1 and b < 3"))

    def test_a_chain_of_modelled_regressors_is_integrated_out(self):
        equations = [
            Linear("a ~ u"),
            Linear("b ~ a + v"),
            Linear("c ~ b + w", truncation=(1, None)),
        ]

        def function(p, d):
            seen = joint(p, d, {y: exact(d[y]) for y in "abc"})
            linked = dict(p)
            linked |= {"b.latent(a)": linked.pop("b.a"), "c.latent(b)": linked.pop("c.b")}
            return seen - joint(linked, d, {"a": None, "b": None, "c": (1, None)})

        check(equations, function, sample(700).query("c > 1"))


class TestMixed:
    @staticmethod
    def frame(codes):
        frame = sample(700).assign(code=np.resize(codes, 700))
        by_code = {2: np.ceil(frame.a), 3: np.floor(frame.a), 4: 1.0 * (frame.a > 0.0)}
        by_code |= {5: frame.a_ord, 7: np.floor(frame.a), 10: ndtr(frame.a).round(1)}
        values = np.select(
            [frame.code == code for code in by_code], list(by_code.values()), frame.a
        )
        return frame.assign(y=values, top=values + 1)

    @staticmethod
    def function(p, d):
        code, y = d["code"], d["y"]
        by_code = {1: exact(y), 2: (np.nan, y), 3: (y, np.nan), 4: binary(y), 7: (y, y + 1)}
        by_code[5] = ordered(p, "y", np.where(code == 5, y, np.nan))
        masks = [code == value for value in by_code]
        bounds = [np.select(masks, side, np.nan) for side in zip(*by_code.values(), strict=True)]
        whole, above, below = (
            joint(p, d, {"y": ends, "b": binary(d["b_bin"])})
            for ends in (bounds, (0, None), (None, 0))
        )
        return np.where(code == 10, y * above + (1 - y) * below, whole)

    @pytest.mark.parametrize(
        ("codes", "right_side"),
        [([0, 1, 2, 3, 4, 5, 7, 10], "x + u"), ([4, 5], "x + u"), ([1, 5], "x + u - 1")],
    )
    def test_codes(self, codes, right_side):
        mixed = Mixed(f"y + top ~ {right_side}", indicator="code")
        model = check([mixed, write("probit", "b", "x + v")], self.function, self.frame(codes))
        assert ("sigma.y" in model.params_) == (1 in codes)


def test_any_parameters_can_be_evaluated_row_by_row():
    equations = [write("tobit", "a", "latent(b) + u", scale="x"), write("ordered", "b", "x + v")]
    start = {"a.Intercept": 1.0, "a.latent(b)": -0.4, "a.u": 0.3, "scale.a.x": 0.1, "b.x": 0.2}
    start |= {"b.v": 1.0, "cut.b.1": -1.0, "cut.b.2": 0.5, "cut.b.3": 1.0}
    start |= {"sigma.a": 1.7, "rho.a.b": -0.3}
    model = GeneralCMP(equations, start=start, max_iter=0, cov_type=None).fit(sample())
    expected = of_types(start, arrays(sample()), {"a": "tobit", "b": "ordered"})
    np.testing.assert_allclose(model.log_likelihoods(sample()), expected, atol=1e-5)
    assert model.log_likelihood_ == pytest.approx(expected.sum(), abs=1e-3)
