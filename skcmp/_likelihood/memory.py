"""Remembering a chunk's last evaluation, so that a second question about it takes no pass.

The search ends where the simulation error, the outer product and the scores are then asked for.
What is remembered is a function of its key alone, so no result depends on what was asked before.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from skcmp._common import Floats
from skcmp._likelihood.block import Accuracy

Result = TypeVar("Result")


class Memory(Generic[Result]):
    """One result for each fineness of quadrature and seed: checks do not displace the search's."""

    def __init__(self) -> None:
        self._last: dict[Hashable, tuple[Hashable, Result]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """It is sent to another process empty."""
        return Memory, ()

    def recall(
        self, parameters: Floats, accuracy: Accuracy, compute: Callable[[], Result]
    ) -> Result:
        """The result of `compute` at these arguments, which the caller must not change."""
        anchor = None if accuracy.anchor is None else accuracy.anchor.tobytes()
        slot = accuracy.points, accuracy.rule.seed
        key = parameters.tobytes(), anchor, accuracy.rule, accuracy.effect_draws
        last = self._last.get(slot)
        if last is None or last[0] != key:
            last = self._last[slot] = key, compute()
        return last[1]
