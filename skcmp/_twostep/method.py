"""What a two-step estimator must supply, and the checks that all of them share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skcmp._common import Floats, Integers, Mask
from skcmp._model.build import learn_system
from skcmp._model.sample import Sample
from skcmp._model.survey_designs import SurveyDesign
from skcmp._model.system import System
from skcmp._model.weights import Weights
from skcmp._options import Options
from skcmp._parameters.constraints import Equalities
from skcmp._parameters.layout import Layout
from skcmp._reporting.findings import Finding
from skcmp._reporting.progress import Progress
from skcmp._twostep.first_step import FirstStep
from skcmp._twostep.linearisation import Linearisation
from skcmp.equations._equation import Equation


class SecondStep(ABC):
    """Every estimate, by the method's layout. `kept` marks the coefficients of this step whose
    columns are not collinear."""

    values: Floats
    kept: Mask

    @abstractmethod
    def findings(self, survey: SurveyDesign | None) -> list[Finding]:
        """All that there is to say about the fit, the first step included."""

    @abstractmethod
    def linearise(self) -> Linearisation: ...


class Method(ABC):
    """A two-step estimator on one sample.

    Attributes
    ----------
    layout : the parameters that it reports.
    sample : the rows that it can use; `left_out` says why if that is not all.
    first_names : the reported parameters that the first step estimates by itself.
    has_modelled_covariance : whether it has a covariance other than the sandwich.
    """

    name: str
    system: System
    sample: Sample
    layout: Layout
    left_out: Sequence[Finding] = ()
    first_names: frozenset[str] = frozenset()
    has_modelled_covariance = True
    _first: tuple[System, Sample]
    _first_constraints: Sequence[str] = ()

    def first_start(self, start: Mapping[str, Any]) -> Mapping[str, Any]:
        """The first step's starting values. The second has a closed form, and needs none."""
        return {name: value for name, value in start.items() if name in self.first_names}

    def first_step(
        self, options: Options, start: Mapping[str, Any], progress: Progress
    ) -> FirstStep:
        options = replace(options, constraints=list(self._first_constraints))
        return FirstStep.fit(*self._first, options, start, progress)

    @property
    def first_layout(self) -> Layout:
        return self._first[0].layout

    @abstractmethod
    def second_step(self, first: FirstStep) -> SecondStep: ...

    @abstractmethod
    def usable_correlation(self, estimated: Floats) -> Floats:
        """The errors' correlation matrix to predict with; `estimated` is NaN where it has none."""


def refuse_options(options: Options) -> None:
    """Refuse the options that only a joint likelihood can honour."""
    reasons = {
        "alpha": (options.alpha > 0, "a penalty would shrink the terms that correct the bias"),
        "correlation_alpha": (options.correlation_alpha > 0, "it has no joint likelihood"),
        "covariance": (
            options.covariance not in ("unstructured", {"residual": "unstructured"}),
            "the errors' covariance comes from residuals, and cannot be restricted",
        ),
        "cov_type='opg'": (options.cov_type == "opg", "the second step has no likelihood scores"),
    }
    for option, (given, reason) in reasons.items():
        if given:
            raise ValueError(
                f"{option} does not apply to method='twostep': {reason}. Use method='ml'."
            )


def on_rows(system: System, sample: Sample, present: Mask) -> Sample:
    """The sample with each equation on these rows only, (equations, rows)."""
    if (present == sample.present).all():
        return sample
    if not present.any(axis=1).all():
        raise ValueError(
            "method='twostep' has no row with the columns of both its steps. Use method='ml'."
        )
    return Sample(
        system.components,
        system.predictors,
        sample.table,
        present,
        sample.given_weights,
        sample.dropped | (sample.present & ~present),
    )


def learn_first(
    equations: Sequence[Equation], sample: Sample, options: Options
) -> tuple[System, Sample]:
    """The first step as a system, on the rows that `sample` uses and with its weights."""
    kind, rows = sample.given_weights.kind, sample.weights
    if not sample.used.all():
        rows = sample.used * (1.0 if rows is None else rows)
    weights = Weights(rows, "importance" if kind == "analytic" else kind)
    return learn_system(equations, sample.table, weights, options.missing, "unstructured")


def within(equalities: Equalities, positions: Integers) -> Equalities:
    """The constraints that involve these parameters alone, with a column for each."""
    matrix, values, texts = equalities
    crossing = np.count_nonzero(np.delete(matrix, positions, axis=1), axis=1)
    outside = {text for text, crosses in zip(texts, crossing, strict=True) if crosses}
    rows = [row for row, text in enumerate(texts) if text not in outside]
    return Equalities(matrix[rows][:, positions], values[rows], [texts[row] for row in rows])


def refuse_constraints(equalities: Equalities, placed: Sequence[str], allowed: str) -> None:
    for text in equalities.texts:
        if text not in placed:
            raise ValueError(
                f"With method='twostep', constraints can only tie or fix {allowed}, which "
                f"{text!r} does not. Use method='ml'."
            )
