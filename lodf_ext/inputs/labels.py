"""From the ways in which users name elements and buses to rows of the host's tables."""

import difflib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.host import Host
from ..adapters.parts import Element, name_of
from ..core.arrays import Floats, Ints, floats, ints
from ..errors import InputError, UnknownElementError


def is_many(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes) and getattr(value, "ndim", 1) > 0


def as_mapping_if_empty(value: Any) -> Any:
    """Where values are given by label, an empty list names nothing, as an empty dict does."""
    return {} if isinstance(value, list | tuple | np.ndarray) and is_many(value) and not len(value) else value


def find_type(host: Host, word: Any) -> str | None:
    """The host's name for an element type, in any letter case, singular or plural."""
    if not isinstance(word, str):
        return None
    if word in host.tables:
        return word
    plain = word.strip().casefold().replace("_", "").replace(" ", "")
    for name in host.tables:
        known = name.casefold().replace("_", "")
        if plain in (known, known + "s", known + "es"):
            return name
    return None


def find_row(labels: pd.Index, label: Any) -> int | None:
    """Where the label stands. 3, 3.0 and "3" find each other if there is no exact match."""
    if isinstance(label, bool | np.bool_):
        return None
    forms = [label]
    if isinstance(label, Real) and float(label).is_integer():
        forms.append(str(int(float(label))))
    elif isinstance(label, str) and labels.dtype.kind in "iuf":
        with suppress(ValueError):
            forms = [int(label) if label.strip().lstrip("-").isdecimal() else float(label)]
    for form in forms:
        with suppress(KeyError, TypeError, OverflowError, pd.errors.InvalidIndexError):
            row = labels.get_loc(form)
            if isinstance(row, int | np.integer):
                return int(row)
    return None


def near(word: Any, known: Iterable[Any]) -> str:
    """A sentence that suggests what may have been meant."""
    options = list(known)
    if isinstance(word, str) and word.strip().isdecimal() and options and isinstance(options[0], Real):
        word = int(word)
    if isinstance(word, Real) and options and all(isinstance(option, Real) for option in options):
        close = sorted(options, key=lambda option: abs(option - word))[:3]
    else:
        folded = {str(option).casefold(): option for option in options}
        close = [folded[match] for match in difflib.get_close_matches(str(word).casefold(), folded, cutoff=0.5)]
    if close:
        return f"Did you mean {' or '.join(map(repr, close))}?"
    return f"Known ones include {', '.join(map(repr, options[:8]))}." if options else "There are none."


def element_type(host: Host, word: Any) -> str:
    found = find_type(host, word)
    if found is None:
        raise UnknownElementError(f"{word!r} is no element type of this network. {near(word, host.tables)}")
    return found


def element(host: Host, type_name: str, label: Any) -> Element:
    labels = host.tables[type_name].labels
    row = find_row(labels, label)
    if row is not None:
        return Element(type_name, row)
    if isinstance(label, bool | np.bool_):
        raise InputError("True and False are no labels. Select with the mask first: table.index[mask].")
    if hasattr(label, "bus") and hasattr(label, "elements"):
        raise InputError(
            "A Split is an outage for flows(), otdf() and the studies. It has no row or column of its own."
        )
    others = [
        name
        for name, table in host.tables.items()
        if isinstance(label, str) and find_row(table.labels, label) is not None
    ]
    hint = (
        f"Did you mean {name_of(others[0], label)!r}?"
        if others and labels.dtype.kind not in "iu"
        else near(label, labels.tolist())
    )
    raise UnknownElementError(f"The network has no {name_of(type_name, label)}. {hint}")


def _from_text(host: Host, text: str, bare: str) -> Element:
    prefix, colon, rest = text.partition(":")
    own, typed = find_row(host.tables[bare].labels, text), find_type(host, prefix) if colon else None
    if own is not None and (typed is None or find_row(host.tables[typed].labels, rest) is None):
        return Element(bare, own)
    return element(host, element_type(host, prefix), rest) if colon else element(host, bare, text)


def is_label(host: Host, value: Any, bare: str) -> bool:
    """Is it (element_type, element), rather than two elements?"""
    if not (isinstance(value, tuple) and len(value) == 2 and isinstance(value[0], str)):
        return False
    return find_type(host, value[0]) is not None or (
        ":" not in value[0] and find_row(host.tables[bare].labels, value[0]) is None
    )


