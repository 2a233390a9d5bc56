"""Numba's compiler, without the work that kernels do not need. That halves the time of the first call.

Numba optimises and assembles each function alone, and again inside each caller. Here that happens once per kernel,
and arrays are compiled as the simpler `BareArray`.

All of this rests on Numba's private classes, attributes and options. So `jit` imports this module only on the
releases of Numba that `numba_support` lists as tested.
"""

import gc
from collections.abc import Callable
from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from .bare_arrays import with_bare_arrays

# Numba's compiler passes for language features that no kernel uses.
_UNUSED_PASSES = {
    "InlineClosureLikes",
    "InlineInlinables",
    "InlineOverloads",
    "MakeFunctionToJitFunction",
    "WithLifting",
}
# How the symbol of the wrapper begins through which Python calls a compiled function.
_PYTHON_WRAPPER_PREFIX = "_ZN7cpython"


def _defined_functions(module: Any) -> list[Any]:
    """Return the functions of an LLVM module that have a body."""
    return [function for function in module.functions if not function.is_declaration]


class _KernelLibrary(JITCodeLibrary):
    """Holds the LLVM code of a kernel, which is optimised once, as a whole, with its helpers linked in."""

    def _optimize_functions(self, module: Any) -> None:
        """Skip Numba's optimisation of each function on its own. Only the data layout that it sets is needed."""
        module.data_layout = str(self.codegen.target_data)

    def add_ir_module(self, module: Any) -> None:
        """Add LLVM code, but exempt the Python wrapper from optimisation: it is long, and runs only once per call."""
        for function in module.functions:
            if function.name.startswith(_PYTHON_WRAPPER_PREFIX):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)


class _HelperLibrary(_KernelLibrary):
    """Holds the LLVM code of a function that only kernels call. Each of those kernels gets it unoptimised."""

    def _optimize_final_module(self) -> None:
        """Optimise nothing. Set a copy of the code aside for the callers, and have no machine code made of it here."""
        self._shared_module = self._final_module.clone()  # Numba links this attribute into each caller
        copies = _defined_functions(self._shared_module)
        originals = _defined_functions(self._final_module)
        for copy, original in zip(copies, originals, strict=True):
            if copy.linkage == Linkage.external:
                copy.linkage = Linkage.linkonce_odr  # may be linked in twice, and dropped where it is not called
            original.linkage = Linkage.available_externally  # LLVM assembles no such function


class KernelCompiler(Compiler):
    """Numba's compiler pipeline with fewer passes, bare arrays, and the two libraries above."""

    def define_pipelines(self) -> list[Any]:
        """Return Numba's pipelines without the passes that no kernel needs."""
        pipelines: list[Any] = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [
                (compiler_pass, description)
                for compiler_pass, description in pipeline.passes
                if compiler_pass.__name__ not in _UNUSED_PASSES
            ]
            pipeline.finalize()
        return pipelines

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        """Compile a Python function for the argument types in `self.state`, and return Numba's `CompileResult`."""
        state = self.state
        caller_types = tuple(state.args)
        state.args = tuple(map(with_bare_arrays, caller_types))
        library_class = _HelperLibrary if state.flags.no_cpython_wrapper else _KernelLibrary
        state.library = library_class(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()

        # The compiler makes so many objects that the garbage collector would go through the host's again and again.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            compiled = super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()

        # Numba matches a call to compiled code by the types that the caller brings, not by the bare ones.
        return compiled._replace(signature=compiled.signature.replace(args=caller_types))


# What `jit` passes to `numba.njit` for each of its three decorators, besides the documented options.
KERNEL_OPTIONS: dict[str, Any] = {
    "pipeline_class": KernelCompiler,
    "_nrt": False,  # kernels allocate nothing, so reference counting would only slow their inner loops
    "no_cfunc_wrapper": True,  # no kernel is called through a C function pointer
    "no_rewrites": True,  # no kernel has array expressions to rewrite
}
SUBROUTINE_OPTIONS = KERNEL_OPTIONS | {"no_cpython_wrapper": True}  # Python never calls it
INLINED_OPTIONS = SUBROUTINE_OPTIONS | {"forceinline": True}
