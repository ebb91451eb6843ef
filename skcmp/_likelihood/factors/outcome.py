"""One equation given the factors: its standardised bounds, and the chain rule through them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._likelihood.block import Block, Box, LinearInput
from skcmp._likelihood.rows import input_units

#: The step of a forward difference in an input, in its natural units.
_STEP = 1e-7


class Standardised(NamedTuple):
    """Bounds (n,) on the unique error, and the log of an exact value's slope in the outcome.

    Their derivatives by the inputs, (inputs, n), are given as a shift of the whole interval and,
    where it has two ends, a further move of the lower end alone.
    """

    lower: Floats
    upper: Floats
    log_jacobian: Floats
    d_shift: Floats
    d_lower_end: Floats
    d_log_jacobian: Floats

    def chain(self, by_shift: Floats, by_lower_end: Floats) -> Floats:
        """The log likelihoods' derivatives by the inputs, (inputs, n)."""
        return by_shift * self.d_shift + by_lower_end * self.d_lower_end + self.d_log_jacobian


@dataclass(frozen=True, eq=False)
class OutcomeBlock:
    """A block of outcome number `outcome` alone, whose rows are at `places` in their chunk.

    It has no shared parameters: log sigma and log s are inputs that scale its error.
    """

    block: Block
    outcome: int
    places: Integers

    @classmethod
    def of(cls, block: Block, outcome: int, places: Integers, log_s: int) -> OutcomeBlock:
        """`log_s` is the position at which the chunk will put that among the parameters."""
        errors, ones = block.errors, np.ones((1, len(block.rows)))
        added = [LinearInput(np.array([p]), ones, None, None) for p in (*errors.positions, log_s)]
        inputs, none = (*block.linear_inputs, *added), errors.positions[:0]
        scales = [(k, np.zeros(1, np.intp)) for k in range(len(block.linear_inputs), len(inputs))]
        fixed_sd = np.nan_to_num(errors.covariance.fixed_sd, nan=1.0)
        errors = replace(
            errors,
            covariance=replace(errors.covariance, fixed_sd=fixed_sd, positions=none),
            positions=none,
            scales=(*errors.scales, *scales),
        )
        return cls(replace(block, linear_inputs=inputs, errors=errors), outcome, places)

    @property
    def box(self) -> Box:
        return self.block.terms[0].boxes[0]

    def standardise(self, inputs: Floats) -> Standardised:
        """(bound - mean) / sd, whose derivative by each log scale is minus itself."""
        errors, exact = self.block.errors, self.box.n_exact
        scales = [place for place, _ in errors.scales]
        log_sd = np.log(errors.covariance.fixed_sd[0]) + inputs[scales].sum(axis=0)
        values, slopes = self._about_the_mean(inputs)
        precision = np.exp(-log_sd)
        values[:2] *= precision
        slopes[:2] *= precision
        finite = np.isfinite(values[:2])
        slopes[:2, scales] = -np.where(finite, values[:2], 0.0)[:, None]
        if exact:
            values[2] -= log_sd
            slopes[2, scales] = -1.0
        d_shift = slopes[0] if exact else np.where(finite[1], slopes[1], slopes[0])
        d_lower_end = np.where(finite[0], slopes[0] - d_shift, 0.0)
        return Standardised(values[0], values[1], values[2], d_shift, d_lower_end, slopes[2])

    def _about_the_mean(self, inputs: Floats) -> tuple[Floats, Floats]:
        """The lower bound, the upper and the log Jacobian, (3, n), and their derivatives."""
        box = self.box
        values, slopes = np.zeros((3, inputs.shape[1])), np.zeros((3, *inputs.shape))
        values[0], values[1] = box.lower[0], box.upper[0]
        for moving in box.moving:
            bounds = moving.function(box.lower[0], box.upper[0], inputs[moving.inputs], True)
            for row, (value, slope) in enumerate(zip(bounds[:3], bounds[3:], strict=True)):
                values[row] = 0.0 if value is None else value
                slopes[row, moving.inputs] = 0.0 if slope is None else slope
        if all(moving.copula is None for moving in box.moving):
            values[:2] -= inputs[0]
            slopes[:2, 0] = -1.0
        return values, slopes

    def curvature(
        self, parameters: Floats, weights: Floats, by_shift: Floats, by_lower_end: Floats
    ) -> Floats:
        """What the bounds' own second derivatives add to the Hessian by ``block.positions``."""
        block = self.block
        inputs, columns = block.inputs(parameters), []
        base = self.standardise(inputs).chain(by_shift, by_lower_end)
        units = input_units(block, inputs, np.empty(0))[0]
        for index, (linear, unit) in enumerate(zip(block.linear_inputs, units, strict=True)):
            moved, step = inputs.copy(), _STEP * unit
            moved[index] += step
            change = self.standardise(moved).chain(by_shift, by_lower_end) - base
            columns.append(block.scores(change * (weights / step)) @ linear.design.T)
        return np.hstack(columns)
