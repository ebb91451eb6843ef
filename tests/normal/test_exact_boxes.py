"""Boxes in up to three dimensions, against closed forms and high-precision quadrature."""

from itertools import pairwise, permutations, product

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from skcmp.normal import box_logprob
from skcmp.normal._box import interval_quantile

INF = np.inf
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=["numpy", "numba"])
def engine(request):
    pytest.importorskip(request.param)
    return request.param


def one_factor_cov(loadings):
    cov = np.outer(loadings, loadings)
    np.fill_diagonal(cov, 1.0)
    return cov


def precise_log_interval(low, high):
    with mpmath.workdps(60):
        low, high = (-high, -low) if low > 0 else (low, high)
        return float(mpmath.log(mpmath.ncdf(high) - mpmath.ncdf(low)))


def one_factor_logprob(lower, upper, loadings):
    """Integrate over the common factor, given which the dimensions are independent."""
    n_points = 40001 if max(np.abs(loadings)) > 0.9999 else 4001
    lower, upper, loadings = (np.array(v, dtype=float)[:, None] for v in (lower, upper, loadings))
    deviation = np.sqrt(1 - loadings**2)

    def log_integrand(factor):
        low, high = (lower - loadings * factor) / deviation, (upper - loadings * factor) / deviation
        near, far = special.log_ndtr([np.minimum(-low, high), np.minimum(low, -high)])
        return (near + np.log(-np.expm1(far - near))).sum(axis=0) + stats.norm.logpdf(factor)

    grid = np.linspace(-80, 80, 4001)
    for _ in range(3):
        values = log_integrand(grid)
        first, last = np.flatnonzero(values > values.max() - 45)[[0, -1]]
        grid = np.linspace(grid[max(first - 1, 0)], grid[min(last + 1, len(grid) - 1)], n_points)
    values = log_integrand(grid)
    return values.max() + np.log(integrate.trapezoid(np.exp(values - values.max()), grid))


@pytest.mark.parametrize(
    ("upper", "expected"),
    [((0, 0, INF), 1 / 3), ((0, INF, INF), 1 / 2), ((INF, INF, INF), 1), ((0, 0, 0), 1 / 4)],
)
def test_orthants_with_unbounded_dimensions(upper, expected, engine):
    cov = 0.5 + 0.5 * np.eye(3)
    result = box_logprob(-INF, list(permutations(upper)), cov, gradient=True, engine=engine)
    assert_allclose(np.exp(result.logp), expected, rtol=1e-14)
    assert all(np.isfinite(field).all() for field in result)


def test_intervals_at_published_values(engine):
    result = box_logprob(
        [[9], [0], [-INF]], [[10], [1e-20], [-40]], [[1]], gradient=True, engine=engine
    )
    assert_allclose(result.logp, [-43.628217, -46.970640, -804.608442], rtol=0, atol=1e-6)
    assert result.d_upper[2, 0] == pytest.approx(40.024969, abs=1e-6)


def test_intervals_against_mpmath(engine):
    starts = [-1e4, -300, -38, -9, -3, -1, -0.02, 0, 1e-9, 0.7, 2, 6, 37, 500]
    widths = [1e-11, 1e-5, 0.004, 0.02, 0.049, 0.06, 1, 12, INF]
    bounds = np.array([(start, start + width) for start, width in product(starts, widths)])
    bounds = np.vstack([bounds, -bounds[:, ::-1]])
    logp = box_logprob(bounds[:, :1], bounds[:, 1:], [[1]], engine=engine)
    assert_allclose(logp, [precise_log_interval(*pair) for pair in bounds], rtol=2e-14, atol=1e-15)


def test_log_probability_near_zero_keeps_its_digits(engine):
    upper = np.array([[6.0], [10.0], [30.0]])
    logp = box_logprob(-INF, upper, [[1]], engine=engine)
    assert_allclose(logp, special.log_ndtr(upper[:, 0]), rtol=1e-8)


@pytest.mark.parametrize("r", [-1 + 1e-6, -0.999, -0.9, -0.3, 0, 0.5, 0.95, 1 - 1e-6])
def test_quadrant_at_the_origin(r, engine):
    logp = box_logprob(-INF, [0, 0], [[1, r], [r, 1]], engine=engine)
    assert_allclose(logp, np.log(np.arccos(-r) / (2 * np.pi)), rtol=0, atol=1e-10)


