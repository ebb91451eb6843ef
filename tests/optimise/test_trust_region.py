"""The optimiser alone, on functions whose maxima are known."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess

from skcmp._optimise.function import Point
from skcmp._optimise.quadratic import Quadratic
from skcmp._optimise.trust_region import Goal, Stop, maximise


@dataclass
class Known:
    """Minus `cost`. Its stand-in for the Hessian is the identity."""

    cost: object
    slope: object
    curve: object
    usual_curvature: str = "hessian"
    is_dear: bool = False
    hessian_cost: int = 1000
    noise: float = 1e-12
    asked: list = field(default_factory=list)

    def at(self, u, curvature=None):
        self.asked.append(curvature)
        with np.errstate(all="ignore"):
            information = {None: None, "outer": np.eye(len(u)), "hessian": self.curve(u)}[curvature]
            return Point(u, -self.cost(u), -self.slope(u), 0.0, information, curvature)

    def bend(self, u, step):
        return step

    def maximise(self, start, max_iter=500, report=None, **options):
        goal = Goal(1e-12, max_iter, **options)
        return maximise(self, self.at(np.array(start, dtype=float)), goal, report=report)


def rosenbrock(**options):
    return Known(rosen, rosen_der, rosen_hess, **options)


def random_information(size, seed=0):
    root = np.random.default_rng(seed).standard_normal((size, size + 2))
    return root @ root.T


def test_a_quadratic_takes_one_step():
    matrix, top = random_information(5), np.linspace(-0.5, 0.5, 5)
    cost, slope = (lambda u: (u - top) @ matrix @ (u - top) / 2), (lambda u: matrix @ (u - top))
    search = Known(cost, slope, lambda u: matrix).maximise(np.zeros(5))
    assert (search.n_iter, search.stop) == (1, Stop.CONVERGED)
    np.testing.assert_allclose(search.point.u, top, atol=1e-12)


def test_a_trusted_last_step_saves_evaluations_and_still_meets_the_tolerance():
    matrix = np.eye(8) + 0.02 * random_information(8)
    parts = (lambda u: u @ matrix @ u / 2), (lambda u: matrix @ u), (lambda u: matrix)
    plain, trusting = Known(*parts, "outer"), Known(*parts, "outer")
    plain.maximise(np.full(8, 0.2), confirm="hessian")
    search = trusting.maximise(np.full(8, 0.2), confirm="hessian", trusted_step=1e-3)
    assert search.converged
    assert len(trusting.asked) < len(plain.asked)
    last = search.point.u + search.model.inverse @ search.point.gradient
    assert last @ matrix @ last < 1e-12


@pytest.mark.parametrize(("misfit", "is_right"), [(1e-6, True), (0.1, False)])
def test_a_foreseen_last_step_brings_its_hessian_and_a_wrong_guess_is_mended(misfit, is_right):
    matrix = np.eye(8) + misfit * random_information(8)
    parts = (lambda u: u @ matrix @ u / 2), (lambda u: matrix @ u), (lambda u: matrix)
    function, goal = Known(*parts, "outer"), {"confirm": "hessian", "trusted_step": 1e-3}
    search = function.maximise(np.full(8, 0.02), earlier_rate=1e-9, **goal)
    assert function.asked[:3] == [None, "outer", "hessian"]
    assert (len(function.asked) == 3) == is_right
    last = search.point.u + search.model.inverse @ search.point.gradient
    assert search.converged
    assert last @ matrix @ last < 1e-12


@pytest.mark.parametrize("curvature", ["hessian", "outer"])
def test_a_curved_valley(curvature):
    function = rosenbrock(usual_curvature=curvature)
    search = function.maximise([-1.2, 1, -0.5], confirm="hessian")
    assert search.converged
    np.testing.assert_allclose(search.point.u, 1, atol=1e-5)
    np.testing.assert_allclose(search.point.information, rosen_hess(np.ones(3)), atol=0.05)
    assert (function.asked.count("hessian") < 4) == (curvature == "outer")


def test_it_leaves_a_saddle_at_which_it_starts():
    function = Known(
        lambda u: u[0] ** 2 + (u[1] ** 2 - 1) ** 2,
        lambda u: np.array([2 * u[0], 4 * u[1] * (u[1] ** 2 - 1)]),
        lambda u: np.diag([2, 12 * u[1] ** 2 - 4]),
    )
    np.testing.assert_allclose(np.abs(function.maximise([0, 0]).point.u), [0, 1], atol=1e-6)


def test_it_steps_back_from_where_the_function_is_undefined():
    function = Known(
        lambda u: 50 * u[0] - np.log(u[0]), lambda u: 50 - 1 / u, lambda u: np.diag(1 / u**2)
    )
    assert function.maximise([1.5]).point.u[0] == pytest.approx(1 / 50)


def test_each_ending_is_named():
    assert rosenbrock().maximise([-1.2, 1], max_iter=3)[2:4] == (3, Stop.MAX_ITER)
    assert rosenbrock().maximise([-1.2, 1], report=lambda *_: True)[2:4] == (1, Stop.CALLBACK)
    wrong_way = Known(rosen, lambda u: -rosen_der(u), rosen_hess)
    assert wrong_way.maximise([-1.2, 1])[2:4] == (0, Stop.STALLED)


def test_a_gradient_that_leads_downhill_is_not_followed_far():
    function = Known(lambda u: u @ u, lambda u: 0 * u - 0.1, lambda u: np.eye(1) / 5, noise=0.5)
    search = function.maximise([0.0])
    assert (search.stop, search.point.u[0]) == (Stop.ASTRAY, 0)


@pytest.mark.parametrize("radius", [0.01, 0.3, 100])
def test_the_step_is_the_best_of_its_length(radius):
    matrix, gradient = random_information(6), np.arange(6.0)
    step, gain = Quadratic(matrix).step(gradient, radius)
    length = np.linalg.norm(step)
    within = {"type": "ineq", "fun": lambda s: 1 - s @ s / length**2}
    best = minimize(lambda s: s @ matrix @ s / 2 - gradient @ s, 0 * step, constraints=within)
    assert length <= 1.05 * radius
    assert gain == pytest.approx(-best.fun, rel=1e-4)


def test_a_model_turns_negative_curvature_over():
    turn = np.linalg.qr(random_information(3))[0]
    model = Quadratic(turn @ np.diag([-2.0, 1, 4]) @ turn.T)
    np.testing.assert_allclose(model.inverse, turn @ np.diag([0.5, 1, 0.25]) @ turn.T, atol=1e-12)
    assert model.lowest[0] == pytest.approx(-2)
    assert model.decrement(turn.sum(axis=1)) == pytest.approx(1.75)


def test_an_update_meets_the_secant_equation_and_stays_definite():
    model, step = Quadratic(random_information(4)), np.array([1.0, -2, 0.5, 0])
    fall = (model.matrix + random_information(4, seed=1)) @ step
    np.testing.assert_allclose(model.updated(step, fall).matrix @ step, fall)
    assert model.updated(step, -fall).lowest is None


def test_dear_hessians_are_taken_less_often_along_an_exponential_tail():
    """Separation makes such a tail, on which even Newton's method gains only a factor of e."""
    counts = []
    for is_dear in (False, True):
        function = Known(
            lambda u: np.exp(-u).sum(),
            lambda u: -np.exp(-u),
            lambda u: np.diag(np.exp(-u)),
            is_dear=is_dear,
            hessian_cost=7,
        )
        search = function.maximise([0.5], confirm="hessian")
        assert search.converged
        assert np.exp(-search.point.u[0]) < 1e-8
        counts.append(function.asked.count("hessian"))
    assert counts[1] < counts[0] / 3


def test_a_search_that_can_only_creep_stops_far_short_of_max_iter():
    function = rosenbrock()
    function.bend = lambda u, step: step * min(1, 1e-8 / np.linalg.norm(step))
    search = function.maximise([-1.2, 1])
    assert search.stop is Stop.STALLED
    assert 0 < search.n_iter < 20
