"""Heckman's two-step estimator, and Tauchmann's for several outcomes: the parameters and rows."""

from __future__ import annotations

import itertools

import numpy as np

from skcmp._common import Floats, Integers, Mask, listing
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp._options import Options
from skcmp._parameters.constraints import parse_equalities
from skcmp._parameters.correlations import LEAST_EIGENVALUE, nearest_correlation
from skcmp._parameters.layout import Layout
from skcmp._twostep.correlation import complete_correlation
from skcmp._twostep.first_step import FirstStep
from skcmp._twostep.method import Method, learn_first, refuse_constraints, within
from skcmp._twostep.outcomes import Outcomes
from skcmp._twostep.selection_step import SelectionStep

#: Under automatic draws. Noise in a simulated regressor would shrink its coefficient.
_CORRECTION_DRAWS = 1024


def _title(n_outcomes: int, correction: str, weighting: str) -> str:
    if n_outcomes > 1:
        return f"Tauchmann's two-step ({weighting.upper()}, {correction} correction)"
    return "Heckman's two-step (GLS)" if weighting == "gls" else "Heckman's two-step"


class Selection(Method):
    """For a system of selection probits followed by linear outcomes.

    `selectors` gives each outcome's own selection equation, or -1 if it is always seen.
    """

    def __init__(
        self,
        system: System,
        sample: Sample,
        options: Options,
        selectors: Integers,
        correction: str,
        weighting: str,
    ) -> None:
        self.system, self.sample, self.weighting = system, sample, weighting
        self.n_selections = count = len(system.components) - len(selectors)
        self.joint = self.has_modelled_covariance = correction == "pattern"
        self.name = _title(len(selectors), correction, weighting)
        self._least_draws = _CORRECTION_DRAWS if options.auto_draws else 1
        self._refuse_recursion()
        self._refuse_shared_selection(sample)
        probits = [probit.equation for probit in system.specifications[:count]]
        self._first = learn_first(probits, self.sample, options)
        self.first_names = frozenset(self.first_layout.spellings)
        corrected = (selectors[:, None] == np.arange(count)) | self.joint
        self.layout, lambdas = self._make_layout(corrected)
        self.outcomes = Outcomes(system, self.sample, self.layout, lambdas)
        self._place_constraints(options)

    def second_step(self, first: FirstStep) -> SelectionStep:
        return SelectionStep(
            first, self.outcomes, self._equalities, self.joint, self.weighting, self._least_draws
        )

    def usable_correlation(self, estimated: Floats) -> Floats:
        completed = complete_correlation(estimated, self.n_selections)
        return nearest_correlation(completed, LEAST_EIGENVALUE)

    def _refuse_recursion(self) -> None:
        for k, component in enumerate(self.system.components):
            if self.system.causes(k):
                raise ValueError(
                    f"Equation {component.name!r} has an outcome among its features, and "
                    "method='twostep' needs exogenous ones. Use method='ml'."
                )

    def _refuse_shared_selection(self, sample: Sample) -> None:
        """The pattern's corrections for two selections that are one event cannot be told apart."""
        names = [probit.name for probit in self.system.components[: self.n_selections]]
        for pair in itertools.combinations(names, 2) if self.joint else ():
            gap = sample.table[pair[0]].values - sample.table[pair[1]].values
            if len(np.unique(np.abs(gap[np.isfinite(gap)]))) == 1:
                raise ValueError(
                    f"The selections {listing(pair)} are the same, or opposite, on every row, so "
                    "correction='pattern' cannot tell them apart. Use correction='equation' with "
                    "weighting='ols', or GeneralCMP with one selection equation for both outcomes."
                )

    def _make_layout(self, corrected: Mask) -> tuple[Layout, Integers]:
        """The system's coefficients, the lambdas, and the sigmas and rhos that are estimated.

        The lambdas' positions are (outcomes, selections), with -1 where there is none.
        """
        whole, errors, layout = self.system.layout, self.system.errors, Layout()
        for k in np.flatnonzero(~whole.of_kind("sigma", "rho")):
            layout.add([whole.names[k]], whole.kinds[k], whole.owners[k])
        names, count = errors.names, self.n_selections
        lambdas = np.full(corrected.shape, -1)
        for i, j in np.argwhere(corrected):
            outcome = names[count + i]
            short, full = f"lambda.{outcome}", f"lambda.{outcome}.{names[j]}"
            name = full if self.joint and len(corrected) > 1 else short
            lambdas[i, j] = layout.add([name], "lambda", outcome, alias=full)[0]
        layout.add([whole.names[k] for k in errors.sd_parameters()], "sigma")
        for (j, k), position in zip(errors.pairs.T, errors.correlation_positions, strict=True):
            if self.joint or k < count or (j < count and corrected[k - count, j]):
                layout.add([whole.names[position]], "rho", alias=f"rho.{names[k]}.{names[j]}")
        return layout, lambdas

    def _place_constraints(self, options: Options) -> None:
        layout = self.layout
        equalities = parse_equalities(options.constraints, layout.spellings, layout.names)
        first = np.array([layout.spellings[name] for name in self.first_layout.names], dtype=int)
        self._first_constraints = list(dict.fromkeys(within(equalities, first).texts))
        self._equalities = within(equalities, self.outcomes.coefficients)
        refuse_constraints(
            equalities,
            [*self._first_constraints, *self._equalities.texts],
            "parameters of one step: those of selection, or the outcomes' coefficients and lambdas",
        )
