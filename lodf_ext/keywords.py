"""Refuses unknown keyword arguments, and suggests the name that was probably meant.

Hosts and solvers often ignore a misspelt option without a word. So the adapters check the options that they pass on,
and `calls.py` checks those of the public functions themselves.
"""

import difflib
from collections.abc import Collection, Iterable

from .errors import InputError


class UnknownKeywordError(InputError, TypeError):
    """A keyword argument is not known. It is a TypeError too, as Python's own error for that is."""


def nearest_name(word: str, known: Iterable[str], cutoff: float = 0.0) -> str | None:
    """Return the known name that is most similar to `word`, ignoring letter case.

    Similarity runs from 0 to 1, as in `difflib`. The result is None if no name is at least as similar as `cutoff`.
    """
    name_by_lowercase = {name.casefold(): name for name in known}
    matches = difflib.get_close_matches(str(word).casefold(), name_by_lowercase, n=1, cutoff=cutoff)
    return name_by_lowercase[matches[0]] if matches else None


def refuse_unknown(given: Iterable[str], known: Collection[str], function_name: str) -> None:
    """Raise UnknownKeywordError for the first of the `given` keywords that is not among the `known` ones.

    `function_name` is the function that the keywords are meant for, such as "runpp", as the message is to name it.
    """
    for name in given:
        if name not in known:
            raise UnknownKeywordError(
                f"{function_name} has no option {name!r}. The nearest is {nearest_name(name, known)!r}."
            )
