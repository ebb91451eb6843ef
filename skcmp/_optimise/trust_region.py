"""A trust-region Newton method that reuses its curvature, with BFGS updates, while that works.

It has converged when the Newton decrement g' H^-1 g is below `tol`. That is twice the log
likelihood still to be gained, and the squared distance to the maximum in standard errors, so it
does not depend on any units. See (7) in docs/mathematics.md.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats
from skcmp._optimise.function import Curvature, Function, Point

_FIRST_RADIUS = 2.0
_SMALLEST_RADIUS = 1e-9
#: A last step this short leaves the curvature as it was.
_NEGLIGIBLE_STEP = 2e-6
#: Where progress stops, or only creeps for so many steps, a decrement below this has converged.
_GOOD_ENOUGH, _CREEPING_STEPS = 1e-5, 15


class Quadratic:
    """A local model whose curvature is the information's, made positive where it is not."""

    def __init__(self, information: Floats) -> None:
        self.raw, self.vectors = np.linalg.eigh(information)
        self.values = np.maximum(np.abs(self.raw), 1e-9 + 1e-14 * np.abs(self.raw).max(initial=0))

    @property
    def matrix(self) -> Floats:
        return (self.vectors * self.values) @ self.vectors.T

    @property
    def inverse(self) -> Floats:
        return (self.vectors / self.values) @ self.vectors.T

    def decrement(self, gradient: Floats) -> float:
        return float(np.sum((gradient @ self.vectors) ** 2 / self.values))

    def step(self, gradient: Floats, radius: float) -> tuple[Floats, float]:
        """The best step no longer than about `radius`, and the gain that the model expects."""
        along, damping = gradient @ self.vectors, 0.0
        for _ in range(50):
            step = along / (self.values + damping)
            length = np.sqrt(step @ step)
            if length <= 1.05 * radius:
                break
            damping += (length / radius - 1) * length**2 / np.sum(step**2 / (self.values + damping))
        return self.vectors @ step, float(along @ step - 0.5 * self.values @ step**2)


class Search(NamedTuple):
    """Where a search ended. `information` is its last estimate of the information."""

    point: Point
    information: Floats
    n_iter: int
    converged: bool


def maximise(
    objective: Function,
    start: Point,
    max_iter: int,
    tol: float,
    information: Floats | None = None,
    confirm: Curvature = None,
    report: Callable[[Point, float], bool] | None = None,
) -> Search:
    """Climb from `start`, a valid point, with `information` as the first curvature if there is one.

    With `confirm`, the last point carries that curvature, or the Hessian. `report` hears of each
    new point and its decrement, and stops the search by returning true.
    """
    return _TrustRegion(objective, start, information).run(max_iter, tol, confirm, report)


