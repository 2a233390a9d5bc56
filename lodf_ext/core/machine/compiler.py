"""Numba's compiler, without the work that kernels do not need. That halves the first call.

Numba optimises and assembles each function alone, and again inside each caller. Here that happens once
per kernel. The libraries only override Numba's hooks, so a Numba without them compiles in its usual way.
"""

import gc
from collections.abc import Callable
from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from .bare_arrays import bare

# For features that no kernel uses.
_IDLE_PASSES = {"InlineClosureLikes", "InlineInlinables", "InlineOverloads", "MakeFunctionToJitFunction", "WithLifting"}


def _defined(module: Any) -> list[Any]:
    return [function for function in module.functions if not function.is_declaration]


class _KernelLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            # What unpacks the Python arguments is long, and runs once per call.
            if function.name.startswith("_ZN7cpython"):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)


class _InnerLibrary(_KernelLibrary):
    """Of a function that only kernels call. Each of them gets its code as it was written."""

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for shared, own in zip(_defined(self._shared_module), _defined(self._final_module), strict=True):
            if shared.linkage == Linkage.external:
                shared.linkage = Linkage.linkonce_odr
            own.linkage = Linkage.available_externally


class KernelCompiler(Compiler):
    def define_pipelines(self) -> list[Any]:
        pipelines: list[Any] = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [entry for entry in pipeline.passes if entry[0].__name__ not in _IDLE_PASSES]
            pipeline.finalize()
        return pipelines

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        state, given, collecting = self.state, tuple(self.state.args), gc.isenabled()
        state.args = tuple(map(bare, given))
        library = _InnerLibrary if state.flags.no_cpython_wrapper else _KernelLibrary
        state.library = library(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        # The compiler makes so many objects that the collector would go through the host's again and again.
        gc.disable()
        try:
            compiled = super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()
        # Calls are matched by the types that they bring.
        return compiled._replace(signature=compiled.signature.replace(args=given))
