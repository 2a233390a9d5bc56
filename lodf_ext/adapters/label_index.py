"""The two-level pandas index, (element_type, element), that labels branches in every result.

`HostElements` builds such indexes. The adapters take them apart again, to attach results table by table.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..core.arrays import Ints
from .parts import name_of

LEVELS = ["element_type", "element"]


def build_label_index(groups: Mapping[str, pd.Index]) -> pd.MultiIndex:
    """Return an (element_type, element) index from the labels of each element type, in the order given."""
    labels_by_type = {element_type: labels for element_type, labels in groups.items() if len(labels)}
    if not labels_by_type:
        return pd.MultiIndex.from_arrays([[], []], names=LEVELS)

    # A MultiIndex stores, for each level, the distinct values and each row's position ("code") among them.
    first_labels, *other_labels = labels_by_type.values()
    elements = first_labels.append(other_labels)
    is_sortable = elements.dtype != object or elements.inferred_type == "string"  # not a mix of text and numbers
    element_codes, distinct_elements = pd.factorize(elements, sort=is_sortable)
    sorted_types = sorted(labels_by_type)
    type_codes = np.repeat(
        [sorted_types.index(element_type) for element_type in labels_by_type],
        [len(labels) for labels in labels_by_type.values()],
    )
    return pd.MultiIndex(
        levels=[sorted_types, distinct_elements],
        codes=[type_codes, element_codes],
        names=LEVELS,
        verify_integrity=False,
    )


def rows_by_type(labels: pd.Index) -> dict[str, slice | Ints]:
    """Return the rows that each element type has in an (element_type, element) index.

    Consecutive rows come as a slice, so that selecting them from a large matrix does not copy it.
    """
    assert isinstance(labels, pd.MultiIndex)
    rows_of_type: dict[str, slice | Ints] = {}
    for code, element_type in enumerate(labels.levels[0]):
        rows = np.flatnonzero(labels.codes[0] == code)
        if len(rows):
            are_consecutive = rows[-1] - rows[0] + 1 == len(rows)
            rows_of_type[element_type] = slice(rows[0], rows[-1] + 1) if are_consecutive else rows
    return rows_of_type


def names_of(labels: pd.Index) -> list[str]:
    """Return a name such as "line:3" for each row of an (element_type, element) index."""
    element_types = labels.get_level_values(0).tolist()
    elements = labels.get_level_values(1).tolist()
    return list(map(name_of, element_types, elements))
