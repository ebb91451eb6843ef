"""The local model of a function: gain(step) = gradient'step - step'H step / 2."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs, dtrtrs

from skcmp._common import Floats

#: No eigenvalue of H is below this, plus a share of the largest that is well above rounding error.
_LEAST_CURVATURE, _LEAST_SHARE = 1e-9, 1e-13
#: A Cholesky pivot can exceed the lowest eigenvalue, so it must clear that floor by this factor.
_PIVOT_MARGIN = 1e3
#: A step may be this much longer than the radius, which is a rough figure itself.
_RADIUS_SLACK = 1.05
#: The damping converges quadratically, in about three rounds.
_MOST_DAMPING_ROUNDS = 50


class Quadratic:
    """H is the `information` with each eigenvalue replaced by its size, so that it has a maximum.

    Attributes
    ----------
    matrix : H.
    lowest : the information's lowest eigenvalue and its vector, or None if all are well above 0.
    """

    def __init__(self, information: Floats) -> None:
        self.matrix = information
        self.lowest: tuple[float, Floats] | None = None
        factor = _cholesky(information)
        least = _LEAST_CURVATURE + _LEAST_SHARE * np.abs(information.diagonal()).max(initial=0)
        if factor is None or factor.diagonal().min(initial=np.inf) ** 2 < _PIVOT_MARGIN * least:
            values, vectors = np.linalg.eigh(information)
            self.lowest = float(values[0]), vectors[:, 0]
            sizes = np.maximum(np.abs(values), _LEAST_CURVATURE + _LEAST_SHARE * abs(values).max())
            root = vectors * np.sqrt(sizes)
            self.matrix = root @ root.T
            factor = np.asarray(np.linalg.qr(root.T, mode="r")).T
        self._factor = np.asfortranarray(factor)

    @cached_property
    def inverse(self) -> Floats:
        if not len(self.matrix):
            return self.matrix
        lower = dpotri(self._factor, lower=True)[0]
        return lower + np.tril(lower, -1).T

    def decrement(self, gradient: Floats) -> float:
        """g' H^-1 g: twice the gain that is left."""
        if not len(gradient):
            return 0.0
        half = dtrtrs(self._factor, gradient, lower=True)[0]
        return float(half @ half)

    def step(self, gradient: Floats, radius: float) -> tuple[Floats, float]:
        """The best step no longer than about `radius`, and the gain that the model expects.

        It is (H + damping I)^-1 g, with the damping of Moré and Sorensen (1983).
        """
        if not len(gradient):
            return gradient, 0.0
        factor, damping = self._factor, 0.0
        for _ in range(_MOST_DAMPING_ROUNDS):
            step = dpotrs(factor, gradient, lower=True)[0]
            length = np.sqrt(step @ step)
            if length <= _RADIUS_SLACK * radius:
                break
            half = dtrtrs(factor, step, lower=True)[0]
            damping += (length / radius - 1) * length**2 / (half @ half)
            damped = _cholesky(self.matrix + damping * np.eye(len(step)))
            factor = factor if damped is None else damped
        return step, float(gradient @ step - 0.5 * step @ self.matrix @ step)

    def updated(self, step: Floats, fall: Floats) -> Quadratic:
        """The BFGS update for a `fall` in the gradient over a `step`.

        Powell's (1978) damping keeps it positive definite: the curvature along the step is not
        lowered below a fifth of what it was.
        """
        image = self.matrix @ step
        expected, seen = step @ image, step @ fall
        if seen < 0.2 * expected:
            share = 0.8 * expected / (expected - seen)
            fall = share * fall + (1 - share) * image
        change = np.outer(fall, fall / (step @ fall)) - np.outer(image, image / expected)
        return Quadratic(self.matrix + change)


def _cholesky(matrix: Floats) -> Floats | None:
    """The lower factor, or None if the matrix is not positive definite."""
    if not len(matrix):
        return matrix
    factor, failure = dpotrf(matrix, lower=True)
    return None if failure else factor
