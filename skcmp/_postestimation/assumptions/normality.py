"""The score test that an error is normal, against skewness and kurtosis.

The alternative gives the standardised error e the density ``phi(e) (1 + a He3(e) + b He4(e))``,
with Hermite's polynomials He. Under selection, a row is seen where ``c + rho e + s n > 0``, for
``s^2 = 1 - rho^2`` and a standard normal n. If e were known on a selected row, then with
``t = (c + rho e) / s`` and ``m = phi(t) / Phi(t)`` its scores at a = b = 0 would be

    index: e - m rho / s         log sigma: e (e - m rho / s) - 1
    c: m / s                     rho: m (e + rho c) / s^3
    a: He3(e)                    b: He4(e)

A censored row's scores are the means of these over its range of e. The test takes their expected
information, as Bera, Jarque and Lee (1984) do for the probit: the outer product rejects far too
often. A probit is a tobit whose two limits are 0, and a linear outcome one that has none.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from skcmp._common import Floats, Mask
from skcmp._postestimation.assumptions.auxiliary import Evidence, Regression, is_singular
from skcmp._twostep.first_step import FirstStep

_INDEX, _SIGMA, _SELECTION, _RHO, _SKEWNESS, _KURTOSIS = range(6)
_N_SCORES = 6
#: A range of e is cut off this far beyond 0, or beyond its own nearer end.
_REACH = 10.0
#: No limit is taken to lie further out, where the normal density would underflow.
_FARTHEST = 25.0
#: Gauss-Legendre nodes for one range at rho = 0; and the most, which is enough up to 0.99.
_NODES, _MOST_NODES = 64, 400
#: A direction of the test with less than this share of its information left, once the model's own
#: parameters are estimated, says nothing: so with a probit whose index takes few values.
_UNINFORMATIVE = 1e-11
#: Beyond this rho the scores are not evaluated, but at a fit with this `correlation_alpha`.
_EXTREME_RHO, _PENALTY = 0.99, 2.0
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class Selected(NamedTuple):
    """c and rho on some rows, with the signs that make each row's own selection outcome the event
    ``c + rho e + s n > 0``."""

    c: Floats
    rho: Floats
    sign: Floats

    def take(self, rows: Mask) -> Selected:
        return Selected(*(part[rows] for part in self))


def normality_test(
    evidence: Evidence, outcome: Regression, selection: Regression | None = None
) -> tuple[float, int] | None:
    """The statistic and its degrees of freedom; NaN if the fit fails, None if there is no test."""
    regressions = [outcome] if selection is None else [outcome, selection]
    fit = evidence.fit(*regressions)
    if (
        selection is not None
        and abs(fit.system.errors.correlation(fit.values)[0, 1]) > _EXTREME_RHO
    ):
        # Errors that are not normal often do this. Efficient scores give the same test at any
        # consistent estimate, and a fixed penalty leaves one.
        fit = evidence.fit(*regressions, correlation_alpha=_PENALTY)
    if not fit.maximum.converged:
        return np.nan, 2
    rows = regressions[-1].rows
    scores, information = _row_scores(fit, rows)
    designs = _designs(fit, rows)
    weights = evidence.weights[rows]
    total = np.block(
        [
            [(left * weights * information[a, b]) @ right.T for b, right in designs.items()]
            for a, left in designs.items()
        ]
    )
    stacked = np.vstack([design * scores[a] for a, design in designs.items()])
    efficient = _efficient_combinations(total)
    if not len(efficient):
        return None
    return _statistic(evidence, rows, efficient @ stacked), len(efficient)


def _efficient_combinations(information: Floats) -> Floats:
    """Of the scores, whose last two are tested: combinations that have unit variance, and no
    correlation with each other or with the scores of the model's parameters."""
    sd = np.sqrt(np.diag(information))
    correlation = information / np.outer(sd, sd)
    slopes = np.linalg.lstsq(correlation[:-2, :-2], correlation[:-2, -2:], rcond=_UNINFORMATIVE)[0]
    cleared = np.hstack([-slopes.T, np.eye(2)])
    variances, axes = np.linalg.eigh(cleared @ correlation @ cleared.T)
    kept = variances > _UNINFORMATIVE
    return (axes[:, kept] / np.sqrt(variances[kept])).T @ cleared / sd


def _statistic(evidence: Evidence, rows: Mask, scores: Floats) -> float:
    """For scores, (df, rows), whose sum has unit variance if the rows are independent.

    Under a design that variance is multiplied by the design effect, ``R^-1/2 V R^-1/2``: V is the
    sandwich, and R the same for independent rows. A few far rows make both large alike.
    """
    weights = evidence.weights[rows]
    total = scores @ weights
    if evidence.survey is None:
        return float(total @ total)
    spread = np.zeros((len(rows), len(scores)))
    spread[rows] = scores.T
    sandwich = evidence.variance_of_total(spread)
    if is_singular(sandwich):
        return np.nan
    variances, axes = np.linalg.eigh((scores * weights) @ scores.T)
    total = (axes * np.sqrt(variances)) @ axes.T @ total
    return float(total @ np.linalg.solve(sandwich, total))


def _designs(fit: FirstStep, rows: Mask) -> dict[int, Floats]:
    """For each kind of score that the model has, what multiplies it, (parameters, rows)."""
    ones = np.ones((1, np.count_nonzero(rows)))
    matrices = []
    for data in fit.sample.predictors:
        matrices.append(np.zeros((len(data.design), ones.size)))
        matrices[-1][:, data.rows.mask[rows]] = data.design
    designs = {_INDEX: matrices[0]}
    if fit.system.errors.sd_parameter(0) is not None:
        designs[_SIGMA] = ones
    if len(matrices) > 1:
        designs |= {_SELECTION: matrices[1], _RHO: ones}
    return designs | {_SKEWNESS: ones, _KURTOSIS: ones}


