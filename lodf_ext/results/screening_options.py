"""Checks the options of `screen`, `screen_n2` and `screen_ac` that say what is a violation, and how many are listed."""

from typing import Any, NamedTuple

from ..core.screening.limits import DEFAULT_MARGIN
from .lost_load import check_max_lost_load
from .tables import check_margin, check_max_violations


class ScreeningOptions(NamedTuple):
    """The options as plain numbers, without None."""

    max_violations: int  # the most rows that a table of violations keeps; a huge number for all
    margin: float  # the share of its limit by which an overload of the intact grid must grow to count again
    max_lost_load_mw: float  # a contingency that loses more is a violation; inf for no limit


def check_screening_options(
    *, max_violations: Any, max_lost_load_mw: Any, margin: Any = DEFAULT_MARGIN
) -> ScreeningOptions:
    """Return the user's options as numbers, or raise an InputError for the first that cannot be used."""
    return ScreeningOptions(
        max_violations=check_max_violations(max_violations),
        margin=check_margin(margin),
        max_lost_load_mw=check_max_lost_load(max_lost_load_mw),
    )
