"""Looking for other maxima than the first, and choosing among them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skcmp._common import Floats, Mask
from skcmp._estimation.factor_starts import is_new, other_loadings
from skcmp._estimation.local_search import LocalOptimum, Searcher, begin_at, first_point
from skcmp._estimation.problem import Problem
from skcmp._estimation.profile import ProfileLikelihood, prone_correlations
from skcmp._estimation.settings import SETTINGS
from skcmp._parameters.matrices import dense
from skcmp._reporting.findings import Finding
from skcmp.exceptions import BoundaryWarning, IdentificationWarning

#: Two maxima differ in height if they do by this many times the tolerance of their searches.
_DISTINCT_HEIGHT = 10 * SETTINGS.comparison_tol
#: A start that is offered for a correlation is rounded to three digits, and must be valid.
_LARGEST_START = 0.999
#: Other loadings are tried if they begin below the first maximum by less than this much, plus this
#: share of what it gains over separate fits. On real labels, those that led higher all did.
_SHORTFALL, _SHORTFALL_SHARE = 10.0, 0.2
#: A loose search from other loadings is given up if it ends this far below the best.
_HOPELESS = 5.0


class Multistart:
    """Its searches are rough, and on the pilot objective."""

    def __init__(self, problem: Problem, searcher: Searcher) -> None:
        self.problem, self.searcher, self.pilot = problem, searcher, problem.pilot
        self.layout = problem.system.layout
        self.correlations = self.layout.of_kind("rho")
        self.loadings, self.loadings_given = self.layout.of_kind("loading"), False

    @property
    def may_look_further(self) -> bool:
        """Whether the model is of a kind in which other maxima are looked for."""
        return bool(self.layout.of_kind("link").any() or prone_correlations(self.problem.system))

    def settle_around(self, working: Floats, held: Mask) -> Floats:
        """Fit the other parameters to the `held` ones, so that a search really starts there."""
        self.loadings_given |= bool(held[self.loadings].any())
        objective = replace(self.pilot, parameters=self.pilot.parameters.holding(held, working))
        optimum = self.searcher.start(
            "settle the others", objective, working, SETTINGS.loose_tol, SETTINGS.settling_steps
        )
        return working if optimum is None else optimum.working

    def across_the_singularity(self, first: LocalOptimum) -> Iterator[LocalOptimum]:
        """A search cannot pass det(I - G) = 0, so if it ends near there, start on the far side."""
        structural = self.layout.of_kind("link")
        if not structural.any():
            return
        terms = self.problem.system.structural_terms()
        roots = np.linalg.eigvals(terms.feedback(first.working[terms.positions]))
        root = roots.real[roots.imag == 0].max(initial=0.0)
        near = SETTINGS.root_near_singularity if first.settled else SETTINGS.root_toward_singularity
        if near < root < 1:
            beyond = SETTINGS.root_past_singularity / root * first.working
            working = self.problem.within_constraints(
                np.where(structural, beyond, self.problem.separate)
            )
            working = self.settle_around(working, structural)
            yield from self._other_maximum("across the singularity", working, first)

    def from_other_loadings(self, first: LocalOptimum) -> Iterator[LocalOptimum]:
        """Unless the user's start chose some. Of all the maxima, `distinct` keeps the highest."""
        n_factors = self.pilot.likelihood.n_factors
        if not n_factors or self.loadings_given:
            return
        known: list[Floats] = [first.working[self.loadings].reshape(-1, n_factors)]
        stage, steps, best = "from other loadings", SETTINGS.settling_steps, first.value
        for working in self._promising(other_loadings(self.problem, known[0]), first):
            optimum = self.searcher.start(stage, self.pilot, working, SETTINGS.loose_tol, steps)
            if optimum is None or optimum.value < best - _HOPELESS:
                continue
            if is_new(end := optimum.working[self.loadings].reshape(-1, n_factors), known):
                optimum = self.searcher.resume(stage, optimum, SETTINGS.rough_tol, steps=steps)
                known, best = [*known, end], max(best, optimum.value)
            yield optimum

    def _promising(self, candidates: list[Floats], first: LocalOptimum) -> Iterator[Floats]:
        """Starts with those of these loadings that already do nearly as well as `first`."""
        if not candidates:
            return
        gain = first.value - self._value_at(self.problem.separate)
        for loadings in candidates:
            working = self.problem.anchor.copy()
            working[self.loadings] = loadings.ravel()
            working = self.problem.within_constraints(working)
            if first.value - self._value_at(working) < _SHORTFALL + _SHORTFALL_SHARE * gain:
                yield working

    def _value_at(self, working: Floats) -> float:
        return first_point(*begin_at(self.pilot, working), with_curvature=False).value

    def along_profiles(self, best: LocalOptimum) -> Iterator[LocalOptimum]:
        """From the boundary, only the way back along a correlation near it is worth a look."""
        objective = best.objective.uncharted()
        movable = ~objective.parameters.space.fixed & self.correlations
        if best.at_boundary:
            movable &= self._near_boundary(best)
        positions = [p for p in prone_correlations(self.problem.system) if movable[p]]
        if not positions:
            return
        record, top = self.searcher.record, best.point
        record.begin("scan profiles")
        if top.information is None or objective is not best.objective:
            top = first_point(objective, objective.parameters.locate(best.working), True)
        usable = top.valid and top.information is not None
        profiles = [ProfileLikelihood(objective, position) for position in positions if usable]
        starts = [working for profile in profiles for working in profile.promising(top)]
        record.end(0, top.log_likelihood, f"{len(starts)} promising" if usable else "undefined")
        for working in starts:
            yield from self._other_maximum("from a profile", working, best)

    def _other_maximum(
        self, stage: str, working: Floats, best: LocalOptimum
    ) -> Iterator[LocalOptimum]:
        """Where a search from here ends, unless it neither converged nor got higher."""
        tol, steps = SETTINGS.rough_tol, SETTINGS.pilot_steps
        optimum = self.searcher.start(stage, self.pilot, working, tol, steps)
        if optimum is not None and (optimum.search.converged or optimum.value > best.value):
            yield optimum

    def distinct(self, optima: list[LocalOptimum]) -> list[LocalOptimum]:
        """The highest of each set that are the same; the first where it makes no odds."""

        def height(optimum: LocalOptimum) -> float:
            return optimum.value + (SETTINGS.rough_tol if optimum is optima[0] else 0.0)

        kept: list[LocalOptimum] = []
        for optimum in sorted(optima, key=height, reverse=True):
            if not any(self._same(optimum, other) for other in kept):
                kept.append(optimum)
        return kept

    def _same(self, first: LocalOptimum, second: LocalOptimum) -> bool:
        gap = np.tanh(first.working[self.correlations]) - np.tanh(second.working[self.correlations])
        return bool(np.abs(gap).max(initial=0) <= SETTINGS.same_correlation)

    def choose(self, optima: list[LocalOptimum]) -> tuple[LocalOptimum, list[Finding]]:
        """The highest interior maximum, if there is one, and a report of each other maximum."""
        if len(optima) == 1:
            return optima[0], []
        tol, steps = SETTINGS.comparison_tol, SETTINGS.pilot_steps
        optima = [self.searcher.resume("compare", one, tol, "hessian", steps) for one in optima]
        optima = self.distinct(optima)
        best = max(optima, key=lambda optimum: (self._is_interior(optimum), optimum.value))
        findings = []
        for other in optima:
            gap = other.value - best.value
            if gap > _DISTINCT_HEIGHT or (self._is_interior(other) and gap < -_DISTINCT_HEIGHT):
                findings.append(self._report(best, other))
        return best, findings

    def _near_boundary(self, optimum: LocalOptimum) -> Mask:
        return self.correlations & (1 - np.abs(np.tanh(optimum.working)) < SETTINGS.near_boundary)

    def _is_interior(self, optimum: LocalOptimum) -> bool:
        """Whether it is a maximum that is not at the boundary, nor on a plateau that reaches it."""
        if not optimum.settled:
            return False
        jacobian = optimum.objective.parameters.working_jacobian(optimum.point.u)
        jacobian = dense(jacobian)[self._near_boundary(optimum)]
        variances = ((jacobian @ optimum.search.model.inverse) * jacobian).sum(axis=1)
        return bool((variances < SETTINGS.plateau_std_err**2).all())

    def _report(self, best: LocalOptimum, other: LocalOptimum) -> Finding:
        here, there = self.layout.natural(best.working), self.layout.natural(other.working)
        position = int(np.argmax(np.abs(here - there) * self.correlations))
        name, interior = self.layout.names[position], self._is_interior(other)
        start = {name: round(float(np.clip(there[position], -_LARGEST_START, _LARGEST_START)), 3)}
        message = (
            f"The likelihood has a second maximum{'' if interior else ' at a boundary'}: "
            f"{other.point.log_likelihood:.2f} at {name} = {there[position]:.3f}. Reported is the "
            f"highest interior one, {best.point.log_likelihood:.2f} at {here[position]:.3f}. This "
            "can mean errors that are not normal, or a weak exclusion. To get the other, pass "
            f"start={start}."
        )
        return Finding(IdentificationWarning if interior else BoundaryWarning, message)
