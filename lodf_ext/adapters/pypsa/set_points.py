"""Letting a redispatch move away from a PyPSA network's `p_set`, and remembering that it has.

A `p_set` pins its unit in an optimisation. Where the set points are the schedule that a redispatch starts from, it must
not, so `PypsaOptimiser` removes those constraints. The set points stay on the network. A hash of them in `n.meta` tells
later studies that the dispatch differs from them on purpose, and is not out of date.
"""

import hashlib
from typing import Any

import numpy as np

from .columns import series
from .power_state import DISPATCHED_COMPONENTS

_META_KEY = "lodf_ext_redispatched_from"
_HASH_DIGITS = 16


def remove_set_point_constraints(n: Any) -> None:
    """Remove the constraints of `n.model` that pin units to their set points."""
    for component in DISPATCHED_COMPONENTS:
        for variable in ("p", "p_dispatch", "p_store"):
            name = f"{component}-{variable}_set"
            if name in n.model.constraints:
                n.model.remove_constraints(name)


def _hash_of_set_points(n: Any) -> str:
    """Return a hash of all `p_set` in all snapshots, in single precision, or "" if there are none."""
    all_times = np.arange(len(n.snapshots))
    mw = np.vstack([series(n, component, "p_set", all_times) for component in DISPATCHED_COMPONENTS])
    if np.isnan(mw).all():
        return ""
    without_nan = np.where(np.isnan(mw), np.inf, mw)  # NaN has more than one bit pattern
    return hashlib.sha256(without_nan.astype(np.float32).tobytes()).hexdigest()[:_HASH_DIGITS]


def record_redispatch(n: Any) -> None:
    """Note in `n.meta` that the stored dispatch has moved away from the set points as they stand."""
    digest = _hash_of_set_points(n)
    if digest:
        n.meta = {**n.meta, _META_KEY: digest}


def are_superseded_by_redispatch(n: Any) -> bool:
    """Return whether a redispatch has moved away from the set points, and they have not been edited since."""
    return _META_KEY in n.meta and n.meta[_META_KEY] == _hash_of_set_points(n)
