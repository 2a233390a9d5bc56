"""The network of `from_arrays`: a grid as plain arrays."""

from itertools import count
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Floats, Ints
from ..parts import Element, SplitRows


class Arrays(NamedTuple):
    """Buses are referred to by their position in `buses`."""

    buses: pd.Index
    start: Ints  # per branch: its from bus
    end: Ints
    reactance: Floats  # inf for an open branch
    slacks: Ints
    injection: Floats  # MW per bus
    rating: Floats  # MW per branch


def split_bus(net: Arrays, split: SplitRows) -> Arrays:
    """The grid with one more bus, to which the listed branches and injection have moved. A slack stays where it is."""
    buses = net.buses
    new_bus = len(buses)
    is_moved = np.isin(np.arange(len(net.start)), [item.row for item in split.moved if item.type == "branch"])
    injection = np.append(net.injection, 0.0)
    if Element("injection", split.bus) in split.moved:
        injection[new_bus] = injection[split.bus]
        injection[split.bus] = 0.0
    names = count(buses.max() + 1) if buses.dtype.kind in "iu" else (f"{buses[split.bus]} ({k})" for k in count(2))
    free_name = next(name for name in names if name not in buses)
    return net._replace(
        buses=buses.append(pd.Index([free_name])),
        start=np.where(is_moved & (net.start == split.bus), new_bus, net.start),
        end=np.where(is_moved & (net.end == split.bus), new_bus, net.end),
        injection=injection,
    )
