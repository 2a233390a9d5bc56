"""Exhaustive N-2."""

from typing import Any

import numba
import numpy as np

import lodf_ext as lx

from .grids import load
from .harness import Run, Table, isolated, timed

GRID = "case9241pegase"
_SAMPLE = 40  # outages, each paired with all others


def _raised_ratings(net: Any) -> Any:
    """1.1 times each branch's worst flow with up to one outage."""
    worst = lx.screen(net, ratings=1e6, attach=False, progress=False).branches.filter(like="loading").max(axis=1)
    return np.maximum(1.1 * 1e4 * worst.fillna(0), 1e-3)


def ours(name: str, raised: bool, memory_gb: float = 2.0) -> Run:
    net = load(name)
    lx.screen_n2(load("case14"))
    options = {"ratings": _raised_ratings(net) if raised else None, "memory_gb": memory_gb, "progress": False}
    return timed(
        lambda: lx.screen_n2(net, **options),
        lambda r: f"{r.pair_count:,} pairs, {r.violation_count:,} new violations",
        3,
    )


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def _check_every_branch(columns: Any, flows: Any, limit: Any, firsts: Any, seconds: Any) -> Any:
    """Overloads per pair; -1 where the pair splits the grid."""
    counts = np.zeros((len(firsts), len(seconds)), dtype=np.int64)
    for j in numba.prange(len(seconds)):
        b = seconds[j]
        for i, a in enumerate(firsts):  # their columns stay in cache
            of_a, of_b = columns[a], columns[b]
            determinant = 1 - of_a[b] * of_b[a]
            on_a, on_b = (flows[a] + of_b[a] * flows[b]) / determinant, (flows[b] + of_a[b] * flows[a]) / determinant
            count = 0
            for row in range(len(flows)):
                count += abs(flows[row] + of_a[row] * on_a + of_b[row] * on_b) > limit[row]
            counts[i, j] = count if abs(determinant) > 1e-8 else -1
    return counts


def every_branch(name: str) -> Run:
    """Over the pairs without a bridge, from a matrix that is there already."""
    net = load(name)
    ratings, matrix = _raised_ratings(net), lx.lodf(net)
    meshed = np.flatnonzero(matrix.iloc[0].notna())
    firsts = np.random.default_rng(0).choice(meshed, _SAMPLE, replace=False)
    arguments = matrix.to_numpy().T, lx.flows(net).to_numpy(), ratings.to_numpy() + 1e-6, firsts, meshed

    def check(counts: Any) -> str:
        found = lx.screen_n2(net, ratings=ratings, max_violations=None, progress=False).pairs["violations"].to_dict()
        names = [f"{kind}:{label}" for kind, label in matrix.columns]
        pairs = (
            f"{names[min(firsts[i], meshed[j])]}+{names[max(firsts[i], meshed[j])]}"
            for i, j in np.argwhere(counts >= 0)
        )
        same = [found.get(pair, 0) for pair in pairs] == counts[counts >= 0].tolist()
        return f"{'agrees' if same else 'DIFFERS'} on the sample's {counts[counts >= 0].sum():,} violations"

    numba.set_num_threads(2)
    run = timed(lambda: _check_every_branch(*arguments), check, 3)
    return run._replace(seconds=run.seconds * (len(meshed) - 1) / 2 / _SAMPLE)


def all_pairs() -> None:
    table = Table(f"Every pair of outages of {GRID}")
    for who, contender, *arguments in (
        ("lodf_ext, ratings at 1.1 x the worst N-1 flow", ours, GRID, True),
        ("compiled check of every branch, scaled from a sample", every_branch, GRID),
        ("lodf_ext, the case's own ratings", ours, GRID, False),
        ("lodf_ext, case30000_goc, own ratings, `memory_gb=4`", ours, "case30000_goc", False, 4.0),
    ):
        run = isolated(contender, *arguments)
        table.row(who, run, run.answer)
