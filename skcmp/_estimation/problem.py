"""Everything that a search needs, made once: objectives, constraints and starting values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from skcmp._common import Floats, Integers, Mask, is_number, listing
from skcmp._diagnostics.identification import Identification
from skcmp._diagnostics.sample_checks import check_sample
from skcmp._estimation.accuracy import coarse, first_accuracy
from skcmp._estimation.barrier import Barrier
from skcmp._estimation.objective import Objective
from skcmp._estimation.starts import Starter
from skcmp._model.blocks import BlockMaker
from skcmp._model.chunks import make_likelihood
from skcmp._model.recentring import Recentring
from skcmp._model.sample import Sample
from skcmp._model.survey_designs import SurveyDesign
from skcmp._model.system import System
from skcmp._model.whitening import Whitening
from skcmp._options import Options
from skcmp._parameters.constraints import working_equalities
from skcmp._parameters.space import Space


class Problem:
    """`objective` is the real one. `pilot` is a cheap likeness of it, on fewer rows or draws, for
    all work far from the maximum; on a small problem they are the same object.

    Simulation is planned at `anchor`, the default starting values, which depend on the data alone.
    So the simulated likelihood is one smooth function, wherever a search begins. `separate` is a
    second start, from the equations fitted alone. All parameters here are those of `recentring`.
    """

    def __init__(
        self, system: System, sample: Sample, options: Options, survey: SurveyDesign | None = None
    ) -> None:
        self.recentring = Recentring.of(system, sample, options)
        sample = self.recentring.centred_sample(sample)
        self.system, self.sample, self.options = system, sample, options
        layout = system.layout
        equalities = working_equalities(options.constraints, layout, system.ties)
        constrained = np.count_nonzero(equalities.matrix, axis=0) > 0
        self.whitening = Whitening.of(system, sample, constrained, options.alpha)
        self._maker = BlockMaker(system, sample, range(len(system.components)))
        likelihood = make_likelihood(self._maker, np.flatnonzero(sample.used), options.n_jobs)
        if not likelihood.blocks:
            raise ValueError("No row says anything: each has one alternative, or only tied ranks.")
        accuracy = first_accuracy(system, likelihood, options)
        self._pilot_rows = pilot_rows(system, sample)
        self._starter = Starter(system, sample, self.whitening, self._pilot_rows)
        coordinates = self.whitening.coordinates(system, sample, self._starter.units)
        whole = Space.standardised(
            self._starter.working.copy(), coordinates, ~self.whitening.dropped
        )
        space = whole.constrained(equalities, layout.names)
        live = ~space.fixed | (space.origin != 0)
        self.findings = self.whitening.findings(system)
        self.findings += Identification(
            system, sample, ~space.fixed, live, constrained, survey
        ).check()
        self.findings += check_sample(system, sample, live)
        centring, barrier = sample.centring(system), Barrier.of(system, sample)
        rough = Objective(
            likelihood,
            coarse(accuracy),
            whole,
            centring,
            barrier,
            np.zeros(len(layout)),
            _typical_weight(sample),
        )
        self.anchor, self.separate = self._starter.refine(rough)
        self.objective = replace(
            rough,
            accuracy=replace(accuracy, anchor=centring[0] @ self.anchor + centring[1]),
            space=replace(space, origin=_with_order_kept(system, space, self.anchor)),
            ridge=self._ridge(),
        )

    @cached_property
    def pilot(self) -> Objective:
        objective, rows = self.objective, self._pilot_rows
        if objective.likelihood.approximates_effects() or objective.likelihood.simulates(
            objective.accuracy
        ):
            objective = replace(objective, accuracy=coarse(objective.accuracy))
        if self.pilot_share == 1:
            return objective
        likelihood = make_likelihood(self._maker, rows, self.options.n_jobs)
        return replace(
            objective,
            likelihood=likelihood,
            ridge=objective.ridge * self.pilot_share,
            proximal_weight=0.1,
        )

    @property
    def pilot_share(self) -> float:
        return len(self._pilot_rows) / np.count_nonzero(self.sample.used)

    def _ridge(self) -> Floats:
        """alpha times the squared ratio of each regressor's sd to its outcome's."""
        system, ratio = self.system, np.zeros(len(self.system.layout))
        spread = [self.sample.outcomes[index.owner].spread for index in system.predictors]
        for j, index in enumerate(system.predictors):
            ratio[index.slopes] = self.whitening.predictors[j].sd / spread[j]
            for source, position in index.structural_coefs.items():
                ratio[position] = spread[source] / spread[j]
        ridge = self.options.alpha * ratio**2 * system.layout.of_kind("slope", "link")
        if self.options.alpha and not ridge.any():
            raise ValueError("alpha does not apply: the model has no slope to penalise.")
        return ridge

    def start(self, values: Mapping[str, Any]) -> tuple[Floats, Mask]:
        """The first point in z, with these natural values in it, and which parameters they set."""
        layout, space = self.system.layout, self.objective.space
        natural, given = layout.natural(self.anchor), np.zeros(len(layout), dtype=bool)
        for name, value in values.items():
            position = layout.position(name, "start")
            natural[position], given[position] = value if is_number(value) else np.nan, True
        working = np.where(given, layout.working(natural), space.origin)
        if len(invalid := np.flatnonzero(~np.isfinite(working))):
            raise ValueError(
                f"start has no valid value for {listing(layout.names[k] for k in invalid)}: each "
                "must be finite, a sigma above 0, and a rho strictly between -1 and 1."
            )
        z = self._feasible(working, given)
        moved = given & ~np.isclose(space.working(z), working, rtol=1e-6, atol=1e-7)
        if self.options.max_iter == 0 and moved.any():
            raise ValueError(
                f"The values of {listing(layout.names[k] for k in np.flatnonzero(moved))} in "
                "start break the constraints, so the model cannot be evaluated there."
            )
        return z, given

    def _feasible(self, working: Floats, given: Mask) -> Floats:
        """Meet the constraints, keep the given values, and make the correlations possible."""
        space, barrier = self.objective.space, self.objective.barrier
        z = space.locate(working)
        if (
            space.size < np.count_nonzero(~self.whitening.dropped)
            and (held := given & ~space.fixed).any()
        ):
            size = np.linalg.norm(space.basis[held], axis=1)
            z = (
                z
                + np.linalg.lstsq(
                    space.basis[held] / size[:, None],
                    (working - space.working(z))[held] / size,
                    rcond=None,
                )[0]
            )
        if not barrier.near(space.working(z), 1e-4):
            return z
        rest = space.holding(given, space.working(z))
        working = rest.origin
        for least in np.geomspace(0.1, 1e-3, 400):
            working = rest.working(rest.locate(barrier.make_feasible(working, least)))
            if not barrier.near(working, 0.5 * least / barrier.threshold):
                return space.locate(working)
        raise ValueError(
            "The correlations that start or constraints set do not fit in any positive definite "
            "matrix. Move them toward zero."
        )


def _with_order_kept(system: System, space: Space, working: Floats) -> Floats:
    """The nearest point of the space or, if increasing parameters cross there, one that keeps
    their gaps."""
    nearest = space.working(space.locate(working))
    for increasing in (component.increasing for component in system.components):
        if (np.diff(nearest[increasing]) <= 0).any():
            gaps = np.diff(working[increasing])
            slopes = np.diff(space.basis[increasing], axis=0) / np.sqrt(gaps)[:, None]
            wanted = (gaps - np.diff(nearest[increasing])) / np.sqrt(gaps)
            nearest = nearest + space.basis @ np.linalg.lstsq(slopes, wanted, rcond=1e-10)[0]
    return nearest


def _typical_weight(sample: Sample) -> float:
    """1 for whole-number frequencies, which count real rows; otherwise the mean weight."""
    weights = sample.weights_on(sample.used)
    layers = ([] if weights is None else [weights]) + (
        sample.grouping.weights[:1] if sample.grouping else []
    )
    counts = sample.given_weights.kind == "frequency"
    return float(np.prod([1.0 if counts and not (own % 1).any() else own.mean() for own in layers]))


def pilot_rows(system: System, sample: Sample) -> Integers:
    """A fixed random part of a large sample, with some rows of every equation and class."""
    used = np.flatnonzero(sample.used)
    size = max(4000, 30 * len(system.layout), len(used) // 40)
    groups = None if sample.grouping is None else sample.grouping.codes[0]
    if len(used) < 2.5 * size or (groups is not None and groups.max() * size < 100 * len(used)):
        return used
    chosen = np.random.default_rng(0).random(
        sample.n_rows if groups is None else groups.max() + 1
    ) < size / len(used)
    for data in sample.outcomes:
        rows, level = np.flatnonzero(data.rows.mask), data.observation.level
        classes = data.observation.form if level is None else level + 1
        units = rows if groups is None else groups[rows]
        counts = np.bincount(classes[chosen[units]], minlength=classes.max(initial=0) + 1)
        for scarce in np.flatnonzero(counts < 20):
            chosen[units[classes == scarce][:20]] = True
    return used[chosen[used if groups is None else groups[used]]]
