"""Outages that happen together and cause no islanding, for `multi_lodf`, `otdf` and `psdf`.

If only branches go out, one matrix describes the outage. It is the multiple-outage LODF:

    flow after = flow + LODF(M, O) @ pre-outage flows of O
    LODF(M, O) = H(M, O) (I - H(O, O))^-1

    M, O      the monitored rows, and the outaged branches
    H(M, O)   the MW on each of M per MW that enters at the from bus of one of O and leaves at its to bus

`OutageResponse` works it out by the compensation method. `members` are the elements and bus splits that go out.
"""

from collections.abc import Iterator
from contextlib import contextmanager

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
from ...inputs.model import PreparedNetwork, singular_grid_error

# The last sentence of an IslandingError, unless the caller has better advice.
_DEFAULT_ADVICE = "flows() and screen() solve this."
_MAX_NAMED_BRANCHES = 10  # in that error
# The memory check allows for this many arrays of outaged branches x all branches.
_WORK_ARRAYS = 3


def takes_out_only_branches(host: Host, members: list[Member]) -> bool:
    """Whether the LODF describes the outage: it has no bus split, and takes out no unit, bus or ideal coupler."""
    outages = [host.outage(member) for member in members]
    return not any(
        outage.splits or outage.units or outage.buses or host.grid.ideal[list(outage.branches)].any()
        for outage in outages
    )


@contextmanager
def explaining_singular_grid(host: Host, members: list[Member]) -> Iterator[None]:
    """Turn the core's SingularError into a NetworkError that names the outage and the branches at fault."""
    try:
        yield
    except SingularError as error:
        raise singular_grid_error(host, error, f"Without {list_names(map(host.name, members))}: ") from None


def response_without_islanding(
    prepared: PreparedNetwork, members: list[Member], advice: str = _DEFAULT_ADVICE
) -> OutageResponse:
    """Solve the outage. If it cuts buses off, raise an IslandingError that names them and ends with `advice`."""
    host = prepared.host
    with explaining_singular_grid(host, members):
        response = OutageResponse(prepared.system, outage_of(host, members, single_circuit=False))
    bus_is_cut_off = response.bus_is_cut_off
    if bus_is_cut_off is None:
        return response

    # Blame the outaged branches that end at a cut-off bus. If there is none, as after a bus split, blame all members.
    grid = response.grid
    outaged = response.branches
    ends_at_cut_off_bus = bus_is_cut_off[grid.from_bus[outaged]] | bus_is_cut_off[grid.to_bus[outaged]]
    causes = host.branch_names(outaged[ends_at_cut_off_bus]) or [host.name(member) for member in members]
    # The new half of a split bus comes after the host's buses, and has no label.
    bus_names = list_names(host.buses[bus_is_cut_off[: len(host.buses)]])
    cut_off_part = f"bus {bus_names}" if bus_names else "the new half"
    raise IslandingError(
        f"Losing {list_names(causes, _MAX_NAMED_BRANCHES)} splits the grid and cuts off {cut_off_part}, "
        f"so no factors exist. {advice}"
    )


def joint_lodf(
    prepared: PreparedNetwork, members: list[Member], monitors: Monitors, advice: str = _DEFAULT_ADVICE
) -> tuple[Ints, Floats]:
    """Return the outaged branches, and their joint LODF as outaged branches x monitored rows.

    A branch that carries nothing anyway, being open or dead, gets zeros. Raises InputError if a member is no branch,
    and an IslandingError that ends with `advice` if the outage cuts buses off.
    """
    host = prepared.host
    splits = [member for member in members if not isinstance(member, Element)]
    if splits:
        raise InputError(f"{host.name(splits[0])} has no column of factors. otdf(), flows() and screen() take it.")
    elements = [member for member in members if isinstance(member, Element)]
    branches = [branch for element in elements for branch in labels.metered_branches(host, element)]
    outaged = ints(list(dict.fromkeys(branches)))  # each once, in the user's order

    matrices.check_memory(len(outaged), _WORK_ARRAYS * host.grid.n_branches)
    lodf = np.zeros((len(outaged), len(monitors.branch)))
    live_lodf = response_without_islanding(prepared, members, advice).factors()  # all branches x live outaged ones
    lodf[prepared.system.branch_is_live[outaged]] = monitors.flows_from_branches(live_lodf).T
    return outaged, lodf
