"""`ACResult`, which `screen_ac` returns: its tables, and its part of the printed summary, the verdict and the caveats.

The base classes in `summary`, `verdict` and `overloads` assemble those from the private methods that are defined here.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from ..adapters.label_index import names_of
from ..adapters.parts import list_names
from ..caveats import Caveat, Weight
from ..inputs.contingencies import BASE
from . import caveats
from .overloads import Overloads, overload_sections
from .summary import counted, islanding_notice, status_notice, violations_sentence
from .verdict import ViolationCount


@dataclass(frozen=True, repr=False, eq=False)
class ACResult(Overloads):
    """What `screen_ac` found. Print it for a summary.

    Attributes
    ----------
    violations
        A row per overloaded (contingency, branch, snapshot), worst first. Flows and limits are in MVA.
    voltage_violations
        A row per (contingency, bus, snapshot) beyond a voltage limit, the furthest first. Voltages are in per unit.
    branches
        Per monitored branch: its highest loading after any contingency, and the cause.
    buses
        Per bus: its lowest and highest voltage after any contingency, and their causes.
    contingencies
        A row per contingency: those without a solution first, then the most severe.
    mismatches
        For each contingency that diverges, the buses with the largest mismatch.
    violation_count, voltage_violation_count
        The exact numbers of overloads and of voltage violations, even if `max_violations` has cut a table short.
    solved_by_host
        How many contingencies went to the host's own solver, in any snapshot.
    unrated
        How many monitored branches in service have no rating.
    unchecked
        The monitored ideal couplers whose current is not known, because they lie in a loop or between two slacks.
    undetermined
        Always 0 in AC, where such couplers stand in `unchecked`.
    base
        Where the units' power in the intact grid came from, such as "setpoints".
    verdict
        "insecure" if a branch is overloaded, a voltage is beyond its limit, too much load is lost or a power flow
        diverges. Otherwise "unproven" if a caveat is decisive, and else "secure".
    caveats
        A row for each thing that was not checked or not solved: `kind`, `count`, `decisive` and `message`.
    settings
        The options as they were used, and the `versions`.
    secure
        True if nothing is violated, something was checked, and every contingency and flow could be solved.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> import pandapower.networks
    >>> result = lx.screen_ac(pandapower.networks.case6ww(), min_vm_pu=0.95)
    >>> result.verdict, result.buses.loc[5, "min_cause"]
    ('insecure', 'line:8')
    """

    voltage_violations: pd.DataFrame
    voltage_violation_count: int
    branches: pd.DataFrame
    buses: pd.DataFrame
    contingencies: pd.DataFrame
    solved_by_host: int
    unchecked: pd.Index
    _buses_checked: int  # how many buses have both supply and a voltage limit
    _host_reasons: dict[str, int]  # by reason: how many contingencies the host has solved for it
    _notes: tuple[str, ...]  # what the user may expect to count, but the host's solver leaves out
    _without_voltage_limits: Sequence[Hashable] = ()  # the labels of the buses that were not checked
    _buses_with_change_limit_only: int = 0  # how many of those were held to `max_voltage_change_pu`
    _mismatches: pd.DataFrame | None = None  # None in a result that an earlier release has stored

    @property
    def mismatches(self) -> pd.DataFrame:
        """Up to five rows for each contingency and snapshot that diverges: the buses with the largest mismatch.

        `mismatch_mw` and `mismatch_mvar` are what is scheduled at the `bus` less what its branches carry away, in the
        iteration that came closest to a solution. So a negative figure is power that does not get there.
        """
        if self._mismatches is None:
            return pd.DataFrame(columns=["contingency", "bus", "mismatch_mw", "mismatch_mvar"])
        return self._mismatches

    @property
    def capped(self) -> bool:
        """Whether `max_violations` has cut `violations` or `voltage_violations` down to the worst rows."""
        return super().capped or len(self.voltage_violations) < self.voltage_violation_count

    def _scope(self) -> str:
        """Return what was screened, as the end of a sentence."""
        n_buses = self._buses_checked + self._buses_with_change_limit_only
        checked = f"{counted(self._checked, 'branch', 'branches')} and {counted(n_buses, 'bus', 'buses')}"
        return f"in AC on {checked} in {counted(self._snapshots, 'snapshot')} (base: {self.base})"

    def _sentences(self) -> list[str]:
        """Return the summary's sentences on what was screened and what was found."""
        table = self.contingencies
        sentences = [
            f"Screened {counted(len(table), 'contingency', 'contingencies')} {self._scope()}.",
            violations_sentence("thermal violation", self.violation_count, table["violations"]),
            violations_sentence("voltage violation", self.voltage_violation_count, table["voltage_violations"]),
            *status_notice(table["status"]),
            *islanding_notice(table, self._names),
        ]
        if self.solved_by_host:
            reasons = ", ".join(f"{count:,} for {reason}" for reason, count in self._host_reasons.items())
            cases = counted(self.solved_by_host, "contingency", "contingencies")
            sentences.append(f"The host's own solver took {cases}: {reasons}.")
        return sentences

    def _contingency_table(self) -> pd.DataFrame:
        return self.contingencies

    def _limit_violations(self) -> list[ViolationCount]:
        """Return the numbers of overloads and of voltage violations, for the verdict."""
        return [*super()._limit_violations(), ViolationCount(self.voltage_violation_count, "voltage violation")]

    def _own_caveats(self) -> Iterator[Caveat]:
        """Yield the caveats on missing limits, unchecked couplers, shortened tables and the host's solver."""
        n_buses = self._buses_checked + self._buses_with_change_limit_only
        yield from caveats.rating_caveats(self._checked, self.unrated, other_limits=n_buses)
        if len(self.unchecked):
            message = (
                f"Not checked, so not secure: {list_names(names_of(self.unchecked))}. Ideal couplers in a loop, or "
                "between two slacks, share their current in no defined way. Give them a z_ohm, open one, or leave them "
                "out of monitored."
            )
            yield Caveat("undetermined", len(self.unchecked), Weight.NOT_SECURE, message)
        without_limits = self._without_voltage_limits if self._buses_checked else self.buses.index
        yield from caveats.voltage_limit_caveats(self.buses.loc[list(without_limits)], self._buses_checked)
        yield from caveats.capped_table_caveats(len(self.violations), self.violation_count, "thermal violations")
        yield from caveats.capped_table_caveats(
            len(self.voltage_violations), self.voltage_violation_count, "voltage violations"
        )
        for message in self._notes:
            yield Caveat("model", 1, Weight.NOTE, message)

    def _sections(self) -> list[tuple[str, pd.DataFrame]]:
        """Return the summary's tables, each with its heading.

        Each bus stands once, with its worst row. Those beyond a limit in the intact grid stand apart.
        """
        voltages = self.voltage_violations
        in_intact_grid = voltages[voltages["contingency"] == BASE].drop_duplicates("bus")
        after_outage = voltages[~voltages["bus"].isin(in_intact_grid["bus"])].drop_duplicates("bus")
        intact_buses = counted(len(in_intact_grid), "bus", "buses")
        outage_buses = counted(len(after_outage), "bus", "buses")
        return [
            ("Diverged: each with the bus of its largest mismatch.", self.mismatches.drop_duplicates("contingency")),
            *overload_sections(self.violations),
            (f"Beyond a voltage limit after an outage: {outage_buses}, each with its worst.", after_outage),
            (f"Beyond a voltage limit in the intact grid: {intact_buses}.", in_intact_grid),
        ]
