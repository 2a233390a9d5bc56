"""Whether an action cuts power off, at once or under a contingency. That would pass for relief."""

from contextlib import suppress

import numpy as np

from ..arrays import Ints, ints
from ..network.factorization import SingularError
from ..outages.batches import batched_changes
from ..outages.cases import Cases
from ..screening.findings import Findings, Status
from ..screening.limits import TOLERANCE_MW
from .variant import Variant


def cuts_off(old: Variant, new: Variant) -> bool:
    """Has a unit that carries power in the `old` state lost its slack, or been parted from another one?"""
    powered = np.flatnonzero(old.base.power.any(axis=1))
    if not new.grid.islands_get_own_slack:
        return not new.running[powered].all()
    before, after = (state.system.islands.island[state.grid.unit_bus[powered]] for state in (old, new))
    return len(np.unique(before * new.grid.n_buses + after)) > len(np.unique(before))


def cuts_off_later(old: Variant, new: Variant, cases: Cases, was: Findings, now: Findings) -> bool:
    """The same after any of the `cases`, of which these are the findings."""
    splitting = np.flatnonzero(
        (now.status != Status.OK) & (now.status != Status.SINGULAR) & (was.status != Status.SINGULAR)
    )
    pairs = (was.lost_load, now.lost_load), (was.lost_generation, now.lost_generation)
    if any((np.abs(after[splitting]) > np.abs(before[splitting]) + TOLERANCE_MW).any() for before, after in pairs):
        return True
    # Those sums leave out HVDC terminals, idle units that would share a loss, and an island that breaks up further.
    listed = cases.take(splitting)
    for case in np.flatnonzero((_fragments(old, listed) != _fragments(new, listed)).any(axis=1)).tolist():
        with suppress(SingularError):
            if cuts_off(old.after(listed.outage(case)), new.after(listed.outage(case))):
                return True
    return False


def _fragments(variant: Variant, cases: Cases) -> Ints:
    """Cases x 2: the number of pieces, and of the buses that are cut off."""
    counts = [ints().reshape(0, 2)]
    for _, changes in batched_changes(variant.system, cases, variant.conditions.participation):
        counts.append(np.stack([np.diff(changes.cases[table]) for table in ("islands", "buses")], axis=1))
    return np.concatenate(counts)
