"""Distribution factors, DC and AC contingency screening, secure dispatch and remedies for pandapower and PyPSA.

Use it as `import lodf_ext as lx`. The names in `__all__` are the public interface, and every submodule but `plot` is
private. `help(lx.screen)` gives a function's arguments.
"""

import sys

from . import plot
from .core.machine.resources import set_threads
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
from .files.lists import read_contingencies, read_ratings
from .files.networks import read_network
from .inputs.closures import NewLine
from .inputs.model import Model
from .inputs.monitored import Interface
from .inputs.splits import Split
from .results.ac import ACResult
from .studies.bridges import bridges
from .studies.capability import TransferResult, transfer_capability
from .studies.describe import describe
from .studies.detach import detach
from .studies.dispatch.add_security_constraints import add_security_constraints
from .studies.dispatch.result import DispatchResult
from .studies.dispatch.secure_dispatch import secure_dispatch
from .studies.factors.lcdf import lcdf
from .studies.factors.lodf import lodf, multi_lodf
from .studies.factors.otdf import otdf
from .studies.factors.psdf import psdf
from .studies.factors.ptdf import ptdf, transfer_ptdf
from .studies.flows import flows
from .studies.from_arrays import from_arrays
from .studies.n2 import N2Result, screen_n2
from .studies.prepare import prepare
from .studies.remedies.remedies import remedies
from .studies.remedies.result import RemedyResult
from .studies.run_screen import run_screen
from .studies.screen import ScreenResult, screen
from .studies.screen_ac import screen_ac
from .studies.validate import ValidationResult, validate
from .studies.zone_weights import zone_weights
from .views.page.report import report

__version__ = "0.3.0"

# Pickles of release 0.1.0 look for `Interface` and `NewLine` in these two modules, so they are kept as aliases.
sys.modules[f"{__name__}.studies.monitoring"] = sys.modules[Interface.__module__]
sys.modules[f"{__name__}.studies.closures"] = sys.modules[NewLine.__module__]

__all__ = [
    "ACResult",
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
    "RemedyResult",
    "ScreenResult",
    "Split",
    "TooLargeError",
    "TransferResult",
    "UnknownElementError",
    "UnsupportedError",
    "ValidationResult",
    "add_security_constraints",
    "bridges",
    "describe",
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
    "read_network",
    "read_ratings",
    "remedies",
    "report",
    "run_screen",
    "screen",
    "screen_ac",
    "screen_n2",
    "secure_dispatch",
    "set_threads",
    "transfer_capability",
    "transfer_ptdf",
    "validate",
    "zone_weights",
]