@pytest.mark.parametrize("smallest", [0.3, 1e-3, 1e-6])
def test_octant_at_the_origin(smallest, engine):
    rotations = stats.ortho_group.rvs(3, size=40, random_state=0)
    cov = rotations * [smallest, 1, 2] @ rotations.swapaxes(1, 2)
    deviation = np.sqrt(np.einsum("nii->ni", cov))
    angles = np.arcsin([cov[:, i, i - 1] / deviation[:, i] / deviation[:, i - 1] for i in range(3)])
    logp = box_logprob(-INF, np.zeros((40, 3)), cov, engine=engine)
    assert_allclose(logp, np.log(1 / 8 + angles.sum(axis=0) / (4 * np.pi)), rtol=0, atol=1e-7)


@pytest.mark.parametrize("spread", [1, 8])
@pytest.mark.parametrize(
    "loadings",
    [
        (0.7, 0.6),
        (0.9995, -0.9995),
        (0.9999995, 0.9999995),
        (0.8, -0.5, 0.6),
        (0.9995, -0.9995, 0.4),
        (0.999, 0.999, -0.999),
    ],
    ids=str,
)
def test_one_factor_boxes(loadings, spread, engine):
    rng = np.random.default_rng(0)
    shape = 8, len(loadings)
    lower = spread * rng.normal(size=shape)
    upper = lower + 10 ** rng.uniform(-3, 1, size=shape)
    kind = rng.integers(3, size=shape)
    lower[kind == 0], upper[kind == 1] = -INF, INF
    expected = [one_factor_logprob(*box, loadings) for box in zip(lower, upper, strict=True)]
    logp = box_logprob(lower, upper, one_factor_cov(loadings), engine=engine)
    assert_allclose(logp, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("upper", "correlations"),
    [
        ((-0.566, -3.86, -7.225), (0.998356, 0.116685, 0.059627)),
        ((1.477, -7.806, 3.389), (-0.31479, 0.96927, -0.53818)),
    ],
)
def test_a_tail_does_not_depend_on_the_order_of_dimensions(upper, correlations, engine):
    xy, xz, yz = correlations
    cov = np.array([[1, xy, xz], [xy, 1, yz], [xz, yz, 1]])
    orders = np.array(list(permutations(range(3))))
    covs = cov[orders[:, :, None], orders[:, None, :]]
    assert np.ptp(box_logprob(-INF, np.array(upper)[orders], covs, engine=engine)) < 1e-7


@pytest.mark.parametrize("d", [2, 3])
def test_cells_of_a_grid_sum_to_one(d, engine):
    cells = np.array(list(product(pairwise([-INF, -4, -0.5, 0.2, 3, INF]), repeat=d)))
    cov = np.array([[2.0, -1.1, 0.9], [-1.1, 1.0, -0.2], [0.9, -0.2, 1.5]])[:d, :d]
    logp = box_logprob(cells[..., 0], cells[..., 1], cov, engine=engine)
    assert np.isfinite(logp).all()
    assert np.exp(logp).sum() == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize("d", [2, 3, 5])
def test_a_tiny_box_is_density_times_volume(d, engine):
    cov = 0.3 + 0.9 * np.eye(d)
    expected = stats.multivariate_normal(cov=cov).logpdf(np.zeros(d)) + d * np.log(1e-20)
    assert_allclose(box_logprob(0, np.full(d, 1e-20), cov, engine=engine), expected, rtol=1e-12)


def test_unbounded_dimensions_are_dropped_row_by_row(engine):
    loadings = (0.8, -0.5, 0.6, 0.3, 0.9)
    bounded = np.array([row for row in product([False, True], repeat=5) if sum(row) <= 3])
    upper = np.where(bounded, [0.3, -1.0, 0.5, 1.2, -0.4], INF)
    result = box_logprob(-INF, upper, one_factor_cov(loadings), gradient=True, engine=engine)
    expected = [one_factor_logprob([-INF] * 5, row, loadings) for row in upper]
    assert_allclose(result.logp, expected, rtol=0, atol=1e-11)
    assert not result.d_upper[~bounded].any()
    assert not result.d_cov[~bounded].any()


@pytest.mark.parametrize(
    ("lower", "upper"), [(-INF, INF), (-1, 2), (-INF, -40), (40, INF), (9, 10), (-50, 8)]
)
def test_interval_quantile(lower, upper):
    u = np.array([1e-9, 0.1, 0.5, 0.9, 0.999])
    expected = stats.truncnorm.ppf(u, lower, upper)
    assert_allclose(interval_quantile(lower, upper, u), expected, rtol=1e-10, atol=1e-14)
