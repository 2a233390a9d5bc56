"""Opening branches and splitting buses of a grid without a host. It has no shifters, and no limits for its units."""

import numpy as np

from ...core.arrays import Floats
from ..controls import Controls, Edits
from .arrays import Arrays, split_bus


class ArraysControls(Controls):
    def why_no_redispatch(self) -> str:
        return "from_arrays knows no generators"

    def apply(self, edits: Edits) -> Arrays:
        net: Arrays = self.host.net
        reactance: Floats = net.reactance.copy()
        reactance[[item.row for item in edits.opened]] = np.inf
        net = net._replace(reactance=reactance)
        for split in edits.splits:
            net = split_bus(net, split)
        return net
