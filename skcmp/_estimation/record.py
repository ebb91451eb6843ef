"""The record of a search, which the estimators show as `optimization_`."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd
from sklearn.utils import Bunch

from skcmp._optimise.function import Curvature

#: A stage that is still running says so this often, in seconds.
_HEARTBEAT = 3.0


class Stage(NamedTuple):
    """One local search, or one scan. `evaluations` includes the `hessians`."""

    stage: str
    steps: int
    evaluations: int
    hessians: int
    log_likelihood: float
    stop: str


@dataclass(eq=False)
class Record:
    """The stages so far. `say` prints a line if the user asked for that."""

    say: Callable[[str], None] | None = None
    stages: list[Stage] = field(default_factory=list)
    evaluations: int = 0
    hessians: int = 0
    _name: str = ""
    _last_said: float = field(default_factory=time.monotonic)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy that is sent to a worker begins afresh, and prints nothing."""
        return Record, ()

    def begin(self, name: str) -> None:
        self._name, self.evaluations, self.hessians = name, 0, 0

    def count(self, curvature: Curvature) -> None:
        """Hear of an evaluation."""
        self.evaluations += 1
        self.hessians += curvature == "hessian"
        if self.say is not None and time.monotonic() - self._last_said > _HEARTBEAT:
            self.say(f"  {self._name}: {self.evaluations:,} evaluations so far")
            self._last_said = time.monotonic()

    def end(self, steps: int, log_likelihood: float, stop: str) -> int:
        """Close the stage, and return its number."""
        counts = steps, self.evaluations, self.hessians
        self.stages.append(Stage(self._name, *counts, float(log_likelihood), str(stop)))
        return len(self.stages) - 1

    def summary(self, stop: str, kept: Collection[int]) -> Bunch:
        """`kept` are the numbers of the stages that led to the estimates."""
        rows = [(*stage, number in kept) for number, stage in enumerate(self.stages)]
        return Bunch(
            stop=str(stop),
            n_evaluations=sum(stage.evaluations for stage in self.stages),
            n_hessians=sum(stage.hessians for stage in self.stages),
            stages=pd.DataFrame(rows, columns=[*Stage._fields, "kept"]),
        )
