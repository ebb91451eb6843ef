"""Labels, constants and options in a file: values whose type is not known beforehand.

JSON's own types stand for themselves. Any other is ``{kind: content}``, of a kind listed here, so
that a file cannot ask for a type or a function of its choosing.
"""

from __future__ import annotations

import datetime
import decimal
import math
import re
import zoneinfo
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from skcmp import equations
from skcmp._estimators.saving.codec import (
    FLAG,
    INTEGERS,
    NUMBER,
    TEXT,
    Codec,
    expect,
    listed,
    one_of,
    optional,
    record,
)
from skcmp.equations._equation import Equation

_ARRAY_TYPES = re.compile(r"bool|u?int\d+|float\d+|(datetime|timedelta)64\[\w+\]|str|object")
#: What ``astype()`` may have been given.
_TYPES = {"int": int, "float": float, "bool": bool, "str": str} | {
    f"np.{name}": getattr(np, name) for name in ("float32", "float64", "int8", "int32", "int64")
}


def _write_value(value: Any) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if value is None or type(value) in (bool, int, str):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    return _VALUES.write(value) if isinstance(value, list) else _OTHER.write(value)


def _read_value(stored: Any) -> Any:
    if isinstance(stored, dict):
        return _OTHER.read(stored)
    return _VALUES.read(stored) if isinstance(stored, list) else stored


VALUE = Codec(_write_value, _read_value)
_VALUES = listed(VALUE)


def _write_array(array: np.ndarray) -> dict[str, Any]:
    flat = np.ravel(array)
    if flat.dtype.kind in "mM":
        values = flat.astype(np.int64).tolist()  # In the type's unit; dates are counted from 1970.
    else:
        values = _VALUES.write(flat.tolist())
    kind = "str" if flat.dtype.kind == "U" else flat.dtype.name
    if not _ARRAY_TYPES.fullmatch(kind):
        raise ValueError(f"it holds an array of {kind}, which a file cannot hold")
    return {"type": kind, "shape": list(np.shape(array)), "values": values}


def _read_array(stored: dict[str, Any]) -> np.ndarray:
    kind, values = stored["type"], _VALUES.read(stored["values"])
    if not _ARRAY_TYPES.fullmatch(kind):
        raise ValueError(f"it has an array of the type {kind!r}")
    flat = np.fromiter(values, dtype=object) if kind == "object" else np.array(values, dtype=kind)
    return flat.reshape(stored["shape"])


ARRAY = Codec(_write_array, _read_array)


def _write_timestamp(time: pd.Timestamp) -> dict[str, Any]:
    zone = getattr(time.tz, "key", None) or getattr(time.tz, "zone", None)
    return {"time": time.isoformat(), "zone": zone, "unit": time.unit}


def _read_timestamp(stored: dict[str, Any]) -> pd.Timestamp:
    time = pd.Timestamp(TEXT.read(stored["time"])).as_unit(stored["unit"])
    return time if stored["zone"] is None else time.tz_convert(zoneinfo.ZoneInfo(stored["zone"]))


def _write_type(kind: type) -> str:
    for name, known in _TYPES.items():
        if kind is known:
            return name
    raise ValueError(f"it names the type {kind.__name__}, which a file cannot hold")


def _write_equation(equation: Equation) -> dict[str, Any]:
    name = type(equation).__name__
    if getattr(equations, name, None) is not type(equation):
        raise ValueError(f"its equation of the type {name} is not one of skcmp's own")
    keywords = {
        field.name: VALUE.write(getattr(equation, field.name)) for field in fields(equation)
    }
    return {"type": name, **keywords}


def _read_equation(stored: dict[str, Any]) -> Equation:
    keywords = {key: VALUE.read(item) for key, item in expect(dict, stored).items()}
    if (name := keywords.pop("type")) not in equations.__all__:
        raise ValueError(f"it has an equation of the type {name!r}")
    equation: Equation = getattr(equations, name)(**keywords)
    return equation


EQUATION = Codec(_write_equation, _read_equation)


def _as_text(read: Any, write: Any = str) -> Codec:
    return Codec(write, lambda stored: read(TEXT.read(stored)))


