"""The dispatch of a PyPSA network: PyPSA's own linopy model, with the security constraints added to it.

    minimise    PyPSA's objective
    subject to  PyPSA's constraints (power balance, Kirchhoff's voltage law, intact limits, storage, commitment ...)
                flow weights @ f + power weights @ p + other terms <= 0     the rows added through `constrain`

f (MW on each branch) and p (MW injected by each unit) are those that `n.lpf()` gives for the dispatch. They are the
model's variables, corrected for what the model and `lpf` treat differently:

- The model leaves out the shunts and, in some versions, the phase shifts. Their flows are added as constants, and the
  slacks supply the shunts.
- With `transmission_losses`, half of each branch's loss is generated for each of its ends. `lpf` has no losses, so
  that surplus flows to the island's slack, which takes it back.

`times` are positions in `n.snapshots`, and a `snapshot` is a position in `times`. Expressions for all branches or units
are laid out flat: that of a branch or unit in a snapshot is number (branch or unit) x len(times) + snapshot.
"""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.arrays import Floats, Ints, sum_by
from ...core.dispatch.model import PowerBounds
from ...core.dispatch.problem import DispatchTopology
from ...core.dispatch.redispatch import InitialSchedule
from ...core.lp.program import Affine, Solution, selection_matrix
from ...core.network.grid import Conditions
from ...core.network.system import DCSystem
from ...core.outages.matrices import weighted_ptdf
from ...errors import InputError, UnsupportedError
from ..host import Host
from ..optimiser import Optimiser
from ..parts import Ratings, list_names, names_where
from . import building, set_points
from .branches import branch_positions
from .columns import PASSIVE_BRANCHES, active, has_other_carrier, numbers, series
from .program import LinopyProgram
from .variables import PortResponses, Variables
from .warm_program import WarmProgram, can_stay_warm

# How long HiGHS may search for an irreducible infeasible subsystem (IIS), and how many of its constraints are named.
_IIS_SECONDS = 10.0
_MAX_NAMED_CONSTRAINTS = 8
# A smaller weight of a loss variable is rounding noise, and would only make the row dense.
_NEGLIGIBLE_WEIGHT = 1e-12


def modelled_snapshots(n: Any) -> pd.Index:
    """Return the snapshots that `n.model` covers. Raises InputError if the network has no model."""
    if getattr(n, "_model", None) is None:
        raise InputError(
            "The network has no model. Call this in extra_functionality, or after n.optimize.create_model()."
        )
    window = getattr(n.optimize, "_window", None)  # only some versions have one
    return window.network_index if window is not None else n.model.parameters.snapshots.to_index()


def _objective_weights(n: Any) -> Floats:
    """Return the weight in the objective of each of `n.snapshots`, including that of its investment period."""
    weight = n.snapshot_weightings["objective"].to_numpy()
    if len(n.investment_periods):
        periods = n.snapshots.get_level_values(0)
        weight = weight * n.investment_period_weightings["objective"].reindex(periods).to_numpy()
    return weight


