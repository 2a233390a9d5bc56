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


def _peak_gb() -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM:")) * 1024 / 1e9


def timed(work: Callable[[], Any], digest: Callable[[Any], Any] = lambda result: None, repeats: int = 5) -> Run:
    """The best of `repeats`, or of as many as start within 25 s. `digest` boils the result down to an answer."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < _PATIENCE_SECONDS:
        result = None
        if not times or times[-1] > 0.05:
            gc.collect()
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return Run(min(times), _peak_gb(), digest(result))


def quiet() -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)


def _silent() -> None:
    quiet()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # the solvers' banners would break the tables


def isolated(contender: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _silent) as pool:
        return pool.submit(contender, *arguments).result()


class Table:
    """Prints Markdown row by row, so that a long run shows its progress."""

    def __init__(self, title: str, against: str = "ours") -> None:
        self.ours: Run | None = None
        print(f"\n### {title}\n\n| Who | Seconds | Against {against} | Peak GB | Check |\n|---|---:|---:|---:|---|")

    def row(self, who: str, run: Run, check: str = "") -> Run:
        self.ours = self.ours or run
        ratio = run.seconds / self.ours.seconds
        cells = [
            who,
            f"{run.seconds:.3g}" if run.seconds < 1000 else f"{run.seconds:,.0f}",
            f"{ratio:.3g}x" if ratio < 1000 else f"{ratio:,.0f}x",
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
            print(f"| {who} | | | | not installed |", flush=True)
            return
        run = isolated(contender, *arguments)
        check = ""
        if run.answer is not None:
            ours, theirs = np.asarray(self.ours.answer, float), np.asarray(run.answer, float)
            gap = np.abs(ours - theirs)[~np.isnan(ours)].max()
            check = f"{'agrees to' if gap <= tolerance else 'DIFFERS by'} {gap:.0e}"
        self.row(who, run, check)
