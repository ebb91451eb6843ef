"""The one rule by which a value is found among the levels of a category."""

from __future__ import annotations

import datetime
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skcmp._common import Integers


def match_level(value: Any, levels: np.ndarray) -> int:
    """The position in `levels` of a value that a user wrote; -1 if it is none of them.

    Beyond the rule of `level_positions`, a date, a duration or an interval may be written as text.
    """
    if not isinstance(value, Hashable):
        return -1
    position = int(level_positions([value], levels)[0])
    if position >= 0 or not isinstance(value, str) or len(levels) == 0:
        return position
    example = canonical(levels[0])
    if isinstance(example, pd.Timestamp | pd.Timedelta):
        return int(level_positions([as_time(value, example)], levels)[0])
    if isinstance(example, pd.Interval | pd.Period | datetime.time):
        texts = [str(level).replace(" ", "") for level in levels]
        written = value.replace(" ", "")
        return texts.index(written) if written in texts else -1
    return -1


def match_levels(values: Sequence[Any], levels: np.ndarray) -> Integers:
    """As `match_level` for each value, without a pass over the levels for each that is found."""
    positions = level_positions(values, levels)
    for place in np.flatnonzero(positions < 0).tolist():
        positions[place] = match_level(values[place], levels)
    return positions


def level_positions(values: Iterable[Any], levels: np.ndarray) -> Integers:
    """The position of each value in `levels`, or -1.

    Values match if they mean the same, whatever holds them: 1, 1.0, True and ``np.int8(1)`` do, and
    so do dates of any type and unit.
    """
    known = {canonical(level): position for position, level in enumerate(levels)}
    return np.array([known.get(canonical(value), -1) for value in values], dtype=np.intp)


def canonical(value: Any) -> Any:
    """The value as a Python or pandas scalar, which equals and hashes as all its spellings do."""
    if isinstance(value, np.datetime64 | datetime.date):
        return pd.Timestamp(value)
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        return pd.Timedelta(value)
    return value.item() if isinstance(value, np.generic) else value


def as_time(value: Any, example: pd.Timestamp | pd.Timedelta) -> Any:
    """`value` as a date or duration that compares with `example`; NaT if it is not one."""
    if not isinstance(canonical(value), str | type(example)):
        return pd.NaT
    try:
        time = type(example)(value)
    except ValueError:
        return pd.NaT
    zone = getattr(example, "tz", None)
    return time.tz_localize(zone) if zone is not None and time.tz is None else time
