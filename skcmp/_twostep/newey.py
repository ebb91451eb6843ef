"""Newey's minimum chi-squared estimator of a tobit with endogenous regressors w.

::

    w = X P + v        y* = X1 g + w b + v k + e = X a + v (b + k) + e

A tobit on X and w, and least squares for P, estimate the reduced form a. The model says that
``a = D d``, for d = (g, b) and D the regression of (X1, w) on X. The estimate of d minimises
``(a - D d)' V^-1 (a - D d)``, where V is the tobit's covariance of a plus that of ``P k``.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag, null_space

from skcmp._common import Floats, Integers, listing
from skcmp._diagnostics.identification import Identification
from skcmp._model.sample import Sample
from skcmp._model.survey_designs import SurveyDesign
from skcmp._model.system import System
from skcmp._model.whitening import Whitening
from skcmp._optimise.trust_region import Goal, maximise
from skcmp._options import Options
from skcmp._parameters.constraints import Equalities, parse_equalities
from skcmp._parameters.correlations import nearest_correlation
from skcmp._reporting.findings import Finding
from skcmp._twostep.first_step import FirstStep
from skcmp._twostep.linearisation import Linearisation, differentiate
from skcmp._twostep.method import (
    Method,
    SecondStep,
    learn_first,
    on_rows,
    refuse_constraints,
    within,
)
from skcmp._twostep.regression import Coefficients, Regressors
from skcmp.equations._equation import Equation
from skcmp.exceptions import CollinearityWarning

#: A direction in which the tobit has less information than this is taken to have this much.
_LEAST_INFORMATION = 1e-6
#: A correlation matrix from `start` is only made invertible.
_LEAST_EIGENVALUE = 1e-9
#: A singular value of D, whose columns are orthonormal regressors, under this share of the
#: largest is rounding error.
_RANK_TOLERANCE = 1e-10
#: A tobit's likelihood is well behaved, so its search may go on to rounding error.
_STEPS, _TOL = 200, 1e-12


class Newey(Method):
    """For a system of first stages and then a tobit. `conditional` is the tobit on X and w."""

    name = "Newey's two-step"

    def __init__(
        self, system: System, sample: Sample, options: Options, conditional: Equation
    ) -> None:
        self.system, self.layout = system, system.layout
        self._choose_rows(sample)
        self.coefficients = [
            predictor.positions[predictor.positions >= 0] for predictor in system.predictors
        ]
        equalities = parse_equalities(options.constraints, self.layout.spellings, self.layout.names)
        self.equalities = within(equalities, self.coefficients[-1])
        refuse_constraints(equalities, self.equalities.texts, "the outcome's coefficients")
        self.constrained = np.count_nonzero(equalities.matrix, axis=0) > 0
        self.check_identification()  # A model that is not identified is refused before any search.
        self._first = learn_first([conditional], self.sample, options)
        self.in_tobit, self.in_outcome = self._endogenous(self._first[0]), self._endogenous(system)

    def first_start(self, start: Mapping[str, Any]) -> Mapping[str, Any]:
        """The tobit that the parameters imply, if all are given: y* given v has the mean
        ``X1 g + w b + (w - X P) k``. Otherwise, the outcome's coefficients among them."""
        tobit, names = self.first_layout, self.layout.names
        if len(start) < len(names):
            return {name: value for name, value in start.items() if name in tobit.names}
        natural = np.array([start[name] for name in names], dtype=np.float64)
        errors = self.system.errors
        sd = errors.sd(natural)
        precision = np.linalg.inv(self.usable_correlation(errors.correlation(natural)))[-1]
        slopes = -precision[:-1] / precision[-1] * sd[-1] / sd[:-1]
        coefficients: dict[str | None, float] = defaultdict(float)
        for predictor, factor in zip(self.system.predictors, [*-slopes, 1.0], strict=True):
            terms = [None, *predictor.design.names]
            for term, value in zip(terms, predictor.coefficients(natural), strict=True):
                coefficients[term] += factor * value
        conditional, values = self._first[0].predictors[0], np.zeros(len(tobit) + 1)
        terms = [None, *conditional.design.names]
        values[conditional.positions] = [coefficients[term] for term in terms]
        values[conditional.slopes[self.in_tobit]] += slopes
        values[self._first[0].errors.sd_parameters()] = sd[-1] / np.sqrt(precision[-1])
        return dict(zip(tobit.names, values[:-1], strict=True))

    def second_step(self, first: FirstStep) -> NeweyStep:
        return NeweyStep(self, first)

    def usable_correlation(self, estimated: Floats) -> Floats:
        """Newey's is positive definite as it stands; only one from `start` may not be."""
        return nearest_correlation(estimated, _LEAST_EIGENVALUE)

    def _choose_rows(self, sample: Sample) -> None:
        complete = np.logical_and.reduce(sample.present)
        self.sample = on_rows(self.system, sample, sample.present & complete)
        count = np.count_nonzero(sample.used & ~complete)
        message = (
            f"{count:,} rows lack the outcome or an instrument, and method='twostep' leaves them "
            "out of every equation."
        )
        self.left_out = [Finding(UserWarning, message)] if count else []

    def check_identification(self, survey: SurveyDesign | None = None) -> list[Finding]:
        whitening = Whitening.of(self.system, self.sample, self.constrained, 0.0)
        free, live = ~whitening.dropped, ~whitening.dropped
        space = self.outcome_coefficients(self.regressors(-1, self._row_weights())).space
        free[self.coefficients[-1]] = ~space.fixed
        live[self.coefficients[-1]] = ~space.fixed | (space.origin != 0)
        identification = Identification(
            self.system, self.sample, free, live, self.constrained, survey
        )
        return whitening.findings(self.system) + identification.check()

    def _row_weights(self) -> Floats:
        weights = self.sample.weights_on(self.sample.used)
        return np.ones(np.count_nonzero(self.sample.used)) if weights is None else weights

    def _endogenous(self, system: System) -> list[int]:
        """The endogenous regressors' places among the terms of a system's last equation."""
        places = []
        for stage in self.system.specifications[:-1]:
            place = system.predictors[-1].design.plain_term(stage.outcomes[0])
            if place is None:
                raise ValueError(
                    f"With method='twostep', the endogenous {stage.name!r} must be a column of "
                    "numbers. Convert it, or use method='ml'."
                )
            places.append(place)
        return places

    def regressors(self, j: int, weights: Floats) -> Regressors:
        """Those of equation j, on the rows that are used."""
        predictor, data = self.system.predictors[j], self.sample.predictors[j]
        protected = self.constrained[predictor.slopes]
        return Regressors.of(
            data.design[1:],
            data.means,
            predictor.design.terms,
            weights,
            predictor.intercept >= 0,
            protected,
        )

    def outcome_coefficients(self, regressors: Regressors) -> Coefficients:
        names = [self.layout.names[k] for k in self.coefficients[-1]]
        return Coefficients([regressors], self.equalities, names)


