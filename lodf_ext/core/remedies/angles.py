"""The best angle of a phase shifter without steps: the least overload, and then the least change."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats, ints
from ..screening.limits import TOLERANCE_MW
from .actions import Action, Stepless, Tuning
from .variant import Variant


def best_angle(shifter: Stepless, bias: Floats, variants: Sequence[Variant]) -> Action | None:
    """One angle for all snapshots. The overload is convex in it, and bends where a flow meets a limit."""
    branch, leaves, enters, slopes = shifter.branch, [], [], []
    for variant in variants:
        grid, own = variant.grid, variant.system.flow_equations.susceptance[branch]
        per_rad = variant.system.flows_of_injections(
            ints([grid.from_bus[branch], grid.to_bus[branch]]), np.array([[own], [-own]])
        )
        per_rad[branch] -= own
        slope = variant.monitors.flows_from_branches(per_rad)[:, 0]
        row, time = np.nonzero((np.abs(slope) > TOLERANCE_MW)[:, None] & np.isfinite(variant.limits.normal))
        at_zero = (variant.shift[branch] - bias[branch])[time] - variant.readings[row, time] / slope[row]
        reach = variant.limits.normal[row, time] / np.abs(slope[row])
        enters.append(at_zero - reach)
        leaves.append(at_zero + reach)
        slopes.append(np.abs(slope[row]))
    bends, weight = np.concatenate(enters + leaves), np.concatenate(slopes * 2)
    if not len(bends):
        return None
    order = np.argsort(bends)
    rising = np.cumsum(weight[order]) - weight.sum() / 2  # the overload's slope after each bend
    level = 1e-12 * weight.sum()
    begin, stop = bends[order[[np.argmax(rising >= -level), np.argmax(rising > level)]]]
    now = float((variants[0].shift[branch] - bias[branch]).mean())
    angle = float(np.clip(np.clip(now, begin, stop), shifter.lowest, shifter.highest))
    return Action("shift", shifter.subject, tunings=(Tuning(branch, angle),))
