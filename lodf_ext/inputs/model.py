"""Reads the argument `net` of every public call, and factorizes its grid when that is first needed.

`prepared_network` turns a host's network into a `PreparedNetwork`, which lasts for one call. The public `Model` wraps
one that was made from a private copy of the network, and so can be used again and again.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..adapters import adapter_for
from ..adapters.host import Host, Reading
from ..adapters.parts import list_names
from ..calls import warn
from ..core.arrays import Bools
from ..core.network.factorization import SingularError
from ..core.network.grid import BaseCase, Grid
from ..core.network.system import DCSystem
from ..core.network.topology import find_islands
from ..errors import NetworkError

_SMALLEST_REACTANCE = 1e-300  # rad per MW; anything less counts as zero


class PreparedNetwork:
    """A network as its adapter has read it, with its factorized susceptance matrix.

    Attributes
    ----------
    host
        The adapter, which holds the network and its `Grid`.
    frozen
        The network is a private copy that nobody edits. A base case may then be kept for later calls, and no results
        are attached to it.
    last_base
        The base case that `OperatingStates` solved last, after a key that says what it was solved for; or None.
    """

    def __init__(self, host: Host, *, frozen: bool) -> None:
        self.host = host
        self.frozen = frozen
        self.last_base: tuple[Hashable, BaseCase] | None = None
        # The same network read with one option changed, by the field of `Reading` and its value.
        self._readings: dict[tuple[str, Hashable], PreparedNetwork] = {}

    @cached_property
    def system(self) -> DCSystem:
        """The factorized DC model of the grid. A NetworkError names the branches that make it unsolvable."""
        host = self.host
        grid = host.grid
        has_bad_reactance = ~np.isfinite(grid.reactance) | (np.abs(grid.reactance) < _SMALLEST_REACTANCE)
        _refuse_faulty_branches(host, has_bad_reactance, "zero or NaN reactance", host.reactance_remedy)
        _refuse_faulty_branches(host, ~np.isfinite(grid.shift), "a NaN phase shift", "Set it to a number.")
        try:
            return DCSystem(grid)
        except SingularError as error:
            raise singular_grid_error(host, error) from None

    def in_period(self, period: Hashable) -> "PreparedNetwork":
        """Return the network with the elements that are built in this investment period."""
        return self._reread("period", period)

    def in_scenario(self, scenario: Hashable) -> "PreparedNetwork":
        """Return the network as it is in this scenario."""
        return self._reread("scenario", scenario)

    def without_taps(self) -> "PreparedNetwork":
        """Return the network with the tap ratios left out of the transformers' reactances."""
        return self._reread("ignore_taps", True)

    def _reread(self, field: str, value: Hashable) -> "PreparedNetwork":
        """Return the network read with this value in one field of its `Reading`. Each variant is read only once."""
        if value == getattr(self.host.reading, field):
            return self
        if (field, value) not in self._readings:
            self._readings[field, value] = PreparedNetwork(self.host.reread(**{field: value}), frozen=self.frozen)
        return self._readings[field, value]


def _refuse_faulty_branches(host: Host, is_faulty: Bools, fault: str, remedy: str) -> None:
    """Raise a NetworkError if a faulty branch matters: it is closed, no ideal switch, and in an island with a slack."""
    grid = host.grid
    is_faulty = is_faulty & grid.closed & ~grid.ideal
    if not is_faulty.any():  # which saves the search for islands
        return
    is_faulty &= find_islands(grid).energised[grid.from_bus]
    if is_faulty.any():
        raise NetworkError(f"{list_names(host.branch_names(np.flatnonzero(is_faulty)))}: {fault}. {remedy}")


def singular_grid_error(host: Host, error: SingularError, context: str = "") -> NetworkError:
    """Return the error that tells the user which branches make the susceptance matrix singular.

    `context` begins the message, such as "Without line:3: ".
    """
    names = list_names(host.branch_names(error.branches))
    if (host.grid.reactance[error.branches] < 0).any():
        return NetworkError(
            f"{context}The reactances of {names} cancel, so no DC power flow exists. Change one of them."
        )
    return NetworkError(
        f"{context}The reactance of {names} is too small beside the others to solve for. {host.reactance_remedy}"
    )


class Model:
    """A network read and factorized once. Pass it to any call in place of the network.

    Get one from `prepare` or `from_arrays`; do not call this class. A model has its own copy of the network, so later
    edits do not reach it, and no results are attached to it.

    Attributes
    ----------
    buses
        The bus labels, as an Index.
    branches
        The branch labels in table order, as a MultiIndex with the levels `element_type` and `element`.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> model = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A")
    >>> model.buses.tolist()
    ['A', 'B', 'C']
    >>> model.branches.tolist()
    [('branch', 0), ('branch', 1), ('branch', 2)]
    """

    def __init__(self, prepared: PreparedNetwork) -> None:
        self._prepared = prepared

    @property
    def buses(self) -> pd.Index:
        """The bus labels, in table order."""
        return self._prepared.host.buses.copy()

    @property
    def branches(self) -> pd.MultiIndex:
        """The (element_type, element) label of each branch, in table order. Those out of service are included."""
        return self._prepared.host.branch_labels.copy()

    def __repr__(self) -> str:
        return f"<lodf_ext.Model: {len(self.buses):,} buses, {len(self.branches):,} branches>"


def prepared_network(net: Any) -> PreparedNetwork:
    """Return what a `Model` holds, or read a host's network as it stands."""
    if isinstance(net, Model):
        return net._prepared
    host_type = adapter_for(net)
    return PreparedNetwork(host_type(net, Reading()), frozen=False)


def network_with_one_topology(net: Any) -> PreparedNetwork:
    """Return the prepared network for a call such as `lodf`, whose result has no time axis and so needs one grid.

    Scenarios with different grids are refused. Investment periods with different branches get a warning.
    """
    prepared = prepared_network(net)
    host = prepared.host
    if host.scenarios is not None:
        for scenario in host.scenarios:
            if not _have_same_factors(prepared.in_scenario(scenario).host.grid, host.grid):
                host.refuse_scenarios(
                    "The scenarios differ in their branches or slacks, so each has factors of its own."
                )
    if host.reading.period is None and host.snapshots is not None:
        periods = host.periods(np.arange(len(host.snapshots)))
        period_grids = (prepared.in_period(period).host.grid for period, _ in periods)
        if any((grid.closed != host.grid.closed).any() for grid in period_grids):
            warn(
                "Branches differ between investment periods. As in n.lpf(), all active ones are taken as built; "
                "pass prepare(n, period=...) for one period.",
            )
    return prepared


def _have_same_factors(grid: Grid, other: Grid) -> bool:
    """Return whether two readings of one network agree in their closed branches, reactances and slacks."""
    return (
        np.array_equal(grid.closed, other.closed)
        and np.array_equal(grid.reactance, other.reactance, equal_nan=True)
        and np.array_equal(grid.slacks.bus, other.slacks.bus)
    )
