"""lodf-ext screen"""

import argparse
from typing import Any

import pandas as pd

from ..aliases import HostNetwork
from ..errors import InputError
from ..results.ac import ACResult
from ..results.lost_load import violating
from ..studies.screen import screen
from ..studies.screen_ac import screen_ac
from . import subcommand as shared
from .subcommand import Outcome


def register(commands: Any) -> None:
    add = shared.subcommand(
        commands, "screen", _run, "Find the overloads after each contingency.", "the violations", page=True
    )
    shared.add_monitored(add)
    shared.add_contingencies(add)
    shared.add_limits(add)
    shared.add_base(add)
    shared.add_balance(add)
    shared.add_single_circuit(add)
    shared.add_max_lost_load(add)
    shared.add_max_violations(add)
    shared.add_strict(add)
    add("--ac", action="store_true", help="solve each contingency in AC, and check voltages too")
    add("--min-vm-pu", type=float, metavar="PU", help="with --ac: the lowest voltage allowed (default: each bus's own)")
    add("--max-vm-pu", type=float, metavar="PU", help="with --ac: the highest")
    add("--enforce-q-lims", action="store_true", help="with --ac: keep to reactive limits (pandapower)")


def _run(net: HostNetwork, given: argparse.Namespace) -> Outcome:
    if given.ac and given.balance != "host":
        raise InputError("With --ac the host's slacks make up for lost power. Leave --balance out.")
    if not given.ac and (given.enforce_q_lims or given.min_vm_pu is not None or given.max_vm_pu is not None):
        raise InputError("A DC power flow has no voltages or reactive power. Add --ac.")
    arguments = {
        "contingencies": shared.contingencies_of(net, given),
        "monitored": given.monitored,
        "base": given.base,
        "single_circuit": given.single_circuit,
        "max_lost_load_mw": given.max_lost_load_mw,
        "max_violations": given.max_violations,
        "attach": False,
        **shared.limits_of(net, given),
    }
    if not given.ac:
        result = screen(net, balance=given.balance, **arguments)
        return result, result.violations, shared.exit_code(result, given)
    options = {"enforce_q_lims": True} if given.enforce_q_lims else None
    found = screen_ac(net, min_vm_pu=given.min_vm_pu, max_vm_pu=given.max_vm_pu, options=options, **arguments)
    return found, _all_faults(found), shared.exit_code(found, given)


def _all_faults(result: ACResult) -> pd.DataFrame:
    """One table, so that a file without rows means that nothing was found."""
    diverged = result.contingencies.query("status == 'diverged'").index.to_frame(index=False)
    # Labels would turn into floats beside the gaps.
    parts = {
        "diverged": diverged,
        "thermal": result.violations.astype({"element": object}),
        "voltage": result.voltage_violations.astype({"bus": object}),
        "lost_load": violating(result.contingencies).index.to_frame(index=False),
        "host_failed": result.contingencies.query("status == 'host_failed'").index.to_frame(index=False),
    }
    columns = list(dict.fromkeys(["contingency", "kind", *result.violations, *result.voltage_violations]))
    filled = [part.assign(kind=kind) for kind, part in parts.items() if len(part)]
    return pd.concat(filled or [diverged], ignore_index=True).reindex(columns=columns)
