"""The subcommands `lodf-ext lodf` and `lodf-ext ptdf`. `command.py` adds them to the command.

Each prints a short summary of its matrix. The matrix itself goes to the file of --out.
"""

import argparse

import pandas as pd

from ..aliases import HostNetwork
from ..inputs.model import prepared_network
from ..results.names import Names
from ..studies.factors.lodf import lodf
from ..studies.factors.ptdf import ptdf
from ..views.matrix_summary import matrix_summary
from .shared_flags import add_monitored_flag
from .subcommand import EXIT_OK, CommandOutput, Subparsers, add_subcommand


def add_lodf_command(subparsers: Subparsers) -> None:
    parser = add_subcommand(
        subparsers,
        "lodf",
        _run_lodf,
        purpose="Compute line outage distribution factors.",
        table_description="the matrix",
    )
    _add_row_flags(parser)
    parser.add_argument("--outages", nargs="+", metavar="BRANCH", help="the columns (default: all)")
    parser.add_argument(
        "--islanding", choices=["nan", "zero", "raise"], default="nan", help="for outages that split the grid"
    )
    parser.add_argument("--diagonal", type=float, default=-1.0, help="an outage's factor on itself (default: -1)")


def add_ptdf_command(subparsers: Subparsers) -> None:
    parser = add_subcommand(
        subparsers,
        "ptdf",
        _run_ptdf,
        purpose="Compute power transfer distribution factors.",
        table_description="the matrix",
    )
    _add_row_flags(parser)
    parser.add_argument("--buses", nargs="+", metavar="BUS", help="the columns (default: all)")
    parser.add_argument("--slack", metavar="BUS", help="where the power is taken out (default: the network's slack)")


def _add_row_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that choose the rows of the matrix, and how they are described."""
    add_monitored_flag(parser)
    # Programs that read the file take every column after the first two for a factor, so names are off by default.
    parser.add_argument(
        "--names", action="store_true", default=False, help="write each branch's name, buses and kV after its factors"
    )


def _run_lodf(net: HostNetwork, args: argparse.Namespace) -> CommandOutput:
    matrix = lodf(net, args.monitored, args.outages, islanding=args.islanding, diagonal=args.diagonal, attach=False)
    return _matrix_output(net, "LODF", matrix)


def _run_ptdf(net: HostNetwork, args: argparse.Namespace) -> CommandOutput:
    matrix = ptdf(net, args.monitored, args.buses, slack=args.slack, attach=False)
    return _matrix_output(net, "PTDF", matrix)


def _matrix_output(net: HostNetwork, title: str, matrix: pd.DataFrame) -> CommandOutput:
    summary = matrix_summary(title, matrix, Names(prepared_network(net).host))
    return CommandOutput(result=summary, table=matrix, exit_code=EXIT_OK)
