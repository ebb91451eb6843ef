"""Some rows' integrals over the factors, and their derivatives.

Derivatives are expectations over each row's posterior. With S the score given the factors, the
row's score is E[S], and its Hessian is E[dS] + Var[S] (Louis 1982). Between two outcomes only the
variance is left. Derivatives are first taken by *columns*: the parameters that the bounds read,
then each outcome's log s, then each w.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._likelihood.block import Accuracy
from skcmp._likelihood.chunk import gather
from skcmp._likelihood.factors.integrand import FactorIntegrand
from skcmp._likelihood.factors.invariance import Invariance
from skcmp._likelihood.factors.loadings import Loadings
from skcmp._likelihood.factors.moments import mean_curvatures, mean_scores, variance_roots
from skcmp._likelihood.factors.outcome import OutcomeBlock
from skcmp._likelihood.factors.posterior import FactorPosterior, posteriors

#: Vectors whose outer products are summed at once: enough for that to run at full speed.
_VECTORS_IN_A_PRODUCT = 512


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
    """Each public method makes one pass over the nodes, and first returns the rows' log
    likelihoods. Derivatives are by ``outcomes.positions``."""

    def __init__(self, outcomes: OutcomeBlocks, parameters: Floats, accuracy: Accuracy) -> None:
        self.outcomes, self.parts, self.points = outcomes, outcomes.parts, accuracy.points
        self.loadings = Loadings(parameters[outcomes.loadings])
        self.parameters = np.append(parameters, self.loadings.log_s)
        self.bounds = [part.standardise(part.block.inputs(self.parameters)) for part in self.parts]
        self.integrand, self._rest = self._integrand(accuracy)
        size, n_factors = outcomes.loadings.shape
        self._values = np.empty(outcomes.n_rows)
        self._means = np.empty((outcomes.n_rows, 2 + n_factors, size))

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

    def values(self) -> Floats:
        for posterior in posteriors(self.integrand, self.points, gradient=False):
            self._values[posterior.rows] = posterior.log_integrals
        return self._values + self._rest

    def scores(self) -> tuple[Floats, Floats]:
        """And each row's derivatives, (n, positions)."""
        for _ in self._posteriors():
            pass
        scores = self.loadings.pull_back(self._column_scores())
        return self._values + self._rest, self._invariance.gradients(scores)

    def hessian(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """And the weighted sums of the rows' first and second derivatives."""
        count, n_moves, size = self._means.shape
        curvatures, variance = np.empty((count, n_moves, n_moves, size)), _Variance(self, weights)
        has_intervals = self.integrand.has_intervals
        for posterior in self._posteriors():
            curvatures[posterior.rows] = mean_curvatures(posterior, has_intervals)
            for roots in variance_roots(posterior, self._means[posterior.rows], has_intervals):
                variance.add(*roots)
        curvatures -= self._means[:, :, None] * self._means[:, None]
        curvatures *= weights[:, None, None, None]
        by_column = variance.between_outcomes()
        self._add_within_outcomes(curvatures, weights, by_column)
        slopes = weights @ self._column_scores()
        gradient = self._invariance.gradients(self.loadings.pull_back(slopes[None])[0])
        hessian = self._invariance.hessian(gradient, self.loadings.hessian(slopes, by_column))
        return self._values + self._rest, gradient, hessian

    @cached_property
    def _invariance(self) -> Invariance:
        return Invariance(self.loadings.values, len(self.outcomes.positions))

    def _posteriors(self) -> Iterator[FactorPosterior]:
        """On the way, keep each row's integral, and its mean scores by the outcomes' moves."""
        for posterior in posteriors(self.integrand, self.points, gradient=True):
            self._values[posterior.rows] = posterior.log_integrals
            self._means[posterior.rows] = mean_scores(posterior, self.integrand.has_intervals)
            yield posterior

    def _means_of(self, part: OutcomeBlock) -> tuple[Floats, Floats]:
        """By a shift, and by the lower end."""
        means = self._means[:, :, part.outcome]
        return means[part.places, 0], means[part.places, -1]

    def _column_scores(self) -> Floats:
        by_input = (
            bounds.chain(*self._means_of(part))
            for part, bounds in zip(self.parts, self.bounds, strict=True)
        )
        by_slope = -self._means[:, 1:-1].swapaxes(1, 2).reshape(self.outcomes.n_rows, -1)
        return np.hstack([self.outcomes.by_column(by_input), by_slope])

    def _add_within_outcomes(self, by_move: Floats, weights: Floats, hessian: Floats) -> None:
        """Add each outcome's own block, given the rows' weighted second derivatives `by_move`."""
        n_factors = self.loadings.values.shape[1]
        for part, bounds, columns in zip(
            self.parts, self.bounds, self.outcomes.columns, strict=True
        ):
            count, block = len(columns), part.block
            jacobian = np.zeros((len(part.places), 2 + n_factors, count + n_factors))
            jacobian[:, 0, :count] = block.scores(bounds.d_shift).T
            jacobian[:, 1:-1, count:] = -np.eye(n_factors)
            jacobian[:, -1, :count] = block.scores(bounds.d_lower_end).T
            moved = by_move[part.places, :, :, part.outcome] @ jacobian
            local = np.tensordot(jacobian, moved, axes=([0, 1], [0, 1]))
            slopes = self._means_of(part)
            local[:count, :count] += part.curvature(self.parameters, weights[part.places], *slopes)
            of_slopes = len(self.outcomes.owners) + n_factors * part.outcome + np.arange(n_factors)
            places, repeats = np.unique(np.append(columns, of_slopes), return_inverse=True)
            hessian[np.ix_(places, places)] += gather(repeats, local, len(places))


class _Variance:
    """The weighted sum of the rows' Var[S], by columns. A Jacobian's part in S does not vary."""

    def __init__(self, integral: FactorIntegral, weights: Floats) -> None:
        outcomes, self.roots = integral.outcomes, np.sqrt(weights)[:, None]
        self.owners, (size, n_factors) = outcomes.owners, outcomes.loadings.shape
        self.all_owners = np.append(self.owners, np.repeat(np.arange(size), n_factors))
        self.d_shift = self.roots * outcomes.by_column(b.d_shift for b in integral.bounds)
        self.d_lower_end = None
        if integral.integrand.has_intervals:
            by_end = outcomes.by_column(b.d_lower_end for b in integral.bounds)
            self.d_lower_end = self.roots * by_end
        self.total, self.waiting = np.zeros((len(self.all_owners),) * 2), list[Floats]()

    def add(self, rows: Integers, by_move: Floats) -> None:
        """Of these rows, the `variance_roots`."""
        count, n_vectors, n_moves, size = by_move.shape
        by_bounds = by_move[:, :, 0].take(self.owners, axis=2) * self.d_shift[rows, None]
        if self.d_lower_end is not None:
            by_bounds += by_move[:, :, -1].take(self.owners, axis=2) * self.d_lower_end[rows, None]
        by_slope = (
            by_move[:, :, 1:-1].swapaxes(2, 3).reshape(count, n_vectors, size * (n_moves - 2))
        )
        vectors = np.concatenate([by_bounds, by_slope * -self.roots[rows, None]], axis=2)
        self.waiting.append(vectors.reshape(-1, len(self.total)))
        if sum(map(len, self.waiting)) >= _VECTORS_IN_A_PRODUCT:
            self._multiply()

    def _multiply(self) -> None:
        if self.waiting:
            vectors, self.waiting = np.concatenate(self.waiting), []
            self.total += vectors.T @ vectors

    def between_outcomes(self) -> Floats:
        """The sum, with zeros where both columns are one outcome's."""
        self._multiply()
        return np.where(self.all_owners[:, None] == self.all_owners, 0.0, self.total)
