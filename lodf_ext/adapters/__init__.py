"""The adapters, one folder per host, and the functions that choose among them.

An adapter reads its host's network into arrays, runs the host's own solvers, and writes results back. The rest of the
package sees it only through base classes: `Host` for the DC model, `PowerFlow` for AC, `Optimiser` for dispatch and
`Controls` for remedial actions. Both hosts are optional and slow to import, so an adapter is imported only when one of
its networks is handed in.
"""

import sys
from typing import TYPE_CHECKING, Any

from ..core.arrays import Ints
from ..errors import NotANetworkError, UnsupportedError
from .controls import Controls
from .host import Host
from .parts import Source
from .versions import check_version

if TYPE_CHECKING:
    from .power_flow import PowerFlow


def adapter_for(net: Any) -> type[Host]:
    """Return the subclass of `Host` that reads this pandapower net or PyPSA network, and refuse any other object."""
    # A host that is not loaded cannot have made the object.
    if "pandapower" in sys.modules and isinstance(net, sys.modules["pandapower"].pandapowerNet):
        check_version("pandapower")
        from .pandapower.host import PandapowerHost

        return PandapowerHost
    if "pypsa" in sys.modules and isinstance(net, sys.modules["pypsa"].Network):
        check_version("pypsa")
        from .pypsa.host import PypsaHost

        return PypsaHost
    is_path = isinstance(net, str) or hasattr(net, "__fspath__")
    hint = " Load the file with the host's own reader first." if is_path else ""
    raise NotANetworkError(
        "Expected a pandapower net, a PyPSA network, or what prepare() or from_arrays() returned, "
        f"but got a {type(net).__name__}.{hint}"
    )


def power_flow_for(adapter: type[Host]) -> "type[PowerFlow]":
    """Return the class that runs the AC power flow of the adapter's host. The DC studies never import it."""
    folder = adapter.__module__.split(".")[-2]
    if folder == "pandapower":
        from .pandapower.power_flow import PandapowerFlow

        return PandapowerFlow
    if folder == "pypsa":
        from .pypsa.power_flow import PypsaFlow

        return PypsaFlow
    raise UnsupportedError("An AC study needs a pandapower or PyPSA network, which has resistances and reactive power.")


def controls_for(host: Host, source: Source, times: Ints) -> Controls:
    """Return the object that lists the switching actions on the network, and applies any actions to a copy of it.

    `source` says where the study takes the units' power from, and `times` are its positions in `host.snapshots`.
    """
    if host.package == "pandapower":
        from .pandapower.controls import PandapowerControls

        return PandapowerControls(host, source, times)
    if host.package == "pypsa":
        from .pypsa.controls import PypsaControls

        return PypsaControls(host, source, times)
    from .arrays.controls import ArraysControls

    return ArraysControls(host, source, times)
