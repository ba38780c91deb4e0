"""The decorators that turn functions into compiled kernels.

Every new environment pays for compiling, so Numba is spared what kernels do not need.
"""

import gc
from collections.abc import Callable
from typing import Any, NoReturn, ParamSpec, TypeVar, cast

import numba
import numba.extending
from numba.core import codegen, compiler, registry, types

from .cache import cache_for

P = ParamSpec("P")
R = TypeVar("R")

_OPTIONS = {
    "nopython": True,
    "nogil": True,
    # Sums may be reordered, but NaN and infinity keep their meaning: the engine detects
    # divergence by them, and NaN marks missing values.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
    "_nrt": False,  # Kernels allocate nothing, and so need no reference counts.
}
_DISABLED = getattr(numba.config, "DISABLE_JIT", False)
# It saves a sixth of the time, in the versions whose passes are known to run this way.
_SKIPS_PASSES = (0, 68) <= numba.version_info.short < (0, 69)


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, ll_module: Any) -> None:
        """Leave each function to the passes over the whole module, which follow."""
        ll_module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Optimise once: the first pass only serves to remove reference counts."""
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _Compiler(compiler.Compiler):
    def compile_extra(self, func: Callable[..., object]) -> object:
        if _SKIPS_PASSES:
            self.state.library = _Library(self.state.targetctx.codegen(), func.__name__)
            self.state.library.enable_object_caching()
        collecting = gc.isenabled()
        gc.disable()  # It would take a tenth of the time, and find little.
        try:
            return super().compile_extra(func)
        finally:
            if collecting:
                gc.enable()


class _Kernel(registry.CPUDispatcher):
    _cache: object

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Compile a callee once, and not again for each constant that it is passed."""
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


def _compiled(function: Callable[P, R], **options: bool) -> Callable[P, R]:
    if _DISABLED:
        return function
    dispatcher = _Kernel(
        function, targetoptions=_OPTIONS | options, pipeline_class=_Compiler
    )
    if not options.get("no_cpython_wrapper"):
        dispatcher._cache = cache_for(function)
    return cast(Callable[P, R], dispatcher)


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile ``function`` on first use, without the GIL, and cache it on disk."""
    return _compiled(function)


def helper(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function that only kernels call; LLVM inlines it into them."""
    return _compiled(function, no_cpython_wrapper=True, forceinline=True)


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
