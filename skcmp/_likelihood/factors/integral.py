"""Some rows' integrals over the factors, and their derivatives.

Derivatives are expectations over each row's posterior. With S the score given the factors, the
row's score is E[S], and its Hessian is E[dS] + Var[S] (Louis 1982). They are first taken by
*columns*: the parameters that the bounds read, then each outcome's log s, then each w.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._likelihood.block import Accuracy
from skcmp._likelihood.chunk import gather
from skcmp._likelihood.factors.integrand import FactorIntegrand, Terms
from skcmp._likelihood.factors.loadings import Loadings
from skcmp._likelihood.factors.outcome import OutcomeBlock
from skcmp._likelihood.factors.posterior import posterior_of

#: Where all outcomes are exact the posterior is normal, and these points are exact for Var[S].
_POINTS_IF_NORMAL = 5
#: Nodes whose scores are multiplied at once: enough for a matrix product to run at full speed.
_NODES_IN_A_PRODUCT = 512


@dataclass(frozen=True, eq=False)
class OutcomeBlocks:
    """The blocks of J outcomes on `n_rows` rows, and the positions (J, K) of their `loadings`.

    The blocks read each outcome's log s from J places that follow the `n_parameters`.
    """

    parts: tuple[OutcomeBlock, ...]
    loadings: Integers
    n_rows: int
    n_parameters: int

    @cached_property
    def _readers(self) -> Integers:
        """For each parameter and log s, the outcome that reads it, or -1."""
        readers = np.append(np.full(self.n_parameters, -1), np.arange(len(self.loadings)))
        for part in self.parts:
            readers[part.block.positions] = part.outcome
        return readers

    @cached_property
    def _read(self) -> Integers:
        return np.flatnonzero(self._readers >= 0)

    @cached_property
    def owners(self) -> Integers:
        """The outcome of each column before the w's."""
        return self._readers[self._read]

    @cached_property
    def columns(self) -> list[Integers]:
        """For each part, the column of each of its block's positions."""
        return [np.searchsorted(self._read, part.block.positions) for part in self.parts]

    @cached_property
    def positions(self) -> Integers:
        """The parameters that the likelihood depends on, with the loadings last."""
        return np.append(self._read[: -len(self.loadings)], self.loadings)

    def by_column(self, by_input: Iterable[Floats]) -> Floats:
        """Derivatives (n, columns before the w's), from each part's by its inputs."""
        answer = np.zeros((len(self.owners), self.n_rows))
        for part, columns, slopes in zip(self.parts, self.columns, by_input, strict=True):
            for column, values in zip(columns, part.block.scores(slopes), strict=True):
                answer[column, part.places] += values
        return np.ascontiguousarray(answer.T)


