"""The lodf-ext command."""

import argparse
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from .. import __version__
from ..errors import InputError, LodfError, LodfWarning, logger
from ..files.networks import read_network
from ..files.writing import check_table, write_table
from ..results.summary import counted
from ..studies.describe import describe
from ..views.page.report import SUFFIXES, check_page, report
from . import dispatch, factors, n2, remedies, screen, validate
from .subcommand import ERROR, INTERRUPTED, check_own_file

_SUBCOMMANDS = (screen, n2, dispatch, remedies, factors, validate)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="lodf-ext",
        description="Contingency screening in DC and AC, secure dispatch, remedies and distribution factors.",
        epilog="Exit codes: 0 secure, 1 violations (for validate: a mismatch), 2 error (with --strict: also unproven).",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(required=True, metavar="command")
    for module in _SUBCOMMANDS:
        module.register(commands)
    return parser


def _say(kind: str, message: object) -> None:
    print(f"lodf-ext: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _check_out(given: argparse.Namespace) -> None:
    out = given.out
    if out.suffix.lower() not in SUFFIXES:
        check_table(out)
    elif given.page:
        check_page(out)
    else:
        raise InputError(f"This command has no report, so {out} must end in .csv, .xlsx or .parquet.")
    check_own_file(out, given)


def _run(arguments: Sequence[str] | None) -> int:
    given = _parser().parse_args(arguments)
    if given.out:
        _check_out(given)
    net = read_network(given.network)
    result, table, code = given.run(net, given)
    summary = str(result)
    if given.out and given.out.suffix.lower() in SUFFIXES:
        report(net, result, given.out, title=Path(given.network).name)
        summary += f"\nWrote the report to {given.out}."
    elif given.out:
        write_table(describe(net, table, contingencies=given.listed) if given.names else table, given.out)
        summary += f"\nWrote {counted(len(table), 'row')} to {given.out}."
    try:
        print(summary.encode(encoding := sys.stdout.encoding or "utf-8", "replace").decode(encoding), flush=True)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return code


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    handler = logging.StreamHandler()
    handler.addFilter(logging.Filter(logger.name))  # the hosts' readers are talkative
    handler.setFormatter(logging.Formatter("lodf-ext: warning: %(message)s"))
    logging.basicConfig(handlers=[handler])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", LodfWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            return _run(arguments)
        except KeyboardInterrupt:
            return INTERRUPTED
        except LodfError as error:
            _say("error", error)
        except Exception:  # Python's own exit code for this would read as "violations"
            logger.exception("This is a fault in lodf_ext. Please report it.")
    return ERROR
