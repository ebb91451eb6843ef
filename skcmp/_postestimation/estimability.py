"""Whether predictions on new rows depend on which of some collinear columns was dropped."""

from __future__ import annotations

import numpy as np

from skcmp._common import Floats
from skcmp._estimation.estimates import Estimates
from skcmp._postestimation.delta import Delta, Summand
from skcmp._postestimation.linearised import CANCELLED
from skcmp._prediction.distribution import LatentDistribution
from skcmp._prediction.quantities import Quantity
from skcmp._reporting.findings import Finding
from skcmp.exceptions import CollinearityWarning

_MESSAGE = (
    "Some of these predictions are not estimable: their rows combine columns as no training row "
    "did, so they would differ had another of the collinear columns been dropped. They take a "
    "dropped coefficient as 0. Merge rare levels, or remove the redundant column."
)


def check_estimable(
    estimates: Estimates, quantity: Quantity, distribution: LatentDistribution, values: Floats
) -> list[Finding]:
    """A finding if `values`, (outcomes, rows), move along an aliased direction.

    That an index moves is necessary, and quick to see. It is not sufficient: a cut or another index
    may move with it.
    """
    if estimates.aliased is None or not _moves_an_index(estimates.aliased, distribution):
        return []
    delta = Delta(estimates)
    # Unequal weights, so that the changes in two rows cannot cancel in the average.
    weights = np.sqrt(1.0 + np.arange(distribution.n_rows)) * ~np.isnan(values).any(axis=0)
    average = delta.linearise_sum(quantity, [Summand(distribution, values)], weights)
    return [Finding(CollinearityWarning, _MESSAGE)] if delta.inestimable(average).any() else []


def _moves_an_index(aliased: Floats, distribution: LatentDistribution) -> bool:
    # The last row is for position -1, of an intercept that an equation lacks.
    aliased = np.vstack([aliased, np.zeros(aliased.shape[1])])
    for index in distribution.tape.indices.values():
        along = aliased[index.positions].T
        along = along[along.any(axis=1)]
        if along.size and np.any(
            np.abs(along @ index.design) > CANCELLED * np.abs(along) @ np.abs(index.design)
        ):
            return True
    return False
