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
from typing import Any

import joblib
import numpy as np
from threadpoolctl import LibController, ThreadpoolController

from .._typing import Array
from .jit import intrinsic, kernel

# Work is counted in vectorised multiply-adds, about 20 to the nanosecond.
_LEAST_SHARED_WORK = 2e7  # Below this, moving data between cores eats the gain.
_MOST_WORK_PER_CALL = 2e9  # Python sees Ctrl-C only between calls.
_SPINS = 200_000  # About two milliseconds.
_LINGER = 2_000  # Time for the caller to enter its kernel and release the GIL.


@cache
def _machine() -> tuple[int, ThreadpoolController]:
    return joblib.cpu_count(), ThreadpoolController()


class _SerialBlas:
    """A context in which BLAS keeps to the thread that calls it.

    Its own threads spin between calls, and would starve the pool: large fits then take
    twice as long. The limit is the whole process's, so entries are counted.
    """

    def __init__(self) -> None:
        self.lock, self.entries = threading.Lock(), 0
        self.lifted: dict[LibController, int] = {}  # The limits to come back to.

    def __enter__(self) -> None:
        with self.lock:
            if not self.entries:
                for library in _machine()[1].lib_controllers:
                    if library.user_api == "blas" and (n := library.num_threads) != 1:
                        self.lifted[library] = n
                        library.set_num_threads(1)
            self.entries += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.entries = max(self.entries - 1, 0)
            if not self.entries:
                self._restore()

    def _restore(self) -> None:
        while self.lifted:
            library, n = self.lifted.popitem()
            library.set_num_threads(n)

    def reset(self) -> None:
        """Forget the entries of threads that a fork has left behind."""
        self.lock, self.entries = threading.Lock(), 0
        self._restore()


serial_blas = _SerialBlas()


def n_threads() -> int:
    """Return the number of threads that joblib, threadpoolctl and the user allow."""
    n_cores, controller = _machine()
    with serial_blas.lock:
        limits = [
            serial_blas.lifted.get(library) or library.num_threads
            for library in controller.lib_controllers
        ]
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        if os.environ.get(name, "").isdigit():
            limits.append(int(os.environ[name]))
    return min([n_cores, *filter(None, limits)])


@intrinsic
def _peek(_: Any, counter: Any) -> Any:
    """Read ``counter[0]`` afresh, as another thread may have written it."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(counter)(context, builder, args[0]).data
        return builder.load_atomic(data, "acquire", 8)

    return counter.dtype(counter), build


@kernel
def _spin(flag: Array, watch: Array, value: int, linger: int) -> float:
    """Set ``flag[0]`` to ``value``; wait briefly for ``watch[0]`` to pass it."""
    flag[0] = value
    idle, left = 2.0, _SPINS
    while left > 0:
        if _peek(watch) > value:
            left = min(left, linger)
        idle, left = np.sqrt(idle + 1), left - 1  # Slow, yet it leaves the core idle.
    return idle


class _Pool:
    """The workers. One caller has them at a time; others work alone meanwhile.

    Waking a sleeping thread can take a millisecond, which is longer than many
    kernels run. So both sides spin briefly, without the GIL, before they sleep.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock = threading.Lock()
        self.executor = ThreadPoolExecutor(os.cpu_count(), "skipalm")
        self.posted = np.zeros(1, np.int64)

    def run(self, job: Callable[[], None], n_helpers: int) -> None:
        """Run ``job`` here, and on each helper that starts before it ends."""
        number = int(self.posted[0]) + 1
        offers: list[tuple[Future[None], Array]] = []

        def serve(outcome: Future[None], done: Array) -> None:
            if outcome.set_running_or_notify_cancel():
                try:
                    job()
                    outcome.set_result(None)
                except BaseException as error:
                    outcome.set_exception(error)
            _spin(done, self.posted, number, _LINGER)

        try:
            # Once the main script has ended there are no helpers, and none is needed.
            with suppress(RuntimeError):
                for _ in range(n_helpers):
                    offers.append((Future(), np.zeros(1, np.int64)))
                    self.executor.submit(serve, *offers[-1])
            self.posted[0] = number
            job()
        finally:
            for outcome, done in offers:
                if not outcome.cancel():
                    _spin(np.zeros(1, np.int64), done, 0, 0)
                    outcome.result()


_POOL = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_POOL.reset)
    os.register_at_fork(after_in_child=serial_blas.reset)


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


def _pop(queue: deque[tuple[int, int]]) -> tuple[int, int] | None:
    try:
        return queue.popleft()
    except IndexError:
        return None
