"""The public call `transfer_capability` and its result: the largest extra transfer that overloads nothing.

This file reads the arguments and labels the answer. The search is in `core/n1/largest_transfer.py`.
"""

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
from ..inputs.contingencies import BASE
from ..inputs.study import read_study
from ..inputs.transfers import transfer_injections
from ..results import caveats
from ..results.summary import Report
from ..results.tables import STATUS_NAMES


@dataclass(frozen=True, repr=False)
class TransferResult(Report):
    """What `transfer_capability` found. Print it for a summary; `float(result)` gives `mw`.

    Attributes
    ----------
    mw
        The largest secure extra transfer. It is 0 if the grid is insecure already, and inf if nothing limits it.
    status
        "ok", "insecure" or "unlimited".
    branch
        The (element_type, element) that limits the transfer, or that is worst overloaded in an insecure grid. None if
        the transfer is unlimited.
    contingency
        The contingency under which that happens. The intact grid is "base".
    snapshot
        The snapshot in which that happens, or None if there are no snapshots.
    limit_mw
        The limit of `branch` there.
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
    _noted: tuple[Caveat, ...] = field(default=(), compare=False)  # the call's warnings, and the base case's caveats

    def __float__(self) -> float:
        return self.mw

    def _sentences(self) -> list[str]:
        """Return the printed summary: the answer, and then each caveat."""
        all_caveats: list[Caveat] = []
        if self.unrated:
            # The number of checked rows is not stored. Any number above 0 gives the same message.
            all_caveats += caveats.rating_caveats(checked=self.unrated, unrated=self.unrated)
        statuses = pd.Series("singular", pd.Index(self.singular, tupleize_cols=False), dtype=object)
        all_caveats += caveats.status_caveats(statuses)
        all_caveats += self._noted
        sentences = [self._answer(), *(caveat.message for caveat in all_caveats)]
        return [self._explained(sentence) for sentence in sentences]

    def _answer(self) -> str:
        """Say how much can be sent, and what limits it."""
        if self.branch is None:
            return "Unlimited: no rated branch limits the transfer."
        when = "in the intact grid" if self.contingency == BASE else f"without {self.contingency}"
        if self.snapshot is not None:
            when += f" in snapshot {self.snapshot}"
        limit = f"its {self.limit_mw:,.2f} MW {when}."
        if self.status == "insecure":
            return f"Insecure before any transfer: {name_of(*self.branch)} exceeds {limit}"
        return f"{self.mw:,.2f} MW more can be sent. Then {name_of(*self.branch)} reaches {limit}"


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
    """Find the most MW that can be sent from source to sink, on top of the base case, without an overload.

    That holds in every snapshot, in the intact grid and after each contingency. The slacks make up for any power that a
    contingency loses.

    Parameters
    ----------
    net
        A pandapower net, a PyPSA network, or a `Model` from `prepare` or `from_arrays`.
    source
        Where the power is injected: a bus, a list of buses with equal shares, or weights by bus.
    sink
        Where the power is taken out, in any of the same forms.
    contingencies
        A list, or a dict by name. Each item is one element, such as "line:3" or ("gen", 0), a `Split`, or a list of
        those that go out together. By default each branch in service, alone.
    monitored
        The branches, ideal couplers and `Interface` objects whose limits are checked. By default every branch, and the
        couplers that have a rating. In a list, `...` stands for that default.
    base
        The flows before any outage. "setpoints" solves the DC power flow of the set points. So does "auto", except that
        it takes the dispatch of an optimised PyPSA network. "results" takes the flows that are stored on the network,
        AC ones included. Or give the MW of every branch in service, as a Series or as snapshots x branches.
    snapshots
        The snapshots to study, as labels, a slice of labels or a mask. By default all of them.
    ratings
        MW by branch, or snapshots x branches, in place of the ratings of the branches that it names. 0 or inf means no
        limit. "RATE_B" or "RATE_C" takes that column of a MATPOWER case.
    emergency
        The limit after an outage. A number is a factor on the host's limit. Or give MW by branch, snapshots x branches,
        or "RATE_B" or "RATE_C" of a MATPOWER case.
    profiles
        Time series for a pandapower net, such as `{("load", "p_mw"): frame}`. Each frame is snapshots x elements.
    closures
        Branches out of service, open switches or `NewLine` candidates to close first. The network is not edited.
    single_circuit
        If True, an outaged branch of several parallel circuits loses only one of them, and its rating falls to match.
        By default it goes out whole.

    Returns
    -------
    TransferResult
        The MW, and the branch, contingency and snapshot that limit them.

    Raises
    ------
    InputError
        If source and sink are the same, the weights of either sum to zero, or another argument cannot be used.
    IslandingError
        If the transfer crosses between islands, one of its buses has no supply, or a closure would join two islands.
    UnknownElementError
        If a label names nothing in the network.
    NotANetworkError
        If `net` is neither a network of a supported host nor a `Model`.
    NetworkError
        If the intact grid has no DC power flow, as with a zero reactance, no slack or a NaN set point.
    UnsupportedError
        If the network or `profiles` holds something that is not modelled.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -50}, ratings=80)
    >>> round(lx.transfer_capability(grid, "A", "C").mw, 2)
    30.0
    """
    study = read_study(
        net,
        contingencies,
        monitored,
        base=base,
        snapshots=snapshots,
        profiles=profiles,
        ratings=ratings,
        emergency=emergency,
        closures=closures,
        single_circuit=single_circuit,
    )
    operation = study.operation
    case_names = study.contingencies.names

    # The MW at each bus per MW sent are the same in every topology, but each has its own islands to check them against.
    injections = [transfer_injections(topology.network, source, sink) for topology in operation.topologies]
    injection_per_mw = injections[0]
    if not injection_per_mw.any():
        raise InputError("Source and sink are the same, so nothing is sent. Give different buses.")

    # `findings` are those of the screening without any transfer.
    bound, findings = largest_transfer(
        operation.snapshot_groups(study.limit_rules),
        study.contingencies.cases,
        study.monitored_rows.monitors,
        injection_per_mw,
        study.contingencies.is_out_already,
    )
    n_unrated = int(findings.unrated.sum())
    singular_names = tuple(case_names[STATUS_NAMES[findings.status] == "singular"])
    noted = (*noted_caveats(), *caveats.base_case_caveats(operation))
    if bound is None:
        return TransferResult(
            mw=np.inf,
            status="unlimited",
            branch=None,
            contingency=None,
            snapshot=None,
            limit_mw=np.inf,
            unrated=n_unrated,
            singular=singular_names,
            _noted=noted,
        )._store_names(study.host, study.contingencies)
    # The bound is -inf where a limit is exceeded without any transfer.
    return TransferResult(
        mw=max(bound.transfer_mw, 0.0),
        status="ok" if bound.transfer_mw >= 0 else "insecure",
        branch=study.monitored_rows.labels[[bound.row]].tolist()[0],
        contingency=BASE if bound.case == INTACT else case_names[bound.case],
        snapshot=None if operation.snapshot_labels is None else operation.snapshot_labels[bound.snapshot],
        limit_mw=bound.limit_mw,
        unrated=n_unrated,
        singular=singular_names,
        _noted=noted,
    )._store_names(study.host, study.contingencies)
