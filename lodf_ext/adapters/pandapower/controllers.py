"""Warns of tap controllers that run on the results of a DC power flow.

`PandapowerHost` calls this when `run_screen` has solved a step of pandapower's time-series loop in DC.
"""

from typing import Any
from weakref import WeakValueDictionary

from ...calls import warn
from ..parts import list_names, name_of

# The controllers that a warning has named, by id. A time series solves the net many times, and one warning is enough.
_already_reported: "WeakValueDictionary[int, Any]" = WeakValueDictionary()


def warn_of_tap_controllers(net: Any) -> None:
    """Warn of the tap controllers in service, unless an earlier warning has named all of them."""
    if not len(net.controller):
        return
    from pandapower.control import TrafoController

    in_service = net.controller["object"][net.controller["in_service"].astype(bool)]
    tap_controllers = {
        label: controller for label, controller in in_service.items() if isinstance(controller, TrafoController)
    }
    if all(id(controller) in _already_reported for controller in tap_controllers.values()):
        return
    names = list_names(name_of("controller", label) for label in tap_controllers)
    warn(
        f"{names}: a DC power flow has no voltages for a tap controller to act on, so it drives the tap to its end "
        'stop, which changes the flows. Pass power_flow=pandapower.runpp and base="results", or take the controller '
        "out of service.",
    )
    _already_reported.update({id(controller): controller for controller in tap_controllers.values()})
