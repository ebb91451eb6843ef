"""Pairs of functions to and from JSON's types, and ways to combine them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcmp._common import Floats


@dataclass(frozen=True)
class Codec:
    """`write` gives what JSON can hold; `read` gives the value back, or raises an error."""

    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


def expect(kind: type, stored: Any) -> Any:
    if type(stored) is not kind:
        raise ValueError(f"it has {str(stored)[:40]!r} in place of a {kind.__name__}")
    return stored


def _scalar(kind: type) -> Codec:
    return Codec(kind, lambda stored: expect(kind, stored))


def _write_number(value: float) -> float | str:
    """JSON has no "nan", "inf" or "-inf", so those are text."""
    return float(value) if math.isfinite(value) else str(float(value))


def _read_number(stored: Any) -> float:
    return float(stored if stored in ("nan", "inf", "-inf") else expect(float, stored))


def _write_floats(values: Floats) -> Any:
    array = np.asarray(values, dtype=np.float64)
    if np.isfinite(array).all():
        return array.tolist()
    return [_write_floats(part) if array.ndim > 1 else _write_number(part) for part in array]


TEXT, INTEGER, FLAG = _scalar(str), _scalar(int), _scalar(bool)
NUMBER = Codec(_write_number, _read_number)
#: Arrays, as nested lists.
FLOATS = Codec(_write_floats, lambda stored: np.array(expect(list, stored), dtype=np.float64))
INTEGERS = Codec(
    lambda values: np.asarray(values).tolist(),
    lambda stored: np.array(expect(list, stored), dtype=np.intp),
)


def optional(codec: Codec) -> Codec:
    return Codec(
        lambda value: None if value is None else codec.write(value),
        lambda stored: None if stored is None else codec.read(stored),
    )


def listed(codec: Codec, container: Callable[[Any], Any] = list) -> Codec:
    """Any number of one kind. A set is written in order."""

    def write(values: Any) -> list[Any]:
        return list(map(codec.write, sorted(values) if isinstance(values, frozenset) else values))

    return Codec(write, lambda stored: container(map(codec.read, expect(list, stored))))


def together(*codecs: Codec) -> Codec:
    """A tuple with one of each kind."""
    return Codec(
        lambda values: [c.write(value) for c, value in zip(codecs, values, strict=True)],
        lambda stored: tuple(c.read(x) for c, x in zip(codecs, expect(list, stored), strict=True)),
    )


def by_name(codec: Codec) -> Codec:
    """A dictionary from names to one kind."""
    return Codec(
        lambda values: {name: codec.write(value) for name, value in values.items()},
        lambda stored: {name: codec.read(item) for name, item in expect(dict, stored).items()},
    )


def record(make: Callable[..., Any], /, **keys: Codec | tuple[str, Codec]) -> Codec:
    """An object with these keys in the file, from which `make` builds it again.

    Each key has its codec, after the attribute's name where that is another.
    """
    fields = {key: spec if isinstance(spec, tuple) else (key, spec) for key, spec in keys.items()}

    def write(value: Any) -> dict[str, Any]:
        return {key: codec.write(getattr(value, name)) for key, (name, codec) in fields.items()}

    def read(stored: Any) -> Any:
        expect(dict, stored)
        return make(**{name: codec.read(stored[key]) for key, (name, codec) in fields.items()})

    return Codec(write, read)


def one_of(kinds: Mapping[str, tuple[type | tuple[type, ...], Codec]]) -> Codec:
    """``{kind: content}``, for the first of the `kinds` whose type the value has."""

    def write(value: Any) -> dict[str, Any]:
        for kind, (types, codec) in kinds.items():
            if isinstance(value, types):
                return {kind: codec.write(value)}
        raise ValueError(f"it holds {value!r}, and a file cannot hold a {type(value).__name__}")

    def read(stored: Any) -> Any:
        ((kind, content),) = expect(dict, stored).items()
        return kinds[kind][1].read(content)

    return Codec(write, read)
