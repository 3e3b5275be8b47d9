"""Functions that only compiled code calls, and that need no machine code of their own.

numba optimises and assembles every function together with all that it calls, so a callee six
levels down is compiled seven times. A fragment is only linked, and compiled once in its kernel.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Fragment(JITCodeLibrary):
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
    """numba's usual pipeline, which lowers into a fragment."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Fragment(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
