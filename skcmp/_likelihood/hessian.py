"""A block's Hessian, by differences of its analytic gradient.

There is one difference for each input and shared parameter, not one for each coefficient. A
simulated box is not simulated again for each: one pass over its draws gives its exact second
derivatives, and its `BoxExpansion` stands in for it. So the chain rule, through exact coordinates,
transforms and moving bounds, is written only once, for the gradient.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats
from skcmp._likelihood.block import Block, LikelihoodTerm
from skcmp._likelihood.box_expansion import BoxExpansion
from skcmp._likelihood.errors import chain_covariance, moments
from skcmp._likelihood.gaussian import rows_last, sandwich
from skcmp._likelihood.rows import conditioned, evaluate_rows, input_units
from skcmp.normal._box import box_hessian, evaluate_box
from skcmp.normal._rule import Rule

#: Steps of forward differences, in natural units. A gradient is good to about 1e-14, and curves
#: more sharply in the shared parameters, when a correlation matrix is nearly singular.
_INPUT_STEP, _SHARED_STEP = 1e-6, 1e-7
#: Measured in gradients at 128 draws: an expansion in d dimensions takes 3 + d^3 / 400 of them,
#: and a difference through it a tenth of one.
_EXPANSION_COST, _EXPANSION_COST_PER_CUBE, _EXPANDED_DIFFERENCE_COST = 3.0, 1 / 400, 0.1
#: Without numba, an expansion takes about this many more.
_NUMPY_EXTRA_COST = 6.0
#: An expansion keeps d^3 / 2 numbers for each row: half a megabyte in this many dimensions.
_MOST_EXPANDED_DIMENSIONS = 50
#: In fewer dimensions the exact expansion is cheap. The heat equation's moves standard errors by
#: about 0.2% at the automatic draws.
_FEWEST_FOR_HEAT_EQUATION = 12


class _Origin(NamedTuple):
    """Where differences are taken from, with the rows' derivatives there, (inputs + shared, n)."""

    block: Block
    inputs: Floats
    shared: Floats
    rule: Rule
    derivatives: Floats


def block_hessian(block: Block, parameters: Floats, rule: Rule) -> tuple[float, Floats, Floats]:
    """The weighted log likelihood, with its gradient and Hessian by ``block.positions``."""
    inputs, shared = block.inputs(parameters), parameters[block.errors.positions]
    terms = tuple(_expanded(block, term, inputs, shared, rule) for term in block.terms)
    block = replace(block, terms=terms)
    values, base = evaluate_rows(block, inputs, shared, rule)
    value, gradient = block.weighted(values).sum(), block.total(block.weighted(base))
    by_input, by_shared = input_units(block, inputs, shared)
    at = _Origin(block, inputs, shared, rule, base)
    input_steps, shared_steps = [_INPUT_STEP * unit for unit in by_input], _SHARED_STEP * by_shared
    hessian, count = np.zeros((len(gradient), len(gradient))), len(gradient) - len(shared)
    _fill_by_coefficients(at, input_steps, hessian)
    # Where the shared parameters act alike on all rows, the rows are summed before the chain rule.
    if len(shared) and _shares_only_the_covariance(block, rule.simulate_from):
        hessian[count:, :count] = _by_covariance_and_coefficients(at, input_steps)
        hessian[count:, count:] = _by_covariance(at, shared_steps)
    else:
        for index, step in enumerate(shared_steps):
            moved = evaluate_rows(block, inputs, _moved(shared, index, step), rule)[1]
            hessian[count + index] = block.total(block.weighted(moved - base)) / step
    hessian[:count, count:] = hessian[count:, :count].T
    return value, gradient, hessian


def block_hessian_cost(block: Block, rule: Rule) -> float:
    """The work of `block_hessian`, counted in gradients."""
    simulate_from = rule.simulate_from
    simulated = [term for term in block.terms if _dimensions(term) >= simulate_from]
    if not simulated or not all(_is_expandable(block, term, simulate_from) for term in simulated):
        return 1 + count_inputs(block)
    count = count_inputs(block)
    if _shares_only_the_covariance(block, simulate_from):
        count = len(block.linear_inputs)
    expansions = max(_expansion_cost(block, term) for term in simulated)
    if rule.engine == "numpy" and not all(_takes_heat_equation(block, term) for term in simulated):
        expansions += _NUMPY_EXTRA_COST
    return expansions + _EXPANDED_DIFFERENCE_COST * count


def count_inputs(block: Block) -> int:
    """The derivatives that each row has: by the linear inputs and by the shared parameters."""
    return len(block.linear_inputs) + len(block.errors.positions)


def _dimensions(term: LikelihoodTerm) -> int:
    return max(len(box.lower) - box.n_exact for box in term.boxes)


def _takes_heat_equation(block: Block, term: LikelihoodTerm) -> bool:
    """Whether the parameters only shift a large box, as in a choice with independent errors."""
    fixed_shape = not (len(block.errors.positions) or term.boxes[0].moving)
    return fixed_shape and _dimensions(term) >= _FEWEST_FOR_HEAT_EQUATION


def _expansion_cost(block: Block, term: LikelihoodTerm) -> float:
    if _takes_heat_equation(block, term):
        return 1.0
    if _dimensions(term) > _MOST_EXPANDED_DIMENSIONS:
        return np.inf
    return _EXPANSION_COST + _EXPANSION_COST_PER_CUBE * _dimensions(term) ** 3


