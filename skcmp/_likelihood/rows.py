"""Each row's log likelihood and its derivatives by the block's inputs.

The structural model is y* = G y* + index + D e, with e ~ N(0, Sigma) and D the row's scales. So
y* = A (index + D e) with A = (I - G)^-1, and a box on M y* is one on T (index + D e), T = M A.
The Jacobian of a simultaneous system is part of that normal density. See (1) and (2) in
docs/mathematics.md.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skcmp._common import Floats
from skcmp._likelihood.block import Accuracy, Block, Box, LikelihoodTerm
from skcmp._likelihood.bounds import Bounds
from skcmp._likelihood.errors import Moments, chain_covariance, moments
from skcmp._likelihood.gaussian import Conditioned, Derivatives, condition, integrate
from skcmp.normal._rule import Rule


def evaluate_rows(
    block: Block, inputs: Floats, shared: Floats, rule: Rule, order: int = 2
) -> tuple[Floats, Floats]:
    """Log likelihoods (n,), and derivatives (inputs + shared parameters, n).

    With `order` 0 there are no derivatives, and with 1 only those by indices and bounds.
    """
    errors = block.errors
    state = moments(errors, inputs, shared)
    if not (len(shared) or errors.scales):
        order = min(order, 1)
    parts = [_term(block, term, inputs, state, rule, order) for term in block.terms]
    value, gradient = parts[0]
    for other_value, other_gradient in parts[1:]:
        value, gradient = value + other_value, gradient + other_gradient
    return value, gradient


def _term(
    block: Block, term: LikelihoodTerm, inputs: Floats, state: Moments, rule: Rule, order: int
) -> tuple[Floats, Floats]:
    """The gradient of the log of a sum is the boxes' gradients, weighted by their shares of it."""
    value, gradient = _box(block, term.boxes[0], inputs, state, rule, order)
    for box in term.boxes[1:]:
        other_value, other_gradient = _box(block, box, inputs, state, rule, order)
        value = np.logaddexp(value, other_value)
        gradient = gradient + np.exp(other_value - value) * (other_gradient - gradient)
    if term.share is None:
        return value, gradient
    return np.where(term.share == 0, 0.0, term.share * value), term.share * gradient


def _box(
    block: Block, box: Box, inputs: Floats, state: Moments, rule: Rule, order: int
) -> tuple[Floats, Floats]:
    size, n_linear = block.errors.size, len(inputs)
    moved = _moved_bounds(box, inputs, derivatives=order > 0)
    part = _condition(box, moved, inputs, state)
    result = integrate(part, rule, block.keys, box.plan, order, box.expansion)
    for bounds in moved:
        if bounds.log_jacobian is not None:
            result = result._replace(logp=result.logp + bounds.log_jacobian)
    if order == 0:
        return result.logp, np.empty((0, len(result.logp)))
    n_inputs = n_linear + (len(block.errors.positions) if order > 1 else 0)
    if n_inputs == size and not moved:
        return result.logp, result.d_mean
    gradient = np.zeros((n_inputs, len(result.logp)))
    gradient[:size] = result.d_mean
    _chain_bounds(box, moved, result, gradient)
    if order > 1:
        chain_covariance(block.errors, inputs, state, result.d_cov, gradient)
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

        terms = tuple(replace(term, boxes=tuple(map(plan, term.boxes))) for term in block.terms)
        block.plans.clear()
        block.plans[key] = terms
    return replace(block, terms=terms)


def input_units(block: Block, inputs: Floats, shared: Floats) -> tuple[list[Floats], Floats]:
    """The natural size of a change in each input, (n,) or (1,), and in each shared parameter."""
    sd = moments(block.errors, inputs, shared).sd
    sd = np.where(sd > 0, sd, 1.0)
    by_input = [
        np.ones(1) if linear.dimension is None else linear.unit * sd[linear.dimension]
        for linear in block.linear_inputs
    ]
    by_shared, structural = np.ones(len(shared)), block.errors.structural
    if count := len(structural.positions):
        typical = sd.mean(axis=1)
        by_shared[-count:] = typical[structural.targets] / typical[structural.sources]
    return by_input, by_shared
