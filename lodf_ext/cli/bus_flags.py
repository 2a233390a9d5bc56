"""Flags that name buses, or branches by their buses, turned into labels."""

import argparse
import re
from typing import Any

from ..aliases import HostNetwork
from ..files.bus_numbers import by_label_or_number
from ..files.finder import End, Finder
from ..inputs.labels import find_row
from ..inputs.model import prepared_network

_BUS_FLAGS, _BRANCH_FLAGS = ("buses", "slack"), ("monitored", "outages", "candidates")
_BETWEEN = re.compile(r"([0-9]+)-([0-9]+)(?:-(\w+))?")


def resolve_buses(net: HostNetwork, given: argparse.Namespace) -> None:
    """ "5" for a bus and "2-3" or "2-3-1" (with the circuit) for a branch. All flags share one reading."""
    flags = {name: value for name in (*_BUS_FLAGS, *_BRANCH_FLAGS) if (value := getattr(given, name, None))}
    if not flags:
        return
    host = prepared_network(net).host

    def label(finder: Finder, name: str, text: Any) -> Any:
        if isinstance(text, list):
            return [label(finder, name, item) for item in text]
        if not isinstance(text, str):
            return text
        if name in _BUS_FLAGS:
            has_numbers = finder.has_numbers or finder.by_number
            return host.name(finder.bus(text)) if has_numbers and text.isdecimal() else text
        if (match := _BETWEEN.fullmatch(text)) and find_row(host.tables[host.line_type].labels, text) is None:
            return host.name(finder.between([End(match[1]), End(match[2])], match[3] or ""))
        return text

    def read(finder: Finder) -> dict[str, Any]:
        return {name: label(finder, name, value) for name, value in flags.items()}

    vars(given).update(by_label_or_number("The flags", host, given.bus_numbers, read))
