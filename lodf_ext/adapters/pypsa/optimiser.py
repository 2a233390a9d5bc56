"""Secure dispatch on PyPSA's own linopy model."""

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
from .branches import positions
from .columns import PASSIVE, active, has_other_carrier, numbers, series
from .program import LinopyProgram
from .variables import Variables
from .warm_program import WarmProgram, can_stay_warm

_EXPLAINING_SECONDS = 10.0


def modelled_snapshots(n: Any) -> pd.Index:
    if getattr(n, "_model", None) is None:
        raise InputError(
            "The network has no model. Call this in extra_functionality, or after n.optimize.create_model()."
        )
    window = getattr(n.optimize, "_window", None)
    return window.network_index if window is not None else n.model.parameters.snapshots.to_index()


class PypsaOptimiser(Optimiser):
    """`options` are the arguments of `n.optimize`. With None, rows go into the model that exists."""

    result_base = "auto"
    result_source = "dispatch"
    program: LinopyProgram

    def __init__(self, host: Host, times: Ints, options: Mapping[str, Any] | None) -> None:
        self._host, self._n, self._times = host, host.net, times
        self._options = None if options is None else dict(options)
        self._all_duals = (self._options or {}).pop("assign_all_duals", False)
        self._backup: building.Backup | None = None
        self._variables = Variables(host, times)
        every_set_point = host.flexibility(times).set_points
        self.set_points = every_set_point.take(every_set_point.in_service)
        self._values: Floats | None = None
        self._set_points_pin = True
        self._ratings: dict[str, pd.DataFrame] = {}
        n, weight = self._n, self._n.snapshot_weightings["objective"].to_numpy()
        if len(n.investment_periods):
            periods = n.snapshots.get_level_values(0)
            weight = weight * n.investment_period_weightings["objective"].reindex(periods).to_numpy()
        self.hours = weight[times]

    def replace_ratings(self, branches: Ints, mw: Floats) -> None:
        n, given = self._n, np.full((self._host.grid.n_branches, len(self._times)), np.nan)
        given[branches] = np.where(mw > 0, mw, np.inf)
        for component in PASSIVE:
            table = self._host.tables[component]
            own = given[positions(self._host.tables, component)]
            named = table.in_service & ~np.isnan(own).all(axis=1)
            if (extendable := named & (numbers(n, component, "s_nom_extendable") != 0)).any():
                raise InputError(
                    f"ratings names {names_where(component, table.labels, extendable)}, whose capacity the optimiser "
                    "chooses. Leave it out of ratings, and bound it with s_nom_max."
                )
            if named.any():
                self._ratings[component] = pd.DataFrame(own[named].T, n.snapshots[self._times], table.labels[named])

    def build(self, topologies: list[DispatchTopology], *, costs: bool = True) -> None:
        n, self._stages = self._n, topologies
        for _, system in topologies:
            self._check_carriers(system)
        if self._options is None:
            self.program = LinopyProgram(n.model, {})
        else:
            self._backup = building.Backup(n)
            solving = building.create_model(n, n.snapshots[self._times], self._options, self._ratings, costs=costs)
            if not self._set_points_pin:
                set_points.release(n)
            if not costs:
                n.model.add_objective(0 * n.model.variables["Generator-p"].sum(), overwrite=True)
            self.program = (WarmProgram if can_stay_warm(n.model, solving) else LinopyProgram)(n.model, solving)
        if not costs:
            self.program.clear_costs()
        flow, loss, self._shifter = map(self._by_branch, ("s", "loss", "phase_shift"))
        self.capacity, self._power = self._by_branch("s_nom")[:, 0], self._variables.power()
        self._flows, self._losses = Affine.of(flow.ravel()), Affine.of(loss.ravel()) if (loss >= 0).any() else None
        for columns, system in topologies:
            self._add_unmodelled(system, columns)

    def _check_carriers(self, system: DCSystem) -> None:
        other = has_other_carrier(self._n)
        meshed = np.flatnonzero(system.branch_is_live & (system.tree.cut_off_root < 0) & other[system.grid.from_bus])
        if len(meshed):
            raise UnsupportedError(
                f"{list_names(self._host.branch_names(meshed))}: the bus carrier is neither AC nor DC, so n.optimize() and "
                'n.lpf() route power differently. Set the carrier to "AC".'
            )

    def _by_branch(self, attribute: str) -> Ints:
        """Branches x columns (or x 1): a variable of lines and transformers, or -1."""
        parts = {component: self._variables.labels(component, attribute) for component in PASSIVE}
        labels = np.full((self._host.grid.n_branches, parts["Line"].shape[1]), -1)
        for component, values in parts.items():
            labels[positions(self._host.tables, component)] = values
        return labels

    @cached_property
    def _shunt_power(self) -> Floats:
        """Units x 1. The model leaves shunts out."""
        shunts, power = self._host.tables["ShuntImpedance"].units[:, 0], np.zeros((len(self._host.grid.unit_bus), 1))
        power[shunts, 0] = self._power.constant[shunts * len(self._times)]
        return power

    @cached_property
    def _models_shifts(self) -> bool:
        return "phase_shift_opt" in self._n.components["Transformer"].defaults.index

    def _add_unmodelled(self, system: DCSystem, columns: Ints) -> None:
        """What `lpf` adds to the model's flows: the shunts' draw and, in some versions, the phase shifts."""
        shift = np.zeros((system.grid.n_branches, 1)) if self._models_shifts else None
        flows = system.power_flow(system.grid.injection(self._shunt_power), shift)
        self._flows.constant.reshape(-1, len(self._times))[:, columns] = flows

    def solve(self, seconds: float | None, *, relaxed: bool = False) -> Solution:
        solution = self.program.solve(seconds, relaxed=relaxed)
        if solution.status == "optimal":
            self._values = self.program.values()
            self._solved = self._power.at(self._values).reshape(-1, len(self._times))
        return solution

    def why_infeasible(self, seconds: float | None) -> str:
        model, solving = self._n.model, self.program.solving
        with suppress(Exception):  # each solver fails in its own way, and the status stands without this
            if isinstance(self.program, WarmProgram):
                LinopyProgram.solve(self.program, seconds)
            if solving["solver_name"] == "highs":
                model.solver_model.setOptionValue("iis_time_limit", _EXPLAINING_SECONDS)
            places = [model.constraints.get_label_position(label) for label in model.compute_infeasibilities()]
            if names := [f"{name}[{', '.join(map(str, where.values()))}]" for name, where in places]:
                return f"These constraints conflict: {list_names(names, 8)}."
        return ""

    def conditions(self, columns: Ints) -> Conditions:
        assert self._values is not None
        shift, rows = None, positions(self._host.tables, "Transformer")
        if self._models_shifts and len(rows):
            shift = np.repeat(self._host.grid.shift[:, None], len(columns), axis=1)
            shift[rows] = np.radians(series(self._n, "Transformer", "phase_shift", self._times[columns]))
            chosen = self._shifter[:, columns]
            shift[chosen >= 0] = np.radians(self._values[chosen[chosen >= 0]])
        return Conditions(self._solved[:, columns], shift=shift)

    def ratings(self, columns: Ints) -> Ratings:
        ratings, extendable = self._host.ratings(self._times[columns]), self.capacity >= 0
        for component in PASSIVE:
            # Building the model has written the standard types into s_nom.
            ratings.mw[positions(self._host.tables, component)] = numbers(self._n, component, "s_nom")[:, None]
        ratings.mw[extendable] = 1.0 if self._values is None else self._values[self.capacity[extendable], None]
        return ratings

    def _summed(self, lines: Affine, weights: Any, column: Ints) -> Affine:
        """`lines` has a line for each (branch or unit, column)."""
        terms = sparse.coo_array(weights)
        cells = terms.row, terms.col.astype(np.int64) * len(self._times) + column[terms.row]
        return lines.combined(sparse.csr_array((terms.data, cells), (len(column), len(lines.constant))))

    def dispatched(self, power: Any, column: Ints) -> Affine:
        return self._summed(self._power, power, column)

    def constrain(self, flows: Any, power: Any, column: Ints, rest: Affine) -> tuple[Ints, Floats]:
        total = self._summed(self._flows, flows, column).plus(self.dispatched(power, column)).plus(rest)
        for columns, system in self._stages:
            if len(lines := np.flatnonzero(np.isin(column, columns))):
                left = self._left_to_slacks(system, flows[lines], power[lines], column[lines])
                total = total.plus(left.combined(selection_matrix(lines, 1.0, len(column)).T))
        return self.program.constrain_below_zero(total), -total.constant

    def _left_to_slacks(self, system: DCSystem, flows: Any, power: Any, column: Ints) -> Affine:
        """`lpf` has the slacks supply the shunts, and take back what was generated for the model's losses."""
        grid, island = system.grid, system.islands.island
        slack_of = np.full(grid.n_buses, -1)
        slack_of[island[system.slack_buses]] = grid.slacks.unit[system.islands.references]
        per_draw = power @ selection_matrix(slack_of[island], 1.0, power.shape[1]).T  # lines x buses
        shunts = -(per_draw @ sum_by(grid.unit_bus, self._shunt_power, grid.n_buses))[:, 0]
        if self._losses is None:
            return Affine(sparse.csr_array((len(column), 1)), shunts)
        per_surplus = weighted_ptdf(system, flows, np.arange(grid.n_buses)) - per_draw.toarray()
        per_loss = (per_surplus[:, grid.from_bus] + per_surplus[:, grid.to_bus]) / 2
        per_loss[np.abs(per_loss) < 1e-12] = 0.0
        return self._summed(self._losses, per_loss, column)._replace(constant=shunts)

    @cached_property
    def _bounds(self) -> dict[int, PowerBounds]:
        return self._variables.bounds()

    def bounds(self, direction: int) -> PowerBounds:
        return self._bounds[direction]

    @cached_property
    def _responses(self) -> tuple[Ints, Ints, Floats]:
        return self._variables.responses(self.set_points)

    def injection_per_mw(self, column: int) -> Any:
        unit, control, mw = self._responses
        shape = len(self._host.grid.unit_bus), len(self.set_points.unit)
        used = mw[:, column] != 0
        return sparse.csc_array((mw[used, column], (unit[used], control[used])), shape)

    def participation_weights(self, given: Floats | None) -> Floats:
        n, host, times = self._n, self._host, self._times
        generators = host.tables["Generator"]
        if given is None:
            given, size = np.zeros(len(host.grid.unit_bus)), numbers(n, "Generator", "p_nom")
            takes_part = generators.in_service & (numbers(n, "Generator", "sign") > 0)
            takes_part &= ~np.isin(generators.units[:, 0], host.load_shedding)
            modular = (numbers(n, "Generator", "committable") != 0) & (numbers(n, "Generator", "p_nom_mod", 0.0) > 0)
            if (chosen := takes_part & (modular | (numbers(n, "Generator", "p_nom_extendable") != 0))).any():
                raise UnsupportedError(
                    f"{names_where('Generator', generators.labels, chosen)}: the optimiser chooses the capacity, so "
                    'it cannot also set the shares. Give weights by generator in place of balance="capacity".'
                )
            size *= numbers(n, "Generator", "sign")
            given[generators.units[:, 0]] = np.where(takes_part & np.isfinite(size), size, 0.0)
        weights = np.repeat(given[:, None], len(times), axis=1)
        periods = n.snapshots.get_level_values(0)[times] if len(n.investment_periods) else [None]
        for component in ("Generator", "StorageUnit"):
            sized = (numbers(n, component, "p_nom") > 0) | (numbers(n, component, "p_nom_extendable") != 0)
            there = np.stack([active(n, component, period) for period in periods], axis=1)
            ranged = series(n, component, "p_min_pu", times) < series(n, component, "p_max_pu", times)
            weights[host.tables[component].units[:, 0]] *= sized[:, None] & there & ranged
        return weights

    def initial_schedule(self, *, required: bool) -> InitialSchedule:
        host, pinned = self._host, ~np.isnan(series(self._n, "Generator", "p_set", self._times))
        running = pinned[host.tables["Generator"].in_service]
        self._set_points_pin = (host.optimised or not required) and not (running.all() or set_points.were_left(self._n))
        if required and not host.optimised and not running.any():
            raise InputError(
                "redispatch= needs a dispatch to start from. Run n.optimize() first, or pass schedule=, "
                "or give the generators a p_set."
            )
        power = host.power("dispatch" if host.optimised else "setpoints", self._times)
        power[host.tables["ShuntImpedance"].units[:, 0]] = 0.0
        return InitialSchedule(power, host.optimised)

    def write_back(self) -> None:
        if self._options is None:
            return self.program.write()
        self.program.finish()
        self._n.optimize.assign_solution()
        self._n.optimize.assign_duals(self._all_duals)
        self._n.optimize.post_processing()
        if not self._set_points_pin:
            set_points.note_as_left(self._n)
        return None

    def undo(self) -> None:
        if self._backup is not None:
            self._backup.restore()