def _is_expandable(block: Block, term: LikelihoodTerm, simulate_from: int) -> bool:
    """Whether the term is one simulated box with a shared covariance, and worth expanding.

    Tied ranks, which sum several boxes, and scales, which give each row a covariance, are not.
    """
    return (
        _dimensions(term) >= simulate_from
        and len(term.boxes) == 1
        and not block.errors.scales
        and _expansion_cost(block, term) < count_inputs(block)
    )


def _shares_only_the_covariance(block: Block, simulate_from: int) -> bool:
    """Whether the shared parameters reach the rows only through expanded boxes' covariances."""
    return not len(block.errors.structural.positions) and all(
        _is_expandable(block, term, simulate_from) and term.boxes[0].n_exact == 0
        for term in block.terms
    )


def _term_weights(block: Block, term: LikelihoodTerm) -> Floats:
    return block.weighted(np.ones(len(block.rows)) if term.share is None else term.share)


def _expanded(
    block: Block, term: LikelihoodTerm, inputs: Floats, shared: Floats, rule: Rule
) -> LikelihoodTerm:
    """The term with an expansion standing in for its box, if it can have one."""
    if not _is_expandable(block, term, rule.simulate_from):
        return term
    (box,) = term.boxes
    part = conditioned(block, box, inputs, shared)
    bounds = part.lower, part.upper, rows_last(part.cov)
    plan = part.plan(rule) if box.plan is None else box.plan
    assert plan is not None
    result = evaluate_box(*bounds, rule, block.keys, plan)
    if _takes_heat_equation(block, term):
        expansion = BoxExpansion.in_shifts(*bounds, result)
    else:
        weights = _term_weights(block, term)
        shares = np.where(np.isfinite(result.logp), weights / (weights.sum() or 1.0), 0.0)
        hessian = box_hessian(*bounds, rule, block.keys, plan, shares)
        expansion = BoxExpansion(*bounds, result, hessian)
    return replace(term, boxes=(replace(box, expansion=expansion),))


def _expansion(term: LikelihoodTerm) -> BoxExpansion:
    expansion = term.boxes[0].expansion
    assert expansion is not None
    return expansion


def _moved(values: Floats, index: int, step: Floats) -> Floats:
    values = values.copy()
    values[index] += step
    return values


def _fill_by_coefficients(at: _Origin, steps: list[Floats], hessian: Floats) -> None:
    """The part by two coefficients. Only a scale needs the derivatives by the covariance."""
    block, count, start = at.block, len(at.inputs), 0
    order = 2 if block.errors.scales else 1
    for index, (linear, step) in enumerate(zip(block.linear_inputs, steps, strict=True)):
        moved = evaluate_rows(block, _moved(at.inputs, index, step), at.shared, at.rule, order)[1]
        change = (moved[:count] - at.derivatives[:count]) * block.weighted(1 / step)
        columns = block.scores(change, index) @ linear.design.T
        later, coefficients = (slice(start, start + size) for size in columns.shape)
        hessian[later, coefficients], hessian[coefficients, later] = columns, columns.T
        start = coefficients.stop


def _by_covariance_and_coefficients(at: _Origin, steps: list[Floats]) -> Floats:
    """How each coefficient changes the summed derivatives by the shared parameters."""
    block, parts = at.block, []
    for term in block.terms:
        weights, by_input = _term_weights(block, term), []
        for index, (linear, step) in enumerate(zip(block.linear_inputs, steps, strict=True)):
            part = conditioned(block, term.boxes[0], _moved(at.inputs, index, step), at.shared)
            design = linear.design * (weights / step)
            by_input.append(_expansion(term).cov_changes(part.lower, part.upper, design))
        parts.append(_chained(at, term, np.concatenate(by_input, axis=2)))
    return np.sum(parts, axis=0)


def _by_covariance(at: _Origin, steps: Floats) -> Floats:
    """The part by two shared parameters t, of boxes whose covariance is C(t).

    With G and H the summed first and second derivatives by C, it is (dC/dt)' H dC/dt + G d2C/dt2.
    """
    hessian = np.zeros((len(steps), len(steps)))
    for term in at.block.terms:
        expansion, weights = _expansion(term), _term_weights(at.block, term)
        half = _chained(at, term, expansion.square(expansion.hessian.by_cov * weights.sum()))
        hessian += _chained(at, term, expansion.square(half.T))
        d_cov = expansion.result.d_cov @ weights[:, None]
        base = _chained(at, term, d_cov)[:, 0]
        for index, step in enumerate(steps):
            moved = at._replace(shared=_moved(at.shared, index, step))
            hessian[index] += (_chained(moved, term, d_cov)[:, 0] - base) / step
    return hessian


def _chained(at: _Origin, term: LikelihoodTerm, d_cov: Floats) -> Floats:
    """Derivatives by the shared parameters, (shared, k), from those by the term's covariance."""
    errors, transform = at.block.errors, term.boxes[0].transform
    gradient = np.zeros((len(at.derivatives), d_cov.shape[2]))
    d_cov = d_cov if transform is None else sandwich(transform, d_cov)
    chain_covariance(errors, at.inputs, moments(errors, at.inputs, at.shared), d_cov, gradient)
    return gradient[len(at.inputs) :]
