"""Sharing out work, with results that do not depend on how many workers there are, or where."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed
from joblib.parallel import BACKENDS, get_active_backend
from threadpoolctl import ThreadpoolController

from skcmp._parallel.cluster import Cluster, is_dask, on_dask_worker

Result = TypeVar("Result")

#: Seconds of work below which starting threads, or processes, would cost more than it saves.
_WORTH_THREADS, _WORTH_PROCESSES = 0.008, 5.0
#: An item that is quicker than this is mostly Python, where threads only wait for each other.
_SHORTEST_THREADED_ITEM = 0.0004
#: With at most this many items for each thread, the longest go first, so that all end together.
_FEW_ITEMS = 16

_within_task: ContextVar[bool] = ContextVar("within_task", default=False)
#: Re-entrant, because the collector can close an abandoned `one_thread` while the lock is held.
_blas_lock = threading.RLock()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread, and then restore the setting.

    The setting may belong to the whole process. So a thread that finds it at 1 leaves it alone: it
    could otherwise "restore" another thread's limit after that one had lifted it.
    """
    lowered: list[tuple[Any, int]] = []
    try:
        try:
            _lower(lowered)
            yield
        finally:
            _restore(lowered)
    finally:
        _restore(lowered)  # Whatever an interrupt kept the first call from doing.


def _lower(lowered: list[tuple[Any, int]]) -> None:
    """Record each library's setting before changing it."""
    with _blas_lock:
        for library in _blas().lib_controllers:
            if (count := library.num_threads) not in (1, None):
                lowered.append((library, count))
                library.set_num_threads(1)


def _restore(lowered: list[tuple[Any, int]]) -> None:
    with _blas_lock:
        while lowered:
            library, count = lowered[-1]
            library.set_num_threads(count)
            lowered.pop()


@dataclass(frozen=True, eq=False)
class _Call:
    """A task with all its arguments but the item. It runs alike wherever it is sent."""

    task: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __call__(self, item: Any) -> Any:
        """Run in a copy of the context, so that not even an interrupt can leave that changed."""
        with np.errstate():  # NumPy 1 keeps its error state outside the context.
            return copy_context().run(self._run, item)

    def _run(self, item: Any) -> Any:
        _within_task.set(True)
        with one_thread(), np.errstate(all="ignore"):
            return self.task(item, *self.arguments)


class Workers:
    """Maps tasks over a fixed list of items, returning results in the items' order.

    A backend set by `joblib.parallel_config` gets all the work. Otherwise work that is long enough
    goes to threads, which suit compiled code, or with `in_processes` to joblib's processes.
    """

    def __init__(
        self, items: Sequence[Any], n_jobs: int | None, in_processes: bool = False
    ) -> None:
        self.items, self.n_jobs, self.in_processes = items, n_jobs, in_processes
        self._seconds = [_WORTH_THREADS] * len(items)
        self._cluster: Cluster | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cluster": None}

    def map(self, task: Callable[..., Result], *arguments: Any) -> Generator[Result, None, None]:
        """Yield ``task(item, *arguments)``. Closing the generator abandons the rest."""
        call = _Call(task, arguments)
        if _within_task.get() or not self.items:
            return self._here(call)
        backend = get_active_backend(prefer="threads")[0]
        if is_dask(backend):
            return self._here(call) if on_dask_worker() else self._on_cluster(call, backend)
        count = _count_workers(backend, self.n_jobs)
        if count == 1:
            return self._here(call)
        if type(backend) is not BACKENDS["threading"]:
            return _through_joblib(call, self.items, count)
        if self.in_processes and not isinstance(get_active_backend()[0], BACKENDS["threading"]):
            return self._in_processes(call, count)
        return self._in_threads(call, count)

    def _here(self, call: _Call, start: int = 0) -> Generator[Any, None, None]:
        return (self._timed(call, place) for place in range(start, len(self.items)))

    def _timed(self, call: _Call, place: int) -> Any:
        started = time.perf_counter()
        result = call(self.items[place])
        self._seconds[place] = time.perf_counter() - started
        return result

    def _on_cluster(self, call: _Call, backend: Any) -> Generator[Any, None, None]:
        if self._cluster is None or self._cluster.client is not backend.client:
            self._cluster = Cluster(backend, self.items)
        return self._cluster.map(call, gradually=self.in_processes)

    def _in_processes(self, call: _Call, count: int) -> Generator[Any, None, None]:
        """Do the first item here; share the rest if, at that pace, they would take a while."""
        yield self._timed(call, 0)
        rest = self.items[1:]
        if len(rest) > 1 and self._seconds[0] * len(rest) > _WORTH_PROCESSES:
            yield from _through_joblib(call, rest, count)
        else:
            yield from self._here(call, 1)

    def _in_threads(self, call: _Call, count: int) -> Generator[Any, None, None]:
        """Share at once if the last task was long enough; else try this one's first item here.

        The threads are not joblib's, whose polling would add 10 ms to every evaluation.
        """
        start, size = 0, len(self.items)
        if size == 1 or not _worth_threads(sum(self._seconds) / size, size):
            yield self._timed(call, 0)
            start = 1
            if size < 3 or not _worth_threads(self._seconds[0], size - 1):
                yield from self._here(call, start)
                return
        with one_thread():
            yield from self._in_pool(call, count, range(start, size))

    def _in_pool(self, call: _Call, count: int, places: range) -> Generator[Any, None, None]:
        order = list(places)
        if len(order) <= _FEW_ITEMS * count:
            order.sort(key=self._seconds.__getitem__, reverse=True)
        pool = ThreadPoolExecutor(count, "skcmp")
        try:
            futures = {place: pool.submit(self._timed, call, place) for place in order}
            for place in places:
                yield futures.pop(place).result()
        finally:
            pool.shutdown(cancel_futures=True)


def _worth_threads(seconds_each: float, size: int) -> bool:
    return seconds_each >= max(_SHORTEST_THREADED_ITEM, _WORTH_THREADS / size)


def _count_workers(backend: Any, n_jobs: int | None) -> int:
    """`n_jobs` as joblib reads it, but within one of joblib's workers no more than its share."""
    if n_jobs is None:
        n_jobs = get_active_backend()[1] or backend.default_n_jobs
    count = backend.effective_n_jobs(n_jobs)
    if not backend.nesting_level:
        return count
    # joblib tells a worker process its share of the cores through this variable.
    share = os.environ.get("OMP_NUM_THREADS", "")
    is_process = threading.current_thread() is threading.main_thread()
    return min(count, max(int(share), 1)) if is_process and share.isdigit() else 1


def _through_joblib(call: _Call, items: Sequence[Any], count: int) -> Generator[Any, None, None]:
    gradual = get_active_backend()[0].supports_return_generator
    parallel = Parallel(count, return_as="generator" if gradual else "list")
    yield from parallel(delayed(call)(item) for item in items)
