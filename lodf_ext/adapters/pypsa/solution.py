"""Reads what the last calculation has left on a PyPSA network: what took part, unit commitment and phase shifts.

The rest of the adapter asks this for capacities and shifts that an optimisation has chosen. PyPSA's files leave out
each time series that has its default value (mostly 0) throughout, so a missing series is read as that default.
`snapshots` are positions in `n.snapshots`.
"""

from typing import Any

import numpy as np

from ...core.arrays import Bools, Floats, Ints
from ..versions import version_of
from .columns import nominal_capacity, numbers, series, static, was_optimised

# From this release on, the status of a modular unit counts its running modules.
_STATUS_COUNTS_MODULES_SINCE = (1, 1)
# A solver's value for an integer variable is rounded to this many decimals, to remove its noise.
_SOLVER_DECIMALS = 6


def power_flow_ran(n: Any) -> bool:
    """Return whether `n.lpf` or `n.pf` has run on the network. Only they write voltage magnitudes."""
    return bool(n.components["Bus"].dynamic["v_mag_pu"].shape[1])


def has_series(n: Any, component: str, attribute: str) -> Bools:
    """Return for each element whether it has a time series of this attribute."""
    labels = static(n, component).index
    frame = n.components[component].dynamic.get(attribute) if len(labels) else None
    if frame is None:
        return np.zeros(len(labels), dtype=bool)
    return np.asarray(labels.isin(frame.columns))


def was_in_last_calculation(n: Any, component: str) -> Bools:
    """Return for each line or transformer whether it was there at the last optimisation or power flow.

    It was if it has any value that only those write: a per-unit impedance, an optimised capacity, or a flow.
    """
    has_impedance = (numbers(n, component, "x_pu_eff", 0.0) != 0) | (numbers(n, component, "r_pu_eff", 0.0) != 0)
    return has_impedance | (numbers(n, component, "s_nom_opt") > 0) | has_series(n, component, "p0")


def running_capacity(n: Any, component: str, snapshots: Ints) -> Floats:
    """Return the MW of capacity that the optimisation has committed and not sent to maintenance.

    The shape is elements x snapshots, or elements x 1 if none is committable or maintainable.
    """
    capacity_mw = nominal_capacity(n, component)[:, None]

    is_committable = numbers(n, component, "committable", 0.0) != 0
    if is_committable.any():
        mw_per_status = capacity_mw
        if version_of("pypsa") >= _STATUS_COUNTS_MODULES_SINCE:
            module_mw = numbers(n, component, "p_nom_mod", 0.0)[:, None]
            mw_per_status = np.where(module_mw > 0, module_mw, capacity_mw)
        status = np.nan_to_num(series(n, component, "status", snapshots, 1.0), nan=1.0).round(_SOLVER_DECIMALS)
        with np.errstate(invalid="ignore"):  # an infinite capacity times a status of 0
            committed_mw = np.where(status > 0, np.minimum(mw_per_status * status, capacity_mw), 0.0)
        capacity_mw = np.where(is_committable[:, None], committed_mw, capacity_mw)

    is_maintainable = numbers(n, component, "maintainable", 0.0) != 0
    if is_maintainable.any():
        in_maintenance = series(n, component, "maintenance", snapshots, 0.0)
        unavailable_share = np.nan_to_num(numbers(n, component, "maintenance_pu")[:, None] * in_maintenance)
        available_share = 1 - unavailable_share.round(_SOLVER_DECIMALS)
        capacity_mw = capacity_mw * np.where(is_maintainable[:, None], available_share, 1.0)
    return capacity_mw


def has_optimised_shift(n: Any) -> Bools:
    """Return for each transformer whether the optimisation has chosen its phase shift."""
    has_range = numbers(n, "Transformer", "phase_shift_min", 0.0) < numbers(n, "Transformer", "phase_shift_max", 0.0)
    if has_range.any() and was_optimised(n):
        return has_range & was_in_last_calculation(n, "Transformer")
    return np.zeros_like(has_range)


def varying_shifts(n: Any, snapshots: Ints) -> Floats | None:
    """Return the optimised or scheduled phase shifts in degrees, as transformers x snapshots.

    An entry is NaN where the static phase shift holds, and the result is None if that is so for all transformers.
    """
    is_optimised = has_optimised_shift(n)
    if not (is_optimised | has_series(n, "Transformer", "phase_shift")).any():
        return None
    scheduled_degrees = series(n, "Transformer", "phase_shift", snapshots, np.nan)
    # phase_shift_opt also repeats the shifts that were fixed, but as they were before any edit, so those are not used.
    optimised_degrees = series(n, "Transformer", "phase_shift_opt", snapshots, 0.0)
    return np.where(is_optimised[:, None], optimised_degrees, scheduled_degrees)
