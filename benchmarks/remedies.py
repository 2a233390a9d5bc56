"""The search for remedies after one outage of a large grid, against a plain full N-1 of it."""

from typing import Any

import numpy as np

import lodf_ext as lx

from .grids import load
from .harness import Run, Table, isolated, timed

GRID = "case9241pegase"


def _study(relaxed: bool, rank: int = 0) -> tuple[Any, str, dict[str, Any]]:
    """The net, the outage of that `rank` by severity among those that split nothing, and the arguments.

    As shipped, a few branches are overloaded. `relaxed` rates each at least 10% above its intact flow.
    """
    net, options = load(GRID), {"progress": False}
    if relaxed:
        options["ratings"] = np.maximum(lx.describe(net)["rating_mw"], 1.1 * lx.flows(net).abs())
    cases = lx.screen(net, attach=False, max_violations=0, **options).contingencies
    return net, cases.index[cases["status"] == "ok"][rank], options


def plain_n1(relaxed: bool) -> Run:
    net, _, options = _study(relaxed)
    return timed(lambda: lx.screen(net, **options), repeats=9)


def search(relaxed: bool, more: dict[str, Any], rank: int = 0) -> Run:
    net, outage, options = _study(relaxed, rank)

    def words(result: Any) -> str:
        left = f"{result.before['overload_mw']:,.0f} to {result.table['overload_mw'].min():,.0f} MW"
        return f"{sum(result.tried.values()):,} tried; {left}"

    return timed(lambda: lx.remedies(net, outage, **options, **more), words, repeats=9)


def host_loop() -> Run:
    """One rundcpp per opening, from a sample."""
    import pandapower

    net, sample = load(GRID), 20

    def work() -> None:
        for line in net.line.index[:sample]:
            net.line.loc[line, "in_service"] = False
            pandapower.rundcpp(net)
            net.line.loc[line, "in_service"] = True

    run = timed(work, repeats=3)
    return run._replace(seconds=run.seconds * (len(net.line) + len(net.trafo)) / sample)


def remedy_search() -> None:
    for relaxed in (False, True):
        table = Table(f"Remedies for one outage of {GRID}, {'with no overload before it' if relaxed else 'as shipped'}")
        table.row("plain full N-1", isolated(plain_n1, relaxed))
        for who, *arguments in (
            ("all single openings (at most 2x)", {"kinds": "open"}),
            ("the default search (at most 10x)", {}),
            ("the same, for the second worst outage", {}, 1),
            ("pairs, by the beam search", {"max_actions": 2}),
        ):
            run = isolated(search, relaxed, *arguments)
            table.row(who, run, run.answer)
    table.row("rundcpp for each opening, extrapolated", isolated(host_loop))
