"""Carries the `slack_weights` of a distributed slack over to the sub-networks that an outage leaves.

`PypsaFlow` calls this before `n.pf(distribute_slack=True)`. The user's weights are for the intact network. After an
outage PyPSA numbers the sub-networks anew, and refuses a weight for a generator or bus that is not in the sub-network.
The AC kernels get the same weights from `read_slack_weights`.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Floats, Ints, ints
from ...errors import InputError
from ..parts import list_names
from .columns import series, static


def weights_by_sub_network(intact: Any, n: Any, weights: Any, snapshots: Ints) -> dict[str, Any]:
    """Return the `slack_weights` argument for `n`, a copy of the network `intact` with elements removed.

    `weights` has one of the forms that `n.pf` takes: the name of a generator attribute such as "p_set", a Series by
    generator or by bus, or a dict with one of those for each sub-network of `intact`.

    Each sub-network of `n` keeps the weights of its own generators or buses. If they are all zero (for an attribute,
    in any of the `snapshots`), its slack generator balances it alone. An attribute is carried over only if it is the
    sole entry, since its name does not say which sub-network it is meant for.
    """
    entries = _entries(weights)
    n.determine_network_topology()
    buses = static(n, "Bus")
    generators = static(n, "Generator")
    new_weights = {}
    for sub_network in static(n, "SubNetwork").index:
        island_buses = buses.index[buses["sub_network"] == sub_network]
        generator_is_inside = generators["bus"].isin(island_buses).to_numpy()
        # The slack generator has all the weight, unless one of the entries applies.
        new_weights[sub_network] = (generators["control"][generator_is_inside] == "Slack").astype(float)
        for entry in entries:
            if isinstance(entry, str):
                if len(entries) == 1:
                    attribute_values = np.nan_to_num(series(n, "Generator", entry, snapshots)[generator_is_inside])
                    if attribute_values.any(axis=0).all():
                        new_weights[sub_network] = entry
                continue
            given = pd.Series(entry, dtype=float)
            is_by_generator = _is_by_generator(intact, given)
            labels = generators.index[generator_is_inside] if is_by_generator else island_buses
            island_weights = given.reindex(labels, fill_value=0.0)
            # For a sub-network of one bus, n.pf takes weights only by generator.
            if island_weights.any() and (is_by_generator or len(island_buses) > 1):
                new_weights[sub_network] = island_weights
    return new_weights


class SlackWeights(NamedTuple):
    """The participation factors in a copy of the network, not normalised."""

    by_generator: Floats
    by_bus: Floats


def read_slack_weights(intact: Any, n: Any, weights: Any, snapshot: int) -> SlackWeights | None:
    """Return the weights that hold in `n` and after any outage, or None if they differ between the two.

    The arguments are those of `weights_by_sub_network`.
    """
    generators = static(n, "Generator").index
    buses = static(n, "Bus").index
    read = SlackWeights(by_generator=np.zeros(len(generators)), by_bus=np.zeros(len(buses)))
    entries = _entries(weights)
    for entry in entries:
        if isinstance(entry, str):
            if len(entries) > 1:
                return None
            read.by_generator[:] = np.nan_to_num(series(n, "Generator", entry, ints([snapshot]))[:, 0])
            continue
        given = pd.Series(entry, dtype=float)
        if _is_by_generator(intact, given):
            read.by_generator[:] += np.nan_to_num(given.reindex(generators).to_numpy())
        else:
            read.by_bus[:] += np.nan_to_num(given.reindex(buses).to_numpy())
    return read


def has_only_figures(weights: Any) -> bool:
    """Return whether `slack_weights` gives all weights by generator or bus, and names no attribute."""
    return not any(isinstance(entry, str) for entry in _entries(weights))


def check_slack_weights(intact: Any, weights: Any) -> None:
    """Raise InputError unless the figures in `slack_weights` are for generators or buses, and some are not zero."""
    series_given = []
    for entry in _entries(weights):
        if isinstance(entry, str):
            continue
        try:
            given = pd.Series(entry, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"slack_weights must be numbers by generator or by bus: {error}") from None
        unknown = given.index.difference(static(intact, "Generator").index)
        if len(unknown) and not given.index.isin(static(intact, "Bus").index).all():
            raise InputError(
                f"slack_weights: {list_names(unknown)} is no generator. Name only generators, or only buses."
            )
        series_given.append(given)
    if has_only_figures(weights) and not any(given.fillna(0.0).any() for given in series_given):
        raise InputError("The slack_weights are all zero. Give a generator a positive weight.")


def _entries(weights: Any) -> list[Any]:
    """Return the entry of each sub-network, or the one for all. A dict of numbers is one entry."""
    is_by_sub_network = isinstance(weights, Mapping) and not any(isinstance(value, Real) for value in weights.values())
    return list(weights.values()) if is_by_sub_network else [weights]


def _is_by_generator(intact: Any, weights: "pd.Series[float]") -> bool:
    return bool(weights.index.isin(static(intact, "Generator").index).all())
