"""Secure dispatch of SciGRID, and a secure unit commitment, against the plain optimisation."""

from typing import Any

import numpy as np
import pandas as pd

import lodf_ext as lx

from .grids import pglib_files, scigrid
from .harness import Run, Table, isolated, timed

EXPECTED = {4: 3_161_730.73, 24: 20_358_174.34}
_GAP = {"mip_rel_gap": 2e-2}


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


def plain(path: str, snapshots: int) -> Run:
    n = scigrid(path, snapshots)
    return timed(lambda: n.optimize(log_to_console=False, progress=False), lambda _: n.objective, 2)


def everything(path: str, snapshots: int) -> Run:
    """Each branch, generator and storage unit. The reserve units share what is lost."""
    n = scigrid(path, snapshots)
    outages = {name: n.components[name].static.index for name in ("Line", "Transformer", "Generator", "StorageUnit")}
    weights = pd.Series(1.0, n.generators.index[n.generators.index.str.endswith(" reserve")])
    return timed(lambda: lx.secure_dispatch(n, outages, balance=weights), _verdict, 1)


def _verdict(result: lx.DispatchResult) -> str:
    rounds = f"{len(result.rounds)} rounds, {result.rounds['relaxed'].sum()} of them relaxed"
    return f"{result.status} at {result.objective:,.2f}; {rounds}; {len(result.skipped)} skipped"


def _commitment() -> Any:
    """The IEEE RTS of 73 buses over a day, with linear costs and 70% of its ratings."""
    import pypsa
    from matpowercaseframes import CaseFrames

    case = CaseFrames(str(next(path for path in pglib_files() if path.stem == "pglib_opf_case73_ieee_rts")))
    bus, branch, running = case.bus, case.branch, case.gen.PMAX > 0
    gen, (start_up, square, linear, constant) = case.gen[running], case.gencost[running].to_numpy()[:, [1, 4, 5, 6]].T
    n = pypsa.Network()
    n.set_snapshots(range(24))

    def names(numbers: Any) -> list[str]:
        return [str(int(number)) for number in numbers]

    n.add("Bus", names(bus.BUS_I), v_nom=10)
    n.add(
        "Line",
        names(branch.index),
        bus0=names(branch.F_BUS),
        bus1=names(branch.T_BUS),
        x=branch.BR_X.to_numpy(),
        r=branch.BR_R.to_numpy(),
        s_nom=0.7 * branch.RATE_A.to_numpy(),
    )
    level = 0.78 - 0.2 * np.cos(2 * np.pi * (np.arange(24) - 4) / 24)
    load = pd.DataFrame(np.outer(level, bus.PD), n.snapshots, n.buses.index)
    n.add("Load", n.buses.index, bus=n.buses.index, p_set=load)
    size, hours = gen.PMAX.to_numpy(), np.clip(gen.PMAX.to_numpy() // 40, 1, 8).astype(int)
    n.add(
        "Generator", names(gen.index), bus=names(gen.GEN_BUS), p_nom=size, p_min_pu=gen.PMIN.to_numpy() / size,
        marginal_cost=linear + square * size, stand_by_cost=constant, start_up_cost=start_up, committable=True,
        min_up_time=hours, min_down_time=hours, up_time_before=8,
    )  # fmt: skip
    return n


def plain_commitment() -> Run:
    n = _commitment()
    return timed(lambda: n.optimize(log_to_console=False, progress=False, **_GAP), lambda _: n.objective, 1)


def secure_commitment() -> Run:
    n = _commitment()
    return timed(lambda: lx.secure_dispatch(n, emergency=1.2, time_limit=900, **_GAP), _verdict, 1)


def _checked(run: Run, snapshots: int) -> str:
    verdict = "as expected" if abs(run.answer / EXPECTED[snapshots] - 1) < 1e-6 else "UNEXPECTED"
    return f"objective {run.answer:,.2f}, {verdict}"


def secure_dispatch(path: str) -> None:
    table = Table("Secure dispatch of SciGRID, 4 snapshots")
    run = isolated(ours, path, 4)
    table.row("lodf_ext, each line that is no bridge", run, _checked(run, 4))
    table.peer("`optimize_security_constrained`", "pypsa", pypsa, path, 4, tolerance=1e-6 * run.answer)

    table = Table("Secure dispatch of SciGRID, 24 snapshots", against="plain")
    run = isolated(plain, path, 24)
    table.row("plain `n.optimize()`", run, f"objective {run.answer:,.2f}")
    run = isolated(ours, path, 24)
    table.row("lodf_ext, each line that is no bridge", run, _checked(run, 24))
    run = isolated(everything, path, 24)
    table.row("lodf_ext, all branches, splits and units", run, run.answer)


def commitment() -> None:
    table = Table("Unit commitment of 73 buses over 24 hours, to a gap of 2%", against="plain")
    run = isolated(plain_commitment)
    table.row("plain `n.optimize()`", run, f"objective {run.answer:,.2f}")
    run = isolated(secure_commitment)
    table.row("lodf_ext, each line that is no bridge", run, run.answer)
