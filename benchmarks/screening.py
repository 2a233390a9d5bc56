"""Full N-1: on one snapshot of a large grid, and on a year of a small one."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lodf_ext as lx

from . import peers
from .grids import load, load_rated, save_scigrid_year
from .harness import Run, Table, isolated, timed

GRID = "case9241_pegase"


def ours(name: str) -> Run:
    net = load_rated(name)

    def worst_mw(_: Any) -> Any:
        meshed = lx.prepare(net).branches.drop(lx.bridges(net).index)
        return lx.screen(net, meshed, ratings=100.0, max_violations=0).branches["max_loading_percent"].to_numpy()

    return timed(lambda: lx.screen(net, progress=False), worst_mw, repeats=15)


def violation_count(name: str) -> int:
    return lx.screen(load_rated(name), progress=False).violation_count


def lightsim(name: str) -> Run:
    from lightsim2grid import AlgorithmType
    from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP

    grid, voltages = peers.lightsim(load_rated(name))

    def work() -> Any:
        analysis = ContingencyAnalysisCPP(grid)
        analysis.change_algorithm(AlgorithmType.DC_KLU)
        analysis.nb_thread = 2
        analysis.add_all_n1()
        analysis.compute(voltages, 1, 1e-8)
        analysis.compute_power_flows()
        return analysis

    def worst_mw(analysis: Any) -> Any:
        flows = analysis.get_power_flows()
        return np.maximum(np.nanmax(flows, axis=0), -np.nanmin(flows, axis=0))

    return timed(work, worst_mw)


def pypowsybl(name: str) -> Run:
    """Like `screen`, it returns the violations. What one contingency alone takes is counted once, and not scaled."""
    ps = peers.import_pypowsybl(2)
    net = load_rated(name)
    net.sgen = net.sgen.fillna({"min_q_mvar": 0.0, "max_q_mvar": 0.0})  # its converter needs them
    network = ps.network.convert_from_pandapower(net)
    outages = [*network.get_lines().index, *network.get_2_windings_transformers().index]
    parameters = ps.security.Parameters(
        load_flow_parameters=ps.loadflow.Parameters(distributed_slack=False),
        provider_parameters={"dcFastMode": "true", "threadCount": "2"},
    )

    def of(sample: list[str]) -> Run:
        analysis = ps.security.create_analysis()
        analysis.add_single_element_contingencies(sample)
        return timed(lambda: analysis.run_dc(network, parameters), repeats=3)

    one, many = of(outages[:1]), of(sample := outages[::40])
    return many._replace(seconds=one.seconds + (many.seconds - one.seconds) * len(outages) / len(sample))


def run_contingency(name: str) -> Run:
    import pandapower
    from pandapower import contingency

    net, sample = load_rated(name), 50
    cases = {"line": {"index": net.line.index[:sample].tolist()}}
    run = timed(
        lambda: contingency.run_contingency(net, cases, contingency_evaluation_function=pandapower.rundcpp), repeats=2
    )
    return run._replace(seconds=run.seconds * (len(net.line) + len(net.trafo)) / sample)


def full_n1() -> None:
    table = Table(f"Full N-1 of {GRID}")
    found = f"{isolated(violation_count, GRID):,} violations"
    table.row("lodf_ext", isolated(ours, GRID), found)
    table.peer("lightsim2grid, DC, two threads", "lightsim2grid", lightsim, GRID, tolerance=1e-5)
    table.peer("pypowsybl, fast DC mode, two threads, scaled from every 40th outage", "pypowsybl", pypowsybl, GRID)
    table.peer("pandapower `run_contingency`, scaled from 50 outages", "pandapower", run_contingency, GRID)


def scaled(name: str) -> Run:
    net = load(name)
    lx.screen(load("case14"))
    return timed(
        lambda: lx.screen(net, progress=False), lambda r: (len(r.contingencies), len(r.branches), r.violation_count)
    )


def scaling() -> None:
    table = Table("Full N-1 of PGLib's grids")
    for name in ("case9241_pegase", "case78484_epigrids"):
        run = isolated(scaled, name)
        outages, branches, violations = run.answer
        cost = f"{1e9 * run.seconds / outages / branches:.2f} ns per (branch, outage)"
        table.row(name, run, f"{outages:,} outages, {violations:,} violations, {cost}")


def _meshed(n: Any) -> Any:
    return lx.prepare(n).branches.drop(lx.bridges(n, snapshots=n.snapshots[:1]).index)


def ours_year(path: Path) -> Run:
    n = pd.read_pickle(path)
    outages = _meshed(n)
    return timed(lambda: lx.screen(n, outages, progress=False), lambda r: r.branches["max_loading_percent"].to_numpy())


def numpy_year(path: Path) -> Run:
    """Given the base flows and the matrix, it finds the highest loadings and counts the overloads."""
    n = pd.read_pickle(path)
    matrix, before = lx.lodf(n, outages=_meshed(n)), lx.flows(n)
    factors, out = matrix.to_numpy(), before.columns.get_indexer(matrix.columns)
    rating = np.concatenate([n.lines.s_nom, n.transformers.s_nom])

    def work() -> Any:
        worst, overloads = np.zeros(len(rating)), 0
        for flows in before.to_numpy():
            after = np.abs(flows[:, None] + factors * flows[out])
            worst, overloads = (
                np.maximum(worst, after.max(axis=1)),
                overloads + np.count_nonzero(after > rating[:, None]),
            )
        return 100 * worst / rating

    return timed(work, lambda loading: loading)


def pypsa_year(path: Path) -> Run:
    n = pd.read_pickle(path)
    outages, hours = _meshed(n), len(n.snapshots)
    n.set_snapshots(n.snapshots[:1])
    run = timed(lambda: n.lpf_contingency(n.snapshots[0], outages.tolist()), repeats=2)
    return run._replace(seconds=run.seconds * hours)


def year(scigrid: str) -> None:
    table = Table("N-1 of SciGRID in 8,760 snapshots")
    with tempfile.TemporaryDirectory() as folder:
        isolated(save_scigrid_year, scigrid, path := Path(folder) / "year")
        table.row("lodf_ext", isolated(ours_year, path))
        table.peer("NumPy loop over the dense LODF", "numpy", numpy_year, path)
        table.peer("PyPSA `lpf_contingency`, scaled from one snapshot", "pypsa", pypsa_year, path)
