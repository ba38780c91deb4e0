"""The decorators that turn functions into compiled kernels.

They use Numba's internals where those work, and otherwise its public ``njit``. That
gives the same results, but compiles more slowly, and in every process: Numba's own
cache could run stale code.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn, ParamSpec, TypeVar, cast

import numba
import numba.extending
import numpy as np

P = ParamSpec("P")
R = TypeVar("R")

_Compile = Callable[[Callable[..., object], dict[str, object]], Any]

_OPTIONS: dict[str, object] = {
    "nogil": True,
    # Sums may be reordered, but NaN and infinity keep their meaning: the engine detects
    # divergence by them, and NaN marks missing values.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
}
_INTERNAL = _OPTIONS | {"no_cpython_wrapper": True}
_INLINED = _INTERNAL | {"forceinline": True}
_DISABLED = getattr(numba.config, "DISABLE_JIT", False)
_KNOWN_VERSIONS = {f"0.{minor}" for minor in range(61, 69)}


def _by_public_api(function: Callable[..., object], options: dict[str, object]) -> Any:
    return cast(Any, numba.njit)(**options)(function)


def _works(compile_: _Compile) -> bool:
    """Try a kernel with a helper; it is run only on an unknown version of Numba."""
    scaled = compile_(lambda x, factor: factor * x, _INLINED)

    def trial(values: Any) -> Any:
        return scaled(values[0], 2) + scaled(values[1], 3)

    compiled = compile_(trial, _OPTIONS)
    known = ".".join(numba.__version__.split(".")[:2]) in _KNOWN_VERSIONS
    return known or compiled(np.array([1.0, 10.0])) == 32


def _choose() -> _Compile:
    with suppress(Exception):  # There is no telling how changed internals fail.
        from .internals import dispatcher

        if not _DISABLED and _works(dispatcher):
            return dispatcher
    return _by_public_api


_compile = _choose()


def can_cache() -> bool:
    """Return whether the kernels that compile now are kept for later processes."""
    stats = getattr(_compile(can_cache, _OPTIONS), "stats", None)
    return bool(stats and stats.cache_path)


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile ``function`` on first use, without the GIL, and cache it on disk."""
    return cast(Callable[P, R], _compile(function, _OPTIONS))


def subroutine(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function that only kernels call, which is quicker."""
    return cast(Callable[P, R], _compile(function, _INTERNAL))


def helper(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a subroutine that LLVM inlines into every caller."""
    return cast(Callable[P, R], _compile(function, _INLINED))


def _needs_the_compiler(*_: object) -> NoReturn:
    raise RuntimeError(
        "skipalm cannot run with NUMBA_DISABLE_JIT=1: its kernels use the processor's "
        "vectors, which plain Python does not have. Unset NUMBA_DISABLE_JIT."
    )


def intrinsic(define: Callable[..., object]) -> Callable[..., Any]:
    """Make a function for kernels from one that returns its signature and builder."""
    if _DISABLED:
        return _needs_the_compiler
    return cast(
        Callable[..., Any], numba.extending.intrinsic(prefer_literal=True)(define)
    )
