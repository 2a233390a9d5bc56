"""The net, as every study reads it, against the case's own DC model. Equal models give equal flows for any outage."""

from typing import Any

import numpy as np
import pandas as pd

from ...adapters.parts import list_names
from ...calls import warn
from ...caveats import Weight
from ...core.arrays import Bools, ints
from ...core.network.topology import find_islands
from ...errors import InputError
from ...inputs.model import prepared_network
from . import columns as c
from .case import Case


def _differs(ours: Any, theirs: Any, absolute: float = 0.0) -> Bools:
    return ~np.isclose(ours, theirs, rtol=1e-9, atol=absolute)


def check_network(net: Any, case: Case) -> None:
    host, now = prepared_network(net).host, ints([0])
    grid, at = host.grid, np.full(len(case.branch), -1)
    for table in ("line", "trafo", "impedance"):
        if len(net[table]):
            at[net[table]["file_row"].to_numpy() - 1] = host.tables[table].branches[:, 0]
    start, end = grid.from_bus[at], grid.to_bus[at]
    forward = (start == case.start) & (end == case.end)
    rating = np.where(host.placeholder_ratings(), np.inf, host.ratings(now).mw[:, 0])[at]
    power = np.bincount(grid.unit_bus, host.power("setpoints", now)[:, 0], grid.n_buses)
    angle, ours = np.full((2, grid.n_buses), np.nan)
    angle[case.slacks], ours[grid.slacks.bus] = np.radians(case.bus[case.slacks, c.VA]), grid.slacks.angle
    slack, rated, on = ~np.isnan(angle), case.branch[:, c.RATE_A], case.branch_on
    reactance, shift = case.branch[:, c.BR_X] * case.ratio / case.base_mva, np.radians(case.branch[:, c.SHIFT])
    for name, what, faulty in (
        ("branch", "buses", (at < 0) | ~(forward | ((start == case.end) & (end == case.start)))),
        ("branch", "status", grid.closed[at] != on),
        ("branch", "reactance", on & _differs(grid.reactance[at], reactance)),
        ("branch", "phase shift", on & _differs(np.where(forward, 1, -1) * grid.shift[at], shift)),
        ("branch", "rating", _differs(rating, np.where(rated > 0, rated, np.inf))),
        ("bus", "role as a slack", slack == np.isnan(ours)),
        ("bus", "angle", slack & _differs(ours, angle) & (len(case.slacks) > 1)),
        ("bus", "power", case.bus_on & ~slack & _differs(power, case.injection, 1e-9)),
    ):
        if faulty.any():
            row = int(faulty.argmax())
            raise InputError(
                f"{case.place(name, row)}: pandapower cannot hold the {what} of row {row + 1} of {name} as the file "
                "gives it, so results would differ from the file's. Check that row for extreme values."
            )
    warn_of_dead_buses(net, case.place("bus", 0))


def warn_of_dead_buses(net: Any, place: str) -> pd.Index:
    """Returns the buses that no slack is connected to."""
    host = prepared_network(net).host
    dead = ~find_islands(host.grid).energised[: len(host.buses)]
    mw = np.bincount(host.grid.unit_bus, np.abs(host.power("setpoints", ints([0]))[:, 0]), len(dead))
    if (lost := dead & (mw > 0) & net.bus["in_service"].to_numpy()).any():
        warn(
            f"{place}: no slack is connected to bus {list_names(net.bus['file_number'][lost])}, so {mw[lost].sum():,.2f} MW "
            "of load and generation there are left out. Give each island a reference bus, or its buses the type 4.",
            weight=Weight.DECISIVE,
            affected=int(lost.sum()),
        )
    return host.buses[dead]
