"""pypowsybl's tables of a .raw file, with the file's own bus numbers and ids, for `raw.py` and `three_windings.py`.

pypowsybl packs those into its own ids: "B101" is a bus, "B101-G1 " a generator, and "L-101-103-A " a line. It calls the
ends of a branch 1 and 2, and a transformer's ratio `rho` and its phase shift `alpha`, in radians. MATPOWER's ratio is
1 / rho, and its shift is -alpha. Values are in per unit of `BASE_MVA`, unless a column's name gives another unit.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pypowsybl import loadflow

from ...core.arrays import Floats, Ints
from ...core.network.three_phase import apparent_power_mva
from ...errors import InputError

BASE_MVA = 100.0  # of pypowsybl's per unit
_PERMANENT_LIMIT = -1  # the `acceptable_duration` of a limit that holds without end
# pypowsybl holds a rating as a current, and a ratio as its inverse. Rounding removes the error of converting them back.
_RATING_DECIMALS = 9
_RATIO_DECIMALS = 14


class _Converter(NamedTuple):
    """The station at one end of a DC line."""

    bus: int  # its number
    drawn_mw: float  # from the AC grid; negative at the receiving end


class _DcLine(NamedTuple):
    """A row of `RawTables.dclines`."""

    from_bus: int  # the number of the bus that sends
    to_bus: int
    in_service: bool
    sent_mw: float
    loss_mw: float
    max_mw: float


def bus_numbers_of(bus_ids: Any) -> Ints:
    """Return the number in each of pypowsybl's bus ids, such as 101 for "B101"."""
    return np.array([int(bus_id[1:]) for bus_id in bus_ids], dtype=np.int64)


def circuits_of(table: pd.DataFrame, n_buses: int) -> list[str]:
    """Return the circuit in the id of each row, which follows its bus numbers: A in "L-101-103-A "."""
    return [branch_id.split("-", n_buses + 1)[-1].strip() for branch_id in table.index]


