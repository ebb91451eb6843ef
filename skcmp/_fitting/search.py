"""The course of a fit: explore cheaply, compare maxima, integrate finely enough, and confirm."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcmp._common import Floats, Mask
from skcmp._fitting.accuracy import QuadratureCheck, SimulationError, more_draws
from skcmp._fitting.diagnosis import Diagnosis, flat_directions, is_suspect
from skcmp._fitting.findings import Finding
from skcmp._fitting.objective import Curvature, Objective, Point
from skcmp._fitting.optimiser import Quadratic, Search, maximise
from skcmp._fitting.problem import Problem
from skcmp._fitting.progress import Progress
from skcmp._fitting.scan import Profile, prone_correlations
from skcmp.exceptions import BoundaryWarning, IdentificationWarning

#: The decrement at which a search that is only preparing the last one stops.
_ROUGH_TOL = 1e-2
#: The smallest eigenvalue of a correlation matrix: the boundary. Simulation is rough nearer to 0.
_BOUNDARY, _SIMULATED_BOUNDARY = 1e-4, 1e-3


class Peak(NamedTuple):
    """A search's end, with the objective as it was by then."""

    objective: Objective
    search: Search

    @property
    def point(self) -> Point:
        return self.search.point

    @property
    def working(self) -> Floats:
        return self.objective.space.working(self.point.z)

    @property
    def at_boundary(self) -> bool:
        return self.objective.barrier.near(self.working, 1.5)


@dataclass(frozen=True, eq=False)
class Maximum:
    """`inverse` is that of the information in z, along the `informed` directions only."""

    objective: Objective
    point: Point
    informed: Floats
    inverse: Floats
    n_iter: int
    converged: bool
    simulation_error: SimulationError | None
    findings: list[Finding]

    @property
    def working(self) -> Floats:
        return self.objective.space.working(self.point.z)


def climb(
    objective: Objective,
    start: Point | Floats,
    max_iter: int,
    tol: float,
    metric: Floats | None = None,
    confirm: Curvature = None,
    report: Any = None,
) -> Peak | None:
    """Maximise, lowering the barrier to the boundary if it is in the way; None if no start."""
    simulated = objective.likelihood.simulates_boxes(objective.accuracy)
    lowest = replace(objective.barrier, threshold=_SIMULATED_BOUNDARY if simulated else _BOUNDARY)
    z = start.z if isinstance(start, Point) else start
    if objective.barrier.threshold > lowest.threshold and objective.barrier.near(
        objective.space.working(z)
    ):
        objective, start = replace(objective, barrier=lowest), z
    if not isinstance(start, Point):
        start = objective.at(z, None if metric is not None else objective.usual_curvature)
        start = start if start.valid else objective.at(z)
    if not start.valid:
        return None
    search = maximise(objective, start, max_iter, tol, metric, confirm, report)
    if objective.barrier.threshold > lowest.threshold and objective.barrier.near(
        objective.space.working(search.point.z)
    ):
        further = climb(
            objective, search.point.z, max_iter - search.n_iter, tol, None, confirm, report
        )
        if further is not None:
            return further._replace(
                search=further.search._replace(n_iter=search.n_iter + further.search.n_iter)
            )
    return Peak(objective, search)


