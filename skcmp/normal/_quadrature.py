"""The last resort for boxes in two and three dimensions that are too small or too thin.

The first variable is integrated out on the log scale,

    P = integral of phi(x) P(the others are in their box | x) dx,

and every term is positive, so the relative error stays small however tiny ``P`` is. The
integrand is log-concave. Gauss-Legendre panels cover the window in which it matters, and break
at its peak and around each point where a conditional mean crosses a bound: near a singular
covariance it turns sharply there. Both engines use this module, lending it their inner loops.
"""

from collections.abc import Callable, Iterator
from itertools import permutations
from typing import NamedTuple, TypeAlias

import numpy as np

from ._bivariate_tail import bivariate_tail_box
from ._elementwise import LOG_PEAK_DENSITY, Array, Values, finite_part, ignoring_float_errors
from ._plackett import unit_gauss_legendre
from ._result import BoxResult, allocate
from ._univariate import log_interval

NODES, WEIGHTS = unit_gauss_legendre(20)
DEPTH = 64.0  # the window ends where the squared distance from the mean has grown by this
TURN = np.array([[-100, -24, -7, 0, 7, 24, 100]]).T  # breaks around a turn, in its own scale
GENTLE = 0.2  # a turn whose scale is this share of the window, or more, needs no breaks
SIGNS = np.array([[-1.0], [1.0]])

Runner: TypeAlias = Callable[..., tuple[BoxResult, bool]]  # an engine's `integrate`


class StandardBox(NamedTuple):
    """Boxes for variables of unit variance."""

    bounds: Array  # (d, 2, n): lower and upper
    width: Array  # (d, n): kept apart, because shifting the bounds would round a narrow one away
    correlation: Array  # (d, d, n)

    def take(self, rows: Values) -> "StandardBox":
        """Return the given rows."""
        return StandardBox._make(field.take(rows, axis=-1) for field in self)

    def given(self, dimension: int, values: Array) -> "StandardBox":
        """Return the standardised boxes of the other variables, given (n, k) values of this one."""
        others = [other for other in range(len(self.width)) if other != dimension]
        slope = self.correlation[dimension, others]
        scale = 1 / np.sqrt((1 - slope) * (1 + slope))
        residual = self.correlation[others][:, others] - slope * slope[:, None]
        mean = slope[:, None, :, None] * values
        bounds = (self.bounds[others, :, :, None] - mean) * scale[:, None, :, None]
        return StandardBox(
            bounds.reshape(len(others), 2, values.size),
            (self.width[others] * scale).repeat(values.shape[1], axis=-1),
            (residual * scale * scale[:, None]).repeat(values.shape[1], axis=-1),
        )


@ignoring_float_errors
def quadrature_box(
    lower: Array, upper: Array, cov: Array, gradient: bool, run: Runner
) -> BoxResult:
    """Evaluate non-empty boxes with positive definite covariances, in up to three dimensions."""
    d, n = lower.shape
    scale = 1 / np.sqrt(np.einsum("iin->in", cov))
    scales = scale * scale[:, None]
    bounds = np.stack([lower, upper], axis=1) * scale[:, None]
    box = StandardBox(bounds, (upper - lower) * scale, np.broadcast_to(cov * scales, (d, d, n)))
    logp = _log_integral(box, run) if d > 1 else _log_probability(box, run)
    if not gradient:
        return allocate(d, n, gradient)._replace(logp=logp)
    by_bounds, by_cov = _derivatives(box, logp, run)
    return BoxResult(logp, by_bounds[:, 0] * scale, by_bounds[:, 1] * scale, by_cov * scales)


def _derivatives(box: StandardBox, logp: Array, run: Runner) -> tuple[Array, Array]:
    """Differentiate by the bounds (integrals over faces) and the covariance (over edges)."""
    d = len(box.width)
    by_bounds, by_cov = np.zeros(box.bounds.shape), np.zeros(box.correlation.shape)
    for i in range(d):
        for sign, rows, face, log_density in _faces(box, i):
            log_share = log_density - logp[rows]
            share = np.exp(log_share + _log_probability(face, run))
            by_bounds[i, int(sign > 0), rows] = sign * share
            for j in range(i + 1, d):
                precision = 1 / np.sqrt(1 - box.correlation[i, j, rows] ** 2)
                for other_sign, kept, edge, log_other in _faces(face, j - 1):
                    share = np.exp(log_share[kept] + log_other + _log_probability(edge, run))
                    by_cov[i, j, rows[kept]] += 0.5 * sign * other_sign * share * precision[kept]
    by_cov = by_cov + by_cov.swapaxes(0, 1)
    stretch = (finite_part(box.bounds) * by_bounds).sum(axis=1)
    by_cov[range(d), range(d)] = -0.5 * stretch - (by_cov * box.correlation).sum(axis=1)
    return by_bounds, by_cov


def _faces(box: StandardBox, dimension: int) -> Iterator[tuple[float, Values, StandardBox, Array]]:
    """Yield for each bound: its sign, the rows where it is finite, their face, its log density."""
    for sign, bound in zip((-1.0, 1.0), box.bounds[dimension], strict=True):
        rows = np.flatnonzero(np.isfinite(bound))
        if rows.size:
            face = box.take(rows).given(dimension, bound[rows, None])
            yield sign, rows, face, _log_phi(bound[rows])


def _log_phi(x: Array) -> Array:
    return LOG_PEAK_DENSITY - 0.5 * x * x


