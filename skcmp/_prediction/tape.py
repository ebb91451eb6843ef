"""The parameters' values during a prediction, and the record of which were read.

Nothing else in a prediction holds the values, and there are two ways to get them. `Tape.index`
gives a linear predictor, and records its design: the derivatives by all its coefficients then
follow from one derivative by the index. ``tape[positions]`` gives any other parameter, and records
its position. The delta method replays the prediction with each record moved, and misses none.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers

#: A prediction that reads no error is linear in the index, and a step as large as the index loses
#: the fewest digits. Callers step by a small fraction of a unit, which this factor makes up for.
_LINEAR_UNIT = 1e5


class RecordedIndex(NamedTuple):
    """``values = parameters[positions] @ design``, on all rows; NaN where a row has no value.

    `dimension` is the latent variable's position in the system. `design` is (terms, rows), and the
    position of an intercept that the equation lacks is -1.
    """

    dimension: int
    positions: Integers
    design: Floats
    values: Floats


class Tape:
    """Natural parameter values that remember how they were used.

    Attributes
    ----------
    indices : the linear predictors that were computed, by the key that they were asked for with.
    positions : the parameters that were read directly.
    """

    def __init__(self, parameters: Floats) -> None:
        self.indices: dict[Hashable, RecordedIndex] = {}
        self.positions: set[int] = set()
        # The last entry is what position -1 reads.
        self._recorded_at = self._values = np.append(parameters, 0.0)
        self._shifts: Mapping[Hashable, Floats | float] = {}
        self._units: dict[int, float] = {}

    def __getitem__(self, positions: Integers, /) -> Floats:
        """Parameters by position; -1 gives 0."""
        self.positions.update(positions[positions >= 0].tolist())
        return self._values[positions]

    def index(
        self, key: Hashable, dimension: int, positions: Integers, design: Callable[[], Floats]
    ) -> Floats:
        """A linear predictor on all rows. `design` is called only the first time for each key."""
        if key not in self.indices:
            matrix = design()
            values = self._recorded_at[positions] @ matrix
            self.indices[key] = RecordedIndex(dimension, positions, matrix, values)
        values = self.indices[key].values
        return values + self._shifts[key] if key in self._shifts else values

    def note_unit(self, dimension: int, sd: float) -> None:
        """Record the typical standard deviation of a latent variable's error."""
        self._units.setdefault(dimension, sd)

    def error_sd(self, dimension: int) -> float:
        """What `note_unit` recorded, or 0 if the error was not read."""
        return self._units.get(dimension, 0.0)

    def unit(self, dimension: int) -> float:
        """A size for steps in a latent variable's index."""
        if dimension in self._units:
            return self._units[dimension]
        largest = 0.0
        for index in self.indices.values():
            if index.dimension == dimension:
                finite = index.values[np.isfinite(index.values)]
                largest = max(largest, float(np.abs(finite).max(initial=0)))
        return _LINEAR_UNIT * largest or 1.0

    def blank(self, keep_indices: bool = False) -> Tape:
        """A tape of the same values, for another prediction."""
        other = Tape(self._recorded_at[:-1])
        if keep_indices:
            other.indices = dict(self.indices)
        return other

    def moved(self, parameters: Floats | None, shifts: Mapping[Hashable, Floats | float]) -> Tape:
        """The same records, with `shifts` added to indices, and `parameters` for direct reads."""
        other = copy.copy(self)
        other._shifts = shifts
        if parameters is not None:
            other._values = np.append(parameters, 0.0)
        return other
