"""Choices and rankings, against sums over orderings of the utilities."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.stats import rankdata

from skcmp import GeneralCMP
from skcmp.equations import Linear, MultinomialProbit, Probit, RankOrderedProbit
from support.assertions import assert_recovers, assert_same_fit
from support.direct import arrays, assert_is_the_likelihood, log_probability, moments

pytestmark = pytest.mark.filterwarnings("error")

MODES = ["air", "bus", "car"]
DIFFERENCED = {"air": 0.0, "bus": np.sqrt(2)}
TRUTH = {f"{mode}.cost_{mode}": -1.0 for mode in MODES} | {"bus.x": 0.5, "car.x": -0.5}
TRUTH |= {"bus.Intercept": 0.2, "car.Intercept": 0.0, "sigma.car": np.sqrt(2), "rho.bus.car": 0.5}


@cache
def sample(n_rows=500, always_available=True):
    generator = np.random.default_rng(3)
    x, z, noise = generator.standard_normal((3, n_rows))
    costs, errors = generator.standard_normal((2, 3, n_rows))
    offered = (generator.random((3, n_rows)) < 0.75) | always_available
    offered[1] |= ~offered.any(axis=0)
    utility = np.where(offered, np.array([0 * x, 0.2 + x / 2, -x / 2]) - costs + errors, -np.inf)
    choice = utility.argmax(axis=0)
    data = {"x": x, "z": z, "choice": choice, "y": 1 + z + (choice == 2) + errors[2] / 2 + noise}
    for j, mode in enumerate(MODES):
        data[f"cost_{mode}"] = np.where(offered[j], costs[j], np.nan)
        data[f"has_{mode}"], data[f"chose_{mode}"] = offered[j], 1 * (choice == j)
        data[f"rank_{mode}"] = rankdata(utility, axis=0)[j]
    return pd.DataFrame(data)


def alternatives(prefix):
    return {m: f"{prefix}_{m} ~ cost_{m}" + " + x" * (m != MODES[0]) for m in MODES}


def orderings(p, d, merit, names=MODES, sds=DIFFERENCED, other=None):
    """Sum over the strict orderings of the available alternatives that agree with `merit`.

    `other` is the name and the bounds of one more equation.
    """
    d = {name: np.nan_to_num(values) for name, values in d.items()}
    offered = np.array([d[f"has_{mode}"] for mode in MODES]) == 1
    mean, cov = moments(p, d, [*names, other[0] if other else "none"], sds=sds)
    last = other[1:] if other else np.full((2, len(mean)), [[-np.inf], [np.inf]])
    total, identity = np.zeros(len(mean)), np.eye(4)
    for order in itertools.chain(*(itertools.permutations(range(3), k) for k in (1, 2, 3))):
        pairs = list(itertools.pairwise(order))
        rows = (np.isin(range(3), order) == offered.T).all(axis=1)
        rows &= np.all([merit[i] >= merit[j] for i, j in pairs], axis=0)
        transform = np.array([*(identity[i] - identity[j] for i, j in pairs), identity[3]])
        lower, upper = (
            np.column_stack([np.full((rows.sum(), len(pairs)), bound), side[rows]])
            for bound, side in zip((0, np.inf), last, strict=True)
        )
        own_cov = transform @ cov[rows] @ transform.T
        total[rows] += np.exp(log_probability(mean[rows] @ transform.T, own_cov, lower, upper))
    return np.log(total)


def columns(d, prefix):
    return np.array([d[f"{prefix}_{mode}"] for mode in MODES])


def check(equations, frame, function):
    data, model = arrays(frame), GeneralCMP(equations).fit(frame)
    assert_is_the_likelihood(model, frame, lambda p: function(p, data))
    return model


class TestChoices:
    @pytest.mark.parametrize(
        ("options", "sds"),
        [({}, DIFFERENCED), ({"iia": True}, {}), ({"scale": "z"}, DIFFERENCED)],
        ids=["differenced", "iia", "scale"],
    )
    def test_alternatives_that_are_not_always_available(self, options, sds):
        available = {mode: f"has_{mode}" for mode in MODES}
        choice = MultinomialProbit(
            alternatives=alternatives("chose"), available=available, **options
        )

        def function(p, d):
            p = p | {f"scale.{mode}.z": p.get("scale.choice.z", 0.0) for mode in MODES}
            return orderings(p, d, columns(d, "chose"), sds=sds)

        check([choice], sample(always_available=False), function)

    def test_structural_errors(self):
        choice = MultinomialProbit(alternatives=alternatives("chose"), structural=True)
        model = check([choice], sample(), lambda p, d: orderings(p, d, columns(d, "chose"), sds={}))
        differenced = GeneralCMP([MultinomialProbit(alternatives=alternatives("chose"))])
        assert model.log_likelihood_ == pytest.approx(differenced.fit(sample()).log_likelihood_)

    def test_one_column_with_availability(self):
        available = {j: f"has_{mode}" for j, mode in enumerate(MODES)}
        names = [f"choice[{j}]" for j in range(3)]
        check(
            [MultinomialProbit("choice ~ x", iia=True, available=available)],
            sample(always_available=False),
            lambda p, d: orderings(p, d, columns(d, "chose"), names, {}),
        )

    def test_two_alternatives_are_a_probit_with_variance_two(self):
        choice = GeneralCMP([MultinomialProbit("chose_car ~ x")]).fit(sample())
        probit = GeneralCMP([Probit("chose_car ~ x")]).fit(sample())
        np.testing.assert_allclose(choice.params_, np.sqrt(2) * probit.params_, rtol=1e-4)

    @pytest.mark.parametrize(
        "outcome",
        [Linear("y ~ z + chose_car"), Linear("y ~ z", where="chose_air == 0")],
        ids=["regressor", "selection"],
    )
    def test_a_choice_beside_another_equation(self, outcome):
        def function(p, d):
            seen = d["chose_air"] == 0 if outcome.where else True
            other = ("y", np.where(seen, d["y"], -np.inf), np.where(seen, d["y"], np.inf))
            return orderings(p, d, columns(d, "chose"), other=other)

        check([MultinomialProbit(alternatives=alternatives("chose")), outcome], sample(), function)

    def test_a_utility_as_a_latent_regressor(self):
        choice = MultinomialProbit(alternatives=alternatives("chose"))
        check(
            [choice, Linear("y ~ z + latent(car)")],
            sample(),
            lambda p, d: orderings(p, d, columns(d, "chose"), other=("y", d["y"], d["y"])),
        )


class TestRankings:
    def test_ties_partial_rankings_and_availability(self):
        frame = sample(always_available=False).copy()
        ranks = [f"rank_{mode}" for mode in MODES]
        frame.loc[::3, ranks] = frame[ranks].clip(upper=2)
        frame.loc[1::3, ranks] = frame[ranks].where(frame[ranks] == 3)
        available = {mode: f"has_{mode}" for mode in MODES}
        ranking = RankOrderedProbit(alternatives=alternatives("rank"), available=available)
        check([ranking], frame, lambda p, d: orderings(p, d, np.nan_to_num(columns(d, "rank"))))

    def test_recovery_and_reversal(self):
        frame = sample(2000)
        model = GeneralCMP([RankOrderedProbit(alternatives=alternatives("rank"))]).fit(frame)
        assert_recovers(model, TRUTH, within=3)
        flipped = frame.assign(**{f"rank_{m}": 4 - frame[f"rank_{m}"] for m in MODES})
        ranking = RankOrderedProbit(alternatives=alternatives("rank"), reverse=True)
        assert_same_fit(GeneralCMP([ranking]).fit(flipped), model)

    def test_all_rankings_sum_to_one(self):
        model = GeneralCMP([RankOrderedProbit(alternatives=alternatives("rank"))]).fit(sample())
        rows, names = sample().head(20), [f"rank_{mode}" for mode in MODES]
        total = sum(
            np.exp(model.log_likelihoods(rows.assign(**dict(zip(names, ranks, strict=True)))))
            for ranks in itertools.permutations([1, 2, 3])
        )
        np.testing.assert_allclose(total, 1, atol=1e-8)

    @pytest.mark.parametrize("rest", [0, np.nan])
    def test_ranking_only_the_best_is_a_choice(self, rest):
        frame = sample().assign(
            **{f"rank_{m}": sample()[f"chose_{m}"].replace(0, rest) for m in MODES}
        )
        assert_same_fit(
            GeneralCMP([RankOrderedProbit(alternatives=alternatives("rank"))]).fit(frame),
            GeneralCMP([MultinomialProbit(alternatives=alternatives("chose"))]).fit(frame),
        )
