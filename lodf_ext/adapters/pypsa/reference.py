"""Runs PyPSA's own linear power flow, `n.lpf`, on a copy of the network with an outage applied.

`validate` compares the package's flows with those of `solve_outage`, which shares none of the core's numerics. The AC
power flow in `power_flow.py` uses the two other public functions too.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Floats, Ints
from ..host import Host
from ..parts import Member
from ..versions import version_of
from .columns import PASSIVE_BRANCHES, static
from .editing import copy_with_outage, quiet, replace_transformer_types_with_values

# Before this release, PyPSA's power flows fail on an island that lacks a kind of branch that the network has.
_SOLVES_ANY_ISLAND_SINCE = (1, 2, 4)


def solve_outage(
    host: Host, outage: Sequence[Member], snapshots: Ints, *, at_stored_dispatch: bool, single_circuit: bool
) -> Floats:
    """Return the MW of `n.lpf` as (lines, then transformers) x snapshots, with the elements `outage` taken out.

    `snapshots` are positions in `n.snapshots`. With `at_stored_dispatch`, the units run at their stored dispatch and
    the transformers at their shifts by snapshot, and otherwise both at their set points. With `single_circuit`, a
    branch of several parallel circuits loses only one.
    """
    with quiet():
        n = copy_with_outage(host, outage, at_stored_dispatch=at_stored_dispatch, single_circuit=single_circuit)
        for component in PASSIVE_BRANCHES:  # drop the stored flows, so that none can pass for a result
            time_series = n.components[component].dynamic
            time_series["p0"] = time_series["p0"].iloc[:, :0]
        shift_degrees = phase_shift_series(n) if at_stored_dispatch else pd.DataFrame()
        if not shift_degrees.shape[1]:
            return _run_lpf(host, n, snapshots)

        # lpf knows one phase shift per transformer, so each snapshot is solved on its own.
        replace_transformer_types_with_values(n)
        transformers = static(n, "Transformer")
        static_degrees = transformers["phase_shift"].copy()
        flows_by_snapshot = []
        for snapshot in snapshots:
            degrees = shift_degrees.iloc[snapshot].reindex(transformers.index)
            transformers["phase_shift"] = degrees.fillna(static_degrees)
            flows_by_snapshot.append(_run_lpf(host, n, np.array([snapshot])))
        return np.hstack(flows_by_snapshot)


def _run_lpf(host: Host, n: Any, snapshots: Ints) -> Floats:
    """Solve the copy `n`, and return the MW of the host's branches x snapshots. One that the copy lacks has 0."""
    labels = n.snapshots[snapshots]
    with allowing_any_island(n):
        n.lpf(labels)
    flows_by_component = []
    for component in PASSIVE_BRANCHES:
        flows = n.components[component].dynamic["p0"].loc[labels]
        flows = flows.reindex(columns=host.tables[component].labels, fill_value=0.0)
        flows_by_component.append(flows.to_numpy(dtype=float).T)
    return np.vstack(flows_by_component)


def phase_shift_series(n: Any) -> pd.DataFrame:
    """Return degrees as snapshots x the transformers whose phase shift is optimised or has a time series.

    `solution.varying_shifts` gives the studies the same. This reads it independently, so that `validate` checks that.
    """
    time_series = n.components["Transformer"].dynamic
    if "phase_shift_opt" not in time_series:  # this PyPSA does not optimise phase shifts
        return time_series.get("phase_shift", pd.DataFrame()).reindex(n.snapshots)
    optimised = static(n, "Transformer").query("phase_shift_min < phase_shift_max and s_nom_opt > 0").index
    optimised_degrees = time_series["phase_shift_opt"].reindex(n.snapshots, columns=optimised, fill_value=0.0)
    return optimised_degrees.join(time_series["phase_shift"].drop(columns=optimised, errors="ignore"))


def allowing_any_island(n: Any) -> AbstractContextManager[None]:
    """Return a context in which the power flows of the copy `n` also solve islands that lack a kind of branch."""
    if version_of("pypsa") >= _SOLVES_ANY_ISLAND_SINCE:
        return nullcontext()
    # It builds on PyPSA's inner modules, which later releases are free to change.
    from .island_workaround import with_corrected_sub_networks

    return with_corrected_sub_networks(n)
