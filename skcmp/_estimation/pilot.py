"""The rows of the pilot: a fixed random part of a large sample."""

from __future__ import annotations

import numpy as np

from skcmp._common import Integers
from skcmp._estimation.settings import SETTINGS
from skcmp._model.sample import Sample
from skcmp._model.system import System


def pilot_rows(system: System, sample: Sample) -> Integers:
    """Whole top-level groups, with some rows of every equation and class; or all rows."""
    used = np.flatnonzero(sample.used)
    by_parameters = SETTINGS.pilot_rows_per_parameter * len(system.layout)
    size = max(SETTINGS.pilot_rows, by_parameters, int(len(used) * SETTINGS.pilot_share))
    share = size / len(used)
    unit = np.arange(sample.n_rows) if sample.grouping is None else sample.grouping.codes[0]
    if share * SETTINGS.pilot_saving > 1 or share * unit.max() < SETTINGS.pilot_groups:
        return used
    chosen = np.random.default_rng(0).random(unit.max() + 1) < share
    for data in sample.outcomes:
        units, level = unit[data.rows.mask], data.observation.level
        classes = data.observation.form if level is None else level + 1
        counts = np.bincount(classes[chosen[units]], minlength=classes.max(initial=0) + 1)
        for scarce in np.flatnonzero(counts < SETTINGS.pilot_class_rows):
            chosen[units[classes == scarce][: SETTINGS.pilot_class_rows]] = True
    return used[chosen[unit[used]]]
