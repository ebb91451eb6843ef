"""scikit-learn's callbacks, in the versions that have them (1.9 and later)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sklearn import get_config
from sklearn.utils.metadata_routing import MetadataRouter

from skcmp._common import Floats
from skcmp._reporting.progress import Progress

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:

    class CallbackSupportMixin:  # type: ignore[no-redef]
        pass

    def with_callbacks(method: Any) -> Any:
        return method


__all__ = ["CallbackProgress", "CallbackSupportMixin", "with_callbacks"]


def _metadata_by_hook(estimator: Any, sample_weight: Any) -> list[dict[str, Any]]:
    """For a task's beginning and its end. From 1.10, an estimator routes to its callbacks."""
    metadata = {} if sample_weight is None else {"sample_weight": sample_weight}
    if metadata and get_config()["enable_metadata_routing"]:
        routing = estimator.get_metadata_routing()
        if isinstance(routing, MetadataRouter):
            routed = routing.route_params(caller="fit", params=metadata).callback
            return [routed.on_fit_task_begin, routed.on_fit_task_end]
    return [metadata, metadata]


class CallbackProgress(Progress):
    """Makes each iteration and each replicate a subtask of the fit.

    `attributes_at` gives the fitted attributes at some natural parameters, for a callback that
    wants to predict from them.
    """

    def __init__(
        self,
        estimator: Any,
        X: Any,
        y: Any,
        sample_weight: Any,
        attributes_at: Callable[[Floats], dict[str, Any]],
    ) -> None:
        super().__init__(estimator.verbose)
        self.attributes_at, self.context = attributes_at, None
        if hasattr(estimator, "_init_callback_context"):
            self.context = estimator._init_callback_context(max_subtasks=None)
            self.at_begin, self.at_end = (
                {"estimator": estimator, "X": X, "y": y, "metadata": metadata}
                for metadata in _metadata_by_hook(estimator, sample_weight)
            )
            self.context.call_on_fit_task_begin(**self.at_begin)

    def _subtask(self, name: str, attributes: Callable[[], dict[str, Any]] | None = None) -> bool:
        if self.context is None:
            return False
        task = self.context.subcontext(task_name=name)
        task.call_on_fit_task_begin(**self.at_begin)
        return bool(task.call_on_fit_task_end(**self.at_end, reconstruction_attributes=attributes))

    def iteration(
        self, count: int, log_likelihood: float, decrement: float, natural: Callable[[], Floats]
    ) -> bool:
        super().iteration(count, log_likelihood, decrement, natural)
        state = {"n_iter_": count, "log_likelihood_": log_likelihood}
        return self._subtask("iteration", lambda: self.attributes_at(natural()) | state)

    def replicate(self, count: int, total: int) -> None:
        super().replicate(count, total)
        self._subtask("replicate")

    def finish(self, attributes: dict[str, Any]) -> None:
        if self.context is not None:
            self.context.call_on_fit_task_end(**self.at_end, reconstruction_attributes=attributes)
