"""Starting values for a system: each equation fitted alone, and then guesses at what joins them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skcmp._common import Floats
from skcmp._estimation.least_squares import LeastSquares
from skcmp._estimation.local_search import Searcher
from skcmp._estimation.objective import Objective
from skcmp._estimation.settings import SETTINGS
from skcmp._estimation.structural_starts import guess_structural_coefs
from skcmp._model.blocks import BlockMaker
from skcmp._model.chunks import row_chunks
from skcmp._reporting.progress import Progress

#: The kinds of parameter that an equation has when it is fitted alone.
_ALONE = ("intercept", "slope", "cut", "sigma", "ancillary")
#: One scoring step overshoots a strong correlation, so its guess is kept within this.
_STRONGEST_GUESS = 0.85
#: Random effects start with a third of the variance: their sd is this share of the error's. A sigma
#: then falls by the second factor; without one, the coefficients rise by the third, sqrt(1.5).
_EFFECT_SHARE, _SIGMA_SHRINKAGE, _COEFFICIENT_GROWTH = 0.7, 0.75, 1.2
#: Each repair of the correlations removes most of what is wrong, so a few are enough.
_MOST_REPAIRS = 100


def starting_values(fits: LeastSquares, objective: Objective) -> tuple[Floats, Floats]:
    """The best guess; and the equations as fitted alone, with no correlation and no latent() term.

    `objective` has no constraints. `fits` is changed.
    """
    layout = fits.system.layout
    if layout.of_kind(*_ALONE).all():
        return fits.working, fits.working
    index, residual = _fit_separately(fits, objective)
    separate = fits.working.copy()
    guess_structural_coefs(fits, index, residual)
    _guess_correlations(fits, residual)
    _guess_random_effects(fits)
    working, boundary = fits.working, objective.boundary
    for _ in range(_MOST_REPAIRS):
        if boundary.margin(working) >= SETTINGS.start_margin:
            break
        working = boundary.moved_in(working, SETTINGS.start_margin)
    return working, np.where(layout.of_kind("sd"), working, separate)


def _fit_separately(fits: LeastSquares, objective: Objective) -> tuple[Floats, Floats]:
    """The indices, and the errors' means given each equation's outcome; (variables, rows)."""
    system, size = fits.system, len(fits.working)
    makers = [BlockMaker(system, fits.sample, [k]) for k in range(len(system.components))]
    likelihood = type(objective.likelihood)(row_chunks(makers, fits.rows), fits.sample.n_rows)
    held = ~system.layout.of_kind(*_ALONE)
    for j, predictor in enumerate(system.predictors):
        if len(system.components[predictor.owner].dimensions) > 1:
            held[fits.sigmas(j)] = True
    alone = replace(
        objective,
        likelihood=likelihood,
        parameters=objective.parameters.holding(held, fits.working),
        proximal_weight=SETTINGS.proximal_weight,
    )
    steps, tol = SETTINGS.separate_steps, SETTINGS.separate_tol
    searcher = Searcher(objective.record, steps, Progress())
    if (optimum := searcher.start("separate fits", alone, fits.working, tol, steps)) is not None:
        fits.working = optimum.working.copy()
    theta = objective.parameters.centring.from_working(fits.working)
    natural = system.layout.natural(fits.working)
    fits.sd = system.errors.sd(natural)[system.first_error]
    constants = np.eye(len(theta), len(system.predictors), -size)
    scores = np.nan_to_num(likelihood.scores(theta, alone.accuracy, constants)[fits.rows].T)
    for component in (member for member in system.components if member.family.is_copula):
        # Its score is not the error's mean, but rises with it: give it the error's size.
        j = component.dimensions[0]
        fits.sd[j] = natural[component.spreads].prod()
        scores[j] /= fits.sd[j] * fits.rms(scores[j], fits.seen[j]) or 1.0
    index = [_index(fits, j, theta) for j in range(len(system.predictors))]
    return np.array(index), scores * fits.sd[:, None] ** 2


def _index(fits: LeastSquares, j: int, theta: Floats) -> Floats:
    data, predictor = fits.sample.predictors[j], fits.system.predictors[j]
    coefficients = theta[np.append(len(fits.working) + j, predictor.slopes)]
    values = coefficients @ fits.on_rows(j, data.likelihood_design)
    values += fits.sample.centres[j] * fits.needed[j]
    return values if data.offset is None else values + fits.on_rows(j, data.offset)


def _guess_correlations(fits: LeastSquares, residual: Floats) -> None:
    """One scoring step from zero: sum(u v) / (mean(u^2) sum(v^2)), over each pair's rows."""
    system, structure = fits.system, fits.system.errors
    if not structure.pairs.size:
        return
    single = np.array([len(system.components[p.owner].dimensions) == 1 for p in system.predictors])
    errors = residual * single[:, None] / np.where(fits.sd > 0, fits.sd, 1.0)[:, None]
    seen = fits.seen * fits.weights
    products, counts = (errors * fits.weights) @ errors.T, seen @ fits.seen.T
    squares = errors**2 @ seen.T
    rho = products * counts / (squares * squares.T + np.finfo(float).tiny)
    variable = np.searchsorted(system.first_error, structure.pairs, "right") - 1
    guess = np.clip(rho[variable[0], variable[1]], -_STRONGEST_GUESS, _STRONGEST_GUESS)
    # The utilities of one choice have no guess, and keep the correlations that they have.
    current = structure.correlation(system.layout.natural(fits.working))[tuple(structure.pairs)]
    fits.working[structure.correlation_positions] = structure.start(guess + current)


def _guess_random_effects(fits: LeastSquares) -> None:
    """Give each effect a modest share of its equation's variance."""
    system = fits.system
    moved = [effect.dimension for level in system.levels for effect in level.effects]
    positions = [p for level in system.levels for p in level.covariance.sd_parameters()]
    for j, position, design in zip(moved, positions, fits.sample.effects, strict=True):
        size = np.sqrt(np.mean(design**2) * moved.count(j)) or 1.0
        fits.working[position] = np.log(_EFFECT_SHARE * (fits.sd[j] or 1.0) / size)
    for j in sorted(set(moved)):
        predictor = system.predictors[j]
        component = system.components[predictor.owner]
        if len(fits.sigmas(j)):
            fits.set_sd(j, _SIGMA_SHRINKAGE * fits.sd[j])
        elif not component.family.is_copula:
            scaled = np.append(predictor.positions, component.locations)
            fits.working[scaled[scaled >= 0]] *= _COEFFICIENT_GROWTH
