"""Refusal of requests that cannot fit in memory."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

_CONTAINER_LIMITS = ("memory.max", "memory/memory.limit_in_bytes")


class TooLargeError(MemoryError, ValueError):
    """A request needs more memory than there is."""


@cache
def memory_limit() -> float:
    """Return the bytes of physical memory, or the container's limit if lower."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int((Path("/sys/fs/cgroup") / name).read_text()))
    return min(limits)


def require_memory(n_bytes: float, what: str, advice: str) -> None:
    """Raise unless ``n_bytes`` fit in memory."""
    if n_bytes > memory_limit():
        raise TooLargeError(
            f"{what} needs {n_bytes / 1e9:,.1f} GB, but there are only "
            f"{memory_limit() / 1e9:,.1f} GB of memory. {advice}"
        )
