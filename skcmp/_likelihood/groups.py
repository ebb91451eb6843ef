"""Random effects: the rows' likelihood, integrated over nested groups by adaptive quadrature.

Nodes are centred and scaled by the normal approximation to each group's posterior, given its
ancestors' nodes. Where every outcome is seen exactly, that approximation is the posterior itself,
and the smallest rule is exact. A score is the posterior mean of the score given the effects.
See (5) in docs/mathematics.md.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from skcmp._common import Floats, Integers
from skcmp._likelihood import quadrature
from skcmp._likelihood.block import Accuracy, Block
from skcmp._likelihood.chunk import Total, Units
from skcmp._likelihood.hierarchy import Level, Posterior, newton_step, paths
from skcmp._likelihood.rows import evaluate_rows, input_units, planned

_CURVATURE_STEP = 1e-4
_HESSIAN_STEP = 1e-5
_MODE_TOLERANCE = 1e-2
_MOST_MODE_STEPS = 60
_ROWS_AT_ONCE = 16_384


class Integral(NamedTuple):
    """Log likelihoods of the top groups, and for each level: u at its nodes, (paths, groups,
    effects so far), and the nodes' posterior probabilities, (paths, groups)."""

    values: Floats
    nodes: list[Floats]
    probabilities: list[Floats]


@dataclass(frozen=True, eq=False)
class GroupChunk:
    """Whole top-level groups. With the rows sorted by group, block b holds those at `places[b]`,
    and `group` is each one's lowest-level group. `exact` says that nothing is censored."""

    blocks: tuple[Block, ...]
    places: tuple[Integers, ...]
    group: Integers
    levels: tuple[Level, ...]
    exact: bool

    def total(self, parameters: Floats, accuracy: Accuracy) -> Total:
        evaluation = _Evaluation(self, parameters, accuracy)
        return evaluation.total(evaluation.adapt())

    def units(self, parameters: Floats, accuracy: Accuracy, order: int) -> Iterator[Units]:
        evaluation = _Evaluation(self, parameters, accuracy)
        yield evaluation.units(evaluation.adapt(), order)

    def hessian(self, parameters: Floats, accuracy: Accuracy, basis: Floats) -> Total:
        """The Hessian times `basis`, by differences of the gradient, all from the same modes."""
        modes = [posterior.mode for posterior in _Evaluation(self, parameters, accuracy).adapt()]

        def total_at(point: Floats) -> Total:
            evaluation = _Evaluation(self, point, accuracy)
            return evaluation.total(evaluation.step(modes)[0])

        base = total_at(parameters)
        moved = [total_at(parameters + _HESSIAN_STEP * column).gradient for column in basis.T]
        change = np.array(moved).reshape(basis.T.shape) - base.gradient
        return Total(base.value, base.gradient, change.T / _HESSIAN_STEP)

    def reweighted(self, multipliers: Floats) -> GroupChunk:
        top = self.levels[0]
        top = replace(top, weights=top.weights * multipliers[top.ids])
        return replace(self, levels=(top, *self.levels[1:]))

    def effects(
        self, parameters: Floats, accuracy: Accuracy
    ) -> list[tuple[Integers, Floats, Floats]]:
        """For each level: the groups' ids, and their effects' posterior means and sds."""
        evaluation = _Evaluation(self, parameters, accuracy)
        integral = evaluation.integrate(evaluation.adapt(), 0)[0]
        answer = []
        for level, nodes, probability in zip(self.levels, *integral[1:], strict=True):
            effects = nodes[:, :, -level.covariance.size :] @ level.covariance.root(parameters)[0].T
            mean = np.einsum("kg,kgq->gq", probability, effects)
            variance = np.einsum("kg,kgq->gq", probability, (effects - mean) ** 2)
            answer.append((level.ids, mean, np.sqrt(np.maximum(variance, 0))))
        return answer


