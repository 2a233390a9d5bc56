"""Turns the arguments of `screen_ac` and `validate(ac=True)` into what the AC engine starts from.

That is one `ACBaseCase` per snapshot: the intact grid as the host has solved it, with the contingencies, the monitored
rows and the limits as arrays.

A snapshot has two numbers here: its position among the study's snapshots, and its position among all of the host's
(`host_snapshot`). A topology is a set of the study's snapshots that share one grid.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..adapters import adapter_for, power_flow_for
from ..adapters.host import Reading
from ..adapters.parts import Element, list_names
from ..adapters.power_flow import PowerFlow, SolvedIntactGrid
from ..core.ac.cases import ACCases, Contingency
from ..core.ac.circuit import ACSolution, OpenEnds
from ..core.ac.lost_load import LostLoadCounter
from ..core.ac.monitors import ACMonitors
from ..core.ac.screening import ACBaseCase
from ..core.ac.takeover import TakeoverRules
from ..core.ac.unit_limits import ACTIVE, UnitStates
from ..core.arrays import Ints, chunk_slices, ints
from ..core.network.grid import Outage
from ..core.network.monitors import Monitors
from ..core.network.topology import find_islands
from ..core.outages.cases import Cases
from ..errors import InputError
from .ac_caveats import note_bus_weights_without_generator, note_moving_capability_curves
from .balance import read_participation
from .contingencies import outage_of
from .model import Model, PreparedNetwork, prepared_network
from .monitored import Monitored
from .operation import OperatingStates, Topology
from .reactive_limits import read_q_limits
from .study import read_study_for_states
from .voltage_limits import VoltageRules, read_max_voltage_change

# The units' power is read and checked for this many snapshots at a time.
_SNAPSHOTS_PER_CHUNK = 512


def _read_for_ac(net: Any) -> tuple[type[PowerFlow], PreparedNetwork]:
    """Return the class of the host's AC solver, and the network or `Model` as read for that solver."""
    if not isinstance(net, Model):
        solver_type = power_flow_for(adapter_for(net))
        return solver_type, PreparedNetwork(solver_type.host_type(net, Reading()), frozen=False)
    host = prepared_network(net).host
    solver_type = power_flow_for(type(host))
    if not isinstance(host, solver_type.host_type):
        # A model was read for DC, so its own copy of the network has to be read again.
        host = solver_type.host_type(host.net, host.reading)
    return solver_type, PreparedNetwork(host, frozen=True)


