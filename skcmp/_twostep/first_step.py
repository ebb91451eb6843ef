"""The step that maximises a likelihood: the selection probits, or Newey's conditional tobit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skcmp._common import Floats
from skcmp._estimation.maximum import Maximum
from skcmp._estimation.objective import Objective
from skcmp._estimation.problem import Problem
from skcmp._estimation.resampling import LikelihoodRefit
from skcmp._estimation.search import search
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp._options import Options
from skcmp._reporting.findings import Finding
from skcmp._reporting.progress import Progress
from skcmp.exceptions import BoundaryWarning, SeparationWarning


@dataclass(frozen=True, eq=False)
class FirstStep:
    """A system of its own, at the point `u` of its search's coordinates.

    `weights` are the rows'. `maximum` is always that of the original weights.
    """

    system: System
    sample: Sample
    maximum: Maximum
    objective: Objective
    u: Floats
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
        problem = Problem(system, sample, options, progress)
        maximum = search(problem, start, progress, options.cov_type is not None)
        weights = np.ones(sample.n_rows) if sample.weights is None else sample.weights
        return cls(system, sample, maximum, maximum.objective, maximum.point.u, weights)

    @property
    def values(self) -> Floats:
        """The natural parameters."""
        return self.objective.parameters.centred(self.u)

    @property
    def jacobian(self) -> Floats:
        """The derivative of `values` by u."""
        return self.objective.parameters.centred_jacobian(self.u)

    @property
    def covariance(self) -> Floats:
        """That of u, from the observed information."""
        return self.maximum.inverse / self.objective.weight

    def findings(self) -> list[Finding]:
        """The search's. Those that advise a penalty must add that a two-step fit takes none."""
        return [
            replace(finding, message=f"{finding.message} A penalty needs method='ml'.")
            if finding.category in (SeparationWarning, BoundaryWarning)
            else finding
            for finding in self.maximum.findings
        ]

    def influence(self) -> Floats:
        """How far a unit of each row's weight moves u, (rows, len(u))."""
        return self.objective.scores(self.u) @ self.covariance

    def reweighted(self, refit: LikelihoodRefit, multipliers: Floats) -> FirstStep | None:
        """The maximum with each row's weight multiplied, or None if there is none."""
        layout, natural = self.system.layout, refit(multipliers)
        if natural is None:
            return None
        likelihood = self.objective.likelihood.reweighted(multipliers)
        return replace(
            self,
            objective=replace(self.objective, likelihood=likelihood),
            u=self.objective.parameters.locate(layout.working(natural)),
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
            u=self.u + self.maximum.inverse @ noise,
        )
