"""Estimates with their covariance, in a form that keeps its digits whatever the columns' origins.

Beside the cube of a year, an intercept's variance is 1e14 times that of a prediction, and g' V g
would lose all its digits. With V = root root', the same variance is |root' g|^2, which loses half.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from skcmp._common import Floats, Mask
from skcmp._parameters.layout import Layout
from skcmp._parameters.shifts import Shifts
from skcmp._reporting.findings import Finding


class Centred(NamedTuple):
    """The estimates and the root of their covariance before `shifts` made the reported ones."""

    values: Floats
    root: Floats
    shifts: Shifts


@dataclass(frozen=True, eq=False)
class Estimates:
    """Natural values by `layout`.

    Attributes
    ----------
    root : (parameters, k), a root of the covariance; None if that was skipped. A move along any of
        its columns is one of a standard error.
    flags : the reason, by name, why a parameter has no ordinary standard error. Its row of the root
        is finite too, but means something only across the `flat` directions.
    flat : (parameters, any), the directions along which the likelihood does not change.
    aliased : (parameters, any), likewise for each column that was dropped as collinear.
    df : the degrees of freedom of t and F; infinite for the normal and chi-squared.
    """

    layout: Layout
    values: Floats
    root: Floats | None
    flags: dict[str, str]
    flat: Floats | None = None
    aliased: Floats | None = None
    df: float = np.inf
    centred: Centred | None = field(default=None, repr=False)

    @cached_property
    def cov(self) -> Floats | None:
        return None if self.root is None else self.root @ self.root.T

    def displaced(self, step: Floats) -> Floats:
        """The values ``root @ step`` away, along a path that curves as the shifts do.

        A straight one soon leaves the region that the data support, if a sigma is the product of
        a huge and a tiny factor.
        """
        assert self.root is not None
        if self.centred is None:
            return self.values + self.root @ step
        values, root, shifts = self.centred
        return self.values + (shifts.reported(values + root @ step) - shifts.reported(values))

    def flagged(self, *reasons: str) -> Mask:
        """The parameters flagged for one of these reasons, or for any if none is given."""
        names = {name for name, flag in self.flags.items() if flag in reasons or not reasons}
        return np.array([name in names for name in self.layout.names], dtype=bool)

    def covariance(self) -> Floats:
        """With zeros for flagged parameters."""
        if self.cov is None:
            raise ValueError(
                "The model was fitted with cov_type=None, so it has no standard errors. Refit "
                "with another."
            )
        return self.cov * np.outer(~self.flagged(), ~self.flagged())

    def shown_covariance(self) -> Floats:
        """With NaN for flagged parameters, and everywhere if it was skipped."""
        if self.cov is None:
            return np.full((len(self.values),) * 2, np.nan)
        shown, flagged = self.cov.copy(), self.flagged()
        shown[flagged] = shown[:, flagged] = np.nan
        return shown


def root_of(cov: Floats) -> Floats:
    """F with F F' = cov, (size, rank), for a covariance in well-scaled coordinates."""
    sd = np.sqrt(np.maximum(np.diag(cov), 0))
    if not sd.any():
        return np.zeros((len(cov), 0))
    unit = np.where(sd > 0, sd, 1.0)
    correlation = cov / unit
    correlation /= unit[:, None]
    factor, order, rank, _ = dpstrf(correlation.T, lower=True, overwrite_a=True)
    root = np.empty((len(cov), rank))
    root[order - 1] = np.tril(factor[:, :rank])
    return root * sd[:, None]


def root_of_squares(deviations: Floats) -> Floats:
    """F with F F' = deviations' deviations, without forming that product; (columns, any)."""
    return np.asarray(np.linalg.qr(deviations, mode="r")).T


def flags_of(findings: list[Finding]) -> dict[str, str]:
    return {name: finding.flag for finding in reversed(findings) for name in finding.flagged}
