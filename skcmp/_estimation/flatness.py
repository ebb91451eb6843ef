"""Directions along which the data say next to nothing.

A unit step in u is large, so that a parameter which the data identify has an information of the
order of their number of units.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf

from skcmp._common import Floats
from skcmp._estimation.objective import Objective
from skcmp._optimise.arrow import Arrow
from skcmp._optimise.function import Point
from skcmp._optimise.quadratic import Quadratic
from skcmp._parameters.matrices import Matrix

#: An information is *suspect* below these multiples of the root of the count of units, and of the
#: count; a separated coefficient's is far below that. It is *low* below the next two, of 1 and of
#: the count: a standard error above 30, or what a Hessian by differences cannot tell from zero.
_SUSPECT, _SUSPECT_PER_UNIT = 1e-2, 1e-4
_LOW, _LOW_PER_UNIT = 1e-3, 1e-6
#: Below this share of the largest, or for each unit, an eigenvalue is rounding error.
_ROUNDING = 1e-12
#: A low curvature is real if, this many standard errors away, the fall is within these factors of
#: what it predicts.
_PROBE, _LEAST_FALL, _MOST_FALL = 0.2, 0.7, 1.4


def is_suspect(objective: Objective, point: Point) -> bool:
    """Whether some direction has little enough information to call for a closer look."""
    assert point.information is not None
    if sparse.issparse(point.information):
        return Arrow(point.information).is_below(_suspect_below(objective))
    lowered = np.array(point.information, order="F")
    lowered[np.diag_indices_from(lowered)] -= _suspect_below(objective)
    return bool(len(lowered) and dpotrf(lowered, overwrite_a=True)[1])


def _suspect_below(objective: Objective) -> float:
    count = objective.likelihood.n_used
    return _SUSPECT * np.sqrt(count) + _SUSPECT_PER_UNIT * count


def flat_and_inverse(objective: Objective, point: Point, suspect: bool) -> tuple[Floats, Matrix]:
    """The flat directions in u, (size, any), and the inverse of the information across them.

    A sparse information can have a thousand that are low, too many to probe; all count as flat.
    """
    assert point.information is not None
    if sparse.issparse(point.information):
        return Arrow(point.information).without_flat(_low_below(objective))
    flat = _flat_directions(objective, point) if suspect else np.zeros((len(point.u), 0))
    return flat, inverse_across(point.information, flat)


def inverse_across(information: Floats, flat: Floats) -> Floats:
    """The inverse of the information in the directions that are orthogonal to `flat`."""
    if not flat.size:
        return Quadratic(information).inverse
    informed = np.linalg.svd(flat)[0][:, flat.shape[1] :]
    return informed @ Quadratic(informed.T @ information @ informed).inverse @ informed.T


def _low_below(objective: Objective) -> float:
    return _LOW + _LOW_PER_UNIT * objective.likelihood.n_used


def _flat_directions(objective: Objective, point: Point) -> Floats:
    """An orthonormal basis of them in u, (size, any), at a point whose information is suspect.

    A low information is none, unless the objective bears it out. A direction that no unit's score
    has any part in is flat too, even if rounding has left the Hessian a little curvature there.
    """
    assert point.information is not None
    values, vectors = np.linalg.eigh(point.information)
    low = np.flatnonzero(values < _low_below(objective))
    unreal = [k for k in low if not _is_quadratic(objective, point, values[k], vectors[:, k])]
    flat, unscored = vectors[:, unreal], _unscored_directions(objective, point)
    return unscored if unscored.shape[1] > flat.shape[1] else flat


def _unscored_directions(objective: Objective, point: Point) -> Floats:
    """With no more units than parameters, some are so by count, and say nothing."""
    assert point.information is not None
    outer = objective.at(point.u, "outer").information
    enough = objective.likelihood.n_used > len(point.u)
    if outer is None or not (enough and np.isfinite(outer).all()):
        return np.zeros((len(point.u), 0))
    values, vectors = np.linalg.eigh(outer)
    null = vectors[:, np.abs(values) < _ROUNDING * values.max()]
    curvature, mixes = np.linalg.eigh(null.T @ point.information @ null)
    return null @ mixes[:, np.abs(curvature) < _suspect_below(objective)]


def _is_quadratic(objective: Objective, point: Point, curvature: float, direction: Floats) -> bool:
    """Whether, a little way off on each side, the objective has fallen about as it should.

    Uphill comes first: under separation that settles it, and the other side is slow, in far tails.
    """
    if not curvature > _ROUNDING * objective.likelihood.n_used:
        return False
    step, expected = _PROBE / np.sqrt(curvature) * direction, _PROBE**2 / 2
    signs = (1, -1) if step @ point.gradient > 0 else (-1, 1)
    falls = (point.value - objective.at(point.u + sign * step).value for sign in signs)
    return all(_LEAST_FALL < fall / expected < _MOST_FALL for fall in falls)
