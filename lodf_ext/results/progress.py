"""A progress bar that appears only once a run turns out to be long, and only where someone watches."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_PATIENCE_SECONDS = 2.0


def _is_watched() -> bool:
    """Does stderr go to a terminal or a notebook, rather than to a pipe or a file?"""
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    try:
        return bool(sys.stderr.isatty())
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False


@contextmanager
def progress_bar(total: int | None, unit: str, *, wanted: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the work just done. `total` is None where it is not known."""
    started, done, wanted = time.monotonic(), 0, wanted and _is_watched()
    bar: Any = None

    def advance(more: int) -> None:
        nonlocal bar, done
        done += more
        if bar is not None:
            bar.update(more if total is None else min(more, total - bar.n))
        elif wanted and (total is None or done < total) and time.monotonic() - started >= _PATIENCE_SECONDS:
            from tqdm import tqdm  # it starts a thread and a lock, which short runs can do without

            bar = tqdm(total=total, initial=done, unit=f" {unit}", unit_scale=total is not None, leave=False)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
