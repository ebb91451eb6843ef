"""Integrating out a continuous regressor that the reduced form cannot take.

The rule is Gauss-Legendre over seven standard deviations on either side, in pieces between the
thresholds with which formulas compare the regressor. A row gets more nodes until two rules agree.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy.special import roots_legendre

from skcmp._common import Floats, Integers
from skcmp._model.system import System

NODES = (48, 64, 192, 512)
#: Relative differences between successive rules: enough to stop, and too much for the last.
SETTLED, UNUSABLE = 1e-6, 1e-3

_REACH = 7.0
_ROWS_IN_A_BATCH = 2000
_legendre = cache(roots_legendre)


def thresholds(system: System, column: str) -> list[float]:
    """The numbers with which a formula or a `where` compares the column, in order."""
    readers = [
        *(predictor.design for predictor in system.predictors),
        *(component.scale for component in system.components),
        *(specification.where for specification in system.specifications),
    ]
    return sorted({limit for reader in readers if reader for limit in reader.thresholds(column)})


def likely_range(mean: Floats, sd: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The part of an interval that holds all but a negligible share of its normal mass."""
    reach = np.hypot(np.clip(mean, lower, upper) - mean, _REACH * sd)
    return np.maximum(lower, mean - reach), np.minimum(upper, mean + reach)


def batches(lower: Floats, upper: Floats, count: int) -> Iterator[tuple[Integers, Floats, Floats]]:
    """Rows, nodes and log weights, a few nodes at a time. A row with an empty range has none."""
    nodes, weights = _legendre(count)
    rows = np.flatnonzero(lower < upper)
    middle, half = 0.5 * (lower[rows] + upper[rows]), 0.5 * (upper[rows] - lower[rows])
    for batch in np.array_split(np.arange(count), min(count, 1 + len(rows) // _ROWS_IN_A_BATCH)):
        yield (
            np.tile(rows, len(batch)),
            (middle + half * nodes[batch, None]).ravel(),
            np.log(half * weights[batch, None]).ravel(),
        )
