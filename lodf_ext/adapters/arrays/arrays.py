"""The network of `from_arrays`: a grid as plain arrays. It is to `ArraysHost` what a net is to pandapower's adapter.

Its element types are "bus", "branch" and "injection". Each bus has one injection, in the row of the same number.
"""

from collections.abc import Hashable
from itertools import count
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Floats, Ints
from ..parts import Element, SplitRows


class Arrays(NamedTuple):
    """A DC grid. Buses are referred to by their position in `buses`."""

    buses: pd.Index  # their labels
    from_bus: Ints  # per branch: its from bus
    to_bus: Ints  # per branch: its to bus
    reactance: Floats  # per branch, in any one unit; inf for an open branch
    slacks: Ints  # the slack buses
    injection: Floats  # per bus: MW, with generation positive
    rating: Floats  # per branch: MW; 0 or inf for none


def split_bus(net: Arrays, split: SplitRows) -> Arrays:
    """Return the grid with one more bus, to which the split's branches and injection have moved. A slack stays put."""
    new_bus = len(net.buses)
    moved_branches = [element.row for element in split.moved if element.type == "branch"]
    is_moved = np.isin(np.arange(len(net.from_bus)), moved_branches)
    injection = np.append(net.injection, 0.0)
    if Element("injection", split.bus) in split.moved:
        injection[new_bus] = injection[split.bus]
        injection[split.bus] = 0.0
    return net._replace(
        buses=net.buses.append(pd.Index([_label_of_new_half(net.buses, split.bus)])),
        from_bus=np.where(is_moved & (net.from_bus == split.bus), new_bus, net.from_bus),
        to_bus=np.where(is_moved & (net.to_bus == split.bus), new_bus, net.to_bus),
        injection=injection,
    )


def _label_of_new_half(buses: pd.Index, bus: int) -> Hashable:
    """Return an unused label: the next integer if the labels are integers, else "A (2)", "A (3)" ... for bus "A"."""
    has_integer_labels = buses.dtype.kind in "iu"
    proposals = count(buses.max() + 1) if has_integer_labels else (f"{buses[bus]} ({number})" for number in count(2))
    return next(label for label in proposals if label not in buses)
