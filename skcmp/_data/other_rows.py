"""The spellings that are known to read other rows. They are refused whatever the data."""

from __future__ import annotations

import ast

_NAMES = frozenset(
    """rank shift lag diff ediff1d gradient pct_change cumsum cumprod cummax cummin nancumsum
    nancumprod accumulate rolling expanding ewm groupby resample sort argsort sort_values sort_index
    sorted reversed flip flipud roll duplicated drop_duplicates unique value_counts factorize ffill
    bfill interpolate convolve unwrap iloc loc iat at index head tail nlargest nsmallest sample
    """.split()  # noqa: SIM905
)
#: Methods that take the name of another, as in ``x.transform('rank')``.
_DISPATCHERS = ("transform", "apply", "agg", "aggregate")


def reads_other_rows(syntax: ast.AST) -> bool:
    """Whether this call or attribute does, leaving its arguments aside."""
    match syntax:
        case ast.Call(ast.Attribute(_, method), [ast.Constant(name), *_]) if method in _DISPATCHERS:
            return name in _NAMES
        case ast.Call(ast.Attribute(ast.Attribute(_, "str"))):
            return False
        case ast.Call(ast.Name(name) | ast.Attribute(_, name)):
            return name in _NAMES and not _is_across_columns(syntax)
        case ast.Attribute(_, name):
            return name in _NAMES
    return False


def _is_across_columns(call: ast.Call) -> bool:
    """As ``np.sort([x, z], axis=0)`` and ``np.sort(np.c_[x, z], axis=1)`` are."""
    of_list = bool(call.args) and isinstance(call.args[0], ast.List | ast.Tuple)
    axes = [ast.unparse(keyword.value) for keyword in call.keywords if keyword.arg == "axis"]
    return axes == ["0" if of_list else "1"]
