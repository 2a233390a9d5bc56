"""One adapter per host. A host package is imported only when one of its networks is handed in."""

import sys
from typing import Any

from ..errors import NotANetworkError
from .host import Host
from .versions import check_version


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
