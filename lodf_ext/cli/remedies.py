"""The subcommand `lodf-ext remedies`, which runs `remedies`. `command.py` adds it to the command."""

import argparse
from typing import Any

from ..aliases import HostNetwork
from ..errors import InputError
from ..inputs.candidates import ACTION_KINDS
from ..studies.remedies.remedies import remedies
from .shared_flags import (
    add_balance_flag,
    add_base_flag,
    add_contingency_flags,
    add_limit_flags,
    add_monitored_flag,
    add_single_circuit_flag,
    read_contingency_flags,
    read_limit_flags,
)
from .subcommand import EXIT_ERROR, EXIT_OK, EXIT_VIOLATIONS, CommandOutput, Subparsers, add_subcommand

# An overload that a remedy removes counts as success. One that can only be reduced does not.
_EXIT_CODE_BY_STATUS = {
    "no_overload": EXIT_OK,
    "relieved": EXIT_OK,
    "reduced": EXIT_VIOLATIONS,
    "no_remedy": EXIT_VIOLATIONS,
    "unchecked": EXIT_ERROR,
}


def add_remedies_command(subparsers: Subparsers) -> None:
    parser = add_subcommand(
        subparsers,
        "remedies",
        _run_remedies,
        purpose="Find the actions that relieve an overload.",
        table_description="the remedies",
    )
    parser.add_argument(
        "--outages", nargs="+", default=(), metavar="ELEMENT", help="out together, such as line:3 (default: none)"
    )
    parser.add_argument(
        "--kinds", nargs="+", choices=ACTION_KINDS, metavar="KIND", help=f"of {', '.join(ACTION_KINDS)} (default: all)"
    )
    parser.add_argument("--candidates", nargs="+", metavar="ELEMENT", help="such as line:3 bus:5 gen:0 (default: all)")
    parser.add_argument(
        "--max-actions", type=int, default=1, metavar="N", help="2 or 3 finds combinations, by a beam search"
    )
    parser.add_argument("--top", type=int, default=10, metavar="N", help="remedies listed (default: %(default)s)")
    add_contingency_flags(parser, default_description="none")
    parser.add_argument(
        "--preventive", action="store_true", help="judge by the loss of each branch, unless a list is given"
    )
    parser.add_argument("--compare-n1", action="store_true", help="compare each remedy's N-1 with before")
    parser.add_argument(
        "--shift-range", nargs=3, action="append", metavar=("TRAFO", "LOW", "HIGH"), help="a shifter's degrees"
    )
    parser.add_argument(
        "--beam-width", type=int, default=10, metavar="N", help="combinations extended (default: %(default)s)"
    )
    parser.add_argument("--max-splits", type=int, metavar="N", help="tried per bus (default: 16 to 4,096)")
    parser.add_argument("--max-units", type=int, metavar="N", help="that a redispatch may choose from")
    parser.add_argument("--max-screenings", type=int, metavar="N", help="actions judged on the whole list, per step")
    add_monitored_flag(parser)
    add_limit_flags(parser)
    add_base_flag(parser)
    add_balance_flag(parser)
    add_single_circuit_flag(parser)


def _run_remedies(net: HostNetwork, args: argparse.Namespace) -> CommandOutput:
    contingencies: Any = read_contingency_flags(net, args)
    if contingencies is None and args.preventive:
        contingencies = ...  # `remedies` takes this for the loss of each branch
    result = remedies(
        net,
        args.outages,
        contingencies=contingencies,
        shift_range=_read_shift_ranges(args),
        kinds=args.kinds,
        candidates=args.candidates,
        max_actions=args.max_actions,
        top=args.top,
        compare_n1=args.compare_n1,
        monitored=args.monitored,
        base=args.base,
        balance=args.balance,
        single_circuit=args.single_circuit,
        beam_width=args.beam_width,
        max_splits=args.max_splits,
        max_units=args.max_units,
        max_screenings=args.max_screenings,
        **read_limit_flags(net, args),
    )
    return CommandOutput(result=repr(result), table=result.table, exit_code=_EXIT_CODE_BY_STATUS[result.status])


def _read_shift_ranges(args: argparse.Namespace) -> dict[str, tuple[float, float]]:
    """Return the lowest and highest angle in degrees of each phase shifter that a --shift-range names."""
    if not args.shift_range:
        return {}
    try:
        return {label: (float(low), float(high)) for label, low, high in args.shift_range}
    except ValueError as error:
        raise InputError(f"--shift-range takes a transformer and two angles in degrees: {error}.") from None
