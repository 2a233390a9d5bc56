"""Making a stored state the set points of a copy of the net."""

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
        set_cells(net, "dcline", "p_mw", rows, _dcline_set_points(net, rows, *power[ends[rows]].T))


def _dcline_set_points(net: Any, rows: Ints, at_start: Floats, at_end: Floats) -> Floats:
    """From the MW injected at both ends. The sign of p_mw says which end sends; 0 counts as backward."""
    if version_of("pandapower") < (3, 2):  # the from end was always the sender
        return -at_start
    kept, loss = 1 - numbers(net, "dcline", "loss_percent")[rows] / 100, numbers(net, "dcline", "loss_mw")[rows]

    def misfit(sender: Floats, receiver: Floats) -> Floats:
        return np.abs(receiver + sender * kept + loss) + np.maximum(sender, 0.0)

    forward = misfit(at_start, at_end) < misfit(at_end, at_start)
    return np.where(forward, np.maximum(-at_start, 1e-300), np.minimum(at_end, 0.0))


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


def schedule_for_distributed_slack(host: Host, net: Any) -> None:
    """Lower the gens' stored set points by their shares, so that runpp's distributed slack gives the stored MW again.

    An ext_grid has no set point: it delivers its weight's share of the imbalance, and each gen adds its own share.
    """
    grids, gens = (host.tables[name] for name in ("ext_grid", "gen"))
    delivered = np.nan_to_num(stored.result(host, "ext_grid", "p_mw"))[grids.in_service]
    weight = np.nan_to_num(numbers(net, "ext_grid", "slack_weight", 0.0))[grids.in_service]
    per_weight = delivered.sum() / weight.sum() if weight.any() else 0.0
    if (gap := np.abs(delivered - weight * per_weight).max(initial=0.0)) > UNIT_TOLERANCE:
        message = (
            f"The distributed slack moves an ext_grid {gap:,.2f} MW away from its stored power, because it has no set "
            'point. Give it a slack_weight, or pass options={"distributed_slack": False}.'
        )
        warn(message, "stale", Weight.DECISIVE)
    shares = np.nan_to_num(numbers(net, "gen", "slack_weight", 0.0)) * gens.in_service * per_weight
    if len(rows := np.flatnonzero(shares)):
        _write_scaled(
            net, "gen", "p_mw", rows, (numbers(net, "gen", "p_mw") * numbers(net, "gen", "scaling") - shares)[rows]
        )
