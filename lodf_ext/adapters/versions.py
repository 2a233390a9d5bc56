"""Which release of a host is installed."""

import re
import sys

from ..errors import UnsupportedError

OLDEST = {"pandapower": (3, 1), "pypsa": (1, 0)}


def version_of(package: str) -> tuple[int, ...]:
    """Major, minor and patch number of a host that has been imported."""
    return tuple(map(int, re.findall(r"\d+", sys.modules[package].__version__)[:3]))


def check_version(package: str) -> None:
    if version_of(package) < OLDEST[package]:
        oldest = ".".join(map(str, OLDEST[package]))
        raise UnsupportedError(
            f"{package} {sys.modules[package].__version__} is installed, and lodf_ext needs {oldest} or later. "
            f'Run: pip install "{package}>={oldest}"'
        )
