"""Exhaustive N-2: the overloads that only a pair of outages causes."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..aliases import (
    BaseFlows,
    Closures,
    ContingencyList,
    DaskClient,
    Megawatts,
    MonitoredBranches,
    Network,
    SnapshotSelection,
    TimeSeries,
)
from ..calls import public_call
from ..core.machine.resources import available_memory
from ..core.n1.screen_outages import screen_outages
from ..core.n2.coupled_pairs import LostLoadCriterion
from ..core.n2.screen_pairs import screen_pairs
from ..core.screening.limits import MARGIN
from ..errors import InputError
from ..inputs.contingencies import read_cases
from ..inputs.model import prepared_network
from ..inputs.monitored import read_monitored, warn_of_coupler_loops
from ..inputs.operation import OperatingStates
from ..inputs.ratings import LimitRules
from ..results import caveats
from ..results.lost_load import check_max_lost_load
from ..results.overloads import Overloads
from ..results.progress import progress_bar
from ..results.summary import counted, split_notice, status_notice
from ..results.tables import MAX_VIOLATIONS, case_table, check_cap, violation_table
from ..results.verdict import Violated


@dataclass(frozen=True, repr=False, eq=False)
class N2Result(Overloads):
    """What `screen_n2` found. `violations`, `violation_count`, `capped`, `base` and `unrated` are as in `screen`.

    Attributes
    ----------
    pairs
        The pairs that stand in `violations`, split the grid or lose too much load only together, or are singular.
        Their loading, count and severity cover all of their new violations.
    pair_count
        How many pairs were checked.
    n1_violation_count
        The violations of the intact grid and of single outages, which `screen` lists.
    verdict, caveats, settings, secure
        As in `ScreenResult`. They cover the intact grid, single outages and pairs.
    """

    pairs: pd.DataFrame
    pair_count: int
    n1_violation_count: int
    _singles: pd.DataFrame | None = None  # like the `contingencies` of `screen`

    def _sentences(self) -> list[str]:
        return [
            f"Screened {counted(self.pair_count, 'pair')} {self._scope()}.",
            f"{counted(self.violation_count, 'new violation')}, "
            f"besides {self.n1_violation_count:,} that screen() reports.",
            *status_notice(self.pairs["status"], "Listed pairs"),
            *split_notice(self.pairs, self._names),
        ]

    def _limit_violations(self) -> list[Violated]:
        return [Violated(self.violation_count + self.n1_violation_count, "overload")]

    def _contingency_table(self) -> pd.DataFrame:
        tables = [table for table in (self._singles, self.pairs) if table is not None and len(table)]
        return pd.concat(tables) if len(tables) > 1 else tables[0] if tables else self.pairs


@public_call
def screen_n2(
    net: Network,
    outages: ContingencyList = None,
    monitored: MonitoredBranches = None,
    *,
    base: BaseFlows = "auto",
    snapshots: SnapshotSelection = None,
    ratings: Megawatts | None = None,
    emergency: Megawatts = 1.0,
    profiles: TimeSeries = None,
    closures: Closures = None,
    max_lost_load_mw: float | None = None,
    max_violations: int | None = MAX_VIOLATIONS,
    memory_gb: float = 2.0,
    progress: bool = True,
    client: DaskClient | None = None,
    attach: bool = True,
) -> N2Result:
    """Check every pair of outages, and report the overloads that neither causes alone.

    The other arguments are as in `screen`.

    Parameters
    ----------
    outages
        The branches to pair up; by default each one in service.
    memory_gb
        The working memory of all threads or workers together, beside the network and the result.

    Returns
    -------
    N2Result
        The `verdict` and its `caveats`, and the tables `violations` and `pairs`.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> circuits = lx.from_arrays(["A"] * 3, ["B"] * 3, [1, 1, 1], slack="A", injections={"B": -90}, ratings=80)
    >>> result = lx.screen_n2(circuits)
    >>> result.n1_violation_count, result.violation_count
    (0, 3)
    """
    cap = check_cap(max_violations)
    most_lost = check_max_lost_load(max_lost_load_mw)
    if not (isinstance(memory_gb, Real) and memory_gb > 0):
        raise InputError(f"memory_gb must be a positive number of GB, not {memory_gb!r}.")
    prepared = prepared_network(net)
    operation = OperatingStates(prepared, base, "host", snapshots, profiles, closures)
    listed, monitored_rows = (
        read_cases(operation.host, outages),
        read_monitored(operation.host, monitored, distinct=True, couplers=True),
    )
    warn_of_coupler_loops(operation.host, monitored_rows)
    groups = operation.groups(
        LimitRules(operation.host, monitored_rows, ratings, emergency, operation.index), unit_ranges=True
    )
    solved = int((~listed.idle).sum())
    pair_count = solved * (solved - 1) // 2
    memory = float(memory_gb) * 1e9 if client is not None else min(float(memory_gb) * 1e9, 0.8 * available_memory())

    with progress_bar(pair_count * len(operation), "pairs", wanted=progress) as advance:
        n1 = screen_outages(
            groups, listed.cases, monitored_rows.monitors, skipped=listed.idle, margin=MARGIN, cap=0, client=client
        )[0]
        criterion = LostLoadCriterion(most_lost, n1.loses_too_much(most_lost))
        keys, findings, found, count = screen_pairs(
            groups, listed.cases, monitored_rows.monitors, skipped=listed.idle, cap=cap, memory=memory, criterion=criterion,
            client=client, advance=advance,
        )  # fmt: skip

    singles = listed.names.astype(str).to_numpy(dtype=object)

    def name_of_pair(key: Any) -> Any:
        first, second = np.divmod(key, max(len(singles), 1))
        return singles[first] + "+" + singles[second]

    names = pd.Index(name_of_pair(keys), name="contingency")
    # A pair's key follows the numbers of the single outages.
    excesses = n1.unit_excesses
    excesses.merge(findings.unit_excesses.shifted(len(singles)))
    doubts = caveats.of_units(
        excesses,
        operation.host,
        lambda case: singles[case] if case < len(singles) else name_of_pair(case - len(singles)),
    )
    found = found._replace(case=np.searchsorted(keys, found.case))
    result = N2Result(
        violations=violation_table(found, names, monitored_rows.labels, operation.index),
        violation_count=count,
        base=operation.base_name,
        unrated=int(n1.unrated.sum()),
        _checked=n1.checked,
        _snapshots=len(operation),
        undetermined=n1.undetermined,
        pairs=case_table(findings, names, max_lost_load_mw=most_lost),
        pair_count=pair_count,
        n1_violation_count=n1.violation_count,
        _singles=case_table(n1, listed.names, listed.idle, most_lost),
    )._concluded(operation, listed, doubts)
    if attach and not prepared.frozen:
        prepared.host.attach_study({"violations": result.violations, "contingencies": result.pairs})
    return result
