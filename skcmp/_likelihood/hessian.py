"""A block's Hessian, by differences of its analytic gradient.

There is one difference for each input and shared parameter, not one for each coefficient. A
simulated box is not simulated again for each: one pass over its draws gives its exact second
derivatives, and its `BoxExpansion` stands in for it. So the chain rule, through exact coordinates,
transforms and moving bounds, is written only once, for the gradient.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skcmp._common import Floats
from skcmp._likelihood.block import Block, LikelihoodTerm
from skcmp._likelihood.box_expansion import BoxExpansion
from skcmp._likelihood.gaussian import rows_last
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


def block_hessian(block: Block, parameters: Floats, rule: Rule) -> tuple[float, Floats, Floats]:
    """The weighted log likelihood, with its gradient and Hessian by ``block.positions``."""
    inputs, shared = block.inputs(parameters), parameters[block.errors.positions]
    terms = tuple(_expanded(block, term, inputs, shared, rule) for term in block.terms)
    block = replace(block, terms=terms)
    values, base = evaluate_rows(block, inputs, shared, rule)
    gradient = block.total(block.weighted(base))
    units, shared_units = input_units(block, inputs, shared)
    hessian, start = np.zeros((len(gradient), len(gradient))), 0
    for index, (linear, unit) in enumerate(zip(block.linear_inputs, units, strict=True)):
        moved, step = inputs.copy(), _INPUT_STEP * unit
        moved[index] += step
        change = evaluate_rows(block, moved, shared, rule)[1] - base
        columns = block.scores(change * block.weighted(1 / step), index) @ linear.design.T
        coefficients = slice(start, start + len(linear.positions))
        hessian[start:, coefficients], hessian[coefficients, start:] = columns, columns.T
        start = coefficients.stop
    value = block.weighted(values).sum()
    if len(shared) and _shares_only_the_covariance(block, rule.simulate_from):
        block, inputs = _as_one_row(block), inputs[:, :1]
        base = evaluate_rows(block, inputs, shared, rule)[1]
    for index, unit in enumerate(shared_units):
        moved, step = shared.copy(), _SHARED_STEP * unit
        moved[index] += step
        change = evaluate_rows(block, inputs, moved, rule)[1][len(inputs) :] - base[len(inputs) :]
        hessian[start:, start + index] = block.weighted(change).sum(axis=1) / step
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


def _as_one_row(block: Block) -> Block:
    """A block whose one row has the derivatives by the covariance of all these rows together."""
    terms = []
    for term in block.terms:
        (box,) = term.boxes
        assert box.expansion is not None
        summed = box.expansion.summed(_term_weights(block, term))
        box = replace(box, lower=summed.lower, upper=summed.upper, moving=(), expansion=summed)
        terms.append(LikelihoodTerm(None, (box,)))
    return replace(block, rows=block.rows[:1], weights=None, terms=tuple(terms))