def _iso(kind: Any) -> Codec:
    return _as_text(kind.fromisoformat, kind.isoformat)


_CATEGORICAL = record(
    lambda codes, categories, ordered: pd.Categorical.from_codes(codes, categories, ordered),
    codes=INTEGERS,
    categories=Codec(lambda index: ARRAY.write(index.to_numpy()), ARRAY.read),
    ordered=FLAG,
)
_VECTORS = one_of({"categorical": (pd.Categorical, _CATEGORICAL), "array": (np.ndarray, ARRAY)})


def _write_vector(values: pd.Series | pd.Index) -> dict[str, Any]:
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    content = _VECTORS.write(values.array if is_categorical else values.to_numpy())
    return {"name": VALUE.write(values.name), "values": content}


def _read_vector(stored: dict[str, Any]) -> pd.Series:
    return pd.Series(_VECTORS.read(stored["values"]), name=VALUE.read(stored["name"]))


def _write_index(index: pd.Index) -> list[Any]:
    return [_write_vector(index.get_level_values(level)) for level in range(index.nlevels)]


def _read_index(stored: list[Any]) -> pd.Index:
    levels = [_read_vector(level) for level in stored]
    return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])


def _write_frame(frame: pd.DataFrame) -> dict[str, Any]:
    columns = [_write_vector(column) for _, column in frame.items()]
    return {"index": _write_index(frame.index), "columns": columns}


def _read_frame(stored: dict[str, Any]) -> pd.DataFrame:
    columns = {column.name: column for column in map(_read_vector, stored["columns"])}
    return pd.DataFrame(columns).set_axis(_read_index(stored["index"]))


FRAME = Codec(_write_frame, _read_frame)
_SERIES = Codec(
    lambda series: {"index": _write_index(series.index), **_write_vector(series)},
    lambda stored: _read_vector(stored).set_axis(_read_index(stored["index"])),
)
_PAIRS = Codec(
    lambda mapping: [_VALUES.write(pair) for pair in mapping.items()],
    lambda stored: dict(map(_VALUES.read, stored)),
)
_STEPS = {"start": VALUE, "stop": VALUE, "step": VALUE}

_OTHER = one_of(
    {
        "number": (float, NUMBER),
        "tuple": (tuple, listed(VALUE, tuple)),
        "set": (
            (set, frozenset),
            Codec(
                lambda items: _VALUES.write(list(items)), lambda stored: set(_VALUES.read(stored))
            ),
        ),
        "mapping": (Mapping, _PAIRS),
        "range": (range, record(lambda start, stop, step: range(start, stop, step), **_STEPS)),
        "slice": (slice, record(lambda start, stop, step: slice(start, stop, step), **_STEPS)),
        "type": (type, Codec(_write_type, _TYPES.__getitem__)),
        "decimal": (decimal.Decimal, _as_text(decimal.Decimal)),
        "bytes": (bytes, _as_text(bytes.fromhex, bytes.hex)),
        "timestamp": (pd.Timestamp, Codec(_write_timestamp, _read_timestamp)),
        "datetime": (datetime.datetime, _iso(datetime.datetime)),
        "date": (datetime.date, _iso(datetime.date)),
        "time": (datetime.time, _iso(datetime.time)),
        "duration": (datetime.timedelta, _as_text(pd.Timedelta, lambda x: str(pd.Timedelta(x)))),
        "period": (
            pd.Period,
            record(
                lambda ordinal, freqstr: pd.Period(ordinal=ordinal, freq=freqstr),
                number=("ordinal", VALUE),
                frequency=("freqstr", optional(TEXT)),
            ),
        ),
        "interval": (pd.Interval, record(pd.Interval, left=VALUE, right=VALUE, closed=TEXT)),
        "numpy_time": (
            (np.datetime64, np.timedelta64),
            Codec(ARRAY.write, lambda stored: ARRAY.read(stored)[()]),
        ),
        "array": (np.ndarray, ARRAY),
        "index": (pd.Index, Codec(_write_index, _read_index)),
        "series": (pd.Series, _SERIES),
        "frame": (pd.DataFrame, FRAME),
        "equation": (Equation, EQUATION),
    }
)
