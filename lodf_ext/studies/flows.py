"""Flows after an outage, and the branches whose loss splits the grid."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.parts import some
from ..core import singles
from ..core.arrays import Ints
from ..core.balance import BALANCED_MW
from ..core.factorization import SingularError
from ..core.grid import Outage
from ..core.outages import Aftermath, Response
from ..core.resources import allocate
from ..errors import LodfWarning
from . import labels
from .contingencies import going_out, outage_of
from .model import model_of, one_topology, singular
from .monitoring import watch
from .operation import Operation, Stage


def aftermaths(operation: Operation, stage: Stage, outage: Outage) -> Iterator[tuple[Ints, Response, Aftermath]]:
    """The stage's snapshots after the outage, span by span."""
    response = None
    for columns, base in operation.bases(stage):
        response = response or Response(stage.model.system, outage, base.participation)
        yield columns, response, response.after(base)


def flows(
    net: Any,
    outages: Any = (),
    *,
    base: Any = "auto",
    balance: Any = "host",
    snapshots: Any = None,
    profiles: Any = None,
    closures: Any = None,
    monitored: Any = None,
    single_circuit: bool = False,
) -> Any:
    """MW on each branch after the outages go out together, also if that splits the grid.

    Returns a Series by branch, or snapshots x branches where the network has snapshots.
    `attrs["base"]` says which base was used.

    Parameters
    ----------
    outages
        Branches, generators, loads, storage, links or buses.
    base
        The flows before: "auto", "setpoints", "results", or MW by branch.
    balance
        Who makes up for lost power: "host" (the slack), "capacity", or weights by generator.
    snapshots
        The snapshots to solve, by label; all by default.
    profiles
        Time series for a pandapower net: {("load", "p_mw"): snapshots x elements}.
    closures
        Branches, switches or NewLine candidates that are closed first.
    monitored
        The branches and interfaces to return; every branch by default.
    single_circuit
        A branch of several parallel circuits loses one of them.
    """
    operation = Operation(model_of(net), base, balance, snapshots, profiles, closures)
    host = operation.host
    members, watched = going_out(host, outages), watch(host, monitored)
    outage = outage_of(host, members, single_circuit=single_circuit)
    values, unbalanced = allocate(len(watched.labels), len(operation), "Select fewer snapshots or branches."), 0.0
    try:
        for stage in operation.stages:
            for columns, _, after in aftermaths(operation, stage, outage):
                values[:, columns] = watched.monitors.read(after.flows)
                unbalanced = max(unbalanced, after.unbalanced.max())
    except SingularError as error:
        raise singular(host, error, f"Without {some(map(host.name, members))}: ") from None
    if unbalanced > BALANCED_MW:
        message = f"The participating units lack room for {unbalanced:,.3f} MW, which falls to the slack."
        warnings.warn(message, LodfWarning, stacklevel=2)
    result: Any
    if operation.index is None:
        result = pd.Series(values[:, 0], watched.labels, name="flow_mw", copy=False)
    else:
        result = pd.DataFrame(values.T, operation.index, watched.labels, copy=False)
    result.attrs["base"] = operation.base_name
    return result


def bridges(net: Any, *, base: Any = "auto", snapshots: Any = None, profiles: Any = None) -> pd.DataFrame:
    """A row for each branch whose loss alone splits the grid.

    The columns are `buses` (how many are cut off), `lost_load_mw` and `lost_generation_mw`
    (the most in any snapshot).
    """
    prepared = one_topology(net)
    host, system = prepared.host, prepared.system
    found = host.metered[singles.splits(system, host.metered)]
    operation, lost = (
        Operation(prepared, base, snapshots=snapshots, profiles=profiles),
        np.full((2, len(found)), -np.inf),
    )
    for stage in operation.stages:
        for _, state in operation.bases(stage):
            for most, power in zip(lost, host.grid.load_and_generation(state.power), strict=True):
                np.maximum(most, singles.cut_off(system, found, host.grid.unit_bus, power).max(axis=1), out=most)
    table = {"buses": singles.buses_cut_off(system, found), "lost_load_mw": lost[0], "lost_generation_mw": lost[1]}
    return pd.DataFrame(table, labels.labels_of(host, found))
