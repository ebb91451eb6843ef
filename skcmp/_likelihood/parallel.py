"""Running chunks through joblib, with results that do not depend on how many workers there are."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")

#: Seconds of work below which handing it out would cost more than it saves.
_WORTH_SHARING = {"threads": 0.04, "processes": 5.0}


class _OneThread:
    """Holds BLAS to one thread while any caller needs it, and then restores the setting."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._limit = _controller().limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._limit.restore_original_limits()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


one_thread = _OneThread()


def _run(task: Callable[..., Result], item: Any, arguments: tuple[Any, ...]) -> Result:
    with one_thread(), np.errstate(all="ignore"):
        return task(item, *arguments)


class Workers:
    """Maps tasks over a fixed list of items, returning results in the items' order.

    Threads suit work that is mostly in compiled code; `in_processes` is for work that is not.
    """

    def __init__(
        self, items: Sequence[Any], n_jobs: int | None, in_processes: bool = False
    ) -> None:
        self.items, self.n_jobs = items, n_jobs
        self.prefer = "processes" if in_processes else "threads"

    def map(self, task: Callable[..., Result], *arguments: Any) -> Iterator[Result]:
        """Do the first item here; share the rest if, at that pace, they would take a while."""
        if not self.items:
            return
        started = time.perf_counter()
        yield _run(task, self.items[0], arguments)
        rest = self.items[1:]
        brief = (time.perf_counter() - started) * len(rest) < _WORTH_SHARING[self.prefer]
        if brief or len(rest) < 2 or effective_n_jobs(self.n_jobs) == 1:
            yield from (_run(task, item, arguments) for item in rest)
        else:
            parallel = Parallel(self.n_jobs, prefer=self.prefer, return_as="generator")
            yield from parallel(delayed(_run)(task, item, arguments) for item in rest)
