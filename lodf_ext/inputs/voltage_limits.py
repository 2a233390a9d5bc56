"""The voltage limits of an AC study: the buses' own, replaced by `min_vm_pu` and `max_vm_pu` where those are given.

`ac_states` reads the two arguments once, and applies them to the host's limits in each snapshot. It also reads
`max_voltage_change_pu` here.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.host import Host
from ..adapters.parts import names_where
from ..core.arrays import Floats, floats
from ..errors import InputError
from . import labels

# A larger figure is kV or percent, given by mistake.
_MAX_PLAUSIBLE_PU = 2.0


class VoltageRules:
    """The caller's `min_vm_pu` and `max_vm_pu`. Each is None, one figure for all buses, or figures by bus."""

    def __init__(self, host: Host, min_vm_pu: Any, max_vm_pu: Any) -> None:
        self._host = host
        lowest_pu = _limits_by_bus(host, min_vm_pu, "min_vm_pu", allows_infinity=False)
        highest_pu = _limits_by_bus(host, max_vm_pu, "max_vm_pu", allows_infinity=True)
        # Buses x 1 x (lowest, highest), as the same figures hold in the intact grid and after an outage.
        self._given_pu = np.stack([lowest_pu, highest_pu], axis=1)[:, None]

    def apply(self, host_limits_pu: Floats) -> Floats:
        """Return the limits in force, as buses x (intact, after an outage) x (lowest, highest), infinite for none.

        `host_limits_pu` has the same shape, with NaN for none. A lowest of 0 means none too. Raises InputError if a
        bus's lowest voltage is above its highest.
        """
        limits_pu = np.where(np.isnan(self._given_pu), host_limits_pu, self._given_pu)
        lowest_pu = limits_pu[:, :, 0]
        highest_pu = limits_pu[:, :, 1]
        lowest_pu[np.isnan(lowest_pu) | (lowest_pu <= 0)] = -np.inf
        highest_pu[np.isnan(highest_pu)] = np.inf
        is_crossed = (lowest_pu > highest_pu).any(axis=1)
        if is_crossed.any():
            names = names_where(self._host.bus_type, self._host.buses, is_crossed)
            raise InputError(
                f"{names}: the lowest voltage allowed is above the highest. Check min_vm_pu and max_vm_pu."
            )
        return limits_pu


def read_max_voltage_change(host: Host, given: Any) -> Floats:
    """Return per bus how far an outage may move its voltage, in pu; infinite where there is no limit."""
    limits_pu, figures = _figures_by_bus(host, given, "max_voltage_change_pu")
    is_usable = ((figures > 0) & (figures < 1)) | (figures == np.inf)
    if not is_usable.all():
        raise InputError(
            f"max_voltage_change_pu holds {figures[~is_usable][0]:g}. Give per unit, such as 0.05 for 5%; inf means "
            "no limit."
        )
    return np.nan_to_num(limits_pu, nan=np.inf, posinf=np.inf)


def _figures_by_bus(host: Host, given: Any, argument_name: str) -> tuple[Floats, Floats]:
    """Return what an argument gives each bus, with NaN where it gives nothing, and its figures as they were given."""
    limits_pu = np.full(len(host.buses), np.nan)
    if given is None:
        return limits_pu, floats()
    given = labels.as_mapping_if_empty(given)
    if isinstance(given, Real) and not isinstance(given, bool):
        figures = np.array([given], dtype=float)
        limits_pu[:] = figures
    elif isinstance(given, Mapping | pd.Series):
        figures = labels.numbers([figure for _, figure in given.items()], argument_name)
        for (bus_label, _), figure in zip(given.items(), figures, strict=True):
            limits_pu[labels.buses(host, [bus_label])] = figure
    else:
        raise InputError(f"{argument_name} must be one figure in per unit, or a dict or Series by bus, not {given!r}.")
    return limits_pu, figures


def _limits_by_bus(host: Host, given: Any, argument_name: str, *, allows_infinity: bool) -> Floats:
    """Return the limit in pu that an argument gives each bus, with NaN where the bus keeps its own."""
    limits_pu, figures = _figures_by_bus(host, given, argument_name)
    is_usable = (figures >= 0) & (figures <= _MAX_PLAUSIBLE_PU)
    if allows_infinity:
        is_usable |= figures == np.inf
    if not is_usable.all():
        raise InputError(
            f"{argument_name} holds {figures[~is_usable][0]:g}. Give per unit, such as 0.95 or 1.05; a lowest of 0 and "
            "a highest of inf mean no limit."
        )
    return limits_pu
