"""What `remedies` can do to a PyPSA network: switching, shifting phases, moving set points, and splitting buses.

`PypsaControls` tells which branches can be closed, and makes the chosen edits on a copy of the network, such that
`n.lpf()` on the copy gives the studied flows. `secure_dispatch` uses that copy for `apply()` too.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ...calls import warn
from ...core.arrays import Floats, Ints
from ...core.remedies.actions import Action
from ...errors import UnsupportedError
from ..controls import Controls, Edits
from ..parts import Element, list_names
from . import editing, units
from .branches import branch_positions
from .columns import PASSIVE_BRANCHES, built, numbers, series, static

# The set points reproduce the stored state if they come this close to it.
_POWER_TOLERANCE_MW = 1e-6
_SHIFT_TOLERANCE_RAD = 1e-9


class PypsaControls(Controls):
    """The branches, phase shifts and set points of a PyPSA network."""

    angle_column = "phase_shift"

    def closing_actions(self, items: Iterable[Element] | None) -> list[Action]:
        """An inactive branch can be closed if it exists in the period, has a reactance, and does not join AC to DC."""
        n = self.host.net
        grid = self.host.grid
        is_dc_bus = static(n, "Bus")["carrier"].to_numpy() == "DC"
        can_close = ~grid.closed & np.isfinite(grid.reactance) & (grid.reactance != 0) & np.isfinite(grid.shift)
        can_close &= is_dc_bus[grid.from_bus] == is_dc_bus[grid.to_bus]
        actions = []
        for component in PASSIVE_BRANCHES:
            branches = branch_positions(self.host.tables, component)
            rows = np.flatnonzero(can_close[branches] & built(n, component, self.host.reading.period)).tolist()
            actions += [Action("close", Element(component, row), switched=(int(branches[row]),)) for row in rows]
        if items is None:
            return actions
        wanted = set(items)
        return [action for action in actions if action.subject in wanted]

    def angle_degrees(self, item: Element) -> float:
        """Raises UnsupportedError for a transformer with a standard type."""
        if static(self.host.net, item.type)["type"].iloc[item.row]:
            raise UnsupportedError(
                f"{self.host.name(item)} has a standard type, which fixes its phase shift. "
                "Run n.calculate_dependent_values(), and clear the type."
            )
        return super().angle_degrees(item)

    def apply(self, edits: Edits) -> Any:
        """Warns if `n.lpf()` cannot reproduce the stored state that the study started from."""
        with editing.quiet():
            n = editing.working_copy(self.host.net)
            self._deactivate_unbuilt(n)
            if self.source != "setpoints":
                self._write_stored_power(n)
                self._write_stored_shifts(n)
            self._write_redispatch(n, edits)
            for item in edits.opened:
                static(n, item.type).loc[self._label(item), "active"] = False
            for item in edits.closed:
                static(n, item.type).loc[self._label(item), "active"] = True
            for item, degrees in edits.angles:
                self._write_angle(n, self._label(item), degrees)
            for split in edits.splits:
                editing.split_bus(n, split)
            _zero_flows_of_inactive_branches(n)
        if self.source != "setpoints":
            self._warn_if_lpf_differs(n)
        return n

    def _label(self, item: Element) -> Any:
        return self.host.tables[item.type].labels[item.row]

    def _deactivate_unbuilt(self, n: Any) -> None:
        """Set inactive what does not exist in the studied investment period, because `lpf` ignores build years."""
        period = self.host.reading.period
        if period is None:
            return
        for component in self.host.tables:
            exists = built(n, component, period)
            if not exists.all():
                static(n, component).loc[~exists, "active"] = False

    def _write_stored_power(self, n: Any) -> None:
        """Make the stored power the `p_set`, which is all that `lpf` reads."""
        all_times = np.arange(len(n.snapshots))
        # A snapshot outside the study that was never solved keeps its set points.
        has_stored_power = units.power(self.host, self.source, all_times).any(axis=0)
        is_unsolved = ~has_stored_power & ~np.isin(all_times, self.times)
        for component in (*units.ONE_PORTS, *units.MULTI_PORTS):
            labels = static(n, component).index
            if component == "ShuntImpedance" or not len(labels):  # a shunt has no set point
                continue
            mw = np.nan_to_num(series(n, component, "p0" if component == "Link" else "p", all_times, 0.0))
            mw[:, is_unsolved] = series(n, component, "p_set", all_times)[:, is_unsolved]
            n.components[component].dynamic["p_set"] = pd.DataFrame(mw.T, n.snapshots, labels)

    def _write_stored_shifts(self, n: Any) -> None:
        """Make the phase shifts of the study's first snapshot the static ones, which are all that `lpf` reads."""
        shift = self.host.shift(self.source, self.times)
        if shift is None:
            return
        branches = branch_positions(self.host.tables, "Transformer")
        differs = shift[branches, 0] != self.host.grid.shift[branches]
        static(n, "Transformer").loc[differs, "phase_shift"] = np.degrees(shift[branches[differs], 0])

    def _write_redispatch(self, n: Any, edits: Edits) -> None:
        """Give the moved units their new `p_set`, and also their new `p` if the study started from stored power."""
        attributes = ("p_set",) if self.source == "setpoints" else ("p_set", "p")
        for component in units.ONE_PORTS:
            unit_of_row = self.host.tables[component].units[:, 0]
            sign = numbers(n, component, "sign")
            for edit in np.flatnonzero(np.isin(edits.units, unit_of_row)):
                row = int(np.flatnonzero(unit_of_row == edits.units[edit])[0])
                for attribute in attributes:
                    _write_values(n, Element(component, row), attribute, self.times, edits.power[edit] / sign[row])

    def _write_angle(self, n: Any, label: str, degrees: float) -> None:
        """Give a transformer one phase shift for all snapshots, in place of a time series or an optimised one."""
        static(n, "Transformer").loc[label, "phase_shift"] = degrees
        dynamic = n.components["Transformer"].dynamic
        if "phase_shift" in dynamic:
            dynamic["phase_shift"] = dynamic["phase_shift"].drop(columns=label, errors="ignore")
        if "phase_shift_opt" in dynamic and self.host.optimised:
            dynamic["phase_shift_opt"][label] = degrees

    def _warn_if_lpf_differs(self, n: Any) -> None:
        """Warn of stored values that no set point gives: `lpf` knows no delay on a link, and only one phase shift."""
        edited = type(self.host)(n, self.host.reading)
        gap_mw = units.power(edited, "setpoints", self.times) - units.power(edited, self.source, self.times)
        names = edited.unit_names(np.flatnonzero((np.abs(gap_mw) > _POWER_TOLERANCE_MW).any(axis=1)))
        shift = edited.shift(self.source, self.times)
        if shift is not None:
            gap_rad = shift - edited.grid.shift[:, None]
            names += edited.branch_names(np.flatnonzero((np.abs(gap_rad) > _SHIFT_TOLERANCE_RAD).any(axis=1)))
        if names:
            warn(
                f"No set point gives the stored state of {list_names(names)}, so n.lpf() will differ from the figures. "
                "lodf_ext.flows() gives them."
            )


def _zero_flows_of_inactive_branches(n: Any) -> None:
    """`lpf` would leave the old flow on a branch that is not active."""
    for component in PASSIVE_BRANCHES:
        table = static(n, component)
        inactive = table.index[~table["active"]]
        for attribute in ("p0", "p1", "q0", "q1"):
            flows = n.components[component].dynamic[attribute]
            flows.loc[:, flows.columns.isin(inactive)] = 0.0


def _write_values(n: Any, element: Element, attribute: str, times: Ints, values: Floats) -> None:
    """Set an element's attribute in some snapshots: in the static table if one value will do, else as a time series."""
    table = static(n, element.type)
    label = table.index[element.row]
    dynamic = n.components[element.type].dynamic
    if attribute in table and len(n.snapshots) == 1 and label not in dynamic.get(attribute, ()):
        table.loc[label, attribute] = values[0]
        return
    all_values = series(n, element.type, attribute, np.arange(len(n.snapshots)))[element.row]
    all_values[times] = values
    dynamic[attribute][label] = all_values
