"""From a two-step's estimates to the system's own parameters, which predictions use."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skcmp._common import Floats, Mask
from skcmp._estimation.estimates import Estimates
from skcmp._model.whitening import Whitening
from skcmp._parameters.correlations import LEAST_EIGENVALUE
from skcmp._reporting.findings import Finding
from skcmp._twostep.linearisation import differentiate
from skcmp._twostep.method import Method


class Predictive:
    """Only correlations change: they must be complete, and fit in one normal distribution.

    Attributes
    ----------
    sources : where each of the system's parameters is reported; -1 if it is not estimated.
    rhos : the positions of the system's correlations, which go with `pairs`.
    estimated : where those of them that are estimated are reported.
    """

    def __init__(self, method: Method) -> None:
        self.method, self.errors = method, method.system.errors
        spellings = method.layout.spellings
        self.sources = np.array([spellings.get(name, -1) for name in method.system.layout.names])
        self.pairs = tuple(self.errors.pairs)
        self.rhos = self.errors.correlation_positions
        self.estimated = self.sources[self.rhos][self.sources[self.rhos] >= 0]

    def values(self, reported: Floats) -> Floats:
        natural = np.append(reported, np.nan)[self.sources]
        estimated = np.where(self.errors.known, self.errors.correlation(natural), np.nan)
        natural[self.rhos] = self.method.usable_correlation(estimated)[self.pairs]
        return natural

    def estimates(self, reported: Estimates) -> Estimates:
        """With the covariance by the delta method."""
        layout, values = self.method.system.layout, self.values(reported.values)
        flags = {name: flag for name, flag in reported.flags.items() if name in layout.spellings}
        estimates = Estimates(layout, values, None, flags)
        estimates = replace(estimates, aliased=self._aliased(estimates.flagged("dropped")))
        if reported.root is None:
            return estimates

        def rhos_at(estimated: Floats) -> Floats:
            moved = reported.values.copy()
            moved[self.estimated] = estimated
            return self.values(moved)[self.rhos]

        jacobian = (self.sources[:, None] == np.arange(len(reported.values))).astype(np.float64)
        point = reported.values[self.estimated]
        if not np.array_equal(values[self.rhos], point):
            by_rhos = differentiate(rhos_at, point, np.ones(len(point)))
            jacobian[np.ix_(self.rhos, self.estimated)] = by_rhos
        return replace(estimates, root=jacobian @ reported.root)

    def _aliased(self, dropped: Mask) -> Floats:
        """For each collinear column, the change in the coefficients that would fit as well."""
        system, sample = self.method.system, self.method.sample
        if not dropped.any():
            return np.empty((len(dropped), 0))
        units = np.array(
            [sample.outcomes[predictor.owner].spread for predictor in system.predictors]
        )
        return Whitening.of(system, sample, ~dropped, 0.0).coordinates(system, sample, units)[1]

    def findings(self, reported: Floats) -> list[Finding]:
        used = self.values(reported)[self.rhos][self.sources[self.rhos] >= 0]
        change = np.abs(used - reported[self.estimated]).max(initial=0.0)
        messages = []
        if len(self.estimated) < len(self.rhos):
            messages.append(
                "Predictions and scores take each outcome as independent of the other equations, "
                "given its own selection error: those correlations are not estimated."
            )
        if change > 0:
            messages.append(
                "Predictions and scores use the nearest correlation matrix with eigenvalues of at "
                f"least {LEAST_EIGENVALUE:g}, which moves a rho by {change:.2g}."
            )
        return [Finding(None, message) for message in messages]
