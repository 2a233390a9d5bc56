"""Checking the net that was built from a MATPOWER case against the case's own DC model, for `read_network`.

In MATPOWER's DC model a branch carries

    P [MW] = (angle_from - angle_to - shift) / (x ratio / baseMVA)

with angles in radians and x in per unit. The net is read through the adapter, as every study reads it, and each branch,
slack and injection is compared with the file's. No flow is solved: equal models give equal flows after any outage.
"""

from typing import Any

import numpy as np
import pandas as pd

from ...adapters.host import Host
from ...adapters.parts import list_names
from ...calls import warn
from ...caveats import Weight
from ...core.arrays import Bools, Floats, ints
from ...core.network.topology import find_islands
from ...errors import InputError
from ...inputs.model import prepared_network
from . import columns as col
from .case import Case
from .network import BRANCH_TABLES

_RELATIVE_TOLERANCE = 1e-9
_INJECTION_TOLERANCE_MW = 1e-9  # absolute, because generation and load can cancel at a bus
_ONLY_SNAPSHOT = ints([0])  # a pandapower net has one


def check_against_case(net: Any, case: Case) -> None:
    """Raise an InputError at the first row in which the net differs from the case. Warn of islands without a slack."""
    host = prepared_network(net).host
    mismatches = {"branch": _branch_mismatches(net, host, case), "bus": _bus_mismatches(host, case)}
    for matrix_name, mismatch_by_quantity in mismatches.items():
        for quantity, differs in mismatch_by_quantity.items():
            if differs.any():
                row = int(differs.argmax())
                raise InputError(
                    f"{case.locate(matrix_name, row)}: pandapower cannot hold the {quantity} of row {row + 1} of "
                    f"{matrix_name} as the file gives it, so results would differ from the file's. "
                    "Check that row for extreme values."
                )
    warn_of_dead_buses(net, case.locate("bus", 0))


def warn_of_dead_buses(net: Any, location: str) -> pd.Index:
    """Return the labels of the buses that no slack is connected to, and warn if they have load or generation.

    `location` names the file in the warning.
    """
    host = prepared_network(net).host
    is_dead = ~find_islands(host.grid).energised[: len(host.buses)]
    gross_mw = np.bincount(host.grid.unit_bus, weights=np.abs(_unit_mw(host)), minlength=len(is_dead))
    loses_power = is_dead & (gross_mw > 0) & net.bus["in_service"].to_numpy()
    if loses_power.any():
        warn(
            f"{location}: no slack is connected to bus {list_names(net.bus['file_number'][loses_power])}, "
            f"so {gross_mw[loses_power].sum():,.2f} MW of load and generation there are left out. "
            "Give each island a reference bus, or its buses the type 4.",
            weight=Weight.DECISIVE,
            affected=int(loses_power.sum()),
        )
    return host.buses[is_dead]


def _unit_mw(host: Host) -> Floats:
    """Return the MW that each unit injects at its set point."""
    return host.power("setpoints", _ONLY_SNAPSHOT)[:, 0]


def _differs(in_net: Any, in_file: Any, absolute_tolerance: float = 0.0) -> Bools:
    return ~np.isclose(in_net, in_file, rtol=_RELATIVE_TOLERANCE, atol=absolute_tolerance)


def _branch_mismatches(net: Any, host: Host, case: Case) -> dict[str, Bools]:
    """Return, by the name of each quantity, the rows of the branch matrix in which the net differs."""
    grid = host.grid
    branches = np.full(len(case.branch), -1)  # the position in the grid of each row
    for table in BRANCH_TABLES:
        if len(net[table]):
            branches[net[table]["file_row"].to_numpy() - 1] = host.tables[table].branches[:, 0]

    # A step-up transformer points the other way in the net.
    is_forward = (grid.from_bus[branches] == case.from_bus) & (grid.to_bus[branches] == case.to_bus)
    is_reversed = (grid.from_bus[branches] == case.to_bus) & (grid.to_bus[branches] == case.from_bus)
    net_shift = np.where(is_forward, 1, -1) * grid.shift[branches]
    net_rating = np.where(host.placeholder_ratings(), np.inf, host.ratings(_ONLY_SNAPSHOT).mw[:, 0])[branches]

    file_reactance = case.branch[:, col.BR_X] * case.tap_ratio / case.base_mva  # radians per MW
    file_shift = np.radians(case.branch[:, col.SHIFT])
    file_rating = np.where(case.branch[:, col.RATE_A] > 0, case.branch[:, col.RATE_A], np.inf)
    return {
        "buses": (branches < 0) | ~(is_forward | is_reversed),
        "status": grid.closed[branches] != case.branch_in_service,
        "reactance": case.branch_in_service & _differs(grid.reactance[branches], file_reactance),
        "phase shift": case.branch_in_service & _differs(net_shift, file_shift),
        "rating": _differs(net_rating, file_rating),
    }


def _bus_mismatches(host: Host, case: Case) -> dict[str, Bools]:
    """Return, by the name of each quantity, the rows of the bus matrix in which the net differs."""
    grid = host.grid
    net_injection_mw = np.bincount(grid.unit_bus, weights=_unit_mw(host), minlength=grid.n_buses)
    # Both angles are NaN at a bus that is no slack.
    net_angle = np.full(grid.n_buses, np.nan)
    net_angle[grid.slacks.bus] = grid.slacks.angle
    file_angle = np.full(grid.n_buses, np.nan)
    file_angle[case.slack_buses] = np.radians(case.bus[case.slack_buses, col.VA])
    is_slack = ~np.isnan(file_angle)

    mismatches = {"role as a slack": is_slack != ~np.isnan(net_angle)}
    if len(case.slack_buses) > 1:  # the angle of a single slack changes no flow
        mismatches["angle"] = is_slack & _differs(net_angle, file_angle)
    injection_differs = _differs(net_injection_mw, case.injection_mw, _INJECTION_TOLERANCE_MW)
    mismatches["power"] = case.bus_in_service & ~is_slack & injection_differs
    return mismatches
