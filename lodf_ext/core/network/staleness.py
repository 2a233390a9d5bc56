"""Finds signs that the power flow results stored on a network were solved before the network was edited.

A study may start from the host's stored flows, DC or AC. `inputs/stored_flows.py` first asks here whether they still
fit the grid. They do if:

1. the power balances at each node (Kirchhoff's current law);
2. no branch that is now open or dead carried power;
3. DC flows follow from today's reactances and phase shifts: a DC power flow of their own bus balances gives them back;
4. AC results give today's series reactances, and buses that are now fused had the same voltage.

All arrays have one column for each snapshot. A sign in any snapshot counts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Bools, Floats, Ints, ints, sum_by
from .system import DCSystem

# Solvers and files of single precision keep a flow to this share of the largest flow, plus this many MW. The share
# also serves for voltages, in pu.
_RELATIVE_NOISE = 1e-5
_ABSOLUTE_NOISE_MW = 1e-4
# The host's options for a transformer's magnetising branch move its flow by less than this share.
_MODEL_TOLERANCE = 1e-3
# That share applies to no more of a DC flow than the largest flow divided by this.
_LARGEST_FLOW_DIVISOR = 10
# Unequal shunts at the two ends of an AC branch would pass for series current. This share of what the branch itself
# consumes is allowed for them.
_SHUNT_TOLERANCE = 0.02
# A stored flow below this is none at all, as on a branch that was open.
_ZERO_FLOW_MW = 1e-9
# Such a branch is suspect if a DC power flow gives it more than this many times the noise.
_ZERO_FLOW_NOISE_FACTOR = 100


class StoredACResults(NamedTuple):
    """What an AC power flow stores besides the MW. Values that are not known are NaN."""

    voltage: NDArray[np.complex128]  # buses x snapshots, in pu
    sent_mvar: Floats  # branches x snapshots: the Mvar into each branch at its from end
    arriving_mvar: Floats  # branches x snapshots: the Mvar out of it at its to end


class StoredResults(NamedTuple):
    """What the host's last calculation stored."""

    sent_mw: Floats  # branches x snapshots: the MW into each branch at its from end
    arriving_mw: Floats  # branches x snapshots: the MW out of it at its to end
    unrecorded_mw: Floats  # buses x snapshots: the most MW that the results may leave out of the bus's balance
    linear: Bools  # per snapshot: the flows should follow from this grid's DC model alone
    phasors: StoredACResults | None = None  # None without AC results


class Inconsistencies(NamedTuple):
    """The buses and branches at which stored results do not fit the grid. All four are empty if they fit."""

    unbalanced_buses: Ints  # buses whose power does not balance; a node is listed by its lowest bus
    newly_fused_buses: Ints  # buses that are fused into a node now, but had another voltage than its lowest bus
    disconnected_branches: Ints  # branches that carried power, and cannot now
    mismatched_branches: Ints  # branches whose flow does not follow from the reactances and phase shifts, worst first


def find_inconsistencies(
    system: DCSystem, stored: StoredResults, power: Floats, shifts: Sequence[Floats | None], untapped_reactance: Floats
) -> Inconsistencies:
    """Check stored results against the grid of `system`.

    `power` is the MW that the units inject, as units x snapshots. DC flows may have been solved with any one of the
    phase shifts in `shifts`, each branches x snapshots in rad, or None for the grid's own. `untapped_reactance` is the
    reactance that each branch has at a tap ratio of 1, in rad per MW.
    """
    grid = system.grid
    noise_mw = _ABSOLUTE_NOISE_MW + _RELATIVE_NOISE * np.abs(stored.sent_mw).max(axis=0, initial=0.0)  # per snapshot

    # Both ends must show a flow: a line that is open at one end still draws its losses at the other.
    carried_power = (np.minimum(np.abs(stored.sent_mw), np.abs(stored.arriving_mw)) > noise_mw).any(axis=1)

    # The shifts that explain the flows best are taken to be the ones that were used.
    flows = np.where(system.branch_is_live[:, None], (stored.sent_mw + stored.arriving_mw) / 2, 0.0)
    mismatched = min((_dc_flow_mismatches(system, flows, stored.linear, shift, noise_mw) for shift in shifts), key=len)

    newly_fused = ints()
    ac = stored.phasors
    # An optimisation after an AC power flow leaves the old phasors beside its own DC flows. So the phasors count only
    # if the flows are no DC solution.
    if ac is not None and not any(_is_dc_solution(system, flows, shift, noise_mw) for shift in shifts):
        voltage_difference = np.abs(ac.voltage - ac.voltage[system.islands.node])
        newly_fused = np.flatnonzero((voltage_difference > _RELATIVE_NOISE).any(axis=1))
        ac_mismatched = _ac_reactance_mismatches(system, stored, ac, untapped_reactance, noise_mw)
        mismatched = ints(list(dict.fromkeys([*mismatched, *ac_mismatched])))  # without repeats

    return Inconsistencies(
        unbalanced_buses=_unbalanced_buses(system, stored, power, noise_mw),
        newly_fused_buses=newly_fused,
        disconnected_branches=np.flatnonzero(carried_power & ~system.branch_is_live & ~grid.ideal),
        mismatched_branches=mismatched,
    )


