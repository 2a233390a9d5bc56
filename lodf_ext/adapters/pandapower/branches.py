"""Reads pandapower's lines, transformers, impedances and switches into the branches of the DC model.

`PandapowerHost` runs a `BranchReader` whenever it reads a net. A branch gets its two buses, its reactance x and its
phase shift, and is open or closed. It carries (angle_from - angle_to - shift) / x, so x is in rad per MW, which is per
unit on a base of 1 MVA:

    line             x = x_ohm_per_km * length_km / parallel / kV^2
    impedance        x = xft_pu / sn_mva
    bus-bus switch   x = z_ohm / sqrt(5) / kV^2, or an ideal coupler if z_ohm is 0
    transformer      as pandapower itself computes it, in `transformers.py`

kV is the nominal voltage of the from bus. A three-winding transformer becomes three branches, its windings, which meet
at an extra bus, its star point.
"""

from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Bools, Floats, Ints
from ...errors import NetworkError
from ..parts import GridBuilder, Switchgear, names_where
from .columns import flags, numbers
from .transformers import Windings, read_windings


class BranchType(NamedTuple):
    """Where pandapower keeps one type of branch, and what its columns call the two ends, as in `p_hv_mw`."""

    table: str  # the table of the elements
    from_end: str | None  # None at a star point, for which pandapower reports nothing
    to_end: str | None

    @property
    def result_table(self) -> str:
        return f"res_{self.table}"

    @property
    def ends(self) -> tuple[str | None, str | None]:
        return self.from_end, self.to_end


BRANCH_TYPES = {
    "line": BranchType(table="line", from_end="from", to_end="to"),
    "trafo": BranchType(table="trafo", from_end="hv", to_end="lv"),
    "trafo3w_hv": BranchType(table="trafo3w", from_end="hv", to_end=None),
    "trafo3w_mv": BranchType(table="trafo3w", from_end=None, to_end="mv"),
    "trafo3w_lv": BranchType(table="trafo3w", from_end=None, to_end="lv"),
    "impedance": BranchType(table="impedance", from_end="from", to_end="to"),
    "switch": BranchType(table="switch", from_end="from", to_end="to"),
}
# The sides of a three-winding transformer, and the branch types of its windings.
SIDES = ("hv", "mv", "lv")
WINDING_TYPES = tuple(f"trafo3w_{side}" for side in SIDES)
# The code in `net.switch.et` of a switch at the end of a branch, by that branch's table.
SWITCH_KINDS = {"line": "l", "trafo": "t", "trafo3w": "t3"}
# The code of a switch between two buses.
BUS_BUS_SWITCH = "b"
# rundcpp divides a switch's z_ohm into r and x with r = 2x.
_SWITCH_X_PER_Z = 1 / np.sqrt(5)


