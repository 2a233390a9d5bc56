"""The voltage limits of a study: the buses' own, with the caller's laid over them."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.host import Host
from ..adapters.parts import names_where
from ..core.arrays import Floats
from ..errors import InputError
from . import labels

# A larger figure is kV or percent, given by mistake.
_HIGHEST_PU = 2.0


class VoltageRules:
    def __init__(self, host: Host, min_vm_pu: Any, max_vm_pu: Any) -> None:
        self.host = host
        self.given = np.stack([_by_bus(host, min_vm_pu, "min_vm_pu"), _by_bus(host, max_vm_pu, "max_vm_pu")], axis=1)

    def apply(self, own: Floats) -> Floats:
        """Buses x (intact, after an outage) x (lowest, highest), with infinities for none."""
        limits = np.where(np.isnan(self.given[:, None]), own, self.given[:, None])
        lowest, highest = limits[:, :, 0], limits[:, :, 1]
        lowest[~(lowest > 0)], highest[np.isnan(highest)] = -np.inf, np.inf
        if (crossed := (lowest > highest).any(axis=1)).any():
            names = names_where(self.host.bus_type, self.host.buses, crossed)
            raise InputError(
                f"{names}: the lowest voltage allowed is above the highest. Check min_vm_pu and max_vm_pu."
            )
        return limits


def _by_bus(host: Host, given: Any, what: str) -> Floats:
    """NaN where the bus keeps its own."""
    values = np.full(len(host.buses), np.nan)
    if given is None:
        return values
    given = labels.as_mapping_if_empty(given)
    if isinstance(given, Real) and not isinstance(given, bool):
        values[:] = figures = np.array([given], dtype=float)
    elif isinstance(given, Mapping | pd.Series):
        figures = labels.numbers([figure for _, figure in given.items()], what)
        for (key, _), figure in zip(given.items(), figures, strict=True):
            values[labels.buses(host, [key])] = figure
    else:
        raise InputError(f"{what} must be one figure in per unit, or a dict or Series by bus, not {given!r}.")
    usable = (figures >= 0) & ((figures <= _HIGHEST_PU) | ((figures == np.inf) & what.startswith("max")))
    if not usable.all():
        raise InputError(
            f"{what} holds {figures[~usable][0]:g}. Give per unit, such as 0.95 or 1.05; a lowest of 0 and a highest "
            "of inf mean no limit."
        )
    return values
