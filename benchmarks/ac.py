"""The full AC N-1, and what a DC screening misses of it."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

import lodf_ext as lx

from . import peers
from .grids import load
from .harness import Run, Table, isolated, quiet, timed

GRID = "case9241pegase"
MISS_GRIDS = ("case39", "case118", "case300", "case1354pegase", "case2869pegase")
_HOST_SAMPLE = 40
_HEADROOM = 1.5


def outcome_in_words(result: lx.ACResult) -> str:
    table = result.contingencies
    counts = table["status"].value_counts()
    return (
        f"{len(table):,} outages, {counts.get('islanding', 0):,} islanding, {counts.get('diverged', 0)} diverged, "
        f"{result.solved_by_host:,} ({result.solved_by_host / len(table):.1%}) on the host"
    )


def ours(name: str, options: dict[str, Any] | None = None) -> Run:
    """The answer is each outage's lowest voltage, in the order of the branches, and the words for the Check column."""
    net = load(name)
    lx.screen_ac(load("case14"))

    def digest(result: lx.ACResult) -> tuple[Any, str]:
        in_order = result.contingencies.loc[[f"{kind}:{label}" for kind, label in result.branches.index]]
        return in_order["min_vm_pu"].where(in_order["status"] == "ok").to_numpy(), outcome_in_words(result)

    return timed(lambda: lx.screen_ac(net, options=options, progress=False), digest, 3)


def lightsim(name: str) -> Run:
    """Newton-Raphson with KLU, from the intact solution. It gives voltages only, and passes over splits."""
    from lightsim2grid import AlgorithmType
    from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP

    grid, start = peers.lightsim(load(name))
    voltages = grid.ac_pf(start, 20, 1e-8)

    def work() -> Any:
        analysis = ContingencyAnalysisCPP(grid)
        analysis.change_algorithm(AlgorithmType.NR_KLU)
        analysis.nb_thread = 2
        analysis.add_all_n1()
        analysis.compute(voltages, 10, 1e-8)
        return analysis

    def lowest(analysis: Any) -> Any:
        vm = np.array([np.abs(row[: len(voltages)][voltages != 0]).min() for row in analysis.get_voltages()])
        return np.where(vm > 0, vm, np.nan)

    return timed(work, lowest, 3)


def runpp_loop(name: str) -> Run:
    import pandapower

    net = load(name)
    pandapower.runpp(net)

    def work() -> None:
        for line in np.random.default_rng(0).choice(net.line.index, _HOST_SAMPLE, replace=False):
            net.line.loc[line, "in_service"] = False
            with suppress(pandapower.LoadflowNotConverged):
                pandapower.runpp(net)
            net.line.loc[line, "in_service"] = True

    run = timed(work, repeats=1)
    return run._replace(seconds=run.seconds * (len(net.line) + len(net.trafo)) / _HOST_SAMPLE)


def full_n1(name: str = GRID) -> None:
    table = Table(f"Every outage of {name}, in AC")
    run = isolated(ours, name)
    lowest, words = run.answer
    table.row("lodf_ext", run, words)
    theirs = isolated(lightsim, name)
    gaps = np.abs(lowest - theirs.answer)
    check = (
        f"solves {np.isfinite(theirs.answer).sum():,}; the lowest voltage agrees to 1e-6 pu in "
        f"{(gaps <= 1e-6).sum():,} of the {np.isfinite(gaps).sum():,} that both solve"
    )
    table.row("lightsim2grid, Newton-Raphson, two threads", theirs, check)
    table.row("a loop of `runpp`, scaled from a sample", isolated(runpp_loop, name))


def _rated(name: str) -> Any:
    """Solved, with each line rated at 1.5 times its own intact current, or the median line's if that is more."""
    import pandapower

    net = load(name)
    pandapower.runpp(net, numba=False)
    mva = net.res_line["i_ka"] * (kv := net.bus["vn_kv"][net.line["from_bus"]].to_numpy())
    net.line["max_i_ka"] = _HEADROOM * np.maximum(mva, mva.median()) / kv
    net.line[["df", "parallel", "max_loading_percent"]] = 1.0, 1, 100.0
    return net


def _overloads(result: Any, left_out: pd.Index) -> set[tuple[str, int]]:
    found = result.violations[~result.violations["contingency"].isin([*left_out, "base"])]
    return set(zip(found["contingency"], found["element"], strict=True))


def miss_rates() -> None:
    """An overload is a pair of an outage and a line. Outages that diverge in AC are left out."""
    quiet()
    print(
        '\n### What DC misses\n\n| Grid | Overloads in AC | DC misses | with `base="results"` | False alarms of DC '
        "| Outages with a voltage violation | Diverged |\n|---|---:|---:|---:|---:|---:|---:|"
    )
    for name in MISS_GRIDS:
        net = _rated(name)
        shared = {"monitored": {"line": net.line.index}, "max_violations": None, "progress": False, "attach": False}
        exact = lx.screen_ac(net, **shared)
        cases = exact.contingencies
        diverged = cases.index[cases["status"] == "diverged"]
        real = _overloads(exact, diverged)
        plain, from_results = (
            _overloads(lx.screen(net, base=base, **shared), diverged) for base in ("auto", "results")
        )
        misses = [f"{len(real - found):,} ({len(real - found) / len(real):.0%})" for found in (plain, from_results)]
        voltages = f"{(cases['voltage_violations'] > 0).sum():,} of {len(cases):,}"
        cells = [f"`{name}`", f"{len(real):,}", *misses, f"{len(plain - real):,}", voltages, len(diverged)]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
