"""Distribution factors as labelled frames."""

import warnings
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from ..adapters.host import LEVELS, NEW_LINE, Candidate, Host
from ..adapters.parts import some
from ..aliases import (
    Buses,
    Closures,
    Elements,
    MonitoredBranches,
    Network,
    Transfers,
)
from ..core.arrays import Floats, Ints, floats, ints
from ..core.network.factorization import SingularError
from ..core.network.grid import Outage
from ..core.network.monitors import Monitors
from ..core.network.solver import Meters
from ..core.outages import matrices
from ..core.outages.response import Response
from ..core.outages.singles import splits
from ..errors import InputError, IslandingError, LodfWarning
from ..inputs import labels
from ..inputs.closures import read_closures, with_closures
from ..inputs.contingencies import going_out
from ..inputs.model import Prepared, one_topology, singular
from ..inputs.monitored import Monitored, read_monitored
from ..inputs.transfers import read_transfers, slack_shares


def _frame(values: Floats, watched: Monitored, columns: pd.Index) -> pd.DataFrame:
    """The core's results are columns x rows, which is how pandas stores a frame."""
    return pd.DataFrame(values.T, watched.labels, columns, copy=False)


def _attached(prepared: Prepared, name: str, frame: pd.DataFrame, attach: bool) -> pd.DataFrame:
    if attach and not prepared.frozen:
        prepared.host.attach_matrix(name, frame)
    return frame


def _bus_factors(prepared: Prepared, buses: Ints, monitors: Monitors, slack: Any) -> Floats:
    system = prepared.system
    shares = None if slack is None else slack_shares(prepared, slack)
    values = matrices.bus_factors(system, buses, monitors)
    if shares is not None:
        islands, weights = shares
        takes_out = -(system.islands.island[buses, None] == islands).astype(np.float64)
        matrices.add_product(values, takes_out, matrices.shift_factors(system, weights, monitors))
    return values


def ptdf(
    net: Network,
    monitored: MonitoredBranches = None,
    buses: Buses | None = None,
    *,
    slack: Buses | None = None,
    attach: bool = True,
) -> pd.DataFrame:
    """Branch x bus: MW on the branch per MW injected at the bus and taken out at the slack.

    PTDF = diag(b) A B^-1

    Parameters
    ----------
    monitored, buses
        The rows and columns; all by default.
    slack
        A bus, or weights by bus, to take the power out at. Islands without one keep the host's slack.
    attach
        Also put the result on the network.

    Returns
    -------
    DataFrame
        A row per monitored branch or interface, and a column per bus.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A")
    >>> lx.ptdf(grid)["C"].round(2).tolist()
    [-0.67, -0.33, -0.33]
    """
    prepared = one_topology(net)
    watched, columns = read_monitored(prepared.host, monitored), labels.buses(prepared.host, buses)
    values = _bus_factors(prepared, columns, watched.monitors, slack)
    return _attached(prepared, "ptdf", _frame(values, watched, prepared.host.buses[columns]), attach)


def transfer_ptdf(net: Network, transfers: Transfers, monitored: MonitoredBranches = None) -> pd.DataFrame:
    """Branch x transfer: MW on the branch per MW sent from source to sink.

    Parameters
    ----------
    transfers
        A list of (source, sink), or a dict of them by name. Each end is a bus, or weights by bus,
        which are scaled to sum to 1.

    Returns
    -------
    DataFrame
        A row per monitored branch or interface, and a column per transfer, by default named "source->sink".

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A")
    >>> lx.transfer_ptdf(grid, [("B", "C")])["B->C"].round(2).tolist()
    [0.33, -0.33, 0.67]
    """
    prepared = one_topology(net)
    watched = read_monitored(prepared.host, monitored)
    names, injections = read_transfers(prepared, transfers)
    return _frame(matrices.shift_factors(prepared.system, injections, watched.monitors), watched, names)


