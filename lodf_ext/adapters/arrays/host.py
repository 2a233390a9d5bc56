"""The `Host` for a grid that is given as plain arrays. `from_arrays` creates it.

There is no host solver for `validate` to compare with, so this module has a textbook DC power flow of its own:

    B = A^T diag(b) A,    B theta = p,    f = diag(b) A theta

A is the branch x bus incidence matrix, b = 1 / x the branches' susceptances, p the MW injected at each bus, theta the
bus angles and f the flows in MW. theta is 0 at the slacks, and in any island without one.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ...core.arrays import Floats, Ints
from ...core.network.grid import Slacks, UnitKind
from ..host import Host, Ranges, Reading
from ..parts import Element, GridBuilder, Member, Ratings, Source, SplitRows
from .arrays import Arrays as Arrays  # pickles of release 0.2.0 look for it in this module
from .arrays import split_bus


class ArraysHost(Host):
    """Reads `Arrays`. Each bus has one unit, ("injection", bus).

    As in pandapower, an island without a slack is dead.
    """

    net: Arrays
    bus_type = "bus"
    line_type = "branch"
    generator_type = "injection"
    reactance_remedy = "Give it a finite, non-zero x, or merge its two buses."
    lost_slack_remedy = "To have another bus take over, list it in slack= too."

    def __init__(self, net: Arrays, reading: Reading) -> None:
        super().__init__(net, reading)
        n_buses = len(net.buses)
        builder = GridBuilder(self.bus_type, net.buses)

        is_closed = ~np.isinf(net.reactance)
        branches = builder.add_branches(net.from_bus, net.to_bus, net.reactance, is_closed)
        builder.add_table("branch", pd.RangeIndex(len(branches)), is_closed, [branches], metered=True)

        # Like storage, an injection counts as load or as generation by its sign.
        injections = builder.add_units(np.arange(n_buses), UnitKind.STORAGE)
        builder.add_table("injection", net.buses, np.ones(n_buses, dtype=bool), units=[injections])

        # Each slack gets a unit of its own, so that it outlives the outage of its bus's injection.
        slack_units = builder.add_units(net.slacks, UnitKind.GENERATION)
        slacks = Slacks(bus=net.slacks, unit=slack_units, angle=np.zeros(len(net.slacks)))
        self._finish(builder, slacks, bus_kv=np.ones(n_buses), islands_get_own_slack=False)

    def column(self, element_type: str, name: str) -> "pd.Series[Any] | None":
        """Return only the column "kv_assumed", which keeps the made-up 1 kV of each bus out of results."""
        if element_type == self.bus_type and name == "kv_assumed":
            return pd.Series(True, self.buses)
        return None

    def frozen(self) -> Host:
        """Return the host itself, since `from_arrays` has copied the user's data."""
        return self

    def power(self, source: Source, times: Ints) -> Floats:
        """Return the injections, followed by 0 MW for each slack's unit. They are the same in every snapshot."""
        unit_mw = np.append(self.net.injection, np.zeros(len(self.net.slacks)))
        return np.repeat(unit_mw[:, None], len(times), axis=1)

    def stored_flows(self, times: Ints) -> Floats:
        return np.full((self.grid.n_branches, len(times)), np.nan)

    def ratings(self, times: Ints) -> Ratings:
        ratings = self._blank_ratings(times)
        ratings.mw[: len(self.net.rating)] = self.net.rating[:, None]  # any further rows are new lines
        return ratings

    def ranges(self, times: Ints) -> Ranges:
        return self._blank_ranges(times)

    def reference(self, out: Sequence[Member], source: Source, times: Ints, *, single_circuit: bool) -> Floats:
        """Return the flows after the outage as branches x 1, solved from scratch by SciPy."""
        return _dc_power_flow(_after_outage(self.net, out))[:, None]


def _after_outage(net: Arrays, members: Sequence[Member]) -> Arrays:
    """Return the grid without the outaged branches, injections and buses, and with the splits made."""

    def outaged_rows(element_type: str) -> list[int]:
        return [member.row for member in members if isinstance(member, Element) and member.type == element_type]

    buses = outaged_rows("bus")
    reactance = net.reactance.copy()
    reactance[outaged_rows("branch")] = np.inf
    reactance[np.isin(net.from_bus, buses) | np.isin(net.to_bus, buses)] = np.inf
    injection = net.injection.copy()
    injection[outaged_rows("injection")] = 0.0
    net = net._replace(reactance=reactance, injection=injection)
    for member in members:
        if isinstance(member, SplitRows):
            net = split_bus(net, member)
    return net


def _dc_power_flow(net: Arrays) -> Floats:
    """Return the MW on each branch, by the equations at the top of this module."""
    n_buses = len(net.buses)
    n_branches = len(net.reactance)
    susceptance = 1 / net.reactance  # 0 for an open branch

    # Branches x buses, with a 1 at each branch's from bus, or at its to bus.
    ones = np.ones(n_branches)
    branches = np.arange(n_branches)
    at_from_bus = sparse.csr_array((ones, (branches, net.from_bus)), shape=(n_branches, n_buses))
    at_to_bus = sparse.csr_array((ones, (branches, net.to_bus)), shape=(n_branches, n_buses))
    incidence = at_from_bus - at_to_bus

    # The unknown angles are those of the buses that a slack supplies, except the slacks' own.
    closed = np.flatnonzero(susceptance)
    _, island = connected_components(at_from_bus[closed].T @ at_to_bus[closed], directed=False)
    supplied_buses = np.flatnonzero(np.isin(island, island[net.slacks]))
    unknown = np.setdiff1d(supplied_buses, net.slacks)

    b_matrix = (incidence.T @ sparse.diags_array(susceptance) @ incidence).tocsr()
    angle = np.zeros(n_buses)
    if len(unknown):
        angle[unknown] = splu(b_matrix[unknown][:, unknown].tocsc()).solve(net.injection[unknown])
    return np.asarray(susceptance * (incidence @ angle))
