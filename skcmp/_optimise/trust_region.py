"""A trust-region Newton method that reuses its curvature, with BFGS updates, while that works.

See Nocedal and Wright (2006), chapters 4 and 6. Each iteration has four steps:

1. Test for convergence: the Newton decrement g' H^-1 g is below `tol`, and no direction curves up.
2. Try the model's best step within the radius, and shrink the radius until one goes uphill.
3. Renew the curvature: by a BFGS update if the decrement fell fast, and else afresh.
4. Stop if asked to, or if the search only creeps or has slid downhill.

The decrement is twice the log likelihood still to be gained, and the squared distance to the
maximum in standard errors, so it does not depend on any units. See (7) in docs/mathematics.md.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from skcmp._common import Floats
from skcmp._optimise.function import Curvature, Point, SmoothFunction
from skcmp._optimise.model import Model, model_of

#: A unit step is large, so the first radius allows a full Newton step from a fair start. Below the
#: smallest a step is lost in rounding. After a failure, a fresh Hessian gets a cautious one.
_FIRST_RADIUS, _SMALLEST_RADIUS, _LARGEST_RADIUS, _CAUTIOUS_RADIUS = 2.0, 1e-9, 1e3, 0.1
#: Ratios of the true gain to the expected one, near the textbook's: a step is taken above the
#: first, the radius shrinks below the second, and it grows above the third.
_ACCEPTABLE, _POOR, _GOOD = 1e-3, 0.25, 0.7
#: The next radius as a multiple of the step, after a loss, a poor step and a good one.
_AFTER_LOSS, _AFTER_POOR, _AFTER_GOOD = 0.2, 0.4, 2.5
#: After this many failures in a row, a curvature that is not the Hessian is taken to be at fault.
_MOST_FAILURES = 5
#: The curvature is good while each step cuts the decrement to this share, as Newton's would.
_FAST = 0.02
#: A short step with a fresh Hessian, even one of few draws, cuts it to less than this share.
_NEWTON_RATE = 1e-3
#: Whatever one step did, BFGS updates near a maximum do this well on the whole.
_SLOWEST_RATE = 0.2
#: The fewest BFGS updates between two Hessians that are not cheap; about what one needs to pay off.
_FEWEST_UPDATES = 8
#: A step this short leaves the curvature as it was, to the digits that a standard error shows.
_NEGLIGIBLE_STEP = 2e-6
#: A step from a decrement within this factor of `tol` is likely to be the last.
_LIKELY_LAST = 300
#: A step's rate is seldom this many times that of the steps before it.
_RATE_SLACK = 3
#: Where progress stops, or only creeps for so many steps, a decrement below this has converged:
#: it is 0.003 standard errors.
_GOOD_ENOUGH, _CREEPING_STEPS = 1e-5, 15
#: A step also creeps if it gains next to nothing, and less than this share of the decrement. That
#: happens at a jump in the value, as where quadrature passes from one mode to another.
_BLOCKED = 1e-3
#: An eigenvalue below this is a saddle's, and not the rounding error of a flat direction.
_SADDLE = -1e-3
#: The steps that are tried along a direction that curves up, and the least gain that counts.
_ESCAPES, _LEAST_ESCAPE = (0.5, -0.5, 0.1, -0.1, 0.02, -0.02), 1e-6


class Stop(StrEnum):
    """Why a search ended."""

    CONVERGED = "converged"
    MAX_ITER = "reached max_iter"
    STALLED = "could make no more progress"
    ASTRAY = "was led downhill by a rough gradient"
    CALLBACK = "was stopped by a callback"


class Goal(NamedTuple):
    """When a search is to end.

    Attributes
    ----------
    confirm : if given, the last point carries this curvature, or the Hessian.
    trusted_step : a caller that will itself take a last step of up to this saves an evaluation. The
        search also ends where that step would reach `tol`, at Newton's rate or that of the last.
    earlier_rate : the `rate` of the search that this one goes on from. With it and a trusted step,
        the last point can be foreseen, and evaluated just once.
    persevere : a search that a rough gradient leads downhill goes back, and stops. With this it
        goes on by values alone, which also seeks out their errors: it is for a caller that has no
        finer function.
    """

    tol: float
    max_iter: int
    confirm: Curvature = None
    trusted_step: float = 0.0
    earlier_rate: float | None = None
    persevere: bool = False


class Search(NamedTuple):
    """Where a search ended, with its last `model` of the function.

    `rate` is the share of the decrement that its last step left, or None if it took none.
    `step_left` is the step still needed to reach `tol`, if one was left on trust.
    """

    point: Point
    model: Model
    n_iter: int
    stop: Stop
    rate: float | None = None
    step_left: Floats | None = None

    @property
    def converged(self) -> bool:
        return self.stop is Stop.CONVERGED

    def steps_saved_by_hessian(self, tol: float, confirm: Curvature) -> int:
        """How many fewer evaluations it would take to go on to `tol`, with a `trusted_step`, at
        Newton's rate than at its own."""
        left = np.log(max(self.model.decrement(self.point.gradient) / tol, 1.0))
        rate = np.clip(self.rate or _FAST, _NEWTON_RATE, _SLOWEST_RATE)
        last_rate = _NEWTON_RATE if confirm == "hessian" else rate
        present = np.ceil(max(left + np.log(last_rate), 0) / -np.log(rate))
        newtons = np.ceil(max(left + np.log(_NEWTON_RATE), 0) / -np.log(_NEWTON_RATE))
        return int(present - newtons)