class NeweyStep(SecondStep):
    """X is whitened, so a regression on it is a product with `_projector`, (len(a), rows)."""

    def __init__(self, method: Newey, first: FirstStep) -> None:
        self.method, self.first, self.used = method, first, method.sample.used
        self.weights = first.weights[self.used]
        self._fit_first_stages()
        self._read_tobit()
        self._minimise_distance()
        self.values = np.empty(len(method.layout))
        for positions, stage in zip(method.coefficients, self.stages, strict=False):
            self.values[positions] = self.exogenous.coordinates @ stage
        self.values[method.coefficients[-1]] = self.solution.values
        self._derived = method.layout.of_kind("sigma", "rho")
        self.values[self._derived] = self._derive(self._primitives())

    def _fit_first_stages(self) -> None:
        """P and v; `_noise` is the covariance of a row of P over that of v, as in `regress`."""
        sample, total = self.method.sample, self.weights.sum()
        self.exogenous = self.method.regressors(0, self.weights)
        self._projector = self.exogenous.design * self.weights / total
        endogenous = np.array([data.observation.lower for data in sample.outcomes[:-1]])
        self.stages = endogenous @ self._projector.T
        self.residuals = endogenous - self.stages @ self.exogenous.design
        self.residual_cov = (self.residuals * self.weights) @ self.residuals.T / total
        count = len(self.weights)
        count = max(count, total) if sample.given_weights.kind == "frequency" else count
        self._noise = count / max(count - len(self._projector), 1) / total

    def _read_tobit(self) -> None:
        """`_to_reduced` maps the tobit's parameters to a, with P held fixed."""
        predictor, data = self.first.system.predictors[0], self.first.sample.predictors[0]
        self._controls = predictor.slopes[self.method.in_tobit]
        if (lost := self.first.objective.parameters.space.fixed[self._controls]).any():
            names = np.array(self.method.system.errors.names[:-1])[lost]
            raise ValueError(
                f"The endogenous {listing(names)} is a combination of the other columns, so its "
                "first stage has no error of its own. Remove it from endogenous."
            )
        projected = self._projector @ data.design.T
        projected[:, 1:] += projected[:, :1] * data.means
        mapping = np.zeros((len(projected), len(self.first.system.layout) + 1))
        mapping[:, predictor.positions] = projected
        self._to_reduced = mapping[:, :-1]
        self._sigma = self.first.system.errors.sd_parameters()[0]

    def _minimise_distance(self) -> None:
        """`_regression` is D, `_slopes` a first estimate of k, and `_weighting` is D' V^-1."""
        method, first = self.method, self.first
        outcome = method.regressors(-1, self.weights)
        self.kept = np.append(self.exogenous.kept, outcome.kept)
        self._regression = self._projector @ outcome.design.T
        information = first.objective.at(first.u, "hessian").information
        if information is None or not np.isfinite(information).all():
            raise ValueError("The tobit of method='twostep' has no covariance. Use method='ml'.")
        self._slopes = first.values[self._controls] - self._preliminary(outcome)
        curvatures, vectors = np.linalg.eigh(information)
        curvatures = np.maximum(curvatures, _LEAST_INFORMATION) * first.objective.weight
        tobit_root = vectors / np.sqrt(curvatures)
        root = self._to_reduced @ first.jacobian @ tobit_root
        spread = self._noise * self._slopes @ self.residual_cov @ self._slopes
        variance = root @ root.T + spread * np.eye(len(root))
        self._weighting = np.linalg.solve(variance, self._regression).T
        self.solution = method.outcome_coefficients(outcome).solve(
            self._weighting @ self._regression, self._weighting @ self._to_reduced @ first.values
        )

    def _preliminary(self, outcome: Regressors) -> Floats:
        """b from the tobit on X1, w and v, which is the first step's under ``a = D d``."""
        first, layout = self.first, self.first.system.layout
        values, outside = first.values, null_space(self._regression.T, rcond=_RANK_TOLERANCE).T
        if len(outside):
            texts = ["the instruments' exclusion"] * len(outside)
            exclusions = Equalities(outside @ self._to_reduced, np.zeros(len(outside)), texts)
            space = first.objective.parameters.space.constrained(exclusions, layout.names)
            parameters = replace(first.objective.parameters, space=space)
            objective = replace(first.objective, parameters=parameters)
            start = objective.at(parameters.locate(layout.working(values)))
            if start.valid:
                values = parameters.centred(maximise(objective, start, Goal(_TOL, _STEPS)).point.u)
        whitened = np.linalg.lstsq(
            self._regression, self._to_reduced @ values, rcond=_RANK_TOLERANCE
        )[0]
        return (outcome.coordinates @ whitened)[self._places]

    @property
    def _places(self) -> Integers:
        """Those of b among the outcome's coefficients."""
        return np.array(self.method.in_outcome) + (self.method.system.predictors[-1].intercept >= 0)

    def _primitives(self) -> Floats:
        """k, the sd of e, and the upper triangle of Var[v]."""
        tobit = self.first.values
        slopes = tobit[self._controls] - self.solution.values[self._places]
        entries = self.residual_cov[np.triu_indices(len(slopes))]
        return np.concatenate([slopes, [tobit[self._sigma]], entries])

    def _derive(self, primitives: Floats) -> Floats:
        """The sigmas and rhos of v and of the outcome's error, ``v k + e``."""
        size = len(self.stages)
        independent, loadings = np.zeros((size + 1, size + 1)), np.eye(size + 1)
        i, j = np.triu_indices(size)
        independent[i, j] = independent[j, i] = primitives[size + 1 :]
        independent[size, size], loadings[size, :size] = primitives[size] ** 2, primitives[:size]
        cov = loadings @ independent @ loadings.T
        sd = np.sqrt(np.diag(cov))
        return np.append(sd, (cov / np.outer(sd, sd))[tuple(self.method.system.errors.pairs)])

    def linearise(self) -> Linearisation:
        """The moments are the influences on the tobit's z, on P and on Var[v].

        The tobit conditions on v, so its scores are uncorrelated with the others.
        """
        (i, j), design = np.triu_indices(len(self.stages)), self.exogenous.design
        products = self.residuals[i] * self.residuals[j] - self.residual_cov[i, j, None]
        stages = np.vstack([*(design * residual for residual in self.residuals), products])
        moments = np.zeros((len(self.used), len(stages)))
        moments[self.used] = stages.T / self.weights.sum()
        modelled = block_diag(
            self.first.covariance,
            self._noise * np.kron(self.residual_cov, np.eye(len(design))),
        )
        moments = np.hstack([self.first.influence(), moments])
        return Linearisation(moments, self._jacobian(moments.shape[1]), modelled)

    def _jacobian(self, size: int) -> Floats:
        """The estimates' derivative by the sums of the moments, (parameters, size)."""
        method, sizes = self.method, [len(self.first.u), *map(len, self.stages)]
        by_z, *by_stages, by_entries = np.split(np.eye(size), np.cumsum(sizes))
        jacobian, tobit = np.zeros((len(self.values), size)), self.first.jacobian @ by_z
        for positions, by_stage in zip(method.coefficients, by_stages, strict=False):
            jacobian[positions] = self.exogenous.coordinates @ by_stage
        distance = self._to_reduced @ tobit + np.tensordot(self._slopes, by_stages, 1)
        outcome = self.solution.response @ self._weighting @ distance
        jacobian[method.coefficients[-1]] = outcome
        slopes = tobit[self._controls] - outcome[self._places]
        sd, sigma = np.sqrt(np.diag(self.residual_cov)), self.first.values[self._sigma]
        units = np.concatenate([sigma / sd, [sigma], np.outer(sd, sd)[np.triu_indices(len(sd))]])
        derived = differentiate(self._derive, self._primitives(), units)
        jacobian[self._derived] = derived @ np.vstack([slopes, tobit[self._sigma], by_entries])
        return jacobian

    def findings(self, survey: SurveyDesign | None) -> list[Finding]:
        """The tobit drops the columns that the first stages do, and those are reported already."""
        tobit = self.first.findings()
        return self.method.check_identification(survey) + [
            finding for finding in tobit if finding.category is not CollinearityWarning
        ]
