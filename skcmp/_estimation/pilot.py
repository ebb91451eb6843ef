"""The rows of the pilot: a fixed random part of a large sample."""

from __future__ import annotations

import numpy as np

from skcmp._common import Integers, Mask
from skcmp._estimation.settings import SETTINGS
from skcmp._model.sample import OutcomeData, Sample
from skcmp._model.system import System


def pilot_rows(system: System, sample: Sample) -> Integers:
    """Whole top-level groups, with some rows of every equation and class; or all rows."""
    used = np.flatnonzero(sample.used)
    by_parameters = SETTINGS.pilot_rows_per_parameter * len(system.layout)
    size = max(SETTINGS.pilot_rows, by_parameters, int(len(used) * SETTINGS.pilot_share))
    share = size / len(used)
    grouping = sample.grouping
    n_units = sample.n_rows if grouping is None else grouping.codes[0].max() + 1
    if share * SETTINGS.pilot_saving > 1 or share * (n_units - 1) < SETTINGS.pilot_groups:
        return used
    chosen = np.random.default_rng(0).random(n_units) < share
    unit = slice(None) if grouping is None else grouping.codes[0]
    for data in sample.outcomes:
        for rows in _of_scarce_classes(data, chosen[unit]):
            chosen[rows if grouping is None else grouping.codes[0][rows]] = True
    return np.flatnonzero(chosen[unit] & sample.used)


def _of_scarce_classes(data: OutcomeData, chosen: Mask) -> list[Integers]:
    """For each class of an outcome that has too few of the `chosen` rows, its first rows."""
    level, enough = data.observation.level, SETTINGS.pilot_class_rows
    classes = data.observation.form if level is None else level
    lowest = classes.min(initial=0)  # A row that has no level has -1.
    among = classes[chosen[data.rows.mask]] - lowest
    counts = np.bincount(among, minlength=classes.max(initial=0) - lowest + 1)
    scarce = np.flatnonzero(counts < enough) + lowest
    return [np.flatnonzero(data.rows.mask)[classes == value][:enough] for value in scarce]
