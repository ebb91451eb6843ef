"""Rows that the likelihood would misdescribe, so that the estimates would be inconsistent."""

from collections.abc import Iterator

import numpy as np

from skcmp._common import Mask, listing
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp._reporting.findings import Finding
from skcmp.equations._family import read_limits
from skcmp.exceptions import IdentificationWarning

#: A heap has at least so many rows at one value, and so many times as many as any other value.
_HEAP_ROWS, _HEAP_RATIO = 10, 4


def check_sample(system: System, sample: Sample, live: Mask) -> list[Finding]:
    """`live` marks the parameters that are not held at zero."""
    findings: list[Finding] = []
    for k in range(len(system.components)):
        findings += _truncation(system, sample, k, live)
        findings += _half_dropped(system, sample, k, live)
        findings += _missed_limits(system, sample, k)
        findings += _share_with_effects(system, sample, k)
    return findings


def doubt_censoring_at_zero(system: System, sample: Sample, k: int) -> list[Finding]:
    """Negative outcomes under a lower limit of 0, for an estimator in which that is the default."""
    component = system.components[k]
    left, right = component.family.censoring or (None, None)
    if left != 0:
        return []
    values = sample.table[component.family.columns[0]].numbers()[sample.present[k]]
    if not (count := np.count_nonzero(values < 0)):
        return []
    remedy = "Give the real limit as left" if right is None else "For no lower limit, set left=None"
    message = (
        f"{component.name!r} is negative on {count:,} rows, down to {values.min():g}, but left=0 "
        f"counts them as censored at 0. {remedy}. If they are codes for missing, make them NaN; "
        "if they are meant to be censored, clip them at 0."
    )
    return [Finding(UserWarning, message)]


def _share_with_effects(system: System, sample: Sample, k: int) -> Iterator[Finding]:
    """A quasi-likelihood is right only about each row's mean, and an integral over a group's
    effects needs the rows' whole distribution."""
    share, component = sample.outcomes[k].observation.share, system.components[k]
    if share is None or not ((share > 0) & (share < 1)).any():
        return
    dimensions = system.linked(component.dimensions.tolist())
    for level in system.levels:
        if any(effect.dimension in dimensions for effect in level.effects):
            message = (
                f"Equation {component.name!r} has a fractional outcome and random effects by "
                f"{level.column!r}. Its quasi-likelihood is not consistent for those: their sd "
                "comes out too small, and the coefficients with it. Leave out the random effects, "
                f"and pass {system.levels[0].column!r} to fit as clusters."
            )
            yield Finding(IdentificationWarning, message)
            return


def _half_dropped(system: System, sample: Sample, k: int, live: Mask) -> Iterator[Finding]:
    """Rows that missing="drop" took from a selection or a first stage, but not from its user."""
    users = system.selectors[k] | system.modelling(system.specifications[k].regressors)
    for i in sorted(users):
        source, rows = system.specifications[i], sample.present[k] & ~sample.present[i]
        if not (rows.any() and live[system.correlations_between(k, i)].any()):
            continue
        table = sample.table.select(rows)
        meant = source.equation._present(table) & (
            source.where is None or source.where.holds(table)
        )
        if lacking := [name for name in source.regressors if (table[name].missing & meant).any()]:
            count = np.count_nonzero(table.incomplete(lacking) & meant)
            message = (
                f"{count:,} rows lack {listing(lacking)}, so they left equation {source.name!r}, "
                f"but they stay in {system.components[k].name!r} with no correction for it. That "
                "biases the estimates. Use missing='listwise', or fill the column in."
            )
            yield Finding(IdentificationWarning, message)


def _missed_limits(system: System, sample: Sample, k: int) -> Iterator[Finding]:
    """A tobit with no row at a limit, but with a heap of rows at its most extreme value."""
    censoring, observation = system.components[k].family.censoring, sample.outcomes[k].observation
    if censoring is None:
        return
    sides = ("left", observation.lower, 0), ("right", observation.upper, -1)
    for limit, (side, bound, end) in zip(censoring, sides, strict=True):
        if limit is None or np.isinf(bound).any():
            continue
        values, counts = np.unique(bound, return_counts=True)
        if counts[end] >= max(_HEAP_ROWS, _HEAP_RATIO * np.delete(counts, end).max(initial=0)):
            message = (
                f"No row of {system.components[k].name!r} is censored at {side}="
                f"{limit!r}, but {counts[end]:,} are at {float(values[end])!r}. "
                "They count as uncensored. If that is the limit, give it exactly."
            )
            yield Finding(UserWarning, message)


def _truncation(system: System, sample: Sample, k: int, live: Mask) -> Iterator[Finding]:
    """The likelihood divides by the probability of being in range only on the truncated equation's
    rows. On others, an equation that is correlated with it is taken as unselected, and is not."""
    if system.specifications[k].equation.truncation is None:
        return
    rows = _uncovered(system, sample, k)
    if tied := [i for i in _tied_to(system, k, live) if (sample.present[i] & rows).any()]:
        count = np.count_nonzero(rows & sample.present[tied].any(axis=0))
        message = (
            f"The truncated equation {system.components[k].name!r} is absent from {count:,} rows "
            f"of {listing(system.components[i].name for i in tied)}, which it is correlated with, "
            "so the estimates are inconsistent. For a truncated sample, drop those rows. For a "
            "hurdle model, set covariance='independent'. If they count, the outcome is censored "
            "or selected: use a Tobit, or leave out truncation."
        )
        yield Finding(IdentificationWarning, message)


def _uncovered(system: System, sample: Sample, k: int) -> Mask:
    """The rows that equation k lacks, unless they have no limits or exogenous columns say so."""
    truncated = system.specifications[k]
    assert truncated.equation.truncation is not None
    lower, upper = read_limits(truncated.equation.truncation, sample.table)
    rows = ~sample.present[k] & (np.isfinite(lower) | np.isfinite(upper))
    if truncated.where is not None and not system.modelling(truncated.where_columns):
        rows &= truncated.where.holds(sample.table)
    return rows


def _tied_to(system: System, k: int, live: Mask) -> list[int]:
    """The other equations whose latent outcomes are correlated with that of equation k."""

    def sources(i: int) -> set[int]:
        linked = system.linked(system.components[i].dimensions.tolist())
        return {system.predictors[j].owner for j in linked}

    def tied(i: int) -> bool:
        pairs = ((a, b) for a in sources(i) for b in sources(k))
        return any(a == b or live[system.correlations_between(a, b)].any() for a, b in pairs)

    return [i for i in range(len(system.components)) if i != k and tied(i)]
