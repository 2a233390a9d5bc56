"""`slack_weights` for the sub-networks that an outage leaves. PyPSA numbers them anew, and refuses unknown labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Ints
from .columns import series, static


def by_sub_network(intact: Any, n: Any, weights: Any, times: Ints) -> dict[str, Any]:
    """`weights` are given for `intact`, and `n` is a copy with elements removed.

    Each sub-network keeps the weights of its own generators or buses. Where none is left, its slack balances it alone.
    """
    given = list(weights.values()) if isinstance(weights, Mapping) else [weights]
    n.determine_network_topology()
    buses, generators, found = static(n, "Bus"), static(n, "Generator"), {}
    for name in static(n, "SubNetwork").index:
        own_buses = buses.index[buses["sub_network"] == name]
        here = generators["bus"].isin(own_buses).to_numpy()
        found[name] = (generators["control"][here] == "Slack").astype(float)
        for part in given:
            if isinstance(part, str):
                if len(given) == 1 and np.nan_to_num(series(n, "Generator", part, times)[here]).any(axis=0).all():
                    found[name] = part
                continue
            part = pd.Series(part, dtype=float)
            by_generator = part.index.isin(static(intact, "Generator").index).all()
            kept = part.reindex(generators.index[here] if by_generator else own_buses, fill_value=0.0)
            if kept.any() and (by_generator or len(own_buses) > 1):
                found[name] = kept
    return found
