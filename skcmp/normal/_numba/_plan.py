"""The plans of `.._plan`, with a row in each lane."""

import math
from typing import Any, NamedTuple

from .._elementwise import anywhere, finite_part, shared, sqrt, where
from .._plan import (
    LARGEST_COUPLING,
    MAX_NEWTON_STEPS,
    NEWTON_TOLERANCE,
    rank,
    to_grid,
    truncated_moments,
)
from ._functions import multiply_add
from ._lanes import WIDTH
from ._memory import read, repeat, table, write

N_PLAN_VECTORS, N_PLAN_MATRICES = 10, 3  # tables in the two workspaces


class Planning(NamedTuple):
    """Tables with a row in each lane."""

    lower: Any  # in the original order, less the means of the dimensions chosen so far
    upper: Any
    taken: Any  # 1 once chosen, else 0
    order: Any
    low: Any  # in the planned order, and scaled
    high: Any
    scale: Any
    shift: Any
    mean: Any
    solution: Any
    coupling: Any  # while ordering, the covariance given the dimensions chosen so far
    jacobian: Any  # while ordering, the columns of L in the original order
    slopes: Any


def plan_rows(lower: Any, upper: Any, cov: Any, vectors: Any, matrices: Any, plan: Any) -> None:
    """Fill in the plan."""
    d, n = lower.shape
    v, m = vectors, matrices
    # fmt: off
    work = Planning(
        table(v, 0, d), table(v, 1, d), table(v, 2, d), table(v, 3, d), table(v, 4, d),
        table(v, 5, d), table(v, 6, d), table(v, 7, d), table(v, 8, d), table(v, 9, d),
        table(m, 0, d), table(m, 1, d), table(m, 2, d),
    )
    # fmt: on
    for start in range(0, n, WIDTH):
        for i in range(d):
            work.lower[i], work.upper[i] = read(lower, (i, start)), read(upper, (i, start))
            work.taken[i] = repeat(0.0)
            for j in range(d):
                work.coupling[i, j] = read(cov, (i, j, min(start, cov.shape[2] - 1)))
        for k in range(d):
            _choose(work, d, k)
            _condition(work, d, k)
        _solve_for_means(work, d)
        for k in range(d):
            tilt = repeat(0.0)
            for i in range(k + 1, d):
                tilt = multiply_add(work.solution[i], work.slopes[i, k], tilt)
            write(plan, (k, start), work.order[k])
            write(plan, (d + k, start), to_grid(finite_part(tilt)))


@shared
def _choose(work: Planning, d: int, k: int) -> None:
    """Put at place k the least likely of the intervals that are left."""
    lowest, best = repeat(math.inf), repeat(0.0)
    for i in range(d):
        scale = 1.0 / sqrt(work.coupling[i, i])
        low, high = work.lower[i] * scale, work.upper[i] * scale
        candidate = where(work.taken[i] > 0.0, math.inf, rank(low, high))
        better = candidate < lowest
        lowest, best = where(better, candidate, lowest), where(better, float(i), best)
        work.low[k] = where(better, low, work.low[k])
        work.high[k] = where(better, high, work.high[k])
        work.scale[k] = where(better, scale, work.scale[k])
    work.order[k] = best


@shared
def _condition(work: Planning, d: int, k: int) -> None:
    """Condition on dimension k at its truncated mean, and take its row of the scaled factor."""
    cov, columns = work.coupling, work.jacobian
    work.mean[k] = truncated_moments(work.low[k], work.high[k])[0]
    for i in range(d):
        chosen = abs(work.order[k] - float(i)) < 0.5
        work.taken[i] = where(chosen, 1.0, work.taken[i])
        for j in range(d):
            columns[k, j] = where(chosen, cov[i, j] * work.scale[k], columns[k, j])
        for j in range(k):
            work.slopes[k, j] = where(chosen, columns[j, i] * work.scale[k], work.slopes[k, j])
    for i in range(d):
        work.lower[i] -= columns[k, i] * work.mean[k]
        work.upper[i] -= columns[k, i] * work.mean[k]
        for j in range(d):
            cov[i, j] -= columns[k, i] * columns[k, j]
    shift = repeat(0.0)
    for j in range(k):
        shift = multiply_add(work.slopes[k, j], work.mean[j], shift)
    work.shift[k], work.low[k], work.high[k] = shift, work.low[k] + shift, work.high[k] + shift


@shared
def _solve_for_means(work: Planning, d: int) -> None:
    """Run Newton's method as `.._plan._tilt` does; a lane in which it fails is left at zero."""
    active = repeat(1.0)
    for i in range(d):
        work.solution[i], work.slopes[i, i] = repeat(0.0), repeat(1.0)
        for j in range(i + 1):
            entry = repeat(0.0)
            for k in range(min(i, j + 1)):
                entry = multiply_add(work.slopes[i, k], work.slopes[j, k], entry)
            work.coupling[i, j] = work.coupling[j, i] = entry
            active = where(abs(entry) < LARGEST_COUPLING, active, 0.0)
    for _ in range(MAX_NEWTON_STEPS):
        change = _newton_step(work, d)
        converged = (active > 0.0) & (change < NEWTON_TOLERANCE)
        for i in range(d):
            work.solution[i] = where(converged, work.mean[i], work.solution[i])
        active = where(change > NEWTON_TOLERANCE, active, 0.0)
        if not anywhere(active > 0.0):
            break


@shared
def _newton_step(work: Planning, d: int) -> Any:
    """Update the means and the shifts, and return the largest change in a shift.

    The Jacobian is a positive definite matrix with its rows scaled, so it needs no pivoting.
    """
    jacobian, mean = work.jacobian, work.mean
    for i in range(d):
        shift = work.shift[i]
        centre, variance = truncated_moments(work.low[i] - shift, work.high[i] - shift)
        mean[i] = centre + (1.0 - variance) * shift
        for j in range(d):
            jacobian[i, j] = (1.0 - variance) * work.coupling[i, j]
        jacobian[i, i] += 1.0
        for k in range(i):
            ratio = -jacobian[i, k] / jacobian[k, k]
            mean[i] = multiply_add(ratio, mean[k], mean[i])
            for j in range(k + 1, d):
                jacobian[i, j] = multiply_add(ratio, jacobian[k, j], jacobian[i, j])
    for i in range(d - 1, -1, -1):
        for j in range(i + 1, d):
            mean[i] -= jacobian[i, j] * mean[j]
        mean[i] = mean[i] / jacobian[i, i]
    largest = repeat(0.0)
    for i in range(d):
        shift = repeat(0.0)
        for j in range(d):
            shift = multiply_add(work.coupling[i, j], mean[j], shift)
        change = abs(shift - work.shift[i])
        largest, work.shift[i] = where(change < largest, largest, change), shift
    return largest
