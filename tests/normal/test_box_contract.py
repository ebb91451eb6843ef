"""What every method promises: exact gradients, independent rows, agreeing engines."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skcmp.normal import box_logprob
from skcmp.normal._box import evaluate_box, plan_box
from skcmp.normal._rule import SEQUENCES, Rule

INF = np.inf
N = 37
KEYS = np.arange(N, dtype=np.uint64) * np.uint64(2**58 + 1)
pytestmark = pytest.mark.filterwarnings("error")
every_method = pytest.mark.parametrize(
    ("d", "simulate_from"), [(1, 4), (2, 4), (3, 4), (2, 2), (4, 4), (7, 4)]
)


@pytest.fixture(params=["numpy", "numba"])
def engine(request):
    pytest.importorskip(request.param)
    return request.param


def mixed_boxes(d):
    """Return rows with every kind of bound, ordinary and far out, each with its own covariance."""
    rng = np.random.default_rng(d)
    factor = rng.normal(size=(d, d + 2, N))
    cov = np.einsum("ikn,jkn->ijn", factor, factor) / d + 0.05 * np.eye(d)[:, :, None]
    lower = rng.normal(size=(d, N)) * rng.choice([1, 1, 4, 20], size=N)
    upper = lower + 0.1 + rng.exponential(size=(d, N))
    kind = rng.integers(7, size=(d, N))
    lower[kind < 3], upper[(kind > 1) & (kind < 5)] = -INF, INF
    return lower, upper, cov


def random_direction(d):
    rng = np.random.default_rng(0)
    change = 0.1 * rng.normal(size=(d, d, N))
    return *rng.normal(size=(2, d, N)), change + change.swapaxes(0, 1)


def slope(result, direction):
    pairs = zip(result[1:], direction, strict=True)
    return sum((field * change).reshape(-1, N).sum(axis=0) for field, change in pairs)


def along(box, direction, step, rule):
    """Evaluate the moved boxes with the plan of the unmoved ones."""
    moved = (part + step * change for part, change in zip(box, direction, strict=True))
    return evaluate_box(*moved, rule, KEYS, plan_box(*box, rule))


@every_method
def test_gradient_equals_numerical_derivative(d, simulate_from, engine):
    box, direction, rule = mixed_boxes(d), random_direction(d), Rule(21, simulate_from)
    rule = replace(rule, engine=engine)
    behind, result, ahead = (along(box, direction, step, rule) for step in (-1e-6, 0, 1e-6))
    numerical = (ahead.logp - behind.logp) / 2e-6
    assert_allclose(slope(result, direction), numerical, rtol=1e-6, atol=1e-6)
    assert_array_equal(result.d_cov, result.d_cov.swapaxes(0, 1))
    assert not result.d_lower[np.isinf(box[0])].any()
    assert not result.d_upper[np.isinf(box[1])].any()
    assert_array_equal(evaluate_box(*box, rule, KEYS, gradient=False).logp, result.logp)


@every_method
def test_gradient_is_smooth_enough_to_difference(d, simulate_from, engine):
    box, direction = mixed_boxes(d), random_direction(d)
    rule = Rule(21, simulate_from, engine=engine)
    slopes = [slope(along(box, direction, h, rule), direction) for h in (0, 1e-6, 2e-6)]
    assert_allclose(*np.diff(slopes, axis=0) / 1e-6, rtol=1e-3, atol=1e-4)


def test_public_gradient_holds_where_dimensions_tie(engine):
    cov, steps = 0.5 + 0.5 * np.eye(5), 1e-6 * np.eye(5)
    result = box_logprob(-INF, np.zeros((5, 5)), cov, gradient=True, engine=engine)
    ahead, behind = (box_logprob(-INF, upper, cov, engine=engine) for upper in (steps, -steps))
    assert_allclose(np.diag(result.d_upper), (ahead - behind) / 2e-6, rtol=1e-7)


@every_method
def test_a_row_ignores_the_other_rows(d, simulate_from, engine):
    box, rule = mixed_boxes(d), Rule(21, simulate_from, engine=engine)
    whole = evaluate_box(*box, rule, KEYS)
    for rows in [slice(None, None, -1), slice(3, 30, 2), *([row] for row in range(0, N, 3))]:
        part = evaluate_box(*(array[..., rows] for array in box), rule, KEYS[rows])
        for field, expected in zip(part, whole, strict=True):
            assert_array_equal(field, expected[..., rows])


@every_method
def test_a_shared_read_only_covariance(d, simulate_from, engine):
    lower, upper, cov = mixed_boxes(d)
    rule, cov = Rule(21, simulate_from, engine=engine), cov[:, :, :1]
    for array in (lower, upper, cov):
        array.flags.writeable = False
    shared = evaluate_box(lower, upper, cov, rule, KEYS)
    repeated = evaluate_box(lower, upper, np.broadcast_to(cov, (d, d, N)), rule, KEYS)
    for field, expected in zip(shared, repeated, strict=True):
        assert_allclose(field, expected, rtol=1e-12, atol=1e-12)


@every_method
@pytest.mark.parametrize("sequence", SEQUENCES)
def test_engines_agree(d, simulate_from, sequence):
    pytest.importorskip("numba")
    rule = Rule(45, simulate_from, sequence, antithetic=d > 4, seed=2**63 + 5)
    plain = evaluate_box(*mixed_boxes(d), rule, KEYS)
    compiled = evaluate_box(*mixed_boxes(d), replace(rule, engine="numba"), KEYS)
    for field, expected in zip(compiled, plain, strict=True):
        assert_allclose(field, expected, rtol=1e-9, atol=1e-10)


@every_method
def test_degenerate_rows_are_quiet_and_spare_the_rest(d, simulate_from, engine):
    lower, upper = np.full((d, 9), -1.0), np.ones((d, 9))
    cov = (0.5 + 0.5 * np.eye(d))[:, :, None].repeat(9, axis=2)
    upper[0, 1], upper[-1, 2] = -1, -2
    lower[0, 3] = upper[0, 3] = INF
    lower[-1, 4], cov[0, 0, 5], cov[-1, -1, 6] = np.nan, np.nan, -1
    cov[:, :, 7], cov[0, 0, 8] = 0, INF
    result = evaluate_box(lower, upper, cov, Rule(21, simulate_from, engine=engine), KEYS[:9])
    assert np.isfinite(result.logp[0])
    assert_array_equal(result.logp[1:4], -INF)
    assert not np.isfinite(result.logp[4:]).any()
    assert not any(field[..., 1:].any() for field in result[1:])


@pytest.mark.parametrize("d", [2, 3, 5])
@pytest.mark.parametrize("spread", [1, 30])
def test_a_nearly_singular_covariance_gives_finite_results(d, spread, engine):
    lower, upper, cov = mixed_boxes(d)
    values, vectors = np.linalg.eigh(cov.T)
    values[:, 0] = 1e-6
    cov = (vectors * values[:, None] @ vectors.swapaxes(1, 2)).T
    result = evaluate_box(spread * lower, spread * upper, cov, Rule(32, engine=engine), KEYS)
    assert all(np.isfinite(field).all() for field in result)
    assert (result.logp < 1e-3).all()


@pytest.mark.parametrize("d", [1, 2, 3, 5])
def test_huge_bounds_act_as_infinite_ones(d, engine):
    cov = 0.5 + 0.5 * np.eye(d)
    for upper in (0.3, -12.0):
        huge, infinite = (
            box_logprob(lower, np.full(d, upper), cov, gradient=True, engine=engine)
            for lower in (-1e300, -INF)
        )
        for field, expected in zip(huge, infinite, strict=True):
            assert_allclose(field, expected, rtol=1e-9, atol=1e-12)
