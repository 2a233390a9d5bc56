"""Making a stored state the set points of a copy of the net."""

from typing import Any

import numpy as np

from ...core.arrays import Floats, Ints
from ..host import Host
from . import stored
from .columns import flags, numbers
from .editing import set_cells
from .units import sign_of

SET_POINT_TABLES = ("gen", "sgen", "storage", "load")


def write_power(host: Host, net: Any, units: Ints, power: Floats) -> None:
    """Give `units` the MW that `power` has for them. It has one figure for each unit of the grid."""
    for name in SET_POINT_TABLES:
        own = host.tables[name].units[:, 0]
        if len(rows := np.flatnonzero(np.isin(own, units))):
            _write_scaled(net, name, "p_mw", rows, sign_of(name) * power[own[rows]])
    ends = host.tables["dcline"].units
    if len(rows := np.flatnonzero(np.isin(ends, units).any(axis=1))):
        start, end = power[ends[rows]].T
        # The sign of p_mw says which end pays the fixed loss, so a line that sends 0 MW forward must stay above 0.
        forward = (start < end) | (end < 0) & (start == 0)
        set_cells(net, "dcline", "p_mw", rows, np.where(forward, np.maximum(-start, 1e-300), end))


def _write_scaled(net: Any, table: str, column: str, rows: Ints, values: Floats) -> None:
    """A scaling of 0 becomes 1, and the element's other power 0."""
    if len(unscaled := rows[numbers(net, table, "scaling")[rows] == 0]):
        set_cells(net, table, "scaling", unscaled, 1.0)
        for other in net[table].columns.intersection(["p_mw", "q_mvar"]):
            set_cells(net, table, other, unscaled, 0.0)
    set_cells(net, table, column, rows, values / numbers(net, table, "scaling")[rows])


def write_stored_state(host: Host, net: Any) -> None:
    """The MW of the result tables. After an AC optimisation also the Mvar and the voltages that it has chosen."""
    planned = host.power("setpoints", np.zeros(1, dtype=np.int64))
    power = stored.power(host, planned)[:, 0]
    write_power(host, net, np.flatnonzero(stored.has_moved(host, planned[:, 0], power)), power)
    if not (host.net.get("OPF_converged") and stored.is_ac(host.net)):
        return
    for name in ("sgen", "storage", "load"):
        mvar = stored.result(host, name, "q_mvar")
        if len(
            rows := np.flatnonzero(flags(net, name, "controllable") & host.tables[name].in_service & ~np.isnan(mvar))
        ):
            _write_scaled(net, name, "q_mvar", rows, mvar[rows])
    vm_pu = stored.result(host, "bus", "vm_pu")
    for name, columns in (("ext_grid", ["vm_pu"]), ("gen", ["vm_pu"]), ("dcline", ["vm_from_pu", "vm_to_pu"])):
        for column, units in zip(columns, host.tables[name].units.T, strict=True):
            held = vm_pu[host.grid.unit_bus[units]]
            if len(rows := np.flatnonzero(~np.isnan(held))):
                set_cells(net, name, column, rows, held[rows])
