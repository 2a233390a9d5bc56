"""Optional packages, which are imported only by the calls that need them."""

import importlib
from typing import Any

from .errors import MissingDependencyError


def import_optional(module: str, purpose: str) -> Any:
    """Import `module`, or raise a MissingDependencyError that says what to install.

    `purpose` is the subject of that message, such as "Reading Excel files".
    """
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise MissingDependencyError(f"{purpose} needs {package}: pip install {package}") from None
