"""A fitted correlation matrix with its standard errors, whatever its structure."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skcmp._common import Floats
from skcmp._estimation.estimates import Estimates
from skcmp._parameters.covariance import CovarianceStructure

#: In standard errors. Correlations are polynomials of low degree in a structure's parameters.
_STEP = 1e-4


class Correlations(NamedTuple):
    """Square arrays. `values` is NaN for a pair that has no correlation, and `std_err` where the
    fit reports none; `flags` then has the reason, if there is one."""

    values: Floats
    std_err: Floats
    flags: np.ndarray


def correlations(structure: CovarianceStructure, names: list[str], fit: Estimates) -> Correlations:
    """`names` are the system's parameters. A two-step fit reports others, so they go by name."""
    places = np.array([fit.layout.spellings.get(name, -1) for name in names])
    values = np.append(fit.values, np.nan)[places]
    size = len(structure.names)
    flags = np.full((size, size), "", dtype=object)
    varies, lacks_error = np.zeros((2, size, size), dtype=bool)
    for i, j in np.transpose(structure.pairs).tolist():
        positions = structure.correlation_parameters([i], [j])
        reasons = [fit.flags[names[p]] for p in positions if names[p] in fit.flags]
        flags[i, j] = flags[j, i] = reasons[0] if reasons else ""
        varies[i, j] = varies[j, i] = True
        lacks_error[i, j] = lacks_error[j, i] = bool(reasons)
    std_err = np.full((size, size), np.nan)
    if fit.root is not None:
        root = np.vstack([fit.root, np.zeros(fit.root.shape[1])])[places]
        shown = varies & ~lacks_error
        std_err[shown] = _standard_errors(structure, values, root)[shown]
    matrix = np.where(structure.known, structure.correlation(values), np.nan)
    return Correlations(matrix, std_err, flags)


def _standard_errors(structure: CovarianceStructure, values: Floats, root: Floats) -> Floats:
    """By the delta method, along as many directions as the structure has parameters."""
    positions = structure.correlation_positions
    variance = np.zeros((len(structure.names),) * 2)
    for direction in np.linalg.qr(root[positions].T, mode="r"):
        step = np.zeros(len(values))
        step[positions] = _STEP * direction
        rise = structure.correlation(values + step) - structure.correlation(values - step)
        variance += (rise / (2 * _STEP)) ** 2
    return np.sqrt(variance)
