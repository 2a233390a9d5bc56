"""The post-outage flows of monitored interfaces and couplers, which the kernels leave out. `block.py` calls this.

An interface's flow is a weighted sum over its *members*:

    flow(interface) = sum over members j of weight(j) x MW(j)

A member is a branch or a unit. Units occur in the sum for a coupler, whose flow is the balance of the buses on one
side of it. Members are numbered with the branches first, so unit u is member n_branches + u.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats, Ints
from ..machine.execution import raise_if_cancelled
from ..outages.columns import CaseColumns
from ..outages.matrices import member_factors
from ..outages.single_outages import SingleOutages
from .block_findings import BlockFindings
from .chunk_state import ChunkState


def screen_interfaces(
    chunk: ChunkState, block: BlockFindings, columns: CaseColumns, unit_mw: Callable[[Ints], Floats], cases: Ints
) -> None:
    """Solve some cases in each snapshot for the members' MW, and enter the interfaces' flows into `block`.

    `columns` has the cases' equivalent injections. `cases` has the block's case for each column, or -1 to ignore it.
    `unit_mw(units)` returns what those units inject after the outages, as snapshots x columns x units.
    """
    system = chunk.system
    n_branches = system.grid.n_branches
    weights = chunk.monitors.interface_weights(system.grid)
    members = np.unique(weights.indices).astype(np.int64)
    member_mw = columns.flows(system, chunk.base.flows, members[members < n_branches])
    if members.max(initial=0) >= n_branches:
        member_mw = np.concatenate([member_mw, unit_mw(members[members >= n_branches] - n_branches)], axis=2)

    is_valid = cases >= 0
    member_mw = member_mw[:, is_valid]
    n_snapshots, n_cases, n_members = member_mw.shape
    flows_mw = weights[:, members] @ member_mw.reshape(n_snapshots * n_cases, n_members).T
    flows_by_case = flows_mw.reshape(len(flows_mw), n_snapshots, n_cases).transpose(2, 0, 1)
    first_interface_row = len(chunk.rows.branch)
    block.enter_flows(cases[is_valid], first_interface_row, flows_by_case)


def screen_interfaces_by_factors(
    chunk: ChunkState, block: BlockFindings, outages: SingleOutages, pre_outage_mw: Floats
) -> None:
    """Enter the interfaces' flows after single outages, from distribution factors that hold in every snapshot.

        MW(j) after outage k = share of j that stays in service x (MW(j) before + factor(k, j) x pre-outage MW(k))

    The `outages` are all of the block's cases. `pre_outage_mw` is outages x snapshots.
    """
    system = chunk.system
    all_weights = chunk.monitors.interface_weights(system.grid)
    for interface, row in enumerate(chunk.monitors.interface_rows.tolist()):
        raise_if_cancelled()
        sparse_weights = all_weights[[interface]]
        members = sparse_weights.indices
        factors, share_in_service = member_factors(system, outages, members)
        weights = sparse_weights.data * share_in_service  # outages x members
        flows_mw = (
            weights @ chunk.base.mw_of_members(members) + (weights * factors).sum(axis=1)[:, None] * pre_outage_mw
        )
        block.enter_flows(np.arange(len(outages)), row, flows_mw[:, None, :])
