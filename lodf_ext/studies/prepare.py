"""Making a model for many calls, and taking our tables off a network."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..adapters import adapter_for
from ..adapters.arrays.host import Arrays, ArraysHost
from ..adapters.host import Host, Reading
from ..aliases import (
    Buses,
    Megawatts,
    Network,
    Weights,
)
from ..calls import public_call
from ..core.arrays import ints
from ..errors import InputError, NetworkError, UnknownElementError
from ..inputs import labels
from ..inputs.branch_values import BranchValues
from ..inputs.model import Model, PreparedNetwork, prepared_network


def _sealed(host: Host) -> Model:
    prepared = PreparedNetwork(host, frozen=True)
    _ = prepared.system  # a bad network is refused here, not at the first use
    return Model(prepared)


@public_call
def prepare(net: Network, *, ignore_taps: bool = False, period: Hashable = None, scenario: Hashable = None) -> Model:
    """Read and factorize a network once, for many calls. Later edits of the network do not reach it.

    Parameters
    ----------
    net
        A pandapower net or a PyPSA network.
    ignore_taps
        Take every transformer ratio as 1, as textbooks do. Flows then differ from the host's.
    period
        A PyPSA investment period: only what is built in it is modelled.
    scenario
        One scenario of a stochastic PyPSA network, as a plain network.

    Returns
    -------
    Model
        Any call takes it in place of the network. Nothing is attached to it.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> import pandapower.networks
    >>> net = pandapower.networks.case6ww()
    >>> lx.prepare(net)
    <lodf_ext.Model: 6 buses, 11 branches>
    """
    if scenario is not None:
        host = prepared_network(net).host
        known = [] if host.scenarios is None else host.scenarios.tolist()
        if scenario not in known:
            raise InputError(f"{scenario!r} is none of the scenarios {known}.")
        net = _sealed(host.reread(scenario=scenario).frozen())
    if not isinstance(net, Model):
        return _sealed(adapter_for(net)(net, Reading(bool(ignore_taps), period)).frozen())
    host = prepared_network(net).host
    changes = {
        name: value for name, value in (("ignore_taps", ignore_taps or None), ("period", period)) if value is not None
    }
    return _sealed(host.reread(**changes)) if changes else net


@public_call
def from_arrays(
    from_bus: Iterable[Hashable],
    to_bus: Iterable[Hashable],
    x: Iterable[float],
    *,
    slack: Buses,
    injections: Weights | None = None,
    ratings: Megawatts | None = None,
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

    Returns
    -------
    Model
        Any call takes it in place of a network.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -90})
    <lodf_ext.Model: 3 buses, 3 branches>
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
    named: Any = slack if several else [slack]
    slacks = np.unique(ints([bus(name, "slack") for name in named if name is not None]))
    if not len(slacks):
        raise NetworkError("The grid has no slack. Pass slack=<a bus>.")
    injection = np.zeros(len(buses))
    if injections is not None:
        injections = labels.as_mapping_if_empty(injections)
        if not isinstance(injections, Mapping | pd.Series):
            raise InputError("injections must be a mapping or a Series of MW by bus.")
        names, mw = labels.keys_and_values(injections, "injections")
        np.add.at(injection, ints([bus(name, "injections") for name in names]), mw)
    rows = ints(buses.get_indexer(ends)).reshape(2, -1)
    host = ArraysHost(
        Arrays(buses, rows[0], rows[1], reactance, slacks, injection, np.full(len(start), np.inf)), Reading()
    )
    if ratings is not None:
        given = BranchValues.read(host, ratings, "ratings", None)
        given.check_ratings(host, host.grid.closed)
        host.net.rating[given.branches] = given.values[:, 0]
    return _sealed(host)


@public_call
def detach(net: Network) -> None:
    """Remove from the network all that lodf_ext attached to it.

    Returns
    -------
    None
        The network is changed in place.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> import pandapower.networks
    >>> net = pandapower.networks.case6ww()
    >>> result = lx.screen(net)
    >>> lx.detach(net)
    >>> "res_line_n1" in net
    False
    """
    if not isinstance(net, Model):
        adapter_for(net).detach(net)