def maximise(
    function: SmoothFunction,
    start: Point,
    goal: Goal,
    information: Floats | None = None,
    report: Callable[[Point, float], bool] | None = None,
) -> Search:
    """Go uphill from `start`, a valid point.

    The first curvature is the start's, or else `information`, or else the function's usual one.
    `report` hears of each new point and its decrement, and stops the search by returning true.
    """
    state = _TrustRegion(function, start, information, goal)
    stop, n_iter = None, 0
    while stop is None:
        state.confirm_if_converged()
        before = state.point.value
        if n_iter >= goal.max_iter:
            stop = Stop.MAX_ITER
        elif not (state.leave_saddle() if state.arrived else state.advance()):
            stop = Stop.STALLED
        else:
            n_iter += 1
            asked = report is not None and report(state.point, state.decrement)
            stop = Stop.CALLBACK if asked else state.lost_way(state.point.value - before)
    return state.finish(stop, n_iter)


class _TrustRegion:
    """The current point, the model there, and the radius within which that is trusted."""

    def __init__(
        self, function: SmoothFunction, start: Point, information: Floats | None, goal: Goal
    ) -> None:
        self.function, self.goal, self.radius = function, goal, _FIRST_RADIUS
        self.rate: float | None = None
        self.steps_since_hessian = self.creeping_steps = 0
        self.astray = False
        information = information if start.information is None else start.information
        if information is None:
            self._take_curvature(start, function.usual_curvature)
        else:
            self._stand(start, model_of(information))
        self.best = self.point, self.model

    def _stand(self, point: Point, model: Model) -> None:
        self.point, self.model, self.newton_step = point, model, model.solve(point.gradient)
        self.decrement = float(point.gradient @ self.newton_step)

    # 1. Convergence.

    @property
    def arrived(self) -> bool:
        if self.decrement < self.goal.tol:
            return True
        rate = 1.0 if self.rate is None else max(self.rate, _NEWTON_RATE)
        left = (_NEWTON_RATE if self.goal.confirm == "hessian" else rate) * self.decrement
        is_short = np.abs(self.newton_step).max(initial=0) < self.goal.trusted_step
        return bool(is_short and left < self.goal.tol)

    def confirm_if_converged(self) -> None:
        if self.arrived:
            self._confirm()

    def _confirm(self) -> None:
        """An outer product only checks the model, which is the better guide to a last step."""
        confirm, model = self.goal.confirm, self.model
        if confirm is None or self.point.curvature in (confirm, "hessian"):
            return
        self._take_curvature(self.point, confirm)
        if self.goal.trusted_step and confirm == "outer" and self.arrived:
            self._stand(self.point, model)

    def leave_saddle(self) -> bool:
        """Where the gradient vanishes but the surface curves up, step along that direction."""
        lowest = self.model.lowest
        if self.point.curvature is None or lowest is None or lowest[0] >= _SADDLE:
            return False
        enough = self.point.value + _LEAST_ESCAPE + 0.01 * self.function.noise
        for length in _ESCAPES:
            trial = self.function.at(self.point.u + length * lowest[1])
            if trial.valid and trial.value > enough:
                self.radius = 1.0
                self._take_curvature(trial, "hessian")
                return True
        return False

    # 2. A step.

    def advance(self) -> bool:
        """Take one step uphill: with the model at hand, or failing that with the Hessian."""
        if self._step_uphill():
            return True
        if self.point.curvature == "hessian":
            return False
        self._take_curvature(self.point, "hessian")
        self.radius = _CAUTIOUS_RADIUS
        return self.decrement >= self.goal.tol and self._step_uphill()

    def _step_uphill(self) -> bool:
        failures = 0
        while self.radius > _SMALLEST_RADIUS:
            straight, expected = self.model.step(self.point.gradient, self.radius)
            step = self.function.bend(self.point.u, straight)
            trial = self.function.at(
                self.point.u + step, None if failures else self._curvature_ahead()
            )
            ratio = self._gain(trial, step, expected) / expected
            self._resize(ratio, float(np.linalg.norm(straight)))
            if ratio > _ACCEPTABLE:
                self._move(trial, step, failures)
                return True
            failures += 1
            if failures > _MOST_FAILURES and self.point.curvature != "hessian":
                break
        return False

    def _curvature_ahead(self) -> Curvature:
        """A step that is likely to be the last brings the curvature that will confirm it.

        An outer product costs little beside a gradient. A Hessian must be all but sure.
        """
        goal = self.goal
        if goal.confirm == "outer":
            return "outer" if self.decrement < _LIKELY_LAST * goal.tol else None
        if goal.earlier_rate is None or self.point.curvature == "hessian":
            return None
        rate = _RATE_SLACK * max(goal.earlier_rate, self.rate or 0.0)
        return goal.confirm if _NEWTON_RATE * rate * self.decrement < goal.tol else None

    def _gain(self, trial: Point, step: Floats, expected: float) -> float:
        """The rise in value or, where that is lost in noise, what the gradients say it was."""
        if not trial.valid:
            return -np.inf
        gain = trial.value - self.point.value
        noise = 10 * self.function.noise + 1e-13 * abs(trial.value)
        if expected < noise and gain > -noise and not self.astray:
            return 0.5 * float((self.point.gradient + trial.gradient) @ step)
        return gain

    def _resize(self, ratio: float, length: float) -> None:
        if ratio < _POOR:
            self.radius = length * (_AFTER_POOR if ratio > -1 else _AFTER_LOSS)
        elif ratio > _GOOD:
            self.radius = min(max(self.radius, _AFTER_GOOD * length), _LARGEST_RADIUS)

    # 3. The curvature.

    def _move(self, trial: Point, step: Floats, failures: int) -> None:
        last, before = self.point, self.decrement
        self.rate = self.model.decrement(trial.gradient) / before
        fast = self.rate < _FAST
        if fast and last.curvature and np.abs(step).max() < _NEGLIGIBLE_STEP:
            kept = trial._replace(information=last.information, curvature=last.curvature)
            self._stand(trial if trial.curvature == "hessian" else kept, self.model)
            return
        self.steps_since_hessian += 1
        far = before > len(step)  # More than a standard error away, in a typical direction.
        if trial.curvature == "hessian" or (not fast and self._hessian_is_due(far)):
            self._take_curvature(trial, "hessian")
        elif not fast and far and (failures or self.steps_since_hessian <= 2):
            self._take_curvature(trial, "outer")
        else:
            self._stand(trial, self.model.updated(step, last.gradient - trial.gradient))

    def _hessian_is_due(self, far: bool) -> bool:
        """Where Hessians are usual, at once; but dear ones only while the maximum is far."""
        function = self.function
        if function.usual_curvature == "hessian" and (far or not function.is_dear):
            return True
        return self.steps_since_hessian > max(_FEWEST_UPDATES, function.hessian_cost // 2)

    def _take_curvature(self, place: Point, curvature: Curvature) -> None:
        """Beside the domain's edge a Hessian can be undefined; the outer product then stands in,
        and failing that no curvature at all, which a diagnosis reports as flat."""
        point = place if place.curvature == curvature else self.function.at(place.u, curvature)
        if not point.valid:
            point = self.function.at(place.u, "outer")
        if not point.valid:
            point = place._replace(information=np.zeros((len(place.u), len(place.u))))
        assert point.information is not None
        self._stand(point._replace(curvature=curvature), model_of(point.information))
        if curvature == "hessian":
            self.steps_since_hessian = 0

    # 4. Other endings.

    def lost_way(self, gain: float) -> Stop | None:
        """Whether it only creeps, or has followed a gradient too rough to be the value's."""
        is_blocked = abs(gain) < min(_GOOD_ENOUGH, _BLOCKED * self.decrement)
        creeps = is_blocked or self.decrement < _GOOD_ENOUGH
        self.creeping_steps = self.creeping_steps + 1 if creeps else 0
        if self.creeping_steps > _CREEPING_STEPS:
            return Stop.STALLED
        if self.point.value > self.best[0].value:
            self.best = self.point, self.model
        if self.point.value < self.best[0].value - 4 * max(self.function.noise, 0.1):
            self._stand(*self.best)
            self.astray, self.radius = True, _CAUTIOUS_RADIUS
            return None if self.goal.persevere else Stop.ASTRAY
        return None

    def finish(self, stop: Stop, n_iter: int) -> Search:
        self._confirm()
        tol = self.goal.tol
        enough = max(tol, _GOOD_ENOUGH) if stop is Stop.STALLED else tol
        if stop is not Stop.ASTRAY and (self.decrement < enough or self.arrived):
            stop = Stop.CONVERGED
        elif self.astray and stop is Stop.STALLED:
            stop = Stop.ASTRAY
        left = self.newton_step if self.decrement >= tol and self.arrived else None
        return Search(self.point, self.model, n_iter, stop, self.rate, left)
