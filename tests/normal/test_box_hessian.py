"""The simulator's second derivatives against differences of its gradient, and its plans."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skcmp.normal._box import box_hessian, evaluate_box, plan_box
from skcmp.normal._rule import Rule

pytestmark = pytest.mark.filterwarnings("error")


def boxes(d, n, closed, smallest=0.3):
    """Boxes about draws from the distribution; the first is far in a tail."""
    rng = np.random.default_rng(0)
    root = np.linalg.qr(rng.normal(size=(d, d)))[0] * np.sqrt(np.linspace(smallest, 2, d))
    centre = root @ rng.normal(size=(d, n))
    centre[:, 0] *= 40
    kind = rng.integers(0, 3 if closed else 2, (d, n))
    lower = np.where(kind == 0, -np.inf, centre - rng.uniform(0.1, 1, (d, n)))
    upper = np.where(kind == 1, np.inf, centre + rng.uniform(0.1, 1, (d, n)))
    lower[:, 0], upper[:, 0] = np.abs(centre[:, 0]), np.inf
    return lower, upper, (root @ root.T)[:, :, None]


@pytest.mark.parametrize("engine", ["numpy", "numba"])
@pytest.mark.parametrize(
    ("d", "closed", "smallest", "n_draws"),
    [(2, True, 0.3, 300), (6, False, 0.3, 21), (5, True, 0.3, 16), (6, False, 1e-3, 40)],
)
def test_the_hessian_is_the_gradients_slope(d, closed, smallest, n_draws, engine):
    pytest.importorskip(engine)
    n, rule = 19, Rule(n_draws, simulate_from=2, engine=engine)
    lower, upper, cov = boxes(d, n, closed, smallest)
    keys, plan = np.arange(n, dtype=np.uint64), plan_box(lower, upper, cov, rule)
    weights = np.linspace(1e-3, 2, n)
    by_bounds, by_cov = box_hessian(lower, upper, cov, rule, keys, plan, weights)
    n_bounds, triangle = len(by_bounds), np.tril_indices(d)
    two_ends = np.isfinite(lower) & np.isfinite(upper)
    assert n_bounds == (2 * d if closed else d)

    def gradient(move):
        shift, alone, change = move[:d, None], np.zeros((d, 1)), np.zeros((d, d))
        alone[: n_bounds - d, 0], change[triangle] = move[d:n_bounds], move[n_bounds:]
        moved = lower + shift + alone * two_ends, upper + shift
        moved_cov = cov + 0.5 * (change + change.T)[:, :, None]
        _, d_lower, d_upper, d_cov = evaluate_box(*moved, moved_cov, rule, keys, plan)
        return np.vstack([d_lower + d_upper, (d_lower * two_ends)[: n_bounds - d], d_cov[triangle]])

    step = 1e-5 * smallest
    moves = step * np.eye(by_bounds.shape[2])
    slopes = np.array([gradient(move) - gradient(-move) for move in moves]) / (2 * step)
    size = 1 + np.abs(slopes[:n_bounds]).max(axis=(0, 1))
    assert_allclose(by_bounds.swapaxes(1, 2) / size, slopes[:n_bounds] / size, atol=1e-5)
    expected = slopes[n_bounds:, n_bounds:] @ weights
    assert_allclose(by_cov, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("d", [4, 11])
def test_the_engines_make_the_same_plans(d, closed):
    pytest.importorskip("numba")
    lower, upper, cov = boxes(d, 101, closed)
    cov = cov * np.linspace(0.5, 2, 101) if closed else cov
    plans = (plan_box(lower, upper, cov, Rule(engine=engine)) for engine in ("numpy", "numba"))
    assert_array_equal(*plans)
