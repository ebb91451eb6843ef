"""A piece of work under random effects: whole top-level groups, and how they are integrated."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._likelihood import quadrature
from skcmp._likelihood.block import Accuracy, Block
from skcmp._likelihood.chunk import Total, Units
from skcmp._likelihood.group_hessian import louis_hessian
from skcmp._likelihood.group_integral import GroupedModel
from skcmp._likelihood.hessian import count_inputs
from skcmp._likelihood.hierarchy import Level, Posterior
from skcmp._likelihood.memory import Memory
from skcmp._likelihood.nodes import LevelRule, adapted_rules

#: Along a direction of the caller's basis. The gradient has the noise of a differenced curvature.
_HESSIAN_STEP = 1e-5
#: Louis's identity needs at least this many points in each dimension.
_FEWEST_LOUIS_POINTS = 4
#: It also holds every group's scores at every node: at most this many numbers, 256 MB.
_MOST_LOUIS_SCORES = 2**25
#: Its work in gradients, as measured: a fixed part, and a part for each input and each parameter.
_LOUIS_COST, _LOUIS_COST_PER_INPUT, _LOUIS_COST_PER_PARAMETER = 1.5, 0.7, 0.1
#: A group's key has its level above this many bits of its id, so that no two draw alike.
_ID_BITS = 48


@dataclass(frozen=True, eq=False)
class GroupChunk:
    """Whole top-level groups. With the rows sorted by group, block b holds those at `places[b]`,
    and `group` is each one's lowest-level group. `exact` says that the posteriors are normal."""

    blocks: tuple[Block, ...]
    places: tuple[Integers, ...]
    group: Integers
    levels: tuple[Level, ...]
    exact: bool
    _last_units: Memory[Units] = field(default_factory=Memory, init=False)
    _last_posteriors: Memory[list[Posterior]] = field(default_factory=Memory, init=False)

    def total(self, parameters: Floats, accuracy: Accuracy) -> Total:
        return _summed(next(self.units(parameters, accuracy, 2)))

    def units(self, parameters: Floats, accuracy: Accuracy, order: int) -> Iterator[Units]:
        def compute() -> Units:
            model, rules = self._adapted(parameters, accuracy)
            return model.units(rules, order)

        yield self._last_units.recall(parameters, accuracy, compute) if order == 2 else compute()

    def hessian(self, parameters: Floats, accuracy: Accuracy, basis: Floats) -> Total:
        """The Hessian times `basis`."""
        if self.hessian_cost(basis.shape[1], accuracy) > basis.shape[1]:
            return self._hessian_by_differences(parameters, accuracy, basis)
        value, gradient, hessian = louis_hessian(*self._adapted(parameters, accuracy))
        return Total(value, gradient, hessian @ basis)

    def hessian_cost(self, n_directions: int, accuracy: Accuracy) -> float:
        """In gradients: that of Louis's identity where it is safe and cheaper than differences.

        It is not safe with draws or few points, which miss the scores' second moments. Nor is it
        with `exact` outcomes, whose effects can be known so well that too many digits cancel.
        """
        sizes = [level.covariance.size for level in self.levels]
        few = quadrature.points_per_dimension(accuracy.points, sizes) < _FEWEST_LOUIS_POINTS
        n_nodes = quadrature.count_nodes(accuracy.points, sizes)
        large = n_directions * len(self.levels[-1].ids) * n_nodes > _MOST_LOUIS_SCORES
        if self.exact or accuracy.effect_draws is not None or few or large:
            return 1 + n_directions
        by_inputs = _LOUIS_COST_PER_INPUT * max(map(count_inputs, self.blocks))
        return min(
            _LOUIS_COST + by_inputs + _LOUIS_COST_PER_PARAMETER * n_directions, 1 + n_directions
        )

    def _hessian_by_differences(
        self, parameters: Floats, accuracy: Accuracy, basis: Floats
    ) -> Total:
        """Each gradient takes one Newton step from the same modes, so that they differ smoothly."""
        posteriors = self._posteriors(self._model(parameters, accuracy), accuracy)
        modes = [posterior.mode for posterior in posteriors]

        def total_at(point: Floats) -> Total:
            model = self._model(point, accuracy)
            return _summed(model.units(self._rules(model.step(modes)[0], accuracy), 2))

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
        model, rules = self._adapted(parameters, accuracy)
        answer = []
        for level, rule, joint in zip(
            self.levels, rules, model.integrate(rules, 0).joint, strict=True
        ):
            root = level.covariance.root(parameters)[0]
            effects = np.tensordot(root, rule.nodes.paths(last=len(root)), 1)
            mean = (joint * effects).sum(axis=1, keepdims=True)
            variance = (joint * (effects - mean) ** 2).sum(axis=1)
            answer.append((level.ids, mean[:, 0].T, np.sqrt(np.maximum(variance, 0)).T))
        return answer

    def _model(self, parameters: Floats, accuracy: Accuracy) -> GroupedModel:
        groups = [self.group[places] for places in self.places]
        return GroupedModel(self.blocks, groups, self.levels, parameters, accuracy)

    def _adapted(
        self, parameters: Floats, accuracy: Accuracy
    ) -> tuple[GroupedModel, list[LevelRule]]:
        model = self._model(parameters, accuracy)
        return model, self._rules(self._posteriors(model, accuracy), accuracy)

    def _posteriors(self, model: GroupedModel, accuracy: Accuracy) -> list[Posterior]:
        def compute() -> list[Posterior]:
            modes = [np.zeros((len(level.ids), level.covariance.size)) for level in self.levels]
            return model.step(modes)[0] if self.exact else model.find_posteriors(modes)

        whatever_the_rule = Accuracy(accuracy.rule, accuracy.anchor)
        return self._last_posteriors.recall(model.parameters, whatever_the_rule, compute)

    def _rules(self, posteriors: list[Posterior], accuracy: Accuracy) -> list[LevelRule]:
        standard = [self._standard_rule(depth, accuracy) for depth in range(len(self.levels))]
        return adapted_rules(self.levels, posteriors, standard)

    def _standard_rule(self, depth: int, accuracy: Accuracy) -> tuple[Floats, Floats]:
        """A level's standard nodes, (effects, k, groups or 1), and their weights."""
        sizes = [level.covariance.size for level in self.levels]
        if self.exact:
            nodes, weights = quadrature.cubic_rule(sizes[depth])
        elif accuracy.effect_draws is not None:
            keys = (self.levels[depth].ids + ((depth + 1) << _ID_BITS)).astype(np.uint64)
            return quadrature.draws(sizes[depth], accuracy.effect_draws, accuracy.rule, keys)
        else:
            points = quadrature.points_per_dimension(accuracy.points, sizes)
            nodes, weights = quadrature.grid(sizes[depth], points)
        return nodes.T[:, :, None], weights


def _summed(units: Units) -> Total:
    return Total(float(units.values @ units.weights), units.scores @ units.weights)
