"""Signs that stored flows, AC ones included, were solved before the grid was edited."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, sum_by
from .system import System

# Solvers and files of single precision keep a flow to this share of the largest, or this many MW.
_SHARE, _MW = 1e-5, 1e-4
# The host's options for a transformer's magnetising branch move its flow by less than this share.
_MODEL_SHARE = 1e-3


class Evidence(NamedTuple):
    """What the host's last calculation stored; one column for each snapshot."""

    sent: Floats  # MW into each branch at its from end
    arriving: Floats  # MW out of it at its to end
    unrecorded: Floats  # per bus, the most MW that the results may leave out
    linear: Bools  # the flows were to follow from this grid's DC model alone


class Misfits(NamedTuple):
    unbalanced: Ints  # buses
    cut: Ints  # branches that carried power, and cannot now
    astray: Ints  # branches whose flow does not follow from the reactances and phase shifts, worst first


def misfits(system: System, stored: Evidence, power: Floats, shifts: Sequence[Floats | None]) -> Misfits:
    """The flows may have been solved with any of `shifts`."""
    grid, node = system.grid, system.islands.node
    noise = _MW + _SHARE * np.abs(stored.sent).max(axis=0, initial=0.0)
    leaving = sum_by(grid.from_bus, stored.sent, grid.n_buses) - sum_by(grid.to_bus, stored.arriving, grid.n_buses)
    off = np.abs(sum_by(node, leaving - grid.injection(power), grid.n_buses))
    unbalanced = (off > noise + sum_by(node, stored.unrecorded, grid.n_buses)).any(axis=1)
    # A line that is open at one end still draws its losses at the other.
    through = np.minimum(np.abs(stored.sent), np.abs(stored.arriving)) > noise
    flows = np.where(system.live[:, None], (stored.sent + stored.arriving) / 2, 0.0)
    astray = min((_astray(system, flows, stored.linear, shift, noise) for shift in shifts), key=len)
    return Misfits(
        np.flatnonzero(unbalanced & grid.real_bus & (system.row != system.ground)),
        np.flatnonzero(through.any(axis=1) & ~system.live & ~grid.ideal),
        astray,
    )


def _astray(system: System, flows: Floats, linear: Bools, shift: Floats | None, noise: Floats) -> Ints:
    """Spreading the flows' own bus balances over the grid must give them back."""
    size, outflow = np.abs(flows), system.grid.outflow(flows)
    error = np.abs(system.power_flow(outflow, shift) - flows)
    idle = system.live[:, None] & (size < 1e-9) & (error > 100 * noise)  # tells of AC flows too
    loose = noise + _MODEL_SHARE * np.minimum(size.max(axis=0, initial=0.0) / 10, size + noise)
    worst = np.where(idle | (linear & (error > loose)), error, 0.0).max(axis=1, initial=0.0)
    return np.argsort(-worst, kind="stable")[: np.count_nonzero(worst)]
