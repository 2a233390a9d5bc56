"""pandapower's own AC power flow, on copies, and how it measures loading."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandapower
from pandapower.auxiliary import NetCalculationNotConverged

from ...calls import note, silenced
from ...caveats import Caveat, Weight
from ...core.ac.circuit import ACSolution, Gauges, HostFailedError, OpenEnds
from ...core.arrays import Bools, Floats, Ints, ints
from ...errors import NetworkError
from ...keywords import refuse_unknown
from ..host import Source
from ..parts import Element, Member, Ratings
from ..power_flow import Intact, PowerFlow
from .attach import attach_ac_study
from .branches import SIDES
from .circuit import read_circuit, unit_outputs, unmodelled
from .columns import Columns, flags, numbers
from .editing import copy_without, has_slack
from .host import PandapowerHost
from .keywords import keywords_of
from .set_points import schedule_for_distributed_slack
from .surviving_grid import is_only_the_slack_left, move_angle_reference, release_dead_controllers

_DIVERGED = (pandapower.LoadflowNotConverged, NetCalculationNotConverged)
_MOVED_REFERENCE = (
    "Where an outage takes the slack away and runpp has no answer, the gen with the largest slack_weight in the "
    "largest island is the angle reference."
)
# Per branch type: its result table, and the name of each end that the table has.
_ENDS = {
    "line": ("res_line", "from", "to"),
    "trafo": ("res_trafo", "hv", "lv"),
    "trafo3w_hv": ("res_trafo3w", "hv", None),
    "trafo3w_mv": ("res_trafo3w", None, "mv"),
    "trafo3w_lv": ("res_trafo3w", None, "lv"),
    "impedance": ("res_impedance", "from", "to"),
    "switch": ("res_switch", "from", "to"),
}


class _ACHost(PandapowerHost):
    for_ac = True


class PandapowerFlow(PowerFlow):
    """The net's `user_pf_options` hold, as in any runpp, unless `options` replace them."""

    host: PandapowerHost
    host_type = _ACHost
    lost_slack_remedy = (
        "To have other units take over, set slack=True on a second gen, or give the gens a slack_weight and pass "
        'options={"distributed_slack": True}.'
    )
    attach = staticmethod(attach_ac_study)

    def __init__(
        self, host: PandapowerHost, source: Source, options: Mapping[str, Any], *, single_circuit: bool
    ) -> None:
        refuse_unknown(options, keywords_of(pandapower.runpp), "runpp")
        own = {name: value for name, value in host.net.get("user_pf_options", {}).items() if name not in options}
        # Compiling runpp's own kernels takes longer than they save in a few runs.
        self._passed: dict[str, Any] = {"numba": False} if "numba" not in own else {}
        if (own | dict(options)).get("distributed_slack") and "lightsim2grid" not in own:
            self._passed["lightsim2grid"] = False  # runpp would choose it, and it refuses weights on PV buses
        self._passed |= dict(options) | {"recycle": None, "only_v_results": False}
        self._net_options = own
        in_effect = {name: value for name, value in own.items() if name != "run_control"}  # runpp ignores that one
        super().__init__(host, source, in_effect | dict(options), single_circuit=single_circuit)
        self._net = host.at_set_points(source)
        if source == "results" and self.options.get("distributed_slack"):
            schedule_for_distributed_slack(host, self._net)

    def _copy(self, out: Sequence[Member], time: int) -> Any:
        net = copy_without(self._net, out, self.host.profiles, time, single_circuit=self.single_circuit)
        net["user_pf_options"], net["res_switch"] = dict(self._net_options), net.res_switch.iloc[:0]
        if self.options.get("run_control"):  # controllers remember what they did
            net.controller["object"] = [
                copy.deepcopy(one, {id(self.host.net): net}) for one in net.controller["object"]
            ]
        return net

    def _run(self, net: Any, **options: Any) -> None:
        with silenced(), np.errstate(all="ignore"):
            pandapower.runpp(net, **self._passed | options)

    def intact(self, times: Ints) -> Iterator[Intact]:
        for time in times.tolist():
            net = self._copy((), time)
            try:
                self._run(net)
            except Exception as failure:  # it raises all kinds
                fault = "does not converge" if isinstance(failure, _DIVERGED) else "fails"
                raise NetworkError(
                    f"The AC power flow of the intact grid {fault}{self._when(time)}: runpp says "
                    f'"{failure}". Make runpp solve the net first; pandapower.diagnostic helps, and options= passes '
                    "settings on to it."
                ) from failure
            circuit = unmodelled(net, self.options) or read_circuit(self.host, net)
            yield Intact(circuit, self._solution(net, ()))

    def without(self, out: Sequence[Member], time: int, split_buses: Sequence[int]) -> ACSolution | None:
        try:
            net = self._solved(out, time)
        except _DIVERGED:
            return None
        except Exception as failure:  # one case must not end the run
            raise HostFailedError(f"runpp raised {type(failure).__name__}: {failure}") from failure
        if not has_slack(net):
            return self._blank_solution(np.full(len(net.bus), np.nan), split_buses)
        return self._solution(net, split_buses)

    def _solved(self, out: Sequence[Member], time: int) -> Any:
        """runpp's own answer where it has one. Else that for the part of the grid that survives, if it has a slack."""
        net, failure = self._copy(out, time), None
        if has_slack(net):
            try:
                self._run(net)
                return net
            except Exception as error:
                if not (self.options.get("distributed_slack") or self.options.get("run_control")):
                    raise
                net, failure = self._copy(out, time), error
        changed, options = False, {}
        if self.options.get("distributed_slack") and not isinstance(failure, _DIVERGED):
            if changed := move_angle_reference(net, self.host_type):
                note(Caveat("model", 1, Weight.NOTE, _MOVED_REFERENCE))
            elif changed := has_slack(net) and is_only_the_slack_left(net, self.host_type):
                net.user_pf_options.pop("distributed_slack", None)
                options["distributed_slack"] = False
        if self.options.get("run_control") and has_slack(net):
            changed |= release_dead_controllers(net, self.host_type)
        if changed:
            self._run(net, **options)
        elif failure is not None:
            raise failure
        return net

    def _solution(self, net: Any, split_buses: Sequence[int]) -> ACSolution:
        host, grid = self.host, self.host.grid
        solution = self._blank_solution(np.abs(net.res_bus["vm_pu"].to_numpy(dtype=float)), split_buses)
        for name, (results, *ends) in _ENDS.items():
            table = host.tables[name]
            rows = table.metered & ~grid.ideal[table.branches[:, 0]] if table.metered.any() else table.metered
            if not rows.any():
                continue
            found, branches = net[results].reindex(table.labels[rows]), table.branches[rows, 0]
            for side, (end, bus) in enumerate(zip(ends, (grid.from_bus, grid.to_bus), strict=True)):
                if end is not None:
                    columns = f"p_{end}_mw", f"q_{end}_mvar", "i_ka" if name == "switch" else f"i_{end}_ka"
                    p, q, ka = (np.nan_to_num(found[column].to_numpy(dtype=float)) for column in columns)
                    solution.flows.power[branches, side] = p + 1j * q
                    solution.flows.current[branches, side] = np.sqrt(3) * ka * host.bus_kv[bus[branches]]
            if "loading_percent" in found and not name.startswith("trafo3w"):
                solution.loading[branches] = found["loading_percent"]
        solution.unit_output[:] = unit_outputs(host, net)
        gear = host.switchgear
        if "loading_percent" in net.res_switch:
            solution.loading[gear.place] = net.res_switch["loading_percent"].reindex(gear.labels)
        return solution

    def ratings(self, time: int) -> Ratings:
        host, times = self.host, ints([time])
        ratings, column, kv = host.ratings(times), Columns(host.net, host.profiles, times), host.bus_kv[:, None]
        of = {name: table.branches[:, 0] for name, table in host.tables.items() if name in _ENDS}
        circuits = {
            "line": np.sqrt(3) * kv[host.grid.from_bus[of["line"]]] * column("line", "max_i_ka"),
            "trafo": column("trafo", "sn_mva"),
        }
        for name, mva in circuits.items():
            ratings.mw[of[name]] = mva * column(name, "df", 1.0) * column(name, "parallel")
        for side in SIDES:
            ratings.mw[of[f"trafo3w_{side}"]] = column("trafo3w", f"sn_{side}_mva")
        couplers = np.flatnonzero(host.net.switch["et"].to_numpy() == "b")
        rows, places = (
            np.append(couplers, host.switchgear.rows),
            np.append(of["switch"][couplers], host.switchgear.place),
        )
        ratings.mw[places] = np.sqrt(3) * kv[host.grid.from_bus[places]] * column("switch", "in_ka", np.nan)[rows]
        return ratings

    def reactive_ranges(self, time: int) -> Floats:
        """runpp never holds a slack to its limits."""
        host, ranges = self.host, super().reactive_ranges(time)
        for name, ends in (("ext_grid", [""]), ("gen", [""]), ("dcline", ["_from", "_to"])):
            table = host.tables[name]
            is_slack = flags(host.net, name, "slack") | (name == "ext_grid")
            unenforced = table.in_service & (is_slack | (not self.options.get("enforce_q_lims")))
            for end, units in zip(ends, table.units.T, strict=True):
                for side, word in enumerate(("min", "max")):
                    mvar = numbers(host.net, name, f"{word}_q{end}_mvar", np.nan)
                    rows = unenforced & ~np.isnan(mvar)
                    ranges[units[rows], side] = mvar[rows]
        return ranges

    def gauges(self) -> Gauges:
        host, net, grid = self.host, self.host.net, self.host.grid
        kv = host.bus_kv[np.stack([grid.from_bus, grid.to_bus], axis=1)]
        weight, by_power = kv[:, :1] / kv, np.zeros(grid.n_branches, dtype=bool)
        for name, (results, *ends) in _ENDS.items():
            if name == "impedance" or name.startswith("trafo"):
                branches, table = host.tables[name].branches[:, 0], results.removeprefix("res_")
                by_power[branches] = apparent = name == "impedance" or self.options.get("trafo_loading") == "power"
                for side, end in enumerate(ends):
                    own = 1.0 if apparent or end is None else numbers(net, table, f"vn_{end}_kv") / kv[branches, side]
                    weight[branches, side] = 0.0 if end is None else own
        # A line's switch is given the higher current of the line's two ends, a transformer's that of its side.
        gear = host.switchgear
        buses = np.stack([grid.from_bus[gear.branch], grid.to_bus[gear.branch]], axis=1)
        counts = (buses == grid.from_bus[gear.place, None]) | (net.switch["et"].to_numpy()[gear.rows, None] == "l")
        counts &= host.tables["switch"].in_service[gear.rows, None]
        weight[gear.place] = counts * kv[gear.place] / kv[gear.branch]
        return Gauges(weight, by_power)

    def read_at_far_end(self) -> Bools:
        far = super().read_at_far_end()
        far[self.host.tables["trafo3w"].branches[:, 1:]] = True
        return far

    def voltage_limits(self, time: int) -> Floats:
        limits = np.empty((len(self.host.buses), 2, 2))
        for side, word in enumerate(("min", "max")):
            normal, emergency = (numbers(self.host.net, "bus", f"{word}_vm{n}_pu", np.nan) for n in ("", "_nminus1"))
            limits[:, 0, side], limits[:, 1, side] = normal, np.where(np.isnan(emergency), normal, emergency)
        limits[:, :, 1][limits[:, :, 1] >= 2] = np.nan  # what create_bus writes for none
        return limits

    def opened_by(self, element: Element) -> OpenEnds:
        host, grid, (kind, row) = self.host, self.host.grid, element
        found = dict.fromkeys(
            host.switchgear.place[(host.switchgear.rows == row) & (kind == "switch")].tolist(), (True, True)
        )
        stays_charged = not self.options.get("neglect_open_switch_branches")
        if kind == "bus":
            legs = host.tables["trafo3w"].branches if stays_charged else ints()
            bus, branches = row, np.append(host.tables["line"].branches, legs)
        elif kind == "switch" and stays_charged and host.net.switch["et"].iloc[row] != "b":
            bus, branches = host.buses.get_loc(host.net.switch["bus"].iloc[row]), host.tables[kind].branches[row]
        elif kind.startswith("trafo3w_") and stays_charged:
            return {int(host.tables[kind].branches[row, 0]): (kind == "trafo3w_hv", kind != "trafo3w_hv")}
        else:
            return found
        branches = branches[(branches >= 0) & ((grid.from_bus[branches] == bus) | (grid.to_bus[branches] == bus))]
        return found | {b: (bool(grid.from_bus[b] == bus), bool(grid.to_bus[b] == bus)) for b in branches.tolist()}

    def notes(self) -> list[str]:
        net, last = self.host.net, self.host.net.get("_options") or {}
        notes = [
            f'The last runpp had {name}=True, which this study has not. Pass options={{"{name}": True}} for that.'
            for name in ("enforce_q_lims", "distributed_slack")
            if last.get(name) and last.get("mode") == "pf" and name not in self.options
        ]
        if flags(net, "controller", "in_service").any() and "run_control" not in self.options:
            notes.append('Controllers do not act, as in runpp. Pass options={"run_control": True} to let them.')
        return notes
