"""The types of public arguments, for editors and type checkers. Importing this loads no host."""

import os
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import pandas as pd

if TYPE_CHECKING:
    from pandapower import pandapowerNet
    from pypsa import Network as PypsaNetwork

    from .inputs.closures import NewLine
    from .inputs.model import Model
    from .inputs.monitored import Interface

Network: TypeAlias = "pandapowerNet | PypsaNetwork | Model"
FilePath: TypeAlias = str | os.PathLike[str]
# "line:3", ("line", 3) or 3; or a list of those; or {"line": [1, 2]}.
Elements: TypeAlias = "Hashable | Iterable[Elements] | Mapping[str, Any]"
# A list whose items each go out alone, or a dict of them by name.
ContingencyList: TypeAlias = "Elements | Mapping[Any, Elements] | None"
MonitoredBranches: TypeAlias = "Elements | Interface | Iterable[Elements | Interface] | None"
Closures: TypeAlias = "Elements | NewLine | Iterable[Elements | NewLine] | None"
Weights: TypeAlias = "Mapping[Any, float] | pd.Series[float]"
# A bus, a list of buses, or weights by bus.
Buses: TypeAlias = "Hashable | Iterable[Hashable] | Weights"
# One figure for all, or figures by element, or snapshots x elements.
Megawatts: TypeAlias = "float | Iterable[float] | Mapping[Any, Any] | pd.Series[float] | pd.DataFrame"
BaseFlows: TypeAlias = 'Literal["auto", "setpoints", "results"] | Mapping[Any, Any] | pd.Series[float] | pd.DataFrame'
Balance: TypeAlias = 'Literal["host", "capacity"] | Weights'
SnapshotSelection: TypeAlias = Hashable | Iterable[Any] | slice | None
TimeSeries: TypeAlias = Mapping[tuple[str, str], pd.DataFrame] | None