def _index(fit: FirstStep, j: int) -> Floats:
    data, coefficients = fit.sample.predictors[j], fit.system.predictors[j].coefficients(fit.values)
    index = coefficients @ data.design + coefficients[1:] @ data.means
    return index if data.offset is None else index + data.offset


def _row_scores(fit: FirstStep, rows: Mask) -> tuple[Floats, Floats]:
    """Each row's scores, (6, rows), and their expected products given its selection outcome."""
    if len(fit.system.predictors) == 1:
        return _seen_scores(fit, None)
    sign = 2.0 * np.asarray(fit.sample.outcomes[1].observation.level) - 1
    rho = fit.system.errors.correlation(fit.values)[0, 1]
    selected, seen = Selected(sign * _index(fit, 1), sign * rho, sign), fit.sample.present[0, rows]
    scores = _unseen_scores(selected)
    information = scores[:, None] * scores
    scores[:, seen], information[:, :, seen] = _seen_scores(fit, selected.take(seen))
    return scores, information


def _unseen_scores(selected: Selected) -> Floats:
    """Where only selection is seen. The mean of He_k(e) is rho^k He_k-1(-c) phi(c) / Phi(c)."""
    c, rho, sign = selected
    scores, mills = np.zeros((_N_SCORES, len(c))), _mills(c)
    scores[_SELECTION] = sign * mills
    scores[_SKEWNESS] = rho**3 * (c**2 - 1) * mills
    scores[_KURTOSIS] = rho**4 * (3 * c - c**3) * mills
    return scores


def _seen_scores(fit: FirstStep, selected: Selected | None) -> tuple[Floats, Floats]:
    """On the outcome's rows, e is censored below one limit and above another, and seen between."""
    family, data = fit.system.components[0].family, fit.sample.outcomes[0]
    index, sigma = _index(fit, 0), fit.system.errors.sd(fit.values)[0]
    binary = family.success is not None
    limits = (
        (0 * index, 0 * index) if binary else family.limits(fit.sample.table.select(data.rows.mask))
    )
    left, right = (np.clip((limit - index) / sigma, -_FARTHEST, _FARTHEST) for limit in limits)
    lower, upper = data.observation.lower, data.observation.upper
    scores = _scores_at(np.where(lower == upper, lower - index, 0.0) / sigma, selected)
    information = np.zeros((_N_SCORES, *scores.shape))
    for density, at_node in () if binary else _nodes(left, right, selected):
        information += density * at_node[:, None] * at_node
    far = np.full(len(index), _FARTHEST + _REACH)
    ranges = (-far, left, np.isinf(lower)), (right, far, np.isinf(upper))
    for limit, (start, stop, censored) in zip(limits, ranges, strict=True):
        if np.isfinite(limit).any():
            probability, means = _means(start, stop, selected)
            information += probability * means[:, None] * means
            scores[:, censored] = means[:, censored]
    return scores, information


def _means(start: Floats, stop: Floats, selected: Selected | None) -> tuple[Floats, Floats]:
    """The probability of each row's range of e, and the scores' means over it."""
    probability, sums = np.zeros(len(start)), np.zeros((_N_SCORES, len(start)))
    for density, scores in _nodes(start, stop, selected):
        probability += density
        sums += density * scores
    return probability, sums / np.where(probability > 0, probability, 1.0)


def _nodes(
    start: Floats, stop: Floats, selected: Selected | None
) -> Iterator[tuple[Floats, Floats]]:
    """For each node between the limits: its probability, given selection, and the scores there."""
    start, stop = (
        np.maximum(start, np.minimum(stop, 0) - _REACH),
        np.minimum(stop, np.maximum(start, 0) + _REACH),
    )
    # Phi(t) rises over a width of s, so the nodes must lie that much closer.
    s = 1.0 if selected is None else np.sqrt(1 - selected.rho[0] ** 2)
    log_selected = 0.0 if selected is None else log_ndtr(selected.c)
    for node, weight in zip(*_unit_rule(min(int(_NODES / s), _MOST_NODES)), strict=True):
        e = start + node * (stop - start)
        log_density = -0.5 * e**2 - _LOG_ROOT_TWO_PI
        if selected is not None:
            log_density += log_ndtr((selected.c + selected.rho * e) / s) - log_selected
        yield weight * (stop - start) * np.exp(log_density), _scores_at(e, selected)


def _scores_at(e: Floats, selected: Selected | None) -> Floats:
    """The formulas at the top of this module, (6, rows)."""
    scores = np.zeros((_N_SCORES, len(e)))
    scores[_INDEX] = e
    if selected is not None:
        c, rho, sign = selected
        s = np.sqrt(1 - rho**2)
        mills = _mills((c + rho * e) / s)
        scores[_INDEX] -= mills * rho / s
        scores[_SELECTION] = sign * mills / s
        scores[_RHO] = sign * mills * (e + rho * c) / s**3
    square = e * e
    scores[_SIGMA] = e * scores[_INDEX] - 1
    scores[_SKEWNESS] = e * (square - 3)
    scores[_KURTOSIS] = square * (square - 6) + 3
    return scores


def _mills(t: Floats) -> Floats:
    return np.exp(-0.5 * t**2 - _LOG_ROOT_TWO_PI - log_ndtr(t))


@cache
def _unit_rule(count: int) -> tuple[Floats, Floats]:
    """Gauss and Legendre's nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2
