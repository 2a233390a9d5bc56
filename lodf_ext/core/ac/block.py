"""One block of an AC screening: some cases in one snapshot, solved and checked against their limits.

`screening` runs `screen_block` on threads or Dask workers, and merges the outcomes. It also uses `BlockChecks` itself,
for the intact grid and for the cases that the host solves.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Ints
from ..screening.findings import NO_LOSSES, Findings
from ..screening.supply import UnitLimit
from ..screening.violations import Violations, WorstViolations
from .batch_results import BatchResults
from .batches import BatchEvaluator
from .cases import ACCases
from .intact import IntactGrid
from .limit_check import LimitCheck, OneSidedLimits
from .lost_load import OutageLoss
from .monitors import ACMonitors
from .refactorized import Unsolved


class SnapshotLimits(NamedTuple):
    """The limits of one snapshot, and the settings for reporting their violations."""

    thermal: OneSidedLimits  # per monitored row, in MVA
    low_voltage: OneSidedLimits  # per bus, in pu
    high_voltage: OneSidedLimits  # per bus, in pu
    snapshot: int  # its position in the study
    margin: float  # by this share of its limit must a violation of the intact grid worsen, to count again
    max_violations: int  # how many overloads are kept, and how many voltage violations


class ACJob(NamedTuple):
    """What all blocks of a snapshot share. It is sent to each worker once."""

    intact: IntactGrid
    outages: ACCases
    monitors: ACMonitors
    limits: SnapshotLimits


class ACTask(NamedTuple):
    """What is particular to one block. Violations below the two minima can no longer get into the study's tables."""

    cases: Ints
    min_loading_percent: float
    min_voltage_excess_percent: float


class ACOutcome(NamedTuple):
    """What one block has found. The three `Findings` number a case by its position in `cases`."""

    cases: Ints
    thermal: Findings  # also holds the statuses, the lost load and the units' excesses
    low_voltage: Findings
    high_voltage: Findings
    overloads: Violations  # the worst ones
    voltage_violations: Violations  # the worst ones, low and high together
    unsolved: list[Unsolved]  # the cases that diverge, or that the host has to solve
    new_slacks: dict[int, int]  # by case: a generator that replaces its lost slack


class BlockChecks:
    """Checks the results of a block's batches against all limits, and gathers them into an `ACOutcome`."""

    def __init__(self, limits: SnapshotLimits, task: ACTask) -> None:
        self._cases = task.cases
        self._case_order = np.argsort(task.cases)
        self.unsolved: list[Unsolved] = []
        self._new_slacks: dict[int, int] = {}
        self._overloads = WorstViolations(limits.max_violations, task.min_loading_percent)
        self._voltage_violations = WorstViolations(limits.max_violations, task.min_voltage_excess_percent)

        def check_of(side: OneSidedLimits, worst: WorstViolations) -> LimitCheck:
            return LimitCheck(side, task.cases, limits.snapshot, limits.margin, worst)

        self._thermal = check_of(limits.thermal, self._overloads)
        self._low_voltage = check_of(limits.low_voltage, self._voltage_violations)
        self._high_voltage = check_of(limits.high_voltage, self._voltage_violations)

    def check_intact(self) -> None:
        """Note the loadings, voltages and violations of the intact grid."""
        for check in (self._thermal, self._low_voltage, self._high_voltage):
            check.check_intact()

    def check_batch(self, results: BatchResults) -> None:
        """Check the valid lanes of one batch."""
        is_valid = results.is_valid
        if not is_valid.any():
            return
        # Per lane: the position of its case among those of the block.
        lane_case = self._case_order[np.searchsorted(self._cases, results.cases, sorter=self._case_order)]
        self._thermal.check_batch(results.flow_mva, lane_case, is_valid, results.rating_shares)
        self._low_voltage.check_batch(results.min_vm_pu, lane_case, is_valid, {})
        self._high_voltage.check_batch(results.max_vm_pu, lane_case, is_valid, {})

        findings = self._thermal.findings
        findings.unit_excesses.merge(results.unit_excesses, lane_case)
        findings.set_losses(lane_case[is_valid], NO_LOSSES)
        if results.losses is not None:
            for lane, loss in enumerate(results.losses):
                if is_valid[lane]:
                    self._note_loss(lane_case[lane], loss)

    def _note_loss(self, position: int, loss: OutageLoss) -> None:
        """Note what the case at `position` in the block disconnects, and the status that follows from it."""
        findings = self._thermal.findings
        findings.set_losses(position, (loss.load_mw, loss.generation_mw, loss.demand_mw, loss.demand_share))
        is_slack = False
        findings.unit_excesses.add(UnitLimit.LINK, loss.link_terminals, loss.link_mw, position, is_slack)
        findings.status[position] = loss.status
        if len(loss.new_slacks):
            self._new_slacks[int(self._cases[position])] = int(loss.new_slacks[0])

    def outcome(self) -> ACOutcome:
        """Return all that has been found so far."""
        return ACOutcome(
            cases=self._cases,
            thermal=self._thermal.findings,
            low_voltage=self._low_voltage.findings,
            high_voltage=self._high_voltage.findings,
            overloads=self._overloads.unsorted(),
            voltage_violations=self._voltage_violations.unsorted(),
            unsolved=self.unsolved,
            new_slacks=self._new_slacks,
        )


def screen_block(job: ACJob, task: ACTask) -> ACOutcome:
    """Solve and check the cases of one block. This is the one function that threads and Dask workers run."""
    checks = BlockChecks(job.limits, task)
    for outcome in BatchEvaluator(job.intact, job.outages, job.monitors).evaluate(task.cases):
        if isinstance(outcome, Unsolved):
            checks.unsolved.append(outcome)
        else:
            checks.check_batch(outcome)
    return checks.outcome()
