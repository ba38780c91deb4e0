"""Reports on a running fit."""

from time import perf_counter
from typing import Any, Self

_SECONDS_BETWEEN_LINES = 1.0


class Progress:
    """An engine callback that prints for ``verbose``; it may span several runs."""

    def __init__(self, estimator: Any, n_iter: int) -> None:
        self.name, self.verbose = type(estimator).__name__, estimator.verbose
        self.n_iter, self.done, self.objective = n_iter, 0, float("nan")
        self.start = self.printed = perf_counter()

    def __enter__(self) -> Self:
        return self

    def __call__(self, k: int, objective: float) -> bool:
        self.done, self.objective = self.done + 1, objective
        now = perf_counter()
        if self.done == 1 or now - self.printed >= _SECONDS_BETWEEN_LINES:
            left = (now - self.start) * max(self.n_iter / self.done - 1, 0)
            self._print(f"at most {left:.1f} s left")
            self.printed = now
        return False

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error is None and self.done:
            self._print(f"done in {perf_counter() - self.start:.1f} s")

    def _print(self, timing: str) -> None:
        if self.verbose:
            print(
                f"[{self.name}] iteration {self.done}/{self.n_iter}, "
                f"objective {self.objective:.6g}, {timing}",
                flush=True,
            )