def lodf(
    net: Network,
    monitored: MonitoredBranches = None,
    outages: Elements | None = None,
    *,
    islanding: Literal["nan", "zero", "raise"] = "nan",
    diagonal: float = -1.0,
    attach: bool = True,
) -> pd.DataFrame:
    """Branch x branch: MW more on the row per MW that the column carried before it went out alone.

    LODF(m, o) = PTDF(m, o) / (1 - PTDF(o, o))

    Parameters
    ----------
    monitored, outages
        The rows and columns; every branch by default.
    islanding
        The column of an outage that splits the grid: "nan", "zero" (with a warning) or "raise".
    diagonal
        An outage's factor on itself. With -1, flow + lodf * outaged_flow holds on every row.
    attach
        Also put the result on the network.

    Returns
    -------
    DataFrame
        A row per monitored branch or interface, and a column per outage.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A")
    >>> lx.lodf(grid)["branch", 0].round(2).tolist()
    [-1.0, 1.0, 1.0]
    """
    if islanding not in ("nan", "zero", "raise"):
        raise InputError(f'islanding must be "nan", "zero" or "raise", not {islanding!r}.')
    if not isinstance(diagonal, Real):
        raise InputError(f"diagonal must be a number, such as -1 or 0, not {diagonal!r}.")
    prepared = one_topology(net)
    host = prepared.host
    watched, columns = read_monitored(host, monitored), labels.branches(host, outages)
    splitting = splits(prepared.system, columns)
    if splitting.any() and islanding != "nan":
        names = some(host.branch_names(columns[splitting]))
        if islanding == "raise":
            raise IslandingError(f"Losing {names} splits the grid, so no LODF exists. flows() and screen() solve this.")
        message = f"Losing {names} splits the grid. The zeros in their columns do not mean that no flow changes."
        warnings.warn(message, LodfWarning, stacklevel=2)
    fill = np.nan if islanding == "nan" else 0.0
    values, unsolvable = matrices.outage_factors(prepared.system, columns, watched.monitors, float(diagonal), fill)
    if len(unsolvable):
        message = f"Without {some(host.branch_names(columns[unsolvable]))}, reactances cancel. Their columns are NaN."
        warnings.warn(message, LodfWarning, stacklevel=2)
    return _attached(prepared, "lodf", _frame(values, watched, labels.labels_of(host, columns)), attach)


def _together(prepared: Prepared, outages: Any, monitors: Monitors) -> tuple[Ints, Floats]:
    """The outaged branches, and their LODF as outages x rows."""
    host, grid = prepared.host, prepared.host.grid
    listed = (branch for item in going_out(host, outages) for branch in labels.metered_branches(host, item))
    branches = ints(list(dict.fromkeys(listed)))
    matrices.check_room(len(branches), 3 * grid.n_branches)
    try:
        response = Response(prepared.system, Outage(tuple(branches.tolist())))
    except SingularError as error:
        raise singular(host, error, f"Without {some(host.branch_names(branches))}: ") from None
    if response.splits and response.cut_off is not None:
        cut = branches[response.cut_off[grid.from_bus[branches]] | response.cut_off[grid.to_bus[branches]]]
        raise IslandingError(
            f"Losing {some(host.branch_names(cut), 10)} splits the grid and cuts off bus "
            f"{some(host.buses[response.cut_off[: len(host.buses)]])}, so no factors exist. "
            "flows() and screen() solve this."
        )
    values = np.zeros((len(branches), len(monitors.branch)))
    values[prepared.system.live[branches]] = monitors.read(response.factors()).T
    return branches, values


def multi_lodf(net: Network, outages: Elements, monitored: MonitoredBranches = None) -> pd.DataFrame:
    """Branch x outage, with all outages out together: flow after = flow + multi_lodf @ outaged flows.

    LODF(M, O) = PTDF(M, O) (I - PTDF(O, O))^-1

    Raises IslandingError, naming the cut, if the outages split the grid.

    Returns
    -------
    DataFrame
        A row per monitored branch or interface, and a column per outaged branch.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> three_circuits = lx.from_arrays(["A"] * 3, ["B"] * 3, [1, 1, 1], slack="A")
    >>> lx.multi_lodf(three_circuits, [0, 1]).loc["branch", 2].round(2).tolist()
    [1.0, 1.0]
    """
    prepared = one_topology(net)
    watched = read_monitored(prepared.host, monitored)
    branches, values = _together(prepared, outages, watched.monitors)
    return _frame(values, watched, labels.labels_of(prepared.host, branches))


