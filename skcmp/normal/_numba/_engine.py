"""Compile the kernels on demand, and hand them their memory."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from numpy.typing import NDArray

from .._elementwise import Array, BoxFormula, anywhere, where
from .._points import Points
from .._result import BoxHessian, BoxResult, allocate
from ._compilation import compile_kernel, register_formulas
from ._ghk import N_MATRICES, N_VECTORS, simulate_rows
from ._ghk_hessian import N_SQUARES, N_STRIPS, N_SWEEP_TABLES, add_row_hessians
from ._lanes import WIDTH
from ._memory import read, table, write
from ._plan import N_PLAN_MATRICES, N_PLAN_VECTORS, plan_rows

ENABLED = not getattr(numba.config, "DISABLE_JIT", False)  # lanes exist only in compiled code

register_formulas()


def integrate(
    formula: BoxFormula, lower: Array, upper: Array, cov: Array, gradient: bool
) -> tuple[BoxResult, bool]:
    """Run a formula on the boxes, and tell whether any `logp` was left NaN."""
    d, n = lower.shape
    result = allocate(d, n, gradient)
    kernel = _formula_kernel(formula, d)
    return result, kernel(lower, upper, cov, gradient, _workspace(6, d * d), *result)


def make_plan(lower: Array, upper: Array, cov: Array) -> Array:
    """Order and tilt each row's dimensions."""
    d, n = lower.shape
    plan = np.empty((2 * d, n))
    memory = _workspace(N_PLAN_VECTORS, d), _workspace(N_PLAN_MATRICES, d * d)
    _plan_kernel()(lower, upper, cov, *memory, plan)
    return plan


def simulate(
    lower: Array,
    upper: Array,
    cov: Array,
    plan: Array,
    keys: NDArray[np.uint64],
    points: Points,
    gradient: bool,
) -> tuple[BoxResult, bool]:
    """Simulate boxes on the linear scale, and tell whether any `logp` was left NaN."""
    d, n = lower.shape
    _check_shapes(lower, plan, keys)
    result, memory = allocate(d, n, gradient), _ghk_memory(d)
    return result, _ghk_kernel()(lower, upper, cov, plan, keys, *points, gradient, *memory, *result)


def add_hessians(
    lower: Array,
    upper: Array,
    cov: Array,
    plan: Array,
    keys: NDArray[np.uint64],
    points: Points,
    weights: Array,
    hessian: BoxHessian,
    pending: NDArray[np.bool_],
) -> None:
    """Add the `pending` rows that the linear scale serves to `hessian`, and strike them off."""
    _check_shapes(lower, plan, keys, weights, pending)
    d, size = len(lower), hessian.by_bounds.shape[2]
    n_panels = -(-size // WIDTH)
    scratch = (
        _workspace(N_SWEEP_TABLES, d + 1),
        np.zeros_like(_workspace(N_SQUARES, n_panels**2 * WIDTH)),
        np.zeros_like(_workspace(N_STRIPS, n_panels * WIDTH)),
        np.empty(size, np.intp),
    )
    boxes = lower, upper, cov, plan, keys
    _hessian_kernel()(*boxes, *points, weights, *_ghk_memory(d), *scratch, *hessian, pending)


def _check_shapes(lower: Array, plan: Array, *by_row: NDArray[Any]) -> None:
    """The kernels check no indices."""
    d, n = lower.shape
    shapes = [array.shape for array in by_row]
    if plan.shape != (2 * d, n) or set(shapes) != {(n,)}:
        raise ValueError(f"A plan {plan.shape} and keys {shapes} do not fit boxes {(d, n)}.")


def _ghk_memory(d: int) -> tuple[NDArray[Any], ...]:
    return _workspace(N_VECTORS, d + 1), _workspace(N_MATRICES, d * d), np.empty(d, np.uint32)


def _workspace(n_tables: int, n_entries: int) -> Array:
    return np.empty((n_tables, (n_entries + 1) * WIDTH))


def _input(ndim: int, dtype: Any = types.float64) -> Any:
    """Return the type that takes any layout, so that one compilation serves all callers."""
    return types.Array(dtype, ndim, "A", readonly=True)


def _output(ndim: int, dtype: Any = types.float64) -> Any:
    return types.Array(dtype, ndim, "C")


BOX = _input(2), _input(2), _input(3)
RESULT = _output(1), _output(2), _output(2), _output(3)
PLAN_AND_KEYS = _input(2), _input(1, types.uint64)
POINTS = _output(2, types.uint32), _output(1, types.uint32), types.boolean, types.uint64
GHK_MEMORY = _output(2), _output(2), _output(1, types.uint32)


@cache
def _formula_kernel(formula: BoxFormula, d: int) -> Callable[..., bool]:
    """Compile a loop that runs a formula in `d` dimensions on `WIDTH` rows at a time."""

    def integrate_rows(
        lower: Any,
        upper: Any,
        cov: Any,
        gradient: bool,
        work: Any,
        logp: Any,
        d_lower: Any,
        d_upper: Any,
        d_cov: Any,
    ) -> bool:
        low, high, sigma = table(work, 0, d), table(work, 1, d), table(work, 2, d)
        by_low, by_high, by_sigma = table(work, 3, d), table(work, 4, d), table(work, 5, d)
        unfinished = False
        for start in range(0, lower.shape[1], WIDTH):
            for i in range(d):
                low[i], high[i] = read(lower, (i, start)), read(upper, (i, start))
                if start < cov.shape[2]:  # a shared covariance is read only once
                    for j in range(d):
                        sigma[i, j] = read(cov, (i, j, start))
            values = formula(low, high, sigma, gradient, by_low, by_high, by_sigma)
            write(logp, (start,), values)
            unfinished |= anywhere(where(values < math.inf, 0.0, 1.0) > 0.0)
            if gradient:
                for i in range(d):
                    write(d_lower, (i, start), by_low[i])
                    write(d_upper, (i, start), by_high[i])
                    for j in range(d):
                        write(d_cov, (i, j, start), by_sigma[i, j])
        return unfinished

    signature = types.boolean(*BOX, types.boolean, _output(2), *RESULT)
    return compile_kernel(integrate_rows, formula.__name__, signature)


@cache
def _ghk_kernel() -> Callable[..., bool]:
    arguments = *BOX, *PLAN_AND_KEYS, *POINTS, types.boolean, *GHK_MEMORY, *RESULT
    return compile_kernel(simulate_rows, "ghk", types.boolean(*arguments))


@cache
def _hessian_kernel() -> Callable[..., None]:
    scratch = _output(2), _output(2), _output(2), _output(1, types.intp)
    outputs = _output(3), _output(2), _output(1, types.boolean)
    arguments = *BOX, *PLAN_AND_KEYS, *POINTS, _input(1), *GHK_MEMORY, *scratch, *outputs
    return compile_kernel(add_row_hessians, "ghk_hessian", types.none(*arguments))


@cache
def _plan_kernel() -> Callable[..., None]:
    return compile_kernel(plan_rows, "plan", types.none(*BOX, _output(2), _output(2), _output(2)))
