"""The public call `screen_ac`: contingency screening with the full AC power flow.

`inputs/ac_states.py` reads the arguments and has the host solve the intact grid in each snapshot. `core/ac/` solves the
outages from there, and `results/ac_tables.py` labels what it finds.
"""

from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from ..aliases import (
    Balance,
    Closures,
    ContingencyList,
    DaskClient,
    Megawatts,
    MonitoredBranches,
    Network,
    PandasData,
    PerUnit,
    SnapshotSelection,
    TimeSeries,
)
from ..calls import public_call
from ..core.screening.limits import DEFAULT_MARGIN
from ..results import caveats
from ..results.ac import ACResult
from ..results.progress import progress_bar
from ..results.screening_options import check_screening_options
from ..results.tables import MAX_VIOLATIONS

# The AC modules are imported inside the functions, so that importing the package does not load them.
if TYPE_CHECKING:
    from ..core.ac.screening import Screening
    from ..inputs.ac_states import ACStudy


@public_call
def screen_ac(
    net: Network,
    contingencies: ContingencyList = None,
    monitored: MonitoredBranches = None,
    *,
    base: Literal["auto", "setpoints", "results"] = "auto",
    balance: Balance = "host",
    snapshots: SnapshotSelection = None,
    ratings: Megawatts | None = None,
    emergency: Megawatts = 1.0,
    min_vm_pu: PerUnit = None,
    max_vm_pu: PerUnit = None,
    max_voltage_change_pu: PerUnit = None,
    q_limits: PandasData | None = None,
    profiles: TimeSeries = None,
    closures: Closures = None,
    single_circuit: bool = False,
    options: Mapping[str, object] | None = None,
    max_lost_load_mw: float | None = None,
    margin: float = DEFAULT_MARGIN,
    max_violations: int | None = MAX_VIOLATIONS,
    progress: bool = True,
    client: DaskClient | None = None,
    attach: bool = True,
) -> ACResult:
    """Solve the AC power flow after every contingency, and find every overload and voltage violation.

    The intact grid is solved by the host, on a copy.

    Parameters
    ----------
    net
        A pandapower net, a PyPSA network, or a `Model` that `prepare` has made of one.
    contingencies
        A list, or a dict by name. Each item is one element, such as "line:3" or ("gen", 0), a `Split`, or a list of
        those that go out together. By default each branch in service, alone.
    monitored
        The branches and `Interface` objects whose limits are checked. By default every branch, for which `...` stands
        in a list. That includes the rated ideal couplers. Voltages are checked whatever is monitored.
    base
        Where the units' power comes from. "auto" takes the dispatch of an optimised PyPSA network, and otherwise the
        set points, which "setpoints" always takes. "results" takes the power in the stored results, such as the
        dispatch of a pandapower net.
    balance
        Who makes up for the power that an outage loses. With "host" the slacks do. With "capacity", or weights by
        generator, the surviving units of the largest island share it within their limits, and one of them replaces a
        lost slack.
    snapshots
        The snapshots to study, as labels, a slice of labels or a mask. By default all of them.
    ratings
        MVA by branch, or snapshots x branches. For the branches that it names, the apparent power at the worse end is
        held against this, in place of the host's own loading. "RATE_B" or "RATE_C" takes that column of a MATPOWER
        case.
    emergency
        The limit after an outage. A number is a factor on the host's limit. Or give MVA by branch, snapshots x
        branches, or "RATE_B" or "RATE_C" of a MATPOWER case.
    min_vm_pu
        The lowest allowed voltage in per unit, in place of the buses' own: one limit for all, or limits by bus.
    max_vm_pu
        The highest allowed voltage, in the same forms.
    max_voltage_change_pu
        How far an outage may move a voltage from its intact value, up or down, in the same forms. More than that is a
        voltage violation.
    q_limits
        Reactive limits to enforce: a DataFrame by generator, with the columns `min_q_mvar` and `max_q_mvar`. Where it
        has no figure, a pandapower gen keeps its own limit, which is then enforced too.
    profiles
        Time series for a pandapower net, such as `{("load", "p_mw"): frame}`. Each frame is snapshots x elements.
    closures
        Branches out of service, open switches or `NewLine` candidates to close first. The network is not edited.
    single_circuit
        If True, an outaged branch of several parallel circuits loses only one of them, and its rating falls to match.
        By default it goes out whole.
    options
        Arguments for the host's power flow, such as `{"enforce_q_lims": True}` for `runpp`.
    max_lost_load_mw
        A contingency that loses more load than this is a violation. One that loses more than half of the load always
        is.
    margin
        An overload of the intact grid counts again under a contingency only if it grows by more than this share of its
        limit.
    max_violations
        The tables `violations` and `voltage_violations` each keep this many of their worst rows. None keeps all. The
        counts stay exact.
    progress
        Whether to show a progress bar, in a terminal or notebook, once the run has taken two seconds.
    client
        A Dask `distributed.Client` to run on, in place of this machine's threads. The result is the same.
    attach
        Whether to put the tables on the network too. A `Model` never gets them.

    Returns
    -------
    ACResult
        The `verdict` and its `caveats`, and the tables `violations`, `voltage_violations`, `branches`, `buses`,
        `contingencies` and `mismatches`.

    Raises
    ------
    InputError
        If an argument cannot be used, such as flows for `base`, or an option that the host's power flow does not know.
    UnknownElementError
        If a label names nothing in the network.
    IslandingError
        If one of the `closures` would join two islands.
    NotANetworkError
        If `net` is neither a network of a supported host nor a `Model`.
    NetworkError
        If the network cannot be read, or the host's power flow of the intact grid fails or does not converge. A
        contingency that does not converge gets the status "diverged" instead.
    UnsupportedError
        If the model comes from `from_arrays`, or the network or `profiles` holds something that is not modelled.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> import pandapower.networks
    >>> result = lx.screen_ac(pandapower.networks.case6ww(), min_vm_pu=0.95)
    >>> result.secure, int(result.buses["min_vm_pu"].idxmin()), result.buses.loc[5, "min_cause"]
    (False, 5, 'line:8')
    """
    from ..core.ac.screening import Screening
    from ..inputs.ac_states import ACStudy

    checked = check_screening_options(max_violations=max_violations, margin=margin, max_lost_load_mw=max_lost_load_mw)
    study = ACStudy(
        net,
        contingencies,
        monitored,
        base=base,
        snapshots=snapshots,
        profiles=profiles,
        single_circuit=single_circuit,
        options=options,
        balance=balance,
        closures=closures,
        q_limits=q_limits,
        ratings=ratings,
        emergency=emergency,
        min_vm_pu=min_vm_pu,
        max_vm_pu=max_vm_pu,
        max_voltage_change_pu=max_voltage_change_pu,
    )
    n_cases = len(study.contingencies.names)
    n_rows = len(study.monitored_rows.labels)
    n_buses = len(study.host.buses)
    screening = Screening(n_cases, n_rows, n_buses, margin=checked.margin, max_violations=checked.max_violations)
    cases_to_solve = np.flatnonzero(~study.contingencies.is_out_already)
    with progress_bar(len(cases_to_solve) * len(study.operation), "outages", wanted=progress) as advance:
        for base_case in study.base_cases():
            screening.run(base_case, cases_to_solve, client, advance)

    result = _result(study, screening, checked.max_lost_load_mw)
    if study.inputs.will_attach(wanted=attach):
        tables = {
            "violations": result.violations,
            "voltage_violations": result.voltage_violations,
            "contingencies": result.contingencies,
        }
        study.solver_type.attach(net, tables, result.branches, result.buses)
    return result


