"""One adapter per host. A host package is imported only when one of its networks is handed in."""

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
    # A host that is not loaded cannot have made the object.
    if "pandapower" in sys.modules and isinstance(net, sys.modules["pandapower"].pandapowerNet):
        check_version("pandapower")
        from .pandapower.host import PandapowerHost

        return PandapowerHost
    if "pypsa" in sys.modules and isinstance(net, sys.modules["pypsa"].Network):
        check_version("pypsa")
        from .pypsa.host import PypsaHost

        return PypsaHost
    hint = (
        " Load the file with the host's own reader first." if isinstance(net, str) or hasattr(net, "__fspath__") else ""
    )
    raise NotANetworkError(
        "Expected a pandapower net, a PyPSA network, or what prepare() or from_arrays() returned, "
        f"but got a {type(net).__name__}.{hint}"
    )


def power_flow_for(adapter: type[Host]) -> "type[PowerFlow]":
    """The host's AC side, which the DC studies never load."""
    package = adapter.__module__.split(".")[-2]
    if package == "pandapower":
        from .pandapower.power_flow import PandapowerFlow

        return PandapowerFlow
    if package == "pypsa":
        from .pypsa.power_flow import PypsaFlow

        return PypsaFlow
    raise UnsupportedError("An AC study needs a pandapower or PyPSA network, which has resistances and reactive power.")


def controls_for(host: Host, source: Source, times: Ints) -> Controls:
    """The switching actions on the host's network, and the means to apply any actions to a copy of it."""
    if host.package == "pandapower":
        from .pandapower.controls import PandapowerControls

        return PandapowerControls(host, source, times)
    if host.package == "pypsa":
        from .pypsa.controls import PypsaControls

        return PypsaControls(host, source, times)
    from .arrays.controls import ArraysControls

    return ArraysControls(host, source, times)
