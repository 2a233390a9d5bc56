"""Transfer capability: the largest extra transfer that stays secure."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..adapters.parts import Label, name_of
from ..aliases import (
    BaseFlows,
    Buses,
    Closures,
    ContingencyList,
    Megawatts,
    MonitoredBranches,
    Network,
    SnapshotSelection,
    TimeSeries,
)
from ..calls import noted_caveats, public_call
from ..caveats import Caveat
from ..core.n1.largest_transfer import largest_transfer
from ..core.outages.cases import INTACT
from ..errors import InputError
from ..inputs.contingencies import BASE, read_cases
from ..inputs.model import prepared_network
from ..inputs.monitored import read_monitored, warn_of_coupler_loops
from ..inputs.operation import OperatingStates
from ..inputs.ratings import LimitRules
from ..inputs.transfers import transfer
from ..results import caveats
from ..results.summary import Report
from ..results.tables import STATUS_NAMES


@dataclass(frozen=True, repr=False)
class TransferResult(Report):
    """What `transfer_capability` found.

    Attributes
    ----------
    mw
        The largest secure extra transfer: 0 if the grid is insecure already, inf if nothing limits it.
    status
        "ok", "insecure" or "unlimited".
    branch, contingency, snapshot, limit_mw
        What binds, or the worst violation of an insecure grid. The intact grid is "base".
    unrated
        How many monitored branches in service have no rating.
    singular
        The contingencies that have no DC power flow, and so set no limit.
    """

    mw: float
    status: str
    branch: Label | None
    contingency: Hashable
    snapshot: Hashable
    limit_mw: float
    unrated: int
    singular: tuple[Hashable, ...]
    _noted: tuple[Caveat, ...] = field(default=(), compare=False)

    def __float__(self) -> float:
        return self.mw

    def _sentences(self) -> list[str]:
        if self.branch is None:
            lines = ["Unlimited: no rated branch limits the transfer."]
        else:
            where = "in the intact grid" if self.contingency == BASE else f"without {self.contingency}"
            where += "" if self.snapshot is None else f" in snapshot {self.snapshot}"
            limit = f"its {self.limit_mw:,.2f} MW {where}."
            if self.status == "insecure":
                lines = [f"Insecure before any transfer: {name_of(*self.branch)} exceeds {limit}"]
            else:
                lines = [f"{self.mw:,.2f} MW more can be sent. Then {name_of(*self.branch)} reaches {limit}"]
        doubts = [
            *(caveats.of_ratings(self.unrated, self.unrated) if self.unrated else ()),
            *caveats.of_statuses(pd.Series("singular", pd.Index(self.singular, tupleize_cols=False), dtype=object)),
            *self._noted,
        ]
        lines += [doubt.message for doubt in doubts]
        return list(map(self._explained, lines))


@public_call
def transfer_capability(
    net: Network,
    source: Buses,
    sink: Buses,
    contingencies: ContingencyList = None,
    monitored: MonitoredBranches = None,
    *,
    base: BaseFlows = "auto",
    snapshots: SnapshotSelection = None,
    ratings: Megawatts | None = None,
    emergency: Megawatts = 1.0,
    profiles: TimeSeries = None,
    closures: Closures = None,
    single_circuit: bool = False,
) -> TransferResult:
    """The most MW that can be sent from source to sink on top of the base, securely in every snapshot.

    `source` and `sink` are each a bus or weights by bus. The other arguments are as in `screen`.

    Returns
    -------
    TransferResult
        The MW, and the branch, contingency and snapshot that limit them.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -50}, ratings=80)
    >>> round(lx.transfer_capability(grid, "A", "C").mw, 2)
    30.0
    """
    operation = OperatingStates(prepared_network(net), base, "host", snapshots, profiles, closures)
    host = operation.host
    listed, monitored_rows = (
        read_cases(host, contingencies, single_circuit=single_circuit),
        read_monitored(host, monitored, distinct=True, couplers=True),
    )
    warn_of_coupler_loops(host, monitored_rows)
    rules = LimitRules(host, monitored_rows, ratings, emergency, operation.index)
    patterns = [transfer(topology.model, source, sink) for topology in operation.topologies]
    if not patterns[0].any():
        raise InputError("Source and sink are the same, so nothing is sent. Give different buses.")
    bound, findings = largest_transfer(
        operation.groups(rules), listed.cases, monitored_rows.monitors, patterns[0], listed.idle
    )
    unchecked = int(findings.unrated.sum()), tuple(listed.names[STATUS_NAMES[findings.status] == "singular"])
    noted = (*noted_caveats(), *caveats.of_operation(operation))
    if bound is None:
        return TransferResult(np.inf, "unlimited", None, None, None, np.inf, *unchecked, noted)
    return TransferResult(
        max(bound.mw, 0.0),
        "ok" if bound.mw >= 0 else "insecure",
        monitored_rows.labels[[bound.row]].tolist()[0],
        BASE if bound.case == INTACT else listed.names[bound.case],
        None if operation.index is None else operation.index[bound.snapshot],
        bound.limit,
        *unchecked,
        noted,
    )._name(host, listed)
