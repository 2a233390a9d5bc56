"""The entry point of the lodf-ext command.

`main` parses the command line, reads the network, runs the chosen subcommand, writes the file of --out and prints a
summary. Warnings and errors go to stderr, one line each. The exit codes are listed in `subcommand.py`.
"""

import argparse
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from .. import __version__
from ..aliases import HostNetwork
from ..errors import InputError, LodfError, LodfWarning, logger
from ..files.networks import read_network
from ..files.writing import check_table_path
from ..results.summary import counted
from ..views.page.report import REPORT_SUFFIXES, check_report_path, report
from .bus_flags import resolve_bus_flags
from .dispatch import add_dispatch_command
from .factors import add_lodf_command, add_ptdf_command
from .n2 import add_n2_command
from .remedies import add_remedies_command
from .screen import add_screen_command
from .subcommand import EXIT_ERROR, EXIT_INTERRUPTED, CommandOutput, refuse_to_overwrite, write_result_table
from .validate import add_validate_command


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default those of the process, and return its exit code."""
    _log_to_stderr()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", LodfWarning)
        warnings.showwarning = lambda message, *_, **__: _print_to_stderr("warning", message)
        try:
            return _run(arguments)
        except KeyboardInterrupt:
            return EXIT_INTERRUPTED
        except LodfError as error:
            _print_to_stderr("error", error)
        except Exception:  # left uncaught, it would end Python with exit code 1, which means "violations"
            logger.exception("This is a fault in lodf_ext. Please report it.")
    return EXIT_ERROR


def _run(arguments: Sequence[str] | None) -> int:
    args = _build_parser().parse_args(arguments)
    if args.out:
        _check_output_path(args)
    net = read_network(args.network)
    resolve_bus_flags(net, args)
    output: CommandOutput = args.run(net, args)
    summary = str(output.result)
    if args.out:
        summary += "\n" + _write_output(net, output, args)
    _print_summary(summary)
    return output.exit_code


class _RaisingParser(argparse.ArgumentParser):
    """Raises an InputError for a wrong command line, where argparse would print the usage and end the process."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def _build_parser() -> argparse.ArgumentParser:
    parser = _RaisingParser(
        prog="lodf-ext",
        description="Contingency screening in DC and AC, secure dispatch, remedies and distribution factors.",
        epilog="Exit codes: 0 secure, 1 violations (for validate: a mismatch), 2 error (with --strict: also unproven).",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="command")
    add_screen_command(subparsers)
    add_n2_command(subparsers)
    add_dispatch_command(subparsers)
    add_remedies_command(subparsers)
    add_lodf_command(subparsers)
    add_ptdf_command(subparsers)
    add_validate_command(subparsers)
    return parser


def _is_report(path: Path) -> bool:
    return path.suffix.lower() in REPORT_SUFFIXES


def _check_output_path(args: argparse.Namespace) -> None:
    """Raise an error if the file of --out cannot be written, so that no study is run in vain."""
    if not _is_report(args.out):
        check_table_path(args.out)
    elif args.has_report:
        check_report_path(args.out)
    else:
        raise InputError(f"This command has no report, so {args.out} must end in .csv, .xlsx or .parquet.")
    refuse_to_overwrite(args.out, args)


def _write_output(net: HostNetwork, output: CommandOutput, args: argparse.Namespace) -> str:
    """Write the file of --out, as a report or a table by its suffix, and return a sentence that says so."""
    if _is_report(args.out):
        report(net, output.result, args.out, title=Path(args.network).name)
        return f"Wrote the report to {args.out}."
    write_result_table(net, output.table, args.out, args)
    return f"Wrote {counted(len(output.table), 'row')} to {args.out}."


def _print_summary(summary: str) -> None:
    """Print to stdout, with a question mark for each character that its encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(summary.encode(encoding, "replace").decode(encoding), flush=True)
    except BrokenPipeError:
        # The reader has gone, as under `| head`. Python flushes stdout again at exit, which must not fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _print_to_stderr(severity: str, message: object) -> None:
    one_line = " ".join(str(message).split())
    print(f"lodf-ext: {severity}: {one_line}", file=sys.stderr)


def _log_to_stderr() -> None:
    """Show what lodf_ext logs, and hide the many messages that the hosts log while they read a file."""
    handler = logging.StreamHandler()
    handler.addFilter(logging.Filter(logger.name))
    handler.setFormatter(logging.Formatter("lodf-ext: warning: %(message)s"))
    logging.basicConfig(handlers=[handler])
