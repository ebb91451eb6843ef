"""Everything that a search needs, made once: coordinates, objectives and starting values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from skcmp._common import Floats, Integers, Mask
from skcmp._diagnostics.identification import Identification
from skcmp._diagnostics.sample_checks import check_sample
from skcmp._estimation.accuracy import coarse, first_accuracy
from skcmp._estimation.boundary import Boundary
from skcmp._estimation.forecast import forecast
from skcmp._estimation.given_start import read_start
from skcmp._estimation.least_squares import LeastSquares
from skcmp._estimation.objective import Objective
from skcmp._estimation.penalty import Penalty
from skcmp._estimation.pilot import pilot_rows
from skcmp._estimation.record import Record
from skcmp._estimation.settings import SETTINGS
from skcmp._estimation.starts import starting_values
from skcmp._likelihood.likelihood import Likelihood
from skcmp._model.blocks import BlockMaker
from skcmp._model.chunks import make_likelihood, pairwise_likelihood
from skcmp._model.recentring import recentre
from skcmp._model.sample import Sample
from skcmp._model.survey_designs import SurveyDesign
from skcmp._model.system import System
from skcmp._model.whitening import Whitening
from skcmp._options import Options
from skcmp._parameters.constraints import working_equalities
from skcmp._parameters.matrices import dense
from skcmp._parameters.parameter_map import ParameterMap
from skcmp._parameters.space import Space
from skcmp._reporting.findings import Finding, announce
from skcmp._reporting.progress import Progress


class Problem:
    """All parameters here are working ones, of the model with its far columns centred.

    Attributes
    ----------
    objective : the real one.
    anchor : the best guess from the data alone. Simulation is planned there, so that the simulated
        likelihood is one smooth function wherever a search begins.
    separate : the equations as fitted alone, for a start across a singularity of I - G.
    aliased : (parameters, dropped columns), directions that change no row's likelihood.
    """

    def __init__(
        self,
        system: System,
        sample: Sample,
        options: Options,
        progress: Progress,
        survey: SurveyDesign | None = None,
    ) -> None:
        self.system, self.options = system, options
        self.record = Record(progress.stage if progress.verbose else None)
        equalities = working_equalities(options.constraints, system.layout, system.ties)
        constrained = np.count_nonzero(equalities.matrix, axis=0) > 0
        shifts, sample = recentre(system, sample, constrained, options.alpha > 0)
        weight = _typical_weight(sample)
        # Probability weights count as rescaled to a mean of 1, so the penalty grows with them.
        per_row = weight if options.weight_type == "probability" else 1.0
        whitening = Whitening.of(system, sample, constrained, options.alpha * per_row)
        self.sample = sample = whitening.conditioned(system, sample)

        likelihood = self._likelihood(np.flatnonzero(sample.used))
        if not likelihood.blocks:
            raise ValueError("No row says anything: each has one alternative, or only tied ranks.")
        accuracy = first_accuracy(system, likelihood, options)
        penalty = Penalty.of(system, sample, options.alpha, options.correlation_alpha)

        self._pilot_rows = pilot_rows(system, sample)
        fits = LeastSquares(system, sample, whitening, self._pilot_rows)
        coordinates, self.aliased = whitening.coordinates(system, sample, fits.sd)
        centring = sample.centring(system)
        if options.pairwise:
            coordinates = sparse.csr_array(coordinates)
            centring = replace(centring, matrix=sparse.csr_array(centring.matrix))
        whole = Space.standardised(fits.working.copy(), coordinates, ~whitening.dropped)
        space = whole.constrained(equalities, system.layout.names)
        self.findings = whitening.findings(system) + self._check(space, constrained, survey)

        unconstrained = ParameterMap(whole, centring, shifts)
        boundary = Boundary.of(
            system, sample, likelihood.simulates_boxes(accuracy), options.pairwise
        )
        if likelihood.n_factors and likelihood.approximates_effects():
            boundary = replace(boundary, floor=SETTINGS.unique_variance_floor)
        unpenalised = Penalty.none(system)
        rough = Objective(
            likelihood, coarse(accuracy), unconstrained, boundary, unpenalised, weight, self.record
        )
        announce(forecast(system, replace(rough, accuracy=accuracy), options.max_iter))
        self.anchor, self.separate = starting_values(fits, rough)
        space = replace(space, origin=_with_order_kept(system, space, self.anchor))
        self.objective = replace(
            rough,
            accuracy=replace(accuracy, anchor=unconstrained.centring.from_working(self.anchor)),
            parameters=replace(unconstrained, space=space),
            penalty=penalty.times(per_row),
        )

    def _likelihood(self, rows: Integers) -> Likelihood:
        system, sample, n_jobs = self.system, self.sample, self.options.n_jobs
        if self.options.pairwise:
            return pairwise_likelihood(system, sample, rows, n_jobs)
        maker = BlockMaker(system, sample, range(len(system.components)))
        return make_likelihood(maker, rows, n_jobs, by_boxes=self.options.integration == "ghk")

    def _check(self, space: Space, constrained: Mask, survey: SurveyDesign | None) -> list[Finding]:
        system, sample = self.system, self.sample
        live = ~space.fixed | (space.origin != 0)
        identification = Identification(system, sample, ~space.fixed, live, constrained, survey)
        return identification.check() + check_sample(system, sample, live)

    @cached_property
    def pilot(self) -> Objective:
        """A cheap likeness of the objective, on fewer rows or draws; or the objective itself."""
        objective, likelihood = self.objective, self.objective.likelihood
        if likelihood.approximates_effects() or likelihood.simulates(objective.accuracy):
            boundary = replace(objective.boundary, floor=SETTINGS.smooth_floor)
            objective = replace(objective, accuracy=coarse(objective.accuracy), boundary=boundary)
        if self.pilot_share == 1:
            return objective
        return replace(
            objective,
            likelihood=self._likelihood(self._pilot_rows),
            penalty=objective.penalty.times(self.pilot_share),
            proximal_weight=SETTINGS.proximal_weight,
        )

    @property
    def pilot_share(self) -> float:
        return len(self._pilot_rows) / np.count_nonzero(self.sample.used)

    def start(self, values: Mapping[str, Any]) -> tuple[Floats, Mask]:
        """Where to begin, given these reported values, and which parameters they set."""
        objective, exactly = self.objective, self.options.max_iter == 0
        return read_start(values, objective.parameters, objective.boundary, exactly)

    def within_constraints(self, working: Floats) -> Floats:
        space = self.objective.parameters.space
        return space.working(space.locate(working))


def _with_order_kept(system: System, space: Space, working: Floats) -> Floats:
    """The nearest point of the space or, if increasing parameters cross there, one that keeps
    their gaps."""
    nearest = space.working(space.locate(working))
    for increasing in (component.increasing for component in system.components):
        if (np.diff(nearest[increasing]) <= 0).any():
            gaps = np.diff(working[increasing])
            slopes = np.diff(dense(space.basis[increasing]), axis=0) / np.sqrt(gaps)[:, None]
            wanted = (gaps - np.diff(nearest[increasing])) / np.sqrt(gaps)
            nearest = nearest + space.basis @ np.linalg.lstsq(slopes, wanted, rcond=1e-10)[0]
    return nearest


def _typical_weight(sample: Sample) -> float:
    """1 for whole-number frequencies, which count real rows; otherwise the mean weight."""
    layers = [sample.weights_on(sample.used)]
    if sample.grouping is not None:
        layers.append(sample.grouping.weights[0])
    frequencies, typical = sample.given_weights.kind == "frequency", 1.0
    for weights in layers:
        if weights is not None and (not frequencies or (weights % 1).any()):
            typical *= float(weights.mean())
    return typical
