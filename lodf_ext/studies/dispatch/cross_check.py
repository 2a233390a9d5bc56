"""The last word on a dispatch: it is screened where it has been written, read afresh as `screen` reads it."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...calls import collecting, silenced
from ...core.arrays import Bools, Ints
from ...core.dispatch.problem import DispatchTopology
from ...core.network.grid import Conditions
from ...core.outages.cases import INTACT
from ...core.screening.findings import Findings
from ...core.screening.limits import Limits
from ...core.screening.violations import Violations
from ...inputs.model import PreparedNetwork
from ...inputs.operation import OperatingStates, Topology
from .study import DispatchStudy


class CrossCheck(NamedTuple):
    overloads: Violations  # of the intact grid, and of the secured cases that need no corrective moves
    overload_count: int
    secured: Findings
    skipped: Findings  # with loadings only on the rows that have a limit after an outage


def cross_check(study: DispatchStudy, balance: Any, corrected: Ints) -> CrossCheck:
    """This catches whatever the host's model, or a user's addition to it, does that the rows know nothing of.

    The `corrected` cases rely on moves, so their overloads do not count.
    """
    with silenced(), collecting():  # the state is the one that we have just written
        fresh = PreparedNetwork(study.operation.host.reread(), frozen=False)
        operation = OperatingStates(fresh, study.optimiser.result_base, balance, study.operation.index)

        def read(topology: Topology, only_limited: bool, columns: Ints) -> tuple[Conditions, Limits]:
            limits = study.limits_from(operation.host_of(topology).ratings(operation.times[columns]), columns)
            if only_limited:
                limits.rating[np.isinf(limits.emergency)] = np.inf
            return operation.conditions(topology, columns, unit_ranges=True), limits

        secured, skipped = [], []
        for number, topology in enumerate(operation.topologies):
            left_out: Bools = study.is_not_secured(number)
            solved = DispatchTopology(topology.columns, topology.model.system)
            secured.append(study.screen(solved, partial(read, topology, False), left_out))
            if study.skipped[number]:
                skipped.append(study.screen(solved, partial(read, topology, True), ~left_out | study.listed.idle))
    findings = _of_all_stages(study, secured)
    found = Violations.joined([violations for _, violations in secured])
    count = findings.violation_count - int(findings.case_count[np.unique(corrected[corrected != INTACT])].sum())
    return CrossCheck(found.take(~np.isin(found.case, corrected)), count, findings, _of_all_stages(study, skipped))


def _of_all_stages(study: DispatchStudy, parts: Sequence[tuple[Findings, Violations]]) -> Findings:
    cases, rows = np.arange(len(study.listed.names)), np.arange(len(study.monitored_rows.labels))
    whole = Findings.blank(len(cases), len(rows))
    for findings, _ in parts:
        whole.merge(findings, cases, rows)
        whole.rated |= findings.rated
        whole.unrated |= findings.unrated
    return whole
