"""The local model of a function: gain(step) = gradient'step - step'H step / 2."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import eigh
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf, dpotri

from skcmp._common import Floats

#: No eigenvalue of H is below this, plus a share of the largest that is well above rounding error.
LEAST_CURVATURE, _LEAST_SHARE = 1e-9, 1e-13
#: A Cholesky pivot can exceed the lowest eigenvalue, so it must clear that floor by this factor.
_PIVOT_MARGIN = 1e3
#: Above this ratio of eigenvalues Cholesky's method keeps half the digits; below, QR keeps more.
_WELL_POSED = 1e-8
#: A step may be this much longer than the radius, which is a rough figure itself.
_RADIUS_SLACK = 1.05
#: The damping converges quadratically, in about three rounds.
_MOST_DAMPING_ROUNDS = 50
#: From about this size a factorisation costs more than the products that can stand in for it.
LARGE = 500

Solver: TypeAlias = Callable[[Floats], Floats]


class Quadratic:
    """H is the `information` with each eigenvalue replaced by its size, so that it has a maximum.

    Attributes
    ----------
    matrix : H.
    lowest : the information's lowest eigenvalue and its vector, or None if all are well above 0.
    clear : the curvature that counts as well above 0.
    """

    def __init__(self, information: Floats) -> None:
        self.matrix = information
        self.lowest: tuple[float, Floats] | None = None
        factor = _cholesky(information)
        least = LEAST_CURVATURE + _LEAST_SHARE * np.abs(information.diagonal()).max(initial=0)
        self.clear = _PIVOT_MARGIN * least
        if factor is None and len(information) >= LARGE and (turned := _turned(information)):
            self.matrix, self.lowest = turned
            factor = _cholesky(self.matrix)
        if factor is None or factor.diagonal().min(initial=np.inf) ** 2 < self.clear:
            values, vectors = np.linalg.eigh(information)
            self.lowest = float(values[0]), vectors[:, 0]
            sizes = np.maximum(np.abs(values), LEAST_CURVATURE + _LEAST_SHARE * abs(values).max())
            root = vectors * np.sqrt(sizes)
            self.matrix = root @ root.T
            factor = _cholesky(self.matrix) if sizes.min() > _WELL_POSED * sizes.max() else None
            if factor is None:
                factor = np.asarray(np.linalg.qr(root.T, mode="r")).T
        self._factor = np.asfortranarray(factor)

    @cached_property
    def inverse(self) -> Floats:
        if not len(self.matrix):
            return self.matrix
        lower = dpotri(self._factor, lower=True)[0]
        return lower + np.tril(lower, -1).T

    def solve(self, vector: Floats) -> Floats:
        """H^-1 times the vector."""
        return _solve(self._factor, vector)

    def decrement(self, gradient: Floats) -> float:
        """g' H^-1 g: twice the gain that is left."""
        return float(gradient @ self.solve(gradient))

    def step(self, gradient: Floats, radius: float) -> tuple[Floats, float]:
        return damped_step(self._solver, gradient, radius)

    def _solver(self, damping: float) -> Solver:
        if not damping:
            return self.solve
        damped = self.matrix.copy()
        damped[np.diag_indices_from(damped)] += damping
        factor = _cholesky(damped)
        return partial(_solve, self._factor if factor is None else factor)

    def updated(self, step: Floats, fall: Floats) -> Quadratic:
        """The BFGS update for a `fall` in the gradient over a `step`."""
        left, right = bfgs_change([Update.damped(step, fall, self.matrix @ step)], len(step))
        return Quadratic(self.matrix + left @ right)


class Update(NamedTuple):
    """A `step`, the `fall` in the gradient over it, and the `image`: the earlier H times it."""

    step: Floats
    fall: Floats
    image: Floats

    @classmethod
    def damped(cls, step: Floats, fall: Floats, image: Floats) -> Update:
        """Powell's (1978) damping keeps H positive definite: the curvature along the step is not
        lowered below a fifth of what it was."""
        expected, seen = step @ image, step @ fall
        if seen < 0.2 * expected:
            share = 0.8 * expected / (expected - seen)
            fall = share * fall + (1 - share) * image
        return cls(step, fall, image)


def bfgs_change(updates: Sequence[Update], size: int) -> tuple[Floats, Floats]:
    """L, (size, 2 updates), and R, such that the updates add L R to H."""
    right = np.reshape([(fall, image) for _, fall, image in updates], (-1, size))
    divisors = [(step @ fall, -step @ image) for step, fall, image in updates]
    return right.T / np.ravel(divisors), right


def damped_step(
    solver: Callable[[float], Solver], gradient: Floats, radius: float
) -> tuple[Floats, float]:
    """The best step no longer than about `radius`, and the gain that the model expects.

    It is (H + damping I)^-1 g, with the damping of Moré and Sorensen (1983). ``solver(damping)``
    multiplies by that inverse.
    """
    damping = rise = 0.0
    for _ in range(_MOST_DAMPING_ROUNDS):
        damping += rise
        solve = solver(damping)
        step = solve(gradient)
        length = np.sqrt(step @ step)
        if length <= _RADIUS_SLACK * radius:
            break
        rise = (length / radius - 1) * length**2 / (step @ solve(step))
    return step, 0.5 * float(gradient @ step + damping * length**2)


def _turned(information: Floats) -> tuple[Floats, tuple[float, Floats]] | None:
    """The matrix with its negative eigenvalues turned positive, and the lowest with its vector.

    Finding only those takes a third of the time. None if an eigenvalue is too near zero for that.
    """
    near = LEAST_CURVATURE + _WELL_POSED * np.linalg.norm(information, np.inf)
    values, vectors = eigh(information, subset_by_value=(-np.inf, near))
    if not len(values) or values[-1] > -near:
        return None
    root = vectors * np.sqrt(-2 * values)
    return information + root @ root.T, (float(values[0]), vectors[:, 0])


def _solve(factor: Floats, vector: Floats) -> Floats:
    """For one vector, two triangular solves are up to five times as quick as LAPACK's dpotrs."""
    if not len(vector):
        return vector
    return dtrsv(factor, dtrsv(factor, vector, lower=True), lower=True, trans=True)


def _cholesky(matrix: Floats) -> Floats | None:
    """The lower factor, or None if the matrix is not positive definite."""
    if not len(matrix):
        return matrix
    # It is symmetric, and its transpose is already in LAPACK's order.
    factor, failure = dpotrf(matrix.T, lower=True)
    return None if failure else factor
