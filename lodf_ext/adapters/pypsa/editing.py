"""Makes and edits copies of a PyPSA network, so that the user's own is never changed.

The studies model an outage on arrays. Here it is applied to the tables, so that PyPSA's own power flow can solve it:
`n.lpf` for `validate` (`reference.py`), and `n.pf` for `screen_ac` (`power_flow.py`). Remedial actions are written to a
copy with the same functions.
"""

import copy
import logging
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd

from ...calls import SharedContext, silenced
from ..host import NEW_LINE, Host
from ..parts import Element, Member, SplitRows
from ..power_flow import as_rows_of_copy
from .attach import attached_series, detach
from .columns import PASSIVE_BRANCHES, built, bus_columns, static
from .units import MULTI_PORTS, ONE_PORTS, ports

# By component, the names of the elements that are to be removed from a copy.
_Removals = dict[str, set[str]]


def working_copy(n: Any) -> Any:
    """Return a deep copy without the optimisation model, and without what lodf_ext has attached."""
    # deepcopy takes an object whose id is in its memo as copied already, and uses the entry in its place.
    memo: dict[int, Any] = {id(frame): pd.DataFrame() for frame in attached_series(n)}
    if getattr(n, "_model", None) is not None:
        memo[id(n._model)] = None
    copied = copy.deepcopy(n, memo)
    detach(copied)
    return copied


@contextmanager
def _only_errors_logged() -> Iterator[None]:
    logger = logging.getLogger("pypsa")
    previous_level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(previous_level)


# A logger's level holds for the whole process, so it is restored only when the last thread leaves.
_quiet_logger = SharedContext(_only_errors_logged)


@contextmanager
def quiet() -> Iterator[None]:
    """Suppress PyPSA's warnings and log messages, which would be about a copy that the user has never seen."""
    with _quiet_logger, silenced():
        yield


def copy_with_outage(host: Host, outage: Sequence[Member], *, at_stored_dispatch: bool, single_circuit: bool) -> Any:
    """Return a working copy of the host's network with the outage applied, ready for a power flow.

    With `at_stored_dispatch`, the stored power becomes the set points. With `single_circuit`, a branch of several
    parallel circuits loses only one of them. Each bus split appends a bus, in the order of `outage`. What the host has
    read as closed is put in service, and its new lines are added.
    """
    with quiet():
        n = working_copy(host.net)
        removals: _Removals = {component: set() for component in host.tables if component != NEW_LINE}
        _apply_investment_period(n, host.reading.period, removals)
        _apply_closures(host, n, removals)
        outage = as_rows_of_copy(host, outage)
        # Removal comes last, because the members of an outage are row numbers, which it would change.
        for member in outage:
            if isinstance(member, Element):
                _take_out(n, member, removals, single_circuit=single_circuit)
        for member in outage:
            if isinstance(member, SplitRows):
                split_bus(n, member)
        if at_stored_dispatch:
            _make_dispatch_the_set_points(n, removals)
        for component, names in removals.items():
            if names:
                n.remove(component, list(names))
    return n


def branch_names_in_copy(host: Host, component: str) -> "pd.Series[int]":
    """Return the grid's branches of a component, by their names in a copy. The new lines follow the other lines."""
    table = host.tables[component]
    branches = pd.Series(table.branches[:, 0], table.labels)
    if component != "Line" or NEW_LINE not in host.tables:
        return branches
    new_branches = host.tables[NEW_LINE].branches[:, 0]
    prefix = NEW_LINE
    while table.labels.astype(str).str.startswith(prefix).any():
        prefix += "_"
    return pd.concat([branches, pd.Series(new_branches, [f"{prefix} {branch}" for branch in new_branches])])


def _apply_closures(host: Host, n: Any, removals: _Removals) -> None:
    """Put the branches in service that the host has read as closed, and add its new lines as pure reactances."""
    for element in host.reading.closed:
        name = static(n, element.type).index[element.row]
        static(n, element.type).loc[name, "active"] = True
        removals[element.type].discard(name)
    lines = host.reading.new_lines
    if lines:
        n.add(
            "Line",
            branch_names_in_copy(host, "Line").index[-len(lines) :],
            bus0=[host.buses[line.from_bus] for line in lines],
            bus1=[host.buses[line.to_bus] for line in lines],
            x=[line.x_ohm for line in lines],
        )


