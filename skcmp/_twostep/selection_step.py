"""The second step under selection: regress the outcomes on their regressors and the corrections.

In the notation of `corrections`, with W a row's weight matrix over the outcomes that it shows::

    y = X b + L g + u        sum Z' W u = 0, for Z = (X, g)
    Var[e] = mean(u u' - L H L'), each entry over the rows that show both outcomes

Arrays have the rows last, and are zero where an outcome is not seen.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from skcmp._common import Floats, Mask, listing
from skcmp._diagnostics.identification import Identification
from skcmp._model.survey_designs import SurveyDesign
from skcmp._model.whitening import Whitening
from skcmp._parameters.constraints import Equalities
from skcmp._parameters.correlations import LEAST_EIGENVALUE, nearest_correlation, raise_eigenvalues
from skcmp._reporting.findings import Finding
from skcmp._twostep.corrections import Corrections
from skcmp._twostep.first_step import FirstStep
from skcmp._twostep.linearisation import Linearisation, differentiate
from skcmp._twostep.method import SecondStep
from skcmp._twostep.outcomes import Outcomes
from skcmp._twostep.regression import Coefficients
from skcmp.exceptions import BoundaryWarning, IdentificationWarning

#: Keeps the variance of an outcome that is fitted exactly above zero, with room to square it.
_TINY = 1e-150


class SelectionStep(SecondStep):
    """OLS and then, for "sur" and "gls", one more pass with weights from its residuals.

    Attributes
    ----------
    designs : each outcome's whitened Z, (coefficients, rows).
    precision : W, (outcomes, outcomes, rows).
    residuals : u, (outcomes, rows).
    lambdas : L, (outcomes, selections).
    entries : those of Var[e] at `outcomes.pairs`.
    """

    def __init__(
        self,
        first: FirstStep,
        outcomes: Outcomes,
        equalities: Equalities,
        joint: bool,
        weighting: str,
        least_draws: int,
    ) -> None:
        self.first, self.outcomes, self.weights = first, outcomes, first.weights
        self.corrections = Corrections(first, joint, least_draws)
        self._set_up(equalities)
        size = len(outcomes.y)
        self._regress(np.eye(size)[:, :, None] * outcomes.seen)
        if weighting != "ols":
            self._regress(self._inverse(self._sur() if weighting == "sur" else self._gls()))
        layout = outcomes.layout
        self._first_positions = [layout.spellings[name] for name in first.system.layout.names]
        self.values = np.empty(len(layout))
        self.values[self._first_positions] = first.values
        self.values[outcomes.coefficients] = self.solution.values
        self.values[outcomes.derived] = self._derive(self._primitives())

    def _set_up(self, equalities: Equalities) -> None:
        """The designs, and each row's share in the mean of each entry of Var[e]."""
        outcomes = self.outcomes
        both = outcomes.seen[outcomes.pairs].all(axis=0)
        totals = both @ self.weights
        if not totals.all():
            raise ValueError(
                "method='twostep' has no row left for an outcome, or for a pair of them. Use "
                "method='ml'."
            )
        self._shares = both / totals[:, None]
        self._constrained = np.zeros(len(outcomes.layout), dtype=bool)
        self._constrained[outcomes.coefficients] = equalities.matrix.any(axis=0)
        regressors = [
            outcomes.regressors(
                i, self.corrections.moments.gradient, self.weights, self._constrained
            )
            for i in range(len(outcomes.y))
        ]
        names = [outcomes.layout.names[k] for k in outcomes.coefficients]
        self.coefficients = Coefficients(regressors, equalities, names)
        self.designs = [equation.design for equation in regressors]
        self.kept = self.coefficients.kept

    def _regress(self, precision: Floats) -> None:
        """Set the estimates under the weight matrices W, (outcomes, outcomes, rows)."""
        outcomes, self.precision = self.outcomes, precision
        self.solution = self.coefficients.solve(
            self._gram(precision), self._moments(outcomes.y) @ self.weights
        )
        ends = np.cumsum([len(design) for design in self.designs])
        parts = zip(np.split(self.solution.whitened, ends[:-1]), self.designs, strict=True)
        self.residuals = outcomes.y - np.array([part @ design for part, design in parts])
        values = np.zeros(len(outcomes.layout) + 1)
        values[outcomes.coefficients] = self.solution.values
        self.lambdas = values[outcomes.lambdas]
        self._narrowing = self._through_lambdas(self.corrections.moments.hessian)
        i, k = outcomes.pairs
        self._products = self.residuals[i] * self.residuals[k] - self._narrowing[i, k]
        self.entries = (self._shares * self._products) @ self.weights

    def _gram(self, matrices: Floats) -> Floats:
        """The weighted sum of Z' M Z."""
        weighted, designs = matrices * self.weights, list(enumerate(self.designs))
        return np.block(
            [[(left * weighted[i, k]) @ right.T for k, right in designs] for i, left in designs]
        )

    def _moments(self, vectors: Floats) -> Floats:
        """Each row's Z' W v, (coefficients, rows)."""
        weighted = np.einsum("ikn,kn->in", self.precision, vectors)
        return np.vstack([design * weighted[i] for i, design in enumerate(self.designs)])

    def _through_lambdas(self, hessian: Floats) -> Floats:
        """L H L'."""
        return self.lambdas @ np.tensordot(self.lambdas, hessian, 1)

    def _inverse(self, covariance: Floats) -> Floats:
        """Each row's inverse over the outcomes that it shows, and zero elsewhere."""
        seen = self.outcomes.seen
        both = seen[:, None] & seen
        padded = np.where(both, covariance, np.eye(len(seen))[:, :, None])
        return np.linalg.inv(padded.T).T * both

    def _sur(self) -> Floats:
        """One covariance for all rows: as Tauchmann has it, an unseen residual counts as zero."""
        outer = (self.residuals * self.weights) @ self.residuals.T / self.weights.sum()
        sd = np.sqrt(np.diag(outer)) + _TINY
        correlation = nearest_correlation(outer / np.outer(sd, sd), LEAST_EIGENVALUE)
        return (correlation * np.outer(sd, sd))[:, :, None]

    def _gls(self) -> Floats:
        """Var[e | d]; without the pattern, Heckman's variances and constant correlations."""
        if self.corrections.joint:
            return self._conditional_covariance(LEAST_EIGENVALUE)
        size, seen = len(self.lambdas), self.outcomes.seen
        least = (self.lambdas**2).sum(axis=1) / (1 - LEAST_EIGENVALUE) + _TINY
        variances = np.maximum(self.entries[:size], least)
        sd = np.sqrt(variances[:, None] + np.einsum("iin->in", self._narrowing))
        scaled = self.residuals / sd
        totals = (seen * self.weights) @ seen.T
        correlation = (scaled * self.weights) @ scaled.T / np.where(totals > 0, totals, 1.0)
        np.fill_diagonal(correlation, 1.0)
        return nearest_correlation(correlation, LEAST_EIGENVALUE)[:, :, None] * sd[:, None] * sd

    def _conditional_covariance(self, least: float) -> Floats:
        """Var[e | d], where at least this share of Var[e] is not explained by selection's errors.

        For one outcome and a share of 0, this is Stata's rule for a rho past 1.
        """
        explained = self.lambdas @ np.linalg.solve(self.corrections.correlation, self.lambdas.T)
        (i, k), rest = self.outcomes.pairs, np.zeros_like(explained)
        rest[i, k] = rest[k, i] = self.entries - explained[i, k]
        sd = self._derive(self._primitives())[: len(rest)]
        rest = raise_eigenvalues(rest / np.outer(sd, sd), least) * np.outer(sd, sd)
        return (rest + explained)[:, :, None] + self._narrowing

    def _primitives(self) -> Floats:
        """What the sigmas and rhos are made from: the lambdas, and the entries of Var[e]."""
        return np.append(self.lambdas[self.outcomes.lambdas >= 0], self.entries)

    def _derive(self, primitives: Floats, truncate: bool = True) -> Floats:
        """The sigmas and rhos, from the lambdas and the entries of Var[e].

        Stata's rule `rhosigma` truncates a rho to [-1, 1], and sets sigma to lambda / rho.
        """
        has_lambda, size = self.outcomes.lambdas >= 0, len(self.lambdas)
        lambdas, entries = np.zeros(has_lambda.shape), primitives[has_lambda.sum() :]
        lambdas[has_lambda] = primitives[: has_lambda.sum()]
        sd = np.sqrt(np.maximum(entries[:size], _TINY))
        if truncate:
            sd = np.maximum(sd, np.abs(lambdas).max(axis=1))
        between = entries[size:] / sd[self.outcomes.pairs[:, size:]].prod(axis=0)
        rhos = np.append((lambdas / sd[:, None])[has_lambda], between)
        return np.append(sd, np.clip(rhos, -1, 1) if truncate else rhos)

    def linearise(self) -> Linearisation:
        """The moments are the first step's influence, Z' W u, and those of Var[e].

        Derivatives that are multiples of u have mean zero and are left out, as Heckman does. The
        first two kinds of moment are uncorrelated if u has mean zero given the pattern.
        """
        deviations = self._shares * (self._products - self.entries[:, None])
        moments = [self.first.influence(), self._moments(self.residuals).T, deviations.T]
        variance = self._conditional_covariance(0.0)
        weighted = np.einsum("ijn,jkn,kln->iln", self.precision, variance, self.precision)
        modelled = block_diag(self.first.covariance, self._gram(weighted))
        return Linearisation(np.hstack(moments), self._jacobian(), modelled)

    def _jacobian(self) -> Floats:
        """The estimates' derivative by the sums of the three kinds of moment."""
        outcomes, sizes = self.outcomes, [len(self.first.u), len(self.solution.whitened)]
        by_z, by_normal, by_entries = np.split(
            np.eye(sum(sizes) + len(self.entries)), np.cumsum(sizes)
        )
        normal_by_z, entries_by_z = self._by_first_step()
        jacobian = np.zeros((len(outcomes.layout), by_z.shape[1]))
        jacobian[self._first_positions] = self.first.jacobian @ by_z
        jacobian[outcomes.coefficients] = self.solution.response @ (by_normal + normal_by_z @ by_z)
        lambdas = jacobian[outcomes.lambdas[outcomes.lambdas >= 0]]
        entries = by_entries + entries_by_z @ by_z + self._entries_by_lambdas() @ lambdas
        sd = self.values[outcomes.derived[: len(self.lambdas)]]
        units = np.append(sd[np.nonzero(outcomes.lambdas >= 0)[0]], sd[outcomes.pairs].prod(axis=0))
        derived = differentiate(self._derive, self._primitives(), units)
        jacobian[outcomes.derived] = derived @ np.vstack([lambdas, entries])
        return jacobian

    def _by_first_step(self) -> tuple[Floats, Floats]:
        """The derivatives by z of the sum of Z' W u, and of the entries of Var[e]."""
        (i, k), size = self.outcomes.pairs, len(self.solution.whitened)
        total = np.zeros((size + len(i), len(self.first.u)))
        for change, by_z in self.corrections.derivatives():
            normal = self._moments(self.lambdas @ change.gradient)
            entries = self._shares * self._through_lambdas(change.hessian)[i, k]
            rows = np.vstack([normal, entries]) * self.weights
            total -= (rows if by_z.shape[1] > 1 else rows.sum(axis=1, keepdims=True)) @ by_z.T
        return total[:size], total[size:]

    def _entries_by_lambdas(self) -> Floats:
        """The derivative of the entries of -mean(L H L') by L, (entries, lambdas)."""
        means = self.corrections.moments.hessian @ (self._shares * self.weights).T
        derivative = np.zeros((len(self.entries), *self.lambdas.shape))
        for entry, mean, (i, k) in zip(derivative, means.T, self.outcomes.pairs.T, strict=True):
            entry[i] -= mean @ self.lambdas[k]
            entry[k] -= mean @ self.lambdas[i]
        return derivative[:, self.outcomes.lambdas >= 0]

    def findings(self, survey: SurveyDesign | None) -> list[Finding]:
        outcomes = self.outcomes
        dropped = np.zeros(len(outcomes.layout) + 1, dtype=bool)
        dropped[outcomes.coefficients] = ~self.kept
        collinear = Whitening([], {}, dropped[outcomes.reported]).findings(outcomes.system)
        return [
            *self.first.findings(),
            *collinear,
            *self._identification(survey),
            *self._uncorrected(dropped),
            *self._truncated(),
        ]

    def _identification(self, survey: SurveyDesign | None) -> list[Finding]:
        outcomes = self.outcomes
        fixed = np.zeros(len(outcomes.layout) + 1, dtype=bool)
        fixed[self._first_positions] = self.first.objective.parameters.space.fixed
        fixed[outcomes.coefficients] = self.coefficients.space.fixed
        constrained = np.append(self._constrained, False)
        constrained[outcomes.lambda_rhos] = constrained[outcomes.lambdas]
        live = ~fixed | (np.append(self.values, 0.0) != 0)
        free, live, constrained = (mask[outcomes.reported] for mask in (~fixed, live, constrained))
        return Identification(
            outcomes.system, outcomes.sample, free, live, constrained, survey
        ).check()

    def _uncorrected(self, dropped: Mask) -> list[Finding]:
        outcomes, lost = self.outcomes, dropped[self.outcomes.lambdas]
        lambdas, rhos = (
            [outcomes.layout.names[k] for k in positions[lost]]
            for positions in (outcomes.lambdas, outcomes.lambda_rhos)
        )
        message = (
            f"The correction term of {listing(lambdas)} is constant, or a combination of the "
            "outcome's regressors, so it is dropped and the selection bias remains. Add an "
            "exclusion: a regressor that moves selection alone."
        )
        finding = Finding(IdentificationWarning, message, (*lambdas, *rhos), "dropped")
        return [finding] if lambdas else []

    def _truncated(self) -> list[Finding]:
        size = len(self.lambdas)
        raw = self._derive(self._primitives(), truncate=False)[size:]
        findings = []
        for position, value in zip(self.outcomes.derived[size:], raw, strict=True):
            if abs(self.values[position]) == 1:
                name = self.outcomes.layout.names[position]
                message = (
                    f"The two-step estimate of {name} is {value:.4g}, outside [-1, 1]. It is "
                    "truncated and has no standard error; a sigma that is smaller than its lambda "
                    "is raised to it, as in Stata. The sample may be small or the exclusion weak."
                )
                findings.append(Finding(BoundaryWarning, message, (name,), "boundary"))
        return findings
