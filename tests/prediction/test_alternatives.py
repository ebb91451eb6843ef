"""Choices and rankings against simulated utilities. The train is not always on offer."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from scipy.stats import rankdata

from skcmp.equations import Linear, MultinomialProbit, RankOrderedProbit
from support.known import assert_is_conditional_mean, grid, known
from support.samples import correlated_normals

N_ROWS = 60_000
MODES = ["car", "bus", "train"]


@cache
def travel(ranked):
    generator, data = grid(N_ROWS)
    bus, train, e = correlated_normals(
        generator, N_ROWS, [[1, 0.3, 0.5], [0.3, 1, -0.4], [0.5, -0.4, 1]]
    )
    data["rail"] = generator.integers(0, 2, N_ROWS)
    data["fare"] = data.z.where(data.rail == 1)
    utility = np.array(
        [0.3 * data.z, 0.2 + data.x + np.sqrt(2) * bus, 0.5 - data.fare + 1.2 * train]
    )
    ranks = rankdata(utility, axis=0, nan_policy="omit") if ranked else None
    best = np.nanargmax(utility, axis=0)
    for j, mode in enumerate(MODES):
        data[f"best_{mode}"] = 1 * (best == j)
        data[f"y_{mode}"] = ranks[j] if ranked else data[f"best_{mode}"]
    data["w"] = data.x + e + (0 if ranked else 0.8 * data.y_bus)
    alternatives = {"car": "y_car ~ z", "bus": "y_bus ~ x", "train": "y_train ~ fare"}
    kind = RankOrderedProbit if ranked else MultinomialProbit
    equations = [kind(alternatives=alternatives, available={"train": "rail"}, name="mode")]
    equations += [Linear("w ~ x - 1" if ranked else "w ~ x + y_bus - 1")]
    parameters = {"car.z": 0.3, "bus.Intercept": 0.2, "bus.x": 1, "train.Intercept": 0.5}
    parameters |= {"train.fare": -1, "sigma.train": 1.2, "rho.bus.train": 0.3, "rho.bus.w": 0.5}
    parameters |= {"rho.train.w": -0.4, "w.x": 1, "sigma.w": 1} | (
        {} if ranked else {"w.y_bus": 0.8}
    )
    model = known(equations, data, parameters, cov_type="opg")
    return model, data, data[["x", "z", "rail", "fare"]]


@pytest.mark.parametrize("ranked", [False, True])
def test_the_best_alternative(ranked):
    model, data, X = travel(ranked)
    best, predict = data.filter(like="best_"), partial(model.predict_proba, equation="mode")
    assert_is_conditional_mean(predict, X, best)
    assert_is_conditional_mean(partial(predict, given={"w": (1, None)}), X, best, data.w > 1)
    assert_is_conditional_mean(
        partial(predict, given=["w"]), X.assign(w=data.w), best, data.index < 20_000
    )
    assert (predict(X.query("rail == 0").iloc[:5])[:, 2] == 0).all()
    assert set(model.predict(X.iloc[:200], equation="mode")) == set(MODES)
    np.testing.assert_allclose(model.predict(X.iloc[:5], equation="bus"), predict(X.iloc[:5])[:, 1])


@pytest.mark.parametrize("ranked", [False, True])
def test_another_outcome_given_the_alternatives(ranked):
    model, data, X = travel(ranked)
    predict = partial(model.predict, equation="w")
    assert_is_conditional_mean(predict, X, data.w)
    assert_is_conditional_mean(
        partial(predict, given=["mode"]), X.join(data.filter(regex="^y_")), data.w
    )
    either = partial(predict, given={"mode": ["car", "train"]})
    assert_is_conditional_mean(either, X, data.w, data.best_bus == 0)


def test_the_probability_of_a_ranking():
    model, data, X = travel(True)
    full = partial(model.predict_event_proba, event={"y_train": 3, "y_car": 2, "y_bus": 1})
    assert_is_conditional_mean(full, X, (data.y_train == 3) & (data.y_car == 2))
    top = model.predict_event_proba(X.iloc[:9], {"y_bus": 3})
    np.testing.assert_allclose(top, model.predict_proba(X.iloc[:9])[:, 1])


def test_alternatives_left_out_rank_below_with_a_warning_if_the_ranks_say_otherwise():
    model, data, X = travel(True)
    chance = partial(model.predict_event_proba, event={"y_car": 2, "y_bus": 1})
    happened = (data.y_car > data.y_bus) & ~(data.y_train > data.y_bus)
    with pytest.warns(UserWarning, match="not read as places"):
        assert_is_conditional_mean(chance, X, happened)


@pytest.mark.parametrize("ranked", [False, True])
def test_simulate(ranked):
    model, data, X = travel(ranked)
    drawn = model.simulate(X, random_state=1)
    for term in ("y_car", "y_bus", "y_train", "y_bus * w"):
        difference = drawn.eval(term).fillna(0) - data.eval(term).fillna(0)
        assert abs(difference.mean()) < 4.5 * difference.sem(), term


@pytest.mark.parametrize("at", ["overall", "mean"])
def test_margins_sum_to_zero_over_the_alternatives(at):
    model, _, X = travel(False)
    margins = model.margins(X.iloc[:100], equation="mode", at=at).estimate.unstack()
    assert set(margins) == {"x", "z", "fare"}
    np.testing.assert_allclose(margins.sum(), 0, atol=1e-8)
    assert margins.fare["train"] < 0 < margins.x["bus"]


def test_a_choice_in_one_column_with_independent_errors():
    generator, data = grid(N_ROWS)
    utility = np.outer([0, 0.5, -1], data.x) + generator.standard_normal((3, N_ROWS))
    data["c"] = np.array(["a", "b", "c"])[utility.argmax(axis=0)]
    model = known([MultinomialProbit("c ~ x - 1", iia=True)], data, {"c[b].x": 0.5, "c[c].x": -1})
    assert_is_conditional_mean(model.predict_proba, data[["x"]], pd.get_dummies(data.c))
    index = model.predict(data.iloc[:4], kind="linear")
    np.testing.assert_allclose(index, np.outer(data.x.iloc[:4], [0, 0.5, -1]))
