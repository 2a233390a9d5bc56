"""What every subcommand consists of: a parser with the network and --out, a function to run, and its output.

A subcommand's file calls `add_subcommand` and adds its own flags. `command.py` then calls the function with the network
and the parsed flags, and gets a `CommandOutput` back.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..aliases import HostNetwork
from ..errors import InputError
from ..files.writing import write_table
from ..results.verdict import Assessment
from ..studies.describe import describe

EXIT_OK = 0  # secure, or done
EXIT_VIOLATIONS = 1  # for validate: a mismatch
EXIT_ERROR = 2  # also a study that found no violation, yet does not show the grid to be secure
EXIT_INTERRUPTED = 130  # the shell's code for Ctrl-C: 128 + SIGINT

Subparsers = Any  # what `ArgumentParser.add_subparsers` returns; its class is private to argparse


class CommandOutput(NamedTuple):
    """What a subcommand hands back to `command.py`."""

    result: Any  # a study's result or a text; `str` of it is printed, and an HTML report is made from it
    table: pd.DataFrame  # what --out writes as CSV, Excel or Parquet
    exit_code: int


def add_subcommand(
    subparsers: Subparsers,
    name: str,
    run: Callable[[HostNetwork, argparse.Namespace], CommandOutput],
    *,
    purpose: str,
    table_description: str,
    has_report: bool = False,
) -> argparse.ArgumentParser:
    """Add a subcommand that takes a network, --bus-numbers and --out, and return its parser for further flags.

    `purpose` and `table_description` go into the help. With `has_report`, the result of `run` is one that `lx.report`
    takes, so --out may be an HTML file.
    """
    parser: argparse.ArgumentParser = subparsers.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
    parser.set_defaults(
        run=run,
        has_report=has_report,
        contingency_list=None,  # set by `read_contingency_flags`
        names=True,  # whether a written table gets names, buses and kV; only lodf and ptdf have a flag for it
    )
    parser.add_argument(
        "network", help="a pandapower, PyPSA, MATPOWER, PSS/E, UCTE or CGMES file or folder, or a case such as case14"
    )
    parser.add_argument(
        "--bus-numbers",
        action=argparse.BooleanOptionalAction,
        help="lists and flags give buses by the file's numbers, not by label (default: whichever fits)",
    )
    formats = ".csv, .xlsx or .parquet"
    if has_report:
        formats += ", or a report as .html"
    parser.add_argument("--out", type=Path, metavar="FILE", help=f"write {table_description} as {formats}")
    return parser


def verdict_exit_code(result: Assessment, *, strict: bool) -> int:
    """Return the exit code for a result that has a verdict.

    Without violations it is still an error if nothing was checked or something could not be solved, which makes
    `result.secure` False. With `strict`, so is any other "unproven" verdict.
    """
    if result.verdict == "insecure":
        return EXIT_VIOLATIONS
    if not result.secure or (strict and result.verdict == "unproven"):
        return EXIT_ERROR
    return EXIT_OK


def write_result_table(net: HostNetwork, table: pd.DataFrame, path: Path, args: argparse.Namespace) -> None:
    """Write a table to a file. If `args.names` is set, the columns of `lx.describe` are added first."""
    if args.names:
        table = describe(net, table, contingencies=args.contingency_list)
    write_table(table, path)


def refuse_to_overwrite(target: Path, args: argparse.Namespace) -> None:
    """Raise an InputError if `target` is the network's file, or any other file that a flag names."""
    flag_paths = [value for value in vars(args).values() if isinstance(value, Path) and value is not target]
    for other in (Path(args.network), *flag_paths):
        if target.resolve() == other.resolve() or (target.exists() and other.exists() and target.samefile(other)):
            raise InputError(f"{target} is one of the inputs or outputs already. Write to another file.")
