"""What subcommands share: their common flags, and what they hand back."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from ..aliases import HostNetwork
from ..errors import InputError
from ..files.lists import read_contingencies, read_ratings
from ..inputs.file_ratings import FILE_RATINGS
from ..results.summary import Report
from ..results.tables import MAX_VIOLATIONS
from ..results.verdict import Assessment
from .bus_flags import resolve_buses

SECURE, VIOLATIONS, ERROR, INTERRUPTED = 0, 1, 2, 130
Outcome = tuple[Report | str, pd.DataFrame, int]  # the result or a summary, the table for --out, the exit code
Add = Callable[..., object]  # a parser's add_argument


def subcommand(
    commands: Any,
    name: str,
    run: Callable[[HostNetwork, argparse.Namespace], Outcome],
    purpose: str,
    written: str,
    *,
    page: bool = False,
) -> Add:
    """A subcommand that takes a network and --out. With `page`, `run` hands back a result that has a report."""

    def resolved(net: HostNetwork, given: argparse.Namespace) -> Outcome:
        resolve_buses(net, given)
        return run(net, given)

    parser = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
    parser.set_defaults(run=resolved, listed=None, names=True, page=page)
    add: Add = parser.add_argument
    add("network", help="a pandapower, PyPSA, MATPOWER, PSS/E, UCTE or CGMES file or folder, or a case such as case14")
    numbers = "lists and flags give buses by the file's numbers, not by label (default: whichever fits)"
    add("--bus-numbers", action=argparse.BooleanOptionalAction, help=numbers)
    formats = ".csv, .xlsx or .parquet" + ", or a report as .html" * page
    add("--out", type=Path, metavar="FILE", help=f"write {written} as {formats}")
    return add


def add_strict(add: Add) -> None:
    add("--strict", action="store_true", help="exit with 2 if the verdict is unproven")


def exit_code(result: Assessment, given: argparse.Namespace) -> int:
    """A study that found nothing, yet cannot vouch for the grid, counts as an error."""
    if result.verdict == "insecure":
        return VIOLATIONS
    return SECURE if result.secure and not (given.strict and result.verdict == "unproven") else ERROR


def add_max_lost_load(add: Add) -> None:
    add("--max-lost-load-mw", type=float, metavar="MW", help="losing more load is a violation (half of it always is)")


def add_monitored(add: Add) -> None:
    add("--monitored", nargs="+", metavar="BRANCH", help="such as line:3 trafo:0, or by buses: 2-3 (default: all)")


def add_contingencies(add: Add, default: str = "each branch") -> None:
    add("--contingencies", type=Path, metavar="FILE", help=f"a CSV, Excel, .con or .m list (default: {default})")
    add("--sheet", help="the worksheet of the list, if several have one")
    add("--encoding", help="of the CSV files, if they leave it open")


def contingencies_of(net: HostNetwork, given: argparse.Namespace) -> Any:
    """The list is also left in `given.listed`, from which the output gets the outages in words."""
    if given.contingencies:
        given.listed = read_contingencies(
            given.contingencies, net, sheet=given.sheet, encoding=given.encoding, bus_numbers=given.bus_numbers
        )
    return given.listed


def _factor_or_file(text: str) -> float | str | Path:
    try:
        return float(text)
    except ValueError:
        return _name_or_file(text)


def _name_or_file(text: str) -> str | Path:
    return text if text.upper() in FILE_RATINGS and not Path(text).exists() else Path(text)


def add_limits(add: Add) -> None:
    add("--ratings", type=_name_or_file, metavar="FILE", help="a list with rating_mw, RATE_B or RATE_C")
    add("--emergency", type=_factor_or_file, default=1.0, help="a factor, a list with emergency_mw, RATE_B or RATE_C")
    add("--ratings-sheet", help="the worksheet of the ratings, if several have some")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the ratings' decimal mark, if they leave it open")


def limits_of(net: HostNetwork, given: argparse.Namespace) -> dict[str, Any]:
    """The arguments `ratings` and `emergency`."""

    def read(value: Any, column: str) -> Any:
        if not isinstance(value, Path):
            return value
        return read_ratings(
            value,
            net,
            column=column,
            sheet=given.ratings_sheet,
            encoding=given.encoding,
            decimal=given.decimal,
            bus_numbers=given.bus_numbers,
        )

    columns = {"ratings": "rating_mw", "emergency": "emergency_mw"}
    return {name: read(getattr(given, name), column) for name, column in columns.items()}


def add_base(add: Add) -> None:
    add("--base", choices=["auto", "setpoints", "results"], default="auto", help="the flows before (default: auto)")


def add_balance(add: Add) -> None:
    add("--balance", choices=["host", "capacity"], default="host", help="who makes up for lost power (default: host)")


def add_single_circuit(add: Add) -> None:
    add("--single-circuit", action="store_true", help="a branch of parallel circuits loses only one")


def add_max_violations(add: Add) -> None:
    add("--max-violations", type=int, default=MAX_VIOLATIONS, metavar="N", help="rows kept (default: %(default)s)")


def check_own_file(target: Path, given: argparse.Namespace) -> None:
    """Refuse to write over any other file that the command names."""
    others = [value for value in vars(given).values() if isinstance(value, Path) and value is not target]
    for other in (Path(given.network), *others):
        if target.resolve() == other.resolve() or (target.exists() and other.exists() and target.samefile(other)):
            raise InputError(f"{target} is one of the inputs or outputs already. Write to another file.")
