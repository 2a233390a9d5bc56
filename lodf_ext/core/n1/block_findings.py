"""What one block has found so far. Its cases and rows are numbered within the block."""

import numpy as np

from ..arrays import Floats, Ints
from ..machine.simd import LANES
from ..outages.cases import INTACT, Cases
from ..screening.findings import LOADING_TIE_PERCENT, Findings, Status
from ..screening.violations import Violations, WorstViolations
from .chunk_state import ChunkState
from .extremes import Extremes


class BlockFindings:
    """`names` and `snapshots` are the numbers by which violations go out."""

    def __init__(self, span: ChunkState, snapshots: Ints, cases: Cases, names: Ints, cap: int, floor: float) -> None:
        self._span, self._snapshots, self.cases, self._names = span, snapshots, cases, np.append(names, INTACT)
        self.findings = findings = Findings.blank(len(names), len(span.order))
        self.worst = WorstViolations(cap, floor)
        # A block of lanes may begin at any case.
        case_loading = np.concatenate([findings.case_loading, np.full(LANES, np.inf)])
        self.extremes = Extremes(
            np.full(span.rows.before.shape, -1.0), findings.row_loading, findings.row_cause, findings.row_count,
            case_loading, findings.case_count, findings.case_severity,
        )  # fmt: skip

    def note(self, case: Ints, row: Ints, time: Ints, flow: Floats) -> None:
        """Keep violations that are counted already. `flow` is that of all of a branch's circuits."""
        span, cells = self._span, row * len(self._snapshots) + time
        if not len(case):
            return
        limit = (span.limits.normal if case[0] == INTACT else span.limits.emergency).take(cells)
        loading = np.abs(flow) * span.rows.percent_per_mw.take(cells)
        if self.cases.events.remaining.any():
            remaining = self.cases.remaining_of(case, span.monitors.branch[row])
            flow, limit = flow * remaining, limit * remaining
        place = self._names[case], span.order[row], self._snapshots[time]
        self.worst.add(Violations(*place, span.rows.before.take(cells), flow, limit, loading))

    def add(self, cases: Ints, first_row: int, flows: Floats) -> None:
        """What the kernels do, for flows that are already worked out: cases x consecutive rows x snapshots."""
        if not flows.size:
            return
        seen, known, rows, size = (
            self.extremes,
            self._span.rows,
            slice(first_row, first_row + flows.shape[1]),
            np.abs(flows),
        )
        np.maximum(seen.record[rows], size.max(axis=0), out=seen.record[rows])
        loading = (size * known.percent_per_mw[rows]).max(axis=2)
        seen.case_loading[cases] = np.maximum(seen.case_loading[cases], loading.max(axis=1))
        higher = np.flatnonzero(loading.max(axis=0) > seen.row_loading[rows] + LOADING_TIE_PERCENT)
        seen.row_loading[first_row + higher] = loading[:, higher].max(axis=0)
        seen.row_cause[first_row + higher] = cases[loading[:, higher].argmax(axis=0)]

        over = np.nonzero(size > known.threshold[rows])
        case, row, time = cases[over[0]], first_row + over[1], over[2]
        np.add.at(seen.case_count, case, 1)
        np.add.at(seen.row_count, row, 1)
        np.add.at(seen.case_severity, case, (size[over] - known.tolerated[row, time]) * known.percent_per_mw[row, time])
        self.note(case, row, time, flows[over])

    def loading(self) -> Floats:
        """Rows x snapshots: the highest after any case."""
        record = self.extremes.record
        return np.where(record < 0, np.nan, record * self._span.rows.percent_per_mw)

    def finished(self) -> Findings:
        findings = self.findings
        findings.case_loading = np.where(findings.status == Status.SINGULAR, -1.0, self.extremes.case_loading[:-LANES])
        return findings
