"""Each row's log likelihood and its derivatives by the block's inputs.

The structural model is y* = G y* + index + D e, with e ~ N(0, Sigma) and D the row's scales. So
y* = A (index + D e) with A = (I - G)^-1, and a box on M y* is one on T (index + D e), T = M A.
The Jacobian of a simultaneous system is part of that normal density. See (1) and (2) in
docs/mathematics.md.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats
from skcmp._likelihood.block import Accuracy, Block, Box, Errors, LikelihoodTerm
from skcmp._likelihood.bounds import Bounds
from skcmp._likelihood.gaussian import Conditioned, Derivatives, condition, integrate, rows_last
from skcmp.normal._rule import Rule


class Moments(NamedTuple):
    """`sd` is (J, n) or (J, 1), `cov` is D Sigma D, and `solve` is A, or None without links."""

    sd: Floats
    rho: Floats
    cov: Floats
    solve: Floats | None


def moments(errors: Errors, inputs: Floats, shared: Floats) -> Moments:
    size, n_free, n_pairs = len(errors.sd), len(errors.free), errors.pairs.shape[1]
    sd = errors.sd.copy()
    sd[errors.free] = np.exp(shared[:n_free])
    rho = np.tanh(shared[n_free : n_free + n_pairs])
    correlation = np.eye(size)
    first, second = errors.pairs
    correlation[first, second] = correlation[second, first] = rho
    solve = None
    if errors.structural_coefs.size:
        system = np.eye(size)
        system[errors.structural_coefs[0], errors.structural_coefs[1]] -= shared[n_free + n_pairs :]
        solve = np.linalg.inv(system)
    if not errors.scales:
        return Moments(sd[:, None], rho, correlation * sd * sd[:, None], solve)
    by_row = np.repeat(sd[:, None], inputs.shape[1], axis=1)
    for channel, dimensions in errors.scales:
        by_row[dimensions] *= np.exp(inputs[channel])
    return Moments(by_row, rho, correlation * by_row.T[:, None] * by_row.T[:, :, None], solve)


def evaluate_rows(
    block: Block, inputs: Floats, shared: Floats, rule: Rule, order: int = 2
) -> tuple[Floats, Floats]:
    """Log likelihoods (n,), and derivatives (channels + shared parameters, n).

    With `order` 0 there are no derivatives, and with 1 only those by indices and bounds.
    """
    errors = block.errors
    state = moments(errors, inputs, shared)
    if not (len(shared) or errors.scales):
        order = min(order, 1)
    parts = [_factor(block, factor, inputs, state, rule, order) for factor in block.terms]
    value, gradient = parts[0]
    for other_value, other_gradient in parts[1:]:
        value, gradient = value + other_value, gradient + other_gradient
    return value, gradient


def _factor(
    block: Block, factor: LikelihoodTerm, inputs: Floats, state: Moments, rule: Rule, order: int
) -> tuple[Floats, Floats]:
    value, gradient = _box(block, factor.boxes[0], inputs, state, rule, order)
    for box in factor.boxes[1:]:
        other_value, other_gradient = _box(block, box, inputs, state, rule, order)
        value = np.logaddexp(value, other_value)
        gradient = gradient + np.exp(other_value - value) * (other_gradient - gradient)
    if factor.share is None:
        return value, gradient
    return np.where(factor.share == 0, 0.0, factor.share * value), factor.share * gradient


def _box(
    block: Block, box: Box, inputs: Floats, state: Moments, rule: Rule, order: int
) -> tuple[Floats, Floats]:
    size, n_channels = len(block.errors.sd), len(inputs)
    moved = _moved_bounds(box, inputs, derivatives=order > 0)
    result = integrate(_condition(box, moved, inputs, state), rule, block.keys, box.plan, order)
    for bounds in moved:
        if bounds.log_jacobian is not None:
            result = result._replace(logp=result.logp + bounds.log_jacobian)
    if order == 0:
        return result.logp, np.empty((0, len(result.logp)))
    n_inputs = n_channels + (len(block.errors.positions) if order > 1 else 0)
    if n_inputs == size and not moved:
        return result.logp, result.d_mean
    gradient = np.zeros((n_inputs, len(result.logp)))
    gradient[:size] = result.d_mean
    _chain_bounds(box, moved, result, gradient)
    if order > 1:
        _chain_covariance(block.errors, inputs, state, result.d_cov, gradient)
    return result.logp, gradient


def _moved_bounds(box: Box, inputs: Floats, derivatives: bool) -> list[Bounds]:
    """The bounds of each coordinate in ``box.moving``, at these inputs."""
    answer = []
    for moving in box.moving:
        lower, upper = box.lower[moving.coordinate], box.upper[moving.coordinate]
        answer.append(moving.function(lower, upper, inputs[moving.inputs], derivatives))
    return answer


def _chain_bounds(box: Box, moved: list[Bounds], result: Derivatives, gradient: Floats) -> None:
    """Fill in the derivatives by the inputs that the bounds read.

    To raise a copula's exact value is to lower its error's mean, which no other coordinate reads.
    """
    for moving, bounds in zip(box.moving, moved, strict=True):
        boxed = moving.coordinate - box.n_exact
        if boxed < 0:
            by_input = bounds.d_log_jacobian - result.d_mean[moving.copula] * bounds.d_lower
        else:
            by_input = result.d_lower[boxed] * bounds.d_lower
            by_input += result.d_upper[boxed] * bounds.d_upper
        gradient[moving.inputs] = by_input


def conditioned(block: Block, box: Box, inputs: Floats, shared: Floats) -> Conditioned:
    """What is left to integrate of one of the block's boxes, given its exact coordinates."""
    moved = _moved_bounds(box, inputs, derivatives=False)
    return _condition(box, moved, inputs, moments(block.errors, inputs, shared))


