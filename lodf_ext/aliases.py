"""The types of public arguments, for editors and type checkers. Importing this loads no host.

The functions in `studies/` use these aliases in their signatures. They check nothing at run time; `inputs/` does that.

Objects of other packages are described by protocols, each with just enough methods to tell it from other arguments.
Their real classes would not do: a checker without their stubs takes those for `Any`, and a union that holds `Any`
accepts everything.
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


# A network of one of the hosts.
HostNetwork: TypeAlias = PandapowerNet | PypsaNetwork
# The same, or a model from `prepare` or `from_arrays`.
Network: TypeAlias = HostNetwork | Model
FilePath: TypeAlias = str | os.PathLike[str]

# One element, as "line:3", ("line", 3) or 3, or a bus split; a list of those; or labels by type, as {"line": [1, 2]}.
Elements: TypeAlias = str | SupportsIndex | Split | Iterable[Hashable] | Mapping[str, Any]
# A list with one item per contingency, or a dict of them by name. The elements within one item go out together.
ContingencyList: TypeAlias = Elements | Iterable[Elements] | Mapping[Any, Elements] | None
# The branches and interfaces whose flows are wanted. In a list, `...` stands for every branch.
MonitoredBranches: TypeAlias = Elements | Interface | Iterable[Elements | Interface | EllipsisType] | None
# Open elements to close, and new lines to add, before the study.
Closures: TypeAlias = Elements | NewLine | Iterable[Elements | NewLine] | None

# A number for each of some buses or units, by label.
Weights: TypeAlias = Mapping[Any, float] | PandasData
# A bus, a list of buses, or weights by bus.
Buses: TypeAlias = str | SupportsIndex | Iterable[Hashable] | Weights
# One transfer as (source, sink), a list of those, or a dict of them by name.
Transfers: TypeAlias = tuple[Buses, Buses] | Iterable[Iterable[Buses]] | Mapping[Any, Iterable[Buses]]

# A value for each branch in order, values by element, or a table of snapshots x elements.
ByElement: TypeAlias = Iterable[float] | Mapping[Any, Any] | PandasData
# Ratings or emergency limits: one number for all branches, a rating column of the network's file, or one per element.
Megawatts: TypeAlias = float | Literal["RATE_B", "RATE_C"] | ByElement
# Where the base-case flows come from: the units' set points, the host's stored results, or given flows in MW.
BaseFlows: TypeAlias = Literal["auto", "setpoints", "results"] | ByElement
# Who makes up for lost power: the slack, as in the host's own power flow, or units by their capacity or by weights.
Balance: TypeAlias = Literal["host", "capacity"] | Weights
# A voltage limit in per unit: one for all buses, or one by bus.
PerUnit: TypeAlias = float | Weights | None

# One snapshot, a list of them, or a slice.
SnapshotSelection: TypeAlias = Hashable | Iterable[Hashable] | slice | None
# Profiles by (table, column), as {("load", "p_mw"): a table of snapshots x elements}.
TimeSeries: TypeAlias = Mapping[tuple[str, str], PandasData] | None
