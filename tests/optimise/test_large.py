"""The model of a large information, against dense algebra on matrices of known eigenvalues."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcmp._optimise.large import LargeQuadratic
from skcmp._optimise.model import model_of
from skcmp._optimise.quadratic import LARGE, Quadratic

AXES = np.linalg.qr(np.random.default_rng(0).standard_normal((LARGE, LARGE)))[0]
GRADIENT = np.random.default_rng(1).standard_normal(LARGE)
BULK = np.linspace(50, 3000, LARGE)


def spectrum(*lowest):
    return np.append(lowest, BULK[len(lowest) :])


def matrix_with(values):
    matrix = (AXES * values) @ AXES.T
    return (matrix + matrix.T) / 2


@pytest.mark.parametrize("radius", [1e-4, 0.02, 1, 1e9])
@pytest.mark.parametrize(
    "values",
    [BULK, spectrum(1e-4, 0.01, 2), spectrum(-40, 0, 0, 1e-7), np.geomspace(1e-4, 1e4, LARGE)],
    ids=["well posed", "nearly flat", "flat and indefinite", "spread out"],
)
def test_a_step_is_that_of_the_dense_model(values, radius):
    model, dense = model_of(matrix_with(values)), Quadratic(matrix_with(values))
    assert isinstance(model, LargeQuadratic)
    (step, gain), (true_step, true_gain) = (m.step(GRADIENT, radius) for m in (model, dense))
    assert np.linalg.norm(step) <= 1.05 * radius
    assert np.linalg.norm(step - true_step) <= 0.06 * np.linalg.norm(true_step)  # The slack.
    assert gain == pytest.approx(GRADIENT @ step - step @ dense.matrix @ step / 2, rel=2e-3)
    assert gain == pytest.approx(true_gain, rel=0.06)


@pytest.mark.parametrize("lowest", [(-300, -2, 0.5), (-300, -1e-6, 0.5)])
def test_negative_curvature_is_turned_over(lowest):
    values = spectrum(*lowest)
    model = model_of(matrix_with(values))
    assert_allclose(model.matrix, matrix_with(np.abs(values)), atol=1e-9)
    solution = AXES.T @ GRADIENT / np.abs(values)
    assert_allclose(AXES.T @ model.solve(GRADIENT), solution, rtol=1e-5, atol=1e-9)
    assert model.lowest[0] == pytest.approx(-300)
    assert abs(model.lowest[1] @ AXES[:, 0]) == pytest.approx(1)


def test_updates_are_those_of_the_dense_model():
    model, dense = model_of(matrix_with(BULK)), Quadratic(matrix_with(BULK))
    truth, counts = matrix_with(BULK[::-1]), []
    for k, step in enumerate(np.random.default_rng(2).standard_normal((35, LARGE))):
        fall = truth @ step * (-1 if k % 10 == 3 else 1)
        model, dense = model.updated(step, fall), dense.updated(step, fall)
        assert_allclose(dense.matrix @ model.solve(GRADIENT), GRADIENT, atol=1e-9)
        counts.append(len(model.updates))
    assert counts == [*range(1, 31), *range(5)]
    assert_allclose(model.matrix, dense.matrix, atol=1e-8)
    assert_allclose(model.inverse @ dense.matrix, np.eye(LARGE), atol=1e-9)


def test_updates_along_a_flat_direction_keep_some_curvature():
    """Each of them cuts it to a fifth, which would end at 4e-13."""
    model, dense = model_of(matrix_with(spectrum(1e-4))), Quadratic(matrix_with(spectrum(1e-4)))
    flat = AXES[:, 0]
    for _ in range(12):
        model, dense = model.updated(flat, 0 * flat), dense.updated(flat, 0 * flat)
    assert model.decrement(flat) == pytest.approx(dense.decrement(flat), rel=0.01)
    assert model.decrement(flat) < 1e11