def _condition(box: Box, moved: list[Bounds], inputs: Floats, state: Moments) -> Conditioned:
    mean, lower, upper, transform = inputs[: len(state.sd)], box.lower, box.upper, box.transform
    if moved:
        lower, upper = lower.copy(), upper.copy()
    for moving, bounds in zip(box.moving, moved, strict=True):
        lower[moving.coordinate], upper[moving.coordinate] = bounds.lower, bounds.upper
    if copulas := [moving.copula for moving in box.moving if moving.copula is not None]:
        mean = mean.copy()
        mean[copulas] = 0.0
    if state.solve is not None:
        transform = state.solve if transform is None else transform @ state.solve
    return condition(mean, state.cov, transform, box.n_exact, lower, upper)


def _chain_covariance(
    errors: Errors, inputs: Floats, state: Moments, d_cov: Floats, gradient: Floats
) -> None:
    """Fill in the derivatives by scales and shared parameters, from W = dS + dS'.

    d log sd_i = (W S)_ii,    d atanh rho_ij = W_ij sd_i sd_j (1 - rho_ij^2),
    d G_ij = d index_i (A index)_j + (W S A')_ij
    """
    both, cov = d_cov + d_cov.swapaxes(0, 1), rows_last(state.cov)
    free, (first, second) = errors.free, errors.pairs
    shared = gradient[len(inputs) :]
    for row, dimension in enumerate(free):
        shared[row] = (both[dimension] * cov[dimension]).sum(axis=0)
    for channel, dimensions in errors.scales:
        gradient[channel] = (both[dimensions] * cov[dimensions]).sum(axis=(0, 1))
    slope = state.sd[first] * state.sd[second] * (1 - state.rho**2)[:, None]
    shared[len(free) : len(free) + len(first)] = both[first, second] * slope
    if state.solve is not None:
        mean = state.solve @ inputs[: len(errors.sd)]
        spread = rows_last(state.solve @ state.cov)
        for row, (i, j) in enumerate(errors.structural_coefs.T, len(free) + len(first)):
            shared[row] = gradient[i] * mean[j] + (both[i] * spread[j]).sum(axis=0)


def planned(block: Block, accuracy: Accuracy) -> Block:
    """The block with its simulation planned at the anchor, which is remembered until it moves."""
    if accuracy.anchor is None or block.n_boxed < accuracy.rule.simulate_from:
        return block
    key = accuracy.anchor.tobytes()
    terms = block.plans.get(key)
    if terms is None:
        inputs, shared = block.inputs(accuracy.anchor), accuracy.anchor[block.errors.positions]

        def plan(box: Box) -> Box:
            return replace(box, plan=conditioned(block, box, inputs, shared).plan(accuracy.rule))

        terms = tuple(replace(f, boxes=tuple(map(plan, f.boxes))) for f in block.terms)
        block.plans.clear()
        block.plans[key] = terms
    return replace(block, terms=terms)


def input_units(block: Block, inputs: Floats, shared: Floats) -> tuple[list[Floats], Floats]:
    """The natural size of a change in each channel, (n,) or (1,), and in each shared parameter."""
    errors = block.errors
    sd = moments(errors, inputs, shared).sd
    sd = np.where(sd > 0, sd, 1.0)
    by_channel = [sd[c.dimension] if c.dimension >= 0 else np.ones(1) for c in block.channels]
    by_shared = np.ones(len(shared))
    if errors.structural_coefs.size:
        typical = sd.mean(axis=1)
        by_shared[-errors.structural_coefs.shape[1] :] = (
            typical[errors.structural_coefs[0]] / typical[errors.structural_coefs[1]]
        )
    return by_channel, by_shared
