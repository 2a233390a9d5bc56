"""The columns by which a row of a CSV or Excel list can identify an element, and which of them counts.

`lists.py` calls `find_element` for each row. The searches in the network are those of `ElementFinder`.
"""

from ..adapters.host import Host
from ..adapters.parts import Element
from ..errors import InputError
from ..inputs import labels
from .finder import BranchEnd, ElementFinder, NoSuchElementError
from .lookup import is_whole_number
from .records import ColumnAliases, Record

ELEMENT_COLUMNS: ColumnAliases = {
    "element_type": ("type", "component", "et"),
    "element": (),
    "index": ("element_index", "id", "element_id"),
    "name": ("element_name",),
    "from_bus": ("from", "bus0", "hv_bus"),
    "to_bus": ("to", "bus1", "lv_bus"),
    "from_name": ("from_bus_name",),
    "to_name": ("to_bus_name",),
    "from_number": ("from_bus_number", "fbus"),
    "to_number": ("to_bus_number", "tbus"),
    "file_row": ("branch_row",),
    "circuit": ("ckt", "circuit_id"),
}
# For each end of a branch: the columns with its bus's label, name and number.
_END_COLUMNS = (("from_bus", "from_name", "from_number"), ("to_bus", "to_name", "to_number"))
# The other host's word for an element type, so that one list serves both hosts.
_TYPE_IN_OTHER_HOST = {"transformer": "trafo", "trafo": "transformer", "generator": "gen", "gen": "generator"}


def can_identify_element(columns: set[str]) -> bool:
    """Tell whether a header has a column for the element itself, or one for each of its two buses."""
    if columns & {"element", "index", "name", "file_row"}:
        return True
    return all(columns.intersection(end_columns) for end_columns in _END_COLUMNS)


def find_element(finder: ElementFinder, record: Record) -> Element:
    """Return the element that a row identifies.

    The first filled one of the columns `element`, `index`, `file_row` and `name` counts, and else the two buses. If a
    row gives both a branch and its buses, they must agree.
    """
    host = finder.host
    type_word = record.text("element_type")
    element_type = _element_type(host, type_word) if type_word else None
    ends = [
        BranchEnd(label=record.text(label), name=record.text(name), number=record.text(number))
        for label, name, number in _END_COLUMNS
    ]
    has_both_ends = all(end.label or end.name or end.number for end in ends)

    element = _find_without_buses(finder, record, element_type)
    if element is None:
        if not has_both_ends:
            raise InputError("No element is given. Fill in its label, its name or both its buses, or delete the row.")
        return finder.branch_between(ends, record.text("circuit"), element_type)
    can_compare_buses = has_both_ends and host.tables[element.type].metered[element.row]
    if can_compare_buses and element not in finder.branches_joining(ends, element.type):
        raise NoSuchElementError(f"{host.name(element)} does not join the buses in this row. Correct one or the other.")
    return element


def _element_type(host: Host, word: str) -> str:
    """Return the host's name for an element type, which may be given in the other host's words."""
    synonym = _TYPE_IN_OTHER_HOST.get(word.casefold().removesuffix("s"))
    # The last call raises the error for an unknown type.
    return labels.find_type(host, word) or labels.find_type(host, synonym) or labels.element_type(host, word)


def _find_without_buses(finder: ElementFinder, record: Record, element_type: str | None) -> Element | None:
    """Return the element in the column `element`, `index`, `file_row` or `name`, or None if they are all empty."""
    host = finder.host
    if text := record.text("element"):
        buses_have_numbers = finder.has_file_numbers or finder.by_number
        if element_type == host.bus_type and buses_have_numbers and is_whole_number(text):
            return finder.bus(text)
        return _find_by_label_or_name(finder, element_type, text)
    if text := record.text("index"):
        return finder.by_label(element_type or host.line_type, text)
    if text := record.text("file_row"):
        return finder.by_file_row(text, branch=element_type is None or finder.is_branch_type(element_type))
    if text := record.text("name"):
        return finder.by_name(element_type, text)
    return None


def _find_by_label_or_name(finder: ElementFinder, element_type: str | None, text: str) -> Element:
    """Interpret a cell of the column `element`: as a label, else as "type:label", else as a name that is no number.

    Without an element type, a label is that of a line, and a name may be that of any element.
    """
    host = finder.host
    label_type = element_type or host.line_type
    with_label = finder.all_with_label(label_type, text)
    if with_label:
        _refuse_if_name_of_another(finder, with_label[0], text)
        return finder.exactly_one(with_label, text, label_type)

    prefix, colon, label = text.partition(":")
    prefix_type = labels.find_type(host, prefix) if colon else None
    if prefix_type and element_type in (None, prefix_type):
        return finder.exactly_one(finder.all_with_label(prefix_type, label.strip()), label, prefix_type)

    if host.column(label_type, "name") is not None and is_whole_number(text):
        # Were this a name, the file's other numbers would be names too, yet be read as labels.
        if finder.all_with_name(label_type, text):
            raise InputError(f'{text} is a name, but no {label_type} index. Head a column of such names "name".')
        raise finder.not_found_error(text, label_type)
    return finder.by_name(element_type, text)


def _refuse_if_name_of_another(finder: ElementFinder, element: Element, label: str) -> None:
    """Raise an InputError if an element's label is also the name, stored as text, of another of its type."""
    host = finder.host
    with_name = finder.all_with_name(element.type, label)
    if not with_name or element in with_name:
        return
    names = host.column(element.type, "name")
    if names is not None and isinstance(names.iloc[with_name[0].row], str):
        raise InputError(
            f"{label!r} is the index of {host.name(element)} and the name of {host.name(with_name[0])}. "
            'Head the column "index" or "name".'
        )
