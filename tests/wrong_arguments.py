"""For mypy alone, which reports an `ignore` that it does not need: each marked call has to be an error."""

import numpy as np

import lodf_ext as lx


def wrong(grid: lx.Model) -> None:
    lx.screen("net.json")  # type: ignore[arg-type]
    lx.screen({"bus": []})  # type: ignore[arg-type]
    lx.screen(grid, base="bogus")  # type: ignore[arg-type]
    lx.screen(grid, balance="slack")  # type: ignore[arg-type]
    lx.screen(grid, emergency="high")  # type: ignore[arg-type]
    lx.screen(grid, client="a scheduler")  # type: ignore[arg-type]
    lx.screen(grid, profiles=[1, 2])  # type: ignore[arg-type]
    lx.flows(grid, outages=1.5)  # type: ignore[arg-type]
    lx.lodf(grid, islanding="ignore")  # type: ignore[arg-type]
    lx.validate(grid, base="stored")  # type: ignore[arg-type]
    lx.zone_weights(grid, "north", by="size")  # type: ignore[arg-type]
    print(lx.screen(grid).overloads)  # type: ignore[attr-defined]


def right(grid: lx.Model) -> None:
    lx.screen(grid, [1, "line:2", ("line", 3), [4, 5]], [..., lx.Interface("cut", {("line", 1): -1})])
    lx.screen(grid, {"corridor": [1, 2]}, ratings=np.ones(3), emergency=1, balance={"gen:1": 2})
    lx.flows(grid, np.int64(1), base={"line:1": 3.0}, closures=[lx.NewLine(0, 1, 2.0), "line:4"])
    lx.transfer_ptdf(grid, [("A", {"B": 1, "C": 2}), (1, [2, 3])])
    lx.transfer_ptdf(grid, (1, 2))
