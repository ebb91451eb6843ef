"""What a fit leaves behind: estimates, their covariance and the facts for its summary."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from skcmp._common import Floats, Mask
from skcmp._estimation.sample_facts import SampleFacts
from skcmp._likelihood.block import Accuracy
from skcmp._model.survey_designs import SurveyFacts
from skcmp._model.system import System
from skcmp._options import Options
from skcmp._parameters.layout import Layout
from skcmp._prediction.distribution import Model
from skcmp._reporting.findings import Finding
from skcmp.normal._rule import Rule, resolve_engine


class Estimates(NamedTuple):
    """Natural values by `layout`, with their covariance unless that was skipped.

    `flags` gives the reason, by name, why a parameter has no ordinary standard error; `cov` is
    finite there too, but means something only across the `flat` directions, (parameters, any),
    along which the likelihood does not change. Where `df` is finite, intervals and tests use t
    and F with that many degrees of freedom.
    """

    layout: Layout
    values: Floats
    cov: Floats | None
    flags: dict[str, str]
    flat: Floats | None = None
    df: float = np.inf

    def flagged(self, *reasons: str) -> Mask:
        """The parameters flagged for one of these reasons, or for any if none is given."""
        names = {name for name, flag in self.flags.items() if flag in reasons or not reasons}
        return np.array([name in names for name in self.layout.names], dtype=bool)

    def covariance(self) -> Floats:
        """With zeros for flagged parameters."""
        if self.cov is None:
            raise ValueError(
                "The model was fitted with cov_type=None, so it has no standard errors. Refit "
                "with another."
            )
        return self.cov * np.outer(~self.flagged(), ~self.flagged())

    def shown_covariance(self) -> Floats:
        """With NaN for flagged parameters, and everywhere if it was skipped."""
        if self.cov is None:
            return np.full((len(self.values),) * 2, np.nan)
        return np.where(np.outer(~self.flagged(), ~self.flagged()), self.cov, np.nan)


@dataclass(frozen=True, eq=False, kw_only=True)
class Results:
    """A fit.

    Attributes
    ----------
    reported : what `params_` shows.
    predictive : the system's own parameters; the same as `reported`, except after a two-step fit.
    accuracy : how the likelihood was integrated in the end; its anchor is on the working scale.
    cov_type : the kind of covariance, with "auto" resolved.
    survey : the sampling design, where one was given or the units are groups.
    n_free : the number of parameters that were estimated.
    """

    system: System
    options: Options
    reported: Estimates
    predictive: Estimates
    facts: SampleFacts
    accuracy: Accuracy
    log_likelihood: float
    n_free: int
    n_iter: int
    converged: bool
    findings: list[Finding]
    cov_type: str | None
    survey: SurveyFacts | None = None
    method: str = "maximum likelihood"
    n_draws: int = 0
    quadrature_points: int | None = None
    simulation_se: Floats | None = None
    random_effects: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def is_two_step(self) -> bool:
        return self.reported is not self.predictive

    @property
    def model(self) -> Model:
        return prediction_model(self.system, self.predictive.values, self.options)


_PREDICTION_DRAWS = 1024


def prediction_model(system: System, natural: Floats, options: Options) -> Model:
    """Predictions are integrated at one accuracy, whatever the fit used."""
    return Model(
        system,
        natural,
        options.missing,
        Rule(_PREDICTION_DRAWS, engine=resolve_engine(options.engine)),
    )


def flags_of(findings: list[Finding]) -> dict[str, str]:
    return {name: finding.flag for finding in reversed(findings) for name in finding.flagged}
