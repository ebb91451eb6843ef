"""Send each box to the method that suits it.

An engine's quick methods leave NaN wherever they cannot vouch for the result. Those rows are
either degenerate, or are done again by a slower method on the log scale:

    1 dimension   `_univariate`
    2 dimensions  `_bivariate`, then `_bivariate_tail`, then `_quadrature`
    3 dimensions  `_trivariate`, then `_quadrature`
    simulated     `_ghk` with the choices of `_plan`, then `_ghk` on the log scale
"""

import warnings
from functools import cache
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from . import _ghk, _ghk_hessian, _numpy_engine
from ._bivariate import bivariate_box
from ._bivariate_tail import bivariate_tail_box
from ._elementwise import Array
from ._interrupts import interrupt_deferred
from ._points import make_points
from ._quadrature import quadrature_box
from ._result import BoxHessian, BoxResult, allocate, assign, take
from ._rule import Rule
from ._trivariate import trivariate_box
from ._univariate import interval_quantile, univariate_box

__all__ = ["BoxResult", "box_hessian", "evaluate_box", "interval_quantile", "plan_box"]

FORMULAS = {1: univariate_box, 2: bivariate_box, 3: trivariate_box}
QUADRATURE_BLOCK = {1: 4096, 2: 256, 3: 128}  # rows at once; each has its own nodes


def evaluate_box(
    lower: Array,
    upper: Array,
    cov: Array,
    rule: Rule,
    keys: NDArray[np.uint64],
    plan: Array | None = None,
    gradient: bool = True,
) -> BoxResult:
    """Return log P(lower < X < upper) for ``X ~ N(0, cov)``, without checking the input.

    Parameters
    ----------
    lower, upper : ndarray of shape (d, n)
    cov : ndarray of shape (d, d, 1) or (d, d, n)
    rule : Rule
    keys : ndarray of uint64, shape (n,)
        With the rule's seed, a row's key fixes its points.
    plan : ndarray of shape (k, n), optional
        From `plan_box`; made afresh by default. The derivatives take it as fixed.
    gradient : bool

    Returns
    -------
    BoxResult
        An empty box has ``logp = -inf``; NaN input, or a covariance that is not positive
        definite, gives NaN. Both have zero derivatives.
    """
    if 0 < len(lower) < rule.simulate_from:
        return _integrate(lower, upper, cov, rule, gradient)
    bounded = (lower != -np.inf) | (upper != np.inf)
    if bounded.size and bounded.all():
        return _simulate(lower, upper, cov, rule, keys, plan, gradient)

    d, n = lower.shape
    result = allocate(d, n, gradient)
    counts = np.minimum(bounded.sum(axis=0), rule.simulate_from)
    for count in np.unique(counts):
        rows = np.flatnonzero(counts == count)
        box = take(rows, lower, upper, cov)
        if count < rule.simulate_from:
            part = _integrate_bounded(*box, bounded[:, rows], rule, gradient)
        else:
            part_plan = None if plan is None else plan[:, rows]
            part = _simulate(*box, rule, keys[rows], part_plan, gradient)
        assign(result, rows, part)
    return result


def plan_box(lower: Array, upper: Array, cov: Array, rule: Rule) -> Array | None:
    """Return each row's order and tilt, shape (2 d, n), or None if nothing is simulated.

    A plan never biases the probability, but it ages: one made at much stronger correlations than
    those it is used with has more variance than no tilt at all. Renew it after a long move.
    """
    if len(lower) < rule.simulate_from:
        return None
    return _engine(rule.engine).make_plan(lower, upper, cov)


def box_hessian(
    lower: Array,
    upper: Array,
    cov: Array,
    rule: Rule,
    keys: NDArray[np.uint64],
    plan: Array,
    weights: Array,
) -> BoxHessian:
    """Return the exact second derivatives of simulated log probabilities, under a fixed plan.

    The arguments are those of `evaluate_box`, but `cov` must be shared, (d, d, 1). A row of weight
    zero is skipped; any other must have a finite log probability.
    """
    d, n = lower.shape
    n_bounds = 2 * d if (np.isfinite(lower) & np.isfinite(upper)).any() else d
    n_entries = d * (d + 1) // 2
    hessian = BoxHessian(
        np.zeros((n_bounds, n, n_bounds + n_entries)), np.zeros((n_entries, n_entries))
    )
    arguments = lower, upper, cov, plan, keys, make_points(rule, d - 1), weights, hessian
    pending = weights != 0
    _engine(rule.engine).add_hessians(*arguments, pending)
    _ghk_hessian.add_hessians(*arguments, pending, log_scale=True)
    return hessian


