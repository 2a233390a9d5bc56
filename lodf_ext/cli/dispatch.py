"""The subcommand `lodf-ext dispatch`, which runs `secure_dispatch`. `command.py` adds it to the command."""

import argparse
from pathlib import Path

from ..aliases import HostNetwork
from ..files.writing import check_table_path
from ..studies.dispatch.result import set_point_rows
from ..studies.dispatch.secure_dispatch import secure_dispatch
from .shared_flags import (
    add_contingency_flags,
    add_limit_flags,
    add_monitored_flag,
    add_single_circuit_flag,
    add_strict_flag,
    read_contingency_flags,
    read_limit_flags,
)
from .subcommand import (
    CommandOutput,
    Subparsers,
    add_subcommand,
    refuse_to_overwrite,
    verdict_exit_code,
    write_result_table,
)


def add_dispatch_command(subparsers: Subparsers) -> None:
    parser = add_subcommand(
        subparsers,
        "dispatch",
        _run_dispatch,
        purpose="Find the cheapest dispatch that withstands each contingency.",
        table_description="the units' set points",
        has_report=True,
    )
    add_monitored_flag(parser)
    add_contingency_flags(parser)
    add_limit_flags(parser)
    add_strict_flag(parser)
    parser.add_argument(
        "--balance", choices=["host", "capacity"], help="who makes up for lost power (default: skip such outages)"
    )
    parser.add_argument("--corrective", type=float, metavar="MW", help="how far each unit may move after an outage")
    parser.add_argument(
        "--redispatch", type=float, metavar="PRICE", help="minimise the moves from the stored dispatch, at this price"
    )
    parser.add_argument("--penalty", type=float, metavar="PRICE", help="allow overloads, at this price per MW")
    add_single_circuit_flag(parser)
    parser.add_argument("--solver", metavar="NAME", help="for PyPSA (default: highs)")
    parser.add_argument(
        "--max-rounds", type=int, default=100, metavar="N", help="give up after this many solves (default: 100)"
    )
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="give up after this long")
    parser.add_argument(
        "--actions", metavar="FILE", help="write the corrective and redispatch moves as .csv, .xlsx or .parquet"
    )


def _run_dispatch(net: HostNetwork, args: argparse.Namespace) -> CommandOutput:
    """Solve the dispatch, and write the file of --actions. The set points are handed back for --out."""
    if args.actions:  # checked first, so that no dispatch is solved in vain
        check_table_path(Path(args.actions))
        refuse_to_overwrite(Path(args.actions), args)
    solver_options = {"solver_name": args.solver} if args.solver else {}
    result = secure_dispatch(
        net,
        read_contingency_flags(net, args),
        args.monitored,
        attach=False,
        balance=args.balance,
        corrective=args.corrective,
        redispatch=args.redispatch,
        penalty=args.penalty,
        single_circuit=args.single_circuit,
        max_rounds=args.max_rounds,
        time_limit=args.time_limit,
        **read_limit_flags(net, args),
        **solver_options,
    )
    if args.actions:
        write_result_table(net, result.actions, Path(args.actions), args)
    return CommandOutput(
        result=result, table=set_point_rows(result), exit_code=verdict_exit_code(result, strict=args.strict)
    )