class RawTables:
    """The tables of a pypowsybl network. The constructor switches that network to per unit and solves its DC flow.

    Buses are given by their numbers. The tables keep pypowsybl's columns, such as the DC flow `p1`, and have ours too.

    Attributes
    ----------
    buses
        Indexed by bus number, with the nominal `kv` and the voltages that the file states.
    generators
        With `bus` and `file_id`.
    branches
        The lines and then the two-winding transformers, with `from_bus`, `to_bus`, `circuit`, `in_service` and
        `rating_mva`; MATPOWER's `r`, `x`, `b`, `ratio` and `shift_degree`; and `b_from` and `b_to`, the further
        susceptance at each end.
    three_winding_transformers
        As pypowsybl gives them.
    dclines
        The two-terminal DC lines, with the fields of `_DcLine` as columns.
    slack_buses
        The swing bus of each island in which a generator runs at one.
    connected_buses
        The buses, with repetitions, of all branches in service and all three-winding transformers.
    """

    def __init__(self, path: Path, network: Any) -> None:
        self.network = network
        self._limit_amps = self._read_current_limits()  # before the switch to per unit
        network.per_unit = True
        self.buses = self._read_buses()  # before the flow overwrites the file's voltages
        swing_bus_ids = self._solve_dc_flow()

        self.generators = self._read_units("generators", id_prefix="G")
        running = self.generators[self.generators["connected"]]
        at_swing_bus = running[running["bus_id"].isin(swing_bus_ids)]
        self.slack_buses = at_swing_bus.groupby("bus_id")["bus"].first().to_numpy()
        if not len(self.slack_buses):
            raise InputError(f"{path} has no swing bus at which a machine runs. Give a generator's bus the type 3.")

        lines = self._read_lines()
        transformers = self._read_transformers()
        filled_tables = [table for table in (lines, transformers) if len(table)]
        self.branches = pd.concat(filled_tables or [lines])
        self.three_winding_transformers = self._table("3_windings_transformers")
        self.dclines = self._read_dclines()

        branch_ends = [self.branches[end][self.branches["in_service"]] for end in ("from_bus", "to_bus")]
        self.connected_buses = np.concatenate(branch_ends + self.winding_buses())

    def loads(self) -> pd.DataFrame:
        """Return the loads, with `bus` and `file_id`."""
        return self._read_units("loads", id_prefix="L")

    def shunts(self) -> pd.DataFrame:
        """Return the shunts, with `bus` and `file_id`. pypowsybl's id has SH for a fixed one, and SwSH if switched."""
        return self._read_units("shunt_compensators", id_prefix="S(?:wS)?H")

    def winding_buses(self) -> list[Ints]:
        """Return the buses of the three-winding transformers, as one array for each of the windings 1, 2 and 3."""
        return [bus_numbers_of(self.three_winding_transformers[f"bus_breaker_bus{winding}_id"]) for winding in "123"]

    def file_voltage_pu(self, buses: Any) -> Floats:
        """Return the voltage magnitude that the file states for these buses, or 1 where it states none."""
        return self.buses["v_mag"].where(self.buses["v_mag"] > 0, 1.0).loc[buses].to_numpy()

    def rating_mva(self, table: pd.DataFrame, side: str, buses: Any) -> Floats:
        """Return the rating of each row at its side "ONE", "TWO" or "THREE", which is at `buses`. 0 means none."""
        limit_ka = np.array([self._limit_amps.get((side, branch_id), 0.0) for branch_id in table.index]) / 1000
        return apparent_power_mva(self.buses["kv"].loc[buses].to_numpy(), limit_ka).round(_RATING_DECIMALS)

    def _table(self, name: str) -> pd.DataFrame:
        return getattr(self.network, f"get_{name}")(all_attributes=True)

    def _read_current_limits(self) -> dict[tuple[str, str], float]:
        """Return the lowest permanent limit in A, by side and branch id."""
        limits = self.network.get_operational_limits().reset_index()
        permanent = limits[limits["acceptable_duration"] == _PERMANENT_LIMIT]
        return permanent.groupby(["side", "element_id"])["value"].min().to_dict()

    def _read_buses(self) -> pd.DataFrame:
        buses = self.network.get_bus_breaker_view_buses()
        buses["kv"] = buses["voltage_level_id"].map(self.network.get_voltage_levels()["nominal_v"])
        return buses.set_axis(bus_numbers_of(buses.index))

    def _solve_dc_flow(self) -> set[str]:
        """Solve every island with a single slack. Return the `bus_id` of each slack that the file calls a swing bus."""
        swing_bus_ids = set(self.network.get_extensions("slackTerminal")["bus_id"])
        options = loadflow.Parameters(
            distributed_slack=False,
            write_slack_bus=False,
            component_mode=loadflow.ComponentMode.ALL_CONNECTED,
        )
        islands = loadflow.run_dc(self.network, options)
        return swing_bus_ids & {slack.id for island in islands for slack in island.slack_bus_results}

    def _read_units(self, name: str, id_prefix: str) -> pd.DataFrame:
        """Return a table of units. `id_prefix` matches what precedes the file's id, such as G in "B1-G2"."""
        table = self._table(name)
        file_ids = table.index.astype(str).str.replace(rf"^B\d+-{id_prefix}", "", regex=True).str.strip()
        return table.assign(bus=bus_numbers_of(table["bus_breaker_bus_id"]), file_id=file_ids)

    def _read_branches(self, name: str) -> pd.DataFrame:
        """Return a table of branches, with those of our columns that lines and transformers get in the same way."""
        table = self._table(name)
        from_bus = bus_numbers_of(table["bus_breaker_bus1_id"])
        return table.assign(
            from_bus=from_bus,
            to_bus=bus_numbers_of(table["bus_breaker_bus2_id"]),
            in_service=table["connected1"] & table["connected2"],
            circuit=circuits_of(table, n_buses=2),
            rating_mva=self.rating_mva(table, "ONE", from_bus),
            name=[branch_name.strip() for branch_name in table["name"]],
        )

    def _read_lines(self) -> pd.DataFrame:
        lines = self._read_branches("lines")
        # Charging is the same at both ends. What differs between them is a shunt, mostly a reactor.
        half_charging = np.maximum(lines["b1"], lines["b2"])
        return lines.assign(
            b=2 * half_charging,
            b_from=lines["b1"] - half_charging,
            b_to=lines["b2"] - half_charging,
            ratio=0.0,  # MATPOWER's value for a line
            shift_degree=0.0,
        )

    def _read_transformers(self) -> pd.DataFrame:
        transformers = self._read_branches("2_windings_transformers")
        return transformers.assign(
            r=transformers["r_at_current_tap"],
            x=transformers["x_at_current_tap"],
            ratio=(1 / transformers["rho"]).round(_RATIO_DECIMALS),
            shift_degree=-np.degrees(transformers["alpha"]),
            b=0.0,
            b_from=transformers["b_at_current_tap"] * transformers["rho"] ** 2,  # magnetising, referred to the bus
            b_to=0.0,
        )

    def _read_dclines(self) -> pd.DataFrame:
        """Return the DC lines, each from the end that sends, with the MW that pypowsybl gives their converters."""
        converters = {
            station_id: _Converter(
                bus=int(station["bus_breaker_bus_id"][1:]), drawn_mw=np.nan_to_num(station["p"]) * BASE_MVA
            )
            for technology in ("lcc", "vsc")
            for station_id, station in self._table(f"{technology}_converter_stations").iterrows()
        }
        dclines = []
        for line in self._table("hvdc_lines").itertuples():
            ends = [converters[line.converter_station1_id], converters[line.converter_station2_id]]
            sending, receiving = sorted(ends, key=lambda converter: -converter.drawn_mw)
            dclines.append(
                _DcLine(
                    from_bus=sending.bus,
                    to_bus=receiving.bus,
                    in_service=line.connected1 and line.connected2,
                    sent_mw=sending.drawn_mw,
                    loss_mw=sending.drawn_mw + receiving.drawn_mw,
                    max_mw=max(line.max_p * BASE_MVA, sending.drawn_mw),
                )
            )
        return pd.DataFrame(dclines, columns=list(_DcLine._fields))
