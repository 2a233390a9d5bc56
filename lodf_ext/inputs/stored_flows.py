"""Whether the flows that are stored on a network still fit it."""

import numpy as np

from ..adapters.parts import list_names
from ..core.arrays import Floats, Ints
from ..core.network.staleness import find_inconsistencies
from .model import PreparedNetwork


def misfit(model: PreparedNetwork, times: Ints, power: Floats, shift: Floats | None) -> str:
    """The signs that they do not, with the remedy; "" if there are none."""
    host, stored = model.host, model.host.stored_results(times, power)
    if host.reading.ignore_taps:  # the host has solved another grid
        stored = stored._replace(linear=np.zeros_like(stored.linear), phasors=None)
    untapped = host if stored.phasors is None else model.without_taps().host
    shifts = [None] if shift is None else [shift[: len(stored.sent)], None]
    found = find_inconsistencies(model.system, stored, power, shifts, untapped.grid.reactance)
    signs = [
        sign.format(list_names(names))
        for sign, names in (
            ("{} carried power but cannot now", host.branch_names(found.cut)),
            ("the power at bus {} does not balance", host.buses[found.unbalanced]),
            ("bus {} and another are joined but had different voltages", host.buses[found.joined]),
            ("the flow on {} does not follow from the reactances and phase shifts", host.branch_names(found.astray)),
        )
        if len(names)
    ]
    if not signs:
        return ""
    return f"The stored results seem not to fit the network: {'; '.join(signs)}. Run the power flow again."