class _TrustRegion:
    def __init__(self, objective: Function, start: Point, information: Floats | None) -> None:
        self.objective, self.point, self.radius = objective, start, _FIRST_RADIUS
        self.since_hessian = 0
        information = information if start.information is None else start.information
        if information is None:
            self.refresh(objective.usual_curvature)
        else:
            self.model = Quadratic(information)
        self.best = self.point, self.model

    def refresh(self, curvature: Curvature) -> None:
        point = self.objective.at(self.point.z, curvature)
        if not point.valid:
            point = self.objective.at(self.point.z, "outer")._replace(curvature=curvature)
        if not point.valid:
            point = self.point._replace(
                information=np.zeros((len(point.z),) * 2), curvature=curvature
            )
        assert point.information is not None
        self.point, self.model = point, Quadratic(point.information)
        self.since_hessian *= curvature != "hessian"

    @property
    def decrement(self) -> float:
        return self.model.decrement(self.point.gradient)

    def run(
        self,
        max_iter: int,
        tol: float,
        confirm: Curvature,
        report: Callable[[Point, float], bool] | None,
    ) -> Search:
        n_iter, n_close, stalled, astray = 0, 0, False, False
        while True:
            if self.decrement < tol and self._unconfirmed(confirm):
                self.refresh(confirm)
            if n_iter >= max_iter or (self.decrement < tol and not self._leave_saddle()):
                break
            # The outer product costs little beside a gradient, so a likely last step brings it.
            ahead: Curvature = (
                "outer" if confirm == "outer" and self.decrement < 300 * tol else None
            )
            if self.decrement >= tol and not self._advance(ahead):
                stalled = self.point.curvature == "hessian"
                if stalled:
                    break
                self.refresh("hessian")
                self.radius = 0.1
                continue
            n_iter += 1
            n_close = n_close + 1 if self.decrement < _GOOD_ENOUGH else 0
            stalled = n_close > _CREEPING_STEPS
            if (report is not None and report(self.point, self.decrement)) or stalled:
                break
            if astray := self._is_astray():
                self.point, self.model = self.best
                break
        if self._unconfirmed(confirm):
            self.refresh(confirm)
        converged = self.decrement < (max(tol, _GOOD_ENOUGH) if stalled else tol)
        return Search(self.point, self.model.matrix, n_iter, converged and not astray)

    def _is_astray(self) -> bool:
        """Whether it has slid downhill, after a gradient that is too rough to be the value's."""
        if self.point.value > self.best[0].value:
            self.best = self.point, self.model
        return self.point.value < self.best[0].value - 4 * max(self.objective.noise, 0.1)

    def _unconfirmed(self, confirm: Curvature) -> bool:
        return confirm is not None and self.point.curvature not in (confirm, "hessian")

    def _advance(self, curvature: Curvature) -> bool:
        """Take one step uphill, shrinking the trust region until there is one."""
        failures = 0
        while self.radius > _SMALLEST_RADIUS:
            step, expected = self.model.step(self.point.gradient, self.radius)
            length = float(np.linalg.norm(step))
            step = self.objective.bend(self.point.z, step)
            trial = self.objective.at(self.point.z + step, curvature)
            quality = self._gain(trial, step, expected) / expected
            if quality < 0.25:
                self.radius = length * (0.4 if quality > -1 else 0.2)
            elif quality > 0.7:
                self.radius = min(max(self.radius, 2.5 * length), 1e3)
            if quality > 1e-3:
                self._accept(trial, step, failures)
                return True
            failures += 1
            if failures > 5 and self.point.curvature != "hessian":
                break
        return False

    def _gain(self, trial: Point, step: Floats, expected: float) -> float:
        """The rise in value or, where that is lost in noise, what the gradients say it was."""
        if not trial.valid:
            return -np.inf
        gain, noise = (
            trial.value - self.point.value,
            10 * self.objective.noise + 1e-13 * abs(trial.value),
        )
        if expected < noise and gain > -noise:
            return 0.5 * float((self.point.gradient + trial.gradient) @ step)
        return gain

    def _accept(self, trial: Point, step: Floats, failures: int) -> None:
        last, before = self.point, self.decrement
        fast = self.model.decrement(trial.gradient) < 0.02 * before
        if fast and last.curvature and np.abs(step).max() < _NEGLIGIBLE_STEP:
            self.point = trial._replace(information=last.information, curvature=last.curvature)
            return
        self.point, self.since_hessian = trial, self.since_hessian + 1
        usual = self.objective.usual_curvature
        if not fast and (
            usual == "hessian" or self.since_hessian > max(8, self.objective.hessian_cost // 2)
        ):
            self.refresh("hessian")
        elif not fast and before > len(step) and (failures or self.since_hessian <= 2):
            self.refresh("outer")
        else:
            self.model = Quadratic(_bfgs(self.model.matrix, step, last.gradient - trial.gradient))

    def _leave_saddle(self) -> bool:
        """Where the gradient vanishes but the surface curves up, step along that direction."""
        if self.point.curvature != "hessian" or not self.model.raw.min(initial=0) < -1e-3:
            return False
        for length in (0.5, -0.5, 0.1, -0.1, 0.02, -0.02):
            trial = self.objective.at(self.point.z + length * self.model.vectors[:, 0])
            if trial.valid and trial.value > self.point.value + 1e-6 + 0.01 * self.objective.noise:
                self.point, self.radius = trial, 1.0
                self.refresh("hessian")
                return True
        return False


def _bfgs(information: Floats, step: Floats, change: Floats) -> Floats:
    """Powell's damped update, which keeps the metric positive definite."""
    image = information @ step
    expected, seen = step @ image, step @ change
    if seen < 0.2 * expected:
        share = 0.8 * expected / (expected - seen)
        change = share * change + (1 - share) * image
    return (
        information - np.outer(image, image) / expected + np.outer(change, change) / (step @ change)
    )
