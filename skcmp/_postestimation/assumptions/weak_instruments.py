"""Tests of an endogenous regressor's coefficient b that hold however weak its instruments are.

In the notation of `reduced_forms`, with r = d - b p and Psi its covariance, D the part of p that is
uncorrelated with r, and Xi the covariance of D::

    AR = r' Psi^-1 r        K = (r' Psi^-1 D)^2 / D' Psi^-1 D        rk = D' Xi^-1 D

    CLR = (AR - rk + sqrt((AR - rk)^2 + 4 K rk)) / 2

These are Anderson and Rubin's, Kleibergen's and Moreira's, as in Finlay and Magnusson (2009).
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from skcmp._common import Floats, check_choice, is_number, listing
from skcmp._postestimation.assumptions.auxiliary import Evidence, is_singular
from skcmp._postestimation.assumptions.reduced_forms import Instrumented, ReducedForms
from skcmp._postestimation.tables import check_alpha

#: The confidence set's ends are bracketed on two grids of this many angles. Near its centre a grid
#: steps by 0.006 of its scale.
_GRID_POINTS = 501
#: Gauss-Legendre nodes for CLR's p-value, which is then good to about 8 digits.
_P_VALUE_NODES = 96


class WeakInstrumentTest(NamedTuple):
    """The result of `weak_iv_test`.

    Attributes
    ----------
    statistic : float
        Anderson and Rubin's, on the scale of chi-squared, or the conditional likelihood ratio.
    df : int
        The number of instruments.
    pvalue : float
        The chance of a greater statistic.
    confidence_set : list of tuple
        The values that the test does not reject, as intervals ``(lower, upper)`` in order. An end
        may be infinite. The list is empty if no value agrees with all the instruments.
    """

    statistic: float
    df: int
    pvalue: float
    confidence_set: list[tuple[float, float]]


def weak_iv_test(
    evidence: Evidence, target: int, null: float, method: str, alpha: float
) -> WeakInstrumentTest:
    """For the one equation that has an endogenous regressor or, if several do, for `target`."""
    check_choice("method", method, ("ar", "clr"))
    check_alpha(alpha)
    if not (is_number(null) and np.isfinite(null)):
        raise ValueError(f"null must be a finite number, the coefficient to test, not {null!r}.")
    test = _Test(evidence, _reduced_forms(evidence, _tested_equation(evidence, target)), method)
    statistic, pvalue = test.at(test.angle(np.array([null])))
    return WeakInstrumentTest(
        float(statistic[0]), test.df, float(pvalue[0]), test.confidence_set(alpha)
    )


def _tested_equation(evidence: Evidence, target: int) -> int:
    components = evidence.system.components
    candidates = [k for k in range(len(components)) if evidence.roles.endogenous(k)]
    if not candidates:
        raise ValueError("weak_iv_test does not apply: no equation has an endogenous regressor.")
    if len(candidates) > 1 and target not in candidates:
        raise ValueError(
            f"The equations {listing(components[k].name for k in candidates)} have endogenous "
            "regressors. Name the one to test as GeneralCMP's target."
        )
    return target if target in candidates else candidates[0]


def _reduced_forms(evidence: Evidence, k: int) -> ReducedForms:
    model, name = Instrumented.of(evidence, k), evidence.system.components[k].name
    if model is None or not model.continuous or len(model.endogenous) > 1:
        sources = (evidence.system.components[i].name for i in evidence.roles.endogenous(k))
        raise ValueError(
            f"weak_iv_test does not apply to equation {name!r}, with the endogenous "
            f"{listing(sources)}. It needs a linear, probit or tobit outcome with one continuous "
            "endogenous regressor, which enters as itself and has an instrument; and no selection, "
            "truncation, scale, errors_by or random effects."
        )
    forms = ReducedForms.estimate(evidence, model)
    if forms is None:
        raise ValueError(
            f"weak_iv_test could not fit the reduced form of {name!r}. Look for a column that "
            "predicts it, or its endogenous regressor, perfectly."
        )
    sd = np.sqrt(np.einsum("aiai->ai", forms.covariance)).ravel()
    if is_singular(forms.covariance.reshape(len(sd), -1) / np.outer(sd, sd)):
        raise ValueError(
            f"weak_iv_test has too few clusters for {len(model.instruments)} instruments: it needs "
            "more than twice as many."
        )
    return forms


class _Test:
    """A null is an angle: ``b = centre + scale * tan(angle)``, so that infinity is a point too.

    The centre makes r uncorrelated with p, and the scale gives the two the same variance.
    """

    def __init__(self, evidence: Evidence, forms: ReducedForms, method: str) -> None:
        self.evidence, self.forms, self.method = evidence, forms, method
        self.df = forms.coefficients.shape[1]
        (outcome, across), (_, regressor) = np.einsum("aibi->ab", forms.covariance)
        self.centre = across / regressor
        self.scale = np.sqrt((outcome - self.centre * across) / regressor)

    def angle(self, null: Floats) -> Floats:
        return np.arctan((null - self.centre) / self.scale)

    def at(self, angles: Floats) -> tuple[Floats, Floats]:
        """The statistics and their p-values."""
        forms, axes = self.forms, np.array([[1 / self.scale, -self.centre / self.scale], [0, 1]])
        null = np.column_stack([np.cos(angles), -np.sin(angles)]) @ axes
        gap, gap_cov = null @ forms.coefficients, forms.combine(null, null)
        weighted_gap = _solve(gap_cov, gap)
        ar = (gap * weighted_gap).sum(axis=1)
        if self.method == "ar" or self.df == 1:
            return ar, self.evidence.p_value(ar, self.df)
        # Any other combination gives a multiple of D, and this one never vanishes.
        other = np.column_stack([np.sin(angles), np.cos(angles)]) @ axes
        across = forms.combine(other, null)
        rest = other @ forms.coefficients - np.einsum("nij,nj->ni", across, weighted_gap)
        rest_cov = forms.combine(other, other) - across @ np.linalg.solve(
            gap_cov, across.swapaxes(1, 2)
        )
        rank = (rest * _solve(rest_cov, rest)).sum(axis=1)
        score = (rest * weighted_gap).sum(axis=1) ** 2 / (rest * _solve(gap_cov, rest)).sum(axis=1)
        clr = (ar - rank + np.sqrt((ar - rank) ** 2 + 4 * score * rank)) / 2
        return clr, self._conditional_p_value(clr, rank)

    def _conditional_p_value(self, clr: Floats, rank: Floats) -> Floats:
        """Andrews, Moreira and Stock's (2007) integral over t from 0 to pi / 2, for q instruments:

        the mean of P(chi2_q > CLR (CLR + rk) / (CLR + rk sin^2 t)), weighted by cos^(q-2) t
        """
        angles, weights = _quarter_circle()
        weights = weights * np.cos(angles) ** (self.df - 2)
        clr, rank = clr[:, None], rank[:, None]
        threshold = clr * (clr + rank) / (clr + rank * np.sin(angles) ** 2)
        return self.evidence.p_value(threshold, self.df) @ weights / weights.sum()

    def confidence_set(self, alpha: float) -> list[tuple[float, float]]:
        def excess(angle: float) -> float:
            return float(self.at(np.array([angle]))[1][0] - alpha)

        angles = self._grid()
        accepted = self.at(angles)[1] > alpha
        changes = np.flatnonzero(np.diff(accepted))
        roots = [brentq(excess, angles[i], angles[i + 1], xtol=1e-15) for i in changes]
        ends = (self.centre + self.scale * np.tan(roots)).tolist()
        ends = [-np.inf] * int(accepted[0]) + ends + [np.inf] * int(accepted[-1])
        return list(zip(ends[::2], ends[1::2], strict=True))

    def _grid(self) -> Floats:
        """Angles all round, and others about the estimate, where strong instruments put the set."""
        even = np.linspace(-np.pi / 2, np.pi / 2, _GRID_POINTS)
        combination, covariance = self.forms.minimum_distance()
        slopes = self.forms.coefficients[1]
        std_err = 1 / np.sqrt(slopes @ np.linalg.solve(covariance, slopes))
        return np.union1d(even, self.angle(-combination[1] + std_err * np.tan(even[1:-1])))


def _solve(matrices: Floats, vectors: Floats) -> Floats:
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


@cache
def _quarter_circle() -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(_P_VALUE_NODES)
    return (nodes + 1) * np.pi / 4, weights
