"""The Hessian under random effects, by Louis's identity at fixed nodes.

With s and H the score and the Hessian of a group's rows given its effects, and moments taken over
their posterior, the Hessian of the group's log likelihood is

    E[H] + Var[s].

Under nesting, the same holds level by level. The two terms partly cancel, so the quadrature must
be good for the second moments of s too.

Reference: Louis (1982), "Finding the observed information matrix when using the EM algorithm",
JRSS B 44.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import csc_array

from skcmp._common import Floats, Integers
from skcmp._likelihood.chunk import Total, gather
from skcmp._likelihood.group_integral import GroupedModel, Integral, joint_root
from skcmp._likelihood.grouped_rows import GroupedRows
from skcmp._likelihood.nodes import LevelRule, Nodes

#: Of forward differences, in natural units: short, since the cancellation magnifies their error.
_STEP = 1e-7


def louis_hessian(model: GroupedModel, rules: Sequence[LevelRule]) -> Total:
    """The weighted log likelihood, with its gradient and Hessian by all the parameters."""
    integral, nodes = model.integrate(rules, 2), rules[-1].nodes
    weights, masses = np.ones(1), []
    for level, joint in zip(model.levels, integral.joint, strict=True):
        weights = weights[level.parent] * level.weights
        masses.append(joint * weights)
    scores, by_entry = _scores_at_nodes(model, nodes, integral)
    gradient, hessian = _score_moments(model, scores, integral.conditional, masses)
    hessian += _root_curvature(
        model, np.einsum("agk,bkg->ab", by_entry, nodes.paths() * masses[-1])
    )
    for rows, base in zip(model.rows, integral.gradients, strict=True):
        mass = rows.block.weighted(masses[-1].take(rows.groups, axis=1))
        expected = _expected_hessian(rows, nodes.take(rows.groups), base, mass, model.root_slopes)
        hessian += gather(model.positions(rows), expected, len(gradient))
    return Total(float(integral.values @ model.levels[0].weights), gradient, hessian)


def _scores_at_nodes(
    model: GroupedModel, nodes: Nodes, integral: Integral
) -> tuple[Floats, Floats]:
    """The lowest groups' scores (parameters, G, K), and derivatives by the effects, (Q, G, K)."""
    n_nodes, n_groups = integral.joint[-1].shape
    size = len(model.parameters)
    scores = np.zeros((size + len(model.root), n_groups, n_nodes))
    for rows, gradient in zip(model.rows, integral.gradients, strict=True):
        for index, positions, design in _designs(rows, size):
            sums = _grouping(rows.block.weighted(design), rows.groups, n_groups) @ gradient[index].T
            for position, part in zip(positions, sums.reshape(-1, n_groups, n_nodes), strict=True):
                scores[position] += part
    scores, by_effect = scores[:size], scores[size:]
    paths = nodes.paths().swapaxes(1, 2).copy()
    for position, slopes in zip(model.root_positions, model.root_slopes, strict=True):
        scores[position] += np.einsum("agk,agk->gk", by_effect, np.tensordot(slopes, paths, 1))
    return scores, by_effect


def _designs(rows: GroupedRows, n_parameters: int) -> Iterator[tuple[int, Integers, Floats]]:
    """For each input: its index, what it is linear in (effects after parameters), and how."""
    block, effects = rows.block, rows.effects
    for index, linear in enumerate(block.linear_inputs):
        moving = effects.dimensions == index
        positions = np.append(linear.positions, n_parameters + effects.columns[moving])
        yield index, positions, np.vstack([linear.design, effects.design[moving]])
    for index, position in enumerate(block.errors.positions, len(block.linear_inputs)):
        yield index, np.array([position]), np.ones((1, len(rows.groups)))


def _grouping(design: Floats, groups: Integers, n_groups: int) -> csc_array:
    """The matrix, (columns of the design times G, n), that multiplies by each and sums by group."""
    width, n_rows = design.shape
    places = groups[:, None] + n_groups * np.arange(width)
    contents = design.T.ravel(), places.ravel(), width * np.arange(n_rows + 1)
    return csc_array(contents, shape=(width * n_groups, n_rows))


def _score_moments(
    model: GroupedModel, scores: Floats, conditional: list[Floats], masses: list[Floats]
) -> tuple[Floats, Floats]:
    """The gradient, and the sum over all levels of the scores' posterior variances."""
    size = len(scores)
    variance = np.zeros((size, size))
    for depth in reversed(range(len(masses))):
        share = conditional[depth].transpose(2, 0, 1)
        scores = scores.reshape(size, *share.shape)
        mean = np.einsum("pgak,gak->pga", scores, share)
        scores -= mean[..., None]
        centred = scores.reshape(size, -1)
        variance += (centred * masses[depth].T.ravel()) @ centred.T
        if depth:
            scores = model.sum_by_parent(mean, depth, axis=1)
    return mean[:, :, 0] @ model.levels[0].weights, variance


def _root_curvature(model: GroupedModel, by_root: Floats) -> Floats:
    """The part of E[H] that comes of the root, whose gradient is `by_root`, not being linear."""
    changes = []
    for position in model.root_positions:
        moved = model.parameters.copy()
        moved[position] += _STEP
        changes.append(joint_root(model.levels, moved)[1] - model.root_slopes)
    curvature = np.tensordot(np.array(changes), by_root, 2) / _STEP
    return gather(model.root_positions, curvature, len(model.parameters))


def _expected_hessian(
    rows: GroupedRows, nodes: Nodes, base: Floats, mass: Floats, root_slopes: Floats
) -> Floats:
    """The rest of E[H], by the parameters of ``rows.scores``: one difference for each input."""
    effects, linear_inputs = rows.effects, rows.block.linear_inputs
    columns, paths = [], nodes.paths()
    by_covariance = np.zeros((len(rows.block.positions) + len(root_slopes), len(root_slopes)))
    for index, unit in enumerate(rows.units):
        step = _STEP * unit
        change = rows.at_nodes(nodes, 2, (index, step))[1] - base
        change *= mass / step
        design = (
            linear_inputs[index].design if index < len(linear_inputs) else np.ones_like(mass[:1])
        )
        columns.append(rows.scores(nodes, change, root_slopes) @ design.T)
        moving = effects.dimensions == index
        for b in np.flatnonzero(root_slopes[:, effects.columns[moving]].any(axis=(0, 1))):
            by_entry = rows.scores(nodes, change * paths[b], root_slopes) @ effects.design[moving].T
            by_covariance += by_entry @ root_slopes[:, effects.columns[moving], b].T
    return np.hstack([*columns, by_covariance])
