"""From the loadings l to what the integral reads: w = l / s and log s, with s^2 = 1 - l'l."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from skcmp._common import Floats


@dataclass(frozen=True, eq=False)
class Loadings:
    """`values` is (J, K). Derivatives are by some other parameters, then each log s, then each w;
    pulled back, they are by the same others and then each l."""

    values: Floats

    @cached_property
    def unique(self) -> Floats:
        """s^2, (J, 1)."""
        return 1 - (self.values**2).sum(axis=1, keepdims=True)

    @cached_property
    def slopes(self) -> Floats:
        return self.values / np.sqrt(self.unique)

    @property
    def log_s(self) -> Floats:
        return 0.5 * np.log(self.unique[:, 0])

    def _split(self, derivatives: Floats) -> tuple[Floats, Floats, Floats]:
        """Of (any, all): by the others, by log s (any, J, 1), and by w (any, J, K)."""
        others, by_log_s, by_slope = np.split(
            derivatives, [-self.values.size - len(self.values), -self.values.size], axis=1
        )
        return others, by_log_s[:, :, None], by_slope.reshape(-1, *self.values.shape)

    def pull_back(self, derivatives: Floats) -> Floats:
        """Along the rows of a matrix, with dw = (I + w w') dl / s and d log s = -w'dl / s."""
        others, by_log_s, by_slope = self._split(derivatives)
        along = (by_slope * self.slopes).sum(axis=2, keepdims=True) - by_log_s
        by_loading = (by_slope + along * self.slopes) / np.sqrt(self.unique)
        return np.hstack([others, by_loading.reshape(len(others), -1)])

    def hessian(self, gradient: Floats, hessian: Floats) -> Floats:
        """The Hessian pulled back, with the second derivatives of w and log s. For the gradients g
        by w and t by log s, those add (g w' + w g' + g'w (I + 3 w w') - t (I + 2 w w')) / s^2."""
        _, (by_log_s,), (by_slope,) = self._split(gradient[None])
        slopes, identity = self.slopes[:, :, None], np.eye(self.values.shape[1])
        square, cross = slopes * self.slopes[:, None], slopes * by_slope[:, None]
        along = (by_slope * self.slopes).sum(axis=1)[:, None, None]
        bending = cross + cross.swapaxes(1, 2) + along * (identity + 3 * square)
        bending -= by_log_s[:, None] * (identity + 2 * square)
        answer, count = self.pull_back(self.pull_back(hessian).T), self.values.size
        answer[-count:, -count:] += block_diag(*(bending / self.unique[:, None]))
        return answer
