"""Finding the rows of a host's table by a label or name, however a spreadsheet has spelt it, for `ElementFinder`."""

import re
import unicodedata
from collections import defaultdict
from typing import Any

import pandas as pd

from .sheets import clean_cell


def strip_zero_fraction(text: str) -> str:
    """Turn "3.0" or "3,0", which is what a spreadsheet makes of 3, back into "3".

    "3.000" stays as it is, because it may mean 3000.
    """
    return re.sub(r"^(-?\d+)[.,](0|00|0000+)$", r"\1", text)


def is_whole_number(text: str) -> bool:
    """Tell whether the text is a whole number without a sign, such as "3" or "3.0"."""
    return strip_zero_fraction(text).isdecimal()


def fold_case_and_spaces(text: str) -> str:
    """Return a form of the text in which letter case, spacing and Unicode variants make no difference."""
    return " ".join(unicodedata.normalize("NFKC", clean_cell(text)).casefold().split())


class TextLookup:
    """An index from text to the positions in one column that hold it. Empty cells are left out."""

    def __init__(self, values: Any) -> None:
        self._rows_by_text: dict[str, list[int]] = defaultdict(list)
        self._rows_by_folded_text: dict[str, list[int]] = defaultdict(list)
        for row, value in enumerate(values):
            if pd.api.types.is_scalar(value) and not pd.isna(value):
                text = value if isinstance(value, str) else strip_zero_fraction(str(value))
                self._rows_by_text[text].append(row)
                self._rows_by_folded_text[fold_case_and_spaces(text)].append(row)

    def rows_with(self, text: str) -> list[int]:
        """Return the rows that match exactly, else in any letter case and spacing, else with 3 for "3.0"."""
        return (
            self._rows_by_text.get(text)
            or self._rows_by_folded_text.get(fold_case_and_spaces(text))
            or self._rows_by_text.get(strip_zero_fraction(text), [])
        )
