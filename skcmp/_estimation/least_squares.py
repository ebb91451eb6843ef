"""The first starting values: each equation by least squares on a rough value of its outcome."""

from __future__ import annotations

import numpy as np

from skcmp._common import Floats, Integers, Mask
from skcmp._model.sample import Sample
from skcmp._model.system import Component, System
from skcmp._model.whitening import Whitening

#: A ridge, relative and absolute, that only keeps a singular regression solvable.
_JITTER, _LEAST_JITTER = 1e-12, 1e-30
#: A perfect fit starts from a sigma of this share of its outcome's sd, ten times the floor.
_LEAST_SD = 1e-6


class LeastSquares:
    """Holds `working` parameters, and regressions that improve them, on the pilot `rows` alone.

    Attributes
    ----------
    needed, seen : (latent variables, rows), where each one enters a likelihood, and where its own
        outcome is present. Other arrays of that shape are 0 where a variable is not needed.
    sd : each latent variable's error's standard deviation; for a copula family, its spread if it
        has one.
    """

    def __init__(
        self, system: System, sample: Sample, whitening: Whitening, rows: Integers
    ) -> None:
        self.system, self.sample, self.whitening, self.rows = system, sample, whitening, rows
        self.working = np.zeros(len(system.layout))
        self.weights = np.ones(len(rows)) if sample.weights is None else sample.weights[rows]
        self.needed = np.array([data.rows.mask[rows] for data in sample.predictors])
        equations = [predictor.owner for predictor in system.predictors]
        self.seen = self.needed & sample.present[:, rows][equations]
        self.sd = np.ones(len(system.predictors))
        for k, component in enumerate(system.components):
            if len(component.dimensions) > 1:
                self._independent_utilities(k, component)
            elif self.seen[component.dimensions[0]].any():
                self._fit(k, component)

    def _fit(self, k: int, component: Component) -> None:
        j, data = component.dimensions[0], self.sample.outcomes[k]
        seen, values = self.seen[j], np.zeros(len(self.rows))
        rows = self.rows[seen]
        observation = data.observation.subset(lambda array: data.rows.pick(array, rows))
        start = component.family.start(observation, self.weights[seen], data.centre, data.spread)
        values[seen] = start.index
        if data.guess is not None:
            values[seen] += data.rows.pick(data.guess, rows)
        if len(component.parameters):
            natural = np.zeros(len(self.working))
            natural[component.parameters] = start.parameters
            working = self.system.layout.working(natural)
            self.working[component.parameters] = working[component.parameters]
        if (offset := self.sample.predictors[j].offset) is not None:
            values -= self.on_rows(j, offset)
        self.set_sd(j, self.rms(values - self.add_to_index(j, values, seen), seen))

    def _independent_utilities(self, k: int, component: Component) -> None:
        """Differences from the base's error then have variance 2 and correlation 1/2."""
        if component.family.base.sd == 0:
            for j in component.dimensions:
                self.set_sd(j, np.sqrt(2))
            self.working[self.system.correlations_between(k, k)] = np.arctanh(0.5)

    def on_rows(self, j: int, array: Floats) -> Floats:
        """An array of latent variable j, on all pilot rows."""
        full, needed = np.zeros((*array.shape[:-1], len(self.rows))), self.needed[j]
        full[..., needed] = self.sample.predictors[j].rows.pick(array, self.rows[needed])
        return full

    def regressors(self, j: int) -> Floats:
        """The whitened design, after a row of ones that is zero where there is no constant."""
        whitened = self.whitening.predictors[j]
        design = self.on_rows(j, self.sample.predictors[j].design)
        if self.system.has_constant(j):
            return np.vstack([design[0], whitened.matrix.T @ design[1:]])
        uncentred = design[1:] + whitened.means[:, None] * design[0]
        return np.vstack([0 * design[0], whitened.matrix.T @ uncentred])

    def regress(self, regressors: Floats, values: Floats, rows: Mask) -> Floats:
        weighted = regressors * (self.weights * rows)
        gram = weighted @ regressors.T
        gram += np.diag(_JITTER * np.diag(gram) + _LEAST_JITTER)
        return np.linalg.solve(gram, weighted @ values.T)

    def add_to_index(self, j: int, values: Floats, rows: Mask) -> Floats:
        """Move an index by its least-squares fit to `values`, and return that fit."""
        predictor, whitened = self.system.predictors[j], self.whitening.predictors[j]
        regressors = self.regressors(j)
        coefficients = self.regress(regressors, values, rows)
        slopes = whitened.matrix @ coefficients[1:]
        self.working[predictor.slopes] += slopes
        constant = coefficients[0] - whitened.means @ slopes
        if predictor.intercept >= 0:
            self.working[predictor.intercept] += constant
        else:
            self.working[self.system.components[predictor.owner].locations] -= constant
        return coefficients @ regressors

    def rms(self, values: Floats, rows: Mask) -> float:
        return float(np.sqrt(np.average(values**2, weights=self.weights * rows)))

    def sigmas(self, j: int) -> Integers:
        """The positions of a latent variable's sigmas: none, one for each variant, or its
        family's."""
        spreads = self.system.components[self.system.predictors[j].owner].spreads
        return np.append(self.system.errors.sd_parameters(self.system.errors_of(j)), spreads)

    def set_sd(self, j: int, sd: float) -> None:
        if len(sigmas := self.sigmas(j)):
            spread = self.sample.outcomes[self.system.predictors[j].owner].spread
            self.sd[j] = max(sd, _LEAST_SD * spread)
            self.working[sigmas] = np.log(self.sd[j])
