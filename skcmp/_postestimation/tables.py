"""Estimates with their standard errors, tests and intervals, as frames.

`df` is the degrees of freedom of Student's t. It is infinite, which gives the normal distribution,
unless the fit asked for `small_sample`.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from skcmp._common import Floats, is_number
from skcmp._estimation.estimates import Estimates


def check_alpha(alpha: float) -> None:
    if not (is_number(alpha) and 0 < alpha < 1):
        raise ValueError(f"alpha must lie strictly between 0 and 1, such as 0.05, not {alpha!r}.")


def _critical_value(alpha: float, df: float) -> float:
    """The half-width of an interval that covers 1 - alpha, in standard errors."""
    check_alpha(alpha)
    return float(-ndtri(alpha / 2) if np.isinf(df) else -stdtrit(df, alpha / 2))


def estimate_table(
    estimate: Floats, std_err: Floats, index: pd.Index, alpha: float = 0.05, df: float = np.inf
) -> pd.DataFrame:
    """With two-sided tests of zero, and symmetric intervals."""
    z = estimate / np.where(std_err > 0, std_err, np.nan)
    reach = _critical_value(alpha, df) * std_err
    columns = {
        "estimate": estimate,
        "std_err": std_err,
        "z": z,
        "p_value": 2 * (ndtr(-np.abs(z)) if np.isinf(df) else stdtr(df, -np.abs(z))),
        "ci_lower": estimate - reach,
        "ci_upper": estimate + reach,
    }
    return pd.DataFrame(columns, index)


def parameter_table(estimates: Estimates, alpha: float = 0.05) -> pd.DataFrame:
    """Intervals are symmetric on the working scale, so those of sigma and rho stay in range."""
    layout, values = estimates.layout, estimates.values
    std_err = np.sqrt(np.maximum(np.diag(estimates.shown_covariance()), 0))
    table = estimate_table(values, std_err, pd.Index(layout.names), alpha, estimates.df)
    with np.errstate(all="ignore"):
        working = layout.working(values)
        reach = _critical_value(alpha, estimates.df) * std_err / layout.slopes(values)
        table["ci_lower"] = np.where(std_err == 0, values, layout.natural(working - reach))
        table["ci_upper"] = np.where(std_err == 0, values, layout.natural(working + reach))
    return table
