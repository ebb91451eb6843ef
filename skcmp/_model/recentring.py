"""Searching with the regressors of `scale` and of random slopes centred, where they lie far out.

A column such as a year puts the sigma, or the random intercept, two thousand years from the data.
Centring it by m is the same model under other parameters, which are mapped back at the end:

    scale, with f = exp(c'm):  a sigma is divided by f; without one, the whole index is multiplied
    a random slope b:          the random intercept is its centred value less m b

A model that constraints, or a restricted covariance, tie to the column's origin is left as it is.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from skcmp._common import Floats, Integers, is_number, listing
from skcmp._model.sample import OutcomeData, Sample
from skcmp._model.system import System
from skcmp._options import Options
from skcmp._parameters.constraints import working_equalities
from skcmp._parameters.layout import Covariance

#: A column is centred if its mean is more than this many standard deviations from zero.
_FAR = 3.0
#: Past this logarithm of f, the variances of the estimates would overflow.
_LARGEST_EXPONENT = 150.0


def _far_mean(values: Floats) -> Floats:
    """The means along the last axis that call for centring, and 0 for the others."""
    mean, sd = values.mean(axis=-1), values.std(axis=-1)
    return np.where((np.abs(mean) > _FAR * sd) & (sd > 1e-12 * np.abs(mean)), mean, 0.0)


class _ScaleShift(NamedTuple):
    """Each parameter is multiplied by f to its power in `powers`; c is at `positions`."""

    equation: int
    positions: Integers
    means: Floats
    powers: Floats

    @property
    def changed(self) -> Integers:
        return np.flatnonzero(self.powers)

    def apply(self, natural: Floats, sign: float) -> None:
        natural *= np.exp(sign * self.powers * (natural[self.positions] @ self.means))


class _SlopeShift(NamedTuple):
    """`intercept` and `slope` are members of `covariance`; `column` is in ``sample.effects``."""

    covariance: Covariance
    intercept: int
    slope: int
    column: int
    mean: float

    @property
    def changed(self) -> Integers:
        rhos = self.covariance.rho_positions[self.intercept]
        return np.append(rhos[rhos >= 0], self.covariance.sd_positions[self.intercept])

    def apply(self, natural: Floats, sign: float) -> None:
        own, shear = self.covariance, np.eye(len(self.covariance.names))
        shear[self.intercept, self.slope] = -sign * self.mean
        matrix = shear @ own.matrix(natural) @ shear.T
        sd, rhos = np.sqrt(np.diag(matrix)), own.rho_positions[self.intercept]
        correlations = matrix[self.intercept] / sd / sd[self.intercept]
        natural[self.changed] = np.append(correlations[rhos >= 0], sd[self.intercept])


@dataclass(frozen=True, eq=False)
class Recentring:
    """The shifts that apply. With none, nothing is changed."""

    system: System
    shifts: list[_ScaleShift | _SlopeShift]

    @classmethod
    def of(cls, system: System, sample: Sample, options: Options) -> Recentring:
        shifts: list[_ScaleShift | _SlopeShift] = [*_scale_shifts(system, sample)]
        shifts += _slope_shifts(system, sample)
        if not shifts:
            return cls(system, shifts)
        held = working_equalities(options.constraints, system.layout, system.ties).matrix.any(0)
        held |= system.layout.of_kind("slope", "link") & (options.alpha > 0)
        return cls(system, [shift for shift in shifts if not held[shift.changed].any()])

    @property
    def moved_intercepts(self) -> list[int]:
        """The positions of the sds of random intercepts that are taken at another origin."""
        return [int(own.changed[-1]) for own in self.shifts if isinstance(own, _SlopeShift)]

    def centred_sample(self, sample: Sample) -> Sample:
        centred = copy.copy(sample)
        centred.outcomes, centred.effects = list(sample.outcomes), list(sample.effects)
        for shift in self.shifts:
            if isinstance(shift, _SlopeShift):
                centred.effects[shift.column] = sample.effects[shift.column] - shift.mean
            else:
                centred.outcomes[shift.equation] = _moved(sample.outcomes[shift.equation], shift)
        return centred

    def centred_start(self, start: Mapping[str, Any]) -> Mapping[str, Any]:
        """What is not given counts as zero. Invalid values are left for the search to refuse."""
        layout = self.system.layout
        if not self.shifts or not all(map(is_number, start.values())):
            return start
        natural, positions = np.zeros(len(layout)), [layout.position(n, "start") for n in start]
        natural[positions] = list(start.values())
        if not np.isfinite(layout.working(natural)[positions]).all():
            return start
        centred = self._map(natural, -1.0)
        values = np.where(np.isfinite(centred), centred, natural)[positions]
        return dict(zip(start, values.tolist(), strict=True))

    def original(self, natural: Floats) -> Floats:
        """The natural parameters of the model as it was written."""
        return self._map(natural, 1.0)

    def jacobian(self, natural: Floats) -> Floats:
        """The derivative of `original`, by complex steps, which lose no digits."""
        steps = 1e-30j * np.eye(len(natural))
        return np.array([self.original(natural + step).imag for step in steps]).T / 1e-30

    def check_representable(self, natural: Floats) -> None:
        for shift in (own for own in self.shifts if isinstance(own, _ScaleShift)):
            if abs(natural[shift.positions] @ shift.means) > _LARGEST_EXPONENT:
                names = [self.system.layout.names[k] for k in shift.positions[shift.means != 0]]
                raise ValueError(
                    f"The column of {listing(names)} is so far from zero that the error's standard "
                    "deviation there cannot be represented. Centre it, as with center()."
                )

    def _map(self, natural: Floats, sign: float) -> Floats:
        natural = natural.copy()
        with np.errstate(all="ignore"):
            for shift in self.shifts:
                shift.apply(natural, sign)
        return natural


def _moved(data: OutcomeData, shift: _ScaleShift) -> OutcomeData:
    if data.scale_means is not None:
        return replace(data, scale_means=data.scale_means - shift.means)
    return replace(data, scale=data.scale - shift.means[:, None])


def _scale_shifts(system: System, sample: Sample) -> Iterator[_ScaleShift]:
    for k, (component, data) in enumerate(zip(system.components, sample.outcomes, strict=True)):
        if data.scale is None:
            continue
        powers = np.zeros(len(system.layout))
        if data.scale_means is not None:
            means = _far_mean(data.scale + data.scale_means[:, None])
            powers[system.errors.sd_positions[system.errors_of(component.dimensions[0])]] = -1.0
        else:
            means = _far_mean(data.scale) * _has_no_units(system, sample, k)
            powers = _index_powers(system, k)
        if means.any():
            yield _ScaleShift(k, component.scale_positions, means, powers)


def _has_no_units(system: System, sample: Sample, k: int) -> bool:
    """Whether multiplying an equation's latent outcome would change nothing that is seen."""
    data = sample.outcomes[k]
    limits = data.truncation or ()
    bounds = np.concatenate([data.observation.lower, data.observation.upper, *limits])
    offset = sample.predictors[system.components[k].dimensions[0]].offset
    return offset is None and bool(((bounds == 0) | np.isinf(bounds)).all())