def otdf(
    net: Network,
    outages: Elements,
    monitored: MonitoredBranches = None,
    buses: Buses | None = None,
    *,
    slack: Buses | None = None,
) -> pd.DataFrame:
    """Branch x bus: the PTDF with the outages applied together.

    OTDF = PTDF(M) + LODF(M, O) PTDF(O)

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
    watched, columns = read_monitored(prepared.host, monitored), labels.buses(prepared.host, buses)
    branches, shifted = _together(prepared, outages, watched.monitors)
    values = _bus_factors(prepared, columns, watched.monitors, slack)
    outaged = Monitors.of(branches, prepared.host.grid.n_branches)
    matrices.add_product(values, _bus_factors(prepared, columns, outaged, slack), shifted)
    values[:, np.isin(watched.monitors.branch, branches)] = 0.0
    return _frame(values, watched, prepared.host.buses[columns])


def _across(prepared: Prepared, ends: Meters, own: Ints, monitors: Monitors) -> Floats:
    """The flows when each `ends.weight` is forced through a branch from start to end, and returns through the grid."""
    row = prepared.system.row
    values = matrices.transfer_across(prepared.system, Meters(row[ends.end], row[ends.start], ends.weight), monitors)
    known = np.flatnonzero(own >= 0)
    cells = sparse.coo_array(monitors.matrix().tocsc()[:, own[known]])
    values[known[cells.col], cells.row] += cells.data * ends.weight[known[cells.col]]
    return values


def psdf(
    net: Network,
    monitored: MonitoredBranches = None,
    shifters: Elements | None = None,
    *,
    outages: Elements | None = None,
) -> pd.DataFrame:
    """Branch x shifter: MW per degree added to the shifter's `shift_degree` or `phase_shift`.

    PSDF(m, s) = b(s) (PTDF(m, s) - [m = s]) pi / 180

    Parameters
    ----------
    shifters
        The columns; every two-winding transformer by default.
    outages
        Branches that are out together.

    Returns
    -------
    DataFrame
        A row per monitored branch or interface, and a column per shifter.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> import pandapower.networks
    >>> lx.psdf(pandapower.networks.case14(), monitored="trafo:0")["trafo", 0].round(2).tolist()
    [-2.97]
    """
    prepared = one_topology(net)
    host, grid = prepared.host, prepared.host.grid
    watched = read_monitored(host, monitored)
    if shifters is None:
        shifters = {name: table.labels for name, table in host.tables.items() if name == host.transformer_type}
    columns = labels.branches(host, shifters)
    ends = Meters(grid.from_bus[columns], grid.to_bus[columns], -np.radians(prepared.system.meters.weight[columns]))
    values = _across(prepared, ends, columns, watched.monitors)
    if outages is not None:
        branches, shifted = _together(prepared, outages, watched.monitors)
        matrices.add_product(values, _across(prepared, ends, columns, Monitors.of(branches, grid.n_branches)), shifted)
        values[np.isin(columns, branches)] = values[:, np.isin(watched.monitors.branch, branches)] = 0.0
    return _frame(values, watched, labels.labels_of(host, columns))


def lcdf(net: Network, closures: Closures, monitored: MonitoredBranches = None) -> pd.DataFrame:
    """Branch x closure: MW change on the branch per MW that flows on the closed one, each closed alone.

    LCDF(m, c) = [m = c] - PTDF(m, c)

    Parameters
    ----------
    closures
        Branches that are out of service, open switches, or NewLine candidates.

    Returns
    -------
    DataFrame
        A row per monitored branch or interface, and a column per closure.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A")
    >>> lx.lcdf(grid, lx.NewLine("A", "C", x=1.0))["new_line", "A-C"].round(2).tolist()
    [-0.67, -0.33, -0.33]
    """
    prepared = one_topology(net)
    host, system = prepared.host, prepared.system
    watched, names, rows = read_monitored(host, monitored), [], []
    for item in read_closures(host, closures):
        if isinstance(item, Candidate):
            if system.islands.island[item.start] != system.islands.island[item.end]:
                with_closures(host, [item])  # raises, with the reason
            names.append((NEW_LINE, item.name))
            rows.append((item.start, item.end, -1))
        else:
            branch = _closed_branch(host, item)
            names.append((item.type, host.tables[item.type].labels[item.row]))
            rows.append((host.grid.from_bus[branch], host.grid.to_bus[branch], branch))
    start, end, own = ints(rows).reshape(-1, 3).T
    values = _across(prepared, Meters(start, end, floats(system.islands.energised[start])), own, watched.monitors)
    return _frame(values, watched, pd.MultiIndex.from_tuples(names, names=LEVELS))


def _closed_branch(host: Host, item: Any) -> int:
    branches = np.flatnonzero(with_closures(host, [item]).grid.closed & ~host.grid.closed)
    if len(branches) != 1:
        raise InputError(
            f"Closing {host.name(item)} closes {some(host.branch_names(branches))} at once, so no one flow "
            "describes it. Use flows(closures=...)."
        )
    return int(branches[0])
