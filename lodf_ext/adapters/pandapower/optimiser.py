"""The least-cost dispatch of a pandapower net: a DC optimal power flow in PTDF form, solved by HiGHS.

    minimise    cost(x)
    subject to  lowest <= x <= highest
                at each slack's node:  (flows that arrive) + (power of its units) = 0
                the rows that `secure_dispatch` adds through `constrain`

    where       p = fixed_mw + injection @ x                 MW injected by each unit
                f = f0 + PTDF @ (bus injections due to x)    MW on each branch, with f0 the flows at x = 0

`offers.py` reads the variables x, their bounds and their costs. There are no variables for angles or flows, and the
problem starts without branch limits: intact limits too are added as rows once they are violated. A net is one snapshot,
so the methods ignore their `snapshot` arguments.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.arrays import Floats, Ints, first_of_each, ints
from ...core.dispatch.model import UP, PowerBounds
from ...core.dispatch.problem import DispatchTopology
from ...core.dispatch.redispatch import InitialSchedule
from ...core.lp.program import Affine, Solution, selection_matrix
from ...core.network.grid import Conditions, UnitKind, UnitRanges
from ...core.network.topology import find_islands
from ...core.outages.matrices import weighted_ptdf
from ..host import Host
from ..optimiser import Optimiser
from ..parts import Ratings, list_names, name_of
from . import editing, reference
from .offers import TABLES, read_costs, read_offers
from .program import PricedProgram
from .ratings import opf_ratings
from .units import FORWARD_ZERO_MW

# Until branch limits are added, a unit without bounds could make the problem unbounded. So it gets this bound, and a
# final solution that comes near it is reported as unbounded.
_ARTIFICIAL_BOUND_MW = 1e6
_NEAR_ARTIFICIAL_BOUND_MW = 0.999 * _ARTIFICIAL_BOUND_MW
_ONLY_SNAPSHOT = ints([0])


class _AddedRows(NamedTuple):
    """The rows of one call of `constrain`. The bus prices are worked out from their duals."""

    rows: Ints  # their numbers in the program
    flow_weights: Any  # sparse, rows x branches
    power_weights: Any  # sparse, rows x units


class PandapowerOptimiser(Optimiser):
    """The dispatch problem of a net. `options` may hold `solver_options` for HiGHS."""

    result_base = "results"
    result_source = "results"
    program: PricedProgram

    def __init__(self, host: Host, options: Mapping[str, Any]) -> None:
        self._host = host
        self.program = PricedProgram(options.get("solver_options") or {})
        self.capacity = np.full(host.grid.n_branches, -1)  # no branch is extendable
        self.hours = np.ones(1)
        self._net_before = dict(host.net)  # a shallow copy will do, because `write_back` replaces whole tables
        self._branches_with_given_rating = ints()
        self._added_rows: list[_AddedRows] = []

        bus_is_energised = find_islands(host.grid).energised
        set_point_mw = host.power("setpoints", _ONLY_SNAPSHOT)[:, 0]
        self._planned_mw = np.where(bus_is_energised[host.grid.unit_bus], set_point_mw, 0.0)  # per unit
        all_set_points = host.flexibility(_ONLY_SNAPSHOT).set_points
        self._offers = read_offers(host, all_set_points, self._planned_mw, bus_is_energised)
        self.set_points = self._offers.set_points
        self._unit_power = Affine(matrix=sparse.csr_array(self._offers.injection), constant=self._offers.fixed_mw)

    def replace_ratings(self, branches: Ints, mw: Floats) -> None:
        """The model has no limits of its own to replace, so only the branches are noted."""
        self._branches_with_given_rating = branches

    def build(self, topologies: list[DispatchTopology], *, costs: bool = True) -> None:
        grid = self._host.grid
        offers = self._offers
        self._system = topologies[0].system
        self._ratings = self._read_ratings()
        self._flows_at_zero = self._system.power_flow(grid.injection(offers.fixed_mw[:, None]))[:, 0]
        units_at_bus = sparse.csr_array(selection_matrix(grid.unit_bus, 1.0, grid.n_buses).T)  # buses x units
        self._bus_injection = sparse.csr_array(units_at_bus @ offers.injection)  # buses x variables

        self.program.add_variables(
            np.maximum(offers.lowest, -_ARTIFICIAL_BOUND_MW), np.minimum(offers.highest, _ARTIFICIAL_BOUND_MW)
        )
        if costs:
            self.program.set_objective(read_costs(self._host.net, offers, self._planned_values()))
        self._add_power_balance(units_at_bus)

    def _read_ratings(self) -> Ratings:
        """Return rundcopp's ratings. One that the caller gives holds as in `screen`, without rundcopp's adjustments."""
        ratings = opf_ratings(self._host)
        unadjusted = self._host.ratings(_ONLY_SNAPSHOT)
        given = self._branches_with_given_rating
        ratings.normal[given] = unadjusted.normal[given]
        ratings.emergency[given] = unadjusted.emergency[given]
        return ratings

    def _planned_values(self) -> Floats:
        """Return each variable's value in a power flow at the set points, in which the slacks take the balance."""
        balanced_mw = self._system.base_case(Conditions(self._planned_mw[:, None])).power[:, 0]
        # The first entry in a variable's column is its only unit, or a dcline's from end. Its factor is 1 or -1.
        injection = self._offers.injection
        first_entry = injection.indptr[:-1]
        return balanced_mw[injection.indices[first_entry]] * injection.data[first_entry]

    def _add_power_balance(self, units_at_bus: Any) -> None:
        """Add a row for each slack. Its angle is fixed, so the grid decides what leaves it, which its units supply."""
        grid = self._host.grid
        node = self._system.islands.node
        # Slacks x buses: 1 for the buses of the slack's node.
        self._slack_node = sparse.csr_array(node[self._system.slack_buses, None] == node, dtype=np.float64)
        # Slacks x branches: 1 for a branch that ends at the node, and -1 for one that starts there.
        self._slack_inflow = self._slack_node[:, grid.to_bus] - self._slack_node[:, grid.from_bus]
        surplus = self._weighted_sums(self._slack_inflow, self._slack_node @ units_at_bus)
        self._balance_rows = self.program.constrain_to_zero(surplus)

    def _weighted_sums(self, flow_weights: Any, power_weights: Any) -> Affine:
        """Return flow_weights @ (branch flows) + power_weights @ (units' injections), in terms of the variables."""
        buses_with_variables = np.flatnonzero(np.diff(self._bus_injection.indptr))
        per_bus_mw = sparse.csr_array(weighted_ptdf(self._system, flow_weights, buses_with_variables))
        flows = Affine(
            matrix=per_bus_mw @ self._bus_injection[buses_with_variables], constant=flow_weights @ self._flows_at_zero
        )
        return flows.plus(self._unit_power.combined(power_weights))

    def dispatched(self, power: Any, snapshot: Ints) -> Affine:
        return self._unit_power.combined(power)

    def constrain(self, flows: Any, power: Any, snapshot: Ints, rest: Affine) -> tuple[Ints, Floats]:
        total = self._weighted_sums(flows, power).plus(rest)
        rows = self.program.constrain_below_zero(total)
        self._added_rows.append(_AddedRows(rows=rows, flow_weights=flows, power_weights=power))
        return rows, -total.constant

    def solve(self, seconds: float | None, *, relaxed: bool = False) -> Solution:
        solution = self.program.solve(seconds)
        if solution.status == "optimal":
            self._solution_mw = self.program.values()[: len(self._offers.labels)]  # per variable x
            self._objective = solution.objective
        return solution

    def why_infeasible(self, seconds: float | None) -> str:
        buses = list_names(self._host.buses[self._system.slack_buses])
        return f"Within min_p_mw and max_p_mw, the units cannot meet the power balance at slack bus {buses}."

    def why_not_optimal(self) -> str:
        unbounded = np.flatnonzero(np.abs(self._solution_mw) >= _NEAR_ARTIFICIAL_BOUND_MW)
        if not len(unbounded):
            return ""
        names = list_names(name_of(*self._offers.labels[variable]) for variable in unbounded)
        return f"The problem is unbounded. Give {names} a min_p_mw and a max_p_mw."

    def conditions(self, snapshots: Ints) -> Conditions:
        return Conditions(self._unit_power.at(self._solution_mw)[:, None])

    def ratings(self, snapshots: Ints) -> Ratings:
        return self._ratings

    def _unit_ranges(self) -> UnitRanges:
        """Return the lowest and highest MW that each unit can inject.

        A unit that is not controllable can only take a share of a loss. It has the limits that a screening gives it.
        """
        ranges = self._host.unit_ranges(_ONLY_SNAPSHOT)
        controllable = self.set_points.take(self.set_points.controllable)
        ranges.lowest[controllable.unit] = controllable.lowest
        ranges.highest[controllable.unit] = controllable.highest
        return ranges

    def bounds(self, direction: int) -> PowerBounds:
        """All bounds are constants."""
        ranges = self._unit_ranges()
        bound_mw = ranges.highest[:, 0] if direction == UP else -ranges.lowest[:, 0]
        units = np.flatnonzero(np.isfinite(bound_mw))
        bound = Affine(matrix=sparse.csr_array((len(units), 1)), constant=bound_mw[units])
        return PowerBounds(unit=units, snapshot=np.zeros_like(units), bound=bound)

    def injection_per_mw(self, snapshot: int) -> Any:
        # A variable equals its set point, except for a dcline that runs backward, whose set point is at its to bus.
        own_injection_per_variable = self._unit_power.matrix[self.set_points.unit].diagonal()
        variable_per_set_point = self.set_points.sign / own_injection_per_variable
        return sparse.csc_array(self._offers.injection @ sparse.diags_array(variable_per_set_point))

    def participation_weights(self, given: Floats | None) -> Floats:
        ranges = self._host.ranges(_ONLY_SNAPSHOT)
        weights = ranges.capacity[:, 0] if given is None else given
        return weights[:, None] * (ranges.lowest < ranges.highest)

    def initial_schedule(self, *, required: bool) -> InitialSchedule:
        """A net always has set points. After an optimisation, the controllable units start from their results."""
        power = self._planned_mw[:, None].copy()
        was_optimised = bool(self._host.net.get("OPF_converged"))
        if was_optimised:
            controllable = np.flatnonzero(self.set_points.controllable)
            dispatched_units = np.unique(self._offers.injection[:, controllable].indices)
            power[dispatched_units] = self._host.power("results", _ONLY_SNAPSHOT)[dispatched_units]
        return InitialSchedule(power=power, is_balanced=was_optimised)

    def _bus_prices(self) -> Floats:
        """Return the locational marginal prices: what one more MW of load at each bus would add to the cost.

        That is the sum, over all rows, of the row's dual times the amount by which that MW moves its right-hand side.
        A bus that is not energised gets NaN.
        """
        grid = self._host.grid
        duals = self.program.duals()
        balance_duals = duals[self._balance_rows]
        branch_prices = balance_duals @ self._slack_inflow
        unit_prices = np.zeros(len(grid.unit_bus))
        for added in self._added_rows:
            branch_prices = branch_prices + duals[added.rows] @ added.flow_weights
            unit_prices = unit_prices + duals[added.rows] @ added.power_weights
        prices = weighted_ptdf(self._system, sparse.csr_array(branch_prices[None]), np.arange(grid.n_buses))[0]
        prices += balance_duals @ self._slack_node
        # A row also depends on the loads that its outage takes away. A bus's first load stands for the bus.
        loads = np.flatnonzero(grid.unit_kind == UnitKind.LOAD)
        first_loads = loads[first_of_each(grid.unit_bus[loads])]
        prices[grid.unit_bus[first_loads]] += unit_prices[first_loads]
        # The star points of three-winding transformers come after the net's own buses.
        return np.where(self._system.islands.energised, prices, np.nan)[: len(self._host.buses)]

    def write_back(self) -> None:
        """The result tables come from rundcpp, on a copy that has the dispatch as its set points."""
        net = self._host.net
        solved = editing.working_copy(net)
        for table in TABLES:
            rows, mw = self._solution_in(table)
            if table == "dcline":
                editing.set_cells(solved, table, "p_mw", rows, self._dcline_set_points(rows, mw))
            elif table != "ext_grid":  # which has no set point
                editing.set_cells(solved, table, "p_mw", rows, mw)
                editing.set_cells(solved, table, "scaling", rows, 1.0)
        reference.run_dc(solved)
        # rundcpp shares a bus's balance equally among its slacks, but the dispatch may not.
        for table in ("ext_grid", "gen"):
            rows, mw = self._solution_in(table)
            solved[f"res_{table}"].loc[net[table].index[rows], "p_mw"] = mw
        solved.res_bus["lam_p"] = pd.Series(self._bus_prices(), self._host.buses)
        results = {key: value for key, value in solved.items() if key.startswith("res_")}
        dict.update(net, results, res_cost=self._objective, OPF_converged=True, converged=False)

    def _solution_in(self, table: str) -> tuple[Ints, Floats]:
        """Return the rows of the table that are variables, and their MW in the last solution."""
        is_in_table = self.set_points.table == table
        return self.set_points.row[is_in_table], self._solution_mw[is_in_table]

    def _dcline_set_points(self, rows: Ints, p_from_mw: Floats) -> Floats:
        """Return the `p_mw` of these dclines: the MW that the sending end draws, negated if that is the to bus."""
        from_unit, to_unit = self._host.tables["dcline"].units[rows].T
        unit_mw = self._offers.fixed_mw + self._offers.injection @ self._solution_mw
        is_forward = np.isin(from_unit, self.set_points.unit)
        return np.where(is_forward, np.maximum(p_from_mw, FORWARD_ZERO_MW), np.minimum(unit_mw[to_unit], 0.0))

    def undo(self) -> None:
        dict.clear(self._host.net)
        dict.update(self._host.net, self._net_before)

    def mark_unsolved(self) -> None:
        self._host.net["OPF_converged"] = False
