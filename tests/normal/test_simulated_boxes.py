"""GHK: its accuracy, its point sets and its plans."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from skcmp.normal import box_logprob
from skcmp.normal._box import evaluate_box, plan_box
from skcmp.normal._points import make_points, uniforms
from skcmp.normal._rule import SEQUENCES, Rule

INF = np.inf
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=["numpy", "numba"])
def engine(request):
    pytest.importorskip(request.param)
    return request.param


def half_correlated(d):
    """Return correlations of 1/2, under which an orthant at the origin has mass 1 / (d + 1)."""
    return 0.5 + 0.5 * np.eye(d)


def half_correlated_logprob(upper):
    factor, step = np.linspace(-70, 10, 8001, retstep=True)
    terms = special.log_ndtr(np.sqrt(2) * np.array(upper)[:, None] - factor).sum(axis=0)
    return special.logsumexp(terms + stats.norm.logpdf(factor)) + np.log(step)


@pytest.mark.parametrize(("d", "tolerance"), [(4, 1e-3), (7, 5e-3), (20, 0.02), (100, 0.1)])
def test_default_accuracy(d, tolerance, engine):
    logp = box_logprob(-INF, np.zeros((4, d)), half_correlated(d), engine=engine)
    assert_allclose(logp, -np.log(d + 1), rtol=0, atol=tolerance)


@pytest.mark.parametrize("depth", [-5, -15, -40])
def test_tails_keep_a_small_relative_error(depth, engine):
    upper = depth + np.linspace(0, 1, 6)
    logp = box_logprob(-upper, INF, half_correlated(6), engine=engine)
    assert_allclose(logp, half_correlated_logprob(upper), rtol=0, atol=5e-3)


def test_two_sided_box_against_scipy(engine):
    factor = np.random.default_rng(0).normal(size=(5, 8))
    cov = factor @ factor.T / 8
    lower, upper = [-1, 0.5, -INF, -2, 0], [1, 2, 0.3, INF, 0.4]
    expected = stats.multivariate_normal(cov=cov, seed=0).cdf(upper, lower_limit=lower)
    logp = box_logprob(lower, upper, cov, n_draws=10_000, engine=engine)
    assert_allclose(np.exp(logp), expected, rtol=0, atol=2e-5)


@pytest.mark.parametrize("n_draws", [1, 7])
@pytest.mark.parametrize("antithetic", [False, True])
@pytest.mark.parametrize("sequence", SEQUENCES)
def test_a_stale_plan_leaves_it_unbiased(sequence, antithetic, n_draws, engine):
    n, rule = 4000, Rule(n_draws, sequence=sequence, antithetic=antithetic, engine=engine)
    lower, upper, cov = np.full((4, 1), -INF), np.zeros((4, 1)), half_correlated(4)[:, :, None]
    plan = plan_box(lower, upper - [[0.1], [0.5], [0], [0.3]], cov**2, rule)
    lower, upper, plan = (array.repeat(n, axis=1) for array in (lower, upper, plan))
    keys = np.arange(n, dtype=np.uint64)
    estimates = np.exp(evaluate_box(lower, upper, cov, rule, keys, plan, gradient=False).logp)
    assert abs(estimates.mean() - 1 / 5) < 4 * stats.sem(estimates)


@pytest.mark.parametrize("sequence", ["sobol", "halton", "hammersley"])
def test_even_points_beat_random_ones(sequence):
    box = -INF, np.zeros((100, 4)), half_correlated(4)
    even, random = (box_logprob(*box, n_draws=256, sequence=s) for s in (sequence, "random"))
    assert even.std() < random.std() / 3


@pytest.mark.parametrize("sequence", SEQUENCES)
def test_antithetic_points_come_in_pairs(sequence):
    points = make_points(Rule(n_draws=9, sequence=sequence, antithetic=True), 3)
    u = uniforms(points, np.arange(5, dtype=np.uint64), slice(None))
    assert u.shape == (5, 3, 9)
    assert_array_equal(u[..., 1::2], 1 - u[..., :-1:2])


def test_order_and_tilt_each_lower_the_variance():
    d, n, rule = 8, 200, Rule(n_draws=64)
    upper = np.linspace(0, -3, d)[:, None].repeat(n, axis=1)
    box = np.full((d, n), -INF), upper, half_correlated(d)[:, :, None]
    plan = plan_box(*box, rule)
    ordered = np.vstack([plan[:d], np.zeros((d, n))])
    plain = np.vstack([np.sort(plan[:d], axis=0), np.zeros((d, n))])
    keys = np.arange(n, dtype=np.uint64)
    errors = [evaluate_box(*box, rule, keys, p).logp.std() for p in (plan, ordered, plain)]
    assert errors[0] < errors[1] / 2 < errors[2] / 4


@pytest.mark.parametrize(
    ("d", "options", "simulated"),
    [
        (3, {}, False),
        (4, {}, True),
        (2, {"n_draws": 50}, False),
        (3, {"n_draws": 50}, True),
        (1, {"integration": "ghk"}, False),
        (2, {"integration": "ghk"}, True),
    ],
)
def test_which_boxes_are_simulated(d, options, simulated):
    box = -INF, np.zeros(d), half_correlated(d)
    first, again, other = (box_logprob(*box, random_state=seed, **options) for seed in (1, 1, 2))
    assert first == again
    assert (first != other) == simulated
    assert_allclose(first, -np.log(d + 1), rtol=0, atol=0.02)


def test_no_plan_where_nothing_is_simulated():
    assert plan_box(np.zeros((3, 1)), np.ones((3, 1)), np.eye(3)[:, :, None], Rule()) is None
