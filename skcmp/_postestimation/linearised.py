"""Functions of the parameters to first order, and the directions that they are expanded along.

A gradient g by the reported parameters, and their covariance V, can both be enormous while g'Vg is
small, as when a column is a calendar year. So V is never used. With V = R R', a function is
differentiated along the columns of R, each one standard error long, and its variance is |R'g|^2.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skcmp._common import Floats, Mask
from skcmp._estimation.estimates import Estimates

#: The flags of parameters that have no estimate. Others, as at a boundary, count as fixed.
NO_ESTIMATE = ("separated", "not identified")
#: A result leans on a parameter without an estimate if, moved by its own size, that parameter moves
#: the result by this many standard errors.
_LEANS = 1e-2
#: The size of such a parameter where its value is zero.
_LEAST_SIZE = 1e-3
#: A sum is zero if it is this small beside its terms.
CANCELLED = 1e-8
#: A parameter that moves this little beside the others has no part in a collinearity.
_NO_PART = 1e-7
#: Without a covariance, this part of a parameter's value stands for its standard error.
_TYPICAL_ERROR = 0.05


@dataclass(frozen=True, eq=False)
class Linearised:
    """Values of any shape, with their derivatives along `ParameterDirections` on one more axis.

    `noise` is, for each aliased direction, the derivative that rounding alone could give.
    """

    value: Floats
    gradient: Floats
    noise: Floats

    def __add__(self, other: Linearised) -> Linearised:
        return Linearised(
            self.value + other.value, self.gradient + other.gradient, self.noise + other.noise
        )

    def __sub__(self, other: Linearised) -> Linearised:
        return Linearised(
            self.value - other.value, self.gradient - other.gradient, self.noise + other.noise
        )

    def __mul__(self, other: Linearised) -> Linearised:
        left, right = self.value[..., None], other.value[..., None]
        return Linearised(
            self.value * other.value,
            self.gradient * right + left * other.gradient,
            self.noise * np.abs(right) + np.abs(left) * other.noise,
        )

    def with_value(self, value: Floats) -> Linearised:
        """The same derivatives with another value, except where this one is unknown."""
        return Linearised(np.where(np.isnan(self.value), np.nan, value), self.gradient, self.noise)

    def without(self, unknown: Mask | bool) -> Linearised:
        """With NaN for the values that are `unknown`."""
        return Linearised(np.where(unknown, np.nan, self.value), self.gradient, self.noise)


class ParameterDirections:
    """Three kinds of direction among a fit's parameters, side by side in `matrix`.

    Attributes
    ----------
    matrix : (parameters, directions).
    errors : the columns of R. There are none if the covariance was skipped.
    doubts : those in which a parameter has no estimate. A result that moves along one has no
        standard error.
    aliased : those along which the likelihood is unchanged, because a collinear column was dropped.
        A result that moves along one is not estimable.
    """

    def __init__(self, estimates: Estimates, lost: Mask | None = None) -> None:
        self.estimates, self.values = estimates, estimates.values
        self.skipped = estimates.root is None
        lost = estimates.flagged(*NO_ESTIMATE) if lost is None else lost
        self._varies, root, doubts = _root_and_doubts(estimates, lost)
        self.parameter_errors = np.linalg.norm(root, axis=1)
        aliased = self._about_one_error_long(estimates.aliased)
        self.matrix = np.hstack([root, doubts, aliased])
        self.errors = slice(0, root.shape[1])
        self.doubts = slice(self.errors.stop, self.errors.stop + doubts.shape[1])
        self.aliased = slice(self.doubts.stop, self.matrix.shape[1])

    def _about_one_error_long(self, aliased: Floats | None) -> Floats:
        if aliased is None:
            return np.zeros((len(self.values), 0))
        errors = _TYPICAL_ERROR * np.abs(self.values) if self.skipped else self.parameter_errors
        in_errors = np.abs(aliased) / np.where(errors > 0, errors, np.inf)[:, None]
        lengths = in_errors.max(axis=0, initial=0)
        rounding = (in_errors > 0) & (in_errors < _NO_PART * lengths)
        return np.where(rounding, 0.0, aliased) / np.where(lengths > 0, lengths, 1.0)

    def displaced(self, step: Floats) -> Floats:
        """The parameters `step` standard errors away, along the fit's well-scaled path."""
        return np.where(self._varies, self.estimates.displaced(step), self.values)

    def constant(self, value: Floats) -> Linearised:
        gradient = np.zeros((*value.shape, self.matrix.shape[1]))
        return Linearised(value, gradient, gradient[..., self.aliased])

    def parameter(self, position: int) -> Linearised:
        row = self.matrix[position]
        return Linearised(
            np.array(self.values[position]), row, CANCELLED * np.abs(row[self.aliased])
        )

    def project(self, value: Floats, by_parameter: Floats) -> Linearised:
        """From derivatives by the parameters themselves, (..., parameters)."""
        noise = CANCELLED * np.abs(by_parameter) @ np.abs(self.matrix[:, self.aliased])
        return Linearised(value, by_parameter @ self.matrix, noise)

    def standard_errors(self, result: Linearised) -> Floats:
        """NaN without a covariance, and where the result leans on a parameter with no estimate."""
        std_err = np.linalg.norm(result.gradient[..., self.errors], axis=-1)
        doubtful = ~(np.linalg.norm(result.gradient[..., self.doubts], axis=-1) <= _LEANS * std_err)
        return np.where(doubtful | self.skipped | np.isnan(result.value), np.nan, std_err)

    def inestimable(self, result: Linearised) -> Mask:
        """Where the result would differ, had another of some collinear columns been dropped."""
        unchanged = np.abs(result.gradient[..., self.aliased]) <= result.noise
        return ~unchanged.all(axis=-1) & ~np.isnan(result.value)


def _root_and_doubts(estimates: Estimates, lost: Mask) -> tuple[Mask, Floats, Floats]:
    """The parameters that vary, R with zeros for the others, and the doubtful directions."""
    varies = ~estimates.flagged()
    if estimates.root is None:
        nothing = np.zeros((len(varies), 0))
        return varies, nothing, nothing
    root, flat = estimates.root, estimates.flat
    if flat is not None and _takes_part(flat, root)[lost].all():
        # A combination of them, such as an intercept plus a dummy, may have an estimate.
        varies, doubts = varies | lost, flat * lost[:, None]
    else:
        doubts = np.zeros((len(lost), np.count_nonzero(lost)))
        doubts[lost] = np.diag(np.abs(estimates.values[lost]) + _LEAST_SIZE)
    return varies, root * varies[:, None], doubts[:, doubts.any(axis=0)]


def _takes_part(flat: Floats, root: Floats) -> Mask:
    """Which parameters move along the flat directions."""
    return np.linalg.norm(flat, axis=1) > _LEANS * np.linalg.norm(root, axis=1)
