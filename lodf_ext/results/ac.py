"""What an AC screening returns."""

from dataclasses import dataclass

import pandas as pd

from ..adapters.host import names_of
from ..adapters.parts import some
from ..errors import logger
from ..inputs.contingencies import BASE
from .summary import Overloads, counted, overload_sections, split_notice, status_notice


@dataclass(frozen=True, repr=False, eq=False)
class ACResult(Overloads):
    """What `screen_ac` found.

    Attributes
    ----------
    violations
        A row per overloaded (contingency, branch, snapshot), worst first.
    voltage_violations
        A row per (contingency, bus, snapshot) beyond a voltage limit, the furthest first.
    branches
        Per monitored branch: its highest loading after any contingency, and the cause.
    buses
        Per bus: its lowest and highest voltage after any contingency, and their causes.
    contingencies
        Per contingency: those that `diverged` first, then the most severe.
    violation_count, voltage_violation_count
        The exact numbers, also if a table is capped.
    solved_by_host
        How many contingencies went to the host's own solver, in any snapshot.
    unrated
        How many monitored branches in service have no rating.
    unchecked
        The monitored ideal couplers that have a limit. The host gives them no current, so they are not checked.
    secure
        Something was checked, no limit is violated or unchecked, and every contingency has a solution.
    """

    voltage_violations: pd.DataFrame
    voltage_violation_count: int
    branches: pd.DataFrame
    buses: pd.DataFrame
    contingencies: pd.DataFrame
    solved_by_host: int
    unchecked: pd.Index
    _buses_checked: int
    _host_reasons: dict[str, int]
    _notes: tuple[str, ...]

    @property
    def capped(self) -> bool:
        """Does `violations` or `voltage_violations` hold only the worst rows?"""
        return super().capped or len(self.voltage_violations) < self.voltage_violation_count

    def _scope(self) -> str:
        checked = f"{counted(self._checked, 'branch', 'branches')} and {counted(self._buses_checked, 'bus', 'buses')}"
        return f"in AC on {checked} in {counted(self._snapshots, 'snapshot')} (base: {self.base})"

    def _sentences(self) -> list[str]:
        table = self.contingencies
        lines = [f"Screened {counted(len(table), 'contingency', 'contingencies')} {self._scope()}."]
        if len(diverged := table.index[table["status"] == "diverged"]):
            lines.append(f"Not secure: the power flow diverged without {self._explained(some(diverged, 3))}.")
        for noun, count, column in (
            ("thermal violation", self.violation_count, "violations"),
            ("voltage violation", self.voltage_violation_count, "voltage_violations"),
        ):
            after, causes = int(table[column].sum()), int((table[column] > 0).sum())
            lines.append(
                f"{counted(count, noun)}: {count - after:,} in the intact grid, "
                f"{after:,} under {counted(causes, 'contingency', 'contingencies')}."
                if count
                else f"No {noun}s."
            )
        lines += [*status_notice(table["status"]), *split_notice(table, self._names)]
        if self.solved_by_host:
            reasons = ", ".join(f"{count:,} for {reason}" for reason, count in self._host_reasons.items())
            cases = counted(self.solved_by_host, "contingency", "contingencies")
            lines.append(f"The host's own solver took {cases}: {reasons}.")
        return lines + self._caveats()

    def _caveats(self) -> list[str]:
        lines = []
        if self.unrated:
            lines.append(f"Not checked, for want of a rating: {counted(self.unrated, 'branch', 'branches')}.")
        if len(self.unchecked):
            lines.append(
                f"Not checked, so not secure: {some(names_of(self.unchecked))}. The host gives an ideal coupler no "
                "current; give it a z_ohm, or leave it out of monitored."
            )
        if not self._buses_checked:
            lines.append("No voltage was checked, for want of limits. Pass min_vm_pu and max_vm_pu.")
        if not self._buses_checked and not self._checked:
            lines.append("Nothing was checked. Monitor branches that are in service, and give them ratings.")
        if self.capped:
            lines.append("A table is capped at its worst rows; raise max_violations for more.")
        return [*lines, *self._notes]

    def _log_caveats(self) -> None:
        if self.capped or len(self.unchecked) or self._notes or not (self._checked or self._buses_checked):
            logger.warning(" ".join(self._caveats()))

    def _sections(self) -> list[tuple[str, pd.DataFrame]]:
        voltages = self.voltage_violations
        intact = voltages["contingency"] == BASE
        new = voltages[~voltages["bus"].isin(voltages["bus"][intact])].drop_duplicates("bus")
        old = voltages[intact].drop_duplicates("bus")
        return [
            *overload_sections(self.violations),
            (f"Beyond a voltage limit after an outage: {counted(len(new), 'bus', 'buses')}, each with its worst.", new),
            (f"Beyond a voltage limit in the intact grid: {counted(len(old), 'bus', 'buses')}.", old),
        ]
