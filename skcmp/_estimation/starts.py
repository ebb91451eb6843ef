"""Starting values, from least squares and then from each equation fitted alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._estimation.objective import Objective
from skcmp._likelihood.likelihood import Likelihood
from skcmp._model.blocks import BlockMaker
from skcmp._model.chunks import row_chunks
from skcmp._model.sample import Sample
from skcmp._model.system import Component, System
from skcmp._model.whitening import Whitening
from skcmp._optimise.trust_region import maximise


class Starter:
    """Builds `working` parameters step by step, from the pilot `rows` alone.

    Arrays of shape (latent variables, rows) are 0 where a variable is not needed.
    """

    def __init__(
        self, system: System, sample: Sample, whitening: Whitening, rows: Integers
    ) -> None:
        self.system, self.sample, self.whitening, self.rows = system, sample, whitening, rows
        self.working = np.zeros(len(system.layout))
        self.weights = np.ones(len(rows)) if sample.weights is None else sample.weights[rows]
        self.needed = np.array([data.rows.mask[rows] for data in sample.predictors])
        self.seen = (
            self.needed & sample.present[:, rows][[index.owner for index in system.predictors]]
        )
        self.sd = np.ones(len(system.predictors))
        for k, component in enumerate(system.components):
            self._least_squares(k, component)
        self.units = self.sd.copy()

    def _on_rows(self, j: int, array: Floats) -> Floats:
        """An array of latent variable j, on all pilot rows."""
        full = np.zeros((*array.shape[:-1], len(self.rows)))
        full[..., self.needed[j]] = self.sample.predictors[j].rows.pick(
            array, self.rows[self.needed[j]]
        )
        return full

    def _regressors(self, j: int) -> Floats:
        """The whitened design, after a row of ones that is zero where there is no constant."""
        own = self.whitening.predictors[j]
        design = self._on_rows(j, self.sample.predictors[j].design)
        if self.system.has_constant(j):
            return np.vstack([design[0], own.matrix.T @ design[1:]])
        return np.vstack(
            [0 * design[0], own.matrix.T @ (design[1:] + own.means[:, None] * design[0])]
        )

    def _regress(self, regressors: Floats, values: Floats, rows: np.ndarray) -> Floats:
        weighted = regressors * (self.weights * rows)
        gram = weighted @ regressors.T
        gram += np.diag(1e-12 * np.diag(gram) + 1e-30)
        return np.linalg.solve(gram, weighted @ values.T)

    def _add_to_index(self, j: int, values: Floats, rows: np.ndarray) -> Floats:
        """Move an index by its least-squares fit to `values`, and return that fit."""
        index, own = self.system.predictors[j], self.whitening.predictors[j]
        regressors = self._regressors(j)
        coefficients = self._regress(regressors, values, rows)
        slopes = own.matrix @ coefficients[1:]
        self.working[index.slopes] += slopes
        constant = coefficients[0] - own.means @ slopes
        if index.intercept >= 0:
            self.working[index.intercept] += constant
        else:
            self.working[self.system.components[index.owner].locations] -= constant
        return coefficients @ regressors

    def _rms(self, values: Floats, rows: np.ndarray) -> float:
        return float(np.sqrt(np.average(values**2, weights=self.weights * rows)))

    def _set_sd(self, j: int, sd: float) -> None:
        positions = self.system.errors.sd_positions[self.system.errors_of(j)]
        if positions[0] >= 0:
            self.sd[j] = max(
                sd, 1e-6 * self.sample.outcomes[self.system.predictors[j].owner].spread
            )
            self.working[positions] = np.log(self.sd[j])

    def _least_squares(self, k: int, component: Component) -> None:
        j, data = component.dimensions[0], self.sample.outcomes[k]
        if len(component.dimensions) > 1:
            self._independent_utilities(component)
        if len(component.dimensions) > 1 or not self.seen[j].any():
            return
        seen, values = self.seen[j], np.zeros(len(self.rows))
        own_rows, family = self.rows[seen], component.family
        observation = data.observation.subset(lambda array: data.rows.pick(array, own_rows))
        start = family.start(observation, self.weights[seen], data.centre, data.spread)
        values[seen] = start.index
        if data.guess is not None:
            values[seen] += data.rows.pick(data.guess, own_rows)
        if len(component.parameters):
            natural = self.system.layout.natural(self.working)
            natural[component.parameters] = start.parameters
            working = self.system.layout.working(natural)
            self.working[component.parameters] = working[component.parameters]
        if (offset := self.sample.predictors[j].offset) is not None:
            values -= self._on_rows(j, offset)
        self._set_sd(j, self._rms(values - self._add_to_index(j, values, seen), seen))

    def _independent_utilities(self, component: Component) -> None:
        """Differences from the base's error then have variance 2 and correlation 1/2."""
        if component.family.dimensions[0].sd == 0:
            for j in component.dimensions:
                self._set_sd(j, np.sqrt(2))
            k = self.system.predictors[component.dimensions[0]].owner
            self.working[self.system.correlations_between(k, k)] = np.arctanh(0.5)

    def refine(self, objective: Objective) -> tuple[Floats, Floats]:
        """The best guess; and the equations as fitted alone, with no correlation or link."""
        layout = self.system.layout
        if not layout.of_kind("rho", "link", "sd", "scale").any():
            return self.working, self.working
        index, residual = self._fit_separately(objective)
        separate = self.working.copy()
        self._guess_links(index, residual)
        self._guess_correlations(residual)
        self._guess_random_effects()
        for _ in range(100):
            if not objective.barrier.near(self.working, 5.0):
                break
            self.working = objective.barrier.make_feasible(self.working, 0.05)
        if not all(own.outcomes for own in self.system.specifications):
            separate = np.where(layout.of_kind("link"), 0.5 * self.working, separate)
        return self.working, np.where(layout.of_kind("sd"), self.working, separate)

    def _fit_separately(self, objective: Objective) -> tuple[Floats, Floats]:
        """The indices, and the errors' means given each equation's own outcome."""
        system, size = self.system, len(self.working)
        makers = [BlockMaker(system, self.sample, [k]) for k in range(len(system.components))]
        likelihood = Likelihood(row_chunks(makers, self.rows), self.sample.n_rows)
        held = ~system.layout.of_kind("intercept", "slope", "cut", "sigma", "ancillary")
        for j, index in enumerate(system.predictors):
            if len(system.components[index.owner].dimensions) > 1:
                sigmas = system.errors.sd_positions[system.errors_of(j)]
                held[sigmas[sigmas >= 0]] = True
        space = objective.space.holding(held, self.working)
        alone = replace(objective, likelihood=likelihood, space=space, proximal_weight=0.1)
        point = alone.at(np.zeros(space.size), alone.usual_curvature)
        if point.valid:
            point = maximise(alone, point, 25, 0.5).point
        self.working, parameters = space.working(point.z), alone.parameters(point.z)
        self.sd = system.errors.sd(system.layout.natural(self.working))[system.first_error]
        scores = likelihood.scores(parameters, alone.accuracy, np.eye(len(parameters))[:, size:])
        index_values = [self._index(j, parameters) for j in range(len(system.predictors))]
        return np.array(index_values), np.nan_to_num(scores[self.rows].T) * self.sd[:, None] ** 2

    def _index(self, j: int, parameters: Floats) -> Floats:
        data, index = self.sample.predictors[j], self.system.predictors[j]
        values = parameters[np.append(len(self.working) + j, index.slopes)] @ self._on_rows(
            j, data.design
        )
        values += self.sample.centres[j] * self.needed[j]
        return values if data.offset is None else values + self._on_rows(j, data.offset)

    def _guess_links(self, index: Floats, residual: Floats) -> None:
        """Two-stage least squares on stand-ins for the latent outcomes; updates `residual`."""
        system, stand_in = self.system, index + residual
        factors = [
            j
            for j, own in enumerate(system.predictors)
            if not system.specifications[own.owner].outcomes
        ]
        for j in factors:
            stand_in[j] = self._factor(j, stand_in)
        for j, own in enumerate(system.predictors):
            rows, sources = self.seen[j], list(own.structural_coefs)
            if not sources or not rows.any():
                self.working[list(own.structural_coefs.values())] = 0.3
                continue
            regressors = self._regressors(j)
            instruments = np.vstack(
                [
                    rows,
                    *(
                        self._regressors(i)[1:]
                        for i in np.flatnonzero(self.needed[:, rows].all(axis=1)).tolist()
                    ),
                ]
            )
            fitted = self._regress(instruments, stand_in[sources], rows).T @ instruments
            is_factor = np.isin(sources, factors)
            fitted[is_factor] = stand_in[sources][is_factor]
            slopes = self._regress(np.vstack([fitted, rows, regressors]), stand_in[j], rows)[
                : len(sources)
            ]
            slopes[is_factor] *= 0.7
            slopes = np.clip(slopes, *np.multiply.outer([-5, 5], self._reach(j, sources)))
            self.working[list(own.structural_coefs.values())] = slopes
            moved = slopes @ stand_in[sources]
            error = (residual[j] - moved - self._add_to_index(j, -moved, rows)) * rows
            self._set_sd(
                j, self._rms(error, rows) * self.sd[j] / max(self._rms(residual[j], rows), 1e-300)
            )
            residual[j] = error * (not is_factor.any())

    def _reach(self, j: int, sources: list[int]) -> Floats:
        """The slopes at which each source would account for all of the outcome's spread."""
        spread = np.array(
            [self.sample.outcomes[own.owner].spread for own in self.system.predictors]
        )
        return spread[j] / spread[sources]

    def _factor(self, j: int, stand_in: Floats) -> Floats:
        """The first principal component of a Latent variable's indicators."""
        members = [
            i
            for i, own in enumerate(self.system.predictors)
            if j in own.structural_coefs and self.seen[i].any()
        ]
        if not members:
            return stand_in[j]
        seen = self.seen[members]
        centred = (
            stand_in[members]
            - (stand_in[members] * seen).sum(1, keepdims=True) / seen.sum(1, keepdims=True)
        ) * seen
        centred /= centred.std(axis=1, keepdims=True) + 1e-300
        loadings = np.linalg.eigh(centred @ centred.T)[1][:, -1]
        component = np.copysign(1, loadings[0]) * loadings @ centred
        component /= component.std() + 1e-300
        self._add_to_index(j, component, self.needed[j])
        return component

    def _guess_correlations(self, residual: Floats) -> None:
        """One scoring step from zero: sum(u v) / (mean(u^2) sum(v^2)), over each pair's rows."""
        system = self.system
        single = np.array(
            [len(system.components[index.owner].dimensions) == 1 for index in system.predictors]
        )
        errors = residual * single[:, None] / np.where(self.sd > 0, self.sd, 1.0)[:, None]
        seen = self.seen * self.weights
        squares = errors**2 @ seen.T
        rho = (
            (errors * self.weights)
            @ errors.T
            * (seen @ self.seen.T)
            / (squares * squares.T + 1e-300)
        )
        dimension = (
            np.searchsorted(system.first_error, np.arange(len(system.errors.names)), "right") - 1
        )
        first, second = system.errors.pairs
        guess = np.arctanh(np.clip(rho, -0.85, 0.85))[dimension[first], dimension[second]]
        self.working[system.errors.rho_positions[first, second]] += guess

    def _guess_random_effects(self) -> None:
        """Give each effect a modest share of its equation's variance."""
        effects = [
            (effect, position)
            for level in self.system.levels
            for effect, position in zip(level.effects, level.covariance.sd_positions, strict=True)
        ]
        counts = np.bincount(np.array([effect.dimension for effect, _ in effects], dtype=np.intp))
        for (effect, position), design in zip(effects, self.sample.effects, strict=True):
            j = effect.dimension
            size = np.sqrt(np.mean(design**2)) or 1.0
            self.working[position] = np.log(0.7 * (self.sd[j] or 1.0) / size / np.sqrt(counts[j]))
        for j in np.flatnonzero(counts).tolist():
            index = self.system.predictors[j]
            if self.system.errors.sd_positions[self.system.first_error[j]] >= 0:
                self._set_sd(j, 0.75 * self.sd[j])
            else:
                own = np.concatenate(
                    [index.positions, self.system.components[index.owner].locations]
                )
                self.working[own[own >= 0]] *= 1.2
