"""Which release of pandapower or PyPSA is installed.

`adapter_for` refuses a release that is too old, and the adapters ask for the number where releases behave differently.
"""

import re
import sys

from ..errors import UnsupportedError

_OLDEST_SUPPORTED = {"pandapower": (3, 1), "pypsa": (1, 0)}


def version_of(package: str) -> tuple[int, ...]:
    """Return the major, minor and patch number of a host package that has been imported."""
    numbers = re.findall(r"\d+", sys.modules[package].__version__)
    return tuple(map(int, numbers[:3]))


def check_version(package: str) -> None:
    """Raise UnsupportedError if the imported host package is older than the oldest supported release."""
    if version_of(package) < _OLDEST_SUPPORTED[package]:
        oldest = ".".join(map(str, _OLDEST_SUPPORTED[package]))
        raise UnsupportedError(
            f"{package} {sys.modules[package].__version__} is installed, and lodf_ext needs {oldest} or later. "
            f'Run: pip install "{package}>={oldest}"'
        )
