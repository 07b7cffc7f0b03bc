"""Makes compilation cheaper: only a kernel that Python calls is optimised as a whole and turned into machine code.

Numba does both for every function, and again within each of its callers, so a loop three calls deep is compiled four
times. Here a function with no entry from Python is only tidied, and waits to be linked into its callers.
"""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, TypeAlias

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.runtime import rtsys

# A value, type or compiler object of numba or llvmlite, which have no annotations for them.
Numba: TypeAlias = Any

# Code that is only linked has no address at which its Python globals could be entered.
_NO_ENGINE = SimpleNamespace(set_env=lambda *_: None)


class _Library(JITCodeLibrary):
    _has_entry = False

    @property
    def codegen(self) -> Numba:
        return self._codegen if self._has_entry or not self._finalized else _NO_ENGINE

    def add_ir_module(self, module: Numba) -> None:
        if module.name == "wrapper":
            self._has_entry = True
            # Unpacking Python's arguments is often most of the code, and takes a small part of a call.
            for function in module.functions:
                if not function.is_declaration and function.name.startswith("_ZN7cpython"):
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Numba) -> None:
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration and not function.name.startswith("_ZN7cpython"):
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        if self._has_entry:
            # A private function is specialised for its callers' constants, and cannot clash with another process's.
            for function in self._final_module.functions:
                if function.linkage == binding.Linkage.linkonce_odr and function.name.startswith("_ZN"):
                    function.linkage = "internal"
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if self._has_entry:
            super()._finalize_final_module()
        else:
            self._finalize_dynamic_globals()
            self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return super().get_pointer_to_function(name) if self._has_entry else 0


@contextmanager
def linking_late(context: Numba) -> Iterator[None]:
    """Applies to all that is compiled within, numba's own functions too. The caller holds the compiler's lock."""
    rtsys.initialize(context)
    codegen, is_collecting = context.codegen(), gc.isenabled()
    usual, codegen._library_class = codegen._library_class, _Library
    # The compiler makes millions of objects, and frees few.
    gc.disable()
    try:
        yield
    finally:
        codegen._library_class = usual
        if is_collecting:
            gc.enable()