@cache
def _engine(name: str) -> ModuleType:
    """Return an engine's module; numba is imported only when it is first used."""
    if name == "numpy":
        return _numpy_engine
    try:
        with interrupt_deferred():
            from . import _numba
    except ImportError as error:
        warnings.warn(
            f"numba could not be used ({error}), so the slower NumPy engine is running instead. "
            "Repair numba, or pass engine='numpy' to silence this.",
            UserWarning,
            stacklevel=2,
        )
        return _numpy_engine
    return _numba if _numba.ENABLED else _numpy_engine


def _integrate(lower: Array, upper: Array, cov: Array, rule: Rule, gradient: bool) -> BoxResult:
    """Evaluate boxes in one, two or three dimensions."""
    d, run = len(lower), _engine(rule.engine).integrate
    result, unfinished = run(FORMULAS[d], lower, upper, cov, gradient)
    if unfinished and d == 2:
        rows = np.flatnonzero(np.isnan(result.logp))
        part, unfinished = run(bivariate_tail_box, *take(rows, lower, upper, cov), gradient)
        assign(result, rows, part)
    if unfinished:
        small = _settle_degenerate(result, lower, upper, cov)
        for start in range(0, len(small), QUADRATURE_BLOCK[d]):
            rows = small[start : start + QUADRATURE_BLOCK[d]]
            assign(result, rows, quadrature_box(*take(rows, lower, upper, cov), gradient, run))
    return result


def _integrate_bounded(
    lower: Array, upper: Array, cov: Array, bounded: NDArray[np.bool_], rule: Rule, gradient: bool
) -> BoxResult:
    """Evaluate boxes that all have the same small number of bounded dimensions."""
    d, n = lower.shape
    result = allocate(d, n, gradient)
    for field in result:
        field.fill(0.0)
    if bounded.any():
        kept, rows = np.nonzero(bounded.T)[1].reshape(n, -1).T, np.arange(n)
        pairs = kept[:, None], kept, rows
        cov = np.broadcast_to(cov, (d, d, n))[pairs]
        part = _integrate(lower[kept, rows], upper[kept, rows], cov, rule, gradient)
        result.logp[:] = part.logp
        if gradient:
            result.d_lower[kept, rows], result.d_upper[kept, rows] = part.d_lower, part.d_upper
            result.d_cov[pairs] = part.d_cov
    return result


def _simulate(
    lower: Array,
    upper: Array,
    cov: Array,
    rule: Rule,
    keys: NDArray[np.uint64],
    plan: Array | None,
    gradient: bool,
) -> BoxResult:
    """Evaluate boxes by GHK."""
    engine = _engine(rule.engine)
    if plan is None:
        plan = engine.make_plan(lower, upper, cov)
    points = make_points(rule, len(lower) - 1)
    result, unfinished = engine.simulate(lower, upper, cov, plan, keys, points, gradient)
    if unfinished:
        rows = _settle_degenerate(result, lower, upper, cov)
        box = take(rows, lower, upper, cov)
        part = _ghk.simulate(*box, plan[:, rows], keys[rows], points, gradient, log_scale=True)
        assign(result, rows, part)
    return result


def _settle_degenerate(
    result: BoxResult, lower: Array, upper: Array, cov: Array
) -> NDArray[np.intp]:
    """Of the rows left NaN, fill in the empty and the unusable ones, and return the others."""
    rows = np.flatnonzero(np.isnan(result.logp))
    lower, upper, cov = take(rows, lower, upper, cov)
    usable = np.isfinite(_ghk.cholesky(np.moveaxis(cov, 2, 0))).all(axis=(1, 2))
    usable = usable & ~(np.isnan(lower) | np.isnan(upper)).any(axis=0)
    empty = (upper <= lower).any(axis=0)
    result.logp[rows[usable & empty]] = -np.inf
    for field in result[1:]:
        if field.size:
            field[..., rows] = 0.0
    return rows[usable & ~empty]
