"""Controllers that a DC power flow misleads."""

from typing import Any
from weakref import WeakValueDictionary

from ...calls import warn
from ..parts import list_names, name_of

# A time series solves the net many times over, and once is enough to say it.
_reported: "WeakValueDictionary[int, Any]" = WeakValueDictionary()


def warn_of_tap_controllers(net: Any) -> None:
    if not len(net.controller):
        return
    from pandapower.control import TrafoController

    running = net.controller["object"][net.controller["in_service"].astype(bool)]
    found = {label: own for label, own in running.items() if isinstance(own, TrafoController)}
    if all(id(own) in _reported for own in found.values()):
        return
    warn(
        f"{list_names(name_of('controller', label) for label in found)}: a DC power flow has no voltages for a tap "
        "controller to act on, so it drives the tap to its end stop, which changes the flows. Pass "
        'power_flow=pandapower.runpp and base="results", or take the controller out of service.',
    )
    _reported.update({id(own): own for own in found.values()})
