"""The flows that injections cause after an outage."""

from typing import Any

import numpy as np
import pandas as pd

from ...adapters.parts import Member, list_names
from ...aliases import (
    Balance,
    Buses,
    Elements,
    MonitoredBranches,
    Network,
)
from ...calls import public_call
from ...core.arrays import Floats, Ints, ints
from ...core.network.factorization import SingularError
from ...core.network.monitors import Monitors
from ...core.outages import matrices
from ...errors import InputError
from ...inputs import labels
from ...inputs.contingencies import going_out, outage_of
from ...inputs.model import PreparedNetwork, one_topology, singular
from ...inputs.operation import OperatingStates
from .frames import bus_factors, labelled_frame, read_rows, take_out_at
from .joint import joint_lodf, only_branches, whole_response

_REMEDY = 'Pass balance="host", or use flows() or screen().'


@public_call
def otdf(
    net: Network,
    outages: Elements,
    monitored: MonitoredBranches = None,
    buses: Buses | None = None,
    *,
    slack: Buses | None = None,
    balance: Balance | None = None,
) -> pd.DataFrame:
    """Branch x bus: the PTDF with the outages applied together.

    OTDF = PTDF(M) + LODF(M, O) PTDF(O)

    Parameters
    ----------
    balance
        Allows outages that split the grid or take out units, and says who makes up for lost power, as in `flows`.
        A participant that the outage drives to its limit, in the first snapshot, takes no further share.

    Returns
    -------
    DataFrame
        A row per monitored branch or interface, and a column per bus. Outaged branches have zeros.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A")
    >>> lx.otdf(grid, outages=[0], monitored=[1, 2])["C"].round(2).tolist()
    [-1.0, -1.0]
    """
    prepared = one_topology(net)
    monitored_rows, columns = read_rows(prepared.host, monitored), labels.buses(prepared.host, buses)
    host, members = prepared.host, going_out(prepared.host, outages)
    if balance is None and only_branches(host, members):
        branches, shifted = joint_lodf(prepared, members, monitored_rows.monitors, _REMEDY)
        values = bus_factors(prepared, columns, monitored_rows.monitors, slack)
        outaged = Monitors.of(branches, host.grid.n_branches)
        matrices.add_product(values, bus_factors(prepared, columns, outaged, slack), shifted)
        values[:, np.isin(monitored_rows.monitors.branch, branches)] = 0.0
    else:
        values = _after_any_outage(prepared, members, balance, columns, monitored_rows.monitors, slack)
    return labelled_frame(values, monitored_rows, host.buses[columns])


def _after_any_outage(
    prepared: PreparedNetwork, members: list[Member], balance: Any, buses: Ints, monitors: Monitors, slack: Any
) -> Floats:
    host, system, state = prepared.host, prepared.system, None
    if balance is None:
        if lossy := [host.name(item) for item in members if host.outage(item).units or host.outage(item).buses]:
            raise InputError(f"{list_names(lossy)} is no branch, so someone has to make up for it. {_REMEDY}")
        whole_response(prepared, members, _REMEDY)
    elif (operation := OperatingStates(prepared, "auto", balance)).shared_loss:
        state = system.base_case(operation.conditions(operation.topologies[0], operation.topologies[0].columns[:1]))

    def factors(at: Ints) -> Floats:
        try:
            return matrices.bus_factors_after(
                system, outage_of(host, members, single_circuit=False), state, at, monitors
            )
        except SingularError as error:
            raise singular(host, error, f"Without {list_names(map(host.name, members))}: ") from None

    values = factors(buses)
    if slack is not None:
        take_out_at(
            prepared, slack, buses, values, lambda weights: weights[:, weights.indices] @ factors(ints(weights.indices))
        )
    return values
