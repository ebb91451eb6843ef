"""Whether a truncated equation covers all the rows that its truncation may have selected.

The likelihood divides by the probability of being in range only on that equation's own rows. On the
others, an equation that is correlated with it is then taken as unselected, which it is not.
"""

import numpy as np

from skcmp._common import Mask, listing
from skcmp._fitting.findings import Finding
from skcmp._model.sample import Sample
from skcmp._model.specification import reachable
from skcmp._model.system import System
from skcmp.equations._outcome import read_limits
from skcmp.exceptions import IdentificationWarning


def check_truncation(system: System, sample: Sample, live: Mask) -> list[Finding]:
    """`live` marks the parameters that are not held at zero."""
    findings = []
    for k, own in enumerate(system.specifications):
        if own.equation.truncation is None:
            continue
        rows = _uncovered(system, sample, k)
        tied = [i for i in _tied_to(system, k, live) if (sample.present[i] & rows).any()]
        if tied:
            count = np.count_nonzero(rows & sample.present[tied].any(axis=0))
            message = (
                f"The truncated equation {own.name!r} is absent from {count:,} rows of "
                f"{listing(system.components[i].name for i in tied)}, which it is correlated "
                "with, so the estimates are inconsistent. For a truncated sample, drop those "
                "rows. For a hurdle model, set covariance='independent'. If they count, the "
                "outcome is censored or selected: use a Tobit, or leave out truncation."
            )
            findings.append(Finding(IdentificationWarning, message))
    return findings


def _uncovered(system: System, sample: Sample, k: int) -> Mask:
    """The rows that equation k lacks, unless they have no limits or exogenous columns say so."""
    own = system.specifications[k]
    assert own.equation.truncation is not None
    rows = ~sample.present[k] & np.isfinite(read_limits(own.equation.truncation, sample.table)).any(
        0
    )
    if own.where is not None and not system.modelling(own.where_columns):
        rows &= own.where.holds(sample.table)
    return rows


def _tied_to(system: System, k: int, live: Mask) -> list[int]:
    """The other equations whose latent outcomes are correlated with that of equation k."""

    def sources(i: int) -> set[int]:
        indices = system.indices
        own = system.components[i].dimensions.tolist()
        linked = reachable(own, lambda j: indices[j].links | indices[j].absorbed)
        return {indices[j].owner for j in linked}

    def tied(i: int) -> bool:
        pairs = ((a, b) for a in sources(i) for b in sources(k))
        return any(a == b or live[system.correlations_between(a, b)].any() for a, b in pairs)

    return [i for i in range(len(system.components)) if i != k and tied(i)]
