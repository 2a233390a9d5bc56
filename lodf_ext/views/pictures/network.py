"""`lx.plot.network`: the map of an outage, of the whole grid or of a neighbourhood.

This file chooses the buses to draw and sets up the Axes. `outage_flows.py` computes the flows, `layout.py` the
positions, and `network_drawing.py` draws.
"""

from collections.abc import Hashable
from numbers import Integral

import numpy as np

from ...adapters.host import Host
from ...aliases import Axes, Balance, BaseFlows, Closures, Elements, Megawatts, Network, TimeSeries
from ...calls import public_call
from ...core.arrays import Bools, Ints, ints
from ...core.network.grid import Grid, Outage
from ...errors import InputError
from ...inputs import labels
from ...inputs.contingencies import outage_of
from ...inputs.model import prepared_network
from ...inputs.operation import OperatingStates
from ..layout import adjacency_matrix, grid_layout, neighbourhood_layout
from .canvas import add_legend_below, given_or_new_axes, set_heading
from .network_drawing import NetworkDrawing, buses_of_outage
from .outage_flows import OutageFlows, compute_outage_flows

# Buses are drawn with their names up to these numbers. A neighbourhood is spread out evenly, so more names fit.
_MAX_NAMED_BUSES_IN_WHOLE_GRID = 40
_MAX_NAMED_BUSES_IN_NEIGHBOURHOOD = 150
_DEFAULT_HOPS = 2


@public_call
def network(
    net: Network,
    outages: Elements | None = (),
    *,
    ax: Axes | None = None,
    snapshot: Hashable = None,
    ratings: Megawatts | None = None,
    emergency: Megawatts = 1.0,
    base: BaseFlows = "auto",
    balance: Balance = "host",
    profiles: TimeSeries = None,
    closures: Closures = None,
    hops: int | None = None,
    around: Elements | None = None,
) -> Axes:
    """Draw the grid with the outages marked, and its branches coloured by their DC loading afterwards.

    New overloads are red, old ones that got worse are amber, and other old ones are pink. Buses stand at the host's
    coordinates if at least half of them have some, and otherwise in a computed layout.

    Parameters
    ----------
    net
        A pandapower or PyPSA network, or a `Model` from `prepare` or `from_arrays`.
    outages
        The elements that go out together: branches, units, buses or a `Split`. By default the intact grid is drawn.
    ax
        The matplotlib Axes to draw on. By default a new figure is made.
    snapshot
        The label of the snapshot to draw. By default it is the one in which the outages add the most overload, or else
        the one with the highest loading.
    ratings
        MW by branch, or snapshots x branches, in place of the host's ratings.
    emergency
        The limit after an outage: a factor on the host's limit, or MW by branch.
    base
        The flows before the outages: "auto", "setpoints", "results", or MW by branch; see `lodf_ext.flows`.
    balance
        Who makes up for lost power: "host" (the slack), "capacity", or weights by generator.
    profiles
        Time series for a pandapower net, as {("load", "p_mw"): snapshots x elements}.
    closures
        Branches, switches or `NewLine` candidates that are closed first.
    hops
        Draw only the buses within this many branches of `around`, spread out and with their names. By default the whole
        grid is drawn, or 2 hops if `around` is given.
    around
        The buses, branches or units that `hops` counts from. By default these are the outages, or without any the most
        loaded branch.

    Returns
    -------
    Axes
        `ax`, or the Axes of the new figure.

    Raises
    ------
    InputError
        If `hops` is negative or not a whole number, `around` is empty, or another argument cannot be used as given.
    UnknownElementError
        If a label names nothing in the network.
    NotANetworkError
        If `net` is neither a pandapower or PyPSA network nor a `Model`.
    NetworkError
        If the network has no DC power flow, with or without the outages.
    UnsupportedError
        If the network holds something that is not modelled.
    MissingDependencyError
        If matplotlib is not installed.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -90}, ratings=80)
    >>> lx.plot.network(grid, outages=[0], hops=1).get_title()
    'Without branch:0'
    """
    if hops is not None and not (isinstance(hops, Integral) and hops >= 0):
        raise InputError(f"hops must be a whole number of branches, or None for the whole grid, not {hops!r}.")
    snapshots = None if snapshot is None else [snapshot]
    operation = OperatingStates(
        prepared_network(net), base=base, balance=balance, snapshots=snapshots, profiles=profiles, closures=closures
    )
    state = compute_outage_flows(
        operation,
        outages,
        monitored=None,
        ratings=ratings,
        emergency=emergency,
        snapshot_was_given=snapshot is not None,
    )

    host = state.host
    layout = grid_layout(host)
    if hops is None and around is None:
        with_bus_names = len(host.buses) <= _MAX_NAMED_BUSES_IN_WHOLE_GRID
    else:
        centre_buses = _default_centre_buses(state) if around is None else _buses_of_elements(host, around)
        buses = _buses_within_hops(host.grid, centre_buses, _DEFAULT_HOPS if hops is None else hops)
        layout = neighbourhood_layout(host.grid, buses, layout)
        with_bus_names = len(buses) <= _MAX_NAMED_BUSES_IN_NEIGHBOURHOOD

    axes = given_or_new_axes(ax, height_inches=6.5)
    drawing = NetworkDrawing(axes, state, layout, with_bus_names=with_bus_names)
    drawing.draw()
    axes.update_datalim(layout.points[drawing.bus_is_drawn])
    axes.margins(0.1 if with_bus_names else 0.03)
    axes.autoscale_view()
    axes.set_aspect(layout.aspect, adjustable="datalim")
    axes.set_axis_off()
    set_heading(axes, state.title, [state.subtitle, *_overload_notes(state, drawing.row_is_drawn)])
    add_legend_below(axes)
    return axes


