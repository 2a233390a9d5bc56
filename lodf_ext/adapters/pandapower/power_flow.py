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

from ...calls import silenced
from ...core.ac.circuit import ACSolution, HostFailedError, LoadingMeasure, OpenEnds
from ...core.ac.takeover import Takeover
from ...core.arrays import Bools, Floats, Ints
from ...core.network.three_phase import apparent_power_mva
from ...errors import NetworkError
from ...keywords import refuse_unknown
from ..host import NEW_LINE, Source
from ..parts import Element, Member, Ratings
from ..power_flow import PowerFlow, SolvedIntactGrid, as_rows_of_copy
from .ac_copies import LIMITED_TABLES, apply_closures, apply_takeover, write_reactive_limits
from .ac_loading import ac_ratings, loading_measure
from .ac_units import add_unreported_mw, mvar_limits, read_units, unit_outputs
from .attach import attach_ac_study
from .branches import BRANCH_TYPES, WINDING_TYPES
from .circuit import read_bus_nodes, read_circuit, unmodelled_feature
from .columns import Profiles, flags, numbers
from .editing import copy_with_outage, has_slack, shallow_copy
from .host import PandapowerHost
from .keywords import accepted_keywords
from .opened_branches import branches_opened_by
from .set_points import SET_POINT_TABLES, schedule_for_distributed_slack
from .surviving_grid import has_one_energised_node, release_controllers_without_supply, switch_off_slacks

