"""The delta method for a function of the parameters that the user wrote."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skcmp._common import Floats
from skcmp._estimation.estimates import Estimates
from skcmp._postestimation.linearised import Linearised, ParameterDirections
from skcmp._postestimation.tables import estimate_table

#: In standard errors: small beside the distance to a pole, even of a ratio whose denominator is far
#: from significant, and large beside the rounding of a polynomial in a year.
_STEP = 1e-3
#: A doubtful direction is as long as its parameter is large, so its step is a smaller part of it.
_DOUBT_STEP = 1e-7
#: Multiples of the step, with their weights in a derivative that is exact to the fourth order.
_STENCIL = {1: 2 / 3, -1: -2 / 3, 2: -1 / 12, -2: 1 / 12}


def delta_method(
    estimates: Estimates, function: Callable[[pd.Series], Any], alpha: float
) -> pd.DataFrame:
    """A result has no standard error if it reads a parameter that has none."""
    if not callable(function):
        raise ValueError(
            "function must take a Series like params_, as lambda p: p['y.a'] / p['y.b'] does, "
            f"but is {function!r}."
        )
    names = pd.Index(estimates.layout.names)

    def call(parameters: Floats) -> pd.Series:
        return _as_series(function(pd.Series(parameters, names, name="estimate", copy=True)))

    result = call(estimates.values)
    value = result.to_numpy()

    def change(parameters: Floats) -> Floats:
        moved = call(parameters)
        if not moved.index.equals(result.index):
            raise ValueError("function must return the same labels whatever the parameters are.")
        return moved.to_numpy() - value

    directions = ParameterDirections(replace(estimates, aliased=None), lost=estimates.flagged())
    gradient = np.zeros((len(value), directions.matrix.shape[1]))
    for column, unit in enumerate(np.eye(directions.errors.stop)):
        for multiple, weight in _STENCIL.items():
            parameters = directions.displaced(multiple * _STEP * unit)
            gradient[:, column] += weight * change(parameters) / _STEP
    for column in range(directions.doubts.start, directions.doubts.stop):
        step = _DOUBT_STEP * directions.matrix[:, column]
        rise = change(estimates.values + step) - change(estimates.values - step)
        gradient[:, column] = rise / (2 * _DOUBT_STEP)
    std_err = directions.standard_errors(Linearised(value, gradient, gradient[:, :0]))
    return estimate_table(value, std_err, result.index, alpha, estimates.df)


def _as_series(result: Any) -> pd.Series:
    try:
        if isinstance(result, pd.Series | dict) or np.ndim(result) == 1:
            return pd.Series(result, dtype=np.float64)
        if not isinstance(result, str):
            return pd.Series([float(result)], ["function"])
    except (TypeError, ValueError):
        pass
    raise ValueError(f"function must return a number or a Series of numbers, not {result!r}.")
