"""The search for the maximum, as one list of stages. docs/architecture.md explains them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from skcmp._common import Floats, Mask
from skcmp._estimation.flatness import is_suspect
from skcmp._estimation.local_search import LocalOptimum, Searcher, require
from skcmp._estimation.maximum import Maximum, conclude
from skcmp._estimation.multistart import Multistart
from skcmp._estimation.problem import Problem
from skcmp._estimation.refinement import refine_curvature, refine_draws, refine_quadrature
from skcmp._estimation.settings import SETTINGS
from skcmp._estimation.signs import oriented
from skcmp._reporting.findings import Finding
from skcmp._reporting.progress import Progress


def search(
    problem: Problem, start: Mapping[str, Any], progress: Progress, needs_hessian: bool
) -> Maximum:
    """From starting values, of which the user may have given some, to a diagnosed maximum.

    Every stage leaves a line in the record, also one that fails or leads nowhere.
    """
    options, searcher = (
        problem.options,
        Searcher(problem.record, problem.options.max_iter, progress),
    )
    working, given = problem.start(start)
    other_maxima: list[Finding] = []

    # 1 to 4. Get near the best maximum, unless the user gave every value.
    if given.all() or options.max_iter == 0:
        optimum = searcher.evaluate("given start", problem.objective, working)
        optimum = searcher.resume("approach", optimum, SETTINGS.rough_tol)
    else:
        optimum, other_maxima = _approach(problem, searcher, working, given)

    # 5. Of the two signs of a Latent variable or a factor, take that with a positive first loading.
    optimum = _orient(problem, searcher, optimum) or optimum

    # 6. Integrate more finely until that changes nothing.
    optimum, about_quadrature = refine_quadrature(problem, searcher, optimum)
    optimum, simulation_error = refine_draws(problem, searcher, optimum)

    # 7. Converge, with the curvature that the covariance needs, or that a diagnosis does.
    confirm = "hessian" if needs_hessian else optimum.objective.usual_curvature
    optimum = refine_curvature(searcher, optimum, options.tol, confirm)
    optimum = searcher.resume("converge", optimum, options.tol, confirm, last=True)
    if turned := _orient(problem, searcher, optimum):  # A loading near zero has crossed it since.
        optimum = searcher.resume("converge", turned, options.tol, confirm, last=True)
    if optimum.point.curvature != "hessian" and is_suspect(optimum.objective, optimum.point):
        optimum = searcher.resume("confirm", optimum, options.tol, "hessian")

    # 8. Say what is wrong with the end point, if anything.
    findings = [*problem.findings, *other_maxima, *about_quadrature]
    return conclude(problem, searcher, optimum, simulation_error, findings)


def _orient(problem: Problem, searcher: Searcher, optimum: LocalOptimum) -> LocalOptimum | None:
    """The same maximum with other signs, or None if these are right."""
    if not problem.options.max_iter or (flipped := oriented(problem, optimum.working)) is None:
        return None
    tol, lineage = SETTINGS.rough_tol, optimum.lineage
    return require(searcher.start("orient", optimum.objective, flipped, tol, None, lineage))


def _approach(
    problem: Problem, searcher: Searcher, working: Floats, given: Mask
) -> tuple[LocalOptimum, list[Finding]]:
    """A rough maximum of the real objective, and a report of any others."""
    multistart, pilot = Multistart(problem, searcher), problem.pilot

    # 1. Fit the other parameters to those that the user gave.
    if given.any():
        working = multistart.settle_around(working, given)

    # 2. Search on the pilot. If that is the real objective, its steps count against max_iter.
    tol = max(problem.options.tol, SETTINGS.rough_tol)
    if pilot is problem.objective:
        first = require(searcher.start("approach", pilot, working, tol))
    else:
        searcher.progress.stage("Finding starting values on fewer rows or draws")
        # Where passes are dear, and nothing else starts from its end, that is not evaluated.
        hasty = pilot.likelihood.simulates_boxes(pilot.accuracy) and not multistart.may_look_further
        steps, trusted = SETTINGS.pilot_steps, SETTINGS.trusted_pilot_step if hasty else 0.0
        first = require(searcher.start("pilot", pilot, working, tol, steps, trusted=trusted))

    # 3. Look for other maxima, unless the user's start chose among them by setting a rho. The
    # models that a pairwise fit allows are not prone to them.
    optima = [first]
    if searcher.left and not (given[multistart.correlations].any() or problem.options.pairwise):
        optima += multistart.across_the_singularity(first)
        optima += multistart.from_other_loadings(first)
        optima += multistart.along_profiles(max(optima, key=lambda optimum: optimum.value))
    optima = multistart.distinct(optima)

    # 4. Carry each over to the real objective, and choose there.
    return multistart.choose([_promoted(problem, searcher, optimum) for optimum in optima])


def _promoted(problem: Problem, searcher: Searcher, optimum: LocalOptimum) -> LocalOptimum:
    if problem.pilot is problem.objective:
        return optimum
    tol, size = SETTINGS.rough_tol, 1 / problem.pilot_share
    return require(searcher.carry("approach", optimum, problem.objective, tol, size))
