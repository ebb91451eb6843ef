"""`start` and `warm_start` for a two-step fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from skcmp._common import is_number, listing
from skcmp._estimation.results import Results
from skcmp._options import Options
from skcmp._twostep.method import Method


def read_start(method: Method, options: Options, last: Results | None) -> dict[str, Any]:
    """The starting values, by the names that are reported."""
    layout, start = method.layout, {}
    for name, value in ({} if options.start is None else dict(options.start)).items():
        start[layout.names[layout.position(name, "start")]] = value
    if options.warm_start and last is not None:
        warm = last.reported
        start |= {
            name: value
            for name, value in zip(warm.layout.names, warm.values, strict=True)
            if name in layout.names and (name not in warm.flags or options.max_iter == 0)
        }
    kinds = dict(zip(layout.names, layout.kinds, strict=True))
    if invalid := [name for name, value in start.items() if not _valid(value, kinds[name])]:
        raise ValueError(
            f"start has no valid value for {listing(invalid)}: each must be finite, a sigma above "
            "0, and a rho between -1 and 1."
        )
    absent = [name for name in layout.names if name not in start]
    if options.max_iter == 0 and absent and not start.keys() <= method.first_names:
        raise ValueError(
            "With method='twostep' and max_iter=0, start must hold all of a two-step fit's "
            f"params_, but it lacks {listing(absent)}. To fix a coefficient, use constraints."
        )
    return start


def _valid(value: Any, kind: str) -> bool:
    if not (is_number(value) and np.isfinite(value)):
        return False
    return bool(value > 0 if kind == "sigma" else abs(value) <= 1 or kind != "rho")
