"""What one equation adds to the likelihood of some rows that share a pattern."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._likelihood.bounds import BoundsFunction
from skcmp._model.sample import OutcomeData
from skcmp.equations._family import Family


class Piece(NamedTuple):
    """One equation's coordinates in a box; `transform` is (coordinates, its latent variables).

    `lower` and `upper` are what the data fix, and `function` is what then moves them, if anything.
    """

    equation: int
    transform: Floats
    lower: Floats
    upper: Floats
    exact: bool = False
    function: BoundsFunction | None = None


class Contribution(NamedTuple):
    """A way in which an equation counts on a row: a share of the log of a sum of pieces."""

    share: Floats | None
    pieces: list[Piece]


def sampled_range(k: int, data: OutcomeData, rows: Integers) -> Piece | None:
    """That equation k's latent outcome lies within its truncation limits, if it has any."""
    if data.truncation is None:
        return None
    lower, upper = (data.rows.pick(limit, rows) for limit in data.truncation)
    return Piece(k, np.ones((1, 1)), lower, upper)


def contributions(
    k: int, family: Family, data: OutcomeData, rows: Integers, within: Piece | None
) -> list[Contribution]:
    """What equation k's outcome says, `within` its sampled range: one contribution, or for a
    share two, above zero and below."""
    observation = data.observation
    form = observation.forms[data.rows.pick(observation.form, rows[:1])[0]]
    lower, upper = data.rows.pick(observation.lower, rows), data.rows.pick(observation.upper, rows)
    if within is not None:
        lower, upper = np.maximum(lower, within.lower), np.minimum(upper, within.upper)
    if form.kind == "fraction":
        assert observation.share is not None
        share, zero = data.rows.pick(observation.share, rows), np.zeros(len(rows))
        return [
            Contribution(share, [Piece(k, form.maps[0], zero, upper)]),
            Contribution(1 - share, [Piece(k, form.maps[0], lower, zero)]),
        ]
    exact, function = form.kind == "exact", family.bounds_function(form)
    pieces = [Piece(k, transform, lower, upper, exact, function) for transform in form.maps]
    return [Contribution(None, pieces)]