def _log_probability(box: StandardBox, run: Runner) -> Array:
    """Return the log probability in up to two dimensions, by the quickest accurate means."""
    d, n = box.width.shape
    if d == 0:
        return np.zeros(n)
    if d == 1:
        return log_interval(box.bounds[0, 0], box.bounds[0, 1], box.width[0])[0]
    lower, upper = box.bounds.swapaxes(0, 1)
    logp = run(bivariate_tail_box, lower, upper, box.correlation, False)[0].logp
    thin = np.flatnonzero(np.isnan(logp))
    if thin.size:
        logp[thin] = _log_integral(box.take(thin), run)
    return logp


def _log_integral(box: StandardBox, run: Runner) -> Array:
    """Integrate the first variable out."""
    peak, least = _peak(box)
    left, right = _window(box, peak, least)
    breaks = np.vstack([left, right, 0 * peak, _turns(box, right - left) - peak])
    breaks = np.sort(np.fmin(np.fmax(breaks, left), right), axis=0)
    lengths = np.diff(breaks, axis=0)
    panels, rows = np.nonzero(lengths > 0)
    start, length = breaks[panels, rows, None], lengths[panels, rows, None]
    x = peak[rows, None] + (start + length * NODES)
    inner = _log_probability(box.take(rows).given(0, x), run).reshape(x.shape)
    terms = _log_phi(x) + inner + np.log(length * WEIGHTS)
    largest = np.full(peak.shape, -np.inf)
    np.maximum.at(largest, rows, terms.max(axis=1))
    panel_sums = np.exp(terms - largest[rows, None]).sum(axis=1)
    return largest + np.log(np.bincount(rows, panel_sums, len(peak)))


def _distance(box: StandardBox, x: Array) -> Array:
    """Return the least squared Mahalanobis distance to the box's slices at `x`, shape (k, n)."""
    slope = box.correlation[0, 1:]
    scale = 1 / np.sqrt((1 - slope) * (1 + slope))
    bounds = [(box.bounds[j + 1, :, None] - slope[j] * x) * scale[j] for j in range(len(slope))]
    nearest = [np.minimum(np.maximum(low, 0), high) for low, high in bounds]
    if len(bounds) == 1:
        return x * x + nearest[0] ** 2
    r = (box.correlation[1, 2] - slope[0] * slope[1]) * scale[0] * scale[1]
    least = np.where((nearest[0] == 0) & (nearest[1] == 0), 0.0, np.inf)
    for edges, (low, high) in permutations(bounds):
        residual = np.minimum(np.maximum(low - r * edges, 0), high - r * edges)
        least = np.fmin(least, np.fmin(*(edges**2 + residual**2 / (1 - r * r))))
    return x * x + least


def _peak(box: StandardBox) -> tuple[Array, Array]:
    """Return the first coordinate of the box's most likely point, and its squared distance.

    It is the conditional mean given the other variables that are at a bound there, clipped.
    """
    r, bounds = box.correlation, finite_part(box.bounds)
    means = [0 * r[0, :1], *(r[0, j] * bounds[j] for j in range(1, len(r)))]
    if len(r) == 3:
        first, second = _regression(r, 0, 1, 2)[:2]
        means += [first * bound + second * bounds[2] for bound in bounds[1]]
    candidates = np.clip(np.vstack(means), *box.bounds[0])
    distances = _distance(box, candidates)
    best = distances.argmin(axis=0), np.arange(candidates.shape[1])
    return candidates[best], distances[best]


def _window(box: StandardBox, peak: Array, least: Array) -> tuple[Array, Array]:
    """Return the ends of the window as offsets from the peak, by bisecting their logarithms."""
    reach = np.full((2, len(peak)), np.sqrt(DEPTH))
    for halvings in 2.0 ** np.arange(5, -4, -1):
        shorter = reach * 2**-halvings
        reach = np.where(_distance(box, peak + SIGNS * shorter) > least + DEPTH, shorter, reach)
    low, high = box.bounds[0] - peak
    high = np.where(box.width[0] < 1, low + box.width[0], high)
    return np.maximum(low, -reach[0]), np.minimum(high, reach[1])


def _turns(box: StandardBox, window: Array) -> Array:
    """Return values of the first variable around where a conditional mean crosses a bound."""
    r, bounds = box.correlation, box.bounds
    crossings = [(bounds[j], r[0, j], np.sqrt(1 - r[0, j] ** 2)) for j in range(1, len(r))]
    for j, k in permutations(range(1, len(r)), 2):
        slope, other_slope, deviation = _regression(r, j, 0, k)
        crossings += [(bounds[j] - other_slope * bound, slope, deviation) for bound in bounds[k]]
    turns = []
    for gap, slope, deviation in crossings:
        sharp = deviation < GENTLE * window * np.abs(slope)
        centres = np.where(sharp, gap / slope, np.nan)
        turns += [
            centre + TURN * (deviation / slope) for centre in centres if np.isfinite(centre).any()
        ]
    return np.vstack([np.empty((0, len(window))), *turns])


def _regression(r: Array, target: int, first: int, second: int) -> tuple[Array, Array, Array]:
    """Return the two slopes and the residual deviation of one variable on the other two."""
    unexplained = 1 - r[first, second] ** 2
    first_slope = (r[target, first] - r[target, second] * r[first, second]) / unexplained
    second_slope = r[target, second] - first_slope * r[first, second]
    variance = 1 - r[target, second] ** 2 - first_slope**2 * unexplained
    return first_slope, second_slope, np.sqrt(variance)
