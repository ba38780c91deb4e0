"""A thread pool for kernels that release the GIL.

Numba's own ``parallel=True`` can abort under user threads and in forked workers.
Results may depend on how work is shared among the threads, but only by rounding.
"""

import os
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import pairwise

import joblib

from .blas import limit_this_thread, serial_blas

# Work is counted in vectorised multiply-adds, about 20 to the nanosecond.
_LEAST_SHARED_WORK = 2e7  # Below this, moving data between cores eats the gain.
_MOST_WORK_PER_CALL = 2e9  # Python sees Ctrl-C only between calls.

_n_cores = cache(joblib.cpu_count)


def n_threads() -> int:
    """Return the number of threads that joblib, threadpoolctl and the user allow."""
    limits = [serial_blas.allowed()]
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        if os.environ.get(name, "").isdigit():
            limits.append(int(os.environ[name]))
    return min([_n_cores(), *filter(None, limits)])


class _Pool:
    """The workers. One caller has them at a time; others work alone meanwhile."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock = threading.Lock()
        self.executor = ThreadPoolExecutor(os.cpu_count(), "skipalm", limit_this_thread)

    def run(self, job: Callable[[], None], n_helpers: int) -> None:
        """Run ``job`` here, and on each helper that starts before it ends."""
        offers: list[Future[None]] = []

        # `submit` may queue a job and then raise, so the futures are made beforehand.
        def serve(outcome: Future[None]) -> None:
            if outcome.set_running_or_notify_cancel():
                try:
                    job()
                    outcome.set_result(None)
                except BaseException as error:
                    outcome.set_exception(error)

        try:
            # Once the main script has ended there are no helpers, and none is needed.
            with suppress(RuntimeError):
                for _ in range(n_helpers):
                    offers.append(Future())
                    self.executor.submit(serve, offers[-1])
            job()
        finally:
            for outcome in offers:
                if not outcome.cancel():
                    outcome.result()


_POOL = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_POOL.reset)


def parallel_for(
    task: Callable[[int, int], object], size: int, work: float, align: int = 1
) -> None:
    """Call ``task(start, stop)`` on ranges that cover ``range(size)``.

    ``work`` estimates the whole cost, and each start is a multiple of ``align``.
    """
    if work < _LEAST_SHARED_WORK or size <= align:
        task(0, size)
        return
    threads = n_threads()
    units = -(-size // align)
    n_calls = min(units, threads * (1 + int(work / threads / _MOST_WORK_PER_CALL)))
    edges = [min(size, units * i // n_calls * align) for i in range(n_calls + 1)]
    queue = deque(pairwise(edges))

    def drain() -> None:
        try:
            while (bounds := _pop(queue)) is not None:
                task(*bounds)
        finally:
            queue.clear()  # After an error or Ctrl-C, the others stop too.

    if threads == 1 or not _POOL.lock.acquire(blocking=False):
        drain()
        return
    try:
        _POOL.run(drain, min(threads, n_calls) - 1)
    finally:
        _POOL.lock.release()


def parallel_sum(task: Callable[[int, int], float], size: int, work: float) -> float:
    """Do what ``parallel_for`` does, and add up what the calls return."""
    terms: list[float] = []
    parallel_for(lambda start, stop: terms.append(task(start, stop)), size, work)
    return sum(sorted(terms))


def _pop(queue: deque[tuple[int, int]]) -> tuple[int, int] | None:
    try:
        return queue.popleft()
    except IndexError:
        return None