class Fit:
    """One run from starting values to a diagnosed maximum."""

    def __init__(self, problem: Problem, progress: Progress, needs_hessian: bool) -> None:
        self.problem, self.options, self.progress = problem, problem.options, progress
        self.layout = problem.system.layout
        self.confirm: Curvature = "hessian" if needs_hessian else problem.objective.usual_curvature
        self.findings = list(problem.findings)
        self.simulation_error: SimulationError | None = None
        self.n_iter, self.stopped = 0, False

    def run(self, start: Mapping[str, Any]) -> Maximum:
        z, given = self.problem.start(start)
        peak = self._evaluate(z) if self.options.max_iter == 0 else self._find(z, given)
        peak = self._refine(self._oriented(peak))
        peak = self._continue(peak, self.options.tol, self.confirm)
        assert peak.point.information is not None
        if peak.point.curvature != "hessian" and is_suspect(peak.objective, peak.point.information):
            peak = self._continue(peak, self.options.tol, "hessian")
        return self._conclude(peak)

    def _report(self, point: Point, decrement: float) -> bool:
        self.n_iter += 1

        def natural() -> Floats:
            return self.layout.natural(self.problem.objective.space.working(point.z))

        self.stopped |= self.progress.iteration(
            self.n_iter, point.log_likelihood, decrement, natural
        )
        return self.stopped

    @property
    def _budget(self) -> int:
        return 0 if self.stopped else self.options.max_iter - self.n_iter

    def _evaluate(self, z: Floats, metric: Floats | None = None) -> Peak:
        peak = climb(self.problem.objective, z, 0, self.options.tol, metric)
        if peak is None:
            raise ValueError(
                "The likelihood is zero or undefined at the starting values. Check start and "
                "constraints: cuts must increase, and a simultaneous system must have a solution."
            )
        return peak

    def _continue(
        self, peak: Peak, tol: float, confirm: Curvature = None, objective: Objective | None = None
    ) -> Peak:
        """Go on from a peak, perhaps on another objective, counting and reporting the steps."""
        start = peak.point if objective is None else peak.point.z
        return (
            climb(
                objective or peak.objective,
                start,
                self._budget,
                tol,
                peak.search.metric,
                confirm,
                self._report,
            )
            or peak
        )

    def _find(self, z: Floats, given: Mask) -> Peak:
        """The best maximum, roughly. Only default starting values are doubted, not the user's."""
        if given.all():
            return self._continue(self._evaluate(z), _ROUGH_TOL)
        z = self._settle_around(z, given) if given.any() else z
        first = self._explore(z, report=True) or self._evaluate(z)
        peaks = [first]
        if not given[self.layout.of_kind("rho")].any() and self._budget > 0:
            peaks += self._restarts(first) + self._scan(first)
        peaks = [self._promote(peak, peak is first) for peak in self._distinct(peaks)]
        return self._choose(self._distinct(peaks)) if len(peaks) > 1 else peaks[0]

    def _explore(self, z: Floats, report: bool = False) -> Peak | None:
        pilot = self.problem.pilot
        real = report and pilot is self.problem.objective
        if report and not real:
            self.progress.stage("Finding starting values on fewer rows or draws")
        tol = max(self.options.tol, _ROUGH_TOL) if report else 1e-4
        return climb(
            pilot,
            z,
            self._budget if real else min(self._budget, 150),
            tol,
            report=self._report if real else None,
        )

    def _settle_around(self, z: Floats, given: Mask) -> Floats:
        """Fit the other parameters to the given ones, so that the search really starts there."""
        pilot = self.problem.pilot
        space = pilot.space.holding(given, pilot.space.working(z))
        peak = climb(replace(pilot, space=space), np.zeros(space.size), min(self._budget, 30), 1.0)
        return z if peak is None else pilot.space.locate(peak.working)

    def _restarts(self, first: Peak) -> list[Peak]:
        """After a bad ending, try again from no correlation and no simultaneity."""
        if first.search.converged and not first.at_boundary:
            return []
        space = self.problem.objective.space
        calm = space.origin * np.where(self.layout.of_kind("rho"), 0.0, 1.0)
        peak = self._explore(space.locate(calm))
        return [] if peak is None or not peak.search.converged else [peak]

    def _scan(self, first: Peak) -> list[Peak]:
        objective, top, found = first.objective, first.point, []
        positions = [
            p for p in prone_correlations(self.problem.system) if not objective.space.fixed[p]
        ]
        if positions and top.information is None:
            top = objective.at(top.z, objective.usual_curvature)
        for position in positions if top.valid else ():
            found += [self._explore(z) for z in Profile(objective, position).promising(top)]
        return [peak for peak in found if peak is not None and peak.search.converged]

    def _distinct(self, peaks: list[Peak]) -> list[Peak]:
        """One peak, the highest, for each set of correlations that differ only a little."""
        correlations, kept = self.layout.of_kind("rho"), list[Peak]()
        for peak in sorted(peaks, key=lambda peak: -peak.point.value):
            gaps = [
                np.tanh(peak.working[correlations]) - np.tanh(other.working[correlations])
                for other in kept
            ]
            if all(np.abs(gap).max(initial=0) > 0.05 for gap in gaps):
                kept.append(peak)
        return (
            kept
            if len(kept) > 1 or kept[0].point.value > peaks[0].point.value + _ROUGH_TOL
            else peaks[:1]
        )

    def _promote(self, peak: Peak, counted: bool) -> Peak:
        """Carry a peak of the pilot over to the real objective."""
        problem = self.problem
        if problem.pilot is problem.objective:
            return peak
        metric, report = peak.search.metric / problem.pilot_share, self._report if counted else None
        for z, guess in ((peak.point.z, metric), (np.zeros(len(metric)), None)):
            if promoted := climb(
                problem.objective, z, self._budget, _ROUGH_TOL, guess, report=report
            ):
                return promoted
        return self._evaluate(peak.point.z)

    def _choose(self, peaks: list[Peak]) -> Peak:
        """The highest interior maximum if there is one; the others are reported."""
        peaks = self._distinct(
            [climb(p.objective, p.point, self._budget, 1e-6, p.search.metric) or p for p in peaks]
        )
        best = max(
            peaks, key=lambda p: (p.search.converged and not self._is_supremum(p), p.point.value)
        )
        for other in peaks:
            higher = other.point.value > best.point.value + 1e-3
            if other is not best and (
                higher
                or (
                    other.search.converged
                    and not self._is_supremum(other)
                    and abs(other.point.value - best.point.value) > 1e-4
                )
            ):
                self.findings.append(self._other_maximum(best, other))
        return best

    def _is_supremum(self, peak: Peak) -> bool:
        """Whether the peak is at a boundary, or on a plateau that reaches to one."""
        extreme = np.abs(np.tanh(peak.working[self.layout.of_kind("rho")])).max(initial=0) > 0.95
        return peak.at_boundary or bool(
            extreme and np.linalg.eigvalsh(peak.search.metric)[0] < 1e-2
        )

    def _other_maximum(self, best: Peak, other: Peak) -> Finding:
        here, there = self.layout.natural(best.working), self.layout.natural(other.working)
        position = int(np.argmax(np.abs(here - there) * self.layout.of_kind("rho")))
        name, values = (
            self.layout.names[position],
            (other.point.log_likelihood, best.point.log_likelihood),
        )
        if self._is_supremum(other) or not other.search.converged:
            opening = "The likelihood rises to a second maximum at a boundary"
            category: type[Warning] = BoundaryWarning
        else:
            opening, category = "The likelihood has a second maximum", IdentificationWarning
        return Finding(
            category,
            f"{opening}, {values[0]:.2f} at {name} = {there[position]:.3f}. Reported is the "
            f"highest interior one, {values[1]:.2f} at {here[position]:.3f}. This can mean errors "
            "that are not normal, or a weak exclusion. To get the other, pass "
            f"start={{{name!r}: {np.clip(there[position], -0.999, 0.999):.3f}}}.",
        )

    def _oriented(self, peak: Peak) -> Peak:
        """Flip each Latent variable whose first loading is negative, if the constraints allow."""
        system, space = self.problem.system, peak.objective.space
        for j, index in enumerate(system.indices if self.options.max_iter else ()):
            loadings = [other.links[j] for other in system.indices if j in other.links]
            if system.specifications[index.owner].outcomes or peak.working[loadings[0]] >= 0:
                continue
            working = peak.working
            working[[*loadings, *index.slopes, *index.links.values()]] *= -1
            for level in system.levels:
                own = np.array([effect.dimension == j for effect in level.effects])
                mixed = level.covariance.rho_positions[np.ix_(own, ~own)]
                working[mixed[mixed >= 0]] *= -1
            if space.contains(working) and self.problem.sample.indices[j].offset is None:
                peak = (
                    climb(peak.objective, space.locate(working), self._budget, _ROUGH_TOL) or peak
                )
        return peak

    def _refine(self, peak: Peak) -> Peak:
        """Raise the quadrature points and the automatic draws until their error is negligible."""
        likelihood = peak.objective.likelihood
        if likelihood.approximates_effects() and self.options.re_draws is None:
            peak = self._refine_quadrature(peak)
        while likelihood.simulates(peak.objective.accuracy):
            self.simulation_error = SimulationError.measure(peak.objective, peak.point.z)
            automatic = (
                self.options.auto_draws and self.options.re_draws is None and not peak.at_boundary
            )
            finer = (
                more_draws(peak.objective, self.simulation_error, peak.search.metric)
                if automatic
                else None
            )
            if finer is None:
                break
            self.progress.stage(f"Raising the draws to {finer.rule.n_draws}")
            peak, before = (
                self._continue(peak, 1.0, objective=replace(peak.objective, accuracy=finer)),
                peak,
            )
            if peak is before:
                break
        return peak

    def _refine_quadrature(self, peak: Peak) -> Peak:
        while True:
            check = QuadratureCheck.run(
                self.problem.system, peak.objective, peak.point, peak.search.metric
            )
            if check.within() or not check.affordable:
                break
            self.progress.stage(f"Raising the quadrature points to {check.finer.points}")
            peak = self._continue(
                peak, _ROUGH_TOL, objective=replace(peak.objective, accuracy=check.finer)
            )
        if not check.within(10):
            message = (
                "The quadrature has not settled at "
                f"quadrature_points={peak.objective.accuracy.points}: more points move the log "
                f"likelihood by {check.value_change:.2g} and an estimate by "
                f"{check.largest_move:.2g} standard errors. Raise quadrature_points, try "
                "re_draws, or use fewer random effects."
            )
            self.findings.append(Finding(ConvergenceWarning, message))
        return peak

    def _conclude(self, peak: Peak) -> Maximum:
        objective, point, converged = peak.objective, peak.point, peak.search.converged
        assert point.information is not None
        flat = flat_directions(objective, point)
        informed = np.linalg.svd(flat)[0][:, flat.shape[1] :] if flat.size else np.eye(len(flat))
        inverse = (
            informed @ Quadratic(informed.T @ point.information @ informed).inverse @ informed.T
        )
        if not converged:
            self.findings.append(self._not_converged(peak))
        self.findings += Diagnosis(
            self.problem.system, self.problem.sample, objective, point, flat
        ).findings()
        step = inverse @ point.gradient
        if (
            converged
            and self._budget > 0
            and np.abs(step).max(initial=0) < 1e-3
            and not peak.at_boundary
        ):
            gain = (
                0.0
                if objective.ridge.any()
                else 0.5 * objective.weight * float(step @ point.gradient)
            )
            point = point._replace(z=point.z + step, log_likelihood=point.log_likelihood + gain)
        n_iter = min(max(self.n_iter, 1), self.options.max_iter)
        return Maximum(
            objective,
            point,
            informed,
            inverse,
            n_iter,
            converged,
            self.simulation_error,
            self.findings,
        )

    def _not_converged(self, peak: Peak) -> Finding:
        decrement = Quadratic(peak.search.metric).decrement(peak.point.gradient)
        if self.options.max_iter == 0:
            return Finding(
                None, "With max_iter=0 the model was evaluated at start, which is not its maximum."
            )
        advice = "Give start, or simplify the model"
        reason = "could make no more progress"
        if self.stopped:
            reason, advice = "was stopped by a callback", "Let it run longer"
        elif self._budget <= 0:
            reason, advice = (
                f"reached max_iter={self.options.max_iter}",
                "Raise max_iter, give start, or simplify the model",
            )
        return Finding(
            ConvergenceWarning,
            f"The fit did not converge: the search {reason}, about {np.sqrt(decrement):.2g} "
            f"standard errors from a maximum. Do not use these estimates. {advice}.",
        )
