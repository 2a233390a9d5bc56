"""PyPSA's own linear power flow, on a copy."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from ...calls import SharedContext
from ...core.arrays import Floats, Ints
from ..host import Host
from ..parts import Member
from ..versions import version_of
from .columns import PASSIVE, static
from .editing import copy_without, quiet


def solve_without(host: Host, out: Sequence[Member], times: Ints, *, solved: bool, single_circuit: bool) -> Floats:
    with quiet():
        n = copy_without(host, out, solved=solved, single_circuit=single_circuit)
        for component in PASSIVE:
            n.components[component].dynamic["p0"] = n.components[component].dynamic["p0"].iloc[:, :0]
        shifts = moved_shifts(n) if solved else pd.DataFrame()
        if not shifts.shape[1]:
            return _lpf(host, n, times)
        # lpf knows one phase shift per transformer, and overwrites it from a standard type.
        n.calculate_dependent_values()
        table, flows = static(n, "Transformer"), []
        table["type"], fixed = "", table["phase_shift"].copy()
        for step in range(len(times)):
            table["phase_shift"] = shifts.iloc[times[step]].reindex(table.index).fillna(fixed)
            flows.append(_lpf(host, n, times[step : step + 1]))
        return np.hstack(flows)


def moved_shifts(n: Any) -> pd.DataFrame:
    """Snapshots x the transformers whose shift is not the static one. Read afresh, to be a check on the adapter."""
    table, dynamic = static(n, "Transformer"), n.components["Transformer"].dynamic
    if "phase_shift_opt" not in dynamic:
        return dynamic.get("phase_shift", pd.DataFrame()).reindex(n.snapshots)
    free = table.query("phase_shift_min < phase_shift_max and s_nom_opt > 0").index
    chosen = dynamic["phase_shift_opt"].reindex(n.snapshots, columns=free, fill_value=0.0)
    return chosen.join(dynamic["phase_shift"].drop(columns=free, errors="ignore"))


@contextmanager
def _reporting_empty_components() -> Iterator[None]:
    """Older PyPSA's power flows fail on an island that lacks a kind of branch, unless it reports that kind as empty."""
    if version_of("pypsa") >= (1, 2, 4):
        yield
        return
    empty = property(lambda part: part._wrapped_data.empty or (part.name in PASSIVE and part.static.empty))
    with mock.patch("pypsa.components.components.SubNetworkComponents.empty", empty, create=True):
        yield


any_islands = SharedContext(_reporting_empty_components)


def _lpf(host: Host, n: Any, times: Ints) -> Floats:
    snapshots = n.snapshots[times]
    with any_islands:
        n.lpf(snapshots)
    frames = [
        n.components[name].dynamic["p0"].loc[snapshots].reindex(columns=host.tables[name].labels, fill_value=0.0)
        for name in PASSIVE
    ]
    return np.vstack([frame.to_numpy(dtype=float).T for frame in frames])
