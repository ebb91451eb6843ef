"""What a row's selection outcomes say about its errors.

With g and H the gradient and Hessian, in the selection indices, of the log probability of the
row's pattern d, and L the covariance of the outcomes' errors e with the selection errors::

    E[e | d] = L g        Var[e | d] = Var[e] + L H L'

For one selection equation, g is the inverse Mills ratio and H is ``-g (g + index)``. See (6) in
docs/mathematics.md.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats
from skcmp._twostep.first_step import FirstStep
from skcmp.normal._box import evaluate_box, plan_box

#: Of forward differences in an index: their error is then far below the sampling error's.
_STEP = 1e-6


class SelectedMoments(NamedTuple):
    """g, (selections, rows), and H, (selections, selections, rows)."""

    gradient: Floats
    hessian: Floats


class Corrections:
    """The moments at a first step's estimates: of the whole pattern if `joint`, and otherwise of
    each selection equation alone. A selection that is unknown on a row is integrated out."""

    def __init__(self, first: FirstStep, joint: bool, least_draws: int) -> None:
        self.first, self.joint = first, joint
        values, rule = first.values, first.objective.accuracy.rule
        self.correlation = first.system.errors.completed_correlation(values)
        self._rule = replace(rule, n_draws=max(rule.n_draws, least_draws))
        shape = len(self.correlation), first.sample.n_rows
        self._lower, self._upper = np.full(shape, -np.inf), np.full(shape, np.inf)
        for j, data in enumerate(first.sample.outcomes):
            index = self._index(j, values[:, None])[0][data.rows.mask]
            self._lower[j, data.rows.mask] = data.observation.lower - index
            self._upper[j, data.rows.mask] = data.observation.upper - index
        box = self._lower, self._upper, self.correlation[:, :, None]
        self._plan = plan_box(*box, self._rule) if joint else None
        self.moments = self._evaluate(np.zeros(shape[0]), self.correlation)

    def derivatives(self) -> Iterator[tuple[SelectedMoments, Floats]]:
        """The moments' derivative by each index and each correlation, with the derivative of that
        by the first step's z: (len(z), rows) for an index, and (len(z), 1) for a correlation."""
        size, jacobian = len(self.correlation), self.first.jacobian
        for j, unit in enumerate(np.eye(size)):
            yield self._difference(_STEP * unit, self.correlation, _STEP), self._index(j, jacobian)
        errors = self.first.system.errors
        pairs = zip(errors.pairs.T, errors.correlation_positions, strict=True)
        for (j, k), position in pairs if self.joint else ():
            step, moved = _STEP * (1 - self.correlation[j, k] ** 2), self.correlation.copy()
            moved[[j, k], [k, j]] += step
            by_z = jacobian[position, :, None]
            yield self._difference(np.zeros(size), moved, step), by_z

    def _index(self, j: int, parameters: Floats) -> Floats:
        """Selection index j under each column of `parameters`, (columns, rows)."""
        data, predictor = self.first.sample.predictors[j], self.first.system.predictors[j]
        coefficients = np.vstack([parameters, np.zeros(parameters.shape[1])])[predictor.positions]
        coefficients[0] += data.means @ coefficients[1:]
        values = np.zeros((parameters.shape[1], len(data.rows.mask)))
        values[:, data.rows.mask] = coefficients.T @ data.design
        return values

    def _difference(self, shift: Floats, correlation: Floats, step: float) -> SelectedMoments:
        moved = self._evaluate(shift, correlation)
        return SelectedMoments(
            *((new - old) / step for new, old in zip(moved, self.moments, strict=True))
        )

    def _evaluate(self, shift: Floats, correlation: Floats) -> SelectedMoments:
        """By Plackett's identity, H is twice the derivative by the covariance, less g g'."""
        lower, upper = self._lower - shift[:, None], self._upper - shift[:, None]
        size, n_rows = lower.shape
        gradient, hessian = np.zeros((size, n_rows)), np.zeros((size, size, n_rows))
        keys = np.arange(n_rows, dtype=np.uint64)
        for part in [slice(None)] if self.joint else [slice(j, j + 1) for j in range(size)]:
            cov = np.ascontiguousarray(correlation[part, part, None])
            box = evaluate_box(lower[part], upper[part], cov, self._rule, keys, self._plan)
            gradient[part] = -(box.d_lower + box.d_upper)
            hessian[part, part] = 2 * box.d_cov - gradient[part, None] * gradient[part]
        return SelectedMoments(gradient, hessian)
