"""pypowsybl's tables of a .raw file, by the file's bus numbers and ids, in per unit and with their DC flows."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pypowsybl import loadflow

from ...core.arrays import Floats
from ...errors import InputError

BASE_MVA = 100.0  # of pypowsybl's per unit


def numbers_of(bus_ids: Any) -> Any:
    """101 for "B101"."""
    return np.array([int(name[1:]) for name in bus_ids], dtype=np.int64)


def circuits_of(table: pd.DataFrame, buses: int) -> list[str]:
    """ "A" for "L-101-103-A "."""
    return [name.split("-", buses + 1)[-1].strip() for name in table.index]


class Tables:
    def __init__(self, path: Path, network: Any) -> None:
        self.path, self.network = path, network
        amps = network.get_operational_limits().reset_index()
        self._amps = amps[amps["acceptable_duration"] == -1].groupby(["side", "element_id"])["value"].min().to_dict()
        network.per_unit = True
        buses = network.get_bus_breaker_view_buses()  # before the flow overwrites the file's voltages
        buses["kv"] = buses["voltage_level_id"].map(network.get_voltage_levels()["nominal_v"])
        self.buses = buses.set_axis(numbers_of(buses.index))
        slack_ids = self._solve()
        self.generators = self.units("generators", "G")
        running = self.generators[self.generators["connected"]]
        self.slacks = running["bus"][running["bus_id"].isin(slack_ids)].groupby(running["bus_id"]).first().to_numpy()
        if not len(self.slacks):
            raise InputError(f"{path} has no swing bus at which a machine runs. Give a generator's bus the type 3.")
        lines, transformers = self._lines(), self._transformers()
        self.branches = pd.concat([part for part in (lines, transformers) if len(part)] or [lines])
        self.three_windings = self._get("3_windings_transformers")
        self.links = self._links()
        ends = [self.branches[end][self.branches["on"]] for end in ("start", "end")]
        legs = [numbers_of(self.three_windings[f"bus_breaker_bus{leg}_id"]) for leg in "123"]
        self.connected = np.concatenate(ends + legs)

    def _get(self, name: str) -> pd.DataFrame:
        return getattr(self.network, f"get_{name}")(all_attributes=True)

    def _solve(self) -> set[str]:
        """Returns the swing bus of each island that has one."""
        swing = set(self.network.get_extensions("slackTerminal")["bus_id"])
        options = loadflow.Parameters(
            distributed_slack=False,
            write_slack_bus=False,
            component_mode=loadflow.ComponentMode.ALL_CONNECTED,
        )
        results = loadflow.run_dc(self.network, options)
        return swing & {slack.id for result in results for slack in result.slack_bus_results}

    def voltage(self, buses: Any) -> Floats:
        return self.buses["v_mag"].where(self.buses["v_mag"] > 0, 1.0).loc[buses].to_numpy()

    def rating(self, table: pd.DataFrame, side: str, buses: Any) -> Floats:
        """MVA, which pypowsybl has turned into a current; 0 for none."""
        amps = np.array([self._amps.get((side, name), 0.0) for name in table.index])
        return (amps * np.sqrt(3) * self.buses["kv"].loc[buses].to_numpy() / 1000).round(9)

    def units(self, name: str, mark: str) -> pd.DataFrame:
        table = self._get(name)
        ids = table.index.astype(str).str.replace(rf"^B\d+-{mark}", "", regex=True).str.strip()
        return table.assign(bus=numbers_of(table["bus_breaker_bus_id"]), id=ids)

    def _two_ends(self, table: pd.DataFrame) -> pd.DataFrame:
        start, end = (numbers_of(table[f"bus_breaker_bus{side}_id"]) for side in "12")
        on = table["connected1"] & table["connected2"]
        mva, names = self.rating(table, "ONE", start), [name.strip() for name in table["name"]]
        return table.assign(start=start, end=end, on=on, id=circuits_of(table, 2), mva=mva, name=names)

    def _lines(self) -> pd.DataFrame:
        lines = self._two_ends(self._get("lines"))
        half = np.maximum(lines["b1"], lines["b2"])  # what differs between the ends is a shunt, mostly a reactor
        return lines.assign(b=2 * half, b_start=lines["b1"] - half, b_end=lines["b2"] - half, ratio=0.0, shift=0.0)

    def _transformers(self) -> pd.DataFrame:
        table = self._two_ends(self._get("2_windings_transformers"))
        return table.assign(
            r=table["r_at_current_tap"], x=table["x_at_current_tap"], ratio=(1 / table["rho"]).round(14), b=0.0,
            shift=-np.degrees(table["alpha"]), b_start=table["b_at_current_tap"] * table["rho"] ** 2, b_end=0.0,
        )  # fmt: skip

    def _links(self) -> pd.DataFrame:
        """Two-terminal DC lines, from the end that sends, with the MW that pypowsybl gives their converters."""
        stations = {
            name: (int(station["bus_breaker_bus_id"][1:]), np.nan_to_num(station["p"]) * BASE_MVA)
            for kind in ("lcc", "vsc")
            for name, station in self._get(f"{kind}_converter_stations").iterrows()
        }
        rows = []
        for line in self._get("hvdc_lines").itertuples():
            ends = stations[line.converter_station1_id], stations[line.converter_station2_id]
            (start, sent), (end, drawn) = sorted(ends, key=lambda station: -station[1])
            on = line.connected1 and line.connected2
            rows.append((start, end, on, sent, sent + drawn, max(line.max_p * BASE_MVA, sent)))
        return pd.DataFrame(rows, columns=["start", "end", "on", "sent", "lost", "most"])
