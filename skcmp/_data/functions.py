"""The functions that formulas and queries may apply to columns.

Each gives a row's value from that row alone, and says where it jumps. What is not listed here must
show both by its values (`unlisted.py`), and cannot be saved.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from skcmp._common import PANDAS_LOCK, Mask, label_text
from skcmp._data import transforms

#: Functions and methods that reduce a column to a number, which is learned at the fit.
SUMMARIES = frozenset(
    """min max amin amax mean average median std var sum prod ptp count len nunique quantile
    percentile nanmin nanmax nanmean nanmedian nanstd nanvar nansum nanquantile nanpercentile
    """.split()  # noqa: SIM905
)

#: How the names of NumPy's step functions begin.
_STEPPING = (
    *("floor", "ceil", "rint", "trunc", "sign", "heaviside", "is", "logical_", "bitwise_"),
    *("invert", "greater", "less", "equal", "not_equal"),
)


@dataclass(frozen=True)
class Function:
    """How to apply a function, and what its arguments may be.

    Attributes
    ----------
    subject : the position of the only argument that may vary by row, the others being settings
        such as a list of knots. None if each is a column or a single value.
    takes_lists : whether an argument may be a list of columns.
    steps : whether it is constant between jumps, and so reads a moved column's anchor.
    takes_anchors : whether it is smooth between jumps, and finds its piece from ``anchors=``: the
        positional arguments before the move.
    learns : whether it keeps what it learned from the training rows in ``_state=``.
    """

    apply: Callable[..., Any]
    subject: int | None = None
    takes_lists: bool = False
    steps: bool = False
    takes_anchors: bool = False
    learns: bool = False


def truth(values: Any) -> Mask:
    """Booleans, from booleans or from zeros and ones."""
    array = np.asarray(values)
    if array.dtype != bool and not ((array == 0) | (array == 1)).all():
        raise ValueError("a condition must be true or false on each row. Compare it with a value.")
    return array.astype(bool)


def _as_number(value: Any) -> Any:
    """Booleans count as 0 and 1. NumPy would add them by 'or', and refuses to subtract them."""
    return value.astype(np.float64) if getattr(value, "dtype", None) == np.bool_ else value


def _arithmetic(function: Callable[..., Any], steps: bool = False) -> Function:
    def apply(*arguments: Any, **keywords: Any) -> Any:
        return function(*map(_as_number, arguments), **keywords)

    return Function(apply, steps=steps)


def _logical(function: Callable[..., Any]) -> Function:
    """Of any number of conditions."""
    return Function(lambda *conditions: reduce(function, map(truth, conditions)), steps=True)


def _bitwise(function: Callable[..., Any]) -> Function:
    def apply(*numbers: Any) -> Any:
        if any(np.any(number % 1) for number in numbers):
            raise ValueError("only whole numbers have bits. Compare the column with a value.")
        return reduce(function, (np.asarray(number, dtype=np.int64) for number in numbers))

    return Function(apply, steps=True)


def _is_among(values: Any, choices: list[float]) -> Mask:
    """At the precision of the values, as ``==`` compares."""
    return np.isin(values, np.array(choices, dtype=np.result_type(values, np.float32)))


def _remainder(function: Callable[..., Any]) -> Function:
    """x - m k, for the whole number k that holds at the anchors."""

    def apply(x: Any, m: Any, *, anchors: list[Any]) -> Any:
        x0, m0 = anchors
        remainder = function(x0, m0)
        return remainder + (x - x0) - (m - m0) * np.round((x0 - remainder) / m0)

    return Function(apply, takes_anchors=True)


def _across(function: Callable[..., Any], needs_axis: bool = True) -> Function:
    """A reduction over a list of columns, as in ``np.max([x, z], axis=0)``."""

    def apply(columns: Any, axis: int | None = None) -> Any:
        if not isinstance(columns, list) or axis not in ((0,) if needs_axis else (0, None)):
            raise ValueError("to combine columns row by row, give a list of them and axis=0.")
        return function(np.broadcast_arrays(*columns), axis=0)

    return Function(apply, takes_lists=True)


def _choose(condition: Any, if_true: Any, if_false: Any, *, anchors: list[Any]) -> Any:
    return np.where(anchors[0], if_true, if_false)


def _select(condlist: list[Any], choicelist: list[Any], default: Any = 0) -> Any:
    return np.select([truth(condition) for condition in condlist], choicelist, default)


def _keep(values: Any, cond: Any, other: Any = np.nan) -> Any:
    return np.where(truth(cond), values, other)


def _mask(values: Any, cond: Any, other: Any = np.nan) -> Any:
    return np.where(truth(cond), other, values)


def _clip(values: Any, lower: Any = None, upper: Any = None) -> Any:
    return np.clip(values, lower, upper)


def _fill(values: Any, value: Any) -> Any:
    return np.where(pd.isna(values), value, values)


def _convert(values: Any, dtype: Any, *, anchors: list[Any]) -> Any:
    if dtype == "category":
        return np.asarray(anchors[0]).astype(object)
    if dtype in (str, "str"):  # Columns of integers are held as floats.
        return _translate(np.asarray(anchors[0]), label_text)
    converted = _on_series(anchors[0], "astype", dtype)
    return _on_series(values, "astype", dtype) if converted.dtype.kind == "f" else converted


def _map(values: Any, mapping: dict[Any, Any]) -> Any:
    if not isinstance(mapping, dict):
        raise TypeError("map() takes a dictionary.")
    return _translate(values, lambda value: mapping.get(value, np.nan))


def _replace(values: Any, to_replace: Any, value: Any = np.nan, *, anchors: list[Any]) -> Any:
    if not isinstance(to_replace, dict):
        old = to_replace if isinstance(to_replace, list | tuple) else [to_replace]
        new = value if isinstance(value, list | tuple) else [value] * len(old)
        to_replace = dict(zip(old, new, strict=True))
    replaced = _translate(anchors[0], lambda label: to_replace.get(label, label))
    if replaced.dtype.kind != "f" or values.dtype.kind != "f":
        return replaced
    return np.where(np.isin(anchors[0], list(to_replace)), replaced, values)


def _translate(values: Any, translate: Callable[[Any], Any]) -> np.ndarray:
    codes, labels = pd.factorize(values, use_na_sentinel=False)
    results = [translate(label) for label in labels]
    has_text = any(isinstance(result, str) for result in results)
    return np.array(results, dtype=object if has_text else None)[codes]


def _on_series(values: Any, path: str, *arguments: Any, **keywords: Any) -> np.ndarray:
    """A method or attribute of a pandas Series, such as ``str.upper`` or ``dt.year``."""
    with PANDAS_LOCK:
        member = operator.attrgetter(path)(pd.Series(values))
        return np.asarray(member(*arguments, **keywords) if callable(member) else member)


def _series_member(path: str) -> Function:
    def apply(values: Any, *arguments: Any, **keywords: Any) -> np.ndarray:
        return _on_series(values, path, *arguments, **keywords)

    return Function(apply, subject=0, steps=True)


def _ufuncs() -> dict[str, Function]:
    """NumPy's elementwise functions, with and without ``np.``."""
    functions = {}
    for name, ufunc in vars(np).items():
        if isinstance(ufunc, np.ufunc) and ufunc.signature is None and ufunc.nout == 1:
            checked = partial(_call_ufunc, ufunc)
            steps = name.startswith(_STEPPING)
            function = Function(checked, steps=True) if steps else _arithmetic(checked)
            if name in ("mod", "remainder", "fmod"):
                function = _remainder(ufunc)
            functions[name] = functions[f"np.{name}"] = function
    return functions


