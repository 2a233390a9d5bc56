"""A network that has been read, checked and factorized."""

import warnings
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..adapters import adapter_for
from ..adapters.arrays import Arrays, ArraysHost
from ..adapters.host import Host, Reading
from ..adapters.parts import some
from ..core.arrays import ints
from ..core.factorization import SingularError
from ..core.grid import Base
from ..core.system import System
from ..core.topology import find_islands
from ..errors import InputError, LodfWarning, NetworkError, UnknownElementError
from . import labels
from .by_branch import ByBranch


class Prepared:
    """A host with its system. A frozen one owns its network, so it may remember and never attaches."""

    def __init__(self, host: Host, *, frozen: bool) -> None:
        self.host, self.frozen = host, frozen
        self.last_base: tuple[Hashable, Base] | None = None
        self._periods: dict[Hashable, Prepared] = {}

    @cached_property
    def system(self) -> System:
        host, grid = self.host, self.host.grid
        unusable = ~np.isfinite(grid.reactance) | (np.abs(grid.reactance) < 1e-300)
        for faulty, fault, remedy in (
            (unusable, "zero or NaN reactance", host.reactance_remedy),
            (~np.isfinite(grid.shift), "a NaN phase shift", "Set it to a number."),
        ):
            faulty &= grid.closed & ~grid.ideal
            if faulty.any() and (faulty := faulty & find_islands(grid).energised[grid.from_bus]).any():
                raise NetworkError(f"{some(host.branch_names(np.flatnonzero(faulty)))}: {fault}. {remedy}")
        try:
            return System(grid)
        except SingularError as error:
            raise singular(host, error) from None

    def in_period(self, period: Hashable) -> "Prepared":
        if period == self.host.reading.period:
            return self
        if period not in self._periods:
            self._periods[period] = Prepared(self.host.reread(period=period), frozen=self.frozen)
        return self._periods[period]


def singular(host: Host, error: SingularError, context: str = "") -> NetworkError:
    names = some(host.branch_names(error.branches))
    if (host.grid.reactance[error.branches] < 0).any():
        return NetworkError(
            f"{context}The reactances of {names} cancel, so no DC power flow exists. Change one of them."
        )
    return NetworkError(
        f"{context}The reactance of {names} is too small beside the others to solve for. {host.reactance_remedy}"
    )


class Model:
    """A network read and factorized once. Pass it to any call in place of the network."""

    def __init__(self, prepared: Prepared) -> None:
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


def model_of(net: Any) -> Prepared:
    if isinstance(net, Model):
        return net._prepared
    return Prepared(adapter_for(net)(net, Reading()), frozen=False)


def one_topology(net: Any) -> Prepared:
    """The model for factors, which have no time axis."""
    prepared = model_of(net)
    host = prepared.host
    if host.reading.period is None and host.snapshots is not None:
        rereads = (prepared.in_period(period).host for period, _ in host.periods(np.arange(len(host.snapshots))))
        if any((other.grid.closed != host.grid.closed).any() for other in rereads):
            warnings.warn(
                "Branches differ between investment periods. As in n.lpf(), all active ones are taken as built; "
                "pass prepare(n, period=...) for one period.",
                LodfWarning,
                stacklevel=3,
            )
    return prepared


def _sealed(host: Host) -> Model:
    prepared = Prepared(host, frozen=True)
    _ = prepared.system  # a bad network is refused here, not at the first use
    return Model(prepared)


def prepare(net: Any, *, ignore_taps: bool = False, period: Hashable = None) -> Model:
    """Read and factorize a network once, for many calls. Later edits of the network do not reach it.

    Parameters
    ----------
    net
        A pandapower net or a PyPSA network.
    ignore_taps
        Take every transformer ratio as 1, as textbooks do. Flows then differ from the host's.
    period
        A PyPSA investment period: only what is built in it is modelled.
    """
    if not isinstance(net, Model):
        return _sealed(adapter_for(net)(net, Reading(bool(ignore_taps), period)).frozen())
    host = model_of(net).host
    changes = {
        name: value for name, value in (("ignore_taps", ignore_taps or None), ("period", period)) if value is not None
    }
    return _sealed(host.reread(**changes)) if changes else net


def from_arrays(
    from_bus: Any, to_bus: Any, x: Any, *, slack: Any, injections: Any = None, ratings: Any = None
) -> Model:
    """A model without a host. Branch i is ("branch", i).

    Parameters
    ----------
    from_bus, to_bus
        The bus names at each branch's ends.
    x
        Each branch's reactance, in any one unit; inf for an open branch.
    slack
        A bus, or a list of buses. An island without one is dead.
    injections
        MW by bus, as a mapping or Series; generation is positive.
    ratings
        MW for each branch, or by branch position; 0 or inf for none.
    """
    if not all(map(labels.is_many, (from_bus, to_bus, x))):
        raise InputError("from_bus, to_bus and x must each be a sequence with one entry per branch.")
    start, end, reactance = list(from_bus), list(to_bus), labels.numbers(list(x), "x")
    if not len(start) == len(end) == len(reactance) or reactance.ndim != 1:
        raise InputError(
            f"from_bus, to_bus and x must be equally long, not {len(start)}, {len(end)} and {len(reactance)}."
        )
    ends = pd.Index(start + end, tupleize_cols=False)
    if ends.hasnans:
        raise InputError(f"branch:{ends.isna().argmax() % len(start)} has no bus at one end. Name both of its buses.")
    buses = ends.unique()
    if buses.inferred_type in ("integer", "string"):
        buses = buses.sort_values()

    def bus(name: Any, what: str) -> int:
        row = labels.find_row(buses, name)
        if row is None:
            raise UnknownElementError(
                f"No branch ends at bus {name!r}, named in {what}. {labels.near(name, buses.tolist())}"
            )
        return row

    several = labels.is_many(slack) and labels.find_row(buses, slack) is None
    slacks = np.unique(ints([bus(name, "slack") for name in (slack if several else [slack]) if name is not None]))
    if not len(slacks):
        raise NetworkError("The grid has no slack. Pass slack=<a bus>.")
    injection = np.zeros(len(buses))
    if injections is not None:
        if not isinstance(injections, Mapping | pd.Series):
            raise InputError("injections must be a mapping or a Series of MW by bus.")
        names, mw = labels.keys_and_values(injections, "injections")
        np.add.at(injection, ints([bus(name, "injections") for name in names]), mw)
    rows = ints(buses.get_indexer(ends)).reshape(2, -1)
    host = ArraysHost(
        Arrays(buses, rows[0], rows[1], reactance, slacks, injection, np.full(len(start), np.inf)), Reading()
    )
    if ratings is not None:
        given = ByBranch.read(host, ratings, "ratings", None)
        given.check_ratings(host, host.grid.closed)
        host.net.rating[given.branches] = given.values[:, 0]
    return _sealed(host)


def detach(net: Any) -> None:
    """Remove from the network all that lodf_ext attached to it."""
    if not isinstance(net, Model):
        adapter_for(net).detach(net)
