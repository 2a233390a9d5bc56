"""Secure dispatch of SciGRID, under every line outage that leaves it whole."""

from typing import Any

import lodf_ext as lx

from .grids import scigrid
from .harness import Run, Table, isolated, timed

EXPECTED = {1: 945_397.26, 4: 3_161_730.73, 24: 20_358_174.34}


def _case(path: str, snapshots: int) -> tuple[Any, Any]:
    n = scigrid(path, snapshots)
    return n, n.lines.index.drop(lx.bridges(n).loc["Line"].index)


def ours(path: str, snapshots: int) -> Run:
    n, outages = _case(path, snapshots)
    return timed(
        lambda: lx.secure_dispatch(n, {"Line": outages}), lambda result: result.objective, 2 if snapshots < 24 else 1
    )


def pypsa(path: str, snapshots: int) -> Run:
    n, outages = _case(path, snapshots)
    solve = n.optimize.optimize_security_constrained
    return timed(lambda: solve(branch_outages=outages, log_to_console=False, progress=False), lambda _: n.objective, 1)


def secure_dispatch(path: str) -> None:
    table = Table("Secure dispatch of SciGRID")
    for snapshots in (4, 1, 24):
        run = isolated(ours, path, snapshots)
        verdict = "as expected" if abs(run.answer / EXPECTED[snapshots] - 1) < 1e-6 else "UNEXPECTED"
        table.row(f"lodf_ext, {snapshots} of its snapshots", run, f"objective {run.answer:,.2f}, {verdict}")
        if snapshots == 4:
            table.peer(
                "`optimize_security_constrained`, the same 4", "pypsa", pypsa, path, 4, tolerance=1e-6 * run.answer
            )
