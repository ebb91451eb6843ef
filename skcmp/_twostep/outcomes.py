"""The selected outcomes as arrays, and where their parameters are reported."""

from __future__ import annotations

import numpy as np

from skcmp._common import Floats, Integers, Mask
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp._parameters.layout import Layout
from skcmp._twostep.regression import Regressors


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
        size, count = lambdas.shape
        self.indices, self.data = system.predictors[count:], sample.predictors[count:]
        self.seen: Mask = sample.present[count:]
        self.y = np.array(
            [own.rows.spread(own.observation.lower) for own in sample.outcomes[count:]]
        )
        self.by_outcome = [
            np.concatenate([index.positions[index.positions >= 0], own[own >= 0]])
            for index, own in zip(self.indices, lambdas, strict=True)
        ]
        self.coefficients = np.concatenate(self.by_outcome)
        self.reported = np.array([layout.spellings.get(name, -1) for name in system.layout.names])
        rhos = np.append(self.reported, -1)[system.errors.rho_positions[count:]]
        between = np.nonzero(np.triu(rhos[:, count:] >= 0))
        self.pairs = np.hstack([np.diag_indices(size), between])
        self.lambda_rhos = rhos[:, :count]
        self.derived = np.concatenate(
            [
                self.reported[system.errors.sd_positions[count:]],
                self.lambda_rhos[lambdas >= 0],
                rhos[:, count:][between],
            ]
        )

    def regressors(
        self, i: int, corrections: Floats, weights: Floats, protected: Mask
    ) -> Regressors:
        """Those of outcome i. `protected` is by the reported layout."""
        data, own = self.data[i], corrections[self.lambdas[i] >= 0]
        terms = np.zeros((len(data.means) + len(own), len(weights)))
        terms[: len(data.means), data.rows.mask] = data.design[1:]
        terms[len(data.means) :] = own
        shift, intercept = np.append(data.means, np.zeros(len(own))), self.indices[i].intercept >= 0
        protected = protected[self.by_outcome[i][int(intercept) :]]
        answer = Regressors.of(terms, shift, weights * self.seen[i], intercept, protected)
        return answer._replace(design=answer.design * self.seen[i])
