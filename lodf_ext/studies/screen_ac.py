"""Contingency screening with the full AC power flow: overloads, voltages, and outages without a solution."""

from collections import Counter
from collections.abc import Mapping
from typing import Literal

import numpy as np

from ..aliases import (
    ContingencyList,
    DaskClient,
    Megawatts,
    MonitoredBranches,
    Network,
    PerUnit,
    SnapshotSelection,
    TimeSeries,
)
from ..calls import public_call
from ..core.screening.limits import MARGIN
from ..results import caveats
from ..results.ac import ACResult
from ..results.lost_load import check_max_lost_load
from ..results.progress import progress_bar
from ..results.tables import MAX_VIOLATIONS, check_cap, check_margin


@public_call
def screen_ac(
    net: Network,
    contingencies: ContingencyList = None,
    monitored: MonitoredBranches = None,
    *,
    base: Literal["auto", "setpoints", "results"] = "auto",
    snapshots: SnapshotSelection = None,
    ratings: Megawatts | None = None,
    emergency: Megawatts = 1.0,
    min_vm_pu: PerUnit = None,
    max_vm_pu: PerUnit = None,
    profiles: TimeSeries = None,
    single_circuit: bool = False,
    options: Mapping[str, object] | None = None,
    max_lost_load_mw: float | None = None,
    margin: float = MARGIN,
    max_violations: int | None = MAX_VIOLATIONS,
    progress: bool = True,
    client: DaskClient | None = None,
    attach: bool = True,
) -> ACResult:
    """Solve the AC power flow after every contingency, and find every overload and voltage violation.

    The arguments not listed here are those of `screen`. The intact grid is solved by the host, on a copy.

    Parameters
    ----------
    base
        "auto" starts from the dispatch of an optimised PyPSA network, and otherwise from the set points.
        "results" starts from the units' power in the stored results, such as the dispatch of a pandapower net.
    ratings
        MVA by branch, held against the apparent power at the worse end, in place of the host's own loading.
    min_vm_pu, max_vm_pu
        One limit for all buses, or limits by bus, in place of the buses' own.
    options
        Arguments for the host's power flow, such as `{"enforce_q_lims": True}` for `runpp`.

    Returns
    -------
    ACResult
        The `verdict` and its `caveats`, and the tables `violations`, `voltage_violations`, `branches`, `buses` and
        `contingencies`.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> import pandapower.networks
    >>> result = lx.screen_ac(pandapower.networks.case6ww(), min_vm_pu=0.95)
    >>> result.secure, int(result.buses["min_vm_pu"].idxmin()), result.buses.loc[5, "min_cause"]
    (False, 5, 'line:8')
    """
    # Importing the package does without the AC engine.
    from ..core.ac.screening import Screening
    from ..inputs.ac_states import ACStudy
    from ..results.ac_tables import ac_tables

    cap = check_cap(max_violations)
    margin = check_margin(margin)
    most_lost = check_max_lost_load(max_lost_load_mw)
    study = ACStudy(
        net, contingencies, monitored, base=base, snapshots=snapshots, profiles=profiles, single_circuit=single_circuit,
        options=options, ratings=ratings, emergency=emergency, min_vm_pu=min_vm_pu, max_vm_pu=max_vm_pu,
    )  # fmt: skip
    listed, monitored_rows, operation = study.listed, study.monitored_rows, study.operation
    found = Screening(len(listed.names), len(monitored_rows.labels), len(study.host.buses), margin=margin, cap=cap)
    solved = np.flatnonzero(~listed.idle)
    with progress_bar(len(solved) * len(operation), "outages", wanted=progress) as advance:
        for state in study.states():
            found.run(state, solved, client, advance)

    doubts = [
        *caveats.of_host_errors({listed.names[case]: error for case, error in found.host_errors.items()}),
        *caveats.of_units(found.thermal.unit_excesses, study.host, listed.names.__getitem__),
    ]
    result = ACResult(
        **ac_tables(found, listed, monitored_rows.labels, study.host.buses, operation.index, most_lost),
        violation_count=found.thermal.violation_count,
        voltage_violation_count=found.low.violation_count + found.high.violation_count,
        base=operation.base_name,
        unrated=int(found.thermal.unrated.sum()),
        unchecked=monitored_rows.labels[found.unchecked],
        solved_by_host=len(found.by_host),
        _checked=found.thermal.checked,
        _buses_checked=int((found.low.rated | found.high.rated).sum()),
        _snapshots=len(operation),
        _host_reasons=dict(Counter(found.by_host.values())),
        _notes=tuple(study.notes),
        _without_voltage_limits=study.host.buses[~(found.low.rated | found.high.rated)].tolist(),
    )._concluded(operation, listed, doubts, lost_slack_remedy=study.solver_type.lost_slack_remedy)
    if attach and not study.prepared.frozen:
        tables = {name: getattr(result, name) for name in ("violations", "voltage_violations", "contingencies")}
        study.solver_type.attach(net, tables, result.branches, result.buses)
    return result
