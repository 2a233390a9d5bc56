"""Finding a row by a cell's text, however a spreadsheet has spelt it."""

import re
import unicodedata
from collections import defaultdict
from typing import Any

import pandas as pd

from .sheets import tidy


def whole(text: str) -> str:
    """3.0 and 3,0 are what a spreadsheet makes of 3. 3.000 may be 3000."""
    return re.sub(r"^(-?\d+)[.,](0|00|0000+)$", r"\1", text)


def folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", tidy(text)).casefold().split())


class Lookup:
    """Rows by text: an exact match, else one in any letter case and spacing."""

    def __init__(self, values: Any) -> None:
        self.exact: dict[str, list[int]] = defaultdict(list)
        self.loose: dict[str, list[int]] = defaultdict(list)
        for row, value in enumerate(values):
            if pd.api.types.is_scalar(value) and not pd.isna(value):
                text = value if isinstance(value, str) else whole(str(value))
                self.exact[text].append(row)
                self.loose[folded(text)].append(row)

    def __call__(self, text: str) -> list[int]:
        return self.exact.get(text) or self.loose.get(folded(text)) or self.exact.get(whole(text), [])
