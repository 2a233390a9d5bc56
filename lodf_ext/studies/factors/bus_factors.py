"""Factors by bus for a slack of the user's choice, which may be distributed over several buses. For `ptdf` and `otdf`.

The core takes each injection out at the host's slack. To take it out at other buses, subtract their weighted factors:

    PTDF_new[m, i] = PTDF[m, i] - sum over k of w[k] PTDF[m, k]

    m      a monitored row
    i      the bus at which 1 MW is injected
    w[k]   the share of bus k in the new slack. The sum runs over the island of i, in which the shares add up to 1. In
           an island without any share the factors stay as they are.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.network.monitors import Monitors
from ...core.outages import matrices
from ...inputs.model import PreparedNetwork
from ...inputs.transfers import slack_shares


def intact_bus_factors(prepared: PreparedNetwork, buses: Ints, monitors: Monitors, slack: Any) -> Floats:
    """Return the PTDF of the intact grid as buses x monitored rows. `slack` is the user's, or None for the host's."""
    factors = matrices.bus_factors(prepared.system, buses, monitors)
    if slack is not None:
        change_slack(
            prepared, slack, buses, factors, lambda shares: matrices.shift_factors(prepared.system, shares, monitors)
        )
    return factors


def change_slack(
    prepared: PreparedNetwork, slack: Any, buses: Ints, factors: Floats, weighted_factors: Callable[[Any], Floats]
) -> None:
    """Change `factors`, which is buses x monitored rows, in place from the host's slack to the user's `slack`.

    `weighted_factors` works out the sum in the equation above. It takes the shares as a CSR matrix of islands x all
    buses, and returns islands x monitored rows.
    """
    islands, shares = slack_shares(prepared, slack)
    is_in_island = prepared.system.islands.island[buses, None] == islands  # buses x islands
    matrices.add_product(factors, -is_in_island.astype(np.float64), weighted_factors(shares))