class _Evaluation:
    """One chunk at one value of the parameters."""

    def __init__(self, chunk: GroupChunk, parameters: Floats, accuracy: Accuracy) -> None:
        self.chunk, self.levels = chunk, chunk.levels
        self.parameters, self.accuracy = parameters, accuracy
        self.blocks = [planned(block, accuracy) for block in chunk.blocks]
        self.inputs = [block.inputs(parameters) for block in self.blocks]
        self.groups = [chunk.group[places] for places in chunk.places]
        self.roots = [level.covariance.root(parameters) for level in self.levels]
        self.root = block_diag(*(root for root, _ in self.roots))

    def adapt(self) -> list[Posterior]:
        """Find the posterior modes by Newton's method, with short steps if it does not settle."""
        modes = [np.zeros((len(level.ids), level.covariance.size)) for level in self.levels]
        for count in range(_MOST_MODE_STEPS):
            posteriors, length = self.step(modes)
            if self.chunk.exact or not length > _MODE_TOLERANCE:
                break
            share = 1.0 if count < 12 else 0.5
            modes = [
                old + share * (new.mode - old) for old, new in zip(modes, posteriors, strict=True)
            ]
        return posteriors

    def step(self, modes: list[Floats]) -> tuple[list[Posterior], float]:
        effects = self.root @ paths(self.levels, modes).T
        size, n_rows = len(effects), len(self.chunk.group)
        score, information = np.zeros((size, n_rows)), np.zeros((size, size, n_rows))
        for index, (block, places) in enumerate(zip(self.blocks, self.chunk.places, strict=True)):
            if block.effects is not None:
                columns, design = block.effects.columns, block.effects.design
                slope, curvature = self._derivatives(index, effects)
                score[columns[:, None], places] = block.weighted(design * slope)
                by_pair = block.weighted(design * design[:, None] * curvature)
                information[columns[:, None, None], columns[:, None], places] = -by_pair
        starts = self.levels[-1].starts
        score = np.add.reduceat(score, starts, axis=1).T @ self.root
        information = np.moveaxis(np.add.reduceat(information, starts, axis=2), 2, 0)
        return newton_step(self.levels, modes, score, self.root.T @ information @ self.root)

    def _derivatives(self, index: int, effects: Floats) -> tuple[Floats, Floats]:
        """A block's first and second derivatives by the index that each of its effects moves."""
        block, rule = self.blocks[index], self.accuracy.rule
        assert block.effects is not None
        inputs, shared = (
            self._shifted(index, effects[:, None]),
            self.parameters[block.errors.positions],
        )
        dimensions = block.effects.dimensions
        slope = evaluate_rows(block, inputs, shared, rule, 1)[1][dimensions]
        units = input_units(block, inputs, shared)[0]
        curvature = np.empty((len(dimensions), *slope.shape))
        for dimension in np.unique(dimensions):
            moved, step = inputs.copy(), _CURVATURE_STEP * units[dimension]
            moved[dimension] += step
            change = evaluate_rows(block, moved, shared, rule, 1)[1][dimensions] - slope
            curvature[dimensions == dimension] = change / step
        return slope, curvature

    def _shifted(self, index: int, effects: Floats) -> Floats:
        """A block's inputs at K values of the effects, (effects, K, groups), as (channels, K n)."""
        inputs = np.repeat(self.inputs[index][:, None], effects.shape[1], axis=1)
        own = self.blocks[index].effects
        if own is not None:
            for column, dimension, design in zip(
                own.columns, own.dimensions, own.design, strict=True
            ):
                inputs[dimension] += design * effects[column].take(self.groups[index], axis=1)
        return inputs.reshape(len(inputs), -1)

    def _rule(self, level: Level, depth: int) -> tuple[Floats, Floats]:
        """Standard nodes (K, groups or 1, effects), and their weights."""
        size, accuracy = level.covariance.size, self.accuracy
        if self.chunk.exact:
            nodes, weights = quadrature.cubic_rule(size)
        elif accuracy.effect_draws is not None:
            keys = (level.ids + (depth + 1 << 48)).astype(np.uint64)
            return quadrature.draws(size, accuracy.effect_draws, accuracy.rule, keys)
        else:
            sizes = [level.covariance.size for level in self.levels]
            nodes, weights = quadrature.grid(
                size, quadrature.points_per_dimension(accuracy.points, sizes)
            )
        return nodes[:, None], weights

    def _nodes(self, posteriors: list[Posterior]) -> list[tuple[Floats, Floats, Floats]]:
        """For each level: the paths' u, the rule's weights, and log(prior / approximation)."""
        away: Floats = np.zeros((1, 1, 0))
        answer, centre = [], np.zeros((1, 0))
        for depth, (level, (mode, gain, root)) in enumerate(
            zip(self.levels, posteriors, strict=True)
        ):
            standard, weights = self._rule(level, depth)
            above = away[:, None, level.parent]
            own = (gain * above[..., None, :]).sum(-1) + (root * standard[..., None, :]).sum(-1)
            log_root = np.linalg.slogdet(root)[1] if mode.shape[1] > 1 else np.log(root[:, 0, 0])
            ratio = 0.5 * ((standard**2).sum(-1) - ((mode + own) ** 2).sum(-1)) + log_root
            above = np.broadcast_to(above, (*own.shape[:3], above.shape[-1]))
            away = np.concatenate([above, own], axis=-1)
            away = away.reshape(-1, *away.shape[2:])
            centre = np.hstack([centre[level.parent], mode])
            answer.append((centre + away, weights, ratio))
        return answer

    def integrate(self, posteriors: list[Posterior], order: int) -> tuple[Integral, list[Floats]]:
        """The integral, and each block's derivatives at the nodes, (inputs, K, n)."""
        nodes = self._nodes(posteriors)
        effects = np.ascontiguousarray(np.moveaxis(nodes[-1][0] @ self.root.T, 2, 0))
        values, gradients = np.zeros((effects.shape[1], len(self.chunk.group))), []
        for index, places in enumerate(self.chunk.places):
            values[:, places], gradient = self._at_nodes(index, effects, order)
            gradients.append(gradient)
        conditional = []
        for level, (_, weights, ratio) in zip(self.levels[::-1], nodes[::-1], strict=True):
            terms = np.add.reduceat(values, level.starts, axis=1).reshape(ratio.shape) + ratio
            peak = terms.max(axis=1, keepdims=True)
            terms = weights[:, None] * np.exp(terms - peak)
            mass = terms.sum(axis=1, keepdims=True)
            conditional.append(terms / mass)
            own = (peak + np.log(mass))[:, 0]
            values = own * level.weights
        probabilities = [np.ones((1, 1))]
        for level, share in zip(self.levels, conditional[::-1], strict=True):
            joint = probabilities[-1][:, None, level.parent] * share
            probabilities.append(joint.reshape(-1, len(level.ids)))
        return Integral(own[0], [u for u, _, _ in nodes], probabilities[1:]), gradients

    def _at_nodes(self, index: int, effects: Floats, order: int) -> tuple[Floats, Floats]:
        block, shared = self.blocks[index], self.parameters[self.blocks[index].errors.positions]
        n_nodes, n_rows = effects.shape[1], len(block.rows)
        width = -(-n_nodes // -(-n_nodes * n_rows // _ROWS_AT_ONCE))
        values = np.empty((n_nodes, n_rows))
        gradient = np.empty(
            (len(block.linear_inputs) + len(shared) if order else 0, n_nodes, n_rows)
        )
        repeated = block.repeated(width)
        for start in range(0, n_nodes, width):
            part = slice(min(start, n_nodes - width), min(start + width, n_nodes))
            inputs = self._shifted(index, effects[:, part])
            value, by_input = evaluate_rows(repeated, inputs, shared, self.accuracy.rule, order)
            values[part] = value.reshape(width, n_rows)
            gradient[:, part] = by_input.reshape(len(gradient), width, n_rows)
        return block.weighted(values), gradient

    def total(self, posteriors: list[Posterior]) -> Total:
        units = self.units(posteriors, 2)
        return Total(float(units.values @ units.weights), units.scores @ units.weights)

    def units(self, posteriors: list[Posterior], order: int) -> Units:
        integral, gradients = self.integrate(posteriors, order)
        top, size = self.levels[0], len(self.parameters)
        scores = np.zeros((size if order else 0, len(top.ids)))
        owner, weight = np.arange(len(top.ids)), np.ones(len(top.ids))
        for level in self.levels[1:]:
            owner, weight = owner[level.parent], weight[level.parent] * level.weights
        for index, gradient in enumerate(gradients if order else []):
            groups = self.groups[index]
            probability = (integral.probabilities[-1] * weight).take(groups, axis=1)
            gradient *= self.blocks[index].weighted(probability)
            for positions, by_row in self._row_scores(index, gradient, integral.nodes[-1]):
                starts = np.flatnonzero(np.diff(owner[groups], prepend=-1))
                place = (positions[:, None], owner[groups[starts]])
                np.add.at(scores, place, np.add.reduceat(by_row, starts, axis=1))
        return Units(top.ids, top.weights, integral.values, np.arange(size), scores)

    def _row_scores(
        self, index: int, gradient: Floats, nodes: Floats
    ) -> Iterator[tuple[Integers, Floats]]:
        """Positions and scores, from derivatives already weighted by posterior probabilities."""
        block = self.blocks[index]
        yield block.positions, block.scores(gradient.sum(axis=1))
        if block.effects is None:
            return
        start = 0
        for level, (root, slopes) in zip(self.levels, self.roots, strict=True):
            by_root = np.zeros((*root.shape, len(block.rows)))
            u = np.moveaxis(nodes[:, :, start : start + len(root)], 2, 0).take(
                self.groups[index], axis=2
            )
            for column, dimension, design in zip(
                block.effects.columns, block.effects.dimensions, block.effects.design, strict=True
            ):
                if start <= column < start + len(root):
                    by_root[column - start] = design * np.einsum(
                        "kn,qkn->qn", gradient[dimension], u
                    )
            yield level.covariance.positions, np.tensordot(slopes, by_root, 2)
            start += len(root)
