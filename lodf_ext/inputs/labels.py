"""Finds the elements and buses that a user names, as rows of the host's tables. Every argument with labels comes here.

A *selection* is any of these:

    ("line", 3), "line:3"                             one element, with its type
    3                                                 one element of the default type, usually the lines
    {"line": [1, 2]}, {"line": {"index": [1, 2]}}     several of one type; ("line", [1, 2]) does the same
    [3, "trafo:0"]                                    any collection of selections

A label that names nothing raises UnknownElementError, with a suggestion. The last functions read the numbers that users
give by label.
"""

import difflib
import re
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

# For the suggestion after an unknown label.
_NEAREST_NUMBERS_SHOWN = 3
_EXAMPLES_SHOWN = 8  # if nothing is similar
_MIN_SIMILARITY = 0.5  # on difflib's scale from 0 to 1
# Weights cancel if their sum is at most this share of the sum of their sizes.
_ZERO_SUM_SHARE = 1e-12


# The form of an argument


def is_collection(value: Any) -> bool:
    """Return whether the value is a collection or an iterator. Text and 0-dimensional arrays count as one value."""
    return isinstance(value, Iterable) and not isinstance(value, str | bytes) and getattr(value, "ndim", 1) > 0


def is_typed_label(host: Host, value: Any, default_type: str) -> bool:
    """Return whether the value is a pair (element_type, element), rather than two elements or anything else."""
    if not (isinstance(value, tuple) and len(value) == 2 and isinstance(value[0], str)):
        return False
    if find_type(host, value[0]) is not None:
        return True
    # Text that cannot be an element either is taken for a misspelt type, so that the error suggests the right one.
    return ":" not in value[0] and find_row(host.tables[default_type].labels, value[0]) is None


def is_list_of_selections(host: Host, value: Any) -> bool:
    """Return whether the value is a collection to read item by item, which a mapping or a typed label is not."""
    return is_collection(value) and not isinstance(value, Mapping) and not is_typed_label(host, value, host.line_type)


def sorted_if_set(items: Any) -> Any:
    """Return a set's items sorted as text, so that results have the same order in every run; anything else as it is."""
    return sorted(items, key=str) if isinstance(items, set | frozenset) else items


def as_mapping_if_empty(value: Any) -> Any:
    """Return {} for an empty list, tuple or array, and any other value as it is.

    Where values are given by label, an empty list names nothing, as an empty dict does.
    """
    return {} if isinstance(value, list | tuple | np.ndarray) and is_collection(value) and not len(value) else value


def listed_labels(value: Any) -> Any:
    """Return the labels that follow an element type, as a collection. They are `[1, 2]`, `1` or `{"index": [1, 2]}`.

    The last is pandapower's own form for contingencies.
    """
    if isinstance(value, Mapping):
        if "index" not in value:
            raise InputError(f'Expected a list of labels or {{"index": [...]}}, but got {value!r}.')
        value = value["index"]
    return value if is_collection(value) else [value]


# One type or one label


def find_type(host: Host, word: Any) -> str | None:
    """Return the host's name for the element type that `word` spells, or None.

    Letter case, spaces, underscores and a plural ending do not matter, so "storage units" finds "StorageUnit".
    """
    if not isinstance(word, str):
        return None
    if word in host.tables:
        return word
    plain_word = word.strip().casefold().replace("_", "").replace(" ", "")
    for type_name in host.tables:
        singular = type_name.casefold().replace("_", "")
        if plain_word in (singular, singular + "s", singular + "es"):
            return type_name
    return None


def may_contain_a_type(host: Host, words: Iterable[Any]) -> bool:
    """Return False if `find_type` accepts none of the words. True only says that it may accept one.

    This is much faster than asking for each of thousands of words, because they are cleaned up as one text.
    """
    text = "\0".join(word for word in words if isinstance(word, str))
    plain_words = re.sub(r"[\s_]", "", text.casefold()).split("\0")
    singulars = [type_name.casefold().replace("_", "") for type_name in host.tables]
    spellings = {singular + ending for singular in singulars for ending in ("", "s", "es")}
    return not spellings.isdisjoint(plain_words)


def element_type(host: Host, word: Any) -> str:
    """Return the host's name for an element type as `find_type` does, but raise if there is none."""
    type_name = find_type(host, word)
    if type_name is None:
        raise UnknownElementError(f"{word!r} is no element type of this network. {suggestion(word, host.tables)}")
    return type_name