def _result(study: "ACStudy", screening: "Screening", max_lost_load_mw: float) -> ACResult:
    """Return the labelled tables, the counts and the caveats of a screening that has run through all snapshots."""
    from ..results.ac_tables import ac_tables, add_criterion_column, mismatch_table

    operation = study.operation
    case_names = study.contingencies.names
    row_labels = study.monitored_rows.labels
    buses = study.host.buses
    thermal = screening.thermal
    has_voltage_limit = screening.low_voltage.rated | screening.high_voltage.rated  # per bus
    own_caveats = [
        *caveats.host_error_caveats({case_names[case]: error for case, error in sorted(screening.host_errors.items())}),
        *caveats.unit_limit_caveats(
            thermal.unit_excesses,
            study.host,
            case_names.__getitem__,
            limits_are_enforced=study.enforces_reactive_limits,
        ),
        *caveats.new_slack_caveats(screening.new_slacks, study.host, case_names.__getitem__),
    ]
    has_change_limit = np.isfinite(study.max_voltage_change_pu)
    tables = ac_tables(screening, study.contingencies, row_labels, buses, operation.snapshot_labels, max_lost_load_mw)
    if has_change_limit.any():
        add_criterion_column(tables["voltage_violations"], pd.Series(study.max_voltage_change_pu, buses))
    return ACResult(
        **tables,
        violation_count=thermal.violation_count,
        voltage_violation_count=screening.low_voltage.violation_count + screening.high_voltage.violation_count,
        base=operation.base_name,
        unrated=int(thermal.unrated.sum()),
        unchecked=row_labels[screening.unchecked],
        solved_by_host=len(screening.host_reasons),
        _checked=thermal.n_checked_rows,
        _buses_checked=int(has_voltage_limit.sum()),
        _snapshots=len(operation),
        _host_reasons=dict(Counter(screening.host_reasons.values())),
        _notes=tuple(study.notes),
        _without_voltage_limits=buses[~has_voltage_limit].tolist(),
        _buses_with_change_limit_only=int((has_change_limit & ~has_voltage_limit).sum()),
        _mismatches=mismatch_table(screening.mismatches, case_names, buses, operation.snapshot_labels),
    )._concluded(
        operation,
        study.contingencies,
        own_caveats,
        lost_slack_remedy="" if operation.shared_loss else study.solver_type.lost_slack_remedy,
    )
