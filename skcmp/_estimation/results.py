"""What a fit leaves behind: estimates, their covariance and the facts for its summary."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from skcmp._common import Floats, Mask, label_text
from skcmp._likelihood.block import Accuracy
from skcmp._model.sample import Sample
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
    along which the likelihood does not change.
    """

    layout: Layout
    values: Floats
    cov: Floats | None
    flags: dict[str, str]
    flat: Floats | None = None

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


class SampleFacts(NamedTuple):
    """Counts are of rows, or sums of frequency weights.

    `counts` holds, for each equation, its "rows" and then those of each kind. `fingerprint` is
    equal for two fits to the same outcomes on the same rows.
    """

    n_observations: float
    counts: list[dict[str, float]]
    n_groups: dict[str, int]
    weighted: bool
    fingerprint: list[tuple[float, ...]]

    @classmethod
    def of(cls, system: System, sample: Sample) -> SampleFacts:
        weights = np.ones(sample.n_rows) if sample.weights is None else sample.weights
        n_groups = {}
        if (grouping := sample.grouping) is not None:
            for level, codes, own in zip(
                system.levels, grouping.codes, grouping.weights, strict=True
            ):
                weights, n_groups[level.column] = weights * own[codes], len(own)
        copies = weights if sample.given_weights.kind == "frequency" else np.ones(sample.n_rows)
        counts = [_counts(system, sample, k, copies) for k in range(len(system.components))]
        fingerprint = sorted(
            _fingerprint(sample, column, members, weights)
            for column, members in system.modelled.items()
        )
        return cls(
            float(copies @ sample.used), counts, n_groups, sample.given_weights.given, fingerprint
        )


def _counts(system: System, sample: Sample, k: int, copies: Floats) -> dict[str, float]:
    outcome, data = system.components[k].family, sample.outcomes[k]
    own, level = copies[data.rows.mask], data.observation.level
    counts = {"rows": float(own.sum())}
    if outcome.labels is not None and level is not None:
        by_level = np.bincount(level, own, len(outcome.labels))
        counts |= {
            f"at {label_text(label)}": float(count)
            for label, count in zip(outcome.labels, by_level, strict=True)
        }
    counts |= {
        kind: float(own @ mask)
        for kind, mask in outcome.counts(data.observation).items()
        if mask.any()
    }
    if system.selectors[k] and len(system.modelled[outcome.columns[0]]) == 1:
        counts["not selected"] = float(
            copies @ (sample.present[sorted(system.selectors[k])].any(axis=0) & ~data.rows.mask)
        )
    return counts


def _fingerprint(
    sample: Sample, column: str, members: list[int], weights: Floats
) -> tuple[float, ...]:
    rows = sample.present[members].any(axis=0)
    values, own = sample.table[column].values[rows], weights[rows]
    values = values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, 0.0)
    exact = sum(np.count_nonzero(sample.outcomes[k].observation.has_kind("exact")) for k in members)
    limits = [limit for k in members for limit in sample.outcomes[k].truncation or ()]
    return (
        len(own),
        float(exact),
        float(sum(np.isfinite(limit).sum() for limit in limits)),
        float(sum(limit[np.isfinite(limit)].sum() for limit in limits)),
        float(own.sum()),
        float(own @ values),
        float((own * values) @ np.arange(len(own), dtype=np.float64)),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Results:
    """A fit.

    Attributes
    ----------
    reported : what `params_` shows.
    predictive : the system's own parameters; the same as `reported`, except after a two-step fit.
    accuracy : how the likelihood was integrated in the end; its anchor is on the working scale.
    cov_type : the kind of covariance, with "auto" resolved.
    n_clusters, n_strata : of the sampling design, where there was one.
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
    n_clusters: int | None = None
    n_strata: int | None = None
    method: str = "maximum likelihood"
    n_draws: int = 0
    quadrature_points: int | None = None
    simulation_se: Floats | None = None
    random_effects: dict[str, pd.DataFrame] = field(default_factory=dict)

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
