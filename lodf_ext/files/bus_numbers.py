"""Deciding whether "3" means the bus with the label 3, or the bus with the number 3 in the network's file.

The two differ in a MATPOWER case, where bus number n gets the label n - 1. One answer holds for a whole list, or for
all flags of the command. If the user gives none, the input is read both ways to see which fits.
"""

from collections.abc import Callable
from typing import TypeVar

from ..adapters.host import Host
from ..adapters.parts import Element
from ..calls import warn
from ..errors import InputError, LodfError, UnknownElementError
from .finder import ElementFinder

Value = TypeVar("Value")
_HOW_TO_CHOOSE = (
    "Pass bus_numbers=True (--bus-numbers) for the file's numbers, or False (--no-bus-numbers) for the labels."
)


def by_label_or_number(
    source: str, host: Host, bus_numbers: bool | None, read: Callable[[ElementFinder], Value]
) -> Value:
    """Return what `read` gives with an `ElementFinder` that takes buses by their labels, or by the file's numbers.

    `bus_numbers` is True for the numbers and False for the labels. With None, the one reading that fits is taken; if
    both fit, the labels are, with a warning where that makes a difference. `read` may thus be called twice. `source`
    names the input in that warning.
    """
    if bus_numbers not in (None, True, False):
        raise InputError(f"bus_numbers must be True, False or None, not {bus_numbers!r}.")
    if bus_numbers is not None:
        return read(ElementFinder(host, by_number=bool(bus_numbers)))
    label_finder = ElementFinder(host, by_number=False)
    if not label_finder.has_file_numbers:
        return read(label_finder)
    try:
        result = read(label_finder)
    except LodfError as label_error:
        if not label_finder.saw_numeric_bus:  # the other reading would fail in the same way
            raise
        if not isinstance(label_error, UnknownElementError):
            raise type(label_error)(f"{label_error} Buses were taken as labels. {_HOW_TO_CHOOSE}") from None
        return _retry_by_number(read, label_finder, label_error)
    if label_finder.saw_numeric_bus:
        _warn_if_numbers_fit_too(source, read, label_finder)
    return result


def _retry_by_number(
    read: Callable[[ElementFinder], Value], label_finder: ElementFinder, label_error: LodfError
) -> Value:
    """Read by the file's numbers after the labels have failed.

    If this fails too, its error is raised, unless it also met an unknown element and did so sooner than the labels.
    """
    number_finder = ElementFinder(label_finder.host, by_number=True)
    try:
        return read(number_finder)
    except LodfError as number_error:
        labels_got_further = len(label_finder.matches) > len(number_finder.matches)
        if isinstance(number_error, UnknownElementError) and labels_got_further:
            error = label_error
            reading = "labels"
        else:
            error = number_error
            reading = "the file's numbers"
        raise type(error)(f"{error} Buses were taken as {reading}; the other reading fails too.") from None


def _warn_if_numbers_fit_too(source: str, read: Callable[[ElementFinder], object], label_finder: ElementFinder) -> None:
    """Read by the file's numbers as well. If they fit, warn of the first bus or branch on which the readings differ."""
    number_finder = ElementFinder(label_finder.host, by_number=True)
    try:
        read(number_finder)
    except UnknownElementError:
        return
    except LodfError:  # the numbers name buses that are joined, so they may well be meant
        pass
    elements_by_number = (element for _, element in number_finder.matches)
    for request, by_label in label_finder.matches:
        by_number = next(elements_by_number, None)  # None from where that reading has failed
        if by_label != by_number:
            alternative = f" By number it is {_name_with_file_numbers(label_finder, by_number)}." if by_number else ""
            warn(
                f"{source}: the buses fit both as labels and as the file's numbers. They were taken as labels, so "
                f"{request} means {_name_with_file_numbers(label_finder, by_label)}.{alternative} {_HOW_TO_CHOOSE}"
            )
            return


def _name_with_file_numbers(finder: ElementFinder, element: Element) -> str:
    """Describe a bus or branch both ways, as in "line:4, the file's branch 2-3"."""
    host = finder.host
    if element.type == host.bus_type:
        kind = "bus"
        buses = [element.row]
    else:
        kind = "branch"
        branch = host.tables[element.type].branches[element.row, 0]
        buses = [host.grid.from_bus[branch], host.grid.to_bus[branch]]
    numbers = "-".join(str(finder.cell(Element(host.bus_type, bus), "file_number")) for bus in buses)
    return f"{host.name(element)}, the file's {kind} {numbers}"
