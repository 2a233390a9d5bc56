"""The final check of a dispatch. Once it is written, the network is read afresh and screened, as `screen` would do it.

This catches whatever the host's model, or a user's addition to it, does that the security constraints know nothing of.
`conclusion.py` calls it before it reports a dispatch as optimal. The skipped contingencies are screened here too, for
their caveat.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...calls import collecting_caveats, silenced
from ...core.arrays import Ints
from ...core.dispatch.problem import DispatchTopology, Screened
from ...core.network.grid import Conditions
from ...core.outages.cases import INTACT
from ...core.screening.findings import Findings
from ...core.screening.limits import Limits
from ...core.screening.violations import Violations
from ...inputs.model import PreparedNetwork
from ...inputs.operation import OperatingStates, Topology
from .study import DispatchStudy


class CrossCheck(NamedTuple):
    """What screening the written dispatch has found."""

    overloads: Violations  # of the intact grid, and of the secured cases that need no corrective moves
    overload_count: int  # the exact number of those, also if `overloads` holds only the worst
    secured: Findings  # of the intact grid and all secured cases, before any corrective moves
    skipped: Findings  # of the skipped cases, with loadings only on the rows that have a limit after an outage


def cross_check(study: DispatchStudy, balance: Any, corrected_cases: Ints) -> CrossCheck:
    """Screen the dispatch that is on the network, with the user's `balance`.

    The `corrected_cases` rely on corrective moves, which a screening does not make. So their overloads do not count.
    """
    secured_parts = []
    skipped_parts = []
    # The state is the one that we have just written, so warnings and caveats on reading it are dropped.
    with silenced(), collecting_caveats():
        dispatched = PreparedNetwork(study.operation.host.reread(), frozen=False)
        operation = OperatingStates(
            dispatched, base=study.optimiser.result_base, balance=balance, snapshots=study.operation.snapshot_labels
        )
        for number, topology in enumerate(operation.topologies):
            to_screen = DispatchTopology(snapshots=topology.snapshots, system=topology.network.system)
            read = partial(_read_chunk, study, operation, topology)
            is_not_secured = study.is_not_secured(number)
            secured_parts.append(study.screen(to_screen, read, left_out=is_not_secured))
            if study.skipped[number]:
                is_skipped = is_not_secured & ~study.listed.is_out_already
                read_limited = partial(read, only_limited_rows=True)
                skipped_parts.append(study.screen(to_screen, read_limited, left_out=~is_skipped))

    secured = _merged_findings(study, secured_parts)
    violations = Violations.joined([part.violations for part in secured_parts])
    distinct_corrected = np.unique(corrected_cases[corrected_cases != INTACT])
    return CrossCheck(
        overloads=violations.take(~np.isin(violations.case, corrected_cases)),
        overload_count=secured.violation_count - int(secured.case_violations[distinct_corrected].sum()),
        secured=secured,
        skipped=_merged_findings(study, skipped_parts),
    )


def _read_chunk(
    study: DispatchStudy,
    operation: OperatingStates,
    topology: Topology,
    snapshots: Ints,
    *,
    only_limited_rows: bool = False,
) -> tuple[Conditions, Limits]:
    """Return the dispatched state in some of the topology's snapshots, and the limits from the network's ratings.

    With `only_limited_rows`, a row that has no limit after an outage loses its rating too, and so reports no loading.
    """
    ratings = operation.host_of(topology).ratings(operation.times[snapshots])
    limits = study.limits_from(ratings, snapshots)
    if only_limited_rows:
        limits.rating[np.isinf(limits.emergency)] = np.inf
    return operation.conditions(topology, snapshots, unit_ranges=True), limits


def _merged_findings(study: DispatchStudy, parts: Sequence[Screened]) -> Findings:
    """Return the findings of several topologies as one. Each part covers all cases and all monitored rows."""
    all_cases = np.arange(len(study.listed.names))
    all_rows = np.arange(len(study.monitored_rows.labels))
    merged = Findings.blank(len(all_cases), len(all_rows))
    for part in parts:
        merged.merge(part.findings, all_cases, all_rows)
        merged.rated |= part.findings.rated
        merged.unrated |= part.findings.unrated
    return merged
