"""The subcommand `lodf-ext screen`, which runs `screen`, or with --ac `screen_ac`. `command.py` adds it."""

import argparse
from typing import Any

import pandas as pd

from ..aliases import HostNetwork
from ..errors import InputError
from ..results.ac import ACResult
from ..results.lost_load import violating_contingencies
from ..studies.screen import screen
from ..studies.screen_ac import screen_ac
from .shared_flags import (
    add_balance_flag,
    add_base_flag,
    add_contingency_flags,
    add_limit_flags,
    add_max_lost_load_flag,
    add_max_violations_flag,
    add_monitored_flag,
    add_single_circuit_flag,
    add_strict_flag,
    read_contingency_flags,
    read_limit_flags,
)
from .subcommand import CommandOutput, Subparsers, add_subcommand, verdict_exit_code


def add_screen_command(subparsers: Subparsers) -> None:
    parser = add_subcommand(
        subparsers,
        "screen",
        _run_screen,
        purpose="Find the overloads after each contingency.",
        table_description="the violations",
        has_report=True,
    )
    add_monitored_flag(parser)
    add_contingency_flags(parser)
    add_limit_flags(parser)
    add_base_flag(parser)
    add_balance_flag(parser)
    add_single_circuit_flag(parser)
    add_max_lost_load_flag(parser)
    add_max_violations_flag(parser)
    add_strict_flag(parser)
    parser.add_argument("--ac", action="store_true", help="solve each contingency in AC, and check voltages too")
    parser.add_argument(
        "--min-vm-pu", type=float, metavar="PU", help="with --ac: the lowest voltage allowed (default: each bus's own)"
    )
    parser.add_argument("--max-vm-pu", type=float, metavar="PU", help="with --ac: the highest")
    parser.add_argument(
        "--max-voltage-change-pu", type=float, metavar="PU", help="with --ac: how far an outage may move a voltage"
    )
    parser.add_argument("--enforce-q-lims", action="store_true", help="with --ac: keep to reactive limits (pandapower)")


def _run_screen(net: HostNetwork, args: argparse.Namespace) -> CommandOutput:
    return _run_ac(net, args) if args.ac else _run_dc(net, args)


def _run_dc(net: HostNetwork, args: argparse.Namespace) -> CommandOutput:
    voltage_limits = (args.min_vm_pu, args.max_vm_pu, args.max_voltage_change_pu)
    if args.enforce_q_lims or any(limit is not None for limit in voltage_limits):
        raise InputError("A DC power flow has no voltages or reactive power. Add --ac.")
    result = screen(net, balance=args.balance, **_common_arguments(net, args))
    return CommandOutput(
        result=result, table=result.violations, exit_code=verdict_exit_code(result, strict=args.strict)
    )


def _run_ac(net: HostNetwork, args: argparse.Namespace) -> CommandOutput:
    result = screen_ac(
        net,
        balance=args.balance,
        max_voltage_change_pu=args.max_voltage_change_pu,
        min_vm_pu=args.min_vm_pu,
        max_vm_pu=args.max_vm_pu,
        options={"enforce_q_lims": True} if args.enforce_q_lims else None,
        **_common_arguments(net, args),
    )
    return CommandOutput(
        result=result, table=_all_ac_findings(result), exit_code=verdict_exit_code(result, strict=args.strict)
    )


def _common_arguments(net: HostNetwork, args: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments that `screen` and `screen_ac` both take."""
    return {
        "contingencies": read_contingency_flags(net, args),
        "monitored": args.monitored,
        "base": args.base,
        "single_circuit": args.single_circuit,
        "max_lost_load_mw": args.max_lost_load_mw,
        "max_violations": args.max_violations,
        "attach": False,
        **read_limit_flags(net, args),
    }


def _all_ac_findings(result: ACResult) -> pd.DataFrame:
    """Return every violation and every unsolved contingency in one table, whose column `kind` tells them apart.

    A file without rows then means that nothing was found. A row is empty in the columns that belong to other kinds.
    """
    diverged = result.contingencies.query("status == 'diverged'").index.to_frame(index=False)
    # Labels are cast to objects, since pandas would turn integers into floats in a column with empty cells.
    tables_by_kind = {
        "diverged": diverged,
        "thermal": result.violations.astype({"element": object}),
        "voltage": result.voltage_violations.astype({"bus": object}),
        "lost_load": violating_contingencies(result.contingencies).index.to_frame(index=False),
        "host_failed": result.contingencies.query("status == 'host_failed'").index.to_frame(index=False),
    }
    columns = list(dict.fromkeys(["contingency", "kind", *result.violations, *result.voltage_violations]))
    tables = [table.assign(kind=kind) for kind, table in tables_by_kind.items() if len(table)]
    if not tables:
        tables = [diverged]  # `concat` needs a table, even an empty one
    return pd.concat(tables, ignore_index=True).reindex(columns=columns)
