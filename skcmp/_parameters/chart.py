"""The search's own coordinates u, which differ from z only where a `Patch` covers correlations."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats, Integers
from skcmp._parameters.patches import Patch


class PlacedPatch(NamedTuple):
    """A patch, whose parameters' working values are ``origin + z[columns]``."""

    patch: Patch
    columns: Integers
    origin: Floats
    on_atanh_scale: bool

    def slopes(self, u: Floats) -> tuple[Floats, Floats]:
        """The first and second derivatives of the working values by the natural ones."""
        if not self.on_atanh_scale:
            return np.ones(len(self.columns)), np.zeros(len(self.columns))
        rho = self.patch.values(u[self.columns])
        first = 1 / (1 - rho**2)
        return first, 2 * rho * first**2

    def jacobian(self, u: Floats) -> Floats:
        return self.slopes(u)[0][:, None] * self.patch.jacobian(u[self.columns])


@dataclass(frozen=True, eq=False)
class Chart:
    """A map from u to z, of the same size. Without pieces it is the identity."""

    pieces: tuple[PlacedPatch, ...] = ()

    def with_floor(self, floor: float) -> Chart:
        """The same chart, but reaching to another least margin."""
        pieces = (piece._replace(patch=replace(piece.patch, floor=floor)) for piece in self.pieces)
        return Chart(tuple(pieces))

    def z(self, u: Floats) -> Floats:
        z = u.copy()
        for patch, columns, origin, on_atanh_scale in self.pieces:
            values = patch.values(u[columns])
            z[columns] = (np.arctanh(values) if on_atanh_scale else values) - origin
        return z

    def locate(self, z: Floats, margin: float = 0.0) -> Floats:
        """The inverse, moving in what lies outside the valid region or within `margin` of it."""
        u = z.copy()
        for patch, columns, origin, on_atanh_scale in self.pieces:
            working = origin + z[columns]
            u[columns] = patch.locate(np.tanh(working) if on_atanh_scale else working, margin)
        return u

    def pull_back(self, u: Floats, by_z: Floats) -> Floats:
        """Derivatives by u from those by z, which lie along the last axis."""
        by_u = by_z.copy() if self.pieces else by_z
        for columns, jacobian in self._jacobians(u):
            by_u[..., columns] = by_z[..., columns] @ jacobian
        return by_u

    def push_forward(self, u: Floats, directions: Floats) -> Floats:
        """Directions in z from those in u, (size, any)."""
        in_z = directions.copy() if self.pieces else directions
        for columns, jacobian in self._jacobians(u):
            in_z[columns] = jacobian @ directions[columns]
        return in_z

    def information(self, u: Floats, gradient: Floats, information: Floats, exact: bool) -> Floats:
        """Minus the Hessian in u, from the `gradient` and the `information` in z.

        It is J' I J less the gradient times the chart's own second derivatives. That term is all
        the curvature that a maximum on the boundary has across it. An information that is not
        `exact` stands for the Hessian in the correlations themselves, not in their atanh.
        """
        if not self.pieces:
            return information
        answer = self.pull_back(u, self.pull_back(u, information).T)
        for piece in self.pieces:
            columns, (first, second) = piece.columns, piece.slopes(u)
            bending = piece.patch.curvature(u[columns], gradient[columns] * first)
            if exact:
                jacobian = piece.patch.jacobian(u[columns])
                bending += (jacobian.T * (gradient[columns] * second)) @ jacobian
            answer[np.ix_(columns, columns)] -= bending
        return answer

    def _jacobians(self, u: Floats) -> Iterator[tuple[Integers, Floats]]:
        return ((piece.columns, piece.jacobian(u)) for piece in self.pieces)
