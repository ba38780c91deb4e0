"""Reports on a running fit: ``verbose``, and scikit-learn's callbacks.

That API is experimental, so no other module touches it.
"""

from collections.abc import Callable
from importlib.util import find_spec
from time import perf_counter
from typing import TYPE_CHECKING, Any, Self, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

_SECONDS_BETWEEN_LINES = 1.0


class CallbackSupport:
    """Gives ``set_callbacks`` where scikit-learn has it, which is from 1.9 on."""


def with_callbacks(fit: F) -> F:
    """Make sure that callbacks are torn down after ``fit``."""
    return fit


if not TYPE_CHECKING and find_spec("sklearn.callback"):
    from sklearn import callback

    CallbackSupport = callback.CallbackSupportMixin
    with_callbacks = callback.with_callbacks


class Progress:
    """An engine callback for one fit, which may span several runs."""

    def __init__(self, estimator: Any, n_iter: int) -> None:
        self.estimator, self.n_iter = estimator, n_iter
        self.done, self.objective = 0, float("nan")
        self.start = self.printed = perf_counter()
        self.context: Any = None

    def __enter__(self) -> Self:
        if hasattr(self.estimator, "set_callbacks"):
            self.context = self.estimator._init_callback_context(
                max_subtasks=self.n_iter
            )
            self.context.call_on_fit_task_begin(estimator=self.estimator)
        return self

    def __call__(self, k: int, objective: float) -> bool:
        self.done, self.objective = self.done + 1, objective
        now = perf_counter()
        if self.done == 1 or now - self.printed >= _SECONDS_BETWEEN_LINES:
            left = (now - self.start) * max(self.n_iter / self.done - 1, 0)
            self._print(f"up to {left:.1f} s left")
            self.printed = now
        if self.context is None or self.done > self.context.max_subtasks:
            return False
        task = self.context.subcontext(task_name="iteration")
        task.call_on_fit_task_begin(estimator=self.estimator)
        return bool(task.call_on_fit_task_end(estimator=self.estimator))

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error is None and self.done:
            self._print(f"done in {perf_counter() - self.start:.1f} s")
        if error is None and self.context is not None:
            self.context.call_on_fit_task_end(
                estimator=self.estimator, reconstruction_attributes={}
            )

    def _print(self, timing: str) -> None:
        if self.estimator.verbose:
            name = type(self.estimator).__name__
            print(
                f"[{name}] iteration {self.done}/{self.n_iter}, "
                f"objective {self.objective:.6g}, {timing}",
                flush=True,
            )
