"""Least-cost dispatch of a pandapower net on HiGHS. The network enters only through added rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.arrays import Floats, Ints, first_of_each, ints
from ...core.dispatch.model import UP, PowerBounds
from ...core.dispatch.problem import DispatchTopology
from ...core.dispatch.redispatch import InitialSchedule
from ...core.lp.program import Affine, Solution, selection_matrix
from ...core.network.grid import Conditions, UnitKind
from ...core.network.topology import find_islands
from ...core.outages.matrices import weighted_ptdf
from ..host import Host
from ..optimiser import Optimiser
from ..parts import Ratings, list_names, name_of
from . import editing, reference
from .offers import TABLES, read_costs, read_offers
from .program import PricedProgram
from .ratings import opf_ratings

# Without the network, a unit that has no bounds could run away.
_FAR_MW = 1e6
_NOW = ints([0])


class PandapowerOptimiser(Optimiser):
    result_base = result_source = "results"
    program: PricedProgram

    def __init__(self, host: Host, options: Mapping[str, Any]) -> None:
        self._host, self.program = host, PricedProgram(options.get("solver_options") or {})
        self._before = dict(host.net)
        self._rerated = ints()
        self._held: list[tuple[Ints, Any, Any]] = []  # rows, and their weights on the branches and on the units
        self.capacity, self.hours = np.full(host.grid.n_branches, -1), np.ones(1)
        energised = find_islands(host.grid).energised
        self._planned = np.where(energised[host.grid.unit_bus], host.power("setpoints", _NOW)[:, 0], 0.0)
        self._every_set_point = host.flexibility(_NOW).set_points
        self._offers = read_offers(host, self._every_set_point, self._planned, energised)
        self.set_points = self._offers.set_points
        self._power = Affine(sparse.csr_array(self._offers.injection), self._offers.fixed)

    def replace_ratings(self, branches: Ints, mw: Floats) -> None:
        self._rerated = branches

    def build(self, topologies: list[DispatchTopology], *, costs: bool = True) -> None:
        host, grid, offers = self._host, self._host.grid, self._offers
        self._system = system = topologies[0][1]
        self._ratings = opf_ratings(host)
        # A rating that the caller gives holds as it does in `screen`, without rundcopp's adjustments.
        for adjusted, own in zip(self._ratings[1:], host.ratings(_NOW)[1:], strict=True):
            adjusted[self._rerated] = own[self._rerated]
        self._idle_flows = system.power_flow(grid.injection(offers.fixed[:, None]))[:, 0]
        at_bus = sparse.csr_array(selection_matrix(grid.unit_bus, 1.0, grid.n_buses).T)
        self._injects = sparse.csr_array(at_bus @ offers.injection)
        self.program.add_variables(np.maximum(offers.lowest, -_FAR_MW), np.minimum(offers.highest, _FAR_MW))
        if costs:
            balanced = system.base_case(Conditions(self._planned[:, None])).power[:, 0]
            first = offers.injection.indptr[:-1]
            set_points = balanced[offers.injection.indices[first]] * offers.injection.data[first]
            self.program.price(read_costs(host.net, offers, set_points))

        # Each slack holds its angle, so the grid decides what leaves there. Its units must supply that.
        node = system.islands.node
        at_slack = sparse.csr_array(node[system.slack_buses, None] == node, dtype=np.float64)
        arrives = at_slack[:, grid.to_bus] - at_slack[:, grid.from_bus]
        self._balance = self.program.constrain_to_zero(self._in_power_flow(arrives, at_slack @ at_bus))
        self._at_slack, self._arrives = at_slack, arrives

    def dispatched(self, power: Any, column: Ints) -> Affine:
        return self._power.combined(power)

    def _in_power_flow(self, flows: Any, power: Any) -> Affine:
        buses = np.flatnonzero(np.diff(self._injects.indptr))
        per_variable = sparse.csr_array(weighted_ptdf(self._system, flows, buses)) @ self._injects[buses]
        return Affine(per_variable, flows @ self._idle_flows).plus(self._power.combined(power))

    def constrain(self, flows: Any, power: Any, column: Ints, rest: Affine) -> tuple[Ints, Floats]:
        total = self._in_power_flow(flows, power).plus(rest)
        self._held.append((rows := self.program.constrain_below_zero(total), flows, power))
        return rows, -total.constant

    def solve(self, seconds: float | None, *, relaxed: bool = False) -> Solution:
        solution = self.program.solve(seconds)
        if solution.status == "optimal":
            self._mw, self._cost = self.program.values()[: len(self._offers.labels)], solution.objective
        return solution

    def why_infeasible(self, seconds: float | None) -> str:
        buses = list_names(self._host.buses[self._system.slack_buses])
        return f"Within min_p_mw and max_p_mw, the units cannot meet the power balance at slack bus {buses}."

    def why_not_optimal(self) -> str:
        if len(far := np.flatnonzero(np.abs(self._mw) >= 0.999 * _FAR_MW)):
            names = list_names(name_of(*self._offers.labels[variable]) for variable in far)
            return f"The problem is unbounded. Give {names} a min_p_mw and a max_p_mw."
        return ""

    def conditions(self, columns: Ints) -> Conditions:
        return Conditions(self._power.at(self._mw)[:, None])

    def ratings(self, columns: Ints) -> Ratings:
        return self._ratings

    def _range(self) -> Floats:
        """2 x units: the lowest and the highest MW that each can inject."""
        every = self._every_set_point
        limits = np.repeat([[-np.inf], [np.inf]], len(self._planned), axis=1)
        limits[:, every.unit] = every.lowest[:, 0], every.highest[:, 0]
        return limits

    def _own_rate(self) -> Floats:
        return self._power.matrix[self.set_points.unit].diagonal()

    def bounds(self, direction: int) -> PowerBounds:
        most = direction * self._range()[int(direction == UP)]
        units = np.flatnonzero(np.isfinite(most))
        return PowerBounds(units, np.zeros_like(units), Affine(sparse.csr_array((len(units), 1)), most[units]))

    def injection_per_mw(self, column: int) -> Any:
        return sparse.csc_array(self._offers.injection @ sparse.diags_array(self.set_points.sign / self._own_rate()))

    def participation_weights(self, given: Floats | None) -> Floats:
        lowest, highest = self._range()
        weights = self._host.ranges(_NOW).capacity[:, 0] if given is None else given
        return (weights * (lowest < highest))[:, None]

    def initial_schedule(self, *, required: bool) -> InitialSchedule:
        power, stored = self._planned[:, None].copy(), bool(self._host.net.get("OPF_converged"))
        if stored:
            moved = np.unique(self._offers.injection[:, np.flatnonzero(self.set_points.controllable)].indices)
            power[moved] = self._host.power("results", _NOW)[moved]
        return InitialSchedule(power, stored)

    def _bus_prices(self) -> Floats:
        """What one more MW of load at each bus would add to the cost."""
        grid, dual = self._host.grid, self.program.duals()
        weights = sum((dual[rows] @ flows for rows, flows, _ in self._held), dual[self._balance] @ self._arrives)
        prices = weighted_ptdf(self._system, sparse.csr_array(weights[None]), np.arange(grid.n_buses))[0]
        prices += dual[self._balance] @ self._at_slack
        # A row also depends on the loads that its outage takes away. A bus's first load stands for the bus.
        own = sum((dual[rows] @ power for rows, _, power in self._held), np.zeros(len(grid.unit_bus)))
        loads = np.flatnonzero(grid.unit_kind == UnitKind.LOAD)
        loads = loads[first_of_each(grid.unit_bus[loads])]
        prices[grid.unit_bus[loads]] += own[loads]
        return np.where(self._system.islands.energised, prices, np.nan)[: len(self._host.buses)]

    def write_back(self) -> None:
        """The result tables come from rundcpp, on a copy that has the dispatch as its set points."""
        net, offers, solved = self._host.net, self._offers, editing.working_copy(self._host.net)
        power = offers.fixed + offers.injection @ self._mw
        rows_in = {name: self.set_points.row[self.set_points.table == name] for name in TABLES}
        chosen = {name: self._mw[self.set_points.table == name] for name in TABLES}
        for name, rows in rows_in.items():
            if name == "dcline":
                units = self._host.tables[name].units[rows]
                forward = np.isin(units[:, 0], self.set_points.unit)
                sent = np.where(forward, np.maximum(chosen[name], 1e-300), np.minimum(power[units[:, 1]], 0.0))
                editing.set_cells(solved, name, "p_mw", rows, sent)
            elif name != "ext_grid":
                editing.set_cells(solved, name, "p_mw", rows, chosen[name])
                editing.set_cells(solved, name, "scaling", rows, 1.0)
        reference.run_dc(solved)
        for name in ("ext_grid", "gen"):  # rundcpp shares a bus's balance equally among its slacks
            solved[f"res_{name}"].loc[net[name].index[rows_in[name]], "p_mw"] = chosen[name]
        solved.res_bus["lam_p"] = pd.Series(self._bus_prices(), self._host.buses)
        results = {key: table for key, table in solved.items() if key.startswith("res_")}
        dict.update(net, results, res_cost=self._cost, OPF_converged=True, converged=False)

    def undo(self) -> None:
        dict.clear(self._host.net)
        dict.update(self._host.net, self._before)

    def mark_unsolved(self) -> None:
        self._host.net["OPF_converged"] = False
