"""pandapower's side of the AC studies: runs runpp on copies of the net, and reads its results and limits.

`screen_ac` has runpp solve the intact grid. The AC kernels then solve most outages on the model that runpp has built
(`circuit.py`). runpp solves the others, and those that `validate` checks, on a copy with the outage applied.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandapower
from pandapower.auxiliary import NetCalculationNotConverged

from ...calls import note_caveat, silenced
from ...caveats import Caveat, Weight
from ...core.ac.circuit import ACSolution, HostFailedError, LoadingMeasure, OpenEnds
from ...core.arrays import Bools, Floats, Ints
from ...core.network.three_phase import apparent_power_mva
from ...errors import NetworkError
from ...keywords import refuse_unknown
from ..host import Source
from ..parts import Element, Member, Ratings
from ..power_flow import PowerFlow, SolvedIntactGrid
from .ac_loading import ac_ratings, loading_measure
from .attach import attach_ac_study
from .branches import BRANCH_TYPES, BUS_BUS_SWITCH, WINDING_TYPES
from .circuit import read_circuit, unit_outputs, unmodelled_feature
from .columns import flags, numbers
from .editing import copy_with_outage, has_slack
from .host import PandapowerHost
from .keywords import accepted_keywords
from .set_points import schedule_for_distributed_slack
from .surviving_grid import has_one_energised_node, move_angle_reference, release_controllers_without_supply

_DIVERGENCE_ERRORS = (pandapower.LoadflowNotConverged, NetCalculationNotConverged)
_MOVED_REFERENCE_MESSAGE = (
    "Where an outage takes the slack away and runpp has no answer, the gen with the largest slack_weight in the "
    "largest island is the angle reference."
)
# What create_bus writes to max_vm_pu for "no limit".
_NO_UPPER_VOLTAGE_LIMIT_PU = 2


class _ACHost(PandapowerHost):
    """Reads a net for an AC study: it accepts the devices that only runpp models, and keeps reactive profiles."""

    for_ac = True


class PandapowerFlow(PowerFlow):
    """runpp, on copies of the host's net. A snapshot is given by its position in the host's profiles.

    The net's `user_pf_options` hold, as in any runpp, unless `options` replace them.
    """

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
        refuse_unknown(options, accepted_keywords(pandapower.runpp), "runpp")
        # Each copy of the net gets these as its `user_pf_options`.
        self._net_options = {
            name: value for name, value in host.net.get("user_pf_options", {}).items() if name not in options
        }
        self._runpp_keywords = _runpp_keywords(self._net_options, options)
        # runpp ignores run_control among the net's options.
        effective_options = {name: value for name, value in self._net_options.items() if name != "run_control"}
        super().__init__(host, source, effective_options | dict(options), single_circuit=single_circuit)

        self._base_net = host.at_set_points(source)
        if source == "results" and self.options.get("distributed_slack"):
            schedule_for_distributed_slack(host, self._base_net)

    def solve_intact(self, snapshots: Ints) -> Iterator[SolvedIntactGrid]:
        """Solve the intact grid in each snapshot, and yield runpp's model and solution.

        If the kernels cannot use the model, the reason stands in its place. Raises `NetworkError` if runpp fails.
        """
        for snapshot in snapshots.tolist():
            net = self._copy_with_outage((), snapshot)
            try:
                self._runpp(net)
            except Exception as failure:  # runpp raises all kinds
                fault = "does not converge" if isinstance(failure, _DIVERGENCE_ERRORS) else "fails"
                raise NetworkError(
                    f"The AC power flow of the intact grid {fault}{self._snapshot_phrase(snapshot)}: runpp says "
                    f'"{failure}". Make runpp solve the net first; pandapower.diagnostic helps, and options= passes '
                    "settings on to it."
                ) from failure
            circuit = unmodelled_feature(net, self.options) or read_circuit(self.host, net)
            yield SolvedIntactGrid(circuit=circuit, solution=self._read_solution(net, ()))

    def solve_outage(self, members: Sequence[Member], snapshot: int, split_buses: Sequence[int]) -> ACSolution | None:
        """Solve one snapshot with the elements `members` taken out. `split_buses` are the buses that `members` splits.

        Returns None if runpp diverges, and raises `HostFailedError` if it stops with another error. If no slack is
        left, the solution has no voltages and no flows.
        """
        try:
            net = self._solve_outage(members, snapshot)
        except _DIVERGENCE_ERRORS:
            return None
        except Exception as failure:  # one case must not end the study
            raise HostFailedError(f"runpp raised {type(failure).__name__}: {failure}") from failure
        if not has_slack(net):
            return self._blank_solution(np.full(len(net.bus), np.nan), split_buses)
        return self._read_solution(net, split_buses)

    def _copy_with_outage(self, outage: Sequence[Member], snapshot: int) -> Any:
        net = copy_with_outage(self._base_net, outage, self.host.profiles, snapshot, single_circuit=self.single_circuit)
        net["user_pf_options"] = dict(self._net_options)
        net["res_switch"] = net.res_switch.iloc[:0]  # runpp would keep the last flow of a switch that is open
        if self.options.get("run_control"):
            # Controllers remember what they did, so each copy gets its own, which refer to it and not the user's net.
            net.controller["object"] = [
                copy.deepcopy(controller, {id(self.host.net): net}) for controller in net.controller["object"]
            ]
        return net

    def _runpp(self, net: Any, **overrides: Any) -> None:
        with silenced(), np.errstate(all="ignore"):
            pandapower.runpp(net, **(self._runpp_keywords | overrides))

    def _solve_outage(self, outage: Sequence[Member], snapshot: int) -> Any:
        """Return a solved copy of the net with the outage applied. It is left unsolved if it has no slack.

        runpp's own answer stands wherever it has one. With a distributed slack or with controllers it can fail because
        of the part of the grid that is lost. The copy is then adapted to the part that survives, and solved again.
        """
        distributes_slack = self.options.get("distributed_slack")
        runs_controllers = self.options.get("run_control")
        net = self._copy_with_outage(outage, snapshot)
        failure = None
        if has_slack(net):
            try:
                self._runpp(net)
                return net
            except Exception as error:
                if not (distributes_slack or runs_controllers):
                    raise
                failure = error
                net = self._copy_with_outage(outage, snapshot)  # the failed run has written on the first copy

        was_adapted = False
        overrides = {}
        if distributes_slack and not isinstance(failure, _DIVERGENCE_ERRORS):
            if move_angle_reference(net, self.host_type):
                was_adapted = True
                note_caveat(Caveat(kind="model", affected=1, weight=Weight.NOTE, message=_MOVED_REFERENCE_MESSAGE))
            elif has_slack(net) and has_one_energised_node(net, self.host_type):
                was_adapted = True
                net.user_pf_options.pop("distributed_slack", None)
                overrides["distributed_slack"] = False
        if runs_controllers and has_slack(net):
            was_adapted |= release_controllers_without_supply(net, self.host_type)

        if was_adapted:
            self._runpp(net, **overrides)
        elif failure is not None:
            raise failure
        return net

    def _read_solution(self, net: Any, split_buses: Sequence[int]) -> ACSolution:
        """Read the voltages, flows, loadings and unit outputs from the result tables of a solved copy."""
        solution = self._blank_solution(np.abs(net.res_bus["vm_pu"].to_numpy(dtype=float)), split_buses)
        for branch_type in BRANCH_TYPES:
            self._read_branch_results(net, branch_type, solution)
        solution.unit_output[:] = unit_outputs(self.host, net)
        if "loading_percent" in net.res_switch:
            switchgear = self.host.switchgear
            solution.loading_percent[switchgear.rating_branch] = net.res_switch["loading_percent"].reindex(
                switchgear.labels
            )
        return solution

    def _read_branch_results(self, net: Any, name: str, solution: ACSolution) -> None:
        """Write the powers, currents and loadings of the branch type `name` into `solution`."""
        grid = self.host.grid
        table = self.host.tables[name]
        if not table.metered.any():
            return
        has_flow = table.metered & ~grid.ideal[table.branches[:, 0]]
        if not has_flow.any():
            return
        branch_type = BRANCH_TYPES[name]
        results = net[branch_type.result_table].reindex(table.labels[has_flow])
        branches = table.branches[has_flow, 0]

        def result(column: str) -> Floats:
            return np.nan_to_num(results[column].to_numpy(dtype=float))

        for side, (end, end_bus) in enumerate(zip(branch_type.ends, (grid.from_bus, grid.to_bus), strict=True)):
            if end is None:  # a star point
                continue
            solution.flows.power[branches, side] = result(f"p_{end}_mw") + 1j * result(f"q_{end}_mvar")
            # The kernels express a current as the MVA that it carries at the bus's nominal voltage.
            current_ka = result("i_ka" if name == "switch" else f"i_{end}_ka")
            solution.flows.current[branches, side] = apparent_power_mva(self.host.bus_kv[end_bus[branches]], current_ka)
        # pandapower reports one loading for a whole three-winding transformer, and none by winding.
        if "loading_percent" in results and name not in WINDING_TYPES:
            solution.loading_percent[branches] = results["loading_percent"]

    def ratings(self, snapshot: int) -> Ratings:
        """Return the ratings in MVA at nominal voltage, and the allowed shares of them, as branches x 1."""
        return ac_ratings(self.host, snapshot)

    def loading_measure(self) -> LoadingMeasure:
        """Return how runpp measures each branch's current or power against its rating."""
        return loading_measure(self.host, transformers_by_power=self.options.get("trafo_loading") == "power")

    def reactive_ranges(self, snapshot: int) -> Floats:
        """Return units x (lowest, highest): the Mvar limits that runpp does not enforce; infinite for none.

        Without `enforce_q_lims` it enforces none. With it, it still never holds a slack to its limits.
        """
        net = self.host.net
        ranges = super().reactive_ranges(snapshot)
        for name, ends in (("ext_grid", [""]), ("gen", [""]), ("dcline", ["_from", "_to"])):
            table = self.host.tables[name]
            is_unenforced = table.in_service
            if self.options.get("enforce_q_lims") and name != "ext_grid":
                is_unenforced = table.in_service & flags(net, name, "slack")
            for end, units in zip(ends, table.units.T, strict=True):
                for bound, prefix in enumerate(("min", "max")):
                    limit_mvar = numbers(net, name, f"{prefix}_q{end}_mvar", np.nan)
                    has_limit = is_unenforced & ~np.isnan(limit_mvar)
                    ranges[units[has_limit], bound] = limit_mvar[has_limit]
        return ranges

    def reports_mw_at_to_end(self) -> Bools:
        """Return for each branch whether pandapower reports its MW at the to end, as for an mv or lv winding."""
        at_to_end = super().reports_mw_at_to_end()
        at_to_end[self.host.tables["trafo3w"].branches[:, 1:]] = True
        return at_to_end

    def voltage_limits(self, snapshot: int) -> Floats:
        """Return buses x (intact, after an outage) x (lowest, highest), in per unit; NaN for none.

        After an outage `min_vm_nminus1_pu` and `max_vm_nminus1_pu` hold where they are set, and else the intact limits.
        """
        net = self.host.net
        limits = np.empty((len(self.host.buses), 2, 2))
        for bound, prefix in enumerate(("min", "max")):
            intact_pu = numbers(net, "bus", f"{prefix}_vm_pu", np.nan)
            after_outage_pu = numbers(net, "bus", f"{prefix}_vm_nminus1_pu", np.nan)
            limits[:, 0, bound] = intact_pu
            limits[:, 1, bound] = np.where(np.isnan(after_outage_pu), intact_pu, after_outage_pu)
        upper_limits = limits[:, :, 1]  # a view
        upper_limits[upper_limits >= _NO_UPPER_VOLTAGE_LIMIT_PU] = np.nan
        return limits

    def branches_opened_by(self, element: Element) -> OpenEnds:
        """Return the branches that the element's outage only opens, as {branch: (open at from end, open at to end)}.

        runpp keeps such a branch charged from its other end. That holds for the lines at a lost bus. Unless
        `neglect_open_switch_branches` is set, it also holds behind an open switch, which is how a winding of a trafo3w
        is taken off its bus. The placeholder branch of a rated switch that opens is listed as open at both ends.
        """
        host = self.host
        stays_charged = not self.options.get("neglect_open_switch_branches")
        if element.type == "bus":
            branches = host.tables["line"].branches.ravel()
            if stays_charged:
                branches = np.append(branches, host.tables["trafo3w"].branches)
            return self._ends_at_bus(branches, element.row)

        if element.type == "switch":
            placeholders = host.switchgear.rating_branch[host.switchgear.rows == element.row]
            open_ends = dict.fromkeys(placeholders.tolist(), (True, True))
            if stays_charged and host.net.switch["et"].iloc[element.row] != BUS_BUS_SWITCH:
                bus = host.buses.get_loc(host.net.switch["bus"].iloc[element.row])
                open_ends |= self._ends_at_bus(host.tables["switch"].branches[element.row], bus)
            return open_ends

        if element.type in WINDING_TYPES and stays_charged:
            branch = int(host.tables[element.type].branches[element.row, 0])
            opens_at_from_end = element.type == "trafo3w_hv"  # the other windings start at the star point
            return {branch: (opens_at_from_end, not opens_at_from_end)}
        return {}

    def _ends_at_bus(self, branches: Ints, bus: Any) -> OpenEnds:
        """For those of `branches` that touch the bus, return whether their from end and their to end is at it."""
        grid = self.host.grid
        touches_bus = (branches >= 0) & ((grid.from_bus[branches] == bus) | (grid.to_bus[branches] == bus))
        return {
            branch: (bool(grid.from_bus[branch] == bus), bool(grid.to_bus[branch] == bus))
            for branch in branches[touches_bus].tolist()
        }

    def notes(self) -> list[str]:
        """Return a message for each thing that the user may expect to count, but that these options leave out."""
        net = self.host.net
        last_options = net.get("_options") or {}
        notes = [
            f'The last runpp had {name}=True, which this study has not. Pass options={{"{name}": True}} for that.'
            for name in ("enforce_q_lims", "distributed_slack")
            if last_options.get(name) and last_options.get("mode") == "pf" and name not in self.options
        ]
        if flags(net, "controller", "in_service").any() and "run_control" not in self.options:
            notes.append('Controllers do not act, as in runpp. Pass options={"run_control": True} to let them.')
        return notes


def _runpp_keywords(net_options: dict[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords for each call of runpp: the study's `options`, and defaults where the net sets none."""
    defaults: dict[str, Any] = {}
    if "numba" not in net_options:
        defaults["numba"] = False  # compiling runpp's own kernels takes longer than they save in a few runs
    if (net_options | dict(options)).get("distributed_slack") and "lightsim2grid" not in net_options:
        defaults["lightsim2grid"] = False  # runpp would choose it, and it refuses slack weights on PV buses
    # Whatever the user asks for, each run builds its model anew and writes all result tables.
    return defaults | dict(options) | {"recycle": None, "only_v_results": False}
