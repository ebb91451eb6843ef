"""Which far columns a search centres: those of `scale`, of random slopes, and of a latent variable
that has no intercept. `_parameters/shifts.py` maps the estimates back.

A model that constraints, or a restricted covariance, tie to a column's origin is left as it is.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from skcmp._common import Floats, Integers, Mask, listing
from skcmp._model.sample import Sample
from skcmp._model.system import System
from skcmp._parameters.layout import Layout
from skcmp._parameters.shifts import OriginShift, ScaleShift, Shift, Shifts, SlopeShift

#: A column is centred if its mean is more than this many standard deviations from zero.
_FAR = 3.0
#: A column whose sd is below this share of its mean is a constant, and is dropped, not centred.
_CONSTANT = 1e-12
#: Past this logarithm of a scale's factor, the variances of the estimates would overflow.
_LARGEST_EXPONENT = 150.0


def recentre(
    system: System, sample: Sample, constrained: Mask, penalised: bool
) -> tuple[Shifts, Sample]:
    """The shifts that move no `constrained` parameter, and the sample with them made.

    Where the slopes are `penalised`, their size must not depend on a scale column's origin. So
    those columns are then centred however near they lie.
    """
    found: list[Shift] = [
        *_origin_shifts(system, sample),
        *_scale_shifts(system, sample, penalised),
        *_slope_shifts(system, sample),
    ]
    shifts = [shift for shift in found if not constrained[shift.changed].any()]
    return Shifts(shifts), _centred(system, sample, shifts)


def check_representable(shifts: Shifts, layout: Layout, centred: Floats) -> None:
    for shift in shifts.items:
        if isinstance(shift, ScaleShift) and abs(shift.exponent(centred)) > _LARGEST_EXPONENT:
            names = [layout.names[k] for k in shift.positions[shift.means != 0]]
            raise ValueError(
                f"The column of {listing(names)} is so far from zero that the error's standard "
                "deviation there cannot be represented. Centre it, as with center()."
            )


def _centred(system: System, sample: Sample, shifts: list[Shift]) -> Sample:
    outcomes, predictors = list(sample.outcomes), list(sample.predictors)
    effects = list(sample.effects)
    for shift in shifts:
        match shift:
            case SlopeShift(column=column, mean=mean):
                effects[column] = effects[column] - mean
            case ScaleShift(equation=k, means=means):
                outcomes[k] = replace(outcomes[k], scale=outcomes[k].scale - means[:, None])
            case OriginShift(dimension=j, means=means):
                of_terms, of_sources = np.split(means, [len(predictors[j].means)])
                sources = frozenset(compress(system.predictors[j].structural_coefs, of_sources))
                left = predictors[j].means - of_terms
                predictors[j] = replace(predictors[j], means=left, centred_sources=sources)
    return sample.with_data(outcomes=outcomes, predictors=predictors, effects=effects)


def _far_means(values: Floats, weights: Floats | None = None, always: bool = False) -> Floats:
    """The means along the last axis that call for centring, and 0 for the others."""
    if not values.size:
        return np.zeros(values.shape[:-1])
    mean, sd = np.average(values, axis=-1, weights=weights), values.std(axis=-1)
    return np.where(
        (np.abs(mean) > (0.0 if always else _FAR) * sd) & (sd > _CONSTANT * np.abs(mean)), mean, 0.0
    )


def _scale_shifts(system: System, sample: Sample, penalised: bool) -> Iterator[ScaleShift]:
    for k, (component, data) in enumerate(zip(system.components, sample.outcomes, strict=True)):
        if data.scale is None:
            continue
        weights = sample.total_weights[data.needed.mask]
        sigmas = system.errors.sd_parameters(system.errors_of(component.dimensions[0]))
        if len(sigmas):
            means, powers = _far_means(data.scale, weights), np.zeros(len(system.layout))
            powers[sigmas] = -1.0
        elif _has_no_units(system, sample, k):
            means = _far_means(data.scale, weights, always=penalised)
            if not penalised and _are_collinear(data.scale):
                # Only among centred columns can a dropped one move and leave the index's units.
                is_constant = np.ptp(data.scale, axis=1) == 0
                means = np.where(
                    is_constant, data.scale[:, 0], _far_means(data.scale, weights, True)
                )
            powers = _index_powers(system, k)
        else:
            continue
        if means.any():
            yield ScaleShift(k, component.scale_positions, means, powers)


def _are_collinear(columns: Floats) -> bool:
    """Whether these (columns, rows) and a constant are, whatever their units."""
    centred = columns - columns[:, :1]
    lengths = np.linalg.norm(centred, axis=1, keepdims=True)
    unit = centred / np.where(lengths > 0, lengths, 1.0)
    return bool(np.linalg.matrix_rank(unit) < len(columns))


def _has_no_units(system: System, sample: Sample, k: int) -> bool:
    """Whether multiplying an equation's latent outcome would change nothing that is seen."""
    data = sample.outcomes[k]
    limits = data.truncation or ()
    bounds = np.concatenate([data.observation.lower, data.observation.upper, *limits])
    offset = sample.predictors[system.components[k].dimensions[0]].offset
    return offset is None and bool(((bounds == 0) | np.isinf(bounds)).all())