_DIVERGENCE_ERRORS = (pandapower.LoadflowNotConverged, NetCalculationNotConverged)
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
        'To have other units take over, pass balance="capacity" or weights by generator. Or set slack=True on a second '
        'gen, or give the gens a slack_weight and pass options={"distributed_slack": True}.'
    )
    limited_tables = LIMITED_TABLES
    balancing_tables = (*SET_POINT_TABLES, "ext_grid")
    distribution_option = "distributed_slack"
    attach = staticmethod(attach_ac_study)

    def __init__(
        self,
        host: PandapowerHost,
        source: Source,
        options: Mapping[str, Any],
        *,
        single_circuit: bool,
        q_limits: Floats | None,
    ) -> None:
        refuse_unknown(options, accepted_keywords(pandapower.runpp), "runpp")
        if q_limits is not None:
            options = {"enforce_q_lims": True, **options}
        # Each copy of the net gets these as its `user_pf_options`.
        self._net_options = {
            name: value for name, value in host.net.get("user_pf_options", {}).items() if name not in options
        }
        self._runpp_keywords = _runpp_keywords(self._net_options, options)
        # runpp ignores run_control among the net's options.
        effective_options = {name: value for name, value in self._net_options.items() if name != "run_control"}
        super().__init__(
            host, source, effective_options | dict(options), single_circuit=single_circuit, q_limits=q_limits
        )

        self._base_net = shallow_copy(host.at_set_points(source))
        apply_closures(host, self._base_net)
        if q_limits is not None:
            write_reactive_limits(host, self._base_net, q_limits)
        if source == "results" and self.options.get("distributed_slack"):
            schedule_for_distributed_slack(host, self._base_net)
        self._controlled_net = None  # the intact grid of the last snapshot, as its controllers have left it

    def solve_intact(self, snapshots: Ints) -> Iterator[SolvedIntactGrid]:
        """Solve the intact grid in each snapshot, and yield runpp's model and solution.

        If the kernels cannot use the model, the reason stands in its place. Raises `NetworkError` if runpp fails.
        """
        for snapshot in snapshots.tolist():
            self._controlled_net = None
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
            if self.options.get("run_control"):
                self._controlled_net = net
            bus_node = read_bus_nodes(self.host, net)
            units = read_units(self.host, net, bus_node)
            yield SolvedIntactGrid(
                circuit=unmodelled_feature(net, self.options) or read_circuit(self.host, net, bus_node, units),
                solution=self._read_solution(net, len(self.host.buses)),
                units=units,
                mvar_limits=mvar_limits(self.host, net),
            )

    def solve_outage(self, members: Sequence[Member], snapshot: int, takeover: Takeover) -> ACSolution | None:
        """Solve one snapshot with the elements `members` taken out.

        Returns None if runpp diverges, and raises `HostFailedError` if it stops with another error. If no slack is
        left, the solution has no voltages and no flows.
        """
        try:
            net = self._solve_outage(members, snapshot, takeover)
        except _DIVERGENCE_ERRORS:
            return None
        except Exception as failure:  # one case must not end the study
            raise HostFailedError(f"runpp raised {type(failure).__name__}: {failure}") from failure
        n_buses = self._count_buses(members)
        return self._read_solution(net, n_buses) if has_slack(net) else self._blank_solution(np.full(n_buses, np.nan))

    def _copy_with_outage(self, outage: Sequence[Member], snapshot: int) -> Any:
        """Return a copy to solve. An outage starts from the taps and set points that controllers have chosen."""
        start = self._base_net
        profiles = self.host.profiles
        if self._controlled_net is not None:
            start = self._controlled_net
            profiles = Profiles(start, {})  # it has the snapshot's values already
        members = as_rows_of_copy(self.host, outage)
        net = copy_with_outage(start, members, profiles, snapshot, single_circuit=self.single_circuit)
        net["user_pf_options"] = dict(self._net_options)
        net["res_switch"] = net.res_switch.iloc[:0]  # runpp would keep the last flow of a switch that is open
        if self.options.get("run_control"):
            # Controllers remember what they did, so each copy gets its own, which refer to it and to no other net.
            net.controller["object"] = [
                copy.deepcopy(controller, {id(self.host.net): net, id(start): net})
                for controller in net.controller["object"]
            ]
        return net

    def _runpp(self, net: Any, **overrides: Any) -> None:
        with silenced(), np.errstate(all="ignore"):
            pandapower.runpp(net, **(self._runpp_keywords | overrides))

    def _solve_outage(self, outage: Sequence[Member], snapshot: int, takeover: Takeover) -> Any:
        """Return a solved copy of the net with the outage applied. It is left unsolved if it has no slack.

        runpp's own answer stands wherever it has one. With a distributed slack or with controllers it can fail because
        of the part of the grid that is lost. The copy is then adapted to the part that survives, and solved again.
        """
        distributes_slack = self.options.get("distributed_slack")
        runs_controllers = self.options.get("run_control")

        def fresh_copy() -> Any:
            net = self._copy_with_outage(outage, snapshot)
            if not distributes_slack:
                apply_takeover(self.host, net, takeover)
            return net

        net = fresh_copy()
        failure = None
        if has_slack(net):
            try:
                self._runpp(net)
                return net
            except Exception as error:
                if not (distributes_slack or runs_controllers):
                    raise
                failure = error
                net = fresh_copy()  # the failed run has written on the first copy

        was_adapted = False
        overrides = {}
        if distributes_slack and not isinstance(failure, _DIVERGENCE_ERRORS):
            if takeover.new_slacks:
                was_adapted = True
                switch_off_slacks(net)
                apply_takeover(self.host, net, takeover)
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

    def _read_solution(self, net: Any, n_buses: int) -> ACSolution:
        """Read the flows, loadings, unit outputs and the first `n_buses` voltages from a solved copy."""
        solution = self._blank_solution(np.abs(net.res_bus["vm_pu"].to_numpy(dtype=float)[:n_buses]))
        for branch_type in (*BRANCH_TYPES, *self.host.tables.keys() & {NEW_LINE}):
            self._read_branch_results(net, branch_type, solution)
        solution.unit_output[:] = unit_outputs(self.host, net)
        add_unreported_mw(self.host, net, solution.unit_output)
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
        branch_type = BRANCH_TYPES["line" if name == NEW_LINE else name]
        labels = net.line.index[-len(table.labels) :] if name == NEW_LINE else table.labels
        results = net[branch_type.result_table].reindex(labels[has_flow])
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

    def branches_opened_by(self, element: Element, members: Sequence[Member]) -> OpenEnds:
        stays_charged = not self.options.get("neglect_open_switch_branches")
        return branches_opened_by(self.host, self._base_net, element, members, stays_charged=stays_charged)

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
