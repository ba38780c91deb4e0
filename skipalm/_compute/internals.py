"""Quicker compiling and a disk cache, by way of Numba's internals.

Every new environment pays for compiling, so Numba is spared what kernels do not need.
Only this module and the cache rely on more than Numba's interface for users and
extensions, and `jit` does without both if they fail.
"""

import gc
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import codegen, compiler, registry, types

from .cache import KernelCache

_OPTIONS = {
    "nopython": True,
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
    "_nrt": False,  # Kernels allocate nothing, and so need no reference counts.
}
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


class _CalleeLibrary(_Library):
    """It needs neither passes nor machine code of its own: its callers have both."""

    _shared_module: Any

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()  # What the callers link.
        for function in self._shared_module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


class _Compiler(compiler.Compiler):
    def compile_extra(self, func: Callable[..., object]) -> object:
        if _SKIPS_PASSES:
            kind = _CalleeLibrary if self.state.flags.no_cpython_wrapper else _Library
            self.state.library = kind(self.state.targetctx.codegen(), func.__name__)
            self.state.library.enable_object_caching()
        collecting = gc.isenabled()
        gc.disable()  # It would take a tenth of the time, and find little.
        try:
            return super().compile_extra(func)
        finally:
            if collecting:
                gc.enable()


class _Dispatcher(registry.CPUDispatcher):
    _cache: object

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Compile a callee once, and not again for each constant that it is passed."""
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


def dispatcher(function: Callable[..., object], options: dict[str, object]) -> Any:
    """Return what ``numba.njit(**options)`` does, but lean and cached.

    A function that Python cannot call is cached only as a part of its callers.
    """
    compiled = _Dispatcher(
        function, targetoptions=_OPTIONS | options, pipeline_class=_Compiler
    )
    if not options.get("no_cpython_wrapper"):
        with suppress(OSError):  # The sources are no files, as in an archive.
            compiled._cache = KernelCache(function)
    return compiled