class ACStudy:
    """Checks the arguments that the AC calls share, and yields the solved snapshots one by one.

    The parameters are those of `screen_ac`.

    Attributes
    ----------
    solver_type
        The `PowerFlow` class of the network's host.
    inputs
        The arguments that DC studies have too, as they were read. The next four attributes are taken from it.
    host
        The network's adapter, with any `profiles` applied.
    operation
        The study's snapshots and topologies, and where the units' power comes from.
    contingencies
        The contingencies, with their names.
    monitored_rows
        The monitored branches, couplers and interfaces, with their labels.
    enforces_reactive_limits
        Whether the power flow holds the units to their reactive limits.
    max_voltage_change_pu
        Per bus, how far an outage may move its voltage; infinite for no limit.
    notes
        Sentences on what the user may expect to count, but the host's solver leaves out.
    """

    def __init__(
        self,
        net: Any,
        contingencies: Any,
        monitored: Any = None,
        *,
        base: Any,
        snapshots: Any,
        profiles: Any,
        single_circuit: bool,
        options: Any,
        balance: Any,
        closures: Any,
        q_limits: Any,
        ratings: Any = None,
        emergency: Any = 1.0,
        min_vm_pu: Any = None,
        max_vm_pu: Any = None,
        max_voltage_change_pu: Any = None,
    ) -> None:
        if not isinstance(base, str):
            raise InputError('An AC study solves its own flows, so base must be "auto", "setpoints" or "results".')
        if not (options is None or isinstance(options, Mapping)):
            raise InputError(f"options must be a dict of arguments for the host's power flow, not {options!r}.")
        self.solver_type, prepared = _read_for_ac(net)
        operation = OperatingStates(
            prepared, base, balance, snapshots=snapshots, profiles=profiles, closures=closures, solves_flows=True
        )
        self.operation = operation
        self.host = operation.host
        mvar_limits = read_q_limits(self.host, q_limits, self.solver_type.limited_tables)
        self._solvers = [
            self.solver_type(
                operation.host_of(topology),
                operation.source,
                options or {},
                single_circuit=single_circuit,
                q_limits=mvar_limits,
            )
            for topology in operation.topologies
        ]
        self._check_balance(self._solvers[0])
        self.enforces_reactive_limits = bool(self._solvers[0].options.get("enforce_q_lims", q_limits is not None))
        self.inputs = read_study_for_states(
            prepared,
            operation,
            contingencies=contingencies,
            monitored=monitored,
            ratings=ratings,
            emergency=emergency,
            single_circuit=single_circuit,
            warn_of_loops=False,
        )
        self.contingencies = self.inputs.contingencies
        self.monitored_rows = self.inputs.monitored_rows
        self._limit_rules = self.inputs.limit_rules
        self._voltage_rules = VoltageRules(self.host, min_vm_pu, max_vm_pu)
        self.max_voltage_change_pu = read_max_voltage_change(self.host, max_voltage_change_pu)
        self._cases, self._open_ends = self._cases_with_open_ends(self._solvers[0])
        self.notes = self._solvers[0].notes()

    def _check_balance(self, solver: PowerFlow) -> None:
        """Refuse a `balance` together with a distributed slack, or one that names a unit without a set point."""
        if self.operation.shared_loss and solver.options.get(solver.distribution_option):
            raise InputError(
                f"balance and {solver.distribution_option} both say who makes up for lost power. Leave balance out, "
                f'or pass options={{"{solver.distribution_option}": False}}.'
            )
        if self.operation.weights is not None:
            can_balance = np.concatenate([self.host.tables[name].units.ravel() for name in solver.balancing_tables])
            others = np.setdiff1d(np.flatnonzero(self.operation.weights), can_balance)
            if len(others):
                raise InputError(
                    f"balance: {list_names(self.host.unit_names(others))} cannot take a share in AC. Give weights "
                    f"only to elements of {list_names(solver.balancing_tables)}."
                )

    def _cases_with_open_ends(self, solver: PowerFlow) -> tuple[Cases, dict[int, OpenEnds]]:
        """Return the cases as AC needs them, and by case the branches that it opens without removing them.

        The contingencies were read as for DC, where it is all the same whether a branch is opened or removed. In AC a
        branch that is open at one end stays charged from the other, with those of its circuits that are not removed.
        """
        cases = self.contingencies.cases
        open_ends: dict[int, OpenEnds] = {}
        corrected_outages = []  # one for each case in `open_ends`
        if self.contingencies.by_user:  # the default list only removes branches
            for case in range(len(cases)):
                opened, removed = self._opened_and_removed(solver, case)
                if opened:
                    open_ends[case] = {
                        branch: ends
                        for branch, ends in opened.items()
                        if branch not in removed.branches or branch in removed.remaining  # not removed whole
                    }
                    corrected_outages.append(replace(cases.outage(case), remaining=removed.remaining))
        # Append the corrected cases, and select each in place of its original.
        selection = np.arange(len(cases))
        selection[list(open_ends)] = len(cases) + np.arange(len(corrected_outages))
        return Cases.concatenated([cases, Cases.of(corrected_outages)]).take(selection), open_ends

    def _opened_and_removed(self, solver: PowerFlow, case: int) -> tuple[OpenEnds, Outage]:
        """Return the branch ends that the elements of `case` open, and the branches or circuits that they remove."""
        opened: OpenEnds = {}
        removed = Outage()
        members = self.contingencies.members(case)
        for member in members:
            opened_by_member = solver.branches_opened_by(member, members) if isinstance(member, Element) else {}
            outage = outage_of(self.host, [member], single_circuit=solver.single_circuit)
            removed_branches = tuple(branch for branch in outage.branches if branch not in opened_by_member)
            removed |= Outage(branches=removed_branches, remaining=outage.remaining)
            for branch, (opens_from, opens_to) in opened_by_member.items():
                from_is_open, to_is_open = opened.get(branch, (False, False))
                opened[branch] = (opens_from or from_is_open, opens_to or to_is_open)
        return opened, removed

    def base_cases(self) -> Iterator[ACBaseCase]:
        """Have the host solve the intact grid in each snapshot, and yield it with all that is needed to screen it."""
        for topology, solver in zip(self.operation.topologies, self._solvers, strict=True):
            snapshots = topology.snapshots
            host_snapshots = self.operation.times[snapshots]
            monitors = self._monitors(solver, int(snapshots[0]))
            self._check_operating_states(topology, solver, host_snapshots)
            solved = zip(snapshots.tolist(), host_snapshots.tolist(), solver.solve_intact(host_snapshots), strict=True)
            for snapshot, host_snapshot, intact in solved:
                note_bus_weights_without_generator(self.host, intact.units, self.contingencies)
                yield ACBaseCase(
                    snapshot=snapshot,
                    circuit=intact.circuit,
                    intact=intact.solution,
                    outages=self._outages(solver, host_snapshot, intact),
                    monitors=monitors,
                    thermal_limits=self._limit_rules.apply(solver.ratings(host_snapshot), ints([snapshot])),
                    voltage_limits=self._voltage_rules.apply(solver.voltage_limits(host_snapshot)),
                    max_voltage_change_pu=self.max_voltage_change_pu,
                    solve_on_host=partial(self._solve_on_host, solver, host_snapshot),
                )

    def _check_operating_states(self, topology: Topology, solver: PowerFlow, host_snapshots: Ints) -> None:
        """Warn if the units' power is out of date or absent, and note any load that the intact grid does not supply."""
        energised = find_islands(solver.grid).energised
        for chunk in chunk_slices(len(host_snapshots), _SNAPSHOTS_PER_CHUNK):
            unit_mw = solver.host.power(solver.source, host_snapshots[chunk])
            self.operation.warn_if_stale(topology, host_snapshots[chunk], unit_mw)
            self.operation.note_dead_load(solver.host, energised, unit_mw)

    def _outages(self, solver: PowerFlow, host_snapshot: int, intact: SolvedIntactGrid) -> ACCases:
        """Return the study's cases, with the units' output and limits in one snapshot."""
        grid = solver.grid
        times = ints([host_snapshot])
        output = intact.solution.unit_output
        roles = intact.units.take(slice(len(output)))
        mw_range = solver.host.unit_ranges(times)
        # The host may widen a limit that it enforces, as runpp does by `delta_q`.
        min_mvar, max_mvar = np.where(roles.enforces_range[:, None], roles.mvar_range, intact.mvar_limits).T
        units = UnitStates(
            roles=roles,
            output=output,
            min_output=np.column_stack([mw_range.lowest, min_mvar]),
            max_output=np.column_stack([mw_range.highest, max_mvar]),
            is_excused=roles.is_slack & ~np.isin(np.arange(len(output)), intact.without_machine),
        )
        operation = self.operation
        participation = read_participation(solver.host, operation.weights, times) if operation.shared_loss else None
        note_moving_capability_curves(self.host, roles, participation)
        return ACCases(
            grid=grid,
            has_supply=~np.isnan(intact.solution.vm_pu),
            cases=self._cases,
            open_ends=self._open_ends,
            units=units,
            lost_load=LostLoadCounter(grid, output[:, ACTIVE], mw_range.highest[:, 0]),
            takeover_rules=TakeoverRules(grid, roles, output[:, ACTIVE], participation),
        )

    def _solve_on_host(self, solver: PowerFlow, host_snapshot: int, contingency: Contingency) -> ACSolution | None:
        """Return the host's own solution of one contingency, or None if it diverges."""
        return solver.solve_outage(self.contingencies.members(contingency.case), host_snapshot, contingency.takeover)

    def _monitors(self, solver: PowerFlow, snapshot: int) -> ACMonitors:
        """Return the monitored rows with the way in which each is measured, judged by one of the study's snapshots.

        A row is measured as the host does it, unless the caller has given its rating. Such a rating is one of apparent
        power, at each end that the host counts.
        """
        rules = self._limit_rules
        snapshots = ints([snapshot])
        n_branches = self.host.grid.n_branches
        measure = solver.loading_measure().take(self.monitored_rows.rated_branch)
        rating = rules.apply(solver.ratings(int(self.operation.times[snapshot])), snapshots).rating[:, 0]
        is_given = ~np.isnan(rules.given_mw_by_row(rules.ratings, snapshots, n_branches)[:, 0])
        # An emergency limit that the caller gives stands in for a missing rating.
        is_given |= rating == rules.given_mw_by_row(rules.emergency, snapshots, n_branches)[:, 0]
        measure.end_weight[is_given] = np.where(measure.end_weight[is_given] > 0, 1.0, 0.0)
        measure.by_apparent_power[is_given] = True
        return ACMonitors(
            rows=_with_couplers_as_branches(self.monitored_rows),
            measure=measure,
            rated_branch=self.monitored_rows.rated_branch,
            mw_at_to_end=solver.reports_mw_at_to_end(),
        )


def _with_couplers_as_branches(monitored: Monitored) -> Monitors:
    """Return the monitored rows with each coupler as a branch. They were read for DC, which makes it an interface."""
    rows = monitored.monitors
    is_interface = monitored.rated_branch[rows.interface_rows] < 0
    return Monitors(
        branch=np.where(rows.branch < 0, monitored.rated_branch, rows.branch),
        branch_weights=rows.branch_weights[np.flatnonzero(is_interface)],
        undetermined=rows.undetermined,
    )
