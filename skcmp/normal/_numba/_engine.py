"""Compile the kernels on demand, and hand them their memory."""

import math
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import register_jitable
from numpy.typing import NDArray

from .._elementwise import SHARED_FORMULAS, Array, BoxFormula, anywhere, where
from .._points import Points
from .._result import BoxResult, allocate
from ._ghk import N_MATRICES, N_VECTORS, simulate_rows
from ._lanes import WIDTH
from ._memory import read, table, write

ENABLED = not getattr(numba.config, "DISABLE_JIT", False)  # lanes exist only in compiled code
OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

for _formula in SHARED_FORMULAS:
    register_jitable(no_cpython_wrapper=True, **OPTIONS)(_formula)


def integrate(
    formula: BoxFormula, lower: Array, upper: Array, cov: Array, gradient: bool
) -> tuple[BoxResult, bool]:
    """Run a formula on the boxes, and tell whether any `logp` was left NaN."""
    d, n = lower.shape
    result = allocate(d, n, gradient)
    kernel = _formula_kernel(formula, d)
    return result, kernel(lower, upper, cov, gradient, _workspace(6, d * d), *result)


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
    if plan.shape != (2 * d, n) or keys.shape != (n,):  # the kernel checks no indices
        raise ValueError(f"A plan {plan.shape} and keys {keys.shape} do not fit boxes {(d, n)}.")
    result = allocate(d, n, gradient)
    memory = _workspace(N_VECTORS, d), _workspace(N_MATRICES, d * d), np.empty(d, np.uint32)
    return result, _ghk_kernel()(lower, upper, cov, plan, keys, *points, gradient, *memory, *result)


def _workspace(n_tables: int, n_entries: int) -> Array:
    return np.empty((n_tables, (n_entries + 1) * WIDTH))


def _input(ndim: int, dtype: Any = types.float64) -> Any:
    """Return the type that takes any layout, so that one compilation serves all callers."""
    return types.Array(dtype, ndim, "A", readonly=True)


def _output(ndim: int, dtype: Any = types.float64) -> Any:
    return types.Array(dtype, ndim, "C")


BOX = _input(2), _input(2), _input(3)
RESULT = _output(1), _output(2), _output(2), _output(3)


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

    return _compile(integrate_rows, formula.__name__, (*BOX, types.boolean, _output(2), *RESULT))


@cache
def _ghk_kernel() -> Callable[..., bool]:
    points = _output(2, types.uint32), _output(1, types.uint32), types.boolean, types.uint64
    memory = _output(2), _output(2), _output(1, types.uint32)
    arguments = *BOX, _input(2), _input(1, types.uint64), *points, types.boolean, *memory, *RESULT
    return _compile(simulate_rows, "ghk", arguments)


def _compile(kernel: Any, name: str, arguments: tuple[Any, ...]) -> Callable[..., bool]:
    """Compile a kernel, or load it from the disk cache if there is a writable one.

    numba notices edits only to the kernel's own file, so the name under which it is cached
    carries a checksum of the whole package.
    """
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    checksum = zlib.crc32(b"".join(source.read_bytes() for source in sources))
    kernel.__qualname__ = f"{name}_{checksum:08x}"
    signature = types.boolean(*arguments)
    try:
        return numba.njit(signature, nogil=True, cache=True, **OPTIONS)(kernel)
    except (RuntimeError, OSError):
        return numba.njit(signature, nogil=True, **OPTIONS)(kernel)
