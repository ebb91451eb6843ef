"""The map between coordinates, for a system that has every kind of shift, a chart and a tie."""

import numpy as np
import pandas as pd
import pytest

from skcmp import GeneralCMP
from skcmp._estimation.problem import Problem
from skcmp._estimators.reading import SurveyArguments
from skcmp._model.chunks import whole_likelihood
from skcmp._reporting.progress import Progress
from skcmp.equations import Latent, Linear, OrderedProbit, Probit, Tobit
from support.derivatives import jacobian

SYSTEMS = {
    "scale, origin and a chart": [
        OrderedProbit("o ~ year + x", scale="year"),
        Linear("w ~ latent(o) + z", scale="year"),
        Tobit("t ~ x + z + year + I(year**2)", left=0),
    ],
    "a factor": [
        Latent("f ~ year"),
        *(Linear("w ~ latent(f) + z"), Linear("t ~ latent(f) + z"), Probit("b ~ latent(f)")),
    ],
    "random slopes": [Linear("w ~ z", random={"g": "1 + year + x"}), Linear("t ~ z")],
}


@pytest.fixture(scope="module", params=SYSTEMS)
def case(request):
    """The training data as read, an objective with a chart, and a point near its start."""
    generator = np.random.default_rng(0)
    x, z, common, *errors = generator.standard_normal((7, 200))
    year = generator.integers(2000, 2020, 200)
    o, w, t, b = x + z + common + 0.1 * (year - 2010) + np.array(errors)
    data = pd.DataFrame({"x": x, "z": z, "year": year, "g": np.arange(200) // 10, "b": b > 0})
    data = data.assign(o=np.digitize(o, [-1, 1]), w=100 + w, t=t.clip(0))
    covariance = "independent" if request.param == "a factor" else "unstructured"
    model = GeneralCMP(SYSTEMS[request.param], constraints="w.z = 2 * t.z", covariance=covariance)
    training = model._read_training(data, None, None, SurveyArguments())
    problem = Problem(training.system, training.sample, training.options, Progress())
    start = problem.start({})[0]
    objective = problem.objective.charted_at(start)
    parameters = objective.parameters
    assert parameters.shifts
    u = parameters.locate(start) + 0.02 * generator.standard_normal(parameters.size)
    return training, objective, u


@pytest.mark.parametrize("name", ["working", "centred", "reported", "theta"])
def test_each_jacobian_is_the_derivative(case, name):
    _, objective, u = case
    found = getattr(objective.parameters, f"{name}_jacobian")(u)
    expected = jacobian(getattr(objective.parameters, name), u)
    size = np.abs(found).max(axis=1, keepdims=True) + 1e-3
    np.testing.assert_allclose(found / size, expected / size, atol=1e-4)


def test_there_and_back(case):
    _, objective, u = case
    parameters = objective.parameters
    centred = parameters.shifts.centred(parameters.reported(u))
    np.testing.assert_allclose(parameters.locate(parameters.layout.working(centred)), u, atol=1e-6)


def test_the_constraint_holds_everywhere(case):
    _, objective, u = case
    values = pd.Series(objective.parameters.reported(5 * u), objective.parameters.layout.names)
    assert values["w.z"] == pytest.approx(2 * values["t.z"])


def test_the_reported_values_give_the_same_likelihood_on_the_columns_as_they_came(case):
    training, objective, u = case
    reported = objective.parameters.reported(u)
    likelihood, theta = whole_likelihood(training.system, training.sample, reported, None)
    values = likelihood.values(theta, objective.accuracy)
    assert values.sum() == pytest.approx(objective.at(u).log_likelihood, abs=1e-3)


def test_the_objective_has_its_own_gradient_and_hessian(case):
    _, objective, u = case
    point = objective.at(u, "hessian")
    gradient = jacobian(lambda near: objective.at(near).value, u, 1e-5)
    np.testing.assert_allclose(point.gradient, gradient, atol=1e-4)
    hessian = jacobian(lambda near: objective.at(near).gradient, u, 1e-5)
    np.testing.assert_allclose(point.information, -hessian, atol=1e-4 * np.abs(hessian).max())


def test_holding_parameters_leaves_the_rest_free(case):
    _, objective, u = case
    parameters = objective.parameters
    held, working = parameters.layout.of_kind("sigma"), parameters.working(u)
    other = parameters.holding(held, working)
    assert other.size == parameters.size - held.sum()
    np.testing.assert_allclose(other.working(np.ones(other.size))[held], working[held])
