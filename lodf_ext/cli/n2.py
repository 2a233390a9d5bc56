"""The subcommand `lodf-ext n2`, which runs `screen_n2`. `command.py` adds it to the command."""

import argparse

from ..aliases import HostNetwork
from ..errors import InputError
from ..studies.n2 import screen_n2
from .shared_flags import (
    add_base_flag,
    add_contingency_flags,
    add_limit_flags,
    add_max_lost_load_flag,
    add_max_violations_flag,
    add_monitored_flag,
    add_strict_flag,
    read_contingency_flags,
    read_limit_flags,
)
from .subcommand import CommandOutput, Subparsers, add_subcommand, verdict_exit_code


def add_n2_command(subparsers: Subparsers) -> None:
    parser = add_subcommand(
        subparsers,
        "n2",
        _run_n2,
        purpose="Find the overloads that only a pair of outages causes.",
        table_description="the violations",
        has_report=True,
    )
    parser.add_argument("--outages", nargs="+", metavar="ELEMENT", help="those to pair up (default: each branch)")
    add_monitored_flag(parser)
    add_contingency_flags(parser)
    add_limit_flags(parser)
    add_base_flag(parser)
    add_max_lost_load_flag(parser)
    add_max_violations_flag(parser)
    add_strict_flag(parser)
    parser.add_argument("--memory-gb", type=float, default=2.0, metavar="GB", help="the working memory (default: 2)")


def _run_n2(net: HostNetwork, args: argparse.Namespace) -> CommandOutput:
    """Screen every pair of the outages that --outages or --contingencies lists, or else of all branches."""
    if args.outages and args.contingencies:
        raise InputError("Give either --outages or --contingencies.")
    result = screen_n2(
        net,
        args.outages or read_contingency_flags(net, args),
        args.monitored,
        base=args.base,
        max_lost_load_mw=args.max_lost_load_mw,
        max_violations=args.max_violations,
        memory_gb=args.memory_gb,
        attach=False,
        **read_limit_flags(net, args),
    )
    return CommandOutput(
        result=result, table=result.violations, exit_code=verdict_exit_code(result, strict=args.strict)
    )