def _apply_investment_period(n: Any, period: Hashable, removals: _Removals) -> None:
    """Deactivate, or add to `removals`, what is out of service in the investment period, which may be None.

    Units at one bus are deactivated, and lines and transformers are removed. Links and processes are removed only if
    they are not built, so that PyPSA treats an inactive one as it does in the user's network.
    """
    for component in (*PASSIVE_BRANCHES, *MULTI_PORTS, *ONE_PORTS):
        table = static(n, component)
        if not len(table):
            continue
        if component in MULTI_PORTS:
            removals[component].update(table.index[~built(n, component, period)])
            continue
        is_active = table["active"] if period is None else n.components[component].get_active_assets(period)
        if component in PASSIVE_BRANCHES:
            removals[component].update(table.index[~is_active])
        else:
            table["active"] = is_active


def _take_out(n: Any, element: Element, removals: _Removals, *, single_circuit: bool) -> None:
    """Add the element to `removals`, or take one circuit off it. A bus stays, and all that is connected to it goes."""
    table = static(n, element.type)
    name = table.index[element.row]
    if element.type == "Bus":
        for component in removals.keys() - {"Bus"}:
            buses = bus_columns(static(n, component))
            removals[component].update(buses.index[(buses == name).any(axis=1)])
    elif single_circuit and element.type in PASSIVE_BRANCHES and table["num_parallel"].iloc[element.row] > 1:
        # PyPSA applies num_parallel only to a standard type, so the branch's own parameters are scaled as well.
        circuits = table["num_parallel"].iloc[element.row]
        table.loc[name, ["x", "r"]] *= circuits / (circuits - 1)
        table.loc[name, ["b", "g"]] *= (circuits - 1) / circuits
        table.loc[name, "num_parallel"] = circuits - 1
    else:
        removals[element.type].add(name)


def split_bus(n: Any, split: SplitRows) -> str:
    """Append a copy of the split bus, move the split's elements to it, and return its name, such as "A (2)"."""
    buses = static(n, "Bus")
    old_bus = buses.index[split.bus]
    number = 2
    while f"{old_bus} ({number})" in buses.index:
        number += 1
    new_bus = f"{old_bus} ({number})"

    # PyPSA derives the three dropped attributes from the topology.
    attributes = buses.iloc[split.bus].drop(["control", "generator", "sub_network"], errors="ignore").to_dict()
    voltage_set_points = n.components["Bus"].dynamic["v_mag_pu_set"]
    if old_bus in voltage_set_points:
        attributes["v_mag_pu_set"] = voltage_set_points[old_bus]
    n.add("Bus", new_bus, **attributes)

    for element in split.moved:
        table = static(n, element.type)
        for column in bus_columns(table).columns:
            if table[column].iloc[element.row] == old_bus:
                table.loc[table.index[element.row], column] = new_bus
    return new_bus


def _make_dispatch_the_set_points(n: Any, removals: _Removals) -> None:
    """Copy each unit's stored power to its `p_set`.

    A power flow knows no delays between the ports of a link or process. So each port of those that are in service
    becomes a load that draws the stored power, and all links and processes are added to `removals`.
    """

    def stored_mw(component: str, attribute: str) -> pd.DataFrame:
        frame = n.components[component].dynamic.get(attribute, pd.DataFrame())
        return frame.reindex(n.snapshots, columns=static(n, component).index).astype(float).fillna(0.0)

    for component in ONE_PORTS.keys() - {"ShuntImpedance"}:
        n.components[component].dynamic["p_set"] = stored_mw(component, "p")
    for component in MULTI_PORTS:
        table = static(n, component)
        for port in ports(n, component):
            port_bus = table[f"bus{port}"]
            is_in_use = (port_bus.fillna("") != "") & table["active"] & ~table.index.isin(removals[component])
            if is_in_use.any():
                load_names = pd.Index([f"{component} {name} port {port}" for name in table.index[is_in_use]])
                drawn_mw = stored_mw(component, f"p{port}").loc[:, is_in_use].set_axis(load_names, axis=1)
                n.add("Load", load_names, bus=port_bus[is_in_use].to_numpy(), p_set=drawn_mw)
        removals[component].update(table.index)


def replace_transformer_types_with_values(n: Any) -> None:
    """Write the parameters of each transformer's standard type into its own columns, and clear the type.

    After that its `phase_shift` can be edited. Otherwise every power flow would overwrite it from the type.
    """
    n.calculate_dependent_values()
    static(n, "Transformer")["type"] = ""
