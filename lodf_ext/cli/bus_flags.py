"""Translates flags that give a bus by a number, or a branch by its buses, into the labels that studies take.

`command.py` does this once the network is read, before the subcommand runs.
"""

import argparse
import re
from typing import Any

from ..adapters.host import Host
from ..aliases import HostNetwork
from ..files.bus_numbers import by_label_or_number
from ..files.finder import BranchEnd, ElementFinder
from ..inputs.labels import find_row
from ..inputs.model import prepared_network

_BUS_FLAGS = ("buses", "slack")
_BRANCH_FLAGS = ("monitored", "outages", "candidates")
# "2-3" is the branch between buses 2 and 3, and "2-3-1" is circuit 1 of several between them.
_BRANCH_BY_BUSES = re.compile(r"(?P<from_bus>[0-9]+)-(?P<to_bus>[0-9]+)(?:-(?P<circuit>\w+))?")


def resolve_bus_flags(net: HostNetwork, args: argparse.Namespace) -> None:
    """Replace values such as "5" (a bus) and "2-3" (a branch) in `args` by labels such as "bus:4" and "line:7".

    A number can be a bus's label, or its number in the MATPOWER or PSS/E file. One of the two meanings holds for all
    flags: the one that --bus-numbers chooses, or else the one that fits.
    """
    flags = {flag: getattr(args, flag) for flag in (*_BUS_FLAGS, *_BRANCH_FLAGS) if getattr(args, flag, None)}
    if not flags:
        return
    host = prepared_network(net).host

    def resolve_all(finder: ElementFinder) -> dict[str, Any]:
        return {flag: _resolve_value(host, finder, flag, value) for flag, value in flags.items()}

    vars(args).update(by_label_or_number("The flags", host, args.bus_numbers, resolve_all))


def _resolve_value(host: Host, finder: ElementFinder, flag: str, value: Any) -> Any:
    """Return the value of one flag, which may be a list, with each bus number or pair of buses replaced by a label."""
    if isinstance(value, list):
        return [_resolve_value(host, finder, flag, item) for item in value]
    if not isinstance(value, str):
        return value
    if flag in _BUS_FLAGS:
        return _bus_label(host, finder, value)
    return _branch_label(host, finder, value)


def _bus_label(host: Host, finder: ElementFinder, text: str) -> str:
    """Return the label of the bus that a number stands for. Without file numbers, the text is a label already."""
    may_be_file_number = finder.has_file_numbers or finder.by_number
    if may_be_file_number and text.isdecimal():
        return host.name(finder.bus(text))
    return text


def _branch_label(host: Host, finder: ElementFinder, text: str) -> str:
    """Return the label of the branch that a pair of buses stands for. Any other text is returned as it is."""
    match = _BRANCH_BY_BUSES.fullmatch(text)
    if match is None:
        return text
    if find_row(host.tables[host.line_type].labels, text) is not None:  # a line has "2-3" as its own label
        return text
    ends = [BranchEnd(match["from_bus"]), BranchEnd(match["to_bus"])]
    return host.name(finder.branch_between(ends, match["circuit"] or ""))
