"""The instruments' effects on an outcome and on its endogenous regressors, unrestricted.

With X the exogenous regressors and Z the instruments, as in Finlay and Magnusson (2009)::

    w = Z P + X G + v            by least squares
    y* = Z d + X g + v c + e     by the outcome's own likelihood

If the instruments are valid, ``d = P b``, for b the coefficients of w. That holds however weak they
are. A probit's e has unit variance, so its b is that of the outcome given v.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skcmp._common import Floats, Mask
from skcmp._diagnostics.first_stage import count_rows
from skcmp._diagnostics.roles import covering
from skcmp._postestimation.assumptions.auxiliary import Evidence, Regression, is_normal_type
from skcmp._twostep.first_step import FirstStep

#: A first stage that leaves less than this share of the variance has no error.
_EXACT_FIT = 1e-14


@dataclass(frozen=True, eq=False)
class Instrumented:
    """Equation k on its rows: X and Z, orthonormal, and w, centred; each is (columns, rows).

    `continuous` says that each w is the outcome of a Linear equation, and enters as itself.
    """

    k: int
    rows: Mask
    exogenous: Floats
    instruments: Floats
    endogenous: Floats
    continuous: bool
    shares: Floats

    @classmethod
    def of(cls, evidence: Evidence, k: int) -> Instrumented | None:
        """None unless the two equations above describe it, with enough instruments."""
        system, sample, roles = evidence.system, evidence.sample, evidence.roles
        sources = roles.endogenous(k)
        if not (sources and evidence.is_plain(k) and is_normal_type(system, k)):
            return None
        if any(evidence.is_selected(i) for i in (k, *sources)):
            return None
        rows = np.logical_and.reduce(sample.present[[k, *sources]])
        endogenous, continuous = _endogenous_columns(evidence, k, rows)
        linear = system.specifications[k].equation._is_linear
        if not (rows.any() and len(endogenous) and (continuous or linear)):
            return None
        excluded = covering(sample, roles.instruments(sources, k), rows)
        exogenous, instruments = evidence.orthonormal(rows, roles.exogenous(k), excluded)
        if len(instruments) < len(endogenous):
            return None
        shares = evidence.weights[rows] / evidence.weights[rows].sum()
        centred = endogenous - (endogenous @ shares)[:, None]
        return cls(k, rows, exogenous, instruments, centred, continuous, shares)

    def first_stage(self) -> tuple[Floats, Floats]:
        """P, (regressors, instruments), and v, (regressors, rows)."""
        design = np.vstack([self.instruments, self.exogenous])
        coefficients = (self.endogenous * self.shares) @ design.T
        return coefficients[:, : len(self.instruments)], self.endogenous - coefficients @ design

    def conditional(self) -> Regression:
        """The outcome on Z, v and X, in that order."""
        columns = np.vstack([self.instruments, self.first_stage()[1], self.exogenous])
        return Regression(self.k, self.rows, columns)


def _endogenous_columns(evidence: Evidence, k: int, rows: Mask) -> tuple[Floats, bool]:
    """w, and whether it is `continuous`. Nothing if an outcome that is not seen enters."""
    system, sample, roles = evidence.system, evidence.sample, evidence.roles
    places, sources = np.flatnonzero(rows), roles.endogenous(k)
    linear = {i for i in sources if system.specifications[i].equation._is_linear}
    latent = system.specifications[k].refers_to
    if not latent <= linear:
        return np.empty((0, len(places))), False
    terms = [term for term in roles.terms(k) if not roles.is_exogenous(term, k)]
    columns = [term.values(sample, places) for term in terms]
    for data in (sample.outcomes[i] for i in sorted(latent)):
        columns.append(data.rows.pick(data.observation.lower, places))
    outcomes = {system.specifications[i].outcomes[0] for i in linear}
    return np.array(columns), all(term.name in outcomes for term in terms)


@dataclass(frozen=True, eq=False)
class ReducedForms:
    """With m endogenous regressors and q instruments:

    Attributes
    ----------
    coefficients : d, and then each row of P; (1 + m, q).
    covariance : theirs, (1 + m, q, 1 + m, q).
    given_first_stage : the covariance that the likelihood gives d, were v known; (q, q).
    """

    coefficients: Floats
    covariance: Floats
    given_first_stage: Floats

    @classmethod
    def estimate(cls, evidence: Evidence, model: Instrumented) -> ReducedForms | None:
        """None if the outcome's fit fails, or a first stage has no error.

        An error in P moves v, and so d by c times as much. Without a design, variances from least
        squares divide by the rows less the columns of X and Z.
        """
        slopes, residuals = model.first_stage()
        (m, q), residual_cov = slopes.shape, (residuals * model.shares) @ residuals.T
        if (np.diag(residual_cov) <= _EXACT_FIT * (model.endogenous**2 @ model.shares)).any():
            return None
        fit = evidence.fit(model.conditional())
        if not fit.maximum.converged:
            return None
        d_at, c_at = np.split(fit.system.predictors[0].slopes[: q + m], [q])
        by_search = fit.jacobian[d_at]
        given = by_search @ fit.covariance @ by_search.T
        if evidence.survey is None:
            errors = _modelled_covariance(evidence, model, given, residual_cov)
        else:
            errors = _design_covariance(evidence, model, fit, by_search, residuals)
        carry: Floats = np.eye(1 + m)
        carry[0, 1:] = fit.values[c_at]
        carry = np.kron(carry, np.eye(q))
        covariance = (carry @ errors @ carry.T).reshape(1 + m, q, 1 + m, q)
        return cls(np.vstack([fit.values[d_at], slopes]), covariance, given)

    def combine(self, left: Floats, right: Floats) -> Floats:
        """The covariance of two combinations of d and the rows of P, each (..., 1 + m)."""
        products = left[..., :, None] * right[..., None, :]
        return np.tensordot(products, self.covariance, axes=([-2, -1], [0, 2]))

    def minimum_distance(self) -> tuple[Floats, Floats]:
        """The combination (1, -b) at Newey's estimate of b, and the covariance of ``d - P b``.

        That covariance is taken at a first estimate, which is two-stage least squares if the
        outcome is linear.
        """
        first = self._nearest(self.given_first_stage)
        covariance = self.combine(first, first)
        return self._nearest(covariance), covariance

    def _nearest(self, covariance: Floats) -> Floats:
        d, slopes = self.coefficients[0], self.coefficients[1:]
        weighted = np.linalg.lstsq(covariance, slopes.T, rcond=None)[0].T
        return np.append(1.0, -np.linalg.solve(weighted @ slopes.T, weighted @ d))


def _modelled_covariance(
    evidence: Evidence, model: Instrumented, given: Floats, residual_cov: Floats
) -> Floats:
    """That of d given v, and of P, which are independent."""
    count, q = count_rows(evidence.sample, evidence.weights[model.rows]), len(given)
    residual_df = max(count - 1 - len(model.exogenous) - q, 1)
    inflation, total = count / residual_df, evidence.weights[model.rows].sum()
    covariance = np.zeros((q * (1 + len(residual_cov)),) * 2)
    linear = evidence.system.specifications[model.k].equation._is_linear
    covariance[:q, :q] = given * inflation if linear else given
    covariance[q:, q:] = np.kron(residual_cov, np.eye(q)) * inflation / total
    return covariance


def _design_covariance(
    evidence: Evidence, model: Instrumented, fit: FirstStep, by_search: Floats, residuals: Floats
) -> Floats:
    """The sandwich for d given v, and for P. Over single rows it has no factor n / (n - 1)."""
    weights = evidence.weights[model.rows]
    of_first_stage = np.zeros((len(model.rows), len(residuals) * len(model.instruments)))
    of_first_stage[model.rows] = np.vstack([model.instruments * v for v in residuals]).T
    influence = np.hstack([fit.influence() @ by_search.T, of_first_stage / weights.sum()])
    return evidence.variance_of_total(influence) * (1 - 1 / count_rows(evidence.sample, weights))
