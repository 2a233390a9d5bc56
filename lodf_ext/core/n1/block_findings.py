"""What one block of a DC screening has found so far. `block.py` fills it, and so does N-2 screening.

Cases, monitored rows and snapshots are numbered within the block: cases from 0, rows as `ChunkState` orders them, and
snapshots by their position in the chunk. Only the violations that are kept carry the study's numbers.

A branch that loses some of its parallel circuits is entered with the flow that all circuits would carry at the same
loading. It can then be compared with the whole branch's limit, like any other.
"""

import numpy as np

from ..arrays import Floats, Ints
from ..machine.simd import LANES
from ..outages.cases import INTACT, Cases
from ..screening.buffer import ViolationBuffer
from ..screening.findings import LOADING_TIE_PERCENT, Findings, Status
from ..screening.violations import Violations, WorstViolations
from .chunk_state import ChunkState
from .tally import RunningMaxima, Tally


class BlockFindings:
    """The findings, the running maxima and the worst violations of one block.

    - `chunk` has the base case and the limits of the block's snapshots, and `snapshots` the study's number for each.
    - `cases` are the block's cases, and `case_numbers` has the study's number for each.
    - `max_violations` is how many of the worst violations to keep.
    - `min_loading` is the loading in percent below which a violation is counted, but not kept.
    """

    def __init__(
        self,
        chunk: ChunkState,
        snapshots: Ints,
        cases: Cases,
        case_numbers: Ints,
        max_violations: int,
        min_loading: float,
    ) -> None:
        self._chunk = chunk
        self._snapshot_numbers = snapshots
        self._case_numbers = np.append(case_numbers, INTACT)  # INTACT is -1, so as an index it gives itself
        self._lane_flows = np.empty(LANES)
        self.cases = cases
        self.findings = Findings.blank(len(case_numbers), len(chunk.row_numbers))
        self.worst_violations = WorstViolations(max_violations, min_loading)
        # Most of these are the findings' own arrays, so that the kernels write straight into those.
        self.maxima = RunningMaxima(
            max_flow_mw=np.full(chunk.rows.base_mw.shape, -1.0),
            row_loading=self.findings.row_loading,
            row_cause=self.findings.row_cause,
            row_violations=self.findings.row_violations,
            # A padded copy, since a vector of 16 cases may begin at any case.
            case_loading=np.concatenate([self.findings.case_loading, np.full(LANES, np.inf)]),
            case_violations=self.findings.case_violations,
            case_severity=self.findings.case_severity,
        )

    def tally(self, buffer: ViolationBuffer) -> Tally:
        """Return what a kernel needs to enter flows into this block. It leaves the violations in `buffer`."""
        return Tally(
            rows=self._chunk.rows,
            maxima=self.maxima,
            buffer=buffer,
            min_listed_loading=self.worst_violations.min_loading,
            lane_flows=self._lane_flows,
        )

    def enter_base_case(self) -> None:
        """Enter the loadings and the overloads of the intact grid, and its units that are beyond a limit."""
        chunk = self._chunk
        row, snapshot = np.nonzero(chunk.overloaded_in_base_case)
        self.findings.intact_violations = len(row)
        self.findings.unit_excesses = chunk.balance.intact_excesses()
        self.findings.intact_loading = (np.abs(chunk.rows.base_mw) * chunk.rows.percent_per_mw).max(axis=1)
        self.keep_violations(np.full(len(row), INTACT), row, snapshot, chunk.rows.base_mw[row, snapshot])

    def enter_flows(self, cases: Ints, first_row: int, flows_mw: Floats) -> None:
        """Raise the maxima, and count and keep the violations, for flows that were found outside the kernels.

        `flows_mw` is `cases` x rows x snapshots, for consecutive rows from `first_row` on.
        """
        if not flows_mw.size:
            return
        maxima = self.maxima
        monitored = self._chunk.rows
        rows = slice(first_row, first_row + flows_mw.shape[1])
        abs_flows = np.abs(flows_mw)

        np.maximum(maxima.max_flow_mw[rows], abs_flows.max(axis=0), out=maxima.max_flow_mw[rows])
        loading = (abs_flows * monitored.percent_per_mw[rows]).max(axis=2)  # cases x rows
        maxima.case_loading[cases] = np.maximum(maxima.case_loading[cases], loading.max(axis=1))
        raised = np.flatnonzero(loading.max(axis=0) > maxima.row_loading[rows] + LOADING_TIE_PERCENT)
        maxima.row_loading[first_row + raised] = loading[:, raised].max(axis=0)
        maxima.row_cause[first_row + raised] = cases[loading[:, raised].argmax(axis=0)]

        violating = np.nonzero(abs_flows > monitored.threshold_mw[rows])
        case_index, row_index, snapshot = violating
        case = cases[case_index]
        row = first_row + row_index
        excess_mw = abs_flows[violating] - monitored.tolerated_mw[row, snapshot]
        np.add.at(maxima.case_violations, case, 1)
        np.add.at(maxima.row_violations, row, 1)
        np.add.at(maxima.case_severity, case, excess_mw * monitored.percent_per_mw[row, snapshot])
        self.keep_violations(case, row, snapshot, flows_mw[violating])

    def keep_violations(self, case: Ints, row: Ints, snapshot: Ints, flow_mw: Floats) -> None:
        """Add violations, which have been counted already, to the table of the worst.

        Each array has one entry per violation. Either all of them are of the base case, or none is.
        """
        if not len(case):
            return
        chunk = self._chunk
        flat_index = row * len(self._snapshot_numbers) + snapshot  # into the rows x snapshots arrays
        limit_mw = (chunk.limits.normal if case[0] == INTACT else chunk.limits.emergency).take(flat_index)
        loading = np.abs(flow_mw) * chunk.rows.percent_per_mw.take(flat_index)
        if self.cases.events.remaining.any():
            # Report the flow and the limit of the circuits that stay in service.
            share_in_service = self.cases.partial_outage_share(case, chunk.monitors.branch[row])
            flow_mw = flow_mw * share_in_service
            limit_mw = limit_mw * share_in_service
        violations = Violations(
            case=self._case_numbers[case],
            row=chunk.row_numbers[row],
            snapshot=self._snapshot_numbers[snapshot],
            base_flow=chunk.rows.base_mw.take(flat_index),
            flow=flow_mw,
            limit=limit_mw,
            loading=loading,
        )
        self.worst_violations.add(violations)

    def loading_by_snapshot(self) -> Floats:
        """Return rows x snapshots: the highest loading in percent after any case, or NaN where none was entered."""
        max_flow_mw = self.maxima.max_flow_mw
        return np.where(max_flow_mw < 0, np.nan, max_flow_mw * self._chunk.rows.percent_per_mw)

    def final_findings(self) -> Findings:
        """Return the findings, completed by each case's highest loading. That is -1 for a singular case."""
        findings = self.findings
        findings.case_loading = np.where(findings.status == Status.SINGULAR, -1.0, self.maxima.case_loading[:-LANES])
        return findings
