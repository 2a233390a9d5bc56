"""What an optimisation has left on a PyPSA network: commitment and phase shifts.

Its files leave out each series that is zero throughout.
"""

from typing import Any

import numpy as np

from ...core.arrays import Bools, Floats, Ints
from ..versions import version_of
from .columns import nominal, numbers, series, static, was_optimised


def power_flow_ran(n: Any) -> bool:
    """Only `lpf` and `pf` write voltage magnitudes."""
    return bool(n.components["Bus"].dynamic["v_mag_pu"].shape[1])


def has_series(n: Any, component: str, attribute: str) -> Bools:
    """Per element: is there a time series of this attribute?"""
    labels = static(n, component).index
    frame = n.components[component].dynamic.get(attribute) if len(labels) else None
    return np.zeros(len(labels), dtype=bool) if frame is None else np.asarray(labels.isin(frame.columns))


def was_solved_for(n: Any, component: str) -> Bools:
    """Per line or transformer: was it there at the last calculation?"""
    derived = (numbers(n, component, "x_pu_eff", 0.0) != 0) | (numbers(n, component, "r_pu_eff", 0.0) != 0)
    return derived | (numbers(n, component, "s_nom_opt") > 0) | has_series(n, component, "p0")


def running_capacity(n: Any, component: str, times: Ints) -> Floats:
    """Units x times: the capacity that the optimisation has committed, and not sent to maintenance."""
    size = nominal(n, component)[:, None]
    if (committable := numbers(n, component, "committable", 0.0) != 0).any():
        module = numbers(n, component, "p_nom_mod", 0.0)[:, None]
        # From 1.1 on, the status of a modular unit counts its running modules.
        step = np.where(module > 0, module, size) if version_of("pypsa") >= (1, 1) else size
        status = np.nan_to_num(series(n, component, "status", times, 1.0), nan=1.0).round(6)
        with np.errstate(invalid="ignore"):
            size = np.where(committable[:, None], np.where(status > 0, np.minimum(step * status, size), 0.0), size)
    if (maintainable := numbers(n, component, "maintainable", 0.0) != 0).any():
        away = numbers(n, component, "maintenance_pu")[:, None] * series(n, component, "maintenance", times, 0.0)
        size = size * np.where(maintainable[:, None], 1 - np.nan_to_num(away).round(6), 1.0)
    return size


def chooses_shift(n: Any) -> Bools:
    """Per transformer: has the optimisation chosen its phase shift?"""
    free = numbers(n, "Transformer", "phase_shift_min", 0.0) < numbers(n, "Transformer", "phase_shift_max", 0.0)
    return free & was_solved_for(n, "Transformer") if free.any() and was_optimised(n) else np.zeros_like(free)


def varying_shifts(n: Any, times: Ints) -> Floats | None:
    """Transformers x times: degrees, and NaN where the static phase shift holds.

    `phase_shift_opt` also repeats the fixed shifts, but as they were before any edit.
    """
    chosen = chooses_shift(n)
    if not (chosen | has_series(n, "Transformer", "phase_shift")).any():
        return None
    planned = series(n, "Transformer", "phase_shift", times, np.nan)
    return np.where(chosen[:, None], series(n, "Transformer", "phase_shift_opt", times, 0.0), planned)
