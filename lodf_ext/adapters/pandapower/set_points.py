"""Writes given or stored power into the set points of a copy of a pandapower net.

pandapower's power flows start from set points such as `gen.p_mw`. To have them solve the state in the result tables
(`base="results"`), or a redispatch, that state has to become the set points first. In all functions `host` reads the
user's net, and `net` is the copy that is edited.
"""

from typing import Any

import numpy as np

from ...calls import warn
from ...caveats import Weight
from ...core.arrays import Floats, Ints
from ...core.screening.supply import UNIT_TOLERANCE
from ..host import Host
from ..versions import version_of
from . import stored
from .columns import flags, numbers
from .editing import set_cells
from .units import DCLINE_REVERSES_SINCE, FORWARD_ZERO_MW, VOLTAGE_COLUMNS, sign_of

# The tables of units whose power is p_mw x scaling.
SET_POINT_TABLES = ("gen", "sgen", "storage", "load")


def write_power(host: Host, net: Any, units: Ints, power: Floats) -> None:
    """Set the `p_mw` of `units` so that they inject `power`, which has the MW of every unit of the grid.

    Units that are neither in `SET_POINT_TABLES` nor the end of a dcline are left as they are.
    """
    for table in SET_POINT_TABLES:
        table_units = host.tables[table].units[:, 0]
        rows = np.flatnonzero(np.isin(table_units, units))
        if len(rows):
            _write_before_scaling(net, table, "p_mw", rows, sign_of(table) * power[table_units[rows]])

    dcline_ports = host.tables["dcline"].units  # dclines x (from, to)
    rows = np.flatnonzero(np.isin(dcline_ports, units).any(axis=1))
    if len(rows):
        from_mw, to_mw = power[dcline_ports[rows]].T
        set_cells(net, "dcline", "p_mw", rows, _dcline_set_points(net, rows, from_mw, to_mw))


def _dcline_set_points(net: Any, rows: Ints, from_mw: Floats, to_mw: Floats) -> Floats:
    """Return the `p_mw` with which these dclines inject `from_mw` and `to_mw` at their two buses.

    Its size is what the sending end draws, and its sign says which end that is. The sender is taken to be the end that
    better fits pandapower's loss model: received = sent x (1 - loss_percent / 100) - loss_mw, with sent >= 0.
    """
    if version_of("pandapower") < DCLINE_REVERSES_SINCE:
        return -from_mw
    efficiency = 1 - numbers(net, "dcline", "loss_percent")[rows] / 100
    fixed_loss_mw = numbers(net, "dcline", "loss_mw")[rows]

    def mismatch_mw(at_sender: Floats, at_receiver: Floats) -> Floats:
        return np.abs(at_receiver + at_sender * efficiency + fixed_loss_mw) + np.maximum(at_sender, 0.0)

    is_forward = mismatch_mw(from_mw, to_mw) < mismatch_mw(to_mw, from_mw)
    return np.where(is_forward, np.maximum(-from_mw, FORWARD_ZERO_MW), np.minimum(to_mw, 0.0))


def _write_before_scaling(net: Any, table: str, column: str, rows: Ints, values: Floats) -> None:
    """Set "p_mw" or "q_mvar" in `rows` so that, multiplied by `scaling`, it gives `values`.

    A scaling of 0 becomes 1, and the element's other power is set to the 0 that it had in effect.
    """
    zero_scaled = rows[numbers(net, table, "scaling")[rows] == 0]
    if len(zero_scaled):
        set_cells(net, table, "scaling", zero_scaled, 1.0)
        for power_column in net[table].columns.intersection(["p_mw", "q_mvar"]):
            set_cells(net, table, power_column, zero_scaled, 0.0)
    set_cells(net, table, column, rows, values / numbers(net, table, "scaling")[rows])


def write_stored_state(host: Host, net: Any) -> None:
    """Make the MW in the result tables the set points; after an AC optimisation also its Mvar and voltages."""
    planned_mw = host.power("setpoints", np.zeros(1, dtype=np.int64))
    stored_mw = stored.stored_power_mw(host, planned_mw)[:, 0]
    redispatched_units = np.flatnonzero(stored.was_redispatched(host, planned_mw[:, 0], stored_mw))
    write_power(host, net, redispatched_units, stored_mw)
    if host.net.get("OPF_converged") and stored.has_ac_results(host.net):
        _write_stored_reactive_power(host, net)
        _write_stored_voltages(host, net)


def _write_stored_reactive_power(host: Host, net: Any) -> None:
    """Give each controllable sgen, storage and load the Mvar that the optimisation has chosen."""
    for table in ("sgen", "storage", "load"):
        stored_mvar = stored.result_column(host, table, "q_mvar")
        was_optimised = flags(net, table, "controllable") & host.tables[table].in_service & ~np.isnan(stored_mvar)
        rows = np.flatnonzero(was_optimised)
        if len(rows):
            _write_before_scaling(net, table, "q_mvar", rows, stored_mvar[rows])


def _write_stored_voltages(host: Host, net: Any) -> None:
    """Give each unit that holds a voltage the stored voltage of its bus."""
    bus_vm_pu = stored.result_column(host, "bus", "vm_pu")
    for table, columns in VOLTAGE_COLUMNS.items():
        for column, units in zip(columns, host.tables[table].units.T, strict=True):
            vm_pu = bus_vm_pu[host.grid.unit_bus[units]]
            rows = np.flatnonzero(~np.isnan(vm_pu))
            if len(rows):
                set_cells(net, table, column, rows, vm_pu[rows])


def schedule_for_distributed_slack(host: Host, net: Any) -> None:
    """Lower the gens' stored set points by their shares, so that runpp's distributed slack gives the stored MW again.

    Each participant delivers its set point plus slack_weight x k, with the same k for all. An ext_grid has no set
    point, so k has to be the ext_grids' stored MW over their weights. Warns if no k fits every ext_grid.
    """
    ext_grid_in_service = host.tables["ext_grid"].in_service
    ext_grid_mw = np.nan_to_num(stored.result_column(host, "ext_grid", "p_mw"))[ext_grid_in_service]
    ext_grid_weight = np.nan_to_num(numbers(net, "ext_grid", "slack_weight", 0.0))[ext_grid_in_service]
    mw_per_weight = ext_grid_mw.sum() / ext_grid_weight.sum() if ext_grid_weight.any() else 0.0
    mismatch_mw = np.abs(ext_grid_mw - ext_grid_weight * mw_per_weight).max(initial=0.0)
    if mismatch_mw > UNIT_TOLERANCE:
        message = (
            f"The distributed slack moves an ext_grid {mismatch_mw:,.2f} MW away from its stored power, because it has "
            'no set point. Give it a slack_weight, or pass options={"distributed_slack": False}.'
        )
        warn(message, "stale", Weight.DECISIVE)

    gen_weight = np.nan_to_num(numbers(net, "gen", "slack_weight", 0.0))
    share_mw = np.where(host.tables["gen"].in_service, gen_weight, 0.0) * mw_per_weight
    rows = np.flatnonzero(share_mw)
    if len(rows):
        scheduled_mw = numbers(net, "gen", "p_mw") * numbers(net, "gen", "scaling") - share_mw
        _write_before_scaling(net, "gen", "p_mw", rows, scheduled_mw[rows])
