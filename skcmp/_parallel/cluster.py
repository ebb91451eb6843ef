"""Work on the dask cluster that joblib has been configured with.

joblib's own dask backend would send the rows with every evaluation, so this uses its client.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Generator, Sequence
from typing import Any


def is_dask(backend: Any) -> bool:
    """Whether this is joblib's dask backend, without importing dask to find out."""
    distributed = sys.modules.get("distributed")
    return bool(distributed and isinstance(getattr(backend, "client", None), distributed.Client))


def on_dask_worker() -> bool:
    try:
        sys.modules["distributed"].get_worker()
    except ValueError:
        return False
    return True


class _Parcel:
    """Hides a value from dask, which would search it for keys and rebuild its containers."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _hold(parcel: _Parcel) -> _Parcel:
    return parcel


def _apply(item: _Parcel, call: _Parcel) -> _Parcel:
    return _Parcel(call.value(item.value))


class Cluster:
    """Items that stay on the workers for as long as this object lives.

    Each is the result of a task, and not scattered data, so that the scheduler can restore the
    items of a worker that stops.
    """

    def __init__(self, backend: Any, items: Sequence[Any]) -> None:
        backend.effective_n_jobs(-1)  # Waits for a first worker, or says that there is none.
        self.client = backend.client
        self.keywords = backend.submit_kwargs | {"pure": False}
        self.items = [self._send(item) for item in items]

    def _send(self, value: Any) -> Any:
        import dask

        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
            return self.client.submit(_hold, _Parcel(value), **self.keywords)

    def map(self, call: Callable[[Any], Any], gradually: bool) -> Generator[Any, None, None]:
        """The results in order: each when it is ready if `gradually`, and else in one transfer."""
        shared = self._send(call) if len(self.items) > 1 else _Parcel(call)
        futures = self.client.map(_apply, self.items, call=shared, **self.keywords)
        try:
            if gradually:
                parcels = (future.result() for future in futures)
            else:
                parcels = self.client.gather(futures)
            yield from (parcel.value for parcel in parcels)
        finally:
            for future in futures:
                future.release()
