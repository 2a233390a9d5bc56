"""One block of an AC screening: some cases in one snapshot, solved and checked against their limits.

`screening` runs `screen_block` on threads or Dask workers, and merges the outcomes. It also uses `BlockChecks` itself,
for the intact grid and for the cases that the host solves.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Ints
from ..screening.findings import NO_LOSSES, Findings, Status
from ..screening.supply import UnitLimit
from ..screening.violations import Violations, WorstViolations
from .batches import BatchEvaluator, BatchResults
from .cases import ACCases
from .equations import Equations
from .limit_check import LimitCheck, OneSidedLimits
from .lost_load import OutageLoss
from .monitors import ACMonitors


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

    equations: Equations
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
    left_to_host: dict[int, str]  # by case: why the host has to solve it


class BlockChecks:
    """Checks the results of a block's batches against all limits, and gathers them into an `ACOutcome`."""

    def __init__(self, limits: SnapshotLimits, task: ACTask) -> None:
        self._cases = task.cases
        self._case_order = np.argsort(task.cases)
        self._left_to_host: dict[int, str] = {}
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
        """Check the valid lanes of one batch, and note the cases of the other lanes for the host."""
        reasons = zip(results.cases.tolist(), results.host_reasons, strict=True)
        self._left_to_host |= {case: reason for case, reason in reasons if reason}
        is_valid = np.array([reason is None for reason in results.host_reasons])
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
        findings.status[position] = Status.ISLANDING if loss.causes_islanding else Status.OK

    def outcome(self) -> ACOutcome:
        """Return all that has been found so far."""
        return ACOutcome(
            cases=self._cases,
            thermal=self._thermal.findings,
            low_voltage=self._low_voltage.findings,
            high_voltage=self._high_voltage.findings,
            overloads=self._overloads.unsorted(),
            voltage_violations=self._voltage_violations.unsorted(),
            left_to_host=self._left_to_host,
        )


def screen_block(job: ACJob, task: ACTask) -> ACOutcome:
    """Solve and check the cases of one block. This is the one function that threads and Dask workers run."""
    checks = BlockChecks(job.limits, task)
    for results in BatchEvaluator(job.equations, job.outages, job.monitors).evaluate(task.cases):
        checks.check_batch(results)
    return checks.outcome()
