"""Each contender runs in a process of its own, and is timed the same way."""

import gc
import importlib.util
import logging
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_PATIENCE_SECONDS = 25.0


class Run(NamedTuple):
    seconds: float
    peak_gb: float  # of the whole process
    answer: Any = None
    spread: tuple[float, ...] = ()  # the fastest and the slowest call, as shares of `seconds`


def _peak_gb() -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM:")) * 1024 / 1e9


def timed(work: Callable[[], Any], digest: Callable[[Any], Any] = lambda result: None, repeats: int = 5) -> Run:
    """The median of `repeats` calls after a warm-up, or of as many as start within 25 s.

    A first call that takes longer stands alone. `digest` boils the result down to an answer.
    """
    times: list[float] = []
    while len(times) < repeats + (repeats > 1) and sum(times) < _PATIENCE_SECONDS:
        result = None
        if not times or times[-1] > 0.05:
            gc.collect()
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    counted = times[1:] or times
    median = float(np.median(counted))
    spread = (min(counted) / median, max(counted) / median) if len(counted) > 1 else ()
    return Run(median, _peak_gb(), digest(result), spread)


def quiet() -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)


def _silent() -> None:
    quiet()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # the solvers' banners would break the tables


def isolated(contender: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _silent) as pool:
        return pool.submit(contender, *arguments).result()


def _figure(value: float) -> str:
    return f"{value:.3g}" if value < 999 else f"{value:,.0f}"


class Table:
    """Prints Markdown row by row, so that a long run shows its progress."""

    def __init__(self, title: str, against: str = "ours") -> None:
        self.ours: Run | None = None
        print(f"\n### {title}\n\n| Who | Seconds | Range | Against {against} | Peak GB | Check |")
        print("|---|---:|---:|---:|---:|---|")

    def row(self, who: str, run: Run, check: str = "") -> Run:
        self.ours = self.ours or run
        ratio = run.seconds / self.ours.seconds
        cells = [
            who,
            _figure(run.seconds),
            " to ".join(_figure(run.seconds * share) for share in run.spread) or "one call",
            f"{_figure(ratio)}x",
            f"{run.peak_gb:.2f}",
            check,
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
        return run

    def peer(
        self, who: str, package: str, contender: Callable[..., Run], *arguments: Any, tolerance: float = 1e-6
    ) -> None:
        """Its answer is compared with ours wherever ours is a number."""
        assert self.ours is not None
        if importlib.util.find_spec(package) is None:
            print(f"| {who} | | | | | not installed |", flush=True)
            return
        run = isolated(contender, *arguments)
        check = ""
        if run.answer is not None:
            ours, theirs = np.asarray(self.ours.answer, float), np.asarray(run.answer, float)
            gap = np.abs(ours - theirs)[~np.isnan(ours)].max()
            check = f"{'agrees to' if gap <= tolerance else 'DIFFERS by'} {gap:.0e}"
        self.row(who, run, check)
