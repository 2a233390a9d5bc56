"""PyPSA's own linear power flow, on a copy."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.arrays import Floats, Ints
from ..host import Host
from ..parts import Element
from .columns import PASSIVE, static
from .editing import copy_without, quiet


def solve_without(host: Host, out: Sequence[Element], times: Ints, *, solved: bool, single_circuit: bool) -> Floats:
    with quiet():
        n = copy_without(host, out, solved=solved, single_circuit=single_circuit)
        for component in PASSIVE:
            n.components[component].dynamic["p0"] = n.components[component].dynamic["p0"].iloc[:, :0]
        shift = host.shift("dispatch" if solved else "setpoints", times)
        if shift is None:
            return _lpf(host, n, times)
        # lpf knows one phase shift per transformer, and overwrites it from a standard type.
        n.calculate_dependent_values()
        table, known = static(n, "Transformer"), host.tables["Transformer"]
        degrees = np.degrees(shift[known.branches[known.labels.get_indexer(table.index), 0]])
        flows = []
        for step in range(len(times)):
            table["type"], table["phase_shift"] = "", degrees[:, step]
            flows.append(_lpf(host, n, times[step : step + 1]))
        return np.hstack(flows)


def _lpf(host: Host, n: Any, times: Ints) -> Floats:
    snapshots = n.snapshots[times]
    n.lpf(snapshots)
    frames = [
        n.components[name].dynamic["p0"].loc[snapshots].reindex(columns=host.tables[name].labels, fill_value=0.0)
        for name in PASSIVE
    ]
    return np.vstack([frame.to_numpy(dtype=float).T for frame in frames])
