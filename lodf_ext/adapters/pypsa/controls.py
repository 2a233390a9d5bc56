"""Active flags, phase shifts and set points of a PyPSA network."""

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
from .branches import positions
from .columns import PASSIVE, built, numbers, series, static


class PypsaControls(Controls):
    angle_column = "phase_shift"

    def closings(self, items: Iterable[Element] | None) -> list[Action]:
        n, grid, actions = self.host.net, self.host.grid, []
        direct = static(n, "Bus")["carrier"].to_numpy() == "DC"
        possible = ~grid.closed & np.isfinite(grid.reactance) & (grid.reactance != 0) & np.isfinite(grid.shift)
        possible &= direct[grid.from_bus] == direct[grid.to_bus]
        for name in PASSIVE:
            branches = positions(self.host.tables, name)
            rows = np.flatnonzero(possible[branches] & built(n, name, self.host.reading.period)).tolist()
            actions += [Action("close", Element(name, row), switched=(int(branches[row]),)) for row in rows]
        wanted = None if items is None else set(items)
        return [action for action in actions if wanted is None or action.subject in wanted]

    def angle(self, item: Element) -> float:
        if static(self.host.net, item.type)["type"].iloc[item.row]:
            raise UnsupportedError(
                f"{self.host.name(item)} has a standard type, which fixes its phase shift. "
                "Run n.calculate_dependent_values(), and clear the type."
            )
        return super().angle(item)

    def apply(self, edits: Edits) -> Any:
        with editing.quiet():
            n = editing.working_copy(self.host.net)
            self._keep_period(n)
            if self.source != "setpoints":
                self._pin_state(n)
            self._write_power(n, edits)
            for items, active in ((edits.opened, False), (edits.closed, True)):
                for name, row in items:
                    static(n, name).loc[self.host.tables[name].labels[row], "active"] = active
            for (name, row), degrees in edits.angles:
                self._write_angle(n, self.host.tables[name].labels[row], degrees)
            for split in edits.splits:
                editing.split_bus(n, split)
            # lpf leaves the old flow on a branch that is not active.
            for name in PASSIVE:
                for flows in (n.components[name].dynamic[end] for end in ("p0", "p1", "q0", "q1")):
                    flows.loc[:, flows.columns.isin(static(n, name).index[~static(n, name)["active"]])] = 0.0
        self._check_lpf(n)
        return n

    def _keep_period(self, n: Any) -> None:
        """lpf ignores build years, so what the studied period lacks is set inactive."""
        for name in self.host.tables if self.host.reading.period is not None else ():
            if not (there := built(n, name, self.host.reading.period)).all():
                static(n, name).loc[~there, "active"] = False

    def _pin_state(self, n: Any) -> None:
        """Make the stored dispatch and phase shifts the set points, which are all that lpf reads."""
        every = np.arange(len(n.snapshots))
        # A snapshot that was never solved keeps its set points.
        unsolved = ~units.power(self.host, self.source, every).any(axis=0) & ~np.isin(every, self.times)
        for name in (*(units.ONE_PORTS.keys() - {"ShuntImpedance"}), *units.MULTI_PORTS):
            if len(labels := static(n, name).index):
                mw = np.nan_to_num(series(n, name, "p0" if name == "Link" else "p", every, 0.0))
                mw[:, unsolved] = series(n, name, "p_set", every)[:, unsolved]
                n.components[name].dynamic["p_set"] = pd.DataFrame(mw.T, n.snapshots, labels)
        if (shift := self.host.shift(self.source, self.times)) is not None:
            branches = positions(self.host.tables, "Transformer")
            moved = shift[branches, 0] != self.host.grid.shift[branches]
            static(n, "Transformer").loc[moved, "phase_shift"] = np.degrees(shift[branches[moved], 0])

    def _write_power(self, n: Any, edits: Edits) -> None:
        for name in units.ONE_PORTS:
            own, sign = self.host.tables[name].units[:, 0], numbers(n, name, "sign")
            for place in np.flatnonzero(np.isin(edits.units, own)):
                row = int(np.flatnonzero(own == edits.units[place])[0])
                for attribute in ("p_set", "p")[: 1 + (self.source != "setpoints")]:
                    _write(n, name, attribute, row, self.times, edits.power[place] / sign[row])

    def _write_angle(self, n: Any, label: str, degrees: float) -> None:
        static(n, "Transformer").loc[label, "phase_shift"] = degrees
        dynamic = n.components["Transformer"].dynamic
        if "phase_shift" in dynamic:
            dynamic["phase_shift"] = dynamic["phase_shift"].drop(columns=label, errors="ignore")
        if "phase_shift_opt" in dynamic and self.host.optimised:
            dynamic["phase_shift_opt"][label] = degrees

    def _check_lpf(self, n: Any) -> None:
        """lpf knows no delay on a link, and one phase shift for all snapshots."""
        if self.source == "setpoints":
            return
        edited = type(self.host)(n, self.host.reading)
        gap = units.power(edited, "setpoints", self.times) - units.power(edited, self.source, self.times)
        names = edited.unit_names(np.flatnonzero((np.abs(gap) > 1e-6).any(axis=1)))
        if (shift := edited.shift(self.source, self.times)) is not None:
            names += edited.branch_names(
                np.flatnonzero((np.abs(shift - edited.grid.shift[:, None]) > 1e-9).any(axis=1))
            )
        if names:
            message = (
                f"No set point gives the stored state of {list_names(names)}, so n.lpf() will differ from the figures. "
                "lodf_ext.flows() gives them."
            )
            warn(message)


def _write(n: Any, component: str, attribute: str, row: int, times: Ints, values: Floats) -> None:
    """Into the static table where one value will do, else into the time series."""
    label, dynamic = static(n, component).index[row], n.components[component].dynamic
    if attribute in static(n, component) and len(n.snapshots) == 1 and label not in dynamic.get(attribute, ()):
        static(n, component).loc[label, attribute] = values[0]
        return
    whole = series(n, component, attribute, np.arange(len(n.snapshots)))[row]
    whole[times] = values
    dynamic[attribute][label] = whole
