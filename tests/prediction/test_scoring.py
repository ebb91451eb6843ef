"""What `log_likelihoods` conditions on, against densities written out."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal, norm

from skcmp.equations import Linear, Probit
from support.known import known
from support.samples import correlated_normals

PAIR = {"w.z": 1, "sigma.w": 1, "y.w": 0.5, "sigma.y": 1, "rho.w.y": 0.6}


@pytest.fixture
def data():
    generator = np.random.default_rng(0)
    z, (u, v, e) = generator.standard_normal(60), correlated_normals(generator, 60, np.eye(3))
    frame = pd.DataFrame({"z": z, "s": 1 * (z + u > 0), "w": z + v, "g": np.arange(60) // 3})
    return frame.assign(y=0.5 * frame.w + e)


def scores(model, data):
    return model.log_likelihoods(data.drop(columns="y"), data.y)


def given_w(data):
    return norm(0.5 * data.w + 0.6 * (data.w - data.z), 0.8)


def test_targets_are_scored_given_the_other_outcomes(data):
    equations = [Linear("w ~ z - 1"), Linear("y ~ w - 1")]
    conditional = given_w(data).logpdf(data.y)
    np.testing.assert_allclose(scores(known(equations, data, PAIR, "y"), data), conditional)
    joint = conditional + norm.logpdf(data.w - data.z)
    np.testing.assert_allclose(known(equations, data, PAIR).log_likelihoods(data), joint)


def test_a_consequence_of_the_target_is_no_condition(data):
    model = known([Linear("w ~ z - 1"), Linear("y ~ w - 1")], data, PAIR, "w")
    values = model.log_likelihoods(data.drop(columns="w"), data.w)
    np.testing.assert_allclose(values, norm.logpdf(data.w - data.z))


def test_the_mean_is_weighted_over_the_rows_with_a_target(data):
    model = known([Linear("w ~ z - 1"), Linear("y ~ w - 1")], data, PAIR, "y")
    y, weights = data.y.mask(data.index < 10), np.arange(60.0) % 4
    expected = np.average(given_w(data).logpdf(data.y)[10:], weights=weights[10:])
    assert model.score(data.drop(columns="y"), y, weights) == pytest.approx(expected)
    assert (scores(model, data.assign(y=y))[:10] == 0).all()
    with pytest.raises(ValueError, match="No row has a target"):
        model.score(data.drop(columns="y"), y * np.nan)


def test_truncation_is_given_the_other_outcomes_too(data):
    data = data[data.y > -0.5]
    equations = [Linear("w ~ z - 1"), Linear("y ~ w - 1", truncation=(-0.5, None))]
    expected = given_w(data).logpdf(data.y) - given_w(data).logsf(-0.5)
    np.testing.assert_allclose(scores(known(equations, data, PAIR, "y"), data), expected)


@pytest.mark.parametrize("where", ["s == 1", None])
def test_selection_is_scored_with_its_target(data, where):
    data = data.assign(y=data.y.where(data.s == 1))
    parameters = {"s.z": 1, "y.w": 0.5, "sigma.y": 1, "rho.s.y": 0.6}
    model = known([Probit("s ~ z - 1"), Linear("y ~ w - 1", where=where)], data, parameters, "y")
    e = data.y - 0.5 * data.w
    selected = norm.logpdf(e) + norm.logcdf((data.z + 0.6 * e) / 0.8)
    np.testing.assert_allclose(
        scores(model, data), np.where(data.s, selected, norm.logcdf(-data.z))
    )


def test_a_regressor_seen_only_when_selected_is_a_condition_of_the_target(data):
    data[["w", "y"]] = data[["w", "y"]].where(data.s == 1)
    equations = [
        Probit("s ~ z - 1"),
        Linear("w ~ z - 1", where="s == 1"),
        Linear("y ~ w - 1", where="s == 1"),
    ]
    model = known(equations, data, PAIR | {"s.z": 1, "rho.s.w": 0.0, "rho.s.y": 0.0}, "y")
    expected = norm.logcdf((2 * data.s - 1) * data.z) + np.nan_to_num(given_w(data).logpdf(data.y))
    np.testing.assert_allclose(scores(model, data), expected)


def test_rows_share_their_group_equally(data):
    equations = [Linear("w ~ z - 1"), Linear("y ~ w - 1", random={"g": "1"})]
    model = known(equations, data, PAIR | {"sd.g.y.Intercept": 0.7}, "y")
    residuals = (data.y - given_w(data).mean()).to_numpy().reshape(-1, 3)
    groups = multivariate_normal(cov=0.64 * np.eye(3) + 0.49).logpdf(residuals)
    np.testing.assert_allclose(scores(model, data), np.repeat(groups / 3, 3))
    np.testing.assert_allclose(scores(model, data.iloc[::-1])[::-1], scores(model, data))


def test_gradients_are_those_of_the_joint_likelihood(data):
    equations = [Linear("w ~ z - 1"), Linear("y ~ w - 1")]
    gradients = known(equations, data, PAIR).gradients(data)
    for name, value in PAIR.items():
        up, down = (known(equations, data, PAIR | {name: value + h}) for h in (1e-5, -1e-5))
        expected = (up.log_likelihoods(data) - down.log_likelihoods(data)) / 2e-5
        np.testing.assert_allclose(gradients[name], expected, atol=1e-6)
