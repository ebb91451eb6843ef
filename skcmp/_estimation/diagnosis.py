"""Why a maximum is not an ordinary one: separation, a boundary, or a flat direction."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from skcmp._common import Floats, Mask, listing
from skcmp._diagnostics.separation import separated
from skcmp._estimation.objective import Objective
from skcmp._estimation.problem import Problem
from skcmp._optimise.function import Point
from skcmp._parameters.layout import CORRELATIONS, DEVIATIONS
from skcmp._reporting.findings import Finding
from skcmp.exceptions import BoundaryWarning, IdentificationWarning, SeparationWarning

#: A parameter takes part in a flat direction if it has this much of its own scale along it.
_INVOLVED = 3e-3
_NEAR_BOUNDARY = 0.995


def is_suspect(objective: Objective, information: Floats) -> bool:
    """Whether some direction has little enough information to call for a closer look."""
    return bool(np.linalg.eigvalsh(information).min(initial=np.inf) < _suspect_below(objective))


def _suspect_below(objective: Objective) -> float:
    count = objective.likelihood.n_used
    return 1e-2 * np.sqrt(count) + 1e-4 * count


def flat_directions(objective: Objective, point: Point) -> Floats:
    """An orthonormal basis of the directions in z along which the data say next to nothing.

    A unit step in z is large, so very little information is none, unless the objective bears it
    out. A direction that no unit's score has any part in is flat too, even if rounding has left
    the Hessian a little curvature there.
    """
    assert point.information is not None
    if not is_suspect(objective, point.information):
        return np.zeros((len(point.z), 0))
    values, vectors = np.linalg.eigh(point.information)
    low = np.flatnonzero(values < 1e-3 + 1e-6 * objective.likelihood.n_used)
    flat = vectors[
        :, [k for k in low if not _is_quadratic(objective, point, values[k], vectors[:, k])]
    ]
    outer = objective.at(point.z, "outer").information
    if outer is not None and np.isfinite(outer).all():
        values, vectors = np.linalg.eigh(outer)
        null = vectors[:, values < 1e-12 * values.max()]
        curvature, mixes = np.linalg.eigh(null.T @ point.information @ null)
        null = null @ mixes[:, np.abs(curvature) < _suspect_below(objective)]
        flat = null if null.shape[1] > flat.shape[1] else flat
    return flat


def _is_quadratic(objective: Objective, point: Point, curvature: float, direction: Floats) -> bool:
    """Whether, a fifth of a standard error away on each side, it has fallen about as it should."""
    if not curvature > 1e-12 * objective.likelihood.n_used:
        return False
    step = 0.2 / np.sqrt(curvature) * direction
    falls = (point.value - objective.at(point.z + sign * step).value for sign in (1, -1))
    return all(0.7 < fall / 0.02 < 1.4 for fall in falls)


class Diagnosis:
    def __init__(self, problem: Problem, objective: Objective, point: Point, flat: Floats) -> None:
        system, self.recentring = problem.system, problem.recentring
        self.system, self.sample, self.objective = system, problem.sample, objective
        self.layout, self.working = system.layout, objective.space.working(point.z)
        self.natural = self.layout.natural(self.working)
        self.reported = self.recentring.original(self.natural)
        basis = objective.space.basis
        self.free = ~objective.space.fixed
        self.unexplained = np.linalg.norm(basis @ flat, axis=1) > _INVOLVED * np.linalg.norm(
            basis, axis=1
        )
        assert point.information is not None
        # After a search with a loose tolerance, separation can look like any maximum.
        self.suspect = problem.options.tol > 1e-5 or is_suspect(objective, point.information)

    def findings(self) -> list[Finding]:
        found = [*self._separation(), *self._variances(), *self._correlations(), *self._flatness()]
        return [*found, *self._near_boundary({name for own in found for name in own.flagged})]

    def _explain(self, mask: Mask) -> tuple[str, ...]:
        self.unexplained &= ~mask
        return tuple(self.layout.names[k] for k in np.flatnonzero(mask))

    def _mask(self, positions: np.ndarray | int) -> Mask:
        return np.isin(np.arange(len(self.layout)), positions)

    def _separation(self) -> Iterator[Finding]:
        if not self.suspect or self.objective.ridge.any():
            return
        for k, component in enumerate(self.system.components):
            positions, count = separated(self.system, self.sample, k, self.free)
            if not len(positions):
                continue
            owners = {
                component.name,
                *(self.system.predictors[j].name for j in component.dimensions),
            }
            own = np.array([owner in owners for owner in self.layout.owners])
            slopes = self._mask(positions) & self.layout.of_kind("slope")
            culprits = [
                self.layout.names[p]
                for p in (np.flatnonzero(slopes) if slopes.any() else positions)
            ]
            message = (
                f"In equation {component.name!r}, the outcome is predicted perfectly on {count:,} "
                f"rows by the columns of {listing(culprits)} (separation). These coefficients have "
                "no finite estimate: their values only give the sign. No row was dropped. Remove "
                "or merge the columns, or set a ridge penalty, alpha > 0. An instrument that "
                "rules a treatment out can stay."
            )
            yield Finding(
                SeparationWarning,
                message,
                self._explain(slopes | (own & self.unexplained)),
                "separated",
            )

    def _variances(self) -> Iterator[Finding]:
        barrier, origin = self.objective.barrier, self.objective.space.origin
        vanishing = (
            self.unexplained & self.layout.of_kind(*DEVIATIONS) & (self.working < origin - 2.5)
        )
        vanishing[barrier.sigmas] |= self.natural[barrier.sigmas] < 1.5 * barrier.floors
        for covariance in self.system.covariances:
            for member, position in enumerate(covariance.sd_positions):
                if position >= 0 and vanishing[position] and self.free[position]:
                    affected = self._mask(np.append(covariance.rho_positions[member], position))
                    message = self._no_variance(position, covariance.names[member])
                    yield Finding(BoundaryWarning, message, self._explain(affected), "boundary")

    def _no_variance(self, position: int, name: str) -> str:
        if position in self.recentring.moved_intercepts:
            return (
                f"The random effects' covariance is at a boundary: {name!r} has no variance at the "
                "means of the random slopes' columns. Centre them, and remove that effect."
            )
        advice = "Look for a regressor that determines the outcome"
        return (
            f"{self.layout.names[position]!r} is at its boundary of zero: the data leave no "
            f"variance for {name!r}. "
            f"{'Remove the random effect' if self.layout.kinds[position] == 'sd' else advice}."
        )

    def _correlations(self) -> Iterator[Finding]:
        barrier = self.objective.barrier
        extreme = (
            self.unexplained & self.layout.of_kind(*CORRELATIONS) & (np.abs(self.natural) > 0.8)
        )
        singular = np.zeros_like(extreme)
        for _, vectors, positions in barrier.spectra(self.working, 1.5 * barrier.threshold):
            members = np.abs(vectors).max(axis=1) > 0.1
            singular |= self._mask(positions[np.ix_(members, members)]) & self.free
        extreme |= singular & (np.abs(self.natural) > 1 - 10 * barrier.threshold)
        singular |= extreme
        extreme &= np.abs(self.reported) > 0.8
        advice = (
            "Other standard errors take that as given. Look for outcomes that determine each "
            "other or an empty cell, or fix a correlation through constraints."
        )
        for position in np.flatnonzero(extreme).tolist():
            pair, sign = self._pair(position), int(np.sign(self.reported[position]))
            message = (
                f"The correlation {self.layout.names[position]!r} of {pair} is at its boundary of "
                f"{sign}. {advice}"
            )
            yield Finding(BoundaryWarning, message, self._explain(self._mask(position)), "boundary")
        if (singular & ~extreme).any():
            names = self._explain(singular & ~extreme)
            message = (
                f"The correlations {listing(names)} are at a boundary: their matrix is singular. "
                f"{advice}"
            )
            yield Finding(BoundaryWarning, message, names, "boundary")

    def _near_boundary(self, flagged: set[str]) -> Iterator[Finding]:
        near = self.layout.of_kind("rho") & self.free & (np.abs(self.natural) > _NEAR_BOUNDARY)
        for position in np.flatnonzero(near).tolist():
            if (name := self.layout.names[position]) not in flagged:
                message = (
                    f"The correlation {name!r} of {self._pair(position)} is "
                    f"{self.natural[position]:.4f}, very near its boundary. That often means "
                    "errors that are not normal: if an outcome is skewed, try its logarithm."
                )
                yield Finding(BoundaryWarning, message)

    def _pair(self, position: int) -> str:
        own = next(c for c in self.system.covariances if (c.rho_positions == position).any())
        return " and ".join(
            repr(own.names[k]) for k in np.argwhere(own.rho_positions == position)[0]
        )

    def _flatness(self) -> Iterator[Finding]:
        if self.unexplained.any():
            names = self._explain(self.unexplained.copy())
            message = (
                "The Hessian is singular: the likelihood is flat, or not concave, in "
                f"{listing(names, 12)}. The data do not identify these parameters, so they have "
                "no standard errors. Add an instrument, an exclusion or a constraint, or "
                "simplify their equations."
            )
            yield Finding(IdentificationWarning, message, names, "not identified")