def _index_powers(system: System, k: int) -> Floats:
    """1 for the parameters in the units of equation k's latent outcome; -1 for its loadings."""
    component, powers = system.components[k], np.zeros(len(system.layout) + 1)
    powers[component.locations] = 1.0
    for j in component.dimensions:
        powers[
            [*system.predictors[j].positions, *system.predictors[j].structural_coefs.values()]
        ] += 1.0
        powers[
            [
                index.structural_coefs[j]
                for index in system.predictors
                if j in index.structural_coefs
            ]
        ] -= 1.0
        for level in system.levels:
            powers[level.covariance.sd_positions[level.moving(j)]] = 1.0
    return powers[:-1]


def _slope_shifts(system: System, sample: Sample) -> Iterator[_SlopeShift]:
    """For slopes whose random intercept is free to correlate with all that they do, and them."""
    places = [(level, a) for level in system.levels for a in range(len(level.effects))]
    for column, (level, slope) in enumerate(places):
        first = int(level.moving(level.effects[slope].dimension).argmax())
        if level.effects[first].row > 0 or first == slope:
            continue
        free = (level.covariance.rho_positions >= 0) | np.eye(len(level.effects), dtype=bool)
        mean = float(_far_mean(sample.effects[column]))
        if mean and (free[first] == free[slope]).all():
            yield _SlopeShift(level.covariance, first, slope, column, mean)
