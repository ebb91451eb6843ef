"""The selected outcomes as arrays, and where their parameters are reported."""

from __future__ import annotations

import numpy as np

from skcmp._common import Floats, Integers, Mask
from skcmp._data.design import Term
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp._parameters.layout import Layout
from skcmp._twostep.regression import Regressors

#: A correction is judged collinear by the rule for a column of data.
_CORRECTION = Term("lambda", frozenset(), "lambda", plain=True)


class Outcomes:
    """The outcome equations' data, and their parameters' positions in the reported layout.

    Attributes
    ----------
    seen, y : (outcomes, rows).
    lambdas : (outcomes, selections); -1 where there is none.
    by_outcome : each equation's intercept, slopes and lambdas; `coefficients` joins them.
    pairs : (2, entries of Var[e] that are estimated), the variances first.
    reported : the position of each of the system's own parameters; -1 if it is not estimated.
    lambda_rhos : like `lambdas`, for the rho that each implies.
    derived : each sigma, the rho of each lambda, and the rho of each pair of outcomes.
    """

    def __init__(self, system: System, sample: Sample, layout: Layout, lambdas: Integers) -> None:
        self.system, self.sample, self.layout, self.lambdas = system, sample, layout, lambdas
        n_outcomes, n_selections = lambdas.shape
        self.predictors = system.predictors[n_selections:]
        self.data = sample.predictors[n_selections:]
        self.seen: Mask = sample.present[n_selections:]
        outcomes = sample.outcomes[n_selections:]
        self.y = np.array([data.rows.spread(data.observation.lower) for data in outcomes])
        self.by_outcome = [
            _existing(np.append(predictor.positions, corrections))
            for predictor, corrections in zip(self.predictors, lambdas, strict=True)
        ]
        self.coefficients = np.concatenate(self.by_outcome)
        self.reported = np.array([layout.spellings.get(name, -1) for name in system.layout.names])
        self.lambda_rhos, outcome_rhos = np.hsplit(self._rhos()[n_selections:], [n_selections])
        between = np.nonzero(np.triu(outcome_rhos >= 0))
        self.pairs = np.hstack([np.diag_indices(n_outcomes), between])
        sigmas = self.reported[system.errors.sd_parameters()]
        self.derived = np.hstack([sigmas, self.lambda_rhos[lambdas >= 0], outcome_rhos[between]])

    def _rhos(self) -> Integers:
        """Where each pair of errors' correlation is reported, or -1; (errors, errors)."""
        errors = self.system.errors
        positions, (first, second) = np.full(errors.known.shape, -1), errors.pairs
        positions[first, second] = self.reported[errors.correlation_positions]
        positions[second, first] = positions[first, second]
        return positions

    def regressors(
        self, i: int, corrections: Floats, weights: Floats, protected: Mask
    ) -> Regressors:
        """Those of outcome i, given g, (selections, rows). `protected` is by `layout`."""
        data, predictor = self.data[i], self.predictors[i]
        corrections = corrections[self.lambdas[i] >= 0]
        n_terms, intercept = len(data.means), predictor.intercept >= 0
        columns = np.zeros((n_terms + len(corrections), len(weights)))
        columns[:n_terms, data.rows.mask] = data.design[1:]
        columns[n_terms:] = corrections
        shift = np.append(data.means, np.zeros(len(corrections)))
        terms = predictor.design.terms + (_CORRECTION,) * len(corrections)
        protected = protected[self.by_outcome[i][int(intercept) :]]
        whole = Regressors.of(columns, shift, terms, weights * self.seen[i], intercept, protected)
        return whole._replace(design=whole.design * self.seen[i])


def _existing(positions: Integers) -> Integers:
    return positions[positions >= 0]