class PypsaOptimiser(Optimiser):
    """The dispatch problem of a network in some snapshots.

    `options` are the arguments of `n.optimize`. With None, no model is built or solved here: the rows go into the model
    that the user has built, as `add_security_constraints` needs.
    """

    result_base = "auto"
    result_source = "dispatch"
    program: LinopyProgram

    def __init__(self, host: Host, times: Ints, options: Mapping[str, Any] | None) -> None:
        self._host = host
        self._n = host.net
        self._times = times
        self._options = None if options is None else dict(options)
        self._assign_all_duals = False if self._options is None else self._options.pop("assign_all_duals", False)
        self._variables = Variables(host, times)
        all_set_points = host.flexibility(times).set_points
        self.set_points = all_set_points.take(all_set_points.in_service)
        self.hours = _objective_weights(self._n)[times]
        self._p_set_pins_units = True  # `initial_schedule` may change that
        self._given_ratings: dict[str, pd.DataFrame] = {}  # by component: snapshots x branches, in MW
        self._backup: building.Backup | None = None
        self._solution_values: Floats | None = None  # per variable, once there is a solution

    def replace_ratings(self, branches: Ints, mw: Floats) -> None:
        """They replace PyPSA's own intact limits. Raises InputError for an extendable branch."""
        n = self._n
        given_mw = np.full((self._host.grid.n_branches, len(self._times)), np.nan)
        given_mw[branches] = np.where(mw > 0, mw, np.inf)  # 0 and NaN mean no limit
        for component in PASSIVE_BRANCHES:
            table = self._host.tables[component]
            component_mw = given_mw[branch_positions(self._host.tables, component)]
            is_given = table.in_service & ~np.isnan(component_mw).all(axis=1)
            is_extendable = is_given & (numbers(n, component, "s_nom_extendable") != 0)
            if is_extendable.any():
                raise InputError(
                    f"ratings names {names_where(component, table.labels, is_extendable)}, whose capacity the "
                    "optimiser chooses. Leave it out of ratings, and bound it with s_nom_max."
                )
            if is_given.any():
                self._given_ratings[component] = pd.DataFrame(
                    component_mw[is_given].T, n.snapshots[self._times], table.labels[is_given]
                )

    def build(self, topologies: list[DispatchTopology], *, costs: bool = True) -> None:
        self._topologies = topologies
        for topology in topologies:
            self._check_carriers(topology.system)
        if self._options is None:
            self.program = LinopyProgram(self._n.model, {})
        else:
            self.program = self._create_program(self._options, costs=costs)
        if not costs:
            self.program.clear_costs()

        self.capacity = self._branch_variables("s_nom")[:, 0]
        self._shift_variables = self._branch_variables("phase_shift")
        self._unit_power = self._variables.power()
        self._flows = Affine.of(self._branch_variables("s").ravel())
        loss_variables = self._branch_variables("loss")
        self._losses = Affine.of(loss_variables.ravel()) if (loss_variables >= 0).any() else None
        for topology in topologies:
            self._add_unmodelled_flows(topology)

    def _create_program(self, options: Mapping[str, Any], *, costs: bool) -> LinopyProgram:
        """Have PyPSA build its model, after taking a backup for `undo`."""
        n = self._n
        self._backup = building.Backup(n)
        solve_arguments = building.create_model(n, n.snapshots[self._times], options, self._given_ratings, costs=costs)
        if not self._p_set_pins_units:
            set_points.remove_set_point_constraints(n)
        if not costs:
            n.model.add_objective(0 * n.model.variables["Generator-p"].sum(), overwrite=True)
        if can_stay_warm(n.model, solve_arguments):
            return WarmProgram(n.model, solve_arguments)
        return LinopyProgram(n.model, solve_arguments)

    def _check_carriers(self, system: DCSystem) -> None:
        """Raise UnsupportedError for a branch in a loop whose bus carrier is neither AC nor DC."""
        is_in_loop = system.branch_is_live & (system.tree.cut_off_root < 0)
        branches = np.flatnonzero(is_in_loop & has_other_carrier(self._n)[system.grid.from_bus])
        if len(branches):
            raise UnsupportedError(
                f"{list_names(self._host.branch_names(branches))}: the bus carrier is neither AC nor DC, so "
                'n.optimize() and n.lpf() route power differently. Set the carrier to "AC".'
            )

    def _branch_variables(self, attribute: str) -> Ints:
        """Return each branch's variable, or -1, as branches x snapshots; for a capacity, as branches x 1."""
        by_component = {component: self._variables.labels(component, attribute) for component in PASSIVE_BRANCHES}
        variables = np.full((self._host.grid.n_branches, by_component["Line"].shape[1]), -1)
        for component, labels in by_component.items():
            variables[branch_positions(self._host.tables, component)] = labels
        return variables

    @cached_property
    def _shunt_power(self) -> Floats:
        """The MW that the shunts inject, as units x 1 with 0 for other units. It is the same in all snapshots."""
        shunts = self._host.tables["ShuntImpedance"].units[:, 0]
        power = np.zeros((len(self._host.grid.unit_bus), 1))
        power[shunts, 0] = self._unit_power.constant[shunts * len(self._times)]
        return power

    @cached_property
    def _model_has_phase_shifts(self) -> bool:
        """Whether this version of PyPSA takes the transformers' phase shifts into its model."""
        return "phase_shift_opt" in self._n.components["Transformer"].defaults.index

    def _add_unmodelled_flows(self, topology: DispatchTopology) -> None:
        """Set the constants of `_flows` to what `lpf` adds: the flows due to shunts, and to unmodelled phase shifts."""
        system = topology.system
        # A shift of None stands for the grid's own phase shifts.
        shift = np.zeros((system.grid.n_branches, 1)) if self._model_has_phase_shifts else None
        flows = system.power_flow(system.grid.injection(self._shunt_power), shift)
        self._flows.constant.reshape(-1, len(self._times))[:, topology.snapshots] = flows

    def solve(self, seconds: float | None, *, relaxed: bool = False) -> Solution:
        solution = self.program.solve(seconds, relaxed=relaxed)
        if solution.status == "optimal":
            self._solution_values = self.program.values()
            # Units x snapshots, in MW injected.
            self._solution_power = self._unit_power.at(self._solution_values).reshape(-1, len(self._times))
        return solution

    def why_infeasible(self, seconds: float | None) -> str:
        """Name the constraints of an irreducible infeasible subsystem, if linopy can get one from the solver."""
        model = self._n.model
        with suppress(Exception):  # each solver fails in its own way, and the status stands without this
            if isinstance(self.program, WarmProgram):
                LinopyProgram.solve(self.program, seconds)  # linopy explains only a solve of its own
            if self.program.solve_arguments["solver_name"] == "highs":
                model.solver_model.setOptionValue("iis_time_limit", _IIS_SECONDS)
            names = []
            for label in model.compute_infeasibilities():
                constraint, coordinates = model.constraints.get_label_position(label)
                names.append(f"{constraint}[{', '.join(map(str, coordinates.values()))}]")
            if names:
                return f"These constraints conflict: {list_names(names, _MAX_NAMED_CONSTRAINTS)}."
        return ""

    def conditions(self, snapshots: Ints) -> Conditions:
        assert self._solution_values is not None
        power = self._solution_power[:, snapshots]
        transformers = branch_positions(self._host.tables, "Transformer")
        if not self._model_has_phase_shifts or not len(transformers):
            return Conditions(power)
        # A transformer has the shift that the optimiser has chosen, or else its given one in each snapshot.
        shift = np.repeat(self._host.grid.shift[:, None], len(snapshots), axis=1)
        shift[transformers] = np.radians(series(self._n, "Transformer", "phase_shift", self._times[snapshots]))
        variables = self._shift_variables[:, snapshots]
        is_optimised = variables >= 0
        shift[is_optimised] = np.radians(self._solution_values[variables[is_optimised]])
        return Conditions(power, shift=shift)

    def ratings(self, snapshots: Ints) -> Ratings:
        """Until there is a solution, an extendable branch is rated at 1 MW."""
        ratings = self._host.ratings(self._times[snapshots])
        for component in PASSIVE_BRANCHES:
            # Building the model has written the standard types into s_nom.
            ratings.mw[branch_positions(self._host.tables, component)] = numbers(self._n, component, "s_nom")[:, None]
        is_extendable = self.capacity >= 0
        if self._solution_values is None:
            ratings.mw[is_extendable] = 1.0
        else:
            ratings.mw[is_extendable] = self._solution_values[self.capacity[is_extendable], None]
        return ratings

    def _weighted_sums(self, expressions: Affine, weights: Any, snapshot: Ints) -> Affine:
        """Return weights[k] @ (the expressions in snapshot[k]), for each row k of `weights`.

        `expressions` are those of all branches or all units, laid out flat. `weights` has a column for each.
        """
        entries = sparse.coo_array(weights)
        flat_position = entries.col.astype(np.int64) * len(self._times) + snapshot[entries.row]
        shape = (len(snapshot), len(expressions.constant))
        return expressions.combined(sparse.csr_array((entries.data, (entries.row, flat_position)), shape))

    def dispatched(self, power: Any, snapshot: Ints) -> Affine:
        return self._weighted_sums(self._unit_power, power, snapshot)

    def constrain(self, flows: Any, power: Any, snapshot: Ints, rest: Affine) -> tuple[Ints, Floats]:
        total = self._weighted_sums(self._flows, flows, snapshot).plus(self.dispatched(power, snapshot)).plus(rest)
        for topology in self._topologies:
            rows = np.flatnonzero(np.isin(snapshot, topology.snapshots))
            if len(rows):
                correction = self._slack_correction(topology.system, flows[rows], power[rows], snapshot[rows])
                to_all_rows = selection_matrix(rows, 1.0, len(snapshot)).T
                total = total.plus(correction.combined(to_all_rows))
        return self.program.constrain_below_zero(total), -total.constant

    def _slack_correction(self, system: DCSystem, flow_weights: Any, power_weights: Any, snapshot: Ints) -> Affine:
        """Return what each row gains because in `lpf` the slacks supply the shunts and take back the model's losses.

        The shunts' flows are in `_flows` already, so of them only the slacks' additional power counts here.
        """
        grid = system.grid
        island = system.islands.island
        slack_unit_of_island = np.full(grid.n_buses, -1)
        slack_unit_of_island[island[system.slack_buses]] = grid.slacks.unit[system.islands.references]
        # Rows x buses: each row's weight on the slack that supplies a MW drawn at the bus.
        slack_weight = power_weights @ selection_matrix(slack_unit_of_island[island], 1.0, power_weights.shape[1]).T
        for_shunts = -(slack_weight @ sum_by(grid.unit_bus, self._shunt_power, grid.n_buses))[:, 0]
        if self._losses is None:
            return Affine(matrix=sparse.csr_array((len(snapshot), 1)), constant=for_shunts)
        # A MW of surplus at a bus flows to the slack, and lowers its power. Half of a loss is surplus at each end.
        per_surplus_mw = weighted_ptdf(system, flow_weights, np.arange(grid.n_buses)) - slack_weight.toarray()
        per_loss_mw = (per_surplus_mw[:, grid.from_bus] + per_surplus_mw[:, grid.to_bus]) / 2
        per_loss_mw[np.abs(per_loss_mw) < _NEGLIGIBLE_WEIGHT] = 0.0
        return self._weighted_sums(self._losses, per_loss_mw, snapshot)._replace(constant=for_shunts)

    @cached_property
    def _bounds_by_direction(self) -> dict[int, PowerBounds]:
        return self._variables.bounds()

    def bounds(self, direction: int) -> PowerBounds:
        return self._bounds_by_direction[direction]

    @cached_property
    def _responses(self) -> PortResponses:
        return self._variables.responses(self.set_points)

    def injection_per_mw(self, snapshot: int) -> Any:
        responses = self._responses
        mw_per_mw = responses.mw_per_mw[:, snapshot]
        responds = mw_per_mw != 0
        shape = (len(self._host.grid.unit_bus), len(self.set_points.unit))
        return sparse.csc_array((mw_per_mw[responds], (responses.unit[responds], responses.set_point[responds])), shape)

    def participation_weights(self, given: Floats | None) -> Floats:
        n = self._n
        times = self._times
        unit_weights = self._generator_capacities() if given is None else given
        weights = np.repeat(unit_weights[:, None], len(times), axis=1)
        periods = n.snapshots.get_level_values(0)[times] if len(n.investment_periods) else [None]
        for component in ("Generator", "StorageUnit"):
            has_capacity = (numbers(n, component, "p_nom") > 0) | (numbers(n, component, "p_nom_extendable") != 0)
            is_active = np.stack([active(n, component, period) for period in periods], axis=1)
            has_range = series(n, component, "p_min_pu", times) < series(n, component, "p_max_pu", times)
            weights[self._host.tables[component].units[:, 0]] *= has_capacity[:, None] & is_active & has_range
        return weights

    def _generator_capacities(self) -> Floats:
        """Return each unit's weight for balance="capacity": a generator's finite capacity in MW, and else 0.

        A generator that is inactive, draws power or stands for shed load has none. Raises UnsupportedError if the
        optimiser chooses the capacity of another one, or its number of running modules.
        """
        n = self._n
        generators = self._host.tables["Generator"]
        units = generators.units[:, 0]
        sign = numbers(n, "Generator", "sign")
        participates = generators.in_service & (sign > 0) & ~np.isin(units, self._host.load_shedding)
        is_modular = (numbers(n, "Generator", "committable") != 0) & (numbers(n, "Generator", "p_nom_mod", 0.0) > 0)
        has_variable_capacity = participates & (is_modular | (numbers(n, "Generator", "p_nom_extendable") != 0))
        if has_variable_capacity.any():
            names = names_where("Generator", generators.labels, has_variable_capacity)
            raise UnsupportedError(
                f"{names}: the optimiser chooses the capacity, so it cannot also set the shares. "
                'Give weights by generator in place of balance="capacity".'
            )
        capacity_mw = numbers(n, "Generator", "p_nom") * sign
        weights = np.zeros(len(self._host.grid.unit_bus))
        weights[units] = np.where(participates & np.isfinite(capacity_mw), capacity_mw, 0.0)
        return weights

    def initial_schedule(self, *, required: bool) -> InitialSchedule:
        """This also decides whether a `p_set` pins its unit, so it must be called before `build`.

        It does not if the set points are the schedule, if every generator has one, or if an earlier redispatch has
        moved away from them.
        """
        host = self._host
        has_p_set = ~np.isnan(series(self._n, "Generator", "p_set", self._times))[host.tables["Generator"].in_service]
        starts_from_set_points = required and not host.optimised
        self._p_set_pins_units = not (
            starts_from_set_points or has_p_set.all() or set_points.are_superseded_by_redispatch(self._n)
        )
        if starts_from_set_points and not has_p_set.any():
            raise InputError(
                "redispatch= needs a dispatch to start from. Run n.optimize() first, or pass schedule=, "
                "or give the generators a p_set."
            )
        power = host.power("dispatch" if host.optimised else "setpoints", self._times)
        power[host.tables["ShuntImpedance"].units[:, 0]] = 0.0  # the model leaves shunts out
        return InitialSchedule(power=power, is_balanced=host.optimised)

    def write_back(self) -> None:
        """For the user's own model there is no solution yet, so only the added rows are written into it."""
        if self._options is None:
            self.program.write()
            return
        self.program.store_solution()
        self._n.optimize.assign_solution()
        self._n.optimize.assign_duals(self._assign_all_duals)
        self._n.optimize.post_processing()
        if not self._p_set_pins_units:
            set_points.record_redispatch(self._n)

    def undo(self) -> None:
        if self._backup is not None:
            self._backup.restore()
