"""Outages that happen together and leave the grid whole."""

import numpy as np

from ...adapters.host import Host
from ...adapters.parts import Element, Member, list_names
from ...core.arrays import Floats, Ints, ints
from ...core.network.factorization import SingularError
from ...core.network.monitors import Monitors
from ...core.outages import matrices
from ...core.outages.response import OutageResponse
from ...errors import InputError, IslandingError
from ...inputs import labels
from ...inputs.contingencies import outage_of
from ...inputs.model import PreparedNetwork, singular

SOLVED_ELSEWHERE = "flows() and screen() solve this."


def only_branches(host: Host, members: list[Member]) -> bool:
    """Then the LODF describes the outage."""
    parts = [host.outage(item) for item in members]
    return not any(
        part.splits or part.units or part.buses or host.grid.ideal[list(part.branches)].any() for part in parts
    )


def whole_response(prepared: PreparedNetwork, members: list[Member], remedy: str) -> OutageResponse:
    """Of an outage that must leave the grid in one piece."""
    host = prepared.host
    try:
        response = OutageResponse(prepared.system, outage_of(host, members, single_circuit=False))
    except SingularError as error:
        raise singular(host, error, f"Without {list_names(map(host.name, members))}: ") from None
    if (cut_off := response.cut_off) is not None:
        grid, branches = response.grid, response.branches
        cut = host.branch_names(branches[cut_off[grid.from_bus[branches]] | cut_off[grid.to_bus[branches]]])
        buses = list_names(host.buses[cut_off[: len(host.buses)]])
        raise IslandingError(
            f"Losing {list_names(cut or map(host.name, members), 10)} splits the grid and cuts off "
            f"{f'bus {buses}' if buses else 'the new half'}, so no factors exist. {remedy}"
        )
    return response


def joint_lodf(
    prepared: PreparedNetwork, members: list[Member], monitors: Monitors, remedy: str = SOLVED_ELSEWHERE
) -> tuple[Ints, Floats]:
    """The outaged branches, and their LODF as outages x rows."""
    host = prepared.host
    if split := [item for item in members if not isinstance(item, Element)]:
        raise InputError(f"{host.name(split[0])} has no column of factors. otdf(), flows() and screen() take it.")
    listed = (b for item in members if isinstance(item, Element) for b in labels.metered_branches(host, item))
    branches = ints(list(dict.fromkeys(listed)))
    matrices.check_memory(len(branches), 3 * host.grid.n_branches)
    values = np.zeros((len(branches), len(monitors.branch)))
    values[prepared.system.branch_is_live[branches]] = monitors.flows_from_branches(
        whole_response(prepared, members, remedy).factors()
    ).T
    return branches, values
