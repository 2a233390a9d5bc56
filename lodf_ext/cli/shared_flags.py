"""The flags that several subcommands have, and the reading of the files that they name.

Each `add_*` function declares flags on a subcommand's parser. Each `read_*` function turns the parsed flags into
arguments for a study.
"""

import argparse
from pathlib import Path
from typing import Any

from ..aliases import ContingencyList, HostNetwork
from ..files.lists import read_contingencies, read_ratings
from ..inputs.file_ratings import FILE_RATINGS
from ..results.tables import MAX_VIOLATIONS


def add_contingency_flags(parser: argparse.ArgumentParser, default_description: str = "each branch") -> None:
    """Add --contingencies and the flags that say how to read it. The help gives `default_description` as default."""
    parser.add_argument(
        "--contingencies",
        type=Path,
        metavar="FILE",
        help=f"a CSV, Excel, .con or .m list (default: {default_description})",
    )
    parser.add_argument("--sheet", help="the worksheet of the list, if several have one")
    parser.add_argument("--encoding", help="of the CSV files, if they leave it open")


def read_contingency_flags(net: HostNetwork, args: argparse.Namespace) -> ContingencyList:
    """Return the contingencies in the file of --contingencies, or None without that flag.

    They are also stored as `args.contingency_list`, so that a written table can say what each contingency takes out.
    """
    if args.contingencies:
        args.contingency_list = read_contingencies(
            args.contingencies, net, sheet=args.sheet, encoding=args.encoding, bus_numbers=args.bus_numbers
        )
    return args.contingency_list


def add_limit_flags(parser: argparse.ArgumentParser) -> None:
    """Add --ratings and --emergency, and the flags that say how to read their files."""
    parser.add_argument(
        "--ratings", type=_parse_ratings, metavar="FILE", help="a list with rating_mw, RATE_B or RATE_C"
    )
    parser.add_argument(
        "--emergency", type=_parse_emergency, default=1.0, help="a factor, a list with emergency_mw, RATE_B or RATE_C"
    )
    parser.add_argument("--ratings-sheet", help="the worksheet of the ratings, if several have some")
    parser.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the ratings' decimal mark, if they leave it open"
    )


def _parse_ratings(text: str) -> str | Path:
    """Return a name such as "RATE_B" as it is, unless a file has that name. Any other text is a path."""
    if text.upper() in FILE_RATINGS and not Path(text).exists():
        return text
    return Path(text)


def _parse_emergency(text: str) -> float | str | Path:
    """Return a number as a factor on the limits, and any other text as for --ratings."""
    try:
        return float(text)
    except ValueError:
        return _parse_ratings(text)


def read_limit_flags(net: HostNetwork, args: argparse.Namespace) -> dict[str, Any]:
    """Return a study's keyword arguments `ratings` and `emergency`. A file is read into MW by branch."""

    def read_if_file(value: Any, column: str) -> Any:
        if not isinstance(value, Path):
            return value
        return read_ratings(
            value,
            net,
            column=column,
            sheet=args.ratings_sheet,
            encoding=args.encoding,
            decimal=args.decimal,
            bus_numbers=args.bus_numbers,
        )

    return {
        "ratings": read_if_file(args.ratings, "rating_mw"),
        "emergency": read_if_file(args.emergency, "emergency_mw"),
    }


def add_monitored_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--monitored", nargs="+", metavar="BRANCH", help="such as line:3 trafo:0, or by buses: 2-3 (default: all)"
    )


def add_base_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--base", choices=["auto", "setpoints", "results"], default="auto", help="the flows before (default: auto)"
    )


def add_balance_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--balance", choices=["host", "capacity"], default="host", help="who makes up for lost power (default: host)"
    )


def add_single_circuit_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--single-circuit", action="store_true", help="a branch of parallel circuits loses only one")


def add_max_lost_load_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--max-lost-load-mw", type=float, metavar="MW", help="losing more load is a violation (half of it always is)"
    )


def add_max_violations_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--max-violations", type=int, default=MAX_VIOLATIONS, metavar="N", help="rows kept (default: %(default)s)"
    )


def add_strict_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--strict", action="store_true", help="exit with 2 if the verdict is unproven")
