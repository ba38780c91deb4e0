"""The decorator that turns a function into a compiled kernel."""

from collections.abc import Callable
from typing import Any

import numba
import numba.extending

# Typed loosely: callers omit the typing context that an intrinsic declares.
intrinsic: Any = numba.extending.intrinsic

# Sums may be reordered, but NaN and infinity keep their meaning: the engine detects
# divergence by them, and NaN marks missing values.
_FASTMATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``function`` on first use, without the GIL, and cache it on disk."""
    options: dict[str, Any] = {
        "nogil": True,
        "fastmath": _FASTMATH,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Numba found no writable folder for its cache.
        return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a small helper to be compiled into the kernels that call it."""
    return numba.njit(inline="always")(function)
