"""The public call `psdf`: phase shifter distribution factors.

One more degree on transformer s, of susceptance b(s) in MW per rad, acts like forcing -b(s) pi / 180 MW through it.
`forced_flows.py` gives the flows that follow from that in the intact grid. Any outages are then applied to those flows.
"""

import numpy as np
import pandas as pd

from ...adapters.parts import Member
from ...aliases import Elements, MonitoredBranches, Network
from ...calls import public_call
from ...core.arrays import Floats, floats
from ...core.network.grid import BaseCase
from ...core.network.monitors import Monitors
from ...core.outages import matrices
from ...errors import InputError
from ...inputs import labels
from ...inputs.contingencies import read_outage_members
from ...inputs.model import PreparedNetwork, network_with_one_topology
from .forced_flows import ForcedFlows, flow_changes
from .frames import labelled_frame, read_factor_rows
from .joint import joint_lodf, response_without_islanding, takes_out_only_branches


@public_call
def psdf(
    net: Network,
    monitored: MonitoredBranches = None,
    shifters: Elements | None = None,
    *,
    outages: Elements | None = None,
) -> pd.DataFrame:
    """Compute the phase shifter distribution factors: MW per degree added to `shift_degree` or `phase_shift`.

        PSDF(m, s) = b(s) (H(m, s) - [m = s]) pi / 180

    b(s) is the susceptance of shifter s, and H(m, s) the MW on branch m per MW sent from the from bus of s to its to
    bus. [m = s] is 1 on the shifter's own row, and else 0.

    Parameters
    ----------
    net
        A pandapower net, a PyPSA network, or a `Model` from `prepare` or `from_arrays`.
    monitored
        The rows: branches, ideal couplers and `Interface` objects. By default every branch, for which `...` stands in a
        list.
    shifters
        The columns: the branches whose phase is shifted. By default every two-winding transformer.
    outages
        Branches, switches and `Split` objects that are out together. By default the grid is intact.

    Returns
    -------
    DataFrame
        A row per monitored branch, coupler or interface, and a column per shifter.

    Raises
    ------
    InputError
        If a row or a shifter is no branch, or one of `outages` takes out a unit or is out of service already.
    IslandingError
        If the outages cut buses off.
    UnknownElementError
        If a label names nothing in the network.
    NotANetworkError
        If `net` is neither a network of a supported host nor a `Model`.
    NetworkError
        If the intact grid has no DC power flow, as with a zero reactance or no slack, or if the reactances that remain
        after the outages cancel.
    UnsupportedError
        If the network holds something that is not modelled, or its scenarios differ in their branches or slacks.
    TooLargeError
        If the result would not fit in memory.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> import pandapower.networks
    >>> lx.psdf(pandapower.networks.case14(), monitored="trafo:0")["trafo", 0].round(2).tolist()
    [-2.97]
    """
    prepared = network_with_one_topology(net)
    host = prepared.host
    monitored_rows = read_factor_rows(host, monitored)
    monitors = monitored_rows.monitors
    if shifters is None:
        # This selects nothing for a host without transformers.
        shifters = {name: table.labels for name, table in host.tables.items() if name == host.transformer_type}
    shifter_branches = labels.branches(host, shifters)

    one_degree = ForcedFlows(
        from_bus=host.grid.from_bus[shifter_branches],
        to_bus=host.grid.to_bus[shifter_branches],
        branch=shifter_branches,
        mw=-np.radians(prepared.system.flow_equations.susceptance[shifter_branches]),
    )
    factors = flow_changes(prepared.system, one_degree, monitors)
    members = read_outage_members(host, outages)
    if members:
        if takes_out_only_branches(host, members):
            _apply_branch_outages(prepared, members, one_degree, monitors, factors)
        else:
            factors = _factors_after_any_outage(prepared, members, one_degree, monitors)
    return labelled_frame(factors, monitored_rows, labels.labels_of(host, shifter_branches))


def _apply_branch_outages(
    prepared: PreparedNetwork, members: list[Member], one_degree: ForcedFlows, monitors: Monitors, factors: Floats
) -> None:
    """Turn the intact grid's `factors`, shifters x monitored rows, in place into those after branches have gone out.

    For the monitored rows M and the outaged branches O, that is PSDF(M) + LODF(M, O) PSDF(O).
    """
    outaged, lodf = joint_lodf(prepared, members, monitors)
    on_outaged = flow_changes(prepared.system, one_degree, Monitors.of(outaged, prepared.host.grid.n_branches))
    matrices.add_product(factors, on_outaged, lodf)
    factors[np.isin(one_degree.branch, outaged)] = 0.0  # an outaged shifter moves nothing
    factors[:, np.isin(monitors.branch, outaged)] = 0.0  # an outaged branch carries nothing


def _factors_after_any_outage(
    prepared: PreparedNetwork, members: list[Member], one_degree: ForcedFlows, monitors: Monitors
) -> Floats:
    """Return shifters x monitored rows after an outage that has no LODF, such as a bus split or an opened coupler.

    Each shifter's flows on all branches are taken as a pre-outage state without any injection, and the outage is solved
    for those states as if they were snapshots.
    """
    grid = prepared.host.grid
    response = response_without_islanding(prepared, members)
    if response.outage.units:
        raise InputError("A unit is no branch, and its loss changes no factor. Leave it out of outages.")
    every_branch = Monitors.of(np.arange(grid.n_branches), grid.n_branches)
    intact_mw = flow_changes(prepared.system, one_degree, every_branch).T  # branches x shifters
    # One more state has no shift. What the outage moves even there is not the shifters' doing, and is subtracted.
    flows = np.hstack([intact_mw, np.zeros((grid.n_branches, 1))])
    states = BaseCase(flows=flows, power=np.zeros((len(grid.unit_bus), flows.shape[1])))
    after_mw = monitors.flows_from_branches(response.after(states).flows)
    return floats((after_mw[:, :-1] - after_mw[:, -1:]).T)
