"""The best angle of a phase shifter without steps, by an exact line search. `search.py` calls this.

Each monitored flow is linear in the shifter's angle phi. Its slope is the phase shift distribution factor (PSDF), and
it is zero at some angle phi_0. So its overload is

    |PSDF| x max(|phi - phi_0| - limit / |PSDF|, 0)

The sum over all rows, snapshots and contingencies is convex and piecewise linear. Far to the left, its slope is minus
the sum of all |PSDF|. The slope rises by a flow's |PSDF| at each of that flow's two breakpoints,
phi_0 -+ limit / |PSDF|. The minimum is where the slope passes zero.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats, ints
from ..screening.limits import TOLERANCE_MW
from .actions import Action, SteplessShifter, Tuning
from .grid_state import GridState

# A slope of the overload counts as zero if it is below this share of all slope changes together.
_FLAT_SLOPE_SHARE = 1e-12


def best_angle(shifter: SteplessShifter, shift_offset: Floats, states: Sequence[GridState]) -> Action | None:
    """The one angle for all snapshots and `states` that leaves the least overload, and among those the least change.

    The first state has no contingency. `shift_offset` has the rad that the states add to each branch's own shift.
    Returns None if the shifter acts on no row that has a limit.
    """
    branch = shifter.branch
    lower_breakpoints = []
    upper_breakpoints = []
    slopes = []
    for state in states:
        psdf = _monitored_psdf(state, branch)
        row, snapshot = np.nonzero((np.abs(psdf) > TOLERANCE_MW)[:, None] & np.isfinite(state.limits.normal))
        present_angle = (state.shift[branch] - shift_offset[branch])[snapshot]
        zero_flow_angle = present_angle - state.monitored_flows[row, snapshot] / psdf[row]
        half_width = state.limits.normal[row, snapshot] / np.abs(psdf[row])
        lower_breakpoints.append(zero_flow_angle - half_width)
        upper_breakpoints.append(zero_flow_angle + half_width)
        slopes.append(np.abs(psdf[row]))
    breakpoints = np.concatenate(lower_breakpoints + upper_breakpoints)
    if not len(breakpoints):
        return None

    # The overload is least from the breakpoint at which it stops falling to the one at which it starts rising.
    slope_changes = np.concatenate(slopes + slopes)
    order = np.argsort(breakpoints)
    slope_after = np.cumsum(slope_changes[order]) - slope_changes.sum() / 2
    flat = _FLAT_SLOPE_SHARE * slope_changes.sum()
    lowest_best = breakpoints[order[np.argmax(slope_after >= -flat)]]
    highest_best = breakpoints[order[np.argmax(slope_after > flat)]]

    mean_present_angle = float((states[0].shift[branch] - shift_offset[branch]).mean())
    nearest_best = np.clip(mean_present_angle, lowest_best, highest_best)
    angle = float(np.clip(nearest_best, shifter.lowest, shifter.highest))
    return Action("shift", subject=shifter.subject, tunings=(Tuning(branch=branch, shift=angle),))


def _monitored_psdf(state: GridState, branch: int) -> Floats:
    """Per monitored row: the MW by which its flow changes per rad of phase shift on the `branch`.

    A shift of 1 rad takes b MW off the branch, where b is its susceptance. The grid sees that as an injection of b at
    the from bus and of -b at the to bus.
    """
    susceptance = state.system.flow_equations.susceptance[branch]
    end_buses = ints([state.grid.from_bus[branch], state.grid.to_bus[branch]])
    mw_per_rad = state.system.flows_of_injections(end_buses, np.array([[susceptance], [-susceptance]]))
    mw_per_rad[branch] -= susceptance
    return state.monitors.flows_from_branches(mw_per_rad)[:, 0]
