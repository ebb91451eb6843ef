"""From any method's estimates to `Results`: all that does not depend on the method."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from skcmp._common import Floats
from skcmp._estimation.estimates import Estimates
from skcmp._estimation.results import Results
from skcmp._estimation.sample_facts import SampleFacts
from skcmp._estimation.vcov import VcovEstimator
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp._options import Options
from skcmp._reporting.findings import Finding

#: Simulation error of this share of a standard error makes the total error 5% larger.
TOLERATED_SIMULATION_ERROR = 1 / 3


def assemble_results(
    system: System,
    sample: Sample,
    options: Options,
    vcov: VcovEstimator,
    reported: Estimates,
    *,
    predictive: Estimates | None = None,
    findings: list[Finding],
    n_free: int,
    **of_method: Any,
) -> Results:
    """Add the facts of the sample and its design. `of_method` are the other fields of `Results`.

    `predictive` is needed only where the reported parameters are not the system's.
    """
    facts = SampleFacts.of(system, sample)
    df = vcov.degrees_of_freedom(facts) if options.small_sample else np.inf
    reported = replace(reported, df=df)
    return Results(
        system=system,
        options=options,
        reported=reported,
        predictive=reported if predictive is None else replace(predictive, df=df),
        facts=facts,
        n_free=n_free,
        findings=[*vcov.findings, *vcov.doubt_few_clusters(n_free, options), *findings],
        cov_type=vcov.kind,
        survey=vcov.facts,
        **of_method,
    )


def note_simulation_error(
    error: Floats, std_err: Floats, estimates: Estimates, tolerated: float, option: str
) -> list[Finding]:
    """A note if some estimate's simulation error is more than `tolerated` of its standard error."""
    judged = ~estimates.flagged() & (std_err > 0)
    share = error / np.where(judged, std_err, np.inf)
    if share.max() <= tolerated:
        return []
    message = (
        f"Simulation error is {share.max():.0%} of the standard error of "
        f"{estimates.layout.names[share.argmax()]!r}. Raise {option}."
    )
    return [Finding(None, message)]
