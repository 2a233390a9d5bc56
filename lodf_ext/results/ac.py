"""What an AC screening returns."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from ..adapters.host import names_of
from ..adapters.parts import list_names
from ..caveats import Caveat, Weight
from ..inputs.contingencies import BASE
from . import caveats
from .overloads import Overloads, overload_sections
from .summary import counted, split_notice, status_notice
from .verdict import Violated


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
    verdict, caveats, settings, secure
        As in `ScreenResult`. A contingency whose power flow diverges is a violation.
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
    _notes: tuple[str, ...]  # what the user may expect to count, but the host's solver leaves out
    _without_voltage_limits: Sequence[Hashable] = ()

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
        return lines

    def _contingency_table(self) -> pd.DataFrame:
        return self.contingencies

    def _limit_violations(self) -> list[Violated]:
        return [*super()._limit_violations(), Violated(self.voltage_violation_count, "voltage violation")]

    def _own_caveats(self) -> Iterator[Caveat]:
        yield from caveats.of_ratings(self._checked, self.unrated, other_limits=self._buses_checked)
        if len(self.unchecked):
            message = (
                f"Not checked, so not secure: {list_names(names_of(self.unchecked))}. The host gives an ideal coupler no "
                "current; give it a z_ohm, or leave it out of monitored."
            )
            yield Caveat("undetermined", len(self.unchecked), Weight.NOT_SECURE, message)
        without_limits = self._without_voltage_limits if self._buses_checked else self.buses.index
        yield from caveats.of_voltage_limits(self.buses.loc[list(without_limits)], self._buses_checked)
        yield from caveats.of_cap(len(self.violations), self.violation_count, "thermal violations")
        yield from caveats.of_cap(len(self.voltage_violations), self.voltage_violation_count, "voltage violations")
        yield from (Caveat("model", 1, Weight.NOTE, message) for message in self._notes)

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
