"""lodf-ext remedies"""

import argparse
from typing import Any

from ..aliases import HostNetwork
from ..errors import InputError
from ..inputs.candidates import KINDS
from ..studies.remedies.remedies import remedies
from . import subcommand as shared
from .subcommand import ERROR, SECURE, VIOLATIONS, Outcome

_CODES = {"no_overload": SECURE, "relieved": SECURE, "reduced": VIOLATIONS, "no_remedy": VIOLATIONS, "unchecked": ERROR}


def register(commands: Any) -> None:
    add = shared.subcommand(commands, "remedies", _run, "Find the actions that relieve an overload.", "the remedies")
    add("--outages", nargs="+", default=(), metavar="ELEMENT", help="out together, such as line:3 (default: none)")
    add("--kinds", nargs="+", choices=KINDS, metavar="KIND", help=f"of {', '.join(KINDS)} (default: all)")
    add("--candidates", nargs="+", metavar="ELEMENT", help="such as line:3 bus:5 gen:0 (default: all)")
    add("--max-actions", type=int, default=1, metavar="N", help="2 or 3 finds combinations, by a beam search")
    add("--top", type=int, default=10, metavar="N", help="remedies listed (default: %(default)s)")
    shared.add_contingencies(add, default="none")
    add("--preventive", action="store_true", help="judge by the loss of each branch, unless a list is given")
    add("--compare-n1", action="store_true", help="compare each remedy's N-1 with before")
    add("--shift-range", nargs=3, action="append", metavar=("TRAFO", "LOW", "HIGH"), help="a shifter's degrees")
    add("--beam-width", type=int, default=10, metavar="N", help="combinations extended (default: %(default)s)")
    add("--max-splits", type=int, metavar="N", help="tried per bus (default: 16 to 4,096)")
    add("--max-units", type=int, metavar="N", help="that a redispatch may choose from")
    add("--max-screenings", type=int, metavar="N", help="actions judged on the whole list, per step")
    shared.add_monitored(add)
    shared.add_limits(add)
    shared.add_base(add)
    shared.add_balance(add)
    shared.add_single_circuit(add)


def _shift_range(given: argparse.Namespace) -> dict[str, tuple[float, float]]:
    try:
        return {label: (float(low), float(high)) for label, low, high in given.shift_range or ()}
    except ValueError as error:
        raise InputError(f"--shift-range takes a transformer and two angles in degrees: {error}.") from None


def _run(net: HostNetwork, given: argparse.Namespace) -> Outcome:
    listed = shared.contingencies_of(net, given)
    passed = (
        "kinds", "candidates", "max_actions", "top", "compare_n1", "monitored", "base", "balance", "single_circuit",
        "beam_width", "max_splits", "max_units", "max_screenings",
    )  # fmt: skip
    result = remedies(
        net,
        given.outages,
        contingencies=... if listed is None and given.preventive else listed,
        shift_range=_shift_range(given),
        **{name: getattr(given, name) for name in passed},
        **shared.limits_of(net, given),
    )
    return repr(result), result.table, _CODES[result.status]
