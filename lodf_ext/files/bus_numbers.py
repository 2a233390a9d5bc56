"""Is "3" the bus with that label, or the bus with that number in the network's file? One answer holds for a list."""

from collections.abc import Callable
from typing import TypeVar

from ..adapters.host import Host
from ..adapters.parts import Element
from ..calls import warn
from ..errors import InputError, LodfError, UnknownElementError
from .finder import Finder

Value = TypeVar("Value")
_ASK = "Pass bus_numbers=True (--bus-numbers) for the file's numbers, or False (--no-bus-numbers) for the labels."


def by_label_or_number(source: str, host: Host, bus_numbers: bool | None, read: Callable[[Finder], Value]) -> Value:
    """Without an answer in `bus_numbers`: the one reading that fits, or else the labels and a warning."""
    if bus_numbers not in (None, True, False):
        raise InputError(f"bus_numbers must be True, False or None, not {bus_numbers!r}.")
    labels, numbers = Finder(host, by_number=bool(bus_numbers)), Finder(host, by_number=True)
    if bus_numbers is not None or not labels.has_numbers:
        return read(labels)
    try:
        result = read(labels)
    except LodfError as failure:
        if not labels.met_numbers:
            raise
        if not isinstance(failure, UnknownElementError):
            raise type(failure)(f"{failure} Buses were taken as labels. {_ASK}") from None
        try:
            return read(numbers)
        except LodfError as other:
            by_labels = isinstance(other, UnknownElementError) and len(labels.taken) > len(numbers.taken)
            error, reading = (failure, "labels") if by_labels else (other, "the file's numbers")
            raise type(error)(f"{error} Buses were taken as {reading}; the other reading fails too.") from None
    if labels.met_numbers:
        try:
            read(numbers)
        except UnknownElementError:
            return result
        except LodfError:  # the numbers name buses that are joined, so they may well be meant
            pass
        _warn(source, labels, numbers)
    return result


def _warn(source: str, labels: Finder, numbers: Finder) -> None:
    others = [item for _, item in numbers.taken] + [None] * (len(labels.taken) - len(numbers.taken))
    for (request, taken), other in zip(labels.taken, others, strict=False):
        if taken != other:
            instead = f" By number it is {_in_file(labels, other)}." if other else ""
            message = (
                f"{source}: the buses fit both as labels and as the file's numbers. They were taken as labels, so "
                f"{request} means {_in_file(labels, taken)}.{instead} {_ASK}"
            )
            warn(message)
            return


def _in_file(finder: Finder, item: Element) -> str:
    host, buses = finder.host, [item.row]
    if item.type != host.bus_type:
        branch = host.tables[item.type].branches[item.row, 0]
        buses = [host.grid.from_bus[branch], host.grid.to_bus[branch]]
    numbers = "-".join(str(finder.cell(Element(host.bus_type, bus), "file_number")) for bus in buses)
    return f"{host.name(item)}, the file's {'bus' if len(buses) == 1 else 'branch'} {numbers}"
