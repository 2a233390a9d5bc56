"""The DC power flow of a grid, factorized once: injections in, flows out. Every DC study starts from a `DCSystem`.

With the branch x node incidence matrix A and the branch susceptances b = 1 / reactance, the injections p in MW give the
angles θ in rad and the flows f in MW:

    B θ = p,    with B = A' diag(b) A
    f = diag(b) A θ

Phase shifts and the angles of the slacks add a fixed angle δ across each branch. That is the same as a fixed flow b δ
on the branch, which is drawn at its from bus and injected at its to bus:

    B θ = p - A' (b δ)
    f = diag(b) A θ + b δ
"""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Bools, Floats, Ints, chunk_slices, sum_by
from ..machine.execution import for_each
from ..machine.simd import LANES
from .factorization import factorize
from .grid import BaseCase, Conditions, Grid, UnitKind
from .solver import FlowEquations, FlowOutput, Injections, Workspace, solve_columns, solve_driving_point
from .topology import find_islands, find_spanning_tree, slack_units

# The angles and flows that one block computes: enough to hide its overhead, few enough for Ctrl-C to be prompt.
_VALUES_PER_BLOCK = 2**23
# The branches in one block of `DCSystem.self_ptdf`.
_BRANCHES_PER_BLOCK = 2048


class DCSystem:
    """A grid with its factorized susceptance matrix B. Building one raises `SingularError` if B is singular.

    Each energised node without a slack has a *matrix row* of B. Slack buses and dead buses all share one more row, the
    *reference row*, whose angle is always zero. So what is injected in an island flows to that island's slacks.

    Attributes
    ----------
    grid, islands
        The grid and its connectivity.
    slack_buses
        The buses of the slacks that set an angle, one for each node.
    slack_angle
        Per bus: the angle in rad that a slack holds at its node, and zero at any other node.
    branch_is_live
        Per branch: whether it is closed, energised and not ideal. Any other branch has a flow of zero.
    reference_row
        The last matrix row. Its number is also the count of the other rows.
    row_of_bus
        Per bus: its matrix row.
    factor
        The LU factors of B.
    flow_equations
        Per branch: its matrix rows and its susceptance. A branch that is not live has both ends at the reference row.
    tree
        A spanning tree of the live branches over the matrix rows, which tells the bridges.
    scratch
        Memory that the outage kernels have set up and are not using now. It is not pickled.
    """

    def __init__(self, grid: Grid) -> None:
        islands = find_islands(grid)
        self.grid = grid
        self.islands = islands
        self.slack_buses: Ints = grid.slacks.bus[islands.references]
        slack_nodes = islands.node[self.slack_buses]
        angle_of_node = np.zeros(grid.n_buses)
        angle_of_node[slack_nodes] = grid.slacks.angle[islands.references]
        self.slack_angle: Floats = angle_of_node[islands.node]

        self.branch_is_live: Bools = grid.closed & ~grid.ideal & islands.energised[grid.from_bus]
        susceptance = np.zeros(grid.n_branches)
        susceptance[self.branch_is_live] = 1 / grid.reactance[self.branch_is_live]

        # Number the unknown angles: one for each energised node without a slack, which its lowest bus stands for.
        has_unknown = islands.energised & (islands.node == np.arange(grid.n_buses))
        has_unknown[slack_nodes] = False
        self.reference_row = int(has_unknown.sum())
        unknown_of_bus = np.where(has_unknown, np.cumsum(has_unknown) - 1, self.reference_row)[islands.node]

        # The factorization puts the unknowns into an order of its own, that of the matrix rows.
        self.factor, row_of_unknown = factorize(
            unknown_of_bus[grid.from_bus], unknown_of_bus[grid.to_bus], susceptance, self.reference_row
        )
        self.row_of_bus: Ints = row_of_unknown[unknown_of_bus]

        from_row = np.where(self.branch_is_live, self.row_of_bus[grid.from_bus], self.reference_row)
        to_row = np.where(self.branch_is_live, self.row_of_bus[grid.to_bus], self.reference_row)
        self.flow_equations = FlowEquations(from_row=from_row, to_row=to_row, susceptance=susceptance)
        self.tree = find_spanning_tree(from_row, to_row, self.branch_is_live, self.reference_row)
        self.scratch: list[Any] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"scratch": []}

    def with_extra_units(self, buses: Ints) -> "DCSystem":
        """Return this system with one more unit at each of `buses`, which counts as neither load nor generation.

        The new units come last, so no outage of the old grid includes them. The factors are shared.
        """
        extended = copy.copy(self)
        extended.grid = replace(
            self.grid,
            unit_bus=np.concatenate([self.grid.unit_bus, buses]),
            unit_kind=np.concatenate([self.grid.unit_kind, np.full(len(buses), UnitKind.TRANSPORT)]),
        )
        return extended

    def solve(
        self,
        injections: Injections,
        flow_equations: FlowEquations | None = None,
        out: Floats | None = None,
        row_of_column: Ints | None = None,
    ) -> Floats:
        """Return the flows in MW that each column of `injections` causes, as columns x flow equations.

        Phase shifts and slack angles play no part. `flow_equations` are the flows to compute, by default those of all
        branches. If `out` is given, it is filled and returned. If `row_of_column` is given, column k goes to row
        `row_of_column[k]` of the result.
        """
        equations = self.flow_equations if flow_equations is None else flow_equations
        n_equations = len(equations.susceptance)
        output = FlowOutput(
            flows=np.empty((injections.n_columns, n_equations)) if out is None else out,
            row_of_column=np.arange(injections.n_columns, dtype=np.int64) if row_of_column is None else row_of_column,
        )

        def run_block(block: slice) -> None:
            columns = (block.start, block.stop)
            solve_columns(self.factor, injections, columns, equations, output, Workspace.of(self.factor))

        values_per_column = n_equations + self.reference_row + 1
        columns_per_block = LANES * max(_VALUES_PER_BLOCK // (LANES * values_per_column), 1)
        for_each(run_block, chunk_slices(injections.n_columns, columns_per_block))
        return output.flows

    def flows_of_injections(self, buses: Ints, mw: Floats) -> Floats:
        """Return the flows, branches x columns, that `mw` (`buses` x columns) causes. That is PTDF @ `mw`."""
        return self.solve(Injections.dense(self.row_of_bus[buses], mw)).T

    def self_ptdf(self, branches: Ints) -> Floats:
        """Return for each of `branches` the share of a transfer between its two ends that it carries itself.

        That is its susceptance times the grid's driving-point reactance between those ends. It is 1 for a bridge.
        """
        equations = self.flow_equations.take(branches)
        transfers_of_1_mw = equations._replace(susceptance=np.ones(len(branches))).as_injections()
        reactance = np.empty(len(branches))

        def run_block(block: slice) -> None:
            work = Workspace.of(self.factor)
            solve_driving_point(self.factor, transfers_of_1_mw, block.start, block.stop, reactance, work)

        for_each(run_block, chunk_slices(len(branches), _BRANCHES_PER_BLOCK))
        return equations.susceptance * reactance

    def flows(self, injection: Floats, added_angle: Floats) -> Floats:
        """Return the flows in MW, as branches x columns, for `injection` in MW, as buses x columns.

        `added_angle` is the angle δ in rad that is added across each branch, as branches x columns or branches x 1.
        """
        fixed_flows = self.flow_equations.susceptance[:, None] * np.where(
            self.branch_is_live[:, None], added_angle, 0.0
        )
        all_buses = np.arange(self.grid.n_buses)
        flows_from_angles = self.flows_of_injections(all_buses, injection - self.grid.outflow(fixed_flows))
        return np.add(flows_from_angles, fixed_flows, order="C")

    def power_flow(self, injection: Floats, shift: Floats | None = None) -> Floats:
        """Return the DC power flow in MW, as branches x columns, with the slacks' angles and the phase shifts.

        `injection` is buses x columns, in MW. `shift` is branches x columns, in rad, or None for the grid's own.
        """
        slack_angle_difference = self.slack_angle[self.grid.from_bus] - self.slack_angle[self.grid.to_bus]
        phase_shift = self.grid.shift[:, None] if shift is None else shift
        return self.flows(injection, slack_angle_difference[:, None] - phase_shift)

    def base_case(self, conditions: Conditions) -> BaseCase:
        """Solve the intact grid, unless `conditions` gives its flows, and work out what the slack units deliver.

        Units in dead islands get no power, and branches that are not live get no flow.
        """
        grid = self.grid
        power = np.where(self.islands.energised[grid.unit_bus, None], conditions.power, 0.0)
        injection = grid.injection(power)
        if conditions.flows is None:
            flows = self.power_flow(injection, conditions.shift)
        else:
            flows = np.ascontiguousarray(np.where(self.branch_is_live[:, None], conditions.flows, 0.0))

        # What leaves a slack's node beyond the units' given power comes from its slack units, in equal shares.
        units = slack_units(grid, self.islands)
        node_of_unit = self.islands.node[grid.unit_bus[units]]
        shortfall_of_node = sum_by(self.islands.node, grid.outflow(flows) - injection, grid.n_buses)
        slack_units_of_node = np.bincount(node_of_unit, minlength=1)
        power[units] += shortfall_of_node[node_of_unit] / slack_units_of_node[node_of_unit, None]
        return BaseCase(flows=flows, power=power, participation=conditions.participation)
