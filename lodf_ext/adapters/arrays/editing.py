"""A grid of plain arrays with a bus really split."""

from itertools import count
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..parts import Element, SplitRows

if TYPE_CHECKING:
    from .host import Arrays


def split_bus(net: "Arrays", split: SplitRows) -> "Arrays":
    """With one more bus, to which the branches and the injection have moved. A slack stays."""
    buses, injection = net.buses, np.append(net.injection, 0.0)
    moved = np.isin(np.arange(len(net.start)), [item.row for item in split.moved if item.type == "branch"])
    start, end = (np.where(moved & (at == split.bus), len(buses), at) for at in (net.start, net.end))
    if Element("injection", split.bus) in split.moved:
        injection[[split.bus, -1]] = injection[[-1, split.bus]]
    names = count(buses.max() + 1) if buses.dtype.kind in "iu" else (f"{buses[split.bus]} ({k})" for k in count(2))
    new = pd.Index([next(name for name in names if name not in buses)])
    return net._replace(buses=buses.append(new), start=start, end=end, injection=injection)
