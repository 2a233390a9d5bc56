"""One block of an AC screening: some cases, in one snapshot."""

from typing import NamedTuple

import numpy as np

from ..arrays import Ints
from ..screening.findings import Findings, Status
from ..screening.supply import UnitLimit
from ..screening.violations import Violations, WorstViolations
from .equations import Equations
from .meters import ACMeters
from .readings import ACCases, Reader, Readings
from .tally import OneSidedLimits, Tally


class Checks(NamedTuple):
    """What one snapshot's readings are held to."""

    bounds: tuple[OneSidedLimits, OneSidedLimits, OneSidedLimits]  # loadings, low voltages, high voltages
    snapshot: int
    margin: float
    cap: int


class ACJob(NamedTuple):
    """What every block of a snapshot needs; it travels to each worker once."""

    equations: Equations
    outages: ACCases
    meters: ACMeters
    checks: Checks


class ACTask(NamedTuple):
    cases: Ints
    floors: tuple[float, float]  # the least loading and voltage excess that can still get into the tables


class ACOutcome(NamedTuple):
    cases: Ints
    findings: list[Findings]  # as in `Checks.bounds`. The first holds the statuses and losses too.
    violations: list[Violations]  # thermal, and of voltages
    refused: dict[int, str]  # the cases that are left to the host, and why


class Block:
    """Collects readings into an outcome."""

    def __init__(self, checks: Checks, task: ACTask) -> None:
        self.cases, self.refused = task.cases, dict[int, str]()
        self._worst = thermal, voltage = [WorstViolations(checks.cap, floor) for floor in task.floors]
        self.tallies = [
            Tally(bounds, task.cases, checks.snapshot, checks.margin, worst)
            for bounds, worst in zip(checks.bounds, (thermal, voltage, voltage), strict=True)
        ]
        self._order = np.argsort(task.cases)

    def add(self, readings: Readings) -> None:
        self.refused |= {case: why for case, why in zip(readings.cases.tolist(), readings.refused, strict=True) if why}
        valid = np.array([why is None for why in readings.refused])
        if not valid.any():
            return
        numbers = self._order[np.searchsorted(self.cases, readings.cases, sorter=self._order)]
        thermal, low, high = self.tallies
        thermal.check(readings.sizes, numbers, valid, readings.shares)
        low.check(readings.lowest, numbers, valid, {})
        high.check(readings.highest, numbers, valid, {})
        found = thermal.findings
        found.unit_excesses.merge(readings.unit_excesses, numbers)
        found.set_losses(numbers[valid], (0.0, 0.0, 0.0, 0.0))
        for lane, loss in enumerate(readings.losses or ()):
            if valid[lane]:
                found.set_losses(numbers[lane], loss.amounts)
                found.unit_excesses.add(UnitLimit.LINK, *loss.links, numbers[lane], False)
                found.status[numbers[lane]] = Status.ISLANDING if loss.causes_islanding else Status.OK

    def outcome(self) -> ACOutcome:
        findings = [tally.findings for tally in self.tallies]
        return ACOutcome(self.cases, findings, [worst.kept() for worst in self._worst], self.refused)


def screen_block(job: ACJob, task: ACTask) -> ACOutcome:
    """The one function that threads and Dask workers run."""
    block = Block(job.checks, task)
    for readings in Reader(job.equations, job.outages, job.meters).read(task.cases):
        block.add(readings)
    return block.outcome()
