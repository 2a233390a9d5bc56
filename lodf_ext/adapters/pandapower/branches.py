"""pandapower's branches: their reactances, and the switches that open them."""

from typing import Any

import numpy as np

from ...core.arrays import Bools, Floats, Ints
from ...errors import NetworkError
from ..parts import GridBuilder, Switchgear, names_where
from .columns import flags, numbers
from .transformers import windings

SIDES = ("hv", "mv", "lv")
SWITCH_KINDS = {"line": "l", "trafo": "t", "trafo3w": "t3"}
# For each branch type: its result table and column, and the sign that makes that a from-end flow.
RESULTS = {
    "line": ("res_line", "p_from_mw", 1),
    "trafo": ("res_trafo", "p_hv_mw", 1),
    "trafo3w_hv": ("res_trafo3w", "p_hv_mw", 1),
    "trafo3w_mv": ("res_trafo3w", "p_mv_mw", -1),
    "trafo3w_lv": ("res_trafo3w", "p_lv_mw", -1),
    "impedance": ("res_impedance", "p_from_mw", 1),
    "switch": ("res_switch", "p_from_mw", 1),
}
# rundcpp splits a switch's z_ohm with r = 2x.
_SWITCH_X_PER_Z = 1 / np.sqrt(5)


class BranchReader:
    """Adds every branch table to `parts`. `kv` ends up with the star points too."""

    def __init__(self, net: Any, parts: GridBuilder, *, ignore_taps: bool) -> None:
        self.net, self.parts, self.ignore_taps = net, parts, ignore_taps
        self.kv = numbers(net, "bus", "vn_kv")
        self.bus_on = flags(net, "bus", "in_service", True)
        self.switch_kind = net.switch["et"].to_numpy()
        self.switch_closed = flags(net, "switch", "closed", True)
        self.switch_element = net.switch["element"].to_numpy()
        self.switch_bus = self._buses("switch", "bus")
        self.switched = np.full(len(net.switch), -1)  # the branch that each switch opens
        with np.errstate(all="ignore"):
            self._lines()
            self._trafos()
            self._three_windings()
            self._impedances()
            self._switches()
        self.switchgear = self._switchgear()

    def _buses(self, table: str, column: str) -> Ints:
        return self.parts.find_buses(table, self.net[table].index, self.net[table][column].to_numpy())

    def _add(self, table: str, start: Ints, end: Ints, reactance: Floats, *, leg: str = "", **more: Any) -> Ints:
        labels, on = self.net[table].index, flags(self.net, table, "in_service", True)
        switches, rows = self._switches_on(table, end if leg in ("mv", "lv") else start if leg else None)
        closed = on & self.bus_on[start] & self.bus_on[end]
        closed[rows[~self.switch_closed[switches]]] = False
        # An infinite reactance comes from a division by zero, which the host refuses too.
        branches = self.parts.add_branches(start, end, np.where(np.isinf(reactance), np.nan, reactance), closed, **more)
        self.switched[switches] = branches[rows]
        self.parts.add_table(f"{table}_{leg}" if leg else table, labels, on, [branches], metered=True)
        return branches

    def _switches_on(self, table: str, at_bus: Ints | None) -> tuple[Ints, Ints]:
        """The switches on a table's elements, and the rows that they sit on."""
        switches = np.flatnonzero(self.switch_kind == SWITCH_KINDS.get(table, ""))
        if not len(switches) or not self.net[table].index.is_unique:
            return switches[:0], switches[:0]
        rows = self.net[table].index.get_indexer(self.switch_element[switches])
        dangling = (rows < 0) & ~self.switch_closed[switches]
        if dangling.any():
            names = names_where("switch", self.net.switch.index, switches[dangling])
            raise NetworkError(f"{names}: open on a {table} that does not exist. Remove the switch.")
        switches, rows = switches[rows >= 0], rows[rows >= 0]
        here = slice(None) if at_bus is None else self.switch_bus[switches] == at_bus[rows]
        return switches[here], rows[here]

    def _lines(self) -> None:
        net, start, end = self.net, self._buses("line", "from_bus"), self._buses("line", "to_bus")
        circuits = numbers(net, "line", "parallel")
        ohm = numbers(net, "line", "x_ohm_per_km") * numbers(net, "line", "length_km") / circuits
        self._add("line", start, end, ohm / self.kv[start] ** 2, circuits=circuits)

    def _windings(self, table: str, buses: dict[str, Ints]) -> tuple[Floats, Floats]:
        if not len(self.net[table]):
            return np.zeros(0), np.zeros(0)
        reactance, ratio, shift = windings(self.net, table, buses, self.kv)
        return reactance if self.ignore_taps else reactance * ratio, shift

    def _trafos(self) -> None:
        buses = {column: self._buses("trafo", column) for column in ("hv_bus", "lv_bus")}
        reactance, shift = self._windings("trafo", buses)
        circuits = numbers(self.net, "trafo", "parallel")
        self._add("trafo", buses["hv_bus"], buses["lv_bus"], reactance, shift=shift, circuits=circuits)

    def _three_windings(self) -> None:
        buses = {f"{side}_bus": self._buses("trafo3w", f"{side}_bus") for side in SIDES}
        hv, mv, lv = buses.values()
        star = self.parts.add_star_points(len(hv))
        self.kv = np.concatenate([self.kv, self.kv[hv]])
        self.bus_on = np.concatenate([self.bus_on, np.ones(len(hv), dtype=bool)])
        reactance, shift = (values.reshape(3, len(hv)) for values in self._windings("trafo3w", buses | {"star": star}))
        legs = [
            self._add("trafo3w", start, end, reactance[number], leg=SIDES[number], shift=shift[number])
            for number, (start, end) in enumerate([(hv, star), (star, mv), (star, lv)])
        ]
        self.parts.add_table("trafo3w", self.net.trafo3w.index, flags(self.net, "trafo3w", "in_service", True), legs)

    def _impedances(self) -> None:
        reactance = numbers(self.net, "impedance", "xft_pu") / numbers(self.net, "impedance", "sn_mva")
        self._add("impedance", self._buses("impedance", "from_bus"), self._buses("impedance", "to_bus"), reactance)

    def _switches(self) -> None:
        labels, couples = self.net.switch.index, self.switch_kind == "b"
        start = self.switch_bus[couples]
        end = self.parts.find_buses("switch", labels[couples], self.switch_element[couples])
        ohm = numbers(self.net, "switch", "z_ohm", 0.0)
        ideal: Bools = ohm[couples] <= 0
        closed = self.switch_closed[couples] & self.bus_on[start] & self.bus_on[end]
        for problem, fault in (
            (ideal & (self.kv[start] != self.kv[end]), "closed between buses of different vn_kv. Correct vn_kv"),
            (np.isnan(ohm[couples]), "z_ohm is NaN. Set it to 0 for an ideal switch"),
        ):
            if (problem & closed).any():
                raise NetworkError(f"{names_where('switch', labels[couples], problem & closed)}: {fault}.")
        reactance = ohm[couples] * _SWITCH_X_PER_Z / self.kv[start] ** 2
        self.switched[couples] = self.parts.add_branches(start, end, reactance, closed, ideal=ideal)
        self.parts.add_table("switch", labels, self.switch_closed, [self.switched], metered=couples & (ohm > 0))

    def _switchgear(self) -> Switchgear:
        amperes = numbers(self.net, "switch", "in_ka", np.nan)
        rows = np.flatnonzero((self.switch_kind != "b") & (self.switched >= 0) & (amperes > 0) & (amperes < np.inf))
        bus = self.switch_bus[rows]
        place = self.parts.add_branches(bus, bus, 1.0, False)
        return Switchgear(self.net.switch.index[rows], rows, self.switched[rows], place)