def _default_centre_buses(state: OutageFlows) -> Ints:
    """Return the buses of the outage, or if it has none those of the most loaded branch."""
    grid = state.host.grid
    buses = buses_of_outage(grid, state.outage)
    if len(buses):
        return buses
    most_loaded_first = np.lexsort((-state.after_mw, -state.loading_percent))
    branch = state.branch[most_loaded_first[:1]]  # empty in a grid without branches
    return buses_of_outage(grid, Outage(branches=tuple(branch)))


def _buses_of_elements(host: Host, around: Elements) -> Ints:
    """Return the buses that `around` lists, and those at which its branches and units are connected."""
    elements = list(labels.elements(host, around))
    if not elements:
        raise InputError("around is empty. Name a bus, a branch or a unit.")
    # Buses are kept apart, since the outage of a bus would bring in its branches, and with them its neighbours.
    buses = ints([element.row for element in elements if element.type == host.bus_type])
    others = [element for element in elements if element.type != host.bus_type]
    return np.append(buses_of_outage(host.grid, outage_of(host, others, single_circuit=False)), buses)


def _buses_within_hops(grid: Grid, centre_buses: Ints, hops: int) -> Ints:
    """Return the buses at most `hops` closed branches away from `centre_buses`, by a breadth-first search.

    A coupler counts as no hop, so a substation is drawn whole.
    """
    is_closed_coupler = grid.closed & grid.ideal
    branch_adjacency = adjacency_matrix(grid.from_bus[grid.closed], grid.to_bus[grid.closed], grid.n_buses)
    coupler_adjacency = adjacency_matrix(grid.from_bus[is_closed_coupler], grid.to_bus[is_closed_coupler], grid.n_buses)

    def with_coupled_buses(is_reached: Bools) -> Bools:
        while True:
            is_added = (coupler_adjacency @ is_reached > 0) & ~is_reached
            if not is_added.any():
                return is_reached
            is_reached = is_reached | is_added

    is_reached = with_coupled_buses(np.isin(np.arange(grid.n_buses), centre_buses))
    for _ in range(min(hops, grid.n_buses)):
        is_reached = with_coupled_buses(is_reached | (branch_adjacency @ is_reached > 0))
    return np.flatnonzero(is_reached)


def _overload_notes(state: OutageFlows, row_is_drawn: Bools) -> list[str]:
    """Return the lines of the heading that count the overloads in view, and those out of view."""
    in_view = state.overloaded.count_in_words(among=row_is_drawn)
    out_of_view = state.overloaded.count_in_words(among=~row_is_drawn)
    if out_of_view:
        return [in_view or "No overloads here", f"Not in view: {out_of_view}"]
    return [in_view or "No overloads"]