def _call_ufunc(ufunc: np.ufunc, *arguments: Any, out: Any = np.nan, where: Any = None) -> Any:
    """NumPy would write its result into a further argument, which may be the caller's column."""
    if len(arguments) != ufunc.nin:
        raise ValueError(f"{ufunc.__name__}() takes {ufunc.nin} arguments, not {len(arguments)}.")
    return ufunc(*arguments) if where is None else np.where(truth(where), ufunc(*arguments), out)


_OPERATORS = {
    "+": _arithmetic(operator.add),
    "-": _arithmetic(operator.sub),
    "*": Function(operator.mul),
    "/": _arithmetic(operator.truediv),
    "**": _arithmetic(operator.pow),
    "//": _arithmetic(operator.floordiv, steps=True),
    "%": _remainder(np.mod),
    "neg": _arithmetic(operator.neg),
    "and": _logical(operator.and_),
    "or": _logical(operator.or_),
    "xor": _logical(operator.xor),
    "bitwise and": _bitwise(operator.and_),
    "bitwise or": _bitwise(operator.or_),
    "bitwise xor": _bitwise(operator.xor),
    "not": Function(lambda condition: ~truth(condition), steps=True),
    "isin": Function(_is_among, subject=0, steps=True),
    "==": Function(operator.eq, steps=True),
    "!=": Function(operator.ne, steps=True),
    "<": Function(operator.lt, steps=True),
    "<=": Function(operator.le, steps=True),
    ">": Function(operator.gt, steps=True),
    ">=": Function(operator.ge, steps=True),
    "list": Function(lambda *items: list(items)),
    "[]": Function(operator.getitem, subject=0),
}