def _unbalanced_buses(system: DCSystem, stored: StoredResults, power: Floats, noise_mw: Floats) -> Ints:
    """Return the lowest bus of each node at which the stored flows do not carry away what the units inject.

    Slack buses, dead buses and star points are not checked.
    """
    grid = system.grid
    node = system.islands.node
    outflow_mw = sum_by(grid.from_bus, stored.sent_mw, grid.n_buses) - sum_by(
        grid.to_bus, stored.arriving_mw, grid.n_buses
    )
    mismatch_mw = np.abs(sum_by(node, outflow_mw - grid.injection(power), grid.n_buses))
    tolerance_mw = noise_mw + sum_by(node, stored.unrecorded_mw, grid.n_buses)
    is_checked = grid.real_bus & (system.row_of_bus != system.reference_row)
    return np.flatnonzero((mismatch_mw > tolerance_mw).any(axis=1) & is_checked)


def _dc_flow_mismatches(
    system: DCSystem, flows: Floats, is_dc: Bools | bool, shift: Floats | None, noise_mw: Floats
) -> Ints:
    """Return the branches whose flow differs from a DC power flow of the flows' own bus balances, worst first.

    `is_dc` tells the snapshots in which the two should agree. AC flows differ anyway. But in those too, a live branch
    without any flow, where the DC power flow has a clear one, must have been open.
    """
    magnitude_mw = np.abs(flows)
    error_mw = np.abs(system.power_flow(system.grid.outflow(flows), shift) - flows)
    has_no_flow = system.branch_is_live[:, None] & (magnitude_mw < _ZERO_FLOW_MW)
    was_open = has_no_flow & (error_mw > _ZERO_FLOW_NOISE_FACTOR * noise_mw)
    largest_mw = magnitude_mw.max(axis=0, initial=0.0)
    tolerance_mw = noise_mw + _MODEL_TOLERANCE * np.minimum(largest_mw / _LARGEST_FLOW_DIVISOR, magnitude_mw + noise_mw)
    return _branches_by_largest_error(np.where(was_open | (is_dc & (error_mw > tolerance_mw)), error_mw, 0.0))


def _is_dc_solution(system: DCSystem, flows: Floats, shift: Floats | None, noise_mw: Floats) -> bool:
    """Return whether the flows of all snapshots follow from the grid's DC model with these phase shifts."""
    return not len(_dc_flow_mismatches(system, flows, is_dc=True, shift=shift, noise_mw=noise_mw))


def _ac_reactance_mismatches(
    system: DCSystem, stored: StoredResults, ac: StoredACResults, untapped_reactance: Floats, noise_mw: Floats
) -> Ints:
    """Return the branches whose AC results imply another series reactance than the grid has, worst first.

    Let U1 and U2 be the voltages at the ends of a pi branch, and I1 and I2 the currents into it. Whatever its shunts,
    as long as the two are equal, its series impedance is

        Z = (U1^2 - U2^2) / (I1 U2 - I2 U1)

    With voltages near 1 pu, the denominator is about twice the MVA through Z. The error of a branch is the error of its
    reactance, as a share of |Z|, times those MVA.
    """
    grid = system.grid
    from_mva = stored.sent_mw + 1j * ac.sent_mvar  # both into the branch
    to_mva = -(stored.arriving_mw + 1j * ac.arriving_mvar)
    errors_by_tap_side = []
    with np.errstate(all="ignore"):
        tap_ratio = (grid.reactance / untapped_reactance)[:, None]
        phase_shift = np.exp(1j * grid.shift)[:, None]
        # The tap may be at either end, so try both, and count the smaller error.
        for from_ratio, to_ratio in ((tap_ratio, 1.0), (1.0, tap_ratio)):
            u1 = ac.voltage[grid.from_bus] / (from_ratio * phase_shift)
            u2 = ac.voltage[grid.to_bus] / to_ratio
            denominator = np.conj(from_mva / u1) * u2 - np.conj(to_mva / u2) * u1
            impedance = (u1**2 - u2**2) / denominator
            error_mva = np.abs((impedance.imag - untapped_reactance[:, None]) / np.abs(impedance) * denominator) / 2

            consumed_mva = np.abs(from_mva + to_mva)
            tolerance_mva = noise_mw + _MODEL_TOLERANCE * np.abs(denominator) + consumed_mva * _SHUNT_TOLERANCE
            has_current = system.branch_is_live[:, None] & (np.abs(denominator) > noise_mw)  # else Z is 0 / 0
            errors_by_tap_side.append(np.where(has_current & (error_mva > tolerance_mva), error_mva, 0.0))
    return _branches_by_largest_error(np.minimum(*errors_by_tap_side))


def _branches_by_largest_error(errors: Floats) -> Ints:
    """Return the branches that have an error other than zero in `errors` (branches x snapshots), worst first."""
    largest = errors.max(axis=1, initial=0.0)
    return np.argsort(-largest, kind="stable")[: np.count_nonzero(largest)]