def indexes(value: Any) -> Any:
    """The labels in `[1, 2]`, `1` or pandapower's `{"index": [1, 2]}`."""
    if isinstance(value, Mapping):
        if "index" not in value:
            raise InputError(f'Expected a list of labels or {{"index": [...]}}, but got {value!r}.')
        value = value["index"]
    return value if is_many(value) else [value]


def elements(host: Host, selection: Any, bare: str | None = None) -> Iterator[Element]:
    """Every element that the selection names, in its order. A group gives its members."""
    return (member for item in named(host, selection, bare) for member in host.members(item))


def named(host: Host, selection: Any, bare: str | None = None) -> Iterator[Element]:
    """The elements and groups that the selection names."""
    bare = bare or host.line_type
    if isinstance(selection, pd.DataFrame):
        raise InputError("Expected labels, but got a DataFrame. Pass its index.")
    if isinstance(selection, str):
        yield _from_text(host, selection, bare)
    elif isinstance(selection, Mapping) or is_label(host, selection, bare):
        for word, labels in selection.items() if isinstance(selection, Mapping) else [selection]:
            type_name = element_type(host, word)
            yield from (element(host, type_name, label) for label in indexes(labels))
    elif is_many(selection):
        for item in sorted(selection, key=str) if isinstance(selection, set | frozenset) else selection:
            yield from named(host, item, bare)
    else:
        yield element(host, bare, selection)


def metered_branches(host: Host, item: Element, *, couplers: bool = False) -> list[int]:
    """The branches with a flow that stand for the element: one, or the three of a trafo3w."""
    branches = [branch for branch in host.tables[item.type].branches[item.row].tolist() if branch >= 0]
    if not branches or ((host.label_position[branches] < 0) & ~(couplers & host.grid.ideal[branches])).any():
        raise InputError(
            f"{host.name(item)} is no branch with a flow of its own. It can go out in flows() and screen(), "
            "but has no row or column of factors."
        )
    return branches


def branches(host: Host, selection: Any, *, couplers: bool = False) -> Ints:
    """Branch positions; all in table order for None. With `couplers`, ideal switches may be named too."""
    if selection is None or (isinstance(selection, pd.MultiIndex) and selection.equals(host.branch_labels)):
        return host.metered
    return ints(
        [branch for item in elements(host, selection) for branch in metered_branches(host, item, couplers=couplers)]
    )


def labels_of(host: Host, positions: Ints) -> pd.MultiIndex:
    return host.branch_labels.copy() if positions is host.metered else host.labels_of(positions).remove_unused_levels()


def buses(host: Host, selection: Any) -> Ints:
    if selection is None:
        return np.arange(len(host.buses))
    if not isinstance(selection, Mapping) and (row := find_row(host.buses, selection)) is not None:
        return ints([row])
    found = list(elements(host, selection, host.bus_type))
    for item in found:
        if item.type != host.bus_type:
            raise InputError(f"Expected a bus, but got {host.name(item)}.")
    return ints([item.row for item in found])


def numbers(values: Any, what: str) -> Floats:
    try:
        return floats(
            pd.DataFrame(values).astype("Float64").to_numpy(float, na_value=np.nan) if _nullable(values) else values
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers: {error}") from None


def _nullable(values: Any) -> bool:
    return isinstance(values, pd.DataFrame) and not all(isinstance(dtype, np.dtype) for dtype in values.dtypes)


def keys_and_values(given: Any, what: str) -> tuple[list[Any], Floats]:
    """A mapping's or Series's keys, and its finite values."""
    keys = list(given.keys())
    values = numbers(given.to_numpy() if isinstance(given, pd.Series) else list(given.values()), what)
    if values.ndim != 1:
        raise InputError(f"{what} must be one number for each label.")
    if not np.isfinite(values).all():
        raise InputError(
            f"{what} must be finite, but {keys[np.isfinite(values).argmin()]!r} has {values[~np.isfinite(values)][0]}."
        )
    return keys, values


def bus_weights(host: Host, given: Any, what: str) -> Floats:
    """Per bus: its share, from a bus, a list of buses (equal shares) or weights by bus. They sum to 1."""
    if isinstance(given, Mapping | pd.Series):
        keys, values = keys_and_values(given, f"The weights of {what}")
        rows = ints([buses(host, key)[0] for key in keys])
    else:
        rows = buses(host, [] if given is None else given)
        values = np.ones(len(rows))
    if abs(values.sum()) <= 1e-12 * np.abs(values).sum():
        raise InputError(f"The weights of {what} sum to zero. Give at least one bus a positive weight.")
    return floats(np.bincount(rows, values / values.sum(), host.grid.n_buses))
