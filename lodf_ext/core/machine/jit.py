"""How kernels are compiled."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from .compiler import KernelCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so reference counting (_nrt) would only slow their inner loops.
_OPTIONS: dict[str, Any] = {
    "pipeline_class": KernelCompiler,
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
}
# Numba renews cached code only when the kernel's own file changes, and fails on a cache that names a type
# which is gone. So the cache's file names stand for the state of the whole core.
_SOURCES = sorted(Path(__file__).parents[1].rglob("*.py"))
_STATE = [(path.name, path.stat().st_mtime_ns) for path in _SOURCES], numba.config.BOUNDSCHECK
_EDITION = zlib.crc32(repr(_STATE).encode())


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL, and keep the machine code on disk."""
    function.__qualname__ += f"_{_EDITION:08x}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        # Neither the package folder nor the user's cache folder is writable.
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Compile a function that only kernels call, into each of them."""
    return cast(Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def subroutine(function: Function) -> Function:
    """Compile a long function that only kernels call. It stays a function of its own, which compiles faster."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))
