"""A grid with its one factorization: injections in, flows out."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Bools, Floats, Ints, chunk_slices, sum_by
from ..machine.execution import for_each
from ..machine.simd import LANES
from .factorization import factorize
from .grid import BaseCase, Conditions, Grid, UnitKind
from .solver import FlowEquations, Injections, Workspace, solve_columns, solve_driving_point
from .topology import find_islands, find_spanning_tree, slack_units

# Values that one task computes: enough to hide its overhead, few enough for Ctrl-C to be prompt.
_TASK_CELLS = 2**23


class DCSystem:
    """Numbers the grid's free nodes as solver rows, and factorizes once.

    Slack buses and dead buses share the last row, the ground, whose angle never changes.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.islands = islands = find_islands(grid)
        self.slack_buses: Ints = grid.slacks.bus[islands.references]
        self.branch_is_live: Bools = grid.closed & ~grid.ideal & islands.energised[grid.from_bus]
        susceptance = np.zeros(grid.n_branches)
        susceptance[self.branch_is_live] = 1 / grid.reactance[self.branch_is_live]

        free = islands.energised & (islands.node == np.arange(grid.n_buses))
        free[islands.node[self.slack_buses]] = False
        self.reference_row = int(free.sum())
        number = np.where(free, np.cumsum(free) - 1, self.reference_row)[islands.node]
        self.factor, row_of_number = factorize(
            number[grid.from_bus], number[grid.to_bus], susceptance, self.reference_row
        )
        self.row_of_bus: Ints = row_of_number[number]
        start, end = (
            np.where(self.branch_is_live, self.row_of_bus[bus], self.reference_row)
            for bus in (grid.from_bus, grid.to_bus)
        )
        self.flow_equations = FlowEquations(start, end, susceptance)
        self.tree = find_spanning_tree(start, end, self.branch_is_live, self.reference_row)

        self.scratch: list[Any] = []  # what the outage kernels have set up and are not using now

        held = np.zeros(grid.n_buses)
        held[islands.node[self.slack_buses]] = grid.slacks.angle[islands.references]
        self.slack_angle: Floats = held[islands.node]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"scratch": []}

    def with_extra_units(self, buses: Ints) -> "DCSystem":
        """The same system with one more unit at each bus, which no outage touches."""
        extended = copy.copy(self)
        extended.grid = replace(
            self.grid,
            unit_bus=np.concatenate([self.grid.unit_bus, buses]),
            unit_kind=np.concatenate([self.grid.unit_kind, np.full(len(buses), UnitKind.TRANSPORT)]),
        )
        return extended

    def _tasks(self, columns: int, readings: int) -> list[slice]:
        return chunk_slices(columns, LANES * max(_TASK_CELLS // (LANES * (readings + self.reference_row + 1)), 1))

    def solve(
        self,
        injections: Injections,
        meters: FlowEquations | None = None,
        out: Floats | None = None,
        slot: Ints | None = None,
    ) -> Floats:
        """Columns x meters readings (default: every branch's flow) for injections by solver row.

        Column k goes to line `slot[k]` of `out`.
        """
        read = self.flow_equations if meters is None else meters
        result = np.empty((injections.columns, len(read.susceptance))) if out is None else out
        slots = np.arange(injections.columns, dtype=np.int64) if slot is None else slot

        def work(part: slice) -> None:
            solve_columns(
                self.factor, injections, part.start, part.stop, read, slots, result, Workspace.of(self.factor)
            )

        for_each(work, self._tasks(injections.columns, len(read.susceptance)))
        return result

    def flows_of_injections(self, buses: Ints, mw: Floats) -> Floats:
        """Branches x columns flows for the columns of `mw`, injected at `buses`."""
        return self.solve(Injections.dense(self.row_of_bus[buses], mw)).T

    def self_ptdf(self, branches: Ints) -> Floats:
        """The share of a transfer between each branch's ends that the branch itself carries."""
        meters = self.flow_equations.take(branches)
        transfers = meters._replace(susceptance=np.ones(len(branches))).as_injections()
        reactance = np.empty(len(branches))

        def work(part: slice) -> None:
            solve_driving_point(self.factor, transfers, part.start, part.stop, reactance, Workspace.of(self.factor))

        for_each(work, chunk_slices(len(branches), 2048))
        return meters.susceptance * reactance

    def flows(self, injection: Floats, bias: Floats) -> Floats:
        """Flows for a buses x columns injection, with `bias` rad added across each branch."""
        forced = self.flow_equations.susceptance[:, None] * np.where(self.branch_is_live[:, None], bias, 0.0)
        free = self.flows_of_injections(np.arange(self.grid.n_buses), injection - self.grid.outflow(forced))
        return np.add(free, forced, order="C")

    def power_flow(self, injection: Floats, shift: Floats | None = None) -> Floats:
        """The DC power flow, with the slacks' angles and the phase shifts."""
        held = self.slack_angle[self.grid.from_bus] - self.slack_angle[self.grid.to_bus]
        return self.flows(injection, held[:, None] - (self.grid.shift[:, None] if shift is None else shift))

    def base_case(self, conditions: Conditions) -> BaseCase:
        """Solve the intact grid, unless its flows are given, and credit the slacks with the balance."""
        grid, node = self.grid, self.islands.node
        power = np.where(self.islands.energised[grid.unit_bus, None], conditions.power, 0.0)
        injection = grid.injection(power)
        if conditions.flows is None:
            flows = self.power_flow(injection, conditions.shift)
        else:
            flows = np.ascontiguousarray(np.where(self.branch_is_live[:, None], conditions.flows, 0.0))
        units = slack_units(grid, self.islands)
        at = node[grid.unit_bus[units]]
        missing = sum_by(node, grid.outflow(flows) - injection, grid.n_buses)
        power[units] += missing[at] / np.bincount(at, minlength=1)[at, None]
        return BaseCase(flows, power, conditions.participation)
