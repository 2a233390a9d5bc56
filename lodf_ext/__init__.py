"""Distribution factors, contingency screening and secure dispatch for pandapower and PyPSA."""

from . import plot
from .core.resources import set_threads
from .errors import (
    InputError,
    IslandingError,
    LodfError,
    LodfWarning,
    MissingDependencyError,
    NetworkError,
    NotANetworkError,
    TooLargeError,
    UnknownElementError,
    UnsupportedError,
)
from .studies.capability import TransferResult, transfer_capability
from .studies.chosen_rows import add_security_constraints
from .studies.closures import NewLine
from .studies.dispatch import DispatchResult, secure_dispatch
from .studies.factors import lcdf, lodf, multi_lodf, otdf, psdf, ptdf, transfer_ptdf
from .studies.files.lists import read_contingencies, read_ratings
from .studies.flows import bridges, flows
from .studies.model import Model, detach, from_arrays, prepare
from .studies.monitoring import Interface
from .studies.n2 import N2Result, screen_n2
from .studies.screen import ScreenResult, run_screen, screen
from .studies.transfers import zone_weights
from .studies.validate import ValidationResult, validate

__version__ = "0.1.0"

__all__ = [
    "DispatchResult",
    "InputError",
    "Interface",
    "IslandingError",
    "LodfError",
    "LodfWarning",
    "MissingDependencyError",
    "Model",
    "N2Result",
    "NetworkError",
    "NewLine",
    "NotANetworkError",
    "ScreenResult",
    "TooLargeError",
    "TransferResult",
    "UnknownElementError",
    "UnsupportedError",
    "ValidationResult",
    "add_security_constraints",
    "bridges",
    "detach",
    "flows",
    "from_arrays",
    "lcdf",
    "lodf",
    "multi_lodf",
    "otdf",
    "plot",
    "prepare",
    "psdf",
    "ptdf",
    "read_contingencies",
    "read_ratings",
    "run_screen",
    "screen",
    "screen_n2",
    "secure_dispatch",
    "set_threads",
    "transfer_capability",
    "transfer_ptdf",
    "validate",
    "zone_weights",
]
