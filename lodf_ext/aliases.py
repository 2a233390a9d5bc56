"""The types of public arguments, for editors and type checkers. Importing this loads no host.

Objects of other packages are described by protocols: a checker without their stubs takes their classes for `Any`,
and a union that holds `Any` accepts everything.
"""

import os
from collections.abc import Hashable, Iterable, Mapping
from types import EllipsisType
from typing import TYPE_CHECKING, Any, Literal, Protocol, SupportsIndex, TypeAlias

from .inputs.closures import NewLine
from .inputs.model import Model
from .inputs.monitored import Interface
from .inputs.splits import Split


class PandapowerNet(Protocol):
    """A `pandapower.pandapowerNet`."""

    def __getattr__(self, table: str, /) -> Any: ...
    def __getitem__(self, table: str, /) -> Any: ...


class PypsaNetwork(Protocol):
    """A `pypsa.Network`."""

    def lpf(self, *args: Any, **kwargs: Any) -> Any: ...


class PandasData(Protocol):
    """A `pandas.Series` or `pandas.DataFrame`."""

    @property
    def index(self) -> Any: ...
    def to_numpy(self) -> Any: ...


class DaskClient(Protocol):
    """A `distributed.Client`."""

    def submit(self, *args: Any, **kwargs: Any) -> Any: ...
    def scatter(self, *args: Any, **kwargs: Any) -> Any: ...


if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:

    class Axes:
        """Stands for `matplotlib.axes.Axes`, which is optional and slow to import."""


HostNetwork: TypeAlias = PandapowerNet | PypsaNetwork
Network: TypeAlias = HostNetwork | Model
FilePath: TypeAlias = str | os.PathLike[str]

# "line:3", ("line", 3) or 3; or a list of those; or {"line": [1, 2]}.
Elements: TypeAlias = str | SupportsIndex | Split | Iterable[Hashable] | Mapping[str, Any]
# A list whose items each go out alone, or a dict of them by name.
ContingencyList: TypeAlias = Elements | Iterable[Elements] | Mapping[Any, Elements] | None
# In a list, `...` stands for every branch.
MonitoredBranches: TypeAlias = Elements | Interface | Iterable[Elements | Interface | EllipsisType] | None
Closures: TypeAlias = Elements | NewLine | Iterable[Elements | NewLine] | None

Weights: TypeAlias = Mapping[Any, float] | PandasData
# A bus, a list of buses, or weights by bus.
Buses: TypeAlias = str | SupportsIndex | Iterable[Hashable] | Weights
# (source, sink), a list of those, or a dict of them by name.
Transfers: TypeAlias = tuple[Buses, Buses] | Iterable[Iterable[Buses]] | Mapping[Any, Iterable[Buses]]

# A figure for each branch in order, figures by element, or snapshots x elements.
ByElement: TypeAlias = Iterable[float] | Mapping[Any, Any] | PandasData
Megawatts: TypeAlias = float | Literal["RATE_B", "RATE_C"] | ByElement
BaseFlows: TypeAlias = Literal["auto", "setpoints", "results"] | ByElement
Balance: TypeAlias = Literal["host", "capacity"] | Weights
# One figure for all buses, or figures by bus.
PerUnit: TypeAlias = float | Weights | None

SnapshotSelection: TypeAlias = Hashable | Iterable[Hashable] | slice | None
# {("load", "p_mw"): snapshots x elements}
TimeSeries: TypeAlias = Mapping[tuple[str, str], PandasData] | None
