"""From the values in ``start=`` to working parameters that a search can begin at."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from skcmp._common import Floats, Mask, is_number, listing
from skcmp._estimation.boundary import Boundary
from skcmp._parameters.matrices import dense
from skcmp._parameters.parameter_map import ParameterMap
from skcmp._parameters.space import Space

#: A given value is kept if it comes back from the constraints to these tolerances.
_RELATIVE, _ABSOLUTE = 1e-6, 1e-7
#: The margins that a repair of the correlations asks for in turn: the widest that fits is best.
_MARGINS = np.geomspace(0.1, 1e-3, 400)


def read_start(
    values: Mapping[str, Any], parameters: ParameterMap, boundary: Boundary, exactly: bool
) -> tuple[Floats, Mask]:
    """The default start with these reported values in it, and which parameters they set.

    With `exactly`, a value that the constraints would move is an error.
    """
    layout, space = parameters.layout, parameters.space
    reported, given = np.zeros(len(layout)), np.zeros(len(layout), dtype=bool)
    for name, value in values.items():
        position = layout.position(name, "start")
        reported[position], given[position] = value if is_number(value) else np.nan, True
    if len(invalid := np.flatnonzero(given & ~np.isfinite(layout.working(reported)))):
        raise ValueError(
            f"start has no valid value for {listing(layout.names[k] for k in invalid)}: each "
            "must be finite, a sigma above 0, and a rho strictly between -1 and 1."
        )
    # What is not given counts as zero in the shifts, which can leave a value undefined.
    centred = layout.working(parameters.shifts.centred(reported))
    wanted = np.where(np.isfinite(centred), centred, layout.working(reported))
    wanted = np.where(given, wanted, space.origin)
    working = _possible(_nearest_with_given(space, wanted, given), given, space, boundary)
    moved = given & ~np.isclose(working, wanted, rtol=_RELATIVE, atol=_ABSOLUTE)
    if exactly and moved.any():
        raise ValueError(
            f"The values of {listing(layout.names[k] for k in np.flatnonzero(moved))} in "
            "start break the constraints, so the model cannot be evaluated there."
        )
    return working, given


def _nearest_with_given(space: Space, wanted: Floats, given: Mask) -> Floats:
    """Meet the constraints by moving the parameters that were not given, as far as they can."""
    if not given.any():
        return wanted
    working, held = space.working(space.locate(wanted)), given & ~space.fixed
    if space.size == np.count_nonzero(~space.fixed) or not held.any():
        return working
    rows = dense(space.basis[np.flatnonzero(held)])
    size = np.linalg.norm(rows, axis=1)
    rows, gaps = rows / size[:, None], (wanted - working)[held] / size
    return working + space.basis @ np.linalg.lstsq(rows, gaps, rcond=None)[0]


def _possible(working: Floats, given: Mask, space: Space, boundary: Boundary) -> Floats:
    """Move the correlations that were not given until their matrices are positive definite."""
    if not boundary.is_outside(working):
        return working
    rest = space.holding(given, working)
    for least in _MARGINS:
        working = rest.working(rest.locate(boundary.moved_in(working, least)))
        if boundary.margin(working) >= least / 2:
            return working
    raise ValueError(
        "The correlations that start or constraints set do not fit in any positive definite "
        "matrix, or the loadings leave no unique variance. Move them toward zero."
    )
