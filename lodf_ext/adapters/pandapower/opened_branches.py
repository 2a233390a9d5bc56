"""Which branches an outage only opens at one end, so that runpp keeps them charged from the other.

That holds for the lines at a lost bus. Unless `neglect_open_switch_branches` is set, it also holds behind an open
switch, which is how a winding of a trafo3w is taken off its bus. A transformer or winding at a lost bus is dropped
whole, with its iron losses, unless such a switch parts the two. `PandapowerFlow` passes this on to the AC kernels.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.ac.circuit import OpenEnds
from ...core.arrays import Ints, ints
from ..parts import Element, Member
from .branches import BUS_BUS_SWITCH, WINDING_TYPES
from .columns import flags
from .host import PandapowerHost


def branches_opened_by(
    host: PandapowerHost, net: Any, element: Element, members: Sequence[Member], *, stays_charged: bool
) -> OpenEnds:
    """Return the branches that the element's outage only opens, as {branch: (open at from end, open at to end)}.

    `members` are all that go out with it, `net` has the switches as they stand, and `stays_charged` says whether a
    branch does so behind an open switch. The placeholder branch of a rated switch that opens is open at both ends.
    """
    if element.type == "bus":
        branches = host.tables["line"].branches.ravel()
        if stays_charged:
            branches = np.append(branches, _branches_parted_from(host, net, element.row, members))
        return _ends_at_bus(host, branches, element.row)

    if element.type == "switch":
        placeholders = host.switchgear.rating_branch[host.switchgear.rows == element.row]
        open_ends = dict.fromkeys(placeholders.tolist(), (True, True))
        if stays_charged and net.switch["et"].iloc[element.row] != BUS_BUS_SWITCH:
            bus = host.buses.get_loc(net.switch["bus"].iloc[element.row])
            open_ends |= _ends_at_bus(host, host.tables["switch"].branches[element.row], bus)
        return open_ends

    if element.type in WINDING_TYPES and stays_charged:
        branch = int(host.tables[element.type].branches[element.row, 0])
        opens_at_from_end = element.type == "trafo3w_hv"  # the other windings start at the star point
        return {branch: (opens_at_from_end, not opens_at_from_end)}
    return {}


def _branches_parted_from(host: PandapowerHost, net: Any, bus: int, members: Sequence[Member]) -> Ints:
    """Return the branches that have an open switch at the bus, or get one from the `members` of the outage.

    Windings that the members open at another bus are included, but do not touch this one.
    """
    elements = [member for member in members if isinstance(member, Element)]
    is_open = ~flags(net, "switch", "closed", True)
    is_open[[element.row for element in elements if element.type == "switch"]] = True
    is_open &= (net.switch["bus"] == host.buses[bus]).to_numpy() & (net.switch["et"] != BUS_BUS_SWITCH).to_numpy()
    windings = [host.tables[item.type].branches[item.row, 0] for item in elements if item.type in WINDING_TYPES]
    return np.append(host.tables["switch"].branches[is_open, 0], ints(windings))


def _ends_at_bus(host: PandapowerHost, branches: Ints, bus: Any) -> OpenEnds:
    """For those of `branches` that touch the bus, return whether their from end and their to end is at it."""
    grid = host.grid
    touches_bus = (branches >= 0) & ((grid.from_bus[branches] == bus) | (grid.to_bus[branches] == bus))
    return {
        branch: (bool(grid.from_bus[branch] == bus), bool(grid.to_bus[branch] == bus))
        for branch in branches[touches_bus].tolist()
    }