def _index_powers(system: System, k: int) -> Floats:
    """1 for the parameters in the units of equation k's latent outcome; -1 for its loadings."""
    component = system.components[k]
    powers = np.zeros(len(system.layout) + 1)  # The last entry is position -1.
    powers[component.locations] = 1.0
    for j in component.dimensions:
        predictor = system.predictors[j]
        powers[predictor.positions] = 1.0
        powers[list(predictor.structural_coefs.values())] += 1.0
        powers[[position for _, position in _users(system, j)]] -= 1.0
        for level in system.levels:
            powers[level.covariance.sd_parameters(level.moving(j))] = 1.0
    return powers[:-1]


def _users(system: System, source: int) -> list[tuple[int, int]]:
    """The latent variables that one enters, each with the position of its coefficient there."""
    return [
        (j, predictor.structural_coefs[source])
        for j, predictor in enumerate(system.predictors)
        if source in predictor.structural_coefs
    ]


def _slope_shifts(system: System, sample: Sample) -> Iterator[SlopeShift]:
    """For slopes whose random intercept is free to correlate with all that they do, and them."""
    places = [(level, member) for level in system.levels for member in range(len(level.effects))]
    for column, (level, slope) in enumerate(places):
        first = int(level.moving(level.effects[slope].dimension).argmax())
        if level.effects[first].row > 0 or first == slope:
            continue
        covariance, mean = level.covariance, float(_far_means(sample.effects[column]))
        joined = covariance.assemble(1.0) != 0
        has_rho = covariance.rho_parameter(first, slope) is not None
        if mean and has_rho and (joined[first] == joined[slope]).all():
            yield SlopeShift(covariance, first, slope, column, mean)


def _origin_shifts(system: System, sample: Sample) -> Iterator[OriginShift]:
    for j, predictor in enumerate(system.predictors):
        if predictor.intercept >= 0:
            continue
        rivals = _rivals_intercepts(system, j)
        if rivals is None and not (_users(system, j) and _floats(system, sample, j)):
            continue
        slopes, means = _far_regressors(system, sample, j)
        if not means.any():
            continue
        if rivals is not None:
            yield OriginShift(j, slopes, means, [], [rivals], [])
        elif (shift := _through_users(system, sample, j, slopes, means)) is not None:
            yield shift


def _far_regressors(system: System, sample: Sample, j: int) -> tuple[Integers, Floats]:
    """The coefficients of j's terms and then of its latent() terms, and their far means."""
    predictor, data = system.predictors[j], sample.predictors[j]
    sources = [sample.outcomes[system.predictors[i].owner] for i in predictor.structural_coefs]
    centres = [source.centre * (abs(source.centre) > _FAR * source.spread) for source in sources]
    positions = np.array([*predictor.slopes, *predictor.structural_coefs.values()], dtype=np.intp)
    return positions, np.append(_far_means(data.design[1:] + data.means[:, None]), centres)


def _rivals_intercepts(system: System, j: int) -> Integers | None:
    """For the base of a choice, the other alternatives' intercepts, if they can all follow it."""
    dimensions = system.components[system.predictors[j].owner].dimensions
    intercepts = np.array([system.predictors[i].intercept for i in dimensions if i != j])
    enters_others = any(_users(system, i) for i in dimensions)
    return intercepts if len(intercepts) and (intercepts >= 0).all() and not enters_others else None


def _floats(system: System, sample: Sample, j: int) -> bool:
    """Whether a latent variable has no intercept, and nothing that is seen fixes its origin."""
    predictor = system.predictors[j]
    component, data = system.components[predictor.owner], sample.outcomes[predictor.owner]
    unanchored = component.family.origin_is_free or not component.specification.outcomes
    return predictor.intercept < 0 and unanchored and data.truncation is None


def _through_users(
    system: System, sample: Sample, j: int, slopes: Integers, means: Floats
) -> OriginShift | None:
    """Follow a move of j's origin through the equations that it enters; None if one of them has
    nothing to take it up."""
    moving, among, intercepts = [j], [], []
    for source, dimension in enumerate(moving):  # The list grows as it is read.
        for user, position in _users(system, dimension):
            if (intercept := system.predictors[user].intercept) >= 0:
                intercepts.append((intercept, source, position))
                continue
            if not _floats(system, sample, user):
                return None
            if user not in moving:
                moving.append(user)
            among.append((moving.index(user), source, position))
    followers = [system.components[system.predictors[i].owner].locations for i in moving]
    return OriginShift(j, slopes, means, among, followers, intercepts)
