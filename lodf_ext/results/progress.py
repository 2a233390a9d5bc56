"""The progress bar of the studies. It appears only once a run turns out to be long, and only if someone can see it."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_PATIENCE_SECONDS = 2.0  # a run that ends sooner shows no bar


def _stderr_is_interactive() -> bool:
    """Tell whether stderr goes to a terminal or a notebook, rather than to a pipe or a file."""
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    try:
        return bool(sys.stderr.isatty())
    except (AttributeError, ValueError):  # there is no stderr, or it is closed
        return False


@contextmanager
def progress_bar(total: int | None, unit: str, *, wanted: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the amount of work just done. The bar is removed when the `with` block ends.

    `total` is the amount of all work, or None if that is not known, and `unit` names it, such as "outages". `wanted` is
    the user's `progress` argument; if it is False, no bar is ever shown.
    """
    start_time = time.monotonic()
    may_show = wanted and _stderr_is_interactive()
    done = 0
    bar: Any = None

    def advance(amount: int) -> None:
        nonlocal bar, done
        done += amount
        if bar is not None:
            bar.update(amount if total is None else min(amount, total - bar.n))
        elif may_show and (total is None or done < total) and time.monotonic() - start_time >= _PATIENCE_SECONDS:
            from tqdm import tqdm  # it starts a thread and a lock, which short runs can do without

            bar = tqdm(total=total, initial=done, unit=f" {unit}", unit_scale=total is not None, leave=False)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
