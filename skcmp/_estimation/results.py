"""What a fit leaves behind: estimates, their covariance and the facts for its summary."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd
from sklearn.utils import Bunch

from skcmp._common import Floats
from skcmp._estimation.estimates import Estimates
from skcmp._estimation.sample_facts import SampleFacts
from skcmp._likelihood.block import Accuracy
from skcmp._model.survey_designs import SurveyFacts
from skcmp._model.system import System
from skcmp._options import Options
from skcmp._prediction.distribution import Model
from skcmp._reporting.findings import Finding
from skcmp.normal._rule import Rule, resolve_engine

MAXIMUM_LIKELIHOOD, PAIRWISE = "maximum likelihood", "pairwise likelihood"


@dataclass(frozen=True, eq=False, kw_only=True)
class Results:
    """A fit.

    Attributes
    ----------
    reported : what `params_` shows.
    predictive : the system's own parameters; `reported`, unless a two-step or pairwise fit's
        correlations had to be made a valid matrix.
    accuracy : how the likelihood was integrated in the end; its anchor is on the working scale.
    cov_type : the kind of covariance, with "auto" resolved.
    survey : the sampling design, where one was given or the units are groups.
    optimization : the record of the search.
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
    optimization: Bunch
    findings: list[Finding]
    cov_type: str | None
    survey: SurveyFacts | None = None
    method: str = MAXIMUM_LIKELIHOOD
    n_draws: int = 0
    quadrature_points: int | None = None
    simulation_se: Floats | None = None
    random_effects: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def is_two_step(self) -> bool:
        return self.method not in (MAXIMUM_LIKELIHOOD, PAIRWISE)

    @property
    def model(self) -> Model:
        return prediction_model(self.system, self.predictive.values, self.options)


#: A simulated probability is then good to about four digits.
_PREDICTION_DRAWS = 1024


def prediction_model(system: System, natural: Floats, options: Options) -> Model:
    """Predictions are integrated at one accuracy, whatever the fit used."""
    return Model(
        system,
        natural,
        options.missing,
        Rule(_PREDICTION_DRAWS, engine=resolve_engine(options.engine)),
    )
