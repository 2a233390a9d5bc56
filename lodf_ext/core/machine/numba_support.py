"""Decides, once at import, which of two ways kernels are compiled in. `jit` and `simd` follow that decision.

- The *tuned* way (`compiler` and `bare_arrays`) compiles much faster, but relies on Numba's private hooks. Any
  release of Numba may change those, and that can crash the process. So only tested releases get it.
- The *ordinary* way (plain `numba.njit`, and `ordinary_arrays`) keeps to Numba's documented API. Every other release
  gets it, and ``LODF_EXT_COMPILER=numba`` forces it. It imports neither module of the tuned way.

Both give the same results.
"""

import os

import numba

from ...errors import InputError

# The minor versions on which CI runs the tuned way. Add a version only when CI tests it.
TESTED_NUMBA_VERSIONS = ("0.60", "0.68")


def _may_use_private_hooks() -> bool:
    setting = os.environ.get("LODF_EXT_COMPILER", "")
    if setting == "numba":
        return False
    if setting:
        raise InputError(
            f"LODF_EXT_COMPILER must be 'numba' (compile in Numba's ordinary way), empty or unset, not {setting!r}."
        )
    minor_version = ".".join(numba.__version__.split(".")[:2])
    return minor_version in TESTED_NUMBA_VERSIONS


USES_PRIVATE_HOOKS = _may_use_private_hooks()
# Whether NUMBA_BOUNDSCHECK=1 asks for a check of every array index.
CHECKS_BOUNDS = bool(getattr(numba.config, "BOUNDSCHECK", False))
