"""scikit-learn's callbacks, in the versions that have them (1.9 and later)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from skcmp._common import Floats
from skcmp._fitting.progress import Progress

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:

    class CallbackSupportMixin:  # type: ignore[no-redef]
        pass

    def with_callbacks(method: Any) -> Any:
        return method


__all__ = ["CallbackProgress", "CallbackSupportMixin", "with_callbacks"]


class CallbackProgress(Progress):
    """Makes each iteration and each replicate a subtask of the fit.

    `attributes_at` gives the fitted attributes at some natural parameters, for a callback that
    wants to predict from them.
    """

    def __init__(
        self,
        estimator: Any,
        data: dict[str, Any],
        attributes_at: Callable[[Floats], dict[str, Any]],
    ) -> None:
        super().__init__(estimator.verbose)
        self.details, self.attributes_at = {"estimator": estimator, **data}, attributes_at
        self.context = None
        if hasattr(estimator, "_init_callback_context"):
            self.context = estimator._init_callback_context(max_subtasks=None)
            self.context.call_on_fit_task_begin(**self.details)

    def _subtask(self, name: str, attributes: Callable[[], dict[str, Any]] | None = None) -> bool:
        if self.context is None:
            return False
        task = self.context.subcontext(task_name=name)
        task.call_on_fit_task_begin(**self.details)
        return bool(task.call_on_fit_task_end(**self.details, reconstruction_attributes=attributes))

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
            self.context.call_on_fit_task_end(**self.details, reconstruction_attributes=attributes)