class BranchReader:
    """Adds all of a net's branches to the grid that `builder` is building. Constructing it does the work.

    With `ignore_taps`, each transformer has the reactance that it would have at a ratio of 1. Afterwards `bus_kv` holds
    the nominal voltage of each bus, star points included, and `switchgear` the rated switches in series with a branch.
    """

    def __init__(self, net: Any, builder: GridBuilder, *, ignore_taps: bool) -> None:
        self._net = net
        self._builder = builder
        self._ignore_taps = ignore_taps

        # Per bus. The star points are appended to both.
        self.bus_kv = numbers(net, "bus", "vn_kv")
        self._bus_in_service = flags(net, "bus", "in_service", True)

        # Per row of net.switch.
        self._switch_kind = net.switch["et"].to_numpy()
        self._switch_closed = flags(net, "switch", "closed", True)
        self._switch_element = net.switch["element"].to_numpy()
        self._switch_bus = self._bus_positions("switch", "bus")
        self._branch_of_switch = np.full(len(net.switch), -1)  # the branch that the switch opens; -1 for none

        with np.errstate(all="ignore"):
            self._add_lines()
            self._add_two_winding_transformers()
            self._add_three_winding_transformers()
            self._add_impedances()
            self._add_bus_bus_switches()
        self.switchgear = self._add_rated_switches()

    def _bus_positions(self, table: str, column: str) -> Ints:
        """Return the position in net.bus of each bus that the column names."""
        return self._builder.find_buses(table, self._net[table].index, self._net[table][column].to_numpy())

    def _add_lines(self) -> None:
        net = self._net
        from_bus = self._bus_positions("line", "from_bus")
        to_bus = self._bus_positions("line", "to_bus")
        circuits = numbers(net, "line", "parallel")
        x_ohm = numbers(net, "line", "x_ohm_per_km") * numbers(net, "line", "length_km") / circuits
        self._add_branches("line", from_bus, to_bus, x_ohm / self.bus_kv[from_bus] ** 2, circuits=circuits)

    def _add_two_winding_transformers(self) -> None:
        hv_bus = self._bus_positions("trafo", "hv_bus")
        lv_bus = self._bus_positions("trafo", "lv_bus")
        windings = self._read_windings("trafo", {"hv_bus": hv_bus, "lv_bus": lv_bus})
        circuits = numbers(self._net, "trafo", "parallel")
        self._add_branches("trafo", hv_bus, lv_bus, windings.reactance, shift=windings.shift, circuits=circuits)

    def _add_three_winding_transformers(self) -> None:
        """Add a star point for each, with windings from the hv bus to it, and from it to the mv and the lv bus."""
        buses = {f"{side}_bus": self._bus_positions("trafo3w", f"{side}_bus") for side in SIDES}
        hv_bus = buses["hv_bus"]
        count = len(hv_bus)
        star = self._builder.add_star_points(count)
        self.bus_kv = np.concatenate([self.bus_kv, self.bus_kv[hv_bus]])
        self._bus_in_service = np.concatenate([self._bus_in_service, np.ones(count, dtype=bool)])

        windings = self._read_windings("trafo3w", buses | {"star": star})
        reactance = windings.reactance.reshape(len(SIDES), count)
        shift = windings.shift.reshape(len(SIDES), count)
        ends_by_side = [(hv_bus, star), (star, buses["mv_bus"]), (star, buses["lv_bus"])]
        branches_by_side = [
            self._add_branches(WINDING_TYPES[side], from_bus, to_bus, reactance[side], shift=shift[side])
            for side, (from_bus, to_bus) in enumerate(ends_by_side)
        ]
        # The whole transformer is an element too, whose outage takes all three windings out.
        in_service = flags(self._net, "trafo3w", "in_service", True)
        self._builder.add_table("trafo3w", self._net.trafo3w.index, in_service, branches_by_side)

    def _read_windings(self, table: str, buses: dict[str, Ints]) -> Windings:
        if not len(self._net[table]):
            return Windings(reactance=np.zeros(0), shift=np.zeros(0))
        return read_windings(self._net, table, buses, self.bus_kv, ignore_taps=self._ignore_taps)

    def _add_impedances(self) -> None:
        reactance = numbers(self._net, "impedance", "xft_pu") / numbers(self._net, "impedance", "sn_mva")
        from_bus = self._bus_positions("impedance", "from_bus")
        to_bus = self._bus_positions("impedance", "to_bus")
        self._add_branches("impedance", from_bus, to_bus, reactance)

    def _add_branches(
        self,
        branch_type: str,
        from_bus: Ints,
        to_bus: Ints,
        reactance: Floats,
        *,
        shift: Floats | float = 0.0,
        circuits: Floats | float = 1.0,
    ) -> Ints:
        """Add one branch for each row of the type's table, and return their positions in the grid.

        A branch is closed if it and both of its buses are in service, and none of its switches is open.
        """
        table = BRANCH_TYPES[branch_type].table
        switches, rows = self._switches_on(table)
        if table == "trafo3w" and len(switches):
            # A switch opens only the winding at whose bus it stands.
            terminal_bus = from_bus if branch_type == "trafo3w_hv" else to_bus
            on_this_winding = self._switch_bus[switches] == terminal_bus[rows]
            switches = switches[on_this_winding]
            rows = rows[on_this_winding]

        in_service = flags(self._net, table, "in_service", True)
        closed = in_service & self._bus_in_service[from_bus] & self._bus_in_service[to_bus]
        closed[rows[~self._switch_closed[switches]]] = False
        # An infinite reactance comes from a division by zero, which the host refuses too.
        reactance = np.where(np.isinf(reactance), np.nan, reactance)

        branches = self._builder.add_branches(from_bus, to_bus, reactance, closed, shift=shift, circuits=circuits)
        self._branch_of_switch[switches] = branches[rows]
        self._builder.add_table(branch_type, self._net[table].index, in_service, [branches], metered=True)
        return branches

    def _switches_on(self, table: str) -> tuple[Ints, Ints]:
        """Return the rows of net.switch that sit on the table's elements, and for each the row of its element."""
        switches = np.flatnonzero(self._switch_kind == SWITCH_KINDS.get(table, ""))
        labels = self._net[table].index
        if not len(switches) or not labels.is_unique:  # `add_table` refuses labels that are not unique
            return switches[:0], switches[:0]
        rows = labels.get_indexer(self._switch_element[switches])
        element_exists = rows >= 0
        open_on_nothing = ~element_exists & ~self._switch_closed[switches]
        if open_on_nothing.any():
            names = names_where("switch", self._net.switch.index, switches[open_on_nothing])
            raise NetworkError(f"{names}: open on a {table} that does not exist. Remove the switch.")
        return switches[element_exists], rows[element_exists]

    def _add_bus_bus_switches(self) -> None:
        """Add a branch for each switch between two buses, and then the table of all switches."""
        labels = self._net.switch.index
        is_bus_bus = self._switch_kind == BUS_BUS_SWITCH
        from_bus = self._switch_bus[is_bus_bus]
        to_bus = self._builder.find_buses("switch", labels[is_bus_bus], self._switch_element[is_bus_bus])
        z_ohm = numbers(self._net, "switch", "z_ohm", 0.0)
        is_ideal: Bools = z_ohm[is_bus_bus] <= 0
        closed = self._switch_closed[is_bus_bus] & self._bus_in_service[from_bus] & self._bus_in_service[to_bus]

        for is_faulty, fault in (
            (
                is_ideal & (self.bus_kv[from_bus] != self.bus_kv[to_bus]),
                "closed between buses of different vn_kv. Correct vn_kv",
            ),
            (np.isnan(z_ohm[is_bus_bus]), "z_ohm is NaN. Set it to 0 for an ideal switch"),
        ):
            if (is_faulty & closed).any():
                raise NetworkError(f"{names_where('switch', labels[is_bus_bus], is_faulty & closed)}: {fault}.")

        reactance = z_ohm[is_bus_bus] * _SWITCH_X_PER_Z / self.bus_kv[from_bus] ** 2
        branches = self._builder.add_branches(from_bus, to_bus, reactance, closed, ideal=is_ideal)
        self._branch_of_switch[is_bus_bus] = branches
        # pandapower reports a flow only for a bus-bus switch that has an impedance.
        has_flow = is_bus_bus & (z_ohm > 0)
        self._builder.add_table("switch", labels, self._switch_closed, [self._branch_of_switch], metered=has_flow)

    def _add_rated_switches(self) -> Switchgear:
        """Find the switches on lines and transformers that have a rated current `in_ka`.

        Ratings are held by branch, so each gets a placeholder: an open branch from the switch's bus to itself.
        """
        rated_ka = numbers(self._net, "switch", "in_ka", np.nan)
        is_on_branch = (self._switch_kind != BUS_BUS_SWITCH) & (self._branch_of_switch >= 0)
        rows = np.flatnonzero(is_on_branch & (rated_ka > 0) & (rated_ka < np.inf))
        bus = self._switch_bus[rows]
        placeholders = self._builder.add_branches(bus, bus, reactance=1.0, closed=False)
        return Switchgear(
            labels=self._net.switch.index[rows],
            rows=rows,
            branch=self._branch_of_switch[rows],
            rating_branch=placeholders,
        )
