"""Refusing a keyword that nobody knows. Hosts and solvers often drop a misspelt one without a word."""

import difflib
from collections.abc import Collection, Iterable

from .errors import InputError


class UnknownKeywordError(InputError, TypeError):
    """A TypeError too, as Python's own error for it is."""


def nearest(word: str, known: Iterable[str], cutoff: float = 0.0) -> str | None:
    """The most similar name, in any letter case. With a `cutoff`, None unless it is that similar."""
    folded = {name.casefold(): name for name in known}
    matches = difflib.get_close_matches(str(word).casefold(), folded, n=1, cutoff=cutoff)
    return folded[matches[0]] if matches else None


def refuse_unknown(given: Iterable[str], known: Collection[str], taker: str) -> None:
    """`taker` names what is to take them, such as "runpp"."""
    for name in given:
        if name not in known:
            raise UnknownKeywordError(f"{taker} has no option {name!r}. The nearest is {nearest(name, known)!r}.")
