"""formulaic's transforms, which learn means, polynomials and knots from the training rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from skcmp._common import Floats, Integers

SPLINES = ("bs", "cr", "cs", "cc")
#: The place of ``extrapolation`` among the arguments that follow the column.
_EXTRAPOLATION_POSITION = 6


def apply(name: str, values: Any, *settings: Any, **keywords: Any) -> Any:
    """A transform by its name. An empty ``_state`` is filled, and a filled one is only read."""
    from formulaic.transforms import TRANSFORMS

    transform: Any = TRANSFORMS[name]
    return transform(values, *settings, **keywords)


def hashed(values: Any, levels: int) -> Integers:
    """One of `levels` buckets for each value."""
    return np.array(apply("hashed", values, levels))


def spline(
    name: str,
    x: Floats,
    *settings: Any,
    anchors: list[Any],
    _state: dict[str, Any],
    **keywords: Any,
) -> dict[int, Floats]:
    """A spline's basis by the numbers of its columns.

    The end pieces extend past the range that was fitted, unless the formula has ``extrapolation=``.
    Whether a row is past the range is judged at its anchor, so that a slope exists at the ends.
    """
    if len(settings) > _EXTRAPOLATION_POSITION:
        keywords["extrapolation"] = settings[_EXTRAPOLATION_POSITION]
        settings = settings[:_EXTRAPOLATION_POSITION]
    rule = keywords.pop("extrapolation", "extend")
    x, anchor = np.asarray(x, dtype=np.float64), np.asarray(anchors[0], dtype=np.float64)

    def basis(values: Floats, extrapolation: str) -> dict[int, Floats]:
        options = {"extrapolation": extrapolation, "_state": _state}
        return dict(apply(name, values, *settings, **keywords, **options))

    if not _state:
        basis(x, rule)
    if name == "bs":
        numbers, knots = list(basis(x[:0], "extend")), np.array(_state["knots"])
        functions = _b_splines(x, anchor, knots, degree=len(knots) - max(numbers, default=0) - 2)
        extended = {number: functions[number] for number in numbers}
    else:
        extended = basis(x, "extend")
    outside = (anchor < _state["lower_bound"]) | (anchor > _state["upper_bound"])
    if rule == "extend" or not outside.any():
        return extended
    ruled = basis(anchor, rule)
    return {number: np.where(outside, ruled[number], extended[number]) for number in extended}


def _b_splines(x: Floats, anchor: Floats, knots: Floats, degree: int) -> list[Floats]:
    """The B-splines at `x`, each row on the polynomial piece that holds its anchor.

    By Cox and de Boor's recursion, B[i, d] = w[i] B[i, d - 1] + (1 - w[i + 1]) B[i + 1, d - 1] with
    w[i] = (x - t[i]) / (t[i + d] - t[i]). formulaic's own extension starts from the first piece
    even if that is empty, as it is when a column with many zeros has a knot at its minimum.
    """
    first, last = np.count_nonzero(knots == knots[0]) - 1, len(knots) - degree - 2
    piece = np.clip(np.searchsorted(knots, anchor, side="right") - 1, first, last)
    basis = [np.where(np.isnan(x), np.nan, piece == i) for i in range(len(knots) - 1)]
    for order in range(1, degree + 1):
        starts, widths = knots[:-order], knots[order:] - knots[:-order]
        w = [(x - t) / width if width else 0.0 for t, width in zip(starts, widths, strict=True)]
        basis = [w[i] * basis[i] + (1 - w[i + 1]) * basis[i + 1] for i in range(len(basis) - 1)]
    return basis