def find_row(labels: pd.Index, label: Any) -> int | None:
    """Return the position of `label` in `labels`, or None. 3, 3.0 and "3" find each other, failing an exact match."""
    if isinstance(label, bool | np.bool_):  # True would pass for 1
        return None
    spellings = [label]
    if isinstance(label, Real) and float(label).is_integer():
        spellings.append(str(int(float(label))))
    elif isinstance(label, str) and labels.dtype.kind in "iuf":  # text, where the labels are numbers
        with suppress(ValueError):
            spellings = [int(label) if label.strip().lstrip("-").isdecimal() else float(label)]
    for spelling in spellings:
        with suppress(KeyError, TypeError, OverflowError, pd.errors.InvalidIndexError):
            row = labels.get_loc(spelling)
            if isinstance(row, int | np.integer):  # and not a slice or mask of several rows
                return int(row)
    return None


def suggestion(word: Any, known: Iterable[Any]) -> str:
    """Return a sentence for an error message that suggests which of the `known` labels was meant by `word`."""
    options = list(known)
    if isinstance(word, str) and word.strip().isdecimal() and options and isinstance(options[0], Real):
        word = int(word)
    if isinstance(word, Real) and options and all(isinstance(option, Real) for option in options):
        similar = sorted(options, key=lambda option: abs(option - word))[:_NEAREST_NUMBERS_SHOWN]
    else:
        option_by_text = {str(option).casefold(): option for option in options}
        matches = difflib.get_close_matches(str(word).casefold(), option_by_text, cutoff=_MIN_SIMILARITY)
        similar = [option_by_text[match] for match in matches]
    if similar:
        return f"Did you mean {' or '.join(map(repr, similar))}?"
    if options:
        return f"Known ones include {', '.join(map(repr, options[:_EXAMPLES_SHOWN]))}."
    return "There are none."


def _element(host: Host, type_name: str, label: Any) -> Element:
    """Return the element with this label in one table, or raise an error that says what may have been meant."""
    table_labels = host.tables[type_name].labels
    row = find_row(table_labels, label)
    if row is not None:
        return Element(type_name, row)

    if isinstance(label, bool | np.bool_):
        raise InputError("True and False are no labels. Select with the mask first: table.index[mask].")
    if hasattr(label, "bus") and hasattr(label, "elements"):  # a Split, whose module imports this one
        raise InputError(
            "A Split is an outage for flows(), otdf() and the studies. It has no row or column of its own."
        )
    hint = suggestion(label, table_labels.tolist())
    if isinstance(label, str) and table_labels.dtype.kind not in "iu":
        # Where labels are names, one that stands in another table more likely has the wrong type than a typing error.
        other_types = [name for name, table in host.tables.items() if find_row(table.labels, label) is not None]
        if other_types:
            hint = f"Did you mean {name_of(other_types[0], label)!r}?"
    raise UnknownElementError(f"The network has no {name_of(type_name, label)}. {hint}")


def _element_from_text(host: Host, text: str, default_type: str) -> Element:
    """Return the element that text such as "line:3" or "3" names.

    A label may contain a colon itself. So "a:b" is the label b of type a if that element exists, and otherwise the
    label "a:b" of the default type.
    """
    type_word, colon, label = text.partition(":")
    if not colon:
        return _element(host, default_type, text)
    row_of_whole_text = find_row(host.tables[default_type].labels, text)
    if row_of_whole_text is not None:
        type_name = find_type(host, type_word)
        if type_name is None or find_row(host.tables[type_name].labels, label) is None:
            return Element(default_type, row_of_whole_text)
    return _element(host, element_type(host, type_word), label)


# Selections


def elements_and_groups(host: Host, selection: Any, default_type: str | None = None) -> Iterator[Element]:
    """Yield what the selection names, in its order, and a group as itself. `default_type` is the lines unless given."""
    default_type = default_type or host.line_type
    if isinstance(selection, pd.DataFrame):
        raise InputError("Expected labels, but got a DataFrame. Pass its index.")
    if isinstance(selection, str):
        yield _element_from_text(host, selection, default_type)
    elif isinstance(selection, Mapping) or is_typed_label(host, selection, default_type):
        types_with_labels = selection.items() if isinstance(selection, Mapping) else [selection]
        for type_word, labels in types_with_labels:
            type_name = element_type(host, type_word)
            for label in listed_labels(labels):
                yield _element(host, type_name, label)
    elif is_collection(selection):
        for item in sorted_if_set(selection):
            yield from elements_and_groups(host, item, default_type)
    else:
        yield _element(host, default_type, selection)


