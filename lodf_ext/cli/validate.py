"""The subcommand `lodf-ext validate`, which runs `validate`. `command.py` adds it to the command."""

import argparse

from ..aliases import HostNetwork
from ..studies.validate import validate
from .shared_flags import add_contingency_flags, read_contingency_flags
from .subcommand import EXIT_OK, EXIT_VIOLATIONS, CommandOutput, Subparsers, add_subcommand


def add_validate_command(subparsers: Subparsers) -> None:
    parser = add_subcommand(
        subparsers,
        "validate",
        _run_validate,
        purpose="Compare with the host's own power flow.",
        table_description="the error per contingency",
    )
    add_contingency_flags(parser)
    parser.add_argument("--sample", type=int, metavar="N", help="check only N contingencies, drawn at random")
    parser.add_argument("--seed", type=int, default=0, help="of that draw (default: 0)")
    parser.add_argument("--ac", action="store_true", help="check the AC solutions, not the DC flows")


def _run_validate(net: HostNetwork, args: argparse.Namespace) -> CommandOutput:
    """Compare with the host's power flow. A mismatch has the exit code that other subcommands give to violations."""
    result = validate(net, read_contingency_flags(net, args), sample=args.sample, seed=args.seed, ac=args.ac)
    return CommandOutput(result=result, table=result.table, exit_code=EXIT_OK if result.ok else EXIT_VIOLATIONS)