_NUMPY = {
    "np.where": Function(_choose, takes_anchors=True),
    "np.select": Function(_select, takes_lists=True),
    "np.column_stack": Function(np.column_stack, takes_lists=True),
    "np.interp": Function(np.interp, subject=0),
    "np.polyval": Function(np.polyval, subject=1),
    "np.digitize": Function(np.digitize, subject=0, steps=True),
    "np.searchsorted": Function(np.searchsorted, subject=1, steps=True),
    **{
        f"np.{name}": _arithmetic(getattr(np, name))
        for name in ("sinc", "zeros_like", "ones_like", "full_like", "float64", "float32")
    },
    **{
        f"np.{name}": _arithmetic(getattr(np, name), steps=True)
        for name in ("round", "around", "isclose", "int64", "int32")
    },
    "np.fix": _arithmetic(np.trunc, steps=True),
    "np.clip": Function(lambda a, a_min=None, a_max=None: np.clip(a, a_min, a_max)),
    "np.nan_to_num": Function(lambda x, **values: np.nan_to_num(np.array(x), **values)),
    **{f"np.{name}": _across(getattr(np, name)) for name in ("min", "max", "sum", "mean", "prod")},
    "np.median": _across(np.median),
    **{f"np.{name}": replace(_across(getattr(np, name)), steps=True) for name in ("any", "all")},
    "np.maximum.reduce": _across(np.max, needs_axis=False),
    "np.minimum.reduce": _across(np.min, needs_axis=False),
    "sum": _across(np.sum, needs_axis=False),
    "round": _arithmetic(np.round, steps=True),
    "pow": _OPERATORS["**"],
    "exp10": _arithmetic(lambda x: np.power(10.0, x)),
}

_TEXT_METHODS = """lower upper casefold title strip lstrip rstrip len startswith endswith contains
    match fullmatch slice get replace split count find zfill isdigit isalpha"""
_DATE_PARTS = """year quarter month day dayofweek weekday dayofyear hour minute second days
    total_seconds day_name month_name"""

_METHODS = {
    ".abs": _arithmetic(np.abs),
    ".round": _arithmetic(np.round, steps=True),
    ".clip": Function(_clip),
    ".where": Function(_keep),
    ".mask": Function(_mask),
    ".fillna": Function(_fill),
    ".isna": Function(pd.isna, steps=True),
    ".astype": Function(_convert, subject=0, takes_anchors=True),
    ".map": Function(_map, subject=0, steps=True),
    ".replace": Function(_replace, subject=0, takes_anchors=True),
    **{f".str.{name}": _series_member(f"str.{name}") for name in _TEXT_METHODS.split()},
    ".str[]": _series_member("str.__getitem__"),
    **{f".dt.{name}": _series_member(f"dt.{name}") for name in _DATE_PARTS.split()},
}

_TRANSFORMS = {
    **{
        name: Function(partial(transforms.apply, name), subject=0, learns=True)
        for name in ("center", "scale", "standardize", "poly")
    },
    **{
        name: Function(partial(transforms.spline, name), 0, takes_anchors=True, learns=True)
        for name in transforms.SPLINES
    },
    "hashed": Function(transforms.hashed, subject=0, steps=True),
}

#: By the name that is written. A method's begins with a dot, and its object comes first.
FUNCTIONS = _ufuncs() | _OPERATORS | _NUMPY | _METHODS | _TRANSFORMS
#: Those whose arguments need not be numbers.
LABEL_FUNCTIONS = {"np.where", "hashed", *_METHODS} - {".abs", ".round", ".clip"}
