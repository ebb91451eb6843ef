"""The parameters of a model whose far columns are centred, and those of the model as written.

A column such as a year puts a sigma, a random intercept or a latent variable's origin two thousand
years from the data. Centring it by its mean m is the same model under other parameters. Unlike an
intercept's, these changes are not linear, so no change of basis can make them.

Each shift changes natural values in place: with `sign` 1 from the centred model's to those of the
model as written, and with -1 back. All of them accept complex numbers.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._parameters.covariance import CovarianceStructure

#: The imaginary step of complex-step differentiation: so small that its square is lost.
_COMPLEX_STEP = 1e-30


class ScaleShift(NamedTuple):
    """For the regressors of `scale`, whose coefficients c are at `positions`.

    With f = exp(c'm), each parameter is multiplied by f to its power in `powers`: a sigma is
    divided by f, and without one the whole linear predictor is multiplied.
    """

    equation: int
    positions: Integers
    means: Floats
    powers: Floats

    @property
    def changed(self) -> Integers:
        return np.flatnonzero(self.powers)

    def exponent(self, natural: Floats) -> Floats:
        return natural[self.positions] @ self.means

    def apply(self, natural: Floats, sign: float) -> None:
        natural *= np.exp(sign * self.powers * self.exponent(natural))


class SlopeShift(NamedTuple):
    """For a random slope b: the random intercept is its centred value less m b.

    `intercept` and `slope` are members of `covariance`, and `column` counts through all levels.
    """

    covariance: CovarianceStructure
    intercept: int
    slope: int
    column: int
    mean: float

    @property
    def changed(self) -> Integers:
        """The intercept's correlations, and then its sd."""
        correlations = self.covariance.correlation_parameters([self.intercept], slice(None))
        return np.append(correlations, self.covariance.sd_parameters([self.intercept]))

    def apply(self, natural: Floats, sign: float) -> None:
        structure = self.covariance
        shear = np.eye(len(structure.names))
        shear[self.intercept, self.slope] = -sign * self.mean
        matrix = shear @ structure.matrix(natural) @ shear.T
        sd = np.sqrt(np.diag(matrix))
        for other in range(len(sd)):
            if (position := structure.rho_parameter(self.intercept, other)) is not None:
                natural[position] = matrix[self.intercept, other] / sd[other] / sd[self.intercept]
        natural[structure.sd_parameter(self.intercept)] = sd[self.intercept]


class OriginShift(NamedTuple):
    """For the regressors of a latent variable that has no intercept to take up their means.

    Its origin moves by b'm, with b at `slopes`. It is the first of some such variables, which enter
    each other by the coefficients G, so that their origins move by d = (I - G)^-1 (b'm, 0, ...).

    Attributes
    ----------
    among : (i, j, the position of G[i, j]).
    followers : for each of the variables, the parameters that move with it, such as its cuts.
    intercepts : (the position of an intercept, j, that of its equation's coefficient g on variable
        j). The intercept moves by -g d[j].
    """

    dimension: int
    slopes: Integers
    means: Floats
    among: Sequence[tuple[int, int, int]]
    followers: Sequence[Integers]
    intercepts: Sequence[tuple[int, int, int]]

    @property
    def changed(self) -> Integers:
        intercepts = np.array([intercept for intercept, _, _ in self.intercepts], dtype=np.intp)
        return np.concatenate([*self.followers, intercepts])

    def apply(self, natural: Floats, sign: float) -> None:
        feedback = np.zeros((len(self.followers),) * 2, dtype=natural.dtype)
        for target, source, position in self.among:
            feedback[target, source] = natural[position]
        moves = np.linalg.inv(np.eye(len(feedback)) - feedback)[:, 0]
        moves *= sign * (natural[self.slopes] @ self.means)
        for positions, move in zip(self.followers, moves, strict=True):
            natural[positions] += move
        for intercept, source, position in self.intercepts:
            natural[intercept] -= natural[position] * moves[source]


Shift: TypeAlias = ScaleShift | SlopeShift | OriginShift


@dataclass(frozen=True, eq=False)
class Shifts:
    """Shifts in the order in which they undo the centring. With none, nothing is changed."""

    items: Sequence[Shift] = ()

    def __bool__(self) -> bool:
        return bool(self.items)

    def reported(self, centred: Floats) -> Floats:
        return self._apply(self.items, centred, 1.0)

    def centred(self, reported: Floats) -> Floats:
        return self._apply(self.items[::-1], reported, -1.0)

    def push_forward(self, centred: Floats, directions: Floats) -> Floats:
        """How the reported values move along each column of `directions`.

        By complex steps, which lose no digits (Squire and Trapp 1998).
        """
        if not self.items or not directions.size:
            return directions
        steps = 1j * _COMPLEX_STEP * directions.T
        return np.array([self.reported(centred + step).imag for step in steps]).T / _COMPLEX_STEP

    @staticmethod
    def _apply(shifts: Sequence[Shift], natural: Floats, sign: float) -> Floats:
        natural = natural.copy()
        with np.errstate(all="ignore"):
            for shift in shifts:
                shift.apply(natural, sign)
        return natural
