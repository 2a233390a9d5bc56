"""Signs that stored flows, AC ones included, were solved before the grid was edited."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Bools, Floats, Ints, ints, sum_by
from .system import DCSystem

# Solvers and files of single precision keep a flow to this share of the largest, or this many MW.
_SHARE, _MW = 1e-5, 1e-4
# The host's options for a transformer's magnetising branch move its flow by less than this share.
_MODEL_SHARE = 1e-3
_SHUNT_SHARE = 0.02  # of what an AC branch itself consumes


class StoredACResults(NamedTuple):
    """What an AC power flow adds; NaN where it is not known."""

    voltage: NDArray[np.complex128]  # per bus, in pu
    sent: Floats  # Mvar
    arriving: Floats


class StoredResults(NamedTuple):
    """What the host's last calculation stored; one column for each snapshot."""

    sent: Floats  # MW into each branch at its from end
    arriving: Floats  # MW out of it at its to end
    unrecorded: Floats  # per bus, the most MW that the results may leave out
    linear: Bools  # the flows were to follow from this grid's DC model alone
    phasors: StoredACResults | None = None


class Inconsistencies(NamedTuple):
    unbalanced: Ints  # buses
    joined: Ints  # buses that are fused now, but had different voltages
    cut: Ints  # branches that carried power, and cannot now
    astray: Ints  # branches whose flow does not follow from the reactances and phase shifts, worst first


def find_inconsistencies(
    system: DCSystem, stored: StoredResults, power: Floats, shifts: Sequence[Floats | None], untapped: Floats
) -> Inconsistencies:
    """DC flows may have been solved with any of `shifts`. `untapped` is each reactance at a ratio of 1."""
    grid, node = system.grid, system.islands.node
    noise = _MW + _SHARE * np.abs(stored.sent).max(axis=0, initial=0.0)
    leaving = sum_by(grid.from_bus, stored.sent, grid.n_buses) - sum_by(grid.to_bus, stored.arriving, grid.n_buses)
    off = np.abs(sum_by(node, leaving - grid.injection(power), grid.n_buses))
    unbalanced = (off > noise + sum_by(node, stored.unrecorded, grid.n_buses)).any(axis=1)
    # A line that is open at one end still draws its losses at the other.
    through = np.minimum(np.abs(stored.sent), np.abs(stored.arriving)) > noise
    flows = np.where(system.branch_is_live[:, None], (stored.sent + stored.arriving) / 2, 0.0)
    astray = min((_astray(system, flows, stored.linear, shift, noise) for shift in shifts), key=len)
    joined = np.zeros(grid.n_buses, dtype=bool)
    # An optimisation after an AC power flow leaves the old phasors beside its linear flows.
    if (ac := stored.phasors) is not None and all(len(_astray(system, flows, True, s, noise)) for s in shifts):
        joined |= (np.abs(ac.voltage - ac.voltage[node]) > _SHARE).any(axis=1)
        astray = ints(list(dict.fromkeys([*astray, *_other_reactance(system, stored, ac, untapped, noise)])))
    return Inconsistencies(
        np.flatnonzero(unbalanced & grid.real_bus & (system.row_of_bus != system.reference_row)),
        np.flatnonzero(joined),
        np.flatnonzero(through.any(axis=1) & ~system.branch_is_live & ~grid.ideal),
        astray,
    )


def _astray(system: DCSystem, flows: Floats, linear: Bools | bool, shift: Floats | None, noise: Floats) -> Ints:
    """Spreading the flows' own bus balances over the grid must give them back."""
    size, outflow = np.abs(flows), system.grid.outflow(flows)
    error = np.abs(system.power_flow(outflow, shift) - flows)
    idle = system.branch_is_live[:, None] & (size < 1e-9) & (error > 100 * noise)  # tells of AC flows too
    loose = noise + _MODEL_SHARE * np.minimum(size.max(axis=0, initial=0.0) / 10, size + noise)
    return _worst_first(np.where(idle | (linear & (error > loose)), error, 0.0))


def _other_reactance(
    system: DCSystem, stored: StoredResults, ac: StoredACResults, untapped: Floats, noise: Floats
) -> Ints:
    """Both ends of a pi branch give its series impedance, whatever its shunts: (U1^2 - U2^2) / (I1 U2 - I2 U1)."""
    grid, errors = system.grid, []
    powers = stored.sent + 1j * ac.sent, -(stored.arriving + 1j * ac.arriving)
    with np.errstate(all="ignore"):
        ratio, turn = (grid.reactance / untapped)[:, None], np.exp(1j * grid.shift)[:, None]
        for from_ratio, to_ratio in ((ratio, 1.0), (1.0, ratio)):  # the tap may be at either end
            start, end = ac.voltage[grid.from_bus] / (from_ratio * turn), ac.voltage[grid.to_bus] / to_ratio
            doubled = np.conj(powers[0] / start) * end - np.conj(powers[1] / end) * start
            impedance = (start**2 - end**2) / doubled
            error = np.abs((impedance.imag - untapped[:, None]) / np.abs(impedance) * doubled) / 2
            # Unequal shunts at the two ends would pass for current.
            loose = noise + _MODEL_SHARE * np.abs(doubled) + np.abs(sum(powers)) * _SHUNT_SHARE
            carrying = system.branch_is_live[:, None] & (
                np.abs(doubled) > noise
            )  # without current, the quotient is 0 / 0
            errors.append(np.where(carrying & (error > loose), error, 0.0))
    return _worst_first(np.minimum(*errors))


def _worst_first(errors: Floats) -> Ints:
    worst = errors.max(axis=1, initial=0.0)
    return np.argsort(-worst, kind="stable")[: np.count_nonzero(worst)]
