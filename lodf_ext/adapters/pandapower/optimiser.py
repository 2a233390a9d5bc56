"""Least-cost dispatch of a pandapower net on HiGHS. The network enters only through added rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.arrays import Bools, Floats, Ints, ints
from ...core.network.grid import Conditions
from ...core.network.system import System
from ...core.outages.matrices import combined_factors
from ...errors import InputError
from ..host import Host
from ..optimiser import LinearRows, Optimiser, Solution
from ..parts import Ratings, name_of, some
from . import editing, reference
from .offers import read_costs, read_offers
from .program import Program
from .ratings import opf_ratings

# Without the network, a unit that has no bounds could run away.
_FAR_MW = 1e6


class PandapowerOptimiser(Optimiser):
    def __init__(self, host: Host, options: Mapping[str, Any]) -> None:
        if unknown := options.keys() - {"solver_options"}:
            raise InputError(
                f"{some(sorted(unknown))}: for PyPSA only. A pandapower net takes solver_options for HiGHS."
            )
        self._host, self._program = host, Program(options.get("solver_options") or {})
        self.extendable = np.zeros(host.grid.n_branches, dtype=bool)
        self._cuts: list[tuple[Ints, Any]] = []  # their rows, and their weights on the branches
        self._accounts = ints()

    def build(self, stages: list[tuple[Ints, System]]) -> None:
        host, grid = self._host, self._host.grid
        self._system = system = stages[0][1]
        self._ratings = opf_ratings(host)
        planned = system.base(Conditions(host.power("setpoints", ints([0])))).power[:, 0]
        self._offers = offers = read_offers(host, planned, system.islands.energised)
        own_unit = offers.ports.indices[offers.ports.indptr[:-1]]
        costs = read_costs(host.net, offers, planned[own_unit] * offers.ports.data[offers.ports.indptr[:-1]])
        self._idle_flows = self._flows_with(offers.fixed)[:, 0]
        at_bus = sparse.csr_array(
            (np.ones(len(planned)), (grid.unit_bus, np.arange(len(planned)))), (grid.n_buses, len(planned))
        )
        self._injects = sparse.csr_array(at_bus @ offers.ports)
        self._program.add_columns(np.maximum(offers.lowest, -_FAR_MW), np.minimum(offers.highest, _FAR_MW))
        self._program.set_costs(costs)

        # Each slack holds its angle, so the grid decides what leaves there. Its units must supply that.
        node = system.islands.node
        self._at_slack = sparse.csr_array(node[system.slack_buses, None] == node, dtype=np.float64)
        self._leaves = self._at_slack[:, grid.from_bus] - self._at_slack[:, grid.to_bus]
        needed = self._leaves @ self._idle_flows - self._at_slack @ (at_bus @ offers.fixed)
        self._balance = self._program.add_rows(
            self._at_slack @ self._injects - self._per_variable(self._leaves), needed, needed
        )

    def _flows_with(self, power: Floats) -> Floats:
        return self._system.power_flow(self._host.grid.injection(power[:, None]))

    def _per_variable(self, weights: Any) -> Any:
        buses = np.flatnonzero(np.diff(self._injects.indptr))
        return sparse.csr_array(combined_factors(self._system, weights, buses)) @ self._injects[buses]

    def solve(self, seconds: float | None) -> Solution:
        offers, solution = self._offers, self._program.solve(seconds)
        if solution.ending == "optimal":
            self._mw, self._cost = self._program.values()[: len(offers.labels)], solution.objective
            self._flows = self._flows_with(offers.fixed + offers.ports @ self._mw)
        return solution._replace(message=self._imbalance()) if solution.ending == "infeasible" else solution

    def _imbalance(self) -> str:
        buses = some(self._host.buses[self._system.slack_buses])
        return f"Within min_p_mw and max_p_mw, the units cannot meet the power balance at slack bus {buses}."

    def objection(self) -> str:
        if len(far := np.flatnonzero(np.abs(self._mw) >= 0.999 * _FAR_MW)):
            names = some(name_of(*self._offers.labels[variable]) for variable in far)
            return f"The problem is unbounded. Give {names} a min_p_mw and a max_p_mw."
        return ""

    def flows(self, columns: Ints) -> Floats:
        return self._flows

    def ratings(self, columns: Ints) -> Ratings:
        return self._ratings

    def add(self, cuts: LinearRows, penalty: float | None) -> None:
        room = cuts.allowed - cuts.flows @ self._idle_flows
        rows = self._program.add_rows(self._per_variable(cuts.flows), np.full(len(room), -np.inf), room)
        self._cuts.append((rows, cuts.flows))
        if penalty is not None:
            opened = max(int(cuts.account.max()) + 1 - len(self._accounts), 0)
            self._accounts = np.append(self._accounts, self._program.add_columns(np.zeros(opened), cost=penalty))
            self._program.soften(rows, self._accounts[cuts.account])

    def _cut_rows(self) -> Ints:
        return np.concatenate([ints(), *(rows for rows, _ in self._cuts)])

    def prices(self) -> Floats:
        return np.abs(self._program.duals()[self._cut_rows()])

    def give_way(self, soft: Bools, seconds: float | None) -> Solution:
        rows = self._cut_rows()[soft]
        self._program.clear_costs()
        self._program.soften(rows, self._program.add_columns(np.zeros(len(rows)), cost=1.0))
        return self.solve(seconds)

    def _bus_prices(self) -> Floats:
        dual = self._program.duals()
        weights = sum((dual[rows] @ flows for rows, flows in self._cuts), -(dual[self._balance] @ self._leaves))
        buses = np.arange(len(self._host.buses))
        prices = (
            combined_factors(self._system, sparse.csr_array(weights[None]), buses)[0]
            + (dual[self._balance] @ self._at_slack)[buses]
        )
        return np.where(self._system.islands.energised[buses], prices, np.nan)

    def write_back(self) -> None:
        """The result tables come from rundcpp, on a copy that has the dispatch as its set points."""
        net, offers, solved = self._host.net, self._offers, editing.working_copy(self._host.net)
        power = offers.fixed + offers.ports @ self._mw
        chosen = dict(
            zip(offers.rows, np.split(self._mw, np.cumsum([len(rows) for rows in offers.rows.values()])), strict=False)
        )
        for name, rows in offers.rows.items():
            if name == "dcline":
                forward, units = net.dcline["p_mw"].to_numpy()[rows] > 0, self._host.tables[name].units[rows]
                sent = np.where(forward, np.maximum(chosen[name], 1e-300), np.minimum(power[units[:, 1]], 0.0))
                editing.set_cells(solved, name, "p_mw", rows, sent)
            elif name != "ext_grid":
                editing.set_cells(solved, name, "p_mw", rows, chosen[name])
                editing.set_cells(solved, name, "scaling", rows, 1.0)
        reference.run_dc(solved)
        for name in ("ext_grid", "gen"):  # rundcpp shares a bus's balance equally among its slacks
            solved[f"res_{name}"].loc[net[name].index[offers.rows[name]], "p_mw"] = chosen[name]
        solved.res_bus["lam_p"] = pd.Series(self._bus_prices(), self._host.buses)
        results = {key: table for key, table in solved.items() if key.startswith("res_")}
        dict.update(net, results, res_cost=self._cost, OPF_converged=True, converged=False)

    def abandon(self) -> None:
        if hasattr(self, "_balance"):
            self._host.net["OPF_converged"] = False
