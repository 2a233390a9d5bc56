"""A register of the rows that have been added to the host's model, so that they can be found again and tightened."""

from typing import Any

import numpy as np

from ..arrays import Bools, Ints, floats, ints
from ..lp.program import Affine
from .model import DispatchModel


class AddedRows:
    """Each row has an integer key that says which constraint it stands for. Several rows may share a key."""

    def __init__(self, model: DispatchModel) -> None:
        self._model = model
        self._keys = ints()
        self._upper = floats()  # the right-hand sides as they were added
        self.rows = ints()  # their numbers in the program
        self.margin_mw = floats()  # by how much each has been tightened

    def __len__(self) -> int:
        return len(self.rows)

    def contains(self, keys: Ints) -> Bools:
        return np.isin(keys, self._keys)

    def add(self, keys: Ints, flows: Any, power: Any, snapshot: Ints, rest: Affine) -> None:
        """Add a row for each key, by `DispatchModel.constrain`."""
        rows, upper = self._model.constrain(flows, power, snapshot, rest)
        self._keys = np.append(self._keys, keys)
        self._upper = np.append(self._upper, upper)
        self.rows = np.append(self.rows, rows)
        self.margin_mw = np.append(self.margin_mw, np.zeros(len(rows)))

    def tighten(self, keys: Ints, excess_mw: float) -> None:
        """Lower the bounds of rows that the solution exceeds by `excess_mw`.

        Solvers meet a row only to their tolerance, and some round what they report. The margin at least doubles with
        each call, so that few rounds are needed.
        """
        chosen = np.isin(self._keys, keys)
        self.margin_mw[chosen] = 2 * (self.margin_mw[chosen] + excess_mw)
        self._model.program.set_upper(self.rows[chosen], (self._upper - self.margin_mw)[chosen])

    def restore_bounds(self) -> None:
        """Give the tightened rows their first bounds again."""
        tightened = self.margin_mw > 0
        self._model.program.set_upper(self.rows[tightened], self._upper[tightened])
