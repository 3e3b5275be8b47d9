"""The decorators of compiled functions. None may use numba's own ``cache=True``."""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba import njit
from numba.core.compiler import Compiler

from pymc_ggm.compiled.cache import keep_on_disk

# A function inherits any of these that it leaves unstated from whichever caller compiles it first,
# and a seed's draws would then depend on what had filled the cache.
_ARITHMETIC = {"error_model": "numpy", "fastmath": False}


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function that releases the interpreter's lock, and keep it on disk."""
    return lambda function: keep_on_disk(njit(nogil=True, **_ARITHMETIC | options)(function))


def _fragment_compiler() -> type:
    """Give a compiler for functions that only compiled code calls.

    numba optimises and assembles every function together with all that it calls, so a callee six
    levels down is compiled seven times. A fragment is only linked, and compiled once in its kernel.
    """
    from numba.core.codegen import JITCodeLibrary

    class Fragment(JITCodeLibrary):
        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalize_dynamic_globals()
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            self._ensure_finalized()
            return 0

        @property
        def codegen(self) -> Any:
            # numba asks for it only to store a pointer in the machine code, of which there is none.
            return self

        def set_env(self, name: str, environment: Any) -> None:
            pass

    class FragmentCompiler(Compiler):
        def compile_extra(self, function: Any) -> Any:
            self.state.library = Fragment(self.state.targetctx.codegen(), function.__qualname__)
            return super().compile_extra(function)

    return FragmentCompiler


@cache
def working_compiler() -> type:
    """Give the compiler of fragments if a small function can call one, and else numba's own.

    Fragments rest on private parts of numba. Its own compiler gives the same results, more slowly.
    """
    try:
        compiler = _fragment_compiler()
        callee = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, pipeline_class=compiler)(
            lambda x: x + 1
        )
        return compiler if njit(no_cfunc_wrapper=True)(lambda x: callee(x))(1) == 2 else Compiler
    except Exception:
        return Compiler


def fragment_pipeline(*arguments: Any, **options: Any) -> Any:
    """Serve as numba's ``pipeline_class``. The trial waits until something must be compiled."""
    return working_compiler()(*arguments, **options)


# Kernels never allocate, and reference counting would double the cost of a proposal.
KERNEL_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True}
kernel = compiled(**KERNEL_OPTIONS)
ROUTINE_OPTIONS = {**_ARITHMETIC, **KERNEL_OPTIONS, "no_cpython_wrapper": True}
ROUTINE_OPTIONS["pipeline_class"] = fragment_pipeline
routine = njit(**ROUTINE_OPTIONS)
inlined = njit(forceinline=True, **ROUTINE_OPTIONS)
