"""A `p_set` pins its unit in an optimisation. Where it is the schedule that a redispatch moves from, it must not."""

import hashlib
from typing import Any

import numpy as np

from .columns import series

_COMPONENTS = ("Generator", "StorageUnit", "Store", "Link", "Process")
_KEY = "lodf_ext_redispatched_from"


def release(n: Any) -> None:
    for component in _COMPONENTS:
        for name in (f"{component}-{power}_set" for power in ("p", "p_dispatch", "p_store")):
            if name in n.model.constraints:
                n.model.remove_constraints(name)


def _digest(n: Any) -> str:
    """Empty without set points."""
    mw = np.vstack([series(n, component, "p_set", np.arange(len(n.snapshots))) for component in _COMPONENTS])
    if np.isnan(mw).all():
        return ""
    return hashlib.sha256(np.where(np.isnan(mw), np.inf, mw).astype(np.float32).tobytes()).hexdigest()[:16]


def note_as_left(n: Any) -> None:
    """So that a dispatch which differs from them is not taken for an outdated one."""
    if digest := _digest(n):
        n.meta = {**n.meta, _KEY: digest}


def were_left(n: Any) -> bool:
    """Has a redispatch moved away from the set points as they now stand?"""
    return _KEY in n.meta and n.meta[_KEY] == _digest(n)
