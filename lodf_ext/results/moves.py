"""The caveats on a redispatch, which `remedies` and `secure_dispatch` share: shed load, and moves without a limit."""

from collections.abc import Iterator

import numpy as np

from ..adapters.flexibility import Role, SetPoints
from ..adapters.host import Host
from ..adapters.parts import list_names
from ..caveats import Caveat, Weight
from ..core.arrays import Floats, Ints
from ..core.screening.supply import UNIT_TOLERANCE


def unlimited_move_caveats(
    host: Host, set_points: SetPoints, moved: Ints, snapshot: Ints, change_mw: Floats
) -> Iterator[Caveat]:
    """Name the units that move in a direction in which the network gives them no limit.

    Move k makes the unit of set point `moved[k]` inject `change_mw[k]` more in `snapshot[k]`. The caveat is decisive if
    the unit may be unable to do that. It is a note for an external grid, and for a unit that only moves towards zero.
    """
    limit = np.where(change_mw > 0, set_points.highest[moved, snapshot], set_points.lowest[moved, snapshot])
    is_move = np.abs(change_mw) > UNIT_TOLERANCE
    is_unlimited = is_move & np.isinf(limit) & ~set_points.sheds_load[moved]  # the load at its bus limits that
    is_external = set_points.role[moved] == Role.EXTERNAL_GRID
    towards_zero = is_move & set_points.stops_at_zero[moved] & (change_mw * set_points.sign[moved] < 0)
    for chosen, weight, sentence in (
        (
            is_unlimited & ~is_external,
            Weight.DECISIVE,
            "moved without a limit in that direction. Give each its limits.",
        ),
        (is_unlimited & is_external, Weight.NOTE, "moved without a limit, as an external grid of any size."),
        (towards_zero, Weight.NOTE, "lowered without a lower limit, so 0 MW stands in for one. Give each its limits."),
    ):
        elements = set_points.take(np.unique(moved[chosen])).elements
        if elements:
            yield Caveat("unit_limits", len(elements), weight, f"{list_names(map(host.name, elements))}: {sentence}")


def shed_load_caveat(host: Host, units: Ints, shed_mw: float, subject: str) -> Caveat:
    """Return the decisive caveat on shed load. `subject` opens its sentence, such as "The best remedy sheds"."""
    names = host.unit_names(units)
    message = f"{subject} {shed_mw:,.2f} MW of load, through {list_names(names)}."
    return Caveat("load_shedding", len(names), Weight.DECISIVE, message)
