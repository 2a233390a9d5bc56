"""Rows that have been added to the problem, so that they can be found again and tightened."""

from typing import Any

import numpy as np

from ...adapters.optimiser import Optimiser
from ...adapters.program import Affine
from ...core.arrays import Ints, floats, ints


class AddedRows:
    """Each row has a whole number as its key; several may share one."""

    def __init__(self, optimiser: Optimiser) -> None:
        self._optimiser = optimiser
        self.keys, self.rows = ints(), ints()
        self._upper, self.margin = floats(), floats()

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, keys: Ints, flows: Any, power: Any, column: Ints, rest: Affine) -> None:
        rows, upper = self._optimiser.hold(flows, power, column, rest)
        self.keys, self.rows = np.append(self.keys, keys), np.append(self.rows, rows)
        self._upper, self.margin = np.append(self._upper, upper), np.append(self.margin, np.zeros(len(rows)))

    def back_off(self, keys: Ints, mw: float) -> None:
        """Solvers meet a row only to their tolerance, and some round what they report. Aim further inside."""
        which = np.isin(self.keys, keys)
        self.margin[which] = 2 * (self.margin[which] + mw)
        self._optimiser.program.set_upper(self.rows[which], (self._upper - self.margin)[which])

    def drop_margins(self) -> None:
        which = self.margin > 0
        self._optimiser.program.set_upper(self.rows[which], self._upper[which])
