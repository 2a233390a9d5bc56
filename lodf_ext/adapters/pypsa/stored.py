"""Reads the branch flows that PyPSA's last calculation has left on a network.

`PypsaHost` calls this for a study with `base="results"`, which starts from those flows (`stored_flows_mw`). The core
checks that they still fit the grid, with what `read_stored_results` collects. `snapshots` are positions in
`n.snapshots`.
"""

import numpy as np

from ...core.arrays import Floats, Ints, sum_by
from ...core.network.staleness import StoredACResults, StoredResults
from ..host import Host
from . import units
from .branches import branch_positions
from .columns import PASSIVE_BRANCHES, numbers, series

# The stored flows may miss up to this multiple of a shunt's MW at nominal voltage: `n.optimize` ignores shunts, and
# under `n.pf` a shunt follows the voltage.
_UNRECORDED_SHUNT_SHARE = 1.01


def branch_series(host: Host, attribute: str, snapshots: Ints, default: float = 0.0) -> Floats:
    """Return a result of the lines and transformers, such as "p0", as branches x snapshots; `default` for none."""
    values = np.full((host.grid.n_branches, len(snapshots)), default)
    for component in PASSIVE_BRANCHES:
        values[branch_positions(host.tables, component)] = series(host.net, component, attribute, snapshots, default)
    return values


def stored_flows_mw(host: Host, snapshots: Ints) -> Floats:
    """Return the stored MW into each branch at bus0, as branches x snapshots; NaN in a snapshot without results."""
    # PyPSA's files leave out a series that is zero throughout. So if any branch has flows, the others have 0 MW.
    has_any_flows = any(host.net.components[component].dynamic["p0"].shape[1] for component in PASSIVE_BRANCHES)
    flows_mw = branch_series(host, "p0", snapshots, 0.0 if has_any_flows else np.nan)
    # PyPSA fills a snapshot that was never solved with zeros. It shows in set points without any result.
    has_flows = np.nan_to_num(flows_mw).any(axis=0)
    has_stored_power = units.power(host, "results", snapshots).any(axis=0)
    has_set_points = units.power(host, "setpoints", snapshots).any(axis=0)
    flows_mw[:, has_set_points & ~has_flows & ~has_stored_power] = np.nan
    return flows_mw


def unrecorded_mw(host: Host, snapshots: Ints, power_mw: Floats) -> Floats:
    """Return buses x snapshots: the most MW by which results that are up to date may miss each bus's balance.

    That is the power of shunts, and the losses of transformers, which `n.optimize` does not store. `power_mw` is what
    the units inject, as units x snapshots.
    """
    grid = host.grid
    n = host.net
    shunts = host.tables["ShuntImpedance"].units[:, 0]
    bus_mw = sum_by(grid.unit_bus[shunts], _UNRECORDED_SHUNT_SHARE * np.abs(power_mw[shunts]), grid.n_buses)

    resistance = np.abs(numbers(n, "Transformer", "r_pu_eff", 0.0))
    if not resistance.any():
        return bus_mw
    capacity_mw = numbers(n, "Transformer", "s_nom_opt")
    if capacity_mw.any():
        # The optimiser's piecewise linear losses lie below r x capacity x |flow|, the chord from no load to full load.
        flow_mw = np.abs(series(n, "Transformer", "p0", snapshots, 0.0))
        max_loss_mw = np.nan_to_num((resistance * capacity_mw)[:, None] * flow_mw, posinf=0.0)
        transformers = branch_positions(host.tables, "Transformer")
        for end_bus in (grid.from_bus, grid.to_bus):  # each end bears half
            bus_mw += sum_by(end_bus[transformers], max_loss_mw / 2, grid.n_buses)
    return bus_mw


def read_stored_results(host: Host, snapshots: Ints, power: Floats) -> StoredResults:
    """Collect the stored flows and voltages, which the core checks against the grid as it is now.

    `power` is the units' stored MW, as units x snapshots.
    """
    from_end_mvar = branch_series(host, "q0", snapshots)
    # A snapshot without any reactive flow comes from `n.lpf` or an optimisation.
    is_linear = np.count_nonzero(np.nan_to_num(from_end_mvar), axis=0) == 0
    ac_results = None
    if not is_linear.all():
        vm_pu = series(host.net, "Bus", "v_mag_pu", snapshots, 1.0)
        angle = series(host.net, "Bus", "v_ang", snapshots, 0.0)
        ac_results = StoredACResults(
            voltage=np.where(is_linear, np.nan, vm_pu * np.exp(1j * angle)),
            sent_mvar=from_end_mvar,
            arriving_mvar=-branch_series(host, "q1", snapshots),
        )
    # `n.lpf` leaves an inactive branch its old flow, so only the flows of closed branches count.
    is_closed = host.grid.closed[:, None]
    return StoredResults(
        sent_mw=np.nan_to_num(branch_series(host, "p0", snapshots)) * is_closed,
        arriving_mw=-np.nan_to_num(branch_series(host, "p1", snapshots)) * is_closed,
        unrecorded_mw=unrecorded_mw(host, snapshots, power),
        linear=is_linear,
        phasors=ac_results,
    )
