"""A case's matrices, checked, and what MATPOWER's manual derives from them."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Bools, Floats, Ints, ints
from ...errors import InputError
from . import columns as c

# For each matrix: the columns that it needs, and those that must be finite.
MATRICES = {
    "bus": (13, [c.BUS_I, c.BUS_TYPE, c.PD, c.QD, c.GS, c.BS, c.VA, c.BASE_KV]),
    "gen": (10, [c.GEN_BUS, c.PG, c.QG, c.VG, c.GEN_STATUS]),
    "branch": (11, [c.F_BUS, c.T_BUS, c.BR_R, c.BR_X, c.BR_B, c.TAP, c.SHIFT, c.BR_STATUS]),
    "dcline": (17, [c.F_BUS, c.T_BUS, c.DC_STATUS, c.DC_PF, c.DC_VF, c.DC_VT, c.LOSS0, c.LOSS1]),
    "gencost": (4, [c.MODEL, c.NCOST]),
    "dclinecost": (4, [c.MODEL, c.NCOST]),
}
NAMES = ("bus_name", "gen_name", "branch_name")
DC_GRIDS = ("dcconv", "convdc")  # the converters of MatACDC and PowerModelsACDC
FIELDS = ("baseMVA", *MATRICES, *NAMES, *DC_GRIDS)


class Case:
    """`place` gives the file and line of a field's row, for messages."""

    def __init__(self, fields: Mapping[str, Any], place: Callable[[str, int], str]) -> None:
        self._fields, self.place = fields, place
        for name in ("baseMVA", "bus", "gen", "branch"):
            if name not in fields:
                raise InputError(f"{place(name, 0)}: the case has no {name}. Give a MATPOWER case file.")
        for name in DC_GRIDS:
            if name in fields and (isinstance(fields[name], list) or np.size(fields[name])):
                raise InputError(
                    f"{place(name, 0)}: {name} holds the converters of a DC grid, which is not modelled. "
                    "Stand in for it with dcline rows or fixed injections."
                )
        base = fields["baseMVA"]
        if not (isinstance(base, np.ndarray) and base.size == 1 and 0 < base.item() < np.inf):
            raise InputError(f"{place('baseMVA', 0)}: baseMVA must be one positive number.")
        self.base_mva = float(base.item())
        self.bus, self.gen, self.branch, self.dcline, self.gencost, self.dclinecost = map(self._matrix, MATRICES)
        numbers = self.bus[:, c.BUS_I]
        self.refuse("bus", (numbers % 1 != 0) | (numbers < 1) | (numbers >= 2**31), "needs a whole number from 1")
        self.numbers = pd.Index(numbers.astype(np.int64))
        self.refuse("bus", self.numbers.duplicated(), "has the number of an earlier bus")
        self.refuse("bus", ~np.isin(self.bus[:, c.BUS_TYPE], [1, 2, 3, 4]), "needs a type from 1 to 4")
        self.refuse("bus", self.bus[:, c.BASE_KV] < 0, "has a negative baseKV")
        self.refuse("branch", ~np.isin(self.branch[:, c.BR_STATUS], [0, 1]), "needs a status of 0 or 1")
        self.refuse("branch", (self.branch[:, c.RATE_A : c.TAP + 1] < 0).any(axis=1), "has a negative rating or ratio")
        self.refuse("dcline", self.dcline[:, c.LOSS1] >= 1, "loses all that it carries")
        self.gen_bus = self._buses("gen", c.GEN_BUS)
        self.start, self.end = self._buses("branch", c.F_BUS), self._buses("branch", c.T_BUS)
        self.dc_start, self.dc_end = self._buses("dcline", c.F_BUS), self._buses("dcline", c.T_BUS)
        self.bus_on: Bools = self.bus[:, c.BUS_TYPE] != c.ISOLATED
        self.gen_on = (self.gen[:, c.GEN_STATUS] > 0) & self.bus_on[self.gen_bus]
        self.branch_on = (self.branch[:, c.BR_STATUS] > 0) & self.bus_on[self.start] & self.bus_on[self.end]
        self.dcline_on = (self.dcline[:, c.DC_STATUS] > 0) & self.bus_on[self.dc_start] & self.bus_on[self.dc_end]
        self.ratio = np.where(self.branch[:, c.TAP] == 0, 1.0, self.branch[:, c.TAP])

    def refuse(self, name: str, faulty: Any, fault: str) -> None:
        if faulty.any():
            row = int(faulty.argmax())
            raise InputError(f"{self.place(name, row)}: row {row + 1} of {name} {fault}. Correct that row.")

    def _matrix(self, name: str) -> Floats:
        width, finite = MATRICES[name]
        matrix = self._fields.get(name, np.zeros((0, 0)))
        if not isinstance(matrix, np.ndarray) or (matrix.shape[1] < width and (matrix.size or name == "bus")):
            raise InputError(f"{self.place(name, 0)}: {name} must be a matrix of numbers with {width} columns or more.")
        matrix = matrix if matrix.size else np.zeros((0, width))
        self.refuse(name, ~np.isfinite(matrix[:, finite]).all(axis=1), "has NaN or Inf where a number is needed")
        return matrix

    def _buses(self, name: str, column: int) -> Ints:
        rows = ints(self.numbers.get_indexer(getattr(self, name)[:, column]))
        self.refuse(name, rows < 0, "names a bus that the case does not have")
        return rows

    def names(self, name: str) -> Any:
        """One for each row of that matrix; None where the file has none."""
        given, count = self._fields.get(f"{name}_name"), len(getattr(self, name))
        if not isinstance(given, list) or len(given) != count:
            return np.full(count, None)
        return np.array([(text.strip() or None) if isinstance(text, str) else None for text in given], dtype=object)

    @cached_property
    def held_voltage(self) -> Floats:
        """Per bus: the set point of the last unit that runs there, or NaN. A DC line's ends count as units."""
        held, on = np.full(len(self.bus), np.nan), self.dcline_on
        held[self.gen_bus[self.gen_on]] = self.gen[self.gen_on, c.VG]
        held[self.bus[:, c.BUS_TYPE] == c.PQ] = np.nan
        held[self.dc_start[on]], held[self.dc_end[on]] = self.dcline[on, c.DC_VF], self.dcline[on, c.DC_VT]
        return held

    @cached_property
    def slacks(self) -> Ints:
        """The reference buses at which a unit runs, else the first PV bus at which one does."""
        held = ~np.isnan(self.held_voltage)
        if not held.any():
            raise InputError(
                f"{self.place('gen', 0)}: no unit runs at a reference or PV bus, so the case has no slack. "
                "Put one in service."
            )
        references = np.flatnonzero(held & (self.bus[:, c.BUS_TYPE] == c.REF))
        return references if len(references) else np.flatnonzero(held)[:1]

    @cached_property
    def injection(self) -> Floats:
        """Per bus: MW, in the DC model."""
        mw, sent = -self.bus[:, c.PD] - self.bus[:, c.GS], self.dcline[:, c.DC_PF]
        arriving = sent * (1 - self.dcline[:, c.LOSS1]) - self.dcline[:, c.LOSS0]
        np.add.at(mw, self.gen_bus, self.gen[:, c.PG] * self.gen_on)
        np.add.at(mw, self.dc_start, -sent * self.dcline_on)
        np.add.at(mw, self.dc_end, arriving * self.dcline_on)
        return mw
