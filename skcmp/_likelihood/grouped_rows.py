"""A block's rows as functions of their groups' standardised random effects, u."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._likelihood.block import Block, EffectDesign
from skcmp._likelihood.nodes import Nodes
from skcmp._likelihood.rows import evaluate_rows, input_units
from skcmp.normal._rule import Rule

#: In natural units. This curvature only places nodes, and must be smooth enough to difference.
_CURVATURE_STEP = 1e-4
#: Rows times nodes in one call: enough to hide Python's overhead, few enough to stay in cache.
_ROWS_AT_ONCE = 16_384


class GroupedRows:
    """The n rows of `block`, sorted by their lowest-level `groups`, at one value of the parameters.

    The Q effects are ``root @ u``. They move the D linear inputs `moved` by ``loading @ u``, where
    `loading` is (D, Q, n).
    """

    def __init__(
        self, block: Block, groups: Integers, parameters: Floats, root: Floats, rule: Rule
    ) -> None:
        self.block, self.groups, self.rule = block, groups, rule
        self.inputs, self.shared = block.inputs(parameters), parameters[block.errors.positions]
        self.effects = block.effects or EffectDesign(groups[:0], groups[:0], self.inputs[:0])
        self.moved, self._moved_by = np.unique(self.effects.dimensions, return_inverse=True)
        self.loading = np.zeros((len(self.moved), len(root), len(groups)))
        for place, column, design in zip(
            self._moved_by, self.effects.columns, self.effects.design, strict=True
        ):
            self.loading[place] += root[column, :, None] * design
        self._starts = np.flatnonzero(np.diff(groups, prepend=-1))
        #: The groups that have rows here: an index for the last axis of `sum_by_group`.
        self.present = groups[self._starts]

    @cached_property
    def units(self) -> list[Floats]:
        """The natural size of a change in each linear input, and then in each shared parameter."""
        by_input, by_shared = input_units(self.block, self.inputs, self.shared)
        return [*by_input, *by_shared]

    def sum_by_group(self, values: Floats) -> Floats:
        """Weighted sums along the last axis, for the groups that are `present`."""
        return np.add.reduceat(self.block.weighted(values), self._starts, axis=-1)

    def derivatives_by_path(self, paths: Floats) -> tuple[Floats, Floats, Floats]:
        """At the groups' `paths` (Q, G), the rows' log likelihoods (n,), and their slopes (Q, n)
        and curvatures (Q, Q, n) in u."""
        inputs, loading = self.inputs.copy(), self.loading
        inputs[self.moved] += (loading * paths.take(self.groups, axis=1)).sum(axis=1)

        def at(values: Floats) -> tuple[Floats, Floats]:
            value, by_input = evaluate_rows(self.block, values, self.shared, self.rule, 1)
            return value, np.einsum("dqn,dn->qn", loading, by_input[self.moved])

        value, slope = at(inputs)
        curvature = np.zeros((len(slope), *slope.shape))
        for index, by_path in zip(self.moved, loading, strict=True):
            stepped, step = inputs.copy(), _CURVATURE_STEP * self.units[index]
            stepped[index] += step
            curvature += by_path[:, None] * ((at(stepped)[1] - slope) / step)
        return value, slope, curvature

    def at_nodes(
        self, nodes: Nodes, order: int, move: tuple[int, Floats] | None = None
    ) -> tuple[Floats, Floats]:
        """At the rows' `nodes`: log likelihoods (K, n), and derivatives (inputs + shared, K, n).

        A `move` is the index of an input or shared parameter, and a step to take in it first.
        """
        inputs, shared = self._stepped(*move) if move else (self.inputs, self.shared)
        n_nodes, (n_linear, n_rows) = nodes.standard.shape[1], inputs.shape
        shifts = np.einsum("dqn,qrn->drn", self.loading, nodes.affine)
        n_parts = -(-n_nodes * n_rows // _ROWS_AT_ONCE)
        width = -(-n_nodes // n_parts)
        values = np.empty((n_nodes, n_rows))
        gradient = np.empty((n_linear + len(shared) if order else 0, n_nodes, n_rows))
        repeated = self.block.repeated(width)
        for start in range(0, n_nodes, width):
            part = slice(min(start, n_nodes - width), min(start + width, n_nodes))
            shifted = np.repeat(inputs[:, None], width, axis=1)
            for index, shift in zip(self.moved, nodes.evaluate(shifts, part), strict=True):
                shifted[index] += shift
            shifted = shifted.reshape(n_linear, -1)
            value, by_input = evaluate_rows(repeated, shifted, shared, self.rule, order)
            values[part] = value.reshape(width, n_rows)
            gradient[:, part] = by_input.reshape(len(gradient), width, n_rows)
        return values, gradient

    def _stepped(self, index: int, step: Floats) -> tuple[Floats, Floats]:
        inputs, shared = self.inputs.copy(), self.shared.copy()
        if index < len(inputs):
            inputs[index] += step
        else:
            shared[index - len(inputs)] += step
        return inputs, shared

    def scores(self, nodes: Nodes, gradient: Floats, root_slopes: Floats) -> Floats:
        """Sum derivatives (inputs + shared, K, n) over the nodes, and chain them to parameters.

        These are the block's and then those behind `root_slopes`, the derivatives of the root,
        (parameters, Q, Q).
        """
        by_path = nodes.sum_times_paths(gradient[self.moved])
        by_entry = by_path[self._moved_by] * self.effects.design[:, None]
        by_covariance = np.tensordot(root_slopes[:, self.effects.columns], by_entry, 2)
        return np.concatenate([self.block.scores(gradient.sum(axis=1)), by_covariance])
