"""A grid given as plain arrays, without a host."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ...core.arrays import Floats, Ints
from ...core.network.grid import Slacks, UnitKind
from ..host import Host, Ranges, Reading, Source
from ..parts import Element, GridBuilder, Member, Ratings, SplitRows
from .arrays import Arrays as Arrays  # 0.2.0 pickled it under this module's name
from .arrays import split_bus


class ArraysHost(Host):
    """Each bus has one unit, ("injection", bus). As in pandapower, an island without a slack is dead."""

    bus_type, line_type, generator_type = "bus", "branch", "injection"
    reactance_remedy = "Give it a finite, non-zero x, or merge its two buses."
    lost_slack_remedy = "To have another bus take over, list it in slack= too."

    def __init__(self, net: Arrays, reading: Reading) -> None:
        super().__init__(net, reading)
        parts, size = GridBuilder(self.bus_type, net.buses), len(net.buses)
        closed = ~np.isinf(net.reactance)
        branches = parts.add_branches(net.start, net.end, net.reactance, closed)
        parts.add_table("branch", pd.RangeIndex(len(branches)), closed, [branches], metered=True)
        units = parts.add_units(np.arange(size), UnitKind.STORAGE)
        parts.add_table("injection", net.buses, np.ones(size, dtype=bool), units=[units])
        # The balance is a unit of its own, so that a slack outlives the loss of its bus's injection.
        balancing = parts.add_units(net.slacks, UnitKind.GENERATION)
        self._finish(
            parts, Slacks(net.slacks, balancing, np.zeros(len(net.slacks))), np.ones(size), islands_get_own_slack=False
        )

    def column(self, element_type: str, name: str) -> "pd.Series[Any] | None":
        return pd.Series(True, self.buses) if (element_type, name) == (self.bus_type, "kv_assumed") else None

    def frozen(self) -> Host:
        return self

    def power(self, source: Source, times: Ints) -> Floats:
        return np.repeat(np.append(self.net.injection, np.zeros(len(self.net.slacks)))[:, None], len(times), axis=1)

    def stored_flows(self, times: Ints) -> Floats:
        return np.full((self.grid.n_branches, len(times)), np.nan)

    def ratings(self, times: Ints) -> Ratings:
        ratings = self._blank_ratings(times)
        ratings.mw[: len(self.net.rating)] = self.net.rating[:, None]
        return ratings

    def ranges(self, times: Ints) -> Ranges:
        return self._blank_ranges(times)

    def reference(self, out: Sequence[Member], source: Source, times: Ints, *, single_circuit: bool) -> Floats:
        """A textbook DC power flow, solved by SciPy from scratch."""
        net, elements = self.net, [item for item in out if isinstance(item, Element)]
        branches, units, buses = (
            [e.row for e in elements if e.type == name] for name in ("branch", "injection", "bus")
        )
        susceptance, injection = 1 / net.reactance, net.injection.copy()
        susceptance[branches], injection[units] = 0.0, 0.0
        susceptance[np.isin(net.start, buses) | np.isin(net.end, buses)] = 0.0
        net = reduce(
            split_bus, (item for item in out if isinstance(item, SplitRows)), net._replace(injection=injection)
        )
        injection = net.injection
        size = len(injection)
        rows = np.arange(len(susceptance))
        ends = [sparse.csr_array((np.ones(len(rows)), (rows, bus)), (len(rows), size)) for bus in (net.start, net.end)]
        incidence, kept = ends[0] - ends[1], np.flatnonzero(susceptance)
        island = connected_components(ends[0][kept].T @ ends[1][kept], directed=False)[1]
        free = np.setdiff1d(np.flatnonzero(np.isin(island, island[net.slacks])), net.slacks)
        laplacian = (incidence.T @ sparse.diags_array(susceptance) @ incidence).tocsr()
        angle = np.zeros(size)
        if len(free):
            angle[free] = splu(laplacian[free][:, free].tocsc()).solve(injection[free])
        return np.asarray(susceptance * (incidence @ angle))[:, None]
