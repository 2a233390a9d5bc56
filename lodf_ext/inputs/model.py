"""A network that has been read, checked and factorized."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..adapters import adapter_for
from ..adapters.host import Host, Reading
from ..adapters.parts import list_names
from ..calls import warn
from ..core.network.factorization import SingularError
from ..core.network.grid import BaseCase, Grid
from ..core.network.system import DCSystem
from ..core.network.topology import find_islands
from ..errors import NetworkError


class PreparedNetwork:
    """A host with its system. A frozen one owns its network, so it may remember and never attaches."""

    def __init__(self, host: Host, *, frozen: bool) -> None:
        self.host, self.frozen = host, frozen
        self.last_base: tuple[Hashable, BaseCase] | None = None
        self._readings: dict[tuple[str, Hashable], PreparedNetwork] = {}

    @cached_property
    def system(self) -> DCSystem:
        host, grid = self.host, self.host.grid
        unusable = ~np.isfinite(grid.reactance) | (np.abs(grid.reactance) < 1e-300)
        for faulty, fault, remedy in (
            (unusable, "zero or NaN reactance", host.reactance_remedy),
            (~np.isfinite(grid.shift), "a NaN phase shift", "Set it to a number."),
        ):
            faulty &= grid.closed & ~grid.ideal
            if faulty.any() and (faulty := faulty & find_islands(grid).energised[grid.from_bus]).any():
                raise NetworkError(f"{list_names(host.branch_names(np.flatnonzero(faulty)))}: {fault}. {remedy}")
        try:
            return DCSystem(grid)
        except SingularError as error:
            raise singular(host, error) from None

    def in_period(self, period: Hashable) -> "PreparedNetwork":
        return self._with("period", period)

    def in_scenario(self, scenario: Hashable) -> "PreparedNetwork":
        return self._with("scenario", scenario)

    def without_taps(self) -> "PreparedNetwork":
        return self._with("ignore_taps", True)

    def _with(self, field: str, value: Hashable) -> "PreparedNetwork":
        if value == getattr(self.host.reading, field):
            return self
        if (field, value) not in self._readings:
            self._readings[field, value] = PreparedNetwork(self.host.reread(**{field: value}), frozen=self.frozen)
        return self._readings[field, value]


def singular(host: Host, error: SingularError, context: str = "") -> NetworkError:
    names = list_names(host.branch_names(error.branches))
    if (host.grid.reactance[error.branches] < 0).any():
        return NetworkError(
            f"{context}The reactances of {names} cancel, so no DC power flow exists. Change one of them."
        )
    return NetworkError(
        f"{context}The reactance of {names} is too small beside the others to solve for. {host.reactance_remedy}"
    )


class Model:
    """A network read and factorized once. Pass it to any call in place of the network."""

    def __init__(self, prepared: PreparedNetwork) -> None:
        self._prepared = prepared

    @property
    def buses(self) -> pd.Index:
        """The bus labels."""
        return self._prepared.host.buses.copy()

    @property
    def branches(self) -> pd.MultiIndex:
        """The branch labels, in table order."""
        return self._prepared.host.branch_labels.copy()

    def __repr__(self) -> str:
        return f"<lodf_ext.Model: {len(self.buses):,} buses, {len(self.branches):,} branches>"


def prepared_network(net: Any) -> PreparedNetwork:
    if isinstance(net, Model):
        return net._prepared
    return PreparedNetwork(adapter_for(net)(net, Reading()), frozen=False)


def _alike(one: Grid, other: Grid) -> bool:
    pairs = [(getattr(one, name), getattr(other, name)) for name in ("closed", "reactance")]
    return all(np.array_equal(*pair, equal_nan=True) for pair in [*pairs, (one.slacks.bus, other.slacks.bus)])


def one_topology(net: Any) -> PreparedNetwork:
    """The model for factors, which have no time axis."""
    prepared = prepared_network(net)
    host = prepared.host
    for scenario in () if host.scenarios is None else host.scenarios:
        if not _alike(prepared.in_scenario(scenario).host.grid, host.grid):
            host.refuse_scenarios("The scenarios differ in their branches or slacks, so each has factors of its own.")
    if host.reading.period is None and host.snapshots is not None:
        rereads = (prepared.in_period(period).host for period, _ in host.periods(np.arange(len(host.snapshots))))
        if any((other.grid.closed != host.grid.closed).any() for other in rereads):
            warn(
                "Branches differ between investment periods. As in n.lpf(), all active ones are taken as built; "
                "pass prepare(n, period=...) for one period.",
            )
    return prepared
