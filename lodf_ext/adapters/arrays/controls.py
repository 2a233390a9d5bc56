"""Applies the actions that `remedies` finds to a grid from `from_arrays`."""

import numpy as np

from ...core.arrays import Floats
from ..controls import Controls, Edits
from .arrays import Arrays, split_bus


class ArraysControls(Controls):
    """Opens branches and splits buses. Such a grid has no phase shifters, and no limits for a redispatch."""

    def why_no_redispatch(self) -> str:
        return "from_arrays knows no generators"

    def apply(self, edits: Edits) -> Arrays:
        """Return new arrays, in which the opened branches have an infinite reactance and the buses are split."""
        net: Arrays = self.host.net
        reactance: Floats = net.reactance.copy()
        reactance[[branch.row for branch in edits.opened]] = np.inf
        net = net._replace(reactance=reactance)
        for split in edits.splits:
            net = split_bus(net, split)
        return net
