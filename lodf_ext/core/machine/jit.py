"""The decorators that have Numba compile a function: `kernel`, `inlined` and `subroutine`.

Python calls a `kernel`. The other two mark helpers that only compiled code calls. All three must be written so that
both ways of compiling (see `numba_support`) accept them: they allocate nothing, and use of an array only `len`,
`shape` and integer indices that are not negative.
"""

import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn, TypeVar, cast

import numba
from numba.extending import is_jitted

from ...errors import UnsupportedError
from .numba_support import CHECKS_BOUNDS, USES_PRIVATE_HOOKS

Function = TypeVar("Function", bound=Callable[..., Any])

# Without the GIL, threads run kernels side by side. As in NumPy, a division by zero gives inf or NaN and no error.
_COMMON_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}

if USES_PRIVATE_HOOKS:
    from . import compiler

    _KERNEL_OPTIONS = _COMMON_OPTIONS | compiler.KERNEL_OPTIONS
    _SUBROUTINE_OPTIONS = _COMMON_OPTIONS | compiler.SUBROUTINE_OPTIONS
    _INLINED_OPTIONS = _COMMON_OPTIONS | compiler.INLINED_OPTIONS
else:
    _KERNEL_OPTIONS = _SUBROUTINE_OPTIONS = _INLINED_OPTIONS = _COMMON_OPTIONS


def _cache_fingerprint() -> str:
    """Return a checksum of all that the machine code depends on: the core's source files, and how they are compiled.

    Numba renews cached code only when the kernel's own file changes, and fails on a cache that names a type which is
    gone. So the names of the cache files carry this checksum. It also keeps apart the two ways of compiling.
    """
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    modified = [(path.name, path.stat().st_mtime_ns) for path in sources]
    checksum = zlib.crc32(repr((modified, CHECKS_BOUNDS, USES_PRIVATE_HOOKS)).encode())
    return f"{checksum:08x}"


_CACHE_FINGERPRINT = _cache_fingerprint()


def kernel(function: Function) -> Function:
    """Compile a function on its first call, run it without the GIL, and keep its machine code on disk."""
    function.__qualname__ += f"_{_CACHE_FINGERPRINT}"  # Numba names the cache files after the function
    try:
        compiled = numba.njit(cache=True, **_KERNEL_OPTIONS)(function)
    except RuntimeError:
        # Neither the package folder nor the user's cache folder is writable.
        compiled = numba.njit(**_KERNEL_OPTIONS)(function)
    return cast(Function, compiled if is_jitted(compiled) else _refusing_to_run(function))


def inlined(function: Function) -> Function:
    """Compile a short function that only kernels call, into each of them, so that a call costs nothing.

    The tuned way of compiling forces that. The ordinary way leaves it to LLVM.
    """
    return cast(Function, numba.njit(**_INLINED_OPTIONS)(function))


def subroutine(function: Function) -> Function:
    """Compile a long function that only kernels call. It stays a function of its own, which compiles faster."""
    return cast(Function, numba.njit(**_SUBROUTINE_OPTIONS)(function))


def _refusing_to_run(function: Callable[..., Any]) -> Callable[..., NoReturn]:
    """Return a stand-in for a kernel that Numba is told not to compile. SIMD operations do not run in plain Python."""

    @functools.wraps(function)
    def refuse(*arguments: Any, **keywords: Any) -> NoReturn:
        raise UnsupportedError(
            "lodf_ext needs Numba's compiler, which NUMBA_DISABLE_JIT turns off. "
            "Unset that environment variable, or set it to 0, and start Python again."
        )

    return refuse
