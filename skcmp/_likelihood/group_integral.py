"""The rows' likelihood, integrated over nested groups' random effects, at one point.

Nodes are centred and scaled by the normal approximation to each group's posterior, given its
ancestors' nodes. Where every outcome is seen exactly, that approximation is the posterior itself,
and the smallest rule is exact. A score is the posterior mean of the score given the effects.
See (5) in docs/mathematics.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._likelihood.block import Accuracy, Block
from skcmp._likelihood.chunk import Units
from skcmp._likelihood.grouped_rows import GroupedRows
from skcmp._likelihood.hierarchy import Level, Posterior, newton_step, paths
from skcmp._likelihood.nodes import LevelRule
from skcmp._likelihood.rows import planned

#: In posterior sds. The last Newton step is still taken, which leaves about the square of this.
_MODE_TOLERANCE = 1e-2
#: Under a log link, Newton's method comes down from too high a mean by a factor of e at each step.
_MOST_MODE_STEPS = 100
#: A step that lowers a group's log posterior by more than rounding is cut to this share.
_ROUNDING, _BACKTRACK = 1e-9, 0.3


class Integral(NamedTuple):
    """The top groups' log likelihoods, and what was found on the way to them.

    For each level, `conditional` (ancestors' nodes, k, G) is the posterior probability of a node
    given its ancestors', and `joint` (K, G) that of both. For each block, `gradients` has the rows'
    derivatives at the nodes, (inputs + shared, K, n).
    """

    values: Floats
    conditional: list[Floats]
    joint: list[Floats]
    gradients: list[Floats]


class GroupedModel:
    """Whole top-level groups at one value of the parameters.

    `root` (Q, Q) turns a path into all levels' effects, and `root_slopes` is its derivative by the
    parameters at `root_positions`.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        groups: Sequence[Integers],
        levels: Sequence[Level],
        parameters: Floats,
        accuracy: Accuracy,
    ) -> None:
        self.levels, self.parameters = levels, parameters
        self.root, self.root_slopes = joint_root(levels, parameters)
        self.root_positions = np.concatenate([level.covariance.positions for level in levels])
        self.rows = [
            GroupedRows(planned(block, accuracy), group, parameters, self.root, accuracy.rule)
            for block, group in zip(blocks, groups, strict=True)
        ]

    def find_posteriors(self, modes: list[Floats]) -> list[Posterior]:
        """Newton's method for the posterior modes, from these.

        Each top-level group goes back along a step that lowered its posterior, as one does that
        overshoots an exponential mean, or that starts in a tail which is not concave.
        """
        posteriors, length, heights = self.step(modes)
        modes, targets = list(modes), [posterior.mode for posterior in posteriors]
        for _ in range(_MOST_MODE_STEPS if length > _MODE_TOLERANCE else 0):
            posteriors, length, reached = self.step(targets)
            rose = reached >= heights - _ROUNDING * (1 + np.abs(heights))
            if rose.all() and not length > _MODE_TOLERANCE:
                break
            heights = np.where(rose, reached, heights)
            for depth, level in enumerate(self.levels):
                rose = rose[level.parent] if depth else rose
                shorter = modes[depth] + _BACKTRACK * (targets[depth] - modes[depth])
                modes[depth] = np.where(rose[:, None], targets[depth], modes[depth])
                targets[depth] = np.where(rose[:, None], posteriors[depth].mode, shorter)
        return posteriors

    def step(self, modes: list[Floats]) -> tuple[list[Posterior], float, Floats]:
        """One Newton step from `modes`; the longest move in posterior sds; and the top groups' log
        posteriors at `modes`, but for a constant."""
        at_modes = paths(self.levels, modes).T
        size, n_groups = at_modes.shape
        score, information = np.zeros((n_groups, size)), np.zeros((n_groups, size, size))
        heights = np.zeros(n_groups)
        for rows in self.rows:
            if len(rows.moved):
                value, slope, curvature = rows.derivatives_by_path(at_modes)
                heights[rows.present] += rows.sum_by_group(value)
                score[rows.present] += rows.sum_by_group(slope).T
                information[rows.present] -= rows.sum_by_group(curvature).T
        for depth in reversed(range(len(modes))):
            heights -= 0.5 * (modes[depth] ** 2).sum(axis=1)
            heights = self.sum_by_parent(heights, depth) if depth else heights
        return *newton_step(self.levels, modes, score, information), heights

    def integrate(self, rules: Sequence[LevelRule], order: int) -> Integral:
        """Sum over the nodes, from the lowest level up."""
        nodes, gradients = rules[-1].nodes, []
        values = np.zeros((nodes.standard.shape[1], len(self.levels[-1].ids)))
        for rows in self.rows:
            by_row, gradient = rows.at_nodes(nodes.take(rows.groups), order)
            values[:, rows.present] += rows.sum_by_group(by_row)
            gradients.append(gradient)
        conditional: list[Floats] = []
        for depth in reversed(range(len(rules))):
            _, weights, log_ratio = rules[depth]
            terms = values.reshape(log_ratio.shape) + log_ratio
            largest = terms.max(axis=1, keepdims=True)
            terms = weights[:, None] * np.exp(terms - largest)
            mass = terms.sum(axis=1, keepdims=True)
            conditional.insert(0, terms / mass)
            values = (largest + np.log(mass))[:, 0]
            if depth:
                values = self.sum_by_parent(values, depth)
        joint = [np.ones((1, 1))]
        for level, share in zip(self.levels, conditional, strict=True):
            joint.append((joint[-1][:, None, level.parent] * share).reshape(-1, len(level.ids)))
        return Integral(values[0], conditional, joint[1:], gradients)

    def sum_by_parent(self, values: Floats, depth: int, axis: int = -1) -> Floats:
        """The weighted sums of the groups at `depth`, along `axis`, within those above them."""
        weighted = np.moveaxis(values, axis, -1) * self.levels[depth].weights
        return np.moveaxis(np.add.reduceat(weighted, self.levels[depth - 1].starts, -1), -1, axis)

    def units(self, rules: Sequence[LevelRule], order: int) -> Units:
        """The top groups' log likelihoods and, unless `order` is 0, their scores."""
        integral, top, size = self.integrate(rules, order), self.levels[0], len(self.parameters)
        scores = np.zeros((size if order else 0, len(top.ids)))
        top_group, weight = np.arange(len(top.ids)), np.ones(len(top.ids))
        for level in self.levels[1:]:
            top_group, weight = top_group[level.parent], weight[level.parent] * level.weights
        for rows, gradient in zip(self.rows, integral.gradients, strict=True) if order else ():
            gradient *= (integral.joint[-1] * weight).take(rows.groups, axis=1)
            by_row = rows.scores(rules[-1].nodes.take(rows.groups), gradient, self.root_slopes)
            places = self.positions(rows)[:, None] * len(top.ids) + top_group[rows.present]
            by_place = np.bincount(places.ravel(), rows.sum_by_group(by_row).ravel(), scores.size)
            scores += by_place.reshape(scores.shape)
        return Units(top.ids, top.weights, integral.values, np.arange(size), scores)

    def positions(self, rows: GroupedRows) -> Integers:
        """The parameter behind each row of ``rows.scores``."""
        return np.concatenate([rows.block.positions, self.root_positions])


def joint_root(levels: Sequence[Level], parameters: Floats) -> tuple[Floats, Floats]:
    """The levels' roots as one block-diagonal matrix, and its derivatives, (parameters, Q, Q)."""
    roots = [level.covariance.root(parameters) for level in levels]
    size = sum(len(root) for root, _ in roots)
    whole, all_slopes, start = np.zeros((size, size)), [], 0
    for root, slopes in roots:
        place = slice(start, start + len(root))
        all_slopes.append(np.zeros((len(slopes), size, size)))
        whole[place, place], all_slopes[-1][:, place, place] = root, slopes
        start = place.stop
    return whole, np.concatenate(all_slopes)
