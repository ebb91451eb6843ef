"""The step that maximises a likelihood: the selection probits, or Newey's conditional tobit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skcmp._common import Floats
from skcmp._estimation.objective import Objective
from skcmp._estimation.problem import Problem
from skcmp._estimation.resampling import LikelihoodRefit
from skcmp._estimation.search import Fit, Maximum
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp._options import Options
from skcmp._reporting.progress import Progress


@dataclass(frozen=True, eq=False)
class FirstStep:
    """A system of its own, at the point `z` of its search's coordinates.

    `weights` are the rows'. `maximum` is always that of the original weights.
    """

    system: System
    sample: Sample
    maximum: Maximum
    objective: Objective
    z: Floats
    weights: Floats

    @classmethod
    def fit(
        cls,
        system: System,
        sample: Sample,
        options: Options,
        start: Mapping[str, Any],
        progress: Progress,
    ) -> FirstStep:
        problem = Problem(system, sample, options)
        maximum = Fit(problem, progress, options.cov_type is not None).run(start)
        weights = np.ones(sample.n_rows) if sample.weights is None else sample.weights
        return cls(system, sample, maximum, maximum.objective, maximum.point.z, weights)

    @property
    def values(self) -> Floats:
        """The natural parameters."""
        return self.system.layout.natural(self.objective.space.working(self.z))

    @property
    def jacobian(self) -> Floats:
        """The derivative of `values` by z."""
        return self.system.layout.slopes(self.values)[:, None] * self.objective.space.basis

    @property
    def covariance(self) -> Floats:
        """That of z, from the observed information."""
        return self.maximum.inverse / self.objective.weight

    def influence(self) -> Floats:
        """How far a unit of each row's weight moves z, (rows, len(z))."""
        objective = self.objective
        parameters = objective.parameters(self.z)
        scores = objective.likelihood.scores(parameters, objective.accuracy, objective.basis)
        return scores @ self.covariance

    def reweighted(self, refit: LikelihoodRefit, multipliers: Floats) -> FirstStep | None:
        """The maximum with each row's weight multiplied, or None if there is none."""
        layout, natural = self.system.layout, refit(multipliers)
        if natural is None:
            return None
        likelihood = self.objective.likelihood.reweighted(multipliers)
        return replace(
            self,
            objective=replace(self.objective, likelihood=likelihood),
            z=self.objective.space.locate(layout.working(natural)),
            weights=self.weights * multipliers,
        )

    def rerandomised(self, generator: np.random.Generator) -> FirstStep:
        """Where another set of draws might have led, with a new seed for what follows."""
        assert self.maximum.simulation_error is not None
        variances, vectors = np.linalg.eigh(self.maximum.simulation_error.noise)
        noise = vectors @ generator.normal(0, np.sqrt(np.maximum(variances, 0)))
        accuracy = self.objective.accuracy.with_rule(seed=int(generator.integers(2**32)))
        return replace(
            self,
            objective=replace(self.objective, accuracy=accuracy),
            z=self.z + self.maximum.inverse @ noise,
        )
