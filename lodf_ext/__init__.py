"""Distribution factors, contingency screening and secure dispatch for pandapower and PyPSA."""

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
from .studies.closures import NewLine
from .studies.dispatch import DispatchResult, secure_dispatch
from .studies.security import add_security_constraints
from .studies.factors import lcdf, lodf, multi_lodf, otdf, psdf, ptdf, transfer_ptdf
from .studies.flows import bridges, flows
from .studies.model import Model, detach, from_arrays, prepare
from .studies.monitoring import Interface
from .studies.n2 import N2Result, screen_n2
from .studies.screen import ScreenResult, run_screen, screen
from .studies.transfers import zone_weights
from .studies.validate import ValidationResult, validate

__version__ = "0.1.0"
