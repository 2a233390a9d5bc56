"""Contingencies that are no single branch, against a plain full N-1."""

from typing import Any

import numpy as np

import lodf_ext as lx

from .grids import load_rated
from .harness import Run, Table, isolated, timed

GRID = "case9241_pegase"
SWITCH_LEVEL = "1-EHV-mixed--0-sw"


def _line_pairs(net: Any, count: int) -> list[list[tuple[str, int]]]:
    """Distinct, and drawn from all over the grid."""
    lines, rng = net.line.index.tolist(), np.random.default_rng(0)
    drawn = np.divmod(rng.choice(len(lines) * (len(lines) - 1), count, replace=False), len(lines) - 1)
    return [[("line", lines[a]), ("line", lines[b + (b >= a)])] for a, b in zip(*drawn, strict=True)]


def screened(kind: str, count: int = 0) -> Run:
    net = load_rated(GRID)
    listed = {"groups": _line_pairs(net, count), "buses": {"bus": net.bus.index}}.get(kind)
    return timed(
        lambda: lx.screen(net, listed, balance="capacity" if kind == "capacity" else "host", progress=False),
        lambda result: f"{len(result.contingencies):,} contingencies, {result.violation_count:,} violations",
        repeats=9,
    )


def one_of_each(kind: str, study: str) -> Run:
    """Seconds per outage, over 200 of them."""
    import simbench

    net = simbench.get_simbench_net(SWITCH_LEVEL)
    ideal = net.switch.index[(net.switch.et == "b") & net.switch.closed & (net.switch.z_ohm == 0)]
    chosen = np.random.default_rng(0).choice(ideal if kind == "switch" else net.line.index, 200, replace=False)
    model, outages = lx.prepare(net), [(kind, index) for index in chosen.tolist()]
    if study == "screen":
        run = timed(lambda: lx.screen(model, outages, progress=False), repeats=25)
    else:
        run = timed(lambda: [lx.flows(model, outage) for outage in outages], repeats=9)
    return run._replace(seconds=run.seconds / len(outages))


def every_kind() -> None:
    table = Table(f"Other contingencies on {GRID}", against="plain N-1")
    for who, *arguments in (
        ("plain full N-1", "branches"),
        ('full N-1 with `balance="capacity"`', "capacity"),
        ("every bus", "buses"),
        ("20,000 two-line groups", "groups", 20_000),
        ("200,000 two-line groups", "groups", 200_000),
    ):
        run = isolated(screened, *arguments)
        table.row(who, run, run.answer)
    for study in ("screen", "flows"):
        table = Table(f"One outage of SimBench {SWITCH_LEVEL} in `{study}`", against="a line")
        table.row("a line", isolated(one_of_each, "line", study))
        table.row("an ideal coupler", isolated(one_of_each, "switch", study))
