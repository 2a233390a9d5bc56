"""Words the warning for `base="results"` when the network was edited after its stored power flow was solved.

The tests themselves are in `core/network/staleness.py`. `OperatingStates.warn_if_stale` issues the warning.
"""

import numpy as np

from ..adapters.parts import list_names
from ..core.arrays import Floats, Ints
from ..core.network.staleness import find_inconsistencies
from .model import PreparedNetwork


def stale_results_warning(network: PreparedNetwork, times: Ints, power: Floats, shift: Floats | None) -> str:
    """Return a message that lists the signs that the stored flows no longer fit the network, or "" if there are none.

    `times` are positions in the host's snapshots. `power` is the MW that the units inject, as units x times. `shift` is
    the phase shifts in rad, as branches x times, or None if they are the grid's.
    """
    host = network.host
    stored = host.stored_results(times, power)
    if host.reading.ignore_taps:
        # The host has solved a grid with other reactances, so leave out the tests that compare flows with them.
        stored = stored._replace(linear=np.zeros_like(stored.linear), phasors=None)
    # Only the test of AC results needs the reactances without tap ratios, for which the network is read again.
    host_without_taps = host if stored.phasors is None else network.without_taps().host
    # The flows may have been solved with `shift` or with the grid's own. The slice drops any new lines of the study.
    possible_shifts = [None] if shift is None else [shift[: len(stored.sent_mw)], None]
    inconsistent = find_inconsistencies(
        network.system, stored, power, possible_shifts, host_without_taps.grid.reactance
    )

    names_by_template = {
        "{} carried power but cannot now": host.branch_names(inconsistent.disconnected_branches),
        "the power at bus {} does not balance": host.buses[inconsistent.unbalanced_buses],
        "bus {} and another are joined but had different voltages": host.buses[inconsistent.newly_fused_buses],
        "the flow on {} does not follow from the reactances and phase shifts": host.branch_names(
            inconsistent.mismatched_branches
        ),
    }
    signs = [template.format(list_names(names)) for template, names in names_by_template.items() if len(names)]
    if not signs:
        return ""
    return f"The stored results seem not to fit the network: {'; '.join(signs)}. Run the power flow again."