class FactorIntegral:
    """`values` are the rows' log likelihoods."""

    def __init__(self, outcomes: OutcomeBlocks, parameters: Floats, accuracy: Accuracy) -> None:
        self.outcomes, self.parts = outcomes, outcomes.parts
        self.loadings = Loadings(parameters[outcomes.loadings])
        self.parameters = np.append(parameters, self.loadings.log_s)
        self.bounds = [part.standardise(part.block.inputs(self.parameters)) for part in self.parts]
        self.integrand, log_jacobian = self._integrand(accuracy)
        is_normal = all(part.box.n_exact for part in self.parts)
        points = _POINTS_IF_NORMAL if is_normal else accuracy.points
        self.posterior = posterior_of(self.integrand, points)
        self.values = self.posterior.log_integral + log_jacobian

    def _integrand(self, accuracy: Accuracy) -> tuple[FactorIntegrand, Floats]:
        """And the rest of each row's log likelihood: minus infinity if an outcome is impossible."""
        shape = self.outcomes.n_rows, len(self.outcomes.loadings)
        lower, upper = np.full(shape, -np.inf), np.full(shape, np.inf)
        exact, rest = np.zeros(shape, dtype=bool), np.zeros(shape[0])
        for part, bounds in zip(self.parts, self.bounds, strict=True):
            cells = part.places, part.outcome
            lower[cells], upper[cells], exact[cells] = bounds.lower, bounds.upper, part.box.n_exact
            rest[part.places] += bounds.log_jacobian
        impossible = ~np.where(exact, np.isfinite(lower), lower < upper)
        lower[impossible], upper[impossible], exact[impossible] = -np.inf, np.inf, False
        rest[impossible.any(axis=1)] = -np.inf
        return FactorIntegrand(lower, upper, exact, self.loadings.slopes, accuracy.rule), rest

    def scores(self) -> Floats:
        """Each row's derivatives by ``outcomes.positions``, (n, positions)."""
        return self.loadings.pull_back(self._column_scores)

    @cached_property
    def _column_scores(self) -> Floats:
        by_input = (
            bounds.chain(*self._mean_slopes_of(part))
            for part, bounds in zip(self.parts, self.bounds, strict=True)
        )
        by_slope = -self._mean_slopes[:, 2:].swapaxes(1, 2).reshape(self.outcomes.n_rows, -1)
        return np.hstack([self.outcomes.by_column(by_input), by_slope])

    def hessian(self, weights: Floats) -> Floats:
        """The weighted sum of the rows' second derivatives by ``outcomes.positions``."""
        by_column = self._variance_of_scores(weights)
        self._add_mean_curvature(weights, by_column)
        return self.loadings.hessian(weights @ self._column_scores, by_column)

    def _mean(self, products: Callable[[Terms, Floats], Sequence[Floats]]) -> Floats:
        """The posterior means (n, m, J) of m `products` of the terms and the factors (K, N, 1)."""
        _, rows, factors, shares = self.posterior
        sums, owners = [], []
        for batch in self.integrand.batches(len(rows)):
            terms = self.integrand.terms(rows[batch], factors[batch] @ self.loadings.slopes.T)
            starts = np.flatnonzero(np.diff(rows[batch], prepend=-1))
            by_node = np.array(products(terms, factors[batch].T[:, :, None]))
            by_node *= shares[batch, None]
            sums.append(np.add.reduceat(by_node, starts, axis=1))
            owners.append(rows[batch][starts])
        starts = np.flatnonzero(np.diff(np.concatenate(owners), prepend=-1))
        return np.add.reduceat(np.concatenate(sums, axis=1), starts, axis=1).swapaxes(0, 1)

    @cached_property
    def _mean_slopes(self) -> Floats:
        """By a shift, by the lower end, and by a shift times each factor; (n, 2 + K, J)."""
        return self._mean(
            lambda terms, f: [terms.by_shift, terms.by_lower_end, *terms.by_shift * f]
        )

    def _mean_slopes_of(self, part: OutcomeBlock) -> tuple[Floats, Floats]:
        by_shift, by_lower_end = self._mean_slopes[part.places, :2, part.outcome].T
        return by_shift, by_lower_end

    def _variance_of_scores(self, weights: Floats) -> Floats:
        """Var[S], summed over the rows. A Jacobian's part in S does not vary."""
        (_, rows, factors, shares), owners = self.posterior, self.outcomes.owners
        d_shift = self.outcomes.by_column(bounds.d_shift for bounds in self.bounds)
        d_lower_end = self.outcomes.by_column(bounds.d_lower_end for bounds in self.bounds)
        size = len(owners) + self.loadings.values.size
        variance, roots = np.zeros((size, size)), np.sqrt(shares * weights[rows])[:, None]
        for start in range(0, len(rows), _NODES_IN_A_PRODUCT):
            batch = slice(start, start + _NODES_IN_A_PRODUCT)
            terms = self.integrand.terms(rows[batch], factors[batch] @ self.loadings.slopes.T)
            means, root = self._mean_slopes[rows[batch]], roots[batch]
            by_bounds = ((terms.by_shift - means[:, 0]) * root)[:, owners] * d_shift[rows[batch]]
            if self.integrand.has_intervals:
                by_end = (terms.by_lower_end - means[:, 1]) * root
                by_bounds += by_end[:, owners] * d_lower_end[rows[batch]]
            by_slope = means[:, 2:] - factors[batch, :, None] * terms.by_shift[:, None]
            scores = np.hstack([by_bounds, by_slope.swapaxes(1, 2).reshape(len(root), -1) * root])
            variance += scores.T @ scores
        return variance

    def _add_mean_curvature(self, weights: Floats, hessian: Floats) -> None:
        """Add E[dS], in which no two outcomes meet."""
        n_factors = self.loadings.values.shape[1]
        curvatures = self._mean(self._curvatures) * weights[:, None, None]
        by_move = np.zeros((len(weights), 2 + n_factors, 2 + n_factors, curvatures.shape[2]))
        first, second = self._pairs_of_moves
        by_move[:, first, second] = by_move[:, second, first] = curvatures
        for part, bounds, columns in zip(
            self.parts, self.bounds, self.outcomes.columns, strict=True
        ):
            count, block = len(columns), part.block
            jacobian = np.zeros((len(part.places), 2 + n_factors, count + n_factors))
            jacobian[:, 0, :count] = block.scores(bounds.d_shift).T
            jacobian[:, 1, :count] = block.scores(bounds.d_lower_end).T
            jacobian[:, 2:, count:] = -np.eye(n_factors)
            moved = by_move[part.places, :, :, part.outcome] @ jacobian
            local = np.tensordot(jacobian, moved, axes=([0, 1], [0, 1]))
            slopes = self._mean_slopes_of(part)
            local[:count, :count] += part.curvature(self.parameters, weights[part.places], *slopes)
            of_slopes = len(self.outcomes.owners) + n_factors * part.outcome + np.arange(n_factors)
            places, repeats = np.unique(np.append(columns, of_slopes), return_inverse=True)
            hessian[np.ix_(places, places)] += gather(repeats, local, len(places))

    @cached_property
    def _pairs_of_moves(self) -> tuple[Integers, Integers]:
        """Of the moves of `_mean_slopes`; without the lower end's if no outcome has two ends."""
        first, second = np.triu_indices(2 + self.loadings.values.shape[1])
        kept = self.integrand.has_intervals | ((first != 1) & (second != 1))
        return first[kept], second[kept]

    def _curvatures(self, terms: Terms, factors: Floats) -> list[Floats]:
        """The second derivatives by each pair of moves."""
        by_ends, sizes = [terms.by_shift_twice], [1.0, 1.0, *factors]
        if self.integrand.has_intervals:
            by_ends += terms.second_by_lower_end()
        pairs = zip(*(moves.tolist() for moves in self._pairs_of_moves), strict=True)
        return [by_ends[(a, b).count(1)] * (sizes[a] * sizes[b]) for a, b in pairs]
