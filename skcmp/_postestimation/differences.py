"""The moves by which a prediction is differentiated by the parameters.

A prediction reads most coefficients only through a linear predictor, so one difference in that
index gives the derivatives by all of them: the chain rule. Other parameters (cuts, sds,
correlations, latent() and scale coefficients) it reads directly. Those must not be moved alone. A
standard error of a cut may be 100, offset by as much in the index, and the errors of two separate
differences would not cancel as the true derivatives do. So the directions of R are split:

    Q, an orthonormal basis of the row space of R[read directly]: every parameter moves at once,
        along the fit's own path, and the prediction is evaluated again;
    the rest: only coefficients move, and the chain rule holds.

The cost grows with the parameters that are read directly, and not with the coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._model.system import System
from skcmp._postestimation.linearised import ParameterDirections
from skcmp._prediction.tape import RecordedIndex, Tape

_EPSILON = np.finfo(float).eps
#: One-sided steps: in an error's sds for an index, and in standard errors for the parameters.
_INDEX_STEP, _PARAMETER_STEP = 1e-5, 1e-4
#: If rounding in an index exceeds this many sds of its error, as with a polynomial in a year, the
#: differences are central, and their steps are the cube root of the rounding.
_MOST_ROUNDING = 1e-13
#: A usual standard error of an index, in sds of its error; it converts between the two measures.
_INDEX_ERROR = 0.04
_LARGEST_PARAMETER_STEP = 0.1
#: A doubtful direction is as long as its parameter is large, so its step is a smaller part of it.
_DOUBT_STEP = 1e-6
#: An index is judged on about this many rows.
_N_SAMPLED = 32
#: An index has no origin of its own if its level is this much less certain than its variation.
_ADRIFT = 10.0
#: Rows of R that are this close to dependent are so, as those of tied parameters are.
_DEPENDENT = 1e-14


class Move(NamedTuple):
    """The derivative along `direction`, a unit vector among the directions, is the sum of each
    weight times the change in the prediction at those parameters."""

    direction: Floats
    parameters: list[Floats]
    weights: list[float]


class Differences:
    """The steps for the predictions on some tapes. Predictions that are subtracted from each other
    must share them, so that the errors of their differences cancel too.

    Attributes
    ----------
    rounding : the rounding error of the indices, in sds of their errors.
    step : how far the parameters move, in standard errors.
    moves : what the chain rule cannot give.
    """

    def __init__(
        self, directions: ParameterDirections, system: System, tapes: Sequence[Tape]
    ) -> None:
        self._directions = directions
        read = np.array(sorted(set().union(*(tape.positions for tape in tapes))), dtype=np.intp)
        indices = {key: index for tape in tapes for key, index in tape.indices.items()}
        self._units = {j: tape.unit(j) for tape in tapes for j, *_ in tape.indices.values()}
        samples = [_sampled(index) for index in indices.values()]

        root = directions.matrix[:, directions.errors]
        basis, dependence = _row_space(root[read])
        self.rounding = max(
            [self._direct_rounding(read, dependence)]
            + [self._index_rounding(system, sample) for sample in samples]
        )
        self._signs, self._index_step, self.step = [1.0], _INDEX_STEP, _PARAMETER_STEP
        if self.rounding > _MOST_ROUNDING:
            self._signs, self._index_step = [1.0, -1.0], self.rounding ** (1 / 3)
            self.step = min(self._index_step / _INDEX_ERROR, _LARGEST_PARAMETER_STEP)
        if len(samples) > 1 and (adrift := self._adrift(samples, basis)):
            basis, _ = _row_space(np.vstack([basis, *adrift]))
        self.moves = [*map(self._along_path, basis), *self._along_lines(read)]

    def index_steps(self, dimension: int) -> list[tuple[float, float]]:
        """Each shift of an index, with its weight."""
        step = power_of_two(self._index_step * self._units[dimension])
        return [(sign * step, sign / (step * len(self._signs))) for sign in self._signs]

    def _index_rounding(self, system: System, sample: RecordedIndex) -> float:
        coefficients = np.append(self._directions.values, 0.0)[sample.positions]
        largest = (np.abs(coefficients) @ np.abs(sample.design)).max(initial=0.0)
        return float(_EPSILON * largest / self._sd(system, sample.dimension))

    def _sd(self, system: System, dimension: int) -> float:
        """An error's sd, even if the prediction did not read it."""
        unit = self._units[dimension]
        component = system.components[system.predictors[dimension].owner]
        if component.scale is not None:
            return unit
        if len(component.spreads):
            return min(unit, float(self._directions.values[component.spreads[0]]))
        sd = system.errors.sd(self._directions.values)[system.first_error[dimension]]
        return min(unit, float(sd) or 1.0)

    def _direct_rounding(self, read: Integers, dependence: float) -> float:
        errors = self._directions.parameter_errors[read]
        in_errors = np.abs(self._directions.values[read][errors > 0]) / errors[errors > 0]
        return float(_EPSILON * in_errors.max(initial=0.0) / dependence * _INDEX_ERROR)

    def _adrift(self, samples: list[RecordedIndex], basis: Floats) -> list[Floats]:
        """The rows of R of the indices' levels, where those move far, offset by other indices.

        So it is with the utilities of a choice, and with an ordered outcome in a latent() term.
        """
        root, levels = self._directions.matrix[:, self._directions.errors], []
        for dimension, positions, design, _ in samples:
            if not design.size:
                continue
            rows = design[positions >= 0].T @ root[positions[positions >= 0]]
            rows -= rows @ basis.T @ basis
            level = rows.mean(axis=0)
            variation = np.linalg.norm(rows - level, axis=1).mean()
            least = max(_ADRIFT * variation, _INDEX_ERROR * self._units[dimension])
            if np.linalg.norm(level) > least:
                levels.append(level)
        return levels

    def _along_path(self, along: Floats) -> Move:
        direction = np.zeros(self._directions.matrix.shape[1])
        direction[self._directions.errors] = along
        parameters = [self._directions.displaced(sign * self.step * along) for sign in self._signs]
        weights = [sign / (self.step * len(self._signs)) for sign in self._signs]
        return Move(direction, parameters, weights)

    def _along_lines(self, read: Integers) -> list[Move]:
        """The doubtful and aliased directions in which something that is read directly moves."""
        matrix, values, moves = self._directions.matrix, self._directions.values, []
        for column in np.flatnonzero(matrix[read].any(axis=0)):
            if column >= self._directions.errors.stop:
                step = _DOUBT_STEP if column < self._directions.doubts.stop else self.step
                direction = 1.0 * (np.arange(matrix.shape[1]) == column)
                parameters = [values + sign * step * matrix[:, column] for sign in (1, -1)]
                moves.append(Move(direction, parameters, [0.5 / step, -0.5 / step]))
        return moves


def power_of_two(step: float) -> float:
    """The nearest one, since that is added to an index without rounding."""
    return math.ldexp(1.0, round(math.log2(step)))


def _sampled(index: RecordedIndex) -> RecordedIndex:
    """The index on a few of the rows that have one."""
    rows = np.flatnonzero(np.isfinite(index.values))
    rows = rows[:: max(1, len(rows) // _N_SAMPLED)]
    return index._replace(design=index.design[:, rows], values=index.values[rows])


def _row_space(rows: Floats) -> tuple[Floats, float]:
    """An orthonormal basis, one vector to a row, and the least singular value that it needed."""
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.any():
        return rows[:0], 1.0
    unit_rows = rows[lengths > 0] / lengths[lengths > 0, None]
    _, singular, basis = np.linalg.svd(unit_rows, full_matrices=False)
    needed = singular > _DEPENDENT * singular[0]
    return basis[needed], float(singular[needed][-1])