def elements(host: Host, selection: Any, default_type: str | None = None) -> Iterator[Element]:
    """Yield every element that the selection names, in its order, with a group's members in place of the group.

    `default_type` is the type of a label that is given without one. By default that is the lines.
    """
    for item in elements_and_groups(host, selection, default_type):
        yield from host.members(item)


def metered_branches(host: Host, item: Element, *, couplers: bool = False) -> list[int]:
    """Return the branches whose flows stand for an element: one, or the three windings of a trafo3w.

    An element without a flow of its own is refused. So is an ideal coupler, unless `couplers` is set.
    """
    positions = [branch for branch in host.tables[item.type].branches[item.row].tolist() if branch >= 0]
    has_flow = host.label_position[positions] >= 0
    if couplers:
        has_flow |= host.grid.ideal[positions]
    if not positions or not has_flow.all():
        raise InputError(
            f"{host.name(item)} is no branch with a flow of its own. It can go out in flows() and screen(), "
            "but has no row or column of factors."
        )
    return positions


def branches(host: Host, selection: Any, *, couplers: bool = False) -> Ints:
    """Return the positions of the selected branches. With `couplers`, ideal switches may be named too.

    None selects all in table order. The array is then `host.metered` itself, which callers test for as a shortcut.
    """
    if selection is None or (isinstance(selection, pd.MultiIndex) and selection.equals(host.branch_labels)):
        return host.metered
    return ints(
        [branch for item in elements(host, selection) for branch in metered_branches(host, item, couplers=couplers)]
    )


def labels_of(host: Host, positions: Ints) -> pd.MultiIndex:
    """Return a new (element_type, element) index of these branches, to label a result with."""
    if positions is host.metered:
        return host.branch_labels.copy()
    return host.labels_of(positions).remove_unused_levels()


def buses(host: Host, selection: Any) -> Ints:
    """Return the positions of the selected buses. None selects all."""
    if selection is None:
        return np.arange(len(host.buses))
    if not isinstance(selection, Mapping):
        # Try it whole first, since a bus label of `from_arrays` may be a tuple.
        row = find_row(host.buses, selection)
        if row is not None:
            return ints([row])
    selected = list(elements(host, selection, host.bus_type))
    for item in selected:
        if item.type != host.bus_type:
            raise InputError(f"Expected a bus, but got {host.name(item)}.")
    return ints([item.row for item in selected])


# Numbers by label


def numbers(values: Any, description: str) -> Floats:
    """Return the values as a new float array, or raise an InputError whose message begins with `description`."""
    try:
        if isinstance(values, pd.DataFrame) and not all(isinstance(dtype, np.dtype) for dtype in values.dtypes):
            # pandas' own column types mark a missing value with pd.NA, which NumPy cannot convert.
            values = values.astype("Float64").to_numpy(float, na_value=np.nan)
        return floats(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{description} must be numbers: {error}") from None


def keys_and_values(given: Any, description: str) -> tuple[list[Any], Floats]:
    """Return the keys of a mapping or Series, and its values, which must be finite."""
    keys = list(given.keys())
    values = numbers(given.to_numpy() if isinstance(given, pd.Series) else list(given.values()), description)
    if values.ndim != 1:
        raise InputError(f"{description} must be one number for each label.")
    is_finite = np.isfinite(values)
    if not is_finite.all():
        first_faulty = is_finite.argmin()
        raise InputError(f"{description} must be finite, but {keys[first_faulty]!r} has {values[first_faulty]}.")
    return keys, values


def bus_shares(host: Host, buses_or_weights: Any, description: str) -> Floats:
    """Return a share for each bus of the grid, from one bus, a list of buses (equal shares) or weights by bus.

    The shares sum to 1. `description` names the argument in errors, such as "the slack".
    """
    if isinstance(buses_or_weights, Mapping | pd.Series):
        keys, weights = keys_and_values(buses_or_weights, f"The weights of {description}")
        positions = ints([buses(host, key)[0] for key in keys])
    else:
        positions = buses(host, [] if buses_or_weights is None else buses_or_weights)
        weights = np.ones(len(positions))
    if abs(weights.sum()) <= _ZERO_SUM_SHARE * np.abs(weights).sum():
        raise InputError(f"The weights of {description} sum to zero. Give at least one bus a positive weight.")
    return floats(np.bincount(positions, weights / weights.sum(), minlength=host.grid.n_buses))


def readable_twice(selection: Any) -> Any:
    """Return an iterator's items as a list, since it could be read only once. Anything else is returned as it is."""
    return list(selection) if isinstance(selection, Iterator) else selection
