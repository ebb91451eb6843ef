"""A part of a term or query that is not made of the listed functions, and so is run as Python.

Nothing is known of such code but its values. They must show that it works row by row, and where
it jumps.
"""

from __future__ import annotations

import ast
from dataclasses import dataclass
from functools import cache, lru_cache
from types import CodeType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from skcmp._common import PANDAS_LOCK, Integers
from skcmp._data.functions import FUNCTIONS

#: By name, values with a row in each place: arrays, or a basis as a dictionary of them.
Inputs: TypeAlias = dict[str, Any]

#: Evenly spaced rows that are run alone, beside the extreme ones: at the fit, and in later batches.
_ROWS_AT_FIT, _ROWS_LATER = 30, 4
#: A function's vectorised and scalar loops may round differently, by this part of its values.
_ROUNDING = 1e-9
#: A function jumps at a row if it makes half its change within this part of the row's move.
_INSTANT = 1e-6


@dataclass(frozen=True, eq=False)
class Script:
    """Python code for a value on each row.

    Attributes
    ----------
    source : an expression in its inputs, `constants`, and what `namespace` has.
    constants : by name, summaries of the training rows.
    arrays : the inputs that it takes as arrays; the other columns are Series.
    categories : for the inputs that it takes as Categoricals, their labels in training.
    """

    source: str
    constants: dict[str, Any]
    arrays: frozenset[str]
    categories: dict[str, np.ndarray]

    def works_row_by_row(self, inputs: Inputs) -> bool:
        """Whether rows have the same values in the table, in the table reversed, and alone."""
        whole, backwards = self._run(inputs), np.arange(_n_rows(inputs))[::-1]
        if np.ndim(whole) not in (1, 2) or len(whole) != len(backwards):
            return False
        try:
            reversible = _same(self._run(_take(inputs, backwards)), whole[backwards])
            return reversible and self._same_alone(inputs, whole, _ROWS_AT_FIT)
        except Exception:  # It ran on all the rows, so it needs them.
            return False

    def values(self, inputs: Inputs) -> Any:
        """Each row's value. Dependence on the batch may first show on new rows, as when
        ``np.vectorize`` takes its type from the first; then every row is run alone."""
        whole = self._run(inputs)
        if self._same_alone(inputs, whole, _ROWS_LATER):
            return whole
        return np.concatenate([self._run(_take(inputs, [row])) for row in range(_n_rows(inputs))])

    def moved_values(self, inputs: Inputs, anchors: Inputs) -> Any:
        """The values after a small move d from the anchors a, without a jump that lies at them.

        If f jumps on the way, the other side is continued: 2 f(a) - f(a - d). If it jumps on both
        sides, as ``x == 0`` does, the jump is taken off. One that lies further away is for the
        caller to avoid, by a shorter move.
        """
        here, there = self.values(anchors), self.values(inputs)
        if not (_is_float(here) or _is_float(there)):
            return here

        def along(share: float) -> Any:
            return self.values({key: _between(anchors[key], inputs[key], share) for key in inputs})

        here, there = np.asarray(here, dtype=float), np.asarray(there, dtype=float)
        jump = along(_INSTANT) - here
        jumps = np.abs(jump) > np.abs(there - here) / 2
        if not jumps.any():
            return there
        back = along(-1) - here
        smooth_behind = np.abs(along(-_INSTANT) - here) <= np.abs(back) / 2
        return np.where(jumps, np.where(smooth_behind, here - back, there - jump), there)

    def thresholds(self) -> set[float]:
        """The numbers with which it compares anything."""
        tests = (part for part in ast.walk(ast.parse(self.source)) if isinstance(part, ast.Compare))
        found = set()
        for side in (side for test in tests for side in (test.left, *test.comparators)):
            match side:
                case ast.Constant(int() | float() as number):
                    found.add(float(number))
                case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
                    found.add(-float(number))
        return found

    def _same_alone(self, inputs: Inputs, whole: Any, n_spaced: int) -> bool:
        rows = _telling_rows([*inputs.values(), whole], _n_rows(inputs), n_spaced)
        return all(_same(self._run(_take(inputs, [row])), whole[[row]]) for row in rows)

    def _run(self, inputs: Inputs) -> Any:
        with PANDAS_LOCK:
            columns = {name: self._as_written(name, values) for name, values in inputs.items()}
            result = eval(_compiled(self.source), {**namespace(), **self.constants, **columns})
            if isinstance(getattr(result, "dtype", None), pd.CategoricalDtype):
                return pd.Categorical(result)
            return np.asarray(result)

    def _as_written(self, name: str, values: Any) -> Any:
        """A copy, which the code may write into, in the type that it expects."""
        if isinstance(values, dict):
            return {field: column.copy() for field, column in values.items()}
        if name in self.categories:
            labels = pd.Index(self.categories[name]).append(pd.Index(values)).unique()
            return pd.Series(pd.Categorical(values, labels, ordered=True))
        values = np.array(values)
        return values if name in self.arrays or values.ndim > 1 else pd.Series(values)


@cache
def namespace() -> dict[str, Any]:
    """The names that formulas see, beside the columns and Python's own."""
    from formulaic.transforms import TRANSFORMS

    ufuncs = {name: value for name, value in vars(np).items() if isinstance(value, np.ufunc)}
    del ufuncs["divmod"]  # Python's also takes Series.
    return {**ufuncs, **TRANSFORMS, "exp10": FUNCTIONS["exp10"].apply, "inf": np.inf}


@lru_cache
def _compiled(source: str) -> CodeType:
    return compile(source, "<formula>", "eval")


def _n_rows(inputs: Inputs) -> int:
    first = next(iter(inputs.values()))
    return _n_rows(first) if isinstance(first, dict) else len(first)


def _take(inputs: Inputs, rows: Integers | list[int]) -> Inputs:
    return {
        name: _take(values, rows) if isinstance(values, dict) else values[rows]
        for name, values in inputs.items()
    }


def _is_float(values: Any) -> bool:
    return bool(values.dtype.kind == "f")


def _between(start: Any, end: Any, share: float) -> Any:
    if isinstance(start, dict):
        return {field: _between(start[field], end[field], share) for field in start}
    return np.where(start == end, start, start + share * (end - start)) if _is_float(end) else start


def _telling_rows(columns: list[Any], n_rows: int, n_spaced: int) -> list[int]:
    """Evenly spaced rows, and those on which a numeric column is least or greatest."""
    rows = set(np.linspace(0, n_rows - 1, min(n_rows, n_spaced)).astype(int).tolist())
    for values in columns:
        if n_rows and isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
            for extreme in (np.argmin, np.argmax):
                rows.update(np.ravel(extreme(values, axis=0)).tolist())
    return sorted(rows)


def _same(first: Any, second: Any) -> bool:
    first, second = np.asarray(first), np.asarray(second)
    if first.shape != second.shape:
        return False
    if first.dtype.kind in "biuf" and second.dtype.kind in "biuf":
        return np.allclose(first, second, rtol=_ROUNDING, atol=0, equal_nan=True)
    return bool(((first == second) | (pd.isna(first) & pd.isna(second))).all())
