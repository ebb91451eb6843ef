"""The tape records all that a prediction reads, and a row's prediction is the same in any batch."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from skcmp import GeneralCMP
from skcmp._data.containers import read_features
from skcmp._prediction.distribution import LatentDistribution
from skcmp._prediction.events import find_variable
from skcmp._prediction.quantities import prediction
from skcmp.equations import Linear, OrderedProbit, Poisson, Probit, Tobit

CASES = [
    ("y", "auto", ["x", "z", "t", "w"]),
    ("y", {"o": 2}, ["x", "z"]),
    ("o", ["n"], ["x", "z", "w", "n"]),
    ("n", {"t": 1}, ["x", "z"]),
]


@cache
def fitted():
    """Every kind of parameter: slopes, cuts, a scale, latent(), sds, rhos and a random effect."""
    generator = np.random.default_rng(0)
    data = pd.DataFrame(generator.standard_normal((200, 4)), columns=["x", "z", "w", "y"])
    data[["t", "o", "n"]] = generator.integers(0, [2, 3, 5], (200, 3))
    data["g"] = np.arange(200) // 4
    equations = [
        Probit("t ~ z"),
        Linear("w ~ z", scale="x"),
        OrderedProbit("o ~ x + w + latent(t)"),
        Poisson("n ~ x + t"),
        Tobit("y ~ x + t + w", left=0, errors_by="t", random={"g": "1"}),
    ]
    model = GeneralCMP(equations, max_iter=0, cov_type=None, n_draws=4, quadrature_points=2)
    start = model.fit(data).params_
    start[start.index.str.startswith("rho")] = 0.2
    start += generator.uniform(0.02, 0.08, len(start))
    return model.set_params(start=start).fit(data), data


@pytest.mark.parametrize(("equation", "given", "columns"), CASES)
def test_a_replay_is_the_prediction_at_other_parameters(equation, given, columns):
    estimator, data = fitted()
    model, table = estimator._model, read_features(data[columns].iloc[:4])
    variable = find_variable(model.system, equation, "equation")
    quantity = prediction(model.system, variable, "response", given, None, table.names)
    distribution = LatentDistribution(model, table)
    before, tape = quantity(distribution), distribution.tape

    step = np.random.default_rng(1).uniform(0.01, 0.03, len(model.natural))
    shifts = {key: np.append(step, 0)[i.positions] @ i.design for key, i in tape.indices.items()}
    recorded = np.isin(np.arange(len(step)), list(tape.positions))
    replayed = quantity(distribution.replay(model.natural + step * recorded, shifts))
    moved = quantity(LatentDistribution(model._replace(natural=model.natural + step), table))
    assert np.abs(moved - before).max() > 1e-3
    np.testing.assert_allclose(replayed, moved, rtol=1e-9)


def test_a_limit_that_only_other_rows_have_does_not_change_a_simulated_probability():
    model, data = fitted()
    X = data[["x", "z"]].iloc[:3].assign(top=[np.nan, 1.0, np.nan])
    event = {"t": 1, "o": 1, "n": (0, 3), "y": (0.2, None), "w": (None, "top")}
    alone = [model.predict_event_proba(X.iloc[[row]], event)[0] for row in range(3)]
    np.testing.assert_allclose(model.predict_event_proba(X, event), alone, rtol=1e-12)
