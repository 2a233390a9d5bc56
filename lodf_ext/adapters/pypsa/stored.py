"""The flows that PyPSA's last calculation has left on a network."""

import numpy as np

from ...core.arrays import Floats, Ints, sum_by
from ...core.network.staleness import StoredACResults, StoredResults
from ..host import Host
from . import units
from .branches import positions
from .columns import PASSIVE, numbers, series


def by_branch(host: Host, attribute: str, times: Ints, missing: float = 0.0) -> Floats:
    values = np.full((host.grid.n_branches, len(times)), missing)
    for name in PASSIVE:
        values[positions(host.tables, name)] = series(host.net, name, attribute, times, missing)
    return values


def flows(host: Host, times: Ints) -> Floats:
    # PyPSA's files leave out a series that is zero throughout.
    solved = any(host.net.components[name].dynamic["p0"].shape[1] for name in PASSIVE)
    mw = by_branch(host, "p0", times, 0.0 if solved else np.nan)
    # And it fills snapshots that were never solved with zeros.
    stored, planned = (units.power(host, source, times).any(axis=0) for source in ("results", "setpoints"))
    mw[:, ~np.nan_to_num(mw).any(axis=0) & ~stored & planned] = np.nan
    return mw


def unrecorded(host: Host, times: Ints, power: Floats) -> Floats:
    """Buses x times: the most MW that the results may leave out.

    `optimize` ignores shunts and does not store the losses of transformers. Under `pf` a shunt follows the voltage.
    """
    grid, n, shunts = host.grid, host.net, host.tables["ShuntImpedance"].units[:, 0]
    mw = sum_by(grid.unit_bus[shunts], 1.01 * np.abs(power[shunts]), grid.n_buses)
    resistance = np.abs(numbers(n, "Transformer", "r_pu_eff", 0.0))
    if resistance.any() and (size := numbers(n, "Transformer", "s_nom_opt")).any():
        # The optimiser's piecewise losses lie below the chord from no load to full load.
        carried = np.abs(series(n, "Transformer", "p0", times, 0.0))
        loss = np.nan_to_num((resistance * size)[:, None] * carried, posinf=0.0)
        for end in (grid.from_bus, grid.to_bus):
            mw += sum_by(end[positions(host.tables, "Transformer")], loss / 2, grid.n_buses)
    return mw


def evidence(host: Host, times: Ints, power: Floats) -> StoredResults:
    sent, arriving = (np.nan_to_num(by_branch(host, name, times)) for name in ("p0", "p1"))
    # lpf leaves an inactive branch its old flow, so that says nothing.
    closed = host.grid.closed[:, None]
    reactive, phasors = by_branch(host, "q0", times), None
    linear = np.count_nonzero(np.nan_to_num(reactive), axis=0) == 0
    if not linear.all():
        size, angle = (series(host.net, "Bus", *column) for column in (("v_mag_pu", times, 1.0), ("v_ang", times, 0.0)))
        voltage = np.where(linear, np.nan, size * np.exp(1j * angle))
        phasors = StoredACResults(voltage, reactive, -by_branch(host, "q1", times))
    return StoredResults(sent * closed, -arriving * closed, unrecorded(host, times, power), linear, phasors)
