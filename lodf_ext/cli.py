"""The lodf-ext command."""

import argparse
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

from . import __version__
from .errors import InputError, LodfError, LodfWarning
from .studies import reports
from .studies.factors import lodf, ptdf
from .studies.files.lists import read_contingencies, read_ratings
from .studies.files.networks import read_network
from .studies.files.writing import check_target, write_table
from .studies.model import Model
from .studies.screen import screen
from .studies.validate import validate

SECURE, VIOLATIONS, ERROR, INTERRUPTED = 0, 1, 2, 130
Outcome = tuple[str, pd.DataFrame, int]  # the summary, the table for --out, the exit code


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def _contingencies(net: Model, given: argparse.Namespace) -> Any:
    return given.contingencies and read_contingencies(
        given.contingencies, net, sheet=given.sheet, encoding=given.encoding
    )


def _screen(net: Model, given: argparse.Namespace) -> Outcome:
    def megawatts(path: Path, column: str) -> Any:
        return read_ratings(
            path, net, column=column, sheet=given.ratings_sheet, encoding=given.encoding, decimal=given.decimal
        )

    result = screen(
        net,
        _contingencies(net, given),
        given.monitored,
        base=given.base,
        balance=given.balance,
        ratings=given.ratings and megawatts(given.ratings, "rating_mw"),
        emergency=megawatts(given.emergency, "emergency_mw") if isinstance(given.emergency, Path) else given.emergency,
        single_circuit=given.single_circuit,
        max_violations=given.max_violations,
        progress=sys.stderr.isatty(),
    )
    return repr(result), result.violations, SECURE if result.secure else VIOLATIONS if result.violation_count else ERROR


def _lodf(net: Model, given: argparse.Namespace) -> Outcome:
    matrix = lodf(net, given.monitored, given.outages, islanding=given.islanding, diagonal=given.diagonal)
    return reports.matrix_summary("LODF", matrix), matrix, SECURE


def _ptdf(net: Model, given: argparse.Namespace) -> Outcome:
    matrix = ptdf(net, given.monitored, given.buses, slack=given.slack)
    return reports.matrix_summary("PTDF", matrix), matrix, SECURE


def _validate(net: Model, given: argparse.Namespace) -> Outcome:
    result = validate(
        net, _contingencies(net, given), sample=given.sample, seed=given.seed, progress=sys.stderr.isatty()
    )
    return repr(result), result.table, SECURE if result.ok else VIOLATIONS


def _factor_or_file(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="lodf-ext",
        description="Distribution factors and contingency screening under the DC power flow.",
        epilog="Exit codes: 0 secure, 1 violations (for validate: a mismatch), 2 error.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(required=True, metavar="command")

    def command(run: Any, purpose: str, written: str) -> Any:
        own = commands.add_parser(run.__name__.lstrip("_"), help=purpose, description=purpose, allow_abbrev=False)
        own.set_defaults(run=run)
        add = own.add_argument
        add(
            "network",
            help="a .json, .xlsx, .nc, .m or .mat file, a PyPSA CSV folder, or a pandapower case such as case14",
        )
        add("--out", type=Path, metavar="FILE", help=f"write {written} as .csv, .xlsx or .parquet")
        if run is not _validate:
            add("--monitored", nargs="+", metavar="BRANCH", help="such as line:3 trafo:0 (default: all)")
        if run in (_screen, _validate):
            add("--contingencies", type=Path, metavar="FILE", help="a CSV or Excel list (default: each branch)")
            add("--sheet", help="the worksheet of the list, if several have one")
            add("--encoding", help="of the CSV files, if they leave it open")
        return add

    add = command(_screen, "Find the overloads after each contingency.", "the violations")
    add("--ratings", type=Path, metavar="FILE", help="a CSV or Excel list with the column rating_mw")
    add("--emergency", type=_factor_or_file, default=1.0, help="a factor on the limits, or a list with emergency_mw")
    add("--ratings-sheet", help="the worksheet of the ratings, if several have some")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the ratings' decimal mark, if they leave it open")
    add("--base", choices=["auto", "setpoints", "results"], default="auto", help="the flows before (default: auto)")
    add("--balance", choices=["host", "capacity"], default="host", help="who makes up for lost power (default: host)")
    add("--single-circuit", action="store_true", help="a branch of parallel circuits loses only one")
    add(
        "--max-violations",
        type=int,
        default=reports.MAX_VIOLATIONS,
        metavar="N",
        help="rows kept (default: %(default)s)",
    )

    add = command(_lodf, "Compute line outage distribution factors.", "the matrix")
    add("--outages", nargs="+", metavar="BRANCH", help="the columns (default: all)")
    add("--islanding", choices=["nan", "zero", "raise"], default="nan", help="for outages that split the grid")
    add("--diagonal", type=float, default=-1.0, help="an outage's factor on itself (default: -1)")

    add = command(_ptdf, "Compute power transfer distribution factors.", "the matrix")
    add("--buses", nargs="+", metavar="BUS", help="the columns (default: all)")
    add("--slack", metavar="BUS", help="where the power is taken out (default: the network's slack)")

    add = command(_validate, "Compare with the host's own DC power flow.", "the error per contingency")
    add("--sample", type=int, metavar="N", help="check only N contingencies, drawn at random")
    add("--seed", type=int, default=0, help="of that draw (default: 0)")
    return parser


def _say(kind: str, message: object) -> None:
    print(f"lodf-ext: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _run(arguments: Sequence[str] | None) -> int:
    given = _parser().parse_args(arguments)
    if given.out:
        inputs = [value for name, value in vars(given).items() if isinstance(value, Path) and name != "out"]
        check_target(given.out, [Path(given.network), *inputs])
    summary, table, code = given.run(read_network(given.network), given)
    if given.out:
        write_table(table, given.out)
        summary += f"\nWrote {reports.counted(len(table), 'row')} to {given.out}."
    try:
        print(summary.encode(encoding := sys.stdout.encoding or "utf-8", "replace").decode(encoding), flush=True)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return code


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    handler = logging.StreamHandler()
    handler.addFilter(logging.Filter(reports.logger.name))  # the hosts' readers are talkative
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
            reports.logger.exception("This is a fault in lodf_ext. Please report it.")
    return ERROR
