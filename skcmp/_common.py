"""Array types, stated limits, a lock and the wording that error messages share."""

import difflib
import math
import numbers
import threading
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# The names tell the reader the element type; NumPy's stubs lose it in too many functions to check.
Floats: TypeAlias = NDArray[Any]
Integers: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]

#: pandas swaps the process's warning filters while it converts some types. Two threads that did so
#: at once would leave the wrong filters behind, so conversions take turns.
PANDAS_LOCK = threading.RLock()

LIMITS = {
    "equations": 100,
    "equations with common factors": 300,
    "levels of one outcome": 100,
    "parameters": 3_000,
    "parameters in a pairwise fit": 7_500,
    "patterns of outcomes": 20_000,
    "alternatives with free correlations": 35,
    "terms in one row's likelihood": 720,
    "integration nodes for random effects": 100_000,
    "jackknife replicates": 50_000,
    "combinations of outcomes in one prediction": 65_536,
    "cells of a sparse matrix": 250_000_000,
}


def check_limit(what: str, count: int, advice: str) -> None:
    """Refuse work that is past one of the stated `LIMITS`."""
    if count > LIMITS[what]:
        raise ValueError(f"The limit is {LIMITS[what]:,} {what}, but this has {count:,}. {advice}")


def check_choice(option: str, value: object, valid: Sequence[str | None]) -> None:
    """Refuse a misspelt option, listing the valid values."""
    if not (isinstance(value, str | None) and value in valid):
        raise ValueError(f"{option}={value!r} is not valid. Use one of {listing(valid, 20)}.")


def check_flag(option: str, value: object) -> None:
    """Refuse anything but True and False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{option} must be True or False, not {value!r}.")


def is_integer(value: object) -> bool:
    """Whether `value` is a whole-number type other than bool."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def is_number(value: Any) -> bool:
    """Whether `value` is a real number other than a bool or NaN."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and not math.isnan(value)


def label_text(label: Any) -> str:
    """A label as it appears in a parameter's name: whole numbers have no ``.0``."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)


def listing(values: Iterable[Any], most: int = 8) -> str:
    """The first `most` values, quoted where they are text."""
    items = [repr(str(value)) if isinstance(value, str) else _value_text(value) for value in values]
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def _value_text(value: Any) -> str:
    """A date without the zeros of its unit."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    return label_text(value)


def nearest(name: str, known: Iterable[str], noun: str = "names") -> str:
    """A sentence with the known names that are closest to `name`."""
    names = list(known)
    close = [other for other in names if other.casefold() == name.casefold()]
    close = close or difflib.get_close_matches(name, names, n=3, cutoff=0.5)
    if close:
        return f"The nearest {noun} are {listing(close)}."
    return f"The {noun} are {listing(names)}."
