"""The public call `from_arrays`, which makes a `Model` from lists of buses and reactances, without any host package.

This file checks the arguments and numbers the buses. `adapters/arrays/` then plays the host's part.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.arrays.host import Arrays, ArraysHost
from ..adapters.host import Reading
from ..aliases import Buses, Megawatts, Weights
from ..calls import public_call
from ..core.arrays import Floats, Ints, ints
from ..errors import InputError, NetworkError, UnknownElementError
from ..inputs import labels
from ..inputs.branch_values import BranchValues
from ..inputs.model import Model
from .prepare import factorized_model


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
    """Make a model without pandapower or PyPSA. The branch at position i gets the label ("branch", i).

    Parameters
    ----------
    from_bus
        For each branch, the name or number of the bus at which it starts. Its flow is positive from this end.
    to_bus
        For each branch, the bus at which it ends. The grid has the buses that stand in these two lists.
    x
        Each branch's reactance, in any one unit; inf for an open branch.
    slack
        A bus, or a list of buses. An island without one is dead.
    injections
        MW by bus, as a mapping or Series. Generation is positive, and buses that are left out inject nothing.
    ratings
        MW: one figure for all branches, a list with one for each, or a mapping by branch position. 0 or inf means no
        limit, which is the default.

    Returns
    -------
    Model
        The DC calls take it in place of a network. It has no data for an AC study or for `secure_dispatch`.

    Raises
    ------
    InputError
        If `from_bus`, `to_bus` and `x` are not equally long sequences, a bus is None or NaN, an injection is not
        finite, or a rating is negative or NaN.
    UnknownElementError
        If `slack` or `injections` names a bus at which no branch ends, or `ratings` a branch that does not exist.
    NetworkError
        If there is no slack, a reactance is zero or NaN, or reactances cancel.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -90})
    <lodf_ext.Model: 3 buses, 3 branches>
    """
    if not all(map(labels.is_collection, (from_bus, to_bus, x))):
        raise InputError("from_bus, to_bus and x must each be a sequence with one entry per branch.")
    from_names = list(from_bus)
    to_names = list(to_bus)
    reactance = labels.numbers(list(x), "x")
    n_branches = len(from_names)
    if not n_branches == len(to_names) == len(reactance) or reactance.ndim != 1:
        raise InputError(
            f"from_bus, to_bus and x must be equally long, not {n_branches}, {len(to_names)} and {len(reactance)}."
        )

    end_names = pd.Index(from_names + to_names, tupleize_cols=False)  # all from ends, then all to ends
    if end_names.hasnans:
        branch = end_names.isna().argmax() % n_branches
        raise InputError(f"branch:{branch} has no bus at one end. Name both of its buses.")
    buses = end_names.unique()
    if buses.inferred_type in ("integer", "string"):  # other names, such as mixed ones, keep their order of appearance
        buses = buses.sort_values()
    end_positions = ints(buses.get_indexer(end_names))

    arrays = Arrays(
        buses=buses,
        from_bus=end_positions[:n_branches],
        to_bus=end_positions[n_branches:],
        reactance=reactance,
        slacks=_slack_positions(buses, slack),
        injection=_injection_by_bus(buses, injections),
        rating=np.full(n_branches, np.inf),
    )
    host = ArraysHost(arrays, Reading())
    if ratings is not None:
        # Ratings may be given by label, so they can be read only once there is a host.
        given = BranchValues.read(host, ratings, "ratings", None)
        given.check_ratings(host, host.grid.closed)
        arrays.rating[given.branches] = given.values[:, 0]
    return factorized_model(host)


def _bus_position(buses: pd.Index, name: Any, argument: str) -> int:
    """Return where the bus `name` stands in `buses`. An error says in which `argument` it was named."""
    position = labels.find_row(buses, name)
    if position is None:
        raise UnknownElementError(
            f"No branch ends at bus {name!r}, named in {argument}. {labels.suggestion(name, buses.tolist())}"
        )
    return position


def _slack_positions(buses: pd.Index, slack: Any) -> Ints:
    """Return the positions of the slack buses in `buses`, sorted and each once."""
    is_list_of_buses = labels.is_collection(slack) and labels.find_row(buses, slack) is None  # a tuple may name one bus
    names = slack if is_list_of_buses else [slack]
    positions = np.unique(ints([_bus_position(buses, name, "slack") for name in names if name is not None]))
    if not len(positions):
        raise NetworkError("The grid has no slack. Pass slack=<a bus>.")
    return positions


def _injection_by_bus(buses: pd.Index, injections: Any) -> Floats:
    """Return the MW injected at each of `buses`. Entries for the same bus add up."""
    injection_mw = np.zeros(len(buses))
    if injections is None:
        return injection_mw
    injections = labels.as_mapping_if_empty(injections)
    if not isinstance(injections, Mapping | pd.Series):
        raise InputError("injections must be a mapping or a Series of MW by bus.")
    names, given_mw = labels.keys_and_values(injections, "injections")
    np.add.at(injection_mw, ints([_bus_position(buses, name, "injections") for name in names]), given_mw)
    return injection_mw
