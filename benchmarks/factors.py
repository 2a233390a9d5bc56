"""The full LODF, small grids, and one more outage."""

from typing import Any

import numpy as np

import lodf_ext as lx

from . import peers
from .grids import load, solved_case
from .harness import Run, Table, isolated, timed

GRID = "case9241pegase"


def _sample(matrix: Any) -> Any:
    """Some columns, without the diagonal, on which conventions differ."""
    columns = np.random.default_rng(0).choice(matrix.shape[1], 100, replace=False)
    part = np.asarray(matrix)[:, columns]
    part[columns, np.arange(100)] = -1.0
    return part


def ours(name: str) -> Run:
    net = load(name)

    def work() -> Any:
        lx.detach(net)
        return lx.lodf(net)

    return timed(work, _sample, repeats=9)


def ours_on_pypsa(name: str) -> Run:
    n = peers.pypsa_network(name)
    return timed(lambda: lx.lodf(n, attach=False), _sample)


def filling(size: int) -> Run:
    return timed(lambda: np.full((size, size), 1.0), repeats=9)


def lightsim(name: str) -> Run:
    return timed(peers.lightsim(load(name))[0].get_lodf, _sample)


def pandapower(name: str) -> Run:
    from pandapower.pypower.makeLODF import makeLODF
    from pandapower.pypower.makePTDF import makePTDF

    bus, branch = solved_case(name)
    return timed(lambda: makeLODF(branch, makePTDF(100.0, bus, branch, using_sparse_solver=True)), _sample)


def pypsa(name: str) -> Run:
    n = peers.pypsa_network(name)
    n.determine_network_topology()
    grid = n.sub_networks.obj.iloc[0]

    def work() -> Any:
        grid.calculate_BODF()
        return grid.BODF

    return timed(work, _sample, repeats=1)


def veragrid(name: str) -> Run:
    import VeraGridEngine as vg

    circuit = vg.compile_numerical_circuit_at(peers.veragrid_circuit(name))
    return timed(lambda: vg.LinearAnalysis(circuit, distributed_slack=False, correct_values=False).LODF, _sample)


def full_lodf() -> None:
    table, run = Table(f"Full LODF of {GRID}"), isolated(ours, GRID)
    size = len(run.answer)
    table.row("lodf_ext", run, f"the result is {8 * size**2 / 1e9:.2f} GB")
    table.peer("lodf_ext, from a PyPSA network", "pypsa", ours_on_pypsa, GRID)
    table.peer("filling the result, one thread", "numpy", filling, size)
    table.peer("lightsim2grid `get_lodf`", "lightsim2grid", lightsim, GRID)
    table.peer("pandapower `makePTDF`, `makeLODF`", "pandapower", pandapower, GRID)
    table.peer("PyPSA `calculate_BODF`", "pypsa", pypsa, GRID)
    table.peer("VeraGrid `LinearAnalysis`", "VeraGridEngine", veragrid, GRID)


def small_lodf(name: str) -> Run:
    net = load(name)
    return timed(lambda: lx.lodf(net), repeats=200)


def rundcpp(name: str, outages: tuple[int, ...] = ()) -> Run:
    import pandapower as pp

    net = load(name)
    net.line.loc[list(outages), "in_service"] = False
    return timed(lambda: pp.rundcpp(net), lambda _: net.res_line.p_from_mw.to_numpy() if outages else None, repeats=200)


def triple(name: str, outages: tuple[int, ...]) -> Run:
    model = lx.prepare(load(name))
    lx.flows(model, [1, 2, 3])
    return timed(lambda: lx.flows(model, outages), lambda flows: flows["line"].to_numpy(), repeats=200)


def small_jobs() -> None:
    for name in ("case14", "case118"):
        table = Table(f"Full LODF of {name}")
        table.row("lodf_ext", isolated(small_lodf, name))
        table.peer("one `rundcpp`", "pandapower", rundcpp, name)
    table, outages = Table(f"One more triple outage on a prepared {GRID}"), (1000, 5000, 9000)
    table.row("lodf_ext `flows`", isolated(triple, GRID, outages))
    table.peer("`rundcpp`", "pandapower", rundcpp, GRID, outages)
